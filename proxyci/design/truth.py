"""What is known from outside the proxies: the ``accuracy``, ``validation`` and ``validation_prob`` keywords."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from proxyci.design.builder import Builder
from proxyci.design.proxies import Names, by_proxy
from proxyci.design.variables import categorical, check_varies
from proxyci.exceptions import LabelWarning, Note, ProxyCIError, suggest
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.factors import Factors
from proxyci.formulas.syntax import parse_right
from proxyci.frames.columns import Column, recode
from proxyci.frames.limits import MAX_LEVELS
from proxyci.frames.missing_codes import check_numbers
from proxyci.frames.selection import Selection
from proxyci.frames.words import locate, plain_order
from proxyci.numerics.arrays import Array
from proxyci.study import Accuracy, ClassStudy, Design, Support, Validation, Variable
from proxyci.study.counts import correlation, count
from proxyci.study.levels import listing, rows_text
from proxyci.study.variables import contradicting

MEASURES = ("specificity", "sensitivity")
_EXAMPLE = "{'W': {'sensitivity': (85, 100), 'specificity': 0.99}}"
_EVERY_ARM = object()
_ROLE = "The validation column"


def _entries(given: Any, arm: object = _EVERY_ARM) -> Iterator[tuple[int, object, Any]]:
    """Give one proxy's statements as class, arm and value. The arms may be the outer keys or the inner."""
    if not isinstance(given, Mapping) or not given:
        raise ProxyCIError(f"accuracy must give each proxy a sensitivity, a specificity or both, as in {_EXAMPLE}.")
    for key, value in given.items():
        if key in MEASURES and isinstance(value, Mapping) and arm is _EVERY_ARM:
            yield from ((MEASURES.index(key), level, own) for level, own in value.items())
        elif key in MEASURES:
            yield MEASURES.index(key), arm, value
        elif isinstance(value, Mapping) and arm is _EVERY_ARM:
            yield from _entries(value, key)
        else:
            raise ProxyCIError(f"accuracy has {key!r}, not 'sensitivity' or 'specificity'.{suggest(key, MEASURES)}")


def _by_proxy(accuracy: Any, names: Names) -> list[list[tuple[int, object, Any]]]:
    if accuracy is not None and not isinstance(accuracy, Mapping):
        raise ProxyCIError(f"accuracy must be a dict by proxy, such as {_EXAMPLE}.")
    return [[] if given is None else list(_entries(given)) for given in by_proxy(accuracy, names, "accuracy")]


def differs_by_arm(accuracy: Any, names: Names) -> list[bool]:
    """Tell for each proxy whether its accuracy is stated arm by arm."""
    return [any(arm is not _EVERY_ARM for _, arm, _ in entries) for entries in _by_proxy(accuracy, names)]


def amounts(value: Any, what: str) -> tuple[float, float | None]:
    """Read a value that is taken as exact, or the counts (right, tested)."""
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1:
        return float(value), None
    pair = list(value) if isinstance(value, tuple | list | np.ndarray) and np.ndim(value) == 1 else []
    if len(pair) == 2 and all(isinstance(number, Real) and float(number).is_integer() for number in pair):
        right, tested = map(float, pair)
        if 0 <= right <= tested and tested > 0:
            return right, tested
    raise ProxyCIError(f"{what} must be a value from 0 to 1, or whole counts (right, tested), not {value!r}.")


def _positive_level(study: ClassStudy, k: int) -> int:
    proxy = study.proxies[k]
    part = proxy.parts[0]
    if len(study.support.labels) != 2 or len(proxy.parts) > 1 or len(part.levels or ()) != 2:
        raise ProxyCIError(
            f"accuracy= needs two classes and a proxy with two levels, outside any block, which {proxy.name!r} "
            "in this model is not. Cut it at the threshold that the accuracy refers to."
        )
    if study.support.values is None:
        positive = locate(study.support.labels[1:], part.levels or ())[0]
    else:
        positive = int(not (study.anchor.proxy == k and study.anchor.sign < 0)) if part.directed else -1
    if positive < 0:
        raise ProxyCIError(
            f"accuracy= cannot tell which of {listing(part.levels or ())} is the positive result of {part.name!r}. "
            "Code it as 0 and 1."
        )
    return positive


