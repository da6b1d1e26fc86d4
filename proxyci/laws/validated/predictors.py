"""The predictors of verification and of the outcome: the proxies, the groups and the covariates, in ridge blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from scipy.special import xlogy

from proxyci.nuisance.basis import Scaling, contrasts, products, squares, stack_blocks
from proxyci.numerics.arrays import Array, groups, one_hot, rows_at
from proxyci.numerics.sites import Lines
from proxyci.study import ClassStudy, Design, Sample, SiteColumns, Variable, gathered, higher_order, is_broadcast

_FEW_LEVELS = 5
_MOST_CUTS, _CUT_GAIN = 3, 10.0
"""The steps that the probability of verification may take along a proxy, and the log-likelihood that each must add."""
_KNOTS = np.array([0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995])
_MOST_PATTERNS, _MOST_PAIRED = 16, 6


def _log_likelihood(hits: Array, total: Array) -> Array:
    misses = np.maximum(total - hits, 0.0)
    return xlogy(hits, hits / total) + xlogy(misses, misses / total)


def _change_points(values: Array, marked: Array, counts: Array) -> Array:
    """Find the values at which the share of marked rows clearly steps. Each is the lowest value above a step."""
    points, place = np.unique(values, return_inverse=True)
    hits, total = np.bincount(place, counts * marked), np.bincount(place, counts)
    cuts: list[int] = []
    for _ in range(_MOST_CUTS):
        ends, best = [0, *sorted(cuts), len(points)], (_CUT_GAIN, 0)
        for low, high in pairwise(ends):
            if high - low > 1:
                h, t = np.cumsum(hits[low:high]), np.cumsum(total[low:high])
                split = _log_likelihood(h[:-1], t[:-1]) + _log_likelihood(h[-1] - h[:-1], t[-1] - t[:-1])
                gain = split - _log_likelihood(h[-1:], t[-1:])
                best = max(best, (float(gain.max()), low + 1 + int(gain.argmax())))
        if not best[1]:
            break
        cuts.append(best[1])
    return points[sorted(cuts)]


@dataclass(frozen=True, eq=False)
class ProxyBasis:
    """The columns that are made of one part of a proxy.

    Attributes
    ----------
    width : int
        The number of its levels, or of the intervals between its cuts.
    incomplete : bool
        Whether it is ever missing.
    cuts : array or None
        For many ordered values, where the probability of verification steps. None if its levels are used as they are.
    knots : array
        For the same, the quantiles at which its linear spline bends. It is winsorised at the first and the last.
    """

    width: int
    incomplete: bool
    centre: float
    sd: float
    cuts: Array | None
    knots: Array

    @classmethod
    def fit(cls, variable: Variable, eligible: Array, counts: Array) -> ProxyBasis:
        """Lay out a variable, given the rows that are or could be verified."""
        seen, cuts, knots = variable.observed, None, np.empty(0)
        values, counts = variable.numbers()[seen], counts[seen]
        if variable.levels is None or (variable.directed and len(variable.levels) > _FEW_LEVELS):
            cuts, order = _change_points(values, eligible[seen], counts), np.argsort(values)
            knots = np.unique(values[order[rows_at(counts[order], _KNOTS)]])
            knots = knots if len(knots) > 1 else values[order[[0, -1]]]
            values = values.clip(knots[0], knots[-1])
        scaling = Scaling.fit(values[None], counts)
        width = len(variable.levels or ()) if cuts is None else len(cuts) + 1
        return cls(width, not seen.all(), scaling.centre.item(), scaling.sd.item(), cuts, knots)

    def codes(self, variable: Variable) -> Array:
        """Return each row's level or interval, and ``width`` where it is missing."""
        levels = variable.values if self.cuts is None else np.searchsorted(self.cuts, variable.numbers(), "right")
        return np.where(variable.observed, levels, self.width)

    def score(self, variable: Variable) -> Array:
        """Return the values with an SD of a half, as an even indicator has, and zero where they are missing."""
        values = variable.numbers() if self.cuts is None else variable.numbers().clip(self.knots[0], self.knots[-1])
        return np.where(variable.observed & variable.directed, (values - self.centre) / (2 * self.sd), 0.0)

    def main_effects(self, variable: Variable) -> list[Array]:
        """Return the indicators of its codes, and its score if that says more."""
        indicators = one_hot(self.codes(variable), self.width + self.incomplete)
        return [*indicators[1:], *([self.score(variable)] if self.cuts is not None or self.width > 2 else [])]

    def spline(self, variable: Variable) -> list[Array]:
        """Return a ramp between each two knots."""
        values = variable.numbers()
        ramps = ((values - low) / (high - low) for low, high in pairwise(self.knots))
        return [np.nan_to_num(ramp.clip(0, 1)) for ramp in ramps]

    def describe(self, variable: Variable, code: int) -> str:
        """Describe the rows at one level or in one interval."""
        if self.cuts is None:
            return f"{variable.name} = {(variable.levels or ())[code]}"
        low = f"{self.cuts[code - 1]:.4g} <= " if code else ""
        return low + variable.name + (f" < {self.cuts[code]:.4g}" if code < len(self.cuts) else "")


