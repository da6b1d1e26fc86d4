"""The counts, means, SDs and quartiles of a study's variables, taken while the user's columns are at hand."""

from __future__ import annotations

import platform
import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from proxyci.formulas.factors import Factor
from proxyci.frames.columns import Column
from proxyci.frames.selection import Selection
from proxyci.numerics.arrays import Array, one_hot, quantiles, rows_at
from proxyci.study import ClassStudy, EquationStudy, Study, Variable
from proxyci.study.description import MOST_LEVELS, Characteristic, Description
from proxyci.study.visits import VisitStudy

_FEW_CELLS = 16
"""Up to this many, comparing is faster than ``bincount``."""
_SKEWED = 1.0
"""The skewness within the arms beyond which a mean and an SD mislead, and the quartiles are worth their sorting."""
_QUARTILES = np.array([0.25, 0.5, 0.75])


def software() -> str:
    """Name the versions that are running."""
    return (
        f"proxyci {sys.modules['proxyci'].__version__} (Python {platform.python_version()}, NumPy {np.__version__}, "
        f"SciPy {scipy.__version__}, pandas {pd.__version__})"
    )


@dataclass(frozen=True)
class _Tally:
    """Each row's arm, and the number and the summed weight of its observations."""

    arm: Array
    size: int
    counts: Array | None
    weights: Array | None

    def sums(self, values: Array | None, codes: Array | None = None, width: int = 1) -> Array:
        """Add values up by code and by arm, (width, columns). The last column is the whole."""
        cell = self.arm if codes is None else codes.astype(np.int16) * np.int16(self.size) + self.arm
        if values is None and width * self.size <= _FEW_CELLS:
            sums = np.array([np.count_nonzero(cell == own) for own in range(width * self.size)]).reshape(width, -1)
        else:
            sums = np.bincount(cell, values, width * self.size).reshape(width, self.size)
        return np.column_stack([sums, sums.sum(axis=1)]) if self.size > 1 else sums

    def of_levels(self, name: str, codes: Array, levels: tuple[str, ...]) -> Characteristic:
        if len(levels) > MOST_LEVELS:
            missing, known = self.sums(self.counts, codes >= 0, 2).astype(np.int64)
            return Characteristic(name, len(levels), (), missing, known[None], *np.full((2, 1, len(known)), np.nan))
        codes, width = codes.astype(np.int16) + np.int16(1), len(levels) + 1
        counts = self.sums(self.counts, codes, width).astype(np.int64)
        mass = (counts if self.weights is None else self.sums(self.weights, codes, width))[1:]
        shares = mass / mass.sum(axis=0)
        return Characteristic(name, len(levels), levels, counts[0], counts[1:], shares, np.sqrt(shares * (1 - shares)))

    @cached_property
    def _members(self) -> Array:
        """Each row's weight in each arm, (arms, n)."""
        members = one_hot(self.arm, self.size)
        return members if self.weights is None else members * self.weights

    @cached_property
    def sizes(self) -> Array:
        """The observations in each arm, and in all."""
        return self.sums(self.counts)[0].astype(np.int64)

    def _quartiles(self, values: Array, rows: Array) -> Array:
        values = values[rows]
        if not len(values):
            return np.full(3, np.nan)
        if self.weights is None or self.weights is self.counts:
            return quantiles(values, _QUARTILES, None if self.counts is None else self.counts[rows])
        order = np.argsort(values)
        return values[order[rows_at(self.weights[rows][order], _QUARTILES)]]

    def of_number(self, name: str, given: Array) -> Characteristic:
        known, members, missing = ~np.isnan(given), self._members, np.zeros_like(self.sizes)
        values, arm = given, self.arm
        if not known.all():
            missing = self.sums(self.counts, known, 2)[0].astype(np.int64)
            values, arm, members = given[known], arm[known], members[:, known]
        unit = max(values.max(initial=0.0), -values.min(initial=0.0)) or 1.0  # squares could overflow
        values, mass, counts = values / unit, members.sum(axis=1), self.sizes - missing
        means = members @ values / mass
        centres, quartiles = np.nan_to_num(means), None
        values -= centres.take(arm)
        squares = members @ (powers := values**2)
        cubes = members @ np.multiply(powers, values, out=powers)
        if abs(cubes.sum()) * mass.sum() ** 0.5 > _SKEWED * squares.sum() ** 1.5:
            groups = [known & (self.arm == own) for own in range(self.size)] + [known] * (self.size > 1)
            quartiles = np.array([self._quartiles(given, rows) for rows in groups]).T
        if self.size > 1:
            whole = mass @ centres / mass.sum()
            squares = np.append(squares, squares.sum() + mass @ (centres - whole) ** 2)
            means, mass = np.append(means, whole), np.append(mass, mass.sum())
        sds = np.where(counts > 1, np.sqrt(squares / mass * counts / (counts - 1)), np.nan)
        return Characteristic(name, 0, (), missing, counts[None], unit * means[None], unit * sds[None], quartiles)

    def of(self, variable: Variable) -> Characteristic:
        if variable.levels is None:
            return self.of_number(variable.name, variable.values)
        if len(variable.levels) > MOST_LEVELS and variable.directed:
            return self.of_number(variable.name, variable.numbers())
        return self.of_levels(variable.name, variable.values, variable.levels)


