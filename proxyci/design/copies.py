"""The check that no column, under another name or coding, plays two roles that exclude each other."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, compress, product

import numpy as np

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.columns import Column
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Study, Variable, is_broadcast
from proxyci.study.counts import counts_of, value_counts
from proxyci.study.levels import rows_text

_HEAD = 256
# Good proxies may agree by chance on few rows, or on the few rows that have a rare level.
_SHARED_ROWS = 30
_INFORMATIVE_ROWS = 10
_ONE_ROLE, _NO_COVARIATE = "Give it one role.", "Take the covariate out of the formula."
Role = tuple[str, Variable]
"""What a column is to the model, as "the treatment" is, and the column."""


def _relation(first: Variable, second: Variable, rows: slice) -> str | None:
    """Return "same" for recodings of each other, "cut" if one is a step function of the other."""
    x, y = first.values[rows], second.values[rows]
    both = (x >= 0 if first.levels else x == x) & (y >= 0 if second.levels else y == y)
    x, y = x[both], y[both]
    if first.levels and second.levels:
        table = np.bincount(x.astype(np.intp) * len(second.levels) + y)
        cells = np.divmod(np.flatnonzero(table), len(second.levels))
        unique = [len(set(side.tolist())) == len(side) for side in cells]
        return "same" if all(unique) else "cut" if any(unique) else None
    if first.levels:
        x, y = y, x
    for _ in range(1 if first.levels or second.levels else 2):
        order = np.argsort(x)
        moves, steps = np.diff(x[order]) != 0, np.sign(np.diff(y[order].astype(float)))
        if not steps[~moves].any() and ((steps >= 0).all() or (steps <= 0).all()):
            return "same" if steps[moves].all() else "cut"
        x, y = y, x
    return None


def _evidence(study: Study, first: Variable, second: Variable) -> tuple[int, int]:
    """Count the observations that have both, and the fewer that lie off either's commonest value."""
    both = first.observed & second.observed
    counts, shared = counts_of(study.survey.counts, both), study.count(both)
    modal = max(value_counts(side.values[both], counts)[1].max(initial=0) for side in (first, second))
    return shared, shared - int(modal)


def _treatment(study: Study) -> list[Role]:
    arms = study.treatment
    return [] if arms is None else [("the treatment", Variable(arms.name, arms.arm, arms.levels))]


def check_distinct(study: ClassStudy) -> list[Note]:
    """Refuse a proxy that is a recoding of another proxy or of the treatment."""
    parts = [(i, part) for i, proxy in enumerate(study.proxies) for part in proxy.parts]
    notes = []
    for (i, first), (j, second) in combinations(parts + [(-1, arms) for _, arms in _treatment(study)], 2):
        if i == j or not _relation(first, second, slice(_HEAD)):
            continue
        relation = _relation(first, second, slice(None))
        if relation is None or (relation == "cut" and j < 0):
            continue
        shared, informative = _evidence(study, first, second)
        pair = f"The proxies {first.name!r} and {second.name!r}"
        remedy = "Proxies must err independently: keep one, or join them in a block."
        if j < 0:
            pair, remedy = f"The proxy {first.name!r} and the treatment {second.name!r}", "Use another proxy."
        finding = "are identical, up to their coding," if relation == "same" else "are one a function of the other"
        text = f"{pair} {finding} in all {rows_text(shared)} that have both. {remedy}"
        certain = shared >= _SHARED_ROWS and informative >= _INFORMATIVE_ROWS
        if certain and relation == "same":
            raise ProxyCIError(text)
        if certain or (relation == "same" and (shared == study.nobs or (shared >= _SHARED_ROWS and informative))):
            notes.append(Note.warning(InputWarning, text))
    return notes


def _is_linear_in(values: Array, columns: Array) -> Array:
    """Mark the lines of (p, n) columns that are a linear function of the values, where these are known."""
    known = ~np.isnan(values)
    both = np.vstack([values[known], columns[:, known]])
    with np.errstate(all="ignore"):
        both /= np.abs(both).max(axis=1, keepdims=True, initial=0)
        both -= both.sum(axis=1, keepdims=True) / known.sum()
        squares = np.einsum("ij,ij->i", both, both)
        return ((both[1:] @ both[0]) ** 2 >= (1 - 1e-12) * squares[1:] * squares[0]) & (squares[1:] > 0)