def _covariates(study: ClassStudy, *, aliased: bool = True) -> tuple[dict[str, Array], SiteColumns | None]:
    """Gather any sites, and every other column of the study's formulas that says more than the group."""
    levels = range(len(study.grouping))

    def varies(design: Design, i: int) -> bool:
        settings = map(design.at, levels) if i in design.grouped else [design]
        return not all(is_broadcast(setting.columns[i]) for setting in settings)

    return gathered([design.with_aliased() if aliased else design for design in study.designs()], varies)


def _orthogonalising(x: Array, count: int, weights: Array) -> Array:
    """Return the matrix that makes the last ``count`` of (p, n) columns orthogonal, to the others too, with SD ½."""
    x, others = x * np.sqrt(weights / weights.sum()), len(x) - count
    residual = np.hstack([-np.linalg.lstsq(x[:others].T, x[others:].T, rcond=1e-10)[0].T, np.eye(count)])
    axes, sizes, _ = np.linalg.svd(residual @ x, full_matrices=False)
    return (axes[:, sizes > 1e-9] / (2 * sizes[sizes > 1e-9])).T @ residual


def _scaled(x: Array, scaling: Scaling) -> Array:
    """Give continuous covariates an SD of a half, and binary ones a range of one."""
    return (x - scaling.centre) / np.where(scaling.continuous[:, None], 2 * scaling.sd, scaling.range)


