"""Formulas as text, parsed into terms. Parses are cached, as simulations repeat them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from keyword import iskeyword
from math import comb

from patsy import ModelDesc, Term
from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula
from patsy.redundancy import pick_contrasts_for_term

from proxyci.exceptions import ProxyCIError
from proxyci.frames.limits import MAX_COLUMNS

Terms = tuple[tuple[str, ...], ...]
"""Each term as the codes of its factors. The intercept has none."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes
    ----------
    left : str, or None
        The code of the left side.
    right : str
        The right side as the user wrote it.
    terms : Terms
    nested : tuple
        The pairs of factors that were written as ``a / b``.
    """

    left: str | None
    right: str
    terms: Terms
    nested: tuple[tuple[str, str], ...] = ()

    @property
    def text(self) -> str:
        """The right side with its tilde."""
        return f"~ {self.right}"

    @property
    def factors(self) -> list[str]:
        """The codes of the right side's factors, each once."""
        return list(dict.fromkeys(code for term in self.terms for code in term))

    @property
    def codes(self) -> list[str]:
        """The same, after that of any left side."""
        return self.factors if self.left is None else [self.left, *self.factors]

    def plus(self, terms: Iterable[tuple[str, ...]]) -> Formula:
        """Add to a right side those terms that it lacks, other than the intercept."""
        held, added = set(map(frozenset, self.terms)), dict[frozenset[str], str]()
        for term in terms:
            if term and frozenset(term) not in held:
                added.setdefault(frozenset(term), ":".join(term))
        own = [] if self.right == "1" else [self.right]
        return _parse("~ " + " + ".join([*own, *added.values()])) if added else self


INTERCEPT = Formula(None, "1", ((),))


def as_code(name: str) -> str:
    """Write a column's name as a formula's factor."""
    return name if name.isidentifier() and not iskeyword(name) else f"Q({name!r})"


def as_argument(code: str) -> str:
    """Write a factor inside another. Only alone may it be a name that Python reserves, such as ``yield``."""
    return as_code(code) if iskeyword(code) else code


def _nodes(node: ParseNode) -> Iterator[ParseNode]:
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.args


def _most_terms(tree: ParseNode) -> int:
    """Bound the number of terms without listing them, which can take patsy hours."""
    counts: dict[int, int] = {}
    for node in reversed(list(_nodes(tree))):
        sides = [counts[id(child)] for child in node.args] or [1]
        count = sum(sides)
        if node.type in ("*", ":"):
            count = sides[0] * sides[1] + (count if node.type == "*" else 0)
        elif node.type == "**" and node.args[1].type == "NUMBER" and node.args[1].token.extra.isdigit():
            count = sum(comb(sides[0], k + 1) for k in range(min(int(node.args[1].token.extra), 30)))
        counts[id(node)] = min(count, 10**6)
    return counts[id(tree)]


def _terms_of(node: ParseNode) -> set[Term]:
    return set(Evaluator().eval(node).terms)


def _check_arithmetic(node: ParseNode, text: str) -> None:
    """Refuse an operator that was meant as arithmetic, and that would do nothing to the terms."""
    if len(node.args) != 2:
        return
    (left, right), finding = node.args, None
    if node.type == "**" and not _combines_terms(left):
        finding = "is no power: ** crosses terms, and a term crossed with itself is unchanged"
    elif node.type in ("*", ":") and left.type == right.type == "PYTHON_EXPR" and left.token.extra == right.token.extra:
        finding = f"is no square: {node.type} crosses terms, and a term crossed with itself is unchanged"
    elif node.type == "-" and _terms_of(right) - _terms_of(left):
        raise ProxyCIError(
            f"In the formula {text!r}, - takes out {text[right.origin.start : right.origin.end]}, which is not "
            'among the terms before it. Write a difference as I(x - y), and a name with a hyphen as Q("x-y").'
        )
    if finding:
        written = text[node.origin.start : node.origin.end]
        raise ProxyCIError(f"In the formula {text!r}, {written} {finding}. Write I({written.replace(':', '*')}).")


def _nested(tree: ParseNode) -> tuple[tuple[str, str], ...]:
    pairs = (node.args for node in _nodes(tree) if node.type == "/")
    return tuple((a.token.extra, b.token.extra) for a, b in pairs if a.type == b.type == "PYTHON_EXPR")


def _combines_terms(node: ParseNode) -> bool:
    return node.type in ("+", "*", "/") or any(_combines_terms(child) for child in node.args)


@lru_cache(maxsize=512)
def _parse(text: str) -> Formula:
    text = re.sub(r"`([^`]+)`", lambda match: f"Q({match[1]!r})", text).replace("\n", " ").strip()
    try:
        tree = parse_formula(text)
        if _most_terms(tree) > 20 * MAX_COLUMNS:
            raise ProxyCIError(
                f"The formula {text!r} has thousands of terms, and the limit is {MAX_COLUMNS} columns. "
                "Join terms with +, since * adds all their interactions."
            )
        for node in _nodes(tree):
            _check_arithmetic(node, text)
        description = ModelDesc.from_formula(tree)
    except ProxyCIError:
        raise
    except Exception as error:  # patsy lets the tokenizer's errors and its own assertions through
        raise ProxyCIError(
            f"The formula {text!r} cannot be read: {getattr(error, 'message', error)}. "
            'Write a name with spaces or symbols as Q("the name").'
        ) from None
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    if len(left) > 1:
        raise ProxyCIError(f"The formula {text!r} has several variables on its left side. Give one.")
    terms = tuple(tuple(factor.code for factor in term.factors) for term in description.rhs_termlist)
    if len(terms) > MAX_COLUMNS:
        raise ProxyCIError(
            f"The formula {text!r} has {len(terms):,} terms, and the limit is {MAX_COLUMNS} columns. Use fewer terms."
        )
    right = text[tree.token.origin.end :] if tree.token is not None else text
    return Formula(left[0] if left else None, right.strip() or "1", terms, _nested(tree))


def parse(text: object, keyword: str) -> Formula:
    """Parse the formula that was given for a keyword."""
    if not isinstance(text, str) or not text.strip():
        raise ProxyCIError(f"{keyword} must be a formula as text, such as '~ age + sex', not {text!r}.")
    return _parse(text)


def parse_right(text: object, keyword: str) -> Formula:
    """Parse a formula that may have no left side."""
    formula = parse(text, keyword)
    if formula.left is not None:
        raise ProxyCIError(f"{keyword}={text!r} takes no left side. Write {formula.text!r}.")
    return formula


@lru_cache(maxsize=512)
def layout(terms: Terms, numeric: frozenset[str]) -> tuple[tuple[tuple[str, bool], ...], ...]:
    """Order and code the terms as patsy does.

    Returns
    -------
    tuple
        For each group of columns, its factors, and whether each keeps all its levels.
    """
    buckets: dict[frozenset[str], list[tuple[str, ...]]] = {frozenset(): []}
    for term in terms:
        buckets.setdefault(numeric.intersection(term), []).append(term)
    groups = []
    for bucket in buckets.values():
        used: set[object] = set()
        for term in sorted(bucket, key=len):
            if len(set(term) - numeric) > 10:
                raise ProxyCIError(f"The term {':'.join(term)} crosses more than ten factors. Use fewer.")
            for full in pick_contrasts_for_term(Term(term), numeric, used):
                groups.append(tuple((c, full.get(c, False)) for c in term if c in numeric or c in full))
    return tuple(groups)