def _arm(study: ClassStudy, key: object, what: str) -> int | None:
    if key is _EVERY_ARM:
        return None
    if len(grouping := study.grouping) == 1:
        raise ProxyCIError(f"{what} is given by arm, and this model has no treatment, nor an observed binary outcome.")
    if (arm := locate([key], grouping.levels)[0]) < 0:
        kinds = "arms" if study.treatment else f"levels of {grouping.name!r}"
        raise ProxyCIError(f"{what} is given for {key!r}, and the {kinds} are {listing(grouping.levels)}.")
    return arm


def _check_useful(statements: list[Accuracy], name: str) -> None:
    for i, first in enumerate(statements):
        for second in statements[:i]:
            if first.group != second.group and None not in (first.group, second.group):
                continue
            if first.of_class == second.of_class:
                raise ProxyCIError(f"accuracy gives the {first.measure} of {name!r} twice for one arm.")
            if (total := sum(s.right / (s.tested or 1) for s in (first, second))) <= 1 + 1e-12:
                raise ProxyCIError(
                    f"The sensitivity plus the specificity of {name!r} is {total:.3g}, at or under one, so the test "
                    "would be no better than a coin. Check the values, and that the higher level is the positive one."
                )


def read_accuracy(study: ClassStudy, accuracy: Any, names: Names) -> tuple[Accuracy, ...]:
    """Check what is stated of the proxies' accuracy."""
    found: list[Accuracy] = []
    for k, (proxy, entries) in enumerate(zip(study.proxies, _by_proxy(accuracy, names), strict=True)):
        own = []
        for j, key, value in entries:
            what, positive = f"The {MEASURES[j]} of {proxy.name!r}", _positive_level(study, k)
            own.append(Accuracy(k, j, positive if j else 1 - positive, *amounts(value, what), _arm(study, key, what)))
        _check_useful(own, proxy.name)
        found += own
    return tuple(found)


def _classes(found: Variable, numeric: bool, support: Support) -> list[int]:
    """Give each level's class, or -1."""
    levels = list(found.levels or ())
    if support.values is None:
        return locate(levels, support.labels)
    if numeric:
        return locate([] if found.scores is None else found.scores.tolist(), support.values.tolist())
    if len(support.labels) == 2 and len(levels) == 1:
        sides = [plain_order([other, *levels]) == order for other, order in (("yes", [1, 0]), ("no", [0, 1]))]
        return [sides.index(True) if any(sides) else -1]
    return list(range(len(levels))) if found.directed and len(levels) == len(support.labels) else [-1] * len(levels)


def verified_classes(raw: Column, support: Support, notes: list[Note]) -> Variable:
    """Code a column of true classes, which is blank where they are not known."""
    column = raw.unambiguous().discrete(MAX_LEVELS)
    remedy = (
        f"It must hold the values of support= ({listing(support.labels)}), and be blank where a row was not checked."
    )
    if column is None:
        raise ProxyCIError(f"{_ROLE} {raw.name!r} has over {MAX_LEVELS} values, most outside the support. {remedy}")
    if not column.levels:
        raise ProxyCIError(f"{_ROLE} {raw.name!r} is missing in all the rows used, so no row was checked.")
    found = categorical(column, _ROLE, support.values is not None and len(column.levels) > 1, notes)
    classes = _classes(found, column.numeric, support)
    if -1 in classes:
        strays = [level for level, place in zip(found.levels or (), classes, strict=True) if place < 0]
        raise ProxyCIError(f"{_ROLE} {raw.name!r} has values outside the support: {listing(strays)}. {remedy}")
    if not column.numeric and support.values is not None:
        pairs = (f"{level!r} as {support.labels[j]}" for level, j in zip(found.levels or (), classes, strict=True))
        notes.append(Note(f"In {raw.name!r}, the outcome is read from words: {', '.join(pairs)}."))
    scores = np.arange(len(support.labels), dtype=float) if support.values is None else support.values
    return Variable(raw.name, recode(found.values, classes), support.labels, scores, support.values is not None)


def _quantity(raw: Column, notes: list[Note]) -> Variable:
    remedy = ", and the outcome is continuous. It must hold numbers, and be blank where a row was not checked."
    values = raw.numbers(f"{_ROLE} {raw.name!r}", remedy)
    check_varies(raw.discrete(MAX_LEVELS) or raw, _ROLE)
    check_numbers(raw, _ROLE, notes)
    return Variable(raw.name, values)