@dataclass(frozen=True, eq=False)
class Predictors:
    """The columns' recipe, which all rows fix, and folds and bootstrap draws share.

    Attributes
    ----------
    patterns : (parts, m) integer array
        The commonest joint results.
    covariates : tuple of str
        Their names. The first ``first_order`` are not products or functions of the others.
    orthogonal : array
        What makes the rest orthogonal, from the constant and all covariates. A ridge would otherwise shrink them by
        their origins.
    """

    parts: tuple[ProxyBasis, ...]
    patterns: Array
    covariates: tuple[str, ...]
    first_order: int
    scaling: Scaling
    orthogonal: Array

    @classmethod
    def fit(cls, sample: Sample[ClassStudy], eligible: Array) -> Predictors:
        """Lay out a study, given the rows that are or could be verified."""
        study, counts = sample.study, np.ones(len(eligible)) if sample.counts is None else 1.0 * sample.counts
        parts = tuple(ProxyBasis.fit(variable, eligible, counts) for variable in study.measures)
        codes = np.array([part.codes(variable) for part, variable in zip(parts, study.measures, strict=True)])
        first, kind = groups(codes, study.n)
        patterns = codes[:, first[np.argsort(-np.bincount(kind, counts), kind="stable")[:_MOST_PATTERNS]]]

        found = _covariates(study)[0]
        higher = sorted(higher_order(study.designs()) & found.keys())
        names = (*(name for name in found if name not in higher), *higher)
        x = np.reshape([found[name] for name in names], (-1, study.n))
        scaling, orthogonal = Scaling.fit(x, counts), np.empty((0, 1 + len(names)))
        if higher:
            orthogonal = _orthogonalising(np.vstack([np.ones(study.n), _scaled(x, scaling)]), len(higher), counts)
        return cls(parts, patterns, names, len(names) - len(higher), scaling, orthogonal)

    def pairs(self, study: ClassStudy) -> list[tuple[ProxyBasis, Variable]]:
        """Pair each part of a proxy with its basis."""
        return list(zip(self.parts, study.measures, strict=True))

    def codes(self, study: ClassStudy) -> Array:
        """Return every part's level or interval, (parts, n)."""
        return np.array([part.codes(variable) for part, variable in self.pairs(study)])

    def scores(self, study: ClassStudy) -> Array:
        """Return every part's score, (parts, n)."""
        return np.array([part.score(variable) for part, variable in self.pairs(study)])

    def _main_effects(self, study: ClassStudy) -> list[Array]:
        return [column for part, variable in self.pairs(study) for column in part.main_effects(variable)]

    def _setting(self, study: ClassStudy) -> tuple[Array, list[Array], list[Array], SiteColumns | None]:
        """Return the groups' contrasts, the covariates, the squares of the continuous ones, and any sites."""
        (found, sites), grouping = _covariates(study), study.grouping
        z = _scaled(np.reshape([found[name] for name in self.covariates], (-1, study.n)), self.scaling)
        main, higher = z[: self.first_order], self.orthogonal[:, :1] + self.orthogonal[:, 1:] @ z
        curved = squares(main[self.scaling.continuous[: self.first_order]])
        return contrasts(grouping.index, len(grouping)), [*main, *higher], curved, sites

    def without_proxies(self, study: ClassStudy) -> tuple[Lines, Array]:
        """Return the groups and the covariates alone, and each column's block."""
        group, covariates, _, sites = self._setting(study)
        return stack_blocks(np.ones((1, study.n)), [[*group, *covariates]], sites)

    def for_verification(self, study: ClassStudy) -> tuple[Lines, Array]:
        """Return the columns of who is verified: the proxies and their joint results by group, and the covariates."""
        (group, covariates, curved, sites), proxies, joint = self._setting(study), self._main_effects(study), []
        if len(self.parts) > 1:
            codes = self.codes(study)
            joint = [(codes == pattern[:, None]).all(axis=0) for pattern in self.patterns.T]
        total = self.scores(study).sum(axis=0) / np.sqrt(len(self.parts))
        finer = curved + products([*group, total], covariates)
        blocks = proxies, group, covariates, joint, products(group, proxies), products(group, joint), finer
        return stack_blocks(np.ones((1, study.n)), blocks, sites)

    def for_outcome(self, study: ClassStudy, log_odds: Sequence[Array]) -> tuple[Lines, Array]:
        """Return the columns of the outcome. ``log_odds`` are the classes' by the proxies alone, if any."""
        (group, covariates, curved, sites), proxies = self._setting(study), self._main_effects(study)
        scores = self.scores(study)
        total = scores.sum(axis=0) / np.sqrt(len(scores))
        finer = [column for part, variable in self.pairs(study) for column in part.spline(variable)]
        finer += [2 * a * b for a, b in combinations(scores, 2)] if len(scores) <= _MOST_PAIRED else [total**2]
        finer += curved + products([total], covariates)
        blocks = log_odds, proxies, [*group, *covariates], products(group, proxies), finer
        return stack_blocks(np.ones((1, study.n)), blocks, sites)

    def for_learner(self, study: ClassStudy, log_odds: Sequence[Array]) -> tuple[list[str], Array]:
        """Name and return the columns that a learner sees: the proxies, the groups, the covariates and ``log_odds``."""

        def indicators(name: str, levels: Sequence[str], codes: Array) -> dict[str, Array]:
            plain = tuple(levels) == ("0", "1")
            return {name if plain else f"{name}[T.{level}]": codes == i for i, level in enumerate(levels) if i}

        columns: dict[str, Array] = {}
        for part, variable in self.pairs(study):
            if variable.directed:
                columns[variable.name] = np.where(variable.observed, variable.numbers(), part.centre)
            else:
                columns |= indicators(variable.name, variable.levels or (), part.codes(variable))
            columns |= {f"{variable.name}[missing]": ~variable.observed} if part.incomplete else {}
        (found, sites), grouping = _covariates(study, aliased=False), study.grouping
        columns |= indicators(grouping.name, grouping.levels, grouping.index)
        columns |= {} if sites is None else indicators(sites.name, sites.labels, sites.site)
        columns |= found | {f"log odds[{j}]": line for j, line in enumerate(log_odds)}
        return list(columns), np.array(list(columns.values()), dtype=float)
