"""The check that no column, under another name or coding, plays two roles that exclude each other."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, compress, product

import numpy as np

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.columns import Column, level_counts
from proxyci.frames.limits import MAX_LEVELS
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Proxy, Study, Variable, is_broadcast
from proxyci.study.levels import rows_text

_HEAD = 256
# Good proxies may agree by chance on few rows, or on the few rows that have a rare level.
_SHARED_ROWS = 30
_TELLING_ROWS = 10
Role = tuple[str, Variable]
"""What a column is to the model, as "the treatment" is, and the column."""


def _shared(first: Variable, second: Variable, rows: slice) -> tuple[Array, Array]:
    x, y = first.values[rows], second.values[rows]
    both = (x >= 0 if first.levels else x == x) & (y >= 0 if second.levels else y == y)
    return x[both], y[both]


def _relation(first: Variable, second: Variable, rows: slice) -> str | None:
    """Return "same" for recodings of each other, "cut" if one is a step function of the other."""
    x, y = _shared(first, second, rows)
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


def _evidence(first: Variable, second: Variable) -> tuple[int, int]:
    """Count the rows that have both, and the fewer that lie off either's commonest value."""
    sides = _shared(first, second, slice(None))
    coded = [Column("", side).discrete(MAX_LEVELS) for side in sides]
    commonest = [level_counts(c.values, len(c.levels or ())).max(initial=0) if c else 1 for c in coded]
    return len(sides[0]), len(sides[0]) - int(max(commonest))


def check_distinct(proxies: Sequence[Proxy], treatment: Variable | None) -> list[Note]:
    """Refuse a proxy that is a recoding of another proxy or of the treatment."""
    parts = [(i, part) for i, proxy in enumerate(proxies) for part in proxy.parts]
    notes = []
    for (i, first), (j, second) in combinations(parts + ([(-1, treatment)] if treatment else []), 2):
        if i == j or not _relation(first, second, slice(_HEAD)):
            continue
        relation = _relation(first, second, slice(None))
        if relation is None or (relation == "cut" and j < 0):
            continue
        shared, telling = _evidence(first, second)
        pair = f"The proxies {first.name!r} and {second.name!r}"
        remedy = "Proxies must err independently: keep one, or join them in a block."
        if j < 0:
            pair, remedy = f"The proxy {first.name!r} and the treatment {second.name!r}", "Use another proxy."
        finding = "are identical, up to their coding," if relation == "same" else "are one a function of the other"
        text = f"{pair} {finding} in all {rows_text(shared)} that have both. {remedy}"
        certain = shared >= _SHARED_ROWS and telling >= _TELLING_ROWS
        if certain and relation == "same":
            raise ProxyCIError(text)
        if certain or (relation == "same" and (shared == len(first.values) or (shared >= _SHARED_ROWS and telling))):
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


def check_not_covariates(study: Study, role: str, parts: Sequence[Variable] | None = None) -> None:
    """Refuse a proxy or an outcome that is also a covariate, under another name or coding."""
    covariates = {
        design.names[i]: column
        for design in replace(study, modifiers=None).designs()
        for i, column in design.plain.items()
        if i not in design.by_arm and not is_broadcast(column)
    }
    if not covariates:
        return
    names, heads = list(covariates), np.array([column[:_HEAD] for column in covariates.values()])
    for part in study.measures if parts is None else parts:
        head = part.take(slice(_HEAD)).numbers()
        for name in compress(names, _is_linear_in(head, heads) | (len(np.unique(head[~np.isnan(head)])) < 2)):
            if not _is_linear_in(part.numbers(), covariates[name][None])[0]:
                continue
            shared, telling = _evidence(part, Variable(name, covariates[name]))
            if shared >= _SHARED_ROWS and telling >= _TELLING_ROWS:
                raise ProxyCIError(
                    f"The {role} {part.name!r} and the covariate {name!r} are "
                    f"identical, up to their coding, in all {rows_text(shared)} that have both. Take the covariate "
                    "out of the formula."
                )


