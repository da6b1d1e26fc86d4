"""Checks that the proxies, taken together, can identify the classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, compress
from math import prod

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


def _part_levels(part: Variable) -> int:
    if part.levels is not None:
        return len(part.levels)
    coded = Column(part.name, part.values).discrete(MAX_LEVELS)
    return MAX_LEVELS if coded is None else len(coded.levels or ())


def ways_out(count: int) -> str:
    """Say that one or two proxies are too few by themselves, and what would serve."""
    pair = (
        " Or, if the risk varies with the treatment or covariates and the two proxies' errors do not, ask for "
        "method='pooled' or 'likelihood' (Hui and Walter)."
    )
    return (
        f"At least three proxies are needed to identify a hidden outcome by themselves, and {count} "
        f"{'was' if count == 1 else 'were'} given. A tuple of names counts as one. Give some outside truth: a checked "
        f"subsample in validation=, or a test's sensitivity and specificity in accuracy=.{pair if count == 2 else ''}"
    )


def _check_few(study: ClassStudy) -> None:
    """Refuse one or two proxies that nothing else helps to identify."""
    count, stated = len(study.proxies), {(s.of_class, s.arm) for s in study.accuracy}
    if study.validation is not None or count > 2:
        return
    if not stated and (count == 1 or len(study.outcome.names) == 1):
        raise ProxyCIError(ways_out(count))
    arms = [None] if study.treatment is None else range(len(study.treatment.levels))
    if count == 1 and not all(stated & {(j, None), (j, arm)} for j in (0, 1) for arm in arms):
        raise ProxyCIError(
            f"With one proxy, accuracy= must give both the sensitivity and the specificity of "
            f"{study.proxies[0].name!r}, for every arm. Or add a second proxy, or a checked subsample in validation=."
        )


def trait_ways_out(count: int) -> str:
    """Say the same of a continuous outcome."""
    pair = (
        " Or, if the treatment or covariates move the outcome and shift neither proxy, ask for method='pooled' or "
        "'likelihood'."
    )
    return (
        f"At least three proxies are needed to identify a continuous outcome by themselves, and {count} "
        f"{'was' if count == 1 else 'were'} given. A tuple of names counts as one. Give a checked subsample in "
        f"validation=, or take one proxy as the outcome with ObservedOutcomeATE.{pair if count == 2 else ''}"
    )


def _check_trait(study: ClassStudy) -> None:
    count, parameters = len(study.proxies), len(study.outcome.names) + 3 * len(study.measures)
    if study.validation is not None:
        return
    if count == 1 or (count == 2 and len(study.outcome.names) == 1):
        raise ProxyCIError(trait_ways_out(count))
    if study.n <= parameters:
        raise ProxyCIError(
            f"There are too few rows for the model: {rows_text(study.n)} for about {parameters} parameters. "
            "Use more data, or fewer covariates or proxies."
        )


def check_enough(study: ClassStudy) -> None:
    """Refuse proxies with too few levels, or data with too few rows, for the classes."""
    if study.trait is not None:
        return _check_trait(study)
    allowed, proxies = study.support.allowed, study.proxies
    classes = len(study.support.labels) if allowed is None else int(allowed.sum(axis=1).max())
    levels = [prod(map(_part_levels, proxy.parts)) for proxy in proxies]
    _check_few(study)
    if study.has_truth:
        enough = True
    elif len(proxies) == 2:
        enough = min(levels) >= classes
    elif study.treatment is None:
        enough = classes * (1 + sum(size - 1 for size in levels)) <= prod(levels)
    else:  # Kruskal's condition, which every further proxy helps to meet
        enough = classes == 1 or sum(min(size, classes) - 1 for size in levels) >= 2 * classes - 1
    if not enough:
        found = ", ".join(f"{proxy.name!r} has {size}" for proxy, size in zip(proxies, levels, strict=True))
        raise ProxyCIError(
            f"The proxies have too few levels to identify {classes} classes: {found}. "
            "Add proxies, use proxies with more levels, or ask for fewer classes."
        )
    loadings = study.dependent * (1 if study.equal_loadings else classes)
    needed = classes * (1 + sum(size - 1 for size in levels)) + loadings
    if loadings and not study.has_truth and len(study.outcome.names) == 1 and needed > prod(levels):
        raise ProxyCIError(
            f"dependence= is not identified here: the model has {needed - 1} parameters, and the proxies' joint table "
            f"only {prod(levels) - 1} degrees of freedom. Add a proxy, or a covariate with which the risk varies."
        )
    parameters = (classes - 1) * len(study.outcome.names) + sum(
        classes * sum(1 if part.levels is None else len(part.levels) - 1 for part in proxy.parts)
        + (0 if proxy.measurement is None else len(proxy.measurement.names) - 1)
        for proxy in proxies
    )
    if study.n <= parameters and study.validation is None:
        raise ProxyCIError(
            f"There are too few rows for the model: {rows_text(study.n)} for at least {parameters} parameters. "
            "Use more data, fewer classes or covariates, or proxies with fewer levels."
        )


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
        for name in compress(names, _is_linear_in(part.take(slice(_HEAD)).numbers(), heads)):
            if not _is_linear_in(part.numbers(), covariates[name][None])[0]:
                continue
            shared, telling = _evidence(part, Variable(name, covariates[name]))
            if shared >= _SHARED_ROWS and telling >= _TELLING_ROWS:
                raise ProxyCIError(
                    f"The {role} {part.name!r} and the covariate {name!r} are "
                    f"identical, up to their coding, in all {rows_text(shared)} that have both. Take the covariate "
                    "out of the formula."
                )
