"""What the import contracts cannot say of the source's layout."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import proxyci

ROOT = Path(proxyci.__file__).parent


def nodes(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        if "tests" not in path.relative_to(ROOT).parts:
            yield from ((path, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


@pytest.mark.parametrize("folder", ["core", "nuisance", "laws"])
def test_only_an_estimand_knows_of_a_treatment(folder):
    words, found, count = {"arm", "arms", "treatment", "propensity"}, [], 0
    for path, node in nodes(folder):
        for name in (getattr(node, field, None) for field in ("id", "attr", "arg", "name")):
            count += isinstance(name, str)
            if isinstance(name, str) and words & {word.lower() for word in re.findall("[A-Za-z][a-z]*", name)}:
                found.append(f"{path.relative_to(ROOT)}: {name}")
    assert count > 1000
    assert not found


def test_no_two_classes_have_one_name():
    names = Counter(node.name for _, node in nodes(".") if isinstance(node, ast.ClassDef))
    assert names["ProxyOutcomeATE"] == 1
    assert [name for name, times in names.items() if times > 1] == []