def _covariate(selection: Selection, name: str, factors: Collection[Factor]) -> Column:
    """Give a column levels if a formula takes it so, or if it has two values."""
    column, whole = selection.covariate(name), selection.source.column(name)
    declared = [factor for factor in factors if factor.declared and factor.variables == [name]]
    as_codes = whole.holds_codes and any(factor.column_name == name for factor in factors)
    if (declared or as_codes) and whole.as_categories() is not whole:
        return selection.take(whole.as_categories())
    alone = any(f.column_name or f.code.replace(" ", "").startswith(f"C({name},") for f in declared)
    return column.discrete(selection.n if alone else MOST_LEVELS if declared else 2) or column


def _variables(
    study: Study, tally: _Tally, selection: Selection, factors: Collection[Factor], treatment: str
) -> Iterator[Characteristic]:
    response = study.observed.get("response") if isinstance(study, EquationStudy) else None
    outcomes = [own for own in (*study.measures, response) if own is not None and own.name != treatment]
    apart = {treatment, *(variable.name for variable in outcomes)}
    for name in dict.fromkeys(name for factor in factors for name in factor.variables):
        if name in apart or selection.source.is_set(name):
            continue
        column = _covariate(selection, name, factors)
        if column.levels is not None:
            yield tally.of_levels(name, column.values, tuple(column.labels))
        elif column.values.ndim == 1:
            yield tally.of_number(name, column.values)
        else:
            yield from (tally.of_number(f"{name}[{j}]", line) for j, line in enumerate(column.values.T))
    if isinstance(study, VisitStudy):
        yield tally.of_number("Visits with a result", study.visits.attended.sum(axis=0).astype(float))
        for proxy, tested, positive in zip(study.proxies, study.visits.tested, study.visits.positive, strict=False):
            ever = np.where(tested.any(axis=0), positive.any(axis=0), -1)
            yield tally.of_levels(f"{proxy.name}, ever positive", ever, ("no", "yes"))
        return
    yield from map(tally.of, outcomes)
    if isinstance(study, ClassStudy) and study.validation is not None:
        yield replace(tally.of(study.validation.outcome), verified=True)


def _grouped_by(study: Study) -> Variable | None:
    """Give a regression's observed treatment, or else a response of two values that every row has."""
    observed = study.observed if isinstance(study, EquationStudy) else {}
    response = observed.get("response")
    is_binary = response is not None and len(response.levels or ()) == 2 and response.observed.all()
    return observed.get("treatment", response if is_binary else None)


def describe(study: Study, selection: Selection, factors: Collection[Factor]) -> Description:
    """Describe a study whose rows are still in the selection's order. ``factors`` are those of the right sides."""
    name, arm, arms = "", np.zeros(study.n, dtype=np.intp), tuple[str, ...]()
    if study.treatment is not None:
        name, arm, arms = study.treatment.name, study.treatment.arm, study.treatment.levels
    elif (seen := _grouped_by(study)) is not None:
        name, arm, arms = seen.name, seen.values, seen.levels or ()
    survey = study.survey
    weights = survey.counts if survey.weights is None else survey.row_weights(study.n)
    tally = _Tally(arm.astype(np.int16), max(len(arms), 1), survey.counts, weights)
    with np.errstate(all="ignore"):  # an arm may have no value of a variable
        variables = tuple(_variables(study, tally, selection, factors, name))
    return Description(name, arms, tally.sizes, variables, software())