def _coded(name: str, codes: Array) -> Variable:
    return Variable(name, codes, tuple(map(str, range(int(codes.max()) + 1))))


def _refuse(first: Role, second: Role, remedy: str = "Give it one role.") -> None:
    """Refuse two columns that are the same but for their coding, in rows enough to tell."""
    (role, one), (other_role, other) = first, second
    if one.levels and other.levels and max(len(one.levels), len(other.levels)) > 1000:
        return
    if not _relation(one, other, slice(_HEAD)) or _relation(one, other, slice(None)) != "same":
        return
    shared, telling = _evidence(one, other)
    if one.name == other.name:
        raise ProxyCIError(f"{one.name!r} is both {role} and {other_role}. {remedy}")
    if shared >= _SHARED_ROWS and telling >= _TELLING_ROWS:
        raise ProxyCIError(
            f"{role.capitalize()} {one.name!r} and {other_role} {other.name!r} are identical, up to their coding, in "
            f"all {rows_text(shared)} that have both. {remedy}"
        )


def _weights(study: Study) -> Iterator[Role]:
    names, kept = study.survey.names, study.origin.kept
    if study.survey.weights is not None:
        yield "the weights", Variable(names["weights"], study.survey.weights)
    if study.survey.counts is not None:
        yield "the frequencies", Variable(names["freq_weights"], study.survey.counts.astype(float))
    elif "freq_weights" in names and kept is not None:
        yield "the frequencies", Variable(names["freq_weights"], np.bincount(kept)[kept].astype(float))


def _proportional(weights: Variable, outcome: Variable) -> bool:
    """Tell a copy from the weights of a sample that was drawn on the outcome, which are some other function of it."""
    seen = outcome.observed
    x, y = weights.values[seen], outcome.numbers()[seen]
    return bool(len(y)) and np.allclose(x * y[0], y * x[0], rtol=1e-9, atol=0) and len(np.unique(y)) > 2


def check_copies(study: Study, covariates: Iterable[Column]) -> None:
    """Refuse a copy of the treatment, an outcome or a proxy. ``covariates`` are the columns that the formulas read."""
    survey, hidden = study.survey, isinstance(study, ClassStudy)
    measures: list[Role] = [("the proxy" if hidden else "the outcome", part) for part in study.measures]
    outcomes, treatments = [] if hidden else measures, []
    if isinstance(study, ClassStudy) and study.validation is not None:
        outcomes = [checks := ("the validation column", study.validation.outcome)]
        # A proxy may well agree with every check. Only a copy has the same gaps too.
        for proxy in (proxy for proxy in measures if np.array_equal(proxy[1].observed, checks[1].observed)):
            _refuse(checks, proxy, "A proxy cannot check itself.")
        measures = [*measures, checks]
    if (treatment := study.treatment) is not None:
        treatments = [("the treatment", Variable(treatment.name, treatment.arm, treatment.levels))]
    for outcome, arms in product(outcomes, treatments):
        _refuse(outcome, arms)
    for column, role in product((c for c in covariates if c.values.ndim == 1), [*measures, *treatments]):
        covariate = Variable(column.name, column.values, tuple(map(str, column.levels or ())) or None)
        _refuse(role, ("the covariate", covariate), "Take the covariate out of the formula.")
    if isinstance(study, ClassStudy) and study.support.stratum is not None:
        for role in measures:
            _refuse(role, ("support_by", _coded(", ".join(study.support.by), study.support.stratum[0])))
    if survey.cluster is not None and "groups" in survey.names:
        clusters = _coded(survey.names["groups"], survey.cluster)
        for role in (role for role in [*measures, *treatments] if role[1].levels):
            _refuse(role, ("the clusters", clusters), "So few clusters give no variance: check groups=.")
    for weights, role in product(_weights(study), measures):
        if _proportional(weights[1], role[1]):
            _refuse(role, weights)
