"""The values of the hidden outcome, for all rows or by stratum."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.formulas.evaluated import Arms
from proxyci.frames.columns import Column, code_type
from proxyci.frames.limits import MAX_CLASSES, MAX_LEVELS
from proxyci.frames.selection import Selection
from proxyci.frames.words import locate
from proxyci.numerics.types import Array
from proxyci.study import Support
from proxyci.study.levels import Level, listing, plain

_HUGE = 1e100  # its square must be finite too


def class_support(n_classes: Any) -> Support:
    """Number the classes of a latent class model from 0."""
    whole = isinstance(n_classes, numbers.Integral) and not isinstance(n_classes, bool)
    if not whole or not 1 <= n_classes <= MAX_CLASSES:
        raise ProxyCIError(f"n_classes must be a whole number from 1 to {MAX_CLASSES}, not {n_classes!r}.")
    return Support(tuple(map(str, range(n_classes))), np.arange(n_classes, dtype=float))


def _values(support: Any, labelling: str, fewest: int) -> list[Level]:
    if isinstance(support, Mapping):
        raise ProxyCIError("support is a dict, so name the column that its keys refer to with support_by=.")
    if isinstance(support, str | set | frozenset) or not np.iterable(support):
        raise ProxyCIError(
            f"support must list the hidden outcome's values, such as (0, 1), or be 'continuous', not {support!r}."
        )
    given = list(islice(support, MAX_CLASSES + 1))
    if not fewest <= len(given) <= MAX_CLASSES:
        raise ProxyCIError(f"support must have from {fewest} to {MAX_CLASSES} values, not {listing(given) or 0}.")
    if all(isinstance(value, str) for value in given):
        if labelling != "value":
            raise ProxyCIError(
                f"support holds words ({listing(given)}), which have no order. Give ascending numbers, "
                "or pass labelling='value' for an unordered outcome."
            )
        if len(set(given)) == len(given):
            return [str(value) for value in given]
    real = all(isinstance(value, numbers.Real | np.bool_) for value in given)
    finite = real and all(-_HUGE < value < _HUGE for value in given)
    if finite and all(low < high for low, high in pairwise(given)):
        return [plain(float(value)) for value in given]
    raise ProxyCIError(f"support must be distinct finite numbers in ascending order, not {listing(given)}.")


def _support(values: Sequence[Level]) -> Support:
    scores = None if isinstance(values[0], str) else np.array(values, dtype=float)
    return Support(tuple(map(str, values)), scores)


def support_columns(support_by: Any) -> list[str]:
    """List the ``support_by`` columns."""
    names = [] if support_by is None else [support_by] if isinstance(support_by, str) else support_by
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ProxyCIError("support_by must be a column's name or a list of names.")
    return list(names)


def find_strata(
    names: Sequence[str], keys: Sequence[tuple[Level, ...]], selection: Selection, arms: Arms | None
) -> Array:
    """Find each row's entry in the dict of supports, were the row set to each arm."""
    columns = []
    for name in names:
        is_arm = arms is not None and name == arms.name
        column = Column(name, arms.arm, arms.levels) if arms and is_arm else selection.single(name)
        if (coded := column.discrete(MAX_LEVELS)) is None:
            raise ProxyCIError(f"support_by={name!r} has over {MAX_LEVELS} values. Name a discrete column.")
        columns.append(coded)
    cells = list(zip(*(locate([k[i] for k in keys], c.levels or ()) for i, c in enumerate(columns)), strict=True))
    found = [cell for cell in cells if -1 not in cell]
    if len(set(found)) < len(found):
        raise ProxyCIError("support has two keys for one stratum. Keep one of them.")
    stratum: Array = np.full((1 if arms is None else len(arms.levels), selection.n), -1, dtype=code_type(len(keys)))
    for arm, line in enumerate(stratum):
        codes = [arms.codes(arm) if arms and c.name == arms.name else c.values for c in columns]
        for position, cell in enumerate(cells):
            line[np.logical_and.reduce([c == level for c, level in zip(codes, cell, strict=True)])] = position
        if line[row := int(line.argmin())] < 0:
            values = [(column.levels or ())[c[row]] for column, c in zip(columns, codes, strict=True)]
            where = ", ".join(f"{name}={value!r}" for name, value in zip(names, values, strict=True))
            raise ProxyCIError(f"support has no entry for {where}. Give the support of every stratum.")
    return stratum


def build_support(support: Any, names: list[str], labelling: str, selection: Selection, arms: Arms | None) -> Support:
    """Check the support, and find the stratum of each row if it differs by stratum."""
    if not names:
        return _support(_values(support, labelling, 2))
    if not isinstance(support, Mapping) or not support:
        raise ProxyCIError(
            f"With support_by, support must be a dict from each value of {listing(names)} to that "
            "stratum's support, such as {0: (0, 1), 1: (0, 1, 2)}."
        )
    keys = [tuple(map(plain, key if isinstance(key, tuple) else (key,))) for key in support]
    if any(len(key) != len(names) for key in keys):
        raise ProxyCIError(f"Each key of support needs one value for each of {listing(names)}.")
    lists = [_values(values, labelling, 1) for values in support.values()]
    stratum = find_strata(names, keys, selection, arms)
    # A stratum without rows must not add a class that no row can have.
    used = np.flatnonzero(np.bincount(stratum.ravel(), minlength=len(keys)))
    if len(used) < len(keys):
        keys, lists = [keys[i] for i in used], [lists[i] for i in used]
        stratum = np.searchsorted(used, stratum).astype(stratum.dtype)
    union = list(dict.fromkeys(value for values in lists for value in values))
    words = [isinstance(value, str) for value in union]
    union = _values(union if any(words) else sorted(union), labelling, 2)
    allowed = np.array([[value in values for value in union] for values in lists])
    return replace(_support(union), allowed=allowed, stratum=stratum, by=tuple(names), keys=tuple(keys))