def _linear_terms(study: Study, roles: Sequence[Role]) -> Iterator[tuple[Role, Role]]:
    """Pair each role with the columns of the designs that are linear in it, as ``I(score > 2)`` or a float32 may be."""
    terms = {
        design.names[i]: column
        for design in replace(study, modifiers=None).designs()
        for i, column in design.plain.items()
        if i not in design.by_arm and not is_broadcast(column)
    }
    heads = np.array([column[:_HEAD] for column in terms.values()])
    for role, part in roles if terms else ():
        head = part.take(slice(_HEAD)).numbers()
        for name in compress(terms, _is_linear_in(head, heads) | (len(np.unique(head[~np.isnan(head)])) < 2)):
            if _is_linear_in(part.numbers(), terms[name][None])[0]:
                yield (role, part), ("the covariate", Variable(name, terms[name]))


def _coded(name: str, codes: Array) -> Variable:
    return Variable(name, codes, tuple(map(str, range(int(codes.max()) + 1))))


def _is_recoding(first: Variable, second: Variable) -> bool:
    if first.levels and second.levels and max(len(first.levels), len(second.levels)) > 1000:
        return False
    return all(_relation(first, second, rows) == "same" for rows in (slice(_HEAD), slice(None)))


def _weights(study: Study) -> Iterator[Role]:
    survey = study.survey
    if survey.weights is not None:
        yield "the weights", Variable(survey.names["weights"], survey.weights)
    if survey.counts is not None:
        yield "the frequencies", Variable(survey.names["freq_weights"], survey.counts.astype(float))


def _proportional(weights: Variable, outcome: Variable) -> bool:
    """Tell a copy from the weights of a sample that was drawn on the outcome, which are some other function of it."""
    seen = outcome.observed
    x, y = weights.values[seen], outcome.numbers()[seen]
    return bool(len(y)) and np.allclose(x * y[0], y * x[0], rtol=1e-9, atol=0) and len(np.unique(y)) > 2


def _exclusive(study: Study, measures: list[Role], covariates: Iterable[Column]) -> Iterator[tuple[Role, Role, str]]:
    """Give the pairs of columns that must not be recodings of each other, each with its remedy."""
    survey, treatment = study.survey, _treatment(study)
    outcomes = [role for role in measures if role[0] != "the proxy"]
    for verified, proxy in product(outcomes, (role for role in measures if role[0] == "the proxy")):
        # A proxy may well agree with every verified outcome. Only a copy has the same gaps too.
        if np.array_equal(proxy[1].observed, verified[1].observed):
            yield verified, proxy, "A proxy cannot check itself."
    yield from product(outcomes, treatment, [_ONE_ROLE])
    read = [Variable(c.name, c.values, tuple(c.labels) or None) for c in covariates if c.values.ndim == 1]
    for covariate, role in product(read, measures + treatment):
        yield role, ("the covariate", covariate), _NO_COVARIATE
    if isinstance(study, ClassStudy) and study.support.stratum is not None:
        strata = "support_by", _coded(", ".join(study.support.by), study.support.stratum[0])
        yield from product(measures, [strata], [_ONE_ROLE])
    if survey.groups is not None:
        clusters = "the clusters", _coded(survey.names["groups"], survey.groups)
        for role in (role for role in measures + treatment if role[1].levels):
            yield role, clusters, "So few clusters give no variance: check groups=."
    for weights, role in product(_weights(study), measures):
        if _proportional(weights[1], role[1]):
            yield role, weights, _ONE_ROLE


def _refuse(study: Study, first: Role, second: Role, remedy: str) -> None:
    """Refuse two columns that are the same but for their coding, if they are so in rows enough to tell."""
    (role, one), (other_role, other) = first, second
    if one.name == other.name:
        raise ProxyCIError(f"{one.name!r} is both {role} and {other_role}. {remedy}")
    shared, informative = _evidence(study, one, other)
    if shared >= _SHARED_ROWS and informative >= _INFORMATIVE_ROWS:
        raise ProxyCIError(
            f"{role.capitalize()} {one.name!r} and {other_role} {other.name!r} are identical, up to their coding, in "
            f"all {rows_text(shared)} that have both. {remedy}"
        )


def check_copies(study: Study, covariates: Iterable[Column]) -> None:
    """Refuse a copy of the treatment, an outcome or a proxy. ``covariates`` are the columns that the formulas read."""
    measures = [("the proxy" if isinstance(study, ClassStudy) else "the outcome", part) for part in study.measures]
    if isinstance(study, ClassStudy) and study.validation is not None:
        measures.append(("the validation column", study.validation.outcome))
    for first, second, remedy in _exclusive(study, measures, covariates):
        if _is_recoding(first[1], second[1]):
            _refuse(study, first, second, remedy)
    for first, second in _linear_terms(study, measures):
        _refuse(study, first, second, _NO_COVARIATE)