def _known_probability(selection: Selection, given: Any, verified: Array) -> Array:
    if isinstance(given, Real) and not isinstance(given, bool):
        probability = np.full(len(verified), float(given))
    else:
        column = selection.take(selection.source.given(given, "validation_prob")).unambiguous()
        if not column.numeric:
            raise ProxyCIError(f"validation_prob must hold chances, and {column.name!r} holds words.")
        probability = column.floats()
    if bad := count(~((probability >= 0) & (probability <= 1)), selection.counts):
        raise ProxyCIError(
            f"validation_prob must be a chance from 0 to 1 in every row, checked or not. It is missing or outside "
            f"that range in {rows_text(bad)}."
        )
    if bad := count(verified & (probability == 0), selection.counts):
        raise ProxyCIError(
            f"validation_prob is zero in {rows_text(bad)} that were checked. A checked row had some chance of it."
        )
    return probability


def _verification_model(builder: Builder, text: str, outcome: str) -> Design:
    """Evaluate a formula that, unlike all others, may name the proxies. It never drops a row."""
    selection, formula = builder.selection, parse_right(text, "validation_prob")
    factors = Factors(selection.source)
    for name in factors.variables(formula.factors):
        if name == outcome:
            raise ProxyCIError(f"validation_prob cannot depend on {name!r}, which is known only in the checked rows.")
        if gaps := selection.count(selection.source.column(name).missing):
            raise ProxyCIError(
                f"{name!r}, in validation_prob, is missing in {rows_text(gaps)}. Give the gaps a level of their own "
                "in a new column, or leave validation_prob out: the default model allows for gaps."
            )
    return replace(Assembler(selection, factors).design(formula, sites=builder.sites), recipe={})


def read_validation(builder: Builder, support: Support, validation: Any, validation_prob: Any) -> Validation | None:
    """Code the verified outcome, and what the user says of each row's verification probability."""
    if validation is None:
        if validation_prob is not None:
            raise ProxyCIError("validation_prob is the chance of being checked, so it needs validation= too.")
        return None
    raw = builder.selection.take(builder.selection.source.given(validation, "validation"))
    outcome = verified_classes(raw, support, builder.notes) if support.labels else _quantity(raw, builder.notes)
    record = Validation(outcome, cluster=builder.survey.groups)
    if isinstance(validation_prob, str) and "~" in validation_prob:
        return replace(record, model=_verification_model(builder, validation_prob, outcome.name))
    if validation_prob is None:
        return record
    return replace(record, probability=_known_probability(builder.selection, validation_prob, outcome.observed))


def check_validation(study: ClassStudy) -> None:
    """Refuse a validation sample that leaves out an arm, or that contradicts the study's other parts."""
    if study.validation is None:
        return
    outcome, verified, treatment = study.validation.outcome, study.validation.verified, study.treatment
    if outcome.name in [part.name for part in study.measures]:
        raise ProxyCIError(f"{outcome.name!r} is both the validation column and a proxy. Take it out of proxies.")
    for a, level in enumerate(() if treatment is None else treatment.levels):
        if treatment is not None and not verified[treatment.arm == a].any():
            raise ProxyCIError(
                f"There is no checked row in the arm {treatment.name} = {level}: {outcome.name!r} is missing in all "
                "of its rows. Every arm needs some."
            )
    support = study.support
    if support.allowed is not None and support.stratum is not None:
        line = 0 if treatment is None or len(support.stratum) == 1 else treatment.arm
        stratum = support.stratum[line, np.arange(study.n)]
        if bad := study.count(verified & ~support.allowed[stratum, outcome.values]):
            raise ProxyCIError(
                f"{_ROLE} {outcome.name!r} has a value outside the support of the row's stratum in {rows_text(bad)}."
            )


def direction_notes(study: ClassStudy) -> list[Note]:
    """Warn if the verified outcome is highest where the proxies' own words or values say that it is lowest."""
    if study.validation is None or not study.support.labels or study.support.values is None:
        return []
    outcome, signs = study.validation.outcome.numbers(), []
    for part in study.measures:
        r = correlation(part.numbers(), outcome, study.survey.counts)
        signs.append(np.sign(r) * (study.count(study.validation.verified & part.observed) * r**2 > 9))
    if not (against := contradicting(study.measures, signs, support=1)):
        return []
    text = (
        f"{study.validation.outcome.name!r} is lowest where the proxies show {against}, as a column coded 1 = yes, "
        "2 = no is. If its highest value is not the ill one, the effect's sign is reversed: recode it."
    )
    return [Note.warning(LabelWarning, text)]
