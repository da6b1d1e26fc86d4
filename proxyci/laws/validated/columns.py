"""The columns from which a check, and the outcome, are predicted. Each kind comes in a group, to be shrunk together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from proxyci.numerics.arrays import groups, one_hot
from proxyci.numerics.sites import Lines, SiteLines
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, HiddenStudy, Sample, SiteColumns, Variable, gathered, higher_order, is_broadcast

_FEW_LEVELS = 5
_MOST_CUTS, _CUT_GAIN = 3, 10.0
_MOST_PATTERNS, _MOST_PAIRED = 16, 6


def _entropy(hits: Array, total: Array) -> Array:
    misses = np.maximum(total - hits, 0.0)
    return sum((part * np.log(np.maximum(part, 1e-300) / total) for part in (hits, misses)), np.zeros(1))


def _cuts(values: Array, marked: Array, weights: Array) -> Array:
    """Find the values at which the share of marked rows clearly steps. Each cut is the lowest value above a step."""
    points, place = np.unique(values, return_inverse=True)
    hits, total = np.bincount(place, weights * marked), np.bincount(place, weights)
    cuts: list[int] = []
    for _ in range(_MOST_CUTS):
        ends, best = [0, *sorted(cuts), len(points)], (_CUT_GAIN, 0)
        for low, high in pairwise(ends):
            if high - low > 1:
                h, t = np.cumsum(hits[low:high]), np.cumsum(total[low:high])
                gain = _entropy(h[:-1], t[:-1]) + _entropy(h[-1] - h[:-1], t[-1] - t[:-1]) - _entropy(h[-1:], t[-1:])
                best = max(best, (float(gain.max()), low + 1 + int(gain.argmax())))
        if not best[1]:
            break
        cuts.append(best[1])
    return points[sorted(cuts)]


def _quantiles(values: Array, weights: Array, shares: Sequence[float]) -> Array:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below, np.array(shares) * below[-1]).clip(max=len(values) - 1)]]


@dataclass(frozen=True, eq=False)
class Part:
    """How one proxy's column is read.

    Attributes
    ----------
    cuts : array or None
        For many ordered values, where the chance of a check steps. None if its levels are used as they are.
    knots : array
        For the same, some of its quantiles, between which its score is linear.
    """

    width: int
    gaps: bool
    centre: float
    spread: float
    cuts: Array | None
    knots: Array

    @classmethod
    def fit(cls, variable: Variable, marked: Array, weights: Array) -> Part:
        """Lay out a column, given the rows that are or could be checked."""
        seen, cuts, knots = variable.observed, None, np.empty(0)
        values, mass = variable.numbers()[seen], weights[seen]
        if variable.levels is None or (variable.directed and len(variable.levels) > _FEW_LEVELS):
            cuts = _cuts(values, marked[seen], mass)
            knots = np.unique(_quantiles(values, mass, (0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995)))
            knots = knots if len(knots) > 1 else np.array([values.min(), values.max()])
            values = values.clip(knots[0], knots[-1])
        centre = float(np.average(values, weights=mass))
        spread = float(np.sqrt(np.average((values - centre) ** 2, weights=mass))) or 1.0
        width = len(variable.levels or ()) if cuts is None else len(cuts) + 1
        return cls(width, not seen.all(), centre, spread, cuts, knots)

    def codes(self, variable: Variable) -> Array:
        """Return each row's level, or its step, and ``width`` at a gap."""
        levels = variable.values if self.cuts is None else np.searchsorted(self.cuts, variable.numbers(), "right")
        return np.where(variable.observed, levels, self.width)

    def score(self, variable: Variable) -> Array:
        """Return the values with an SD of a half, as an even indicator has, and zero at a gap."""
        values = variable.numbers() if self.cuts is None else variable.numbers().clip(self.knots[0], self.knots[-1])
        return np.where(variable.observed & variable.directed, (values - self.centre) / (2 * self.spread), 0.0)

    def plain(self, variable: Variable) -> list[Array]:
        """Return its main columns."""
        indicators = one_hot(self.codes(variable), self.width + self.gaps)
        return [*indicators[1:], *([self.score(variable)] if self.cuts is not None or self.width > 2 else [])]

    def bends(self, variable: Variable) -> list[Array]:
        """Return ramps between its knots, which let its effect bend."""
        values = variable.numbers()
        ramps = ((values - low) / (high - low) for low, high in pairwise(self.knots))
        return [np.nan_to_num(ramp.clip(0, 1)) for ramp in ramps]

    def words(self, variable: Variable, level: int) -> str:
        """Describe the rows at one level or step."""
        if self.cuts is None:
            return f"{variable.name} = {(variable.levels or ())[level]}"
        low = f"{self.cuts[level - 1]:.4g} <= " if level else ""
        return low + variable.name + (f" < {self.cuts[level]:.4g}" if level < len(self.cuts) else "")


def _covariates(study: ClassStudy, *, aliased: bool = True) -> tuple[dict[str, Array], SiteColumns | None]:
    """Gather any sites, and every other column of the study's formulas that says more than the arm."""
    designs = [design.with_aliased() if aliased else design for design in study.designs()]
    return gathered(designs, lambda d, i: not all(map(is_broadcast, d.by_arm.get(i, [d.columns[i]]))))


def stack(grouped: Sequence[Sequence[Array]], study: ClassStudy) -> tuple[Lines, Array]:
    """Return the constant and then each group's columns, (p, n), with each column's group.

    Sites are a last group, so that many small effects do not shrink the covariates' along with them.
    """
    grouped, sites = [[np.ones(study.n)], *(columns for columns in grouped if len(columns))], _covariates(study)[1]
    x = np.array([column for columns in grouped for column in columns], dtype=float)
    sizes = [*map(len, grouped), *([] if sites is None else [len(sites.labels)])]
    return x if sites is None else SiteLines.of(x, sites.site, sizes[-1]), np.repeat(np.arange(len(sizes)), sizes)


def _orthogonalising(x: Array, count: int, mass: Array) -> Array:
    """Return the matrix that makes the last ``count`` of (p, n) columns orthogonal, to the others too, with SD ½."""
    x, others = x * np.sqrt(mass / mass.sum()), len(x) - count
    residual = np.hstack([-np.linalg.lstsq(x[:others].T, x[others:].T, rcond=1e-10)[0].T, np.eye(count)])
    axes, sizes, _ = np.linalg.svd(residual @ x, full_matrices=False)
    return (axes[:, sizes > 1e-9] / (2 * sizes[sizes > 1e-9])).T @ residual


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns' recipe, which all rows fix, and folds and bootstrap draws share.

    Attributes
    ----------
    covariates : dict
        Each one's centre and spread, and whether it has many values.
    patterns : (parts, m) integer array
        The commonest joint results.
    higher : tuple of str
        The covariates of higher order. A ridge would shrink them by their origins, unless they were made orthogonal.
    orthogonal : array or None
        What does that, from the constant, the other covariates and these.
    """

    parts: tuple[Part, ...]
    covariates: dict[str, tuple[float, float, bool]]
    patterns: Array
    higher: tuple[str, ...] = ()
    orthogonal: Array | None = None

    @classmethod
    def fit(cls, sample: Sample[HiddenStudy], marked: Array) -> Layout:
        """Lay out a study, given the rows that are or could be checked."""
        study, mass = sample.study, np.ones(len(marked)) if sample.counts is None else sample.counts.astype(float)
        parts, covariates = tuple(Part.fit(variable, marked, mass) for variable in study.measures), {}
        for name, column in _covariates(study)[0].items():
            centre, low, high = float(np.average(column, weights=mass)), column.min(), column.max()
            many = bool(((column != low) & (column != high)).any())
            spread = 2 * np.sqrt(np.average((column - centre) ** 2, weights=mass)) if many else high - low
            covariates[name] = centre, float(spread) or 1.0, many
        codes = np.array([part.codes(variable) for part, variable in zip(parts, study.measures, strict=True)])
        first, kind = groups(codes, study.n)
        common = np.argsort(-np.bincount(kind, mass), kind="stable")[:_MOST_PATTERNS]
        layout = cls(parts, covariates, codes[:, first[common]])
        if not (higher := tuple(sorted(higher_order(study.designs()) & covariates.keys()))):
            return layout
        layout = replace(layout, higher=higher)
        x = np.array([np.ones(study.n), *layout._scaled(study).values()])
        return replace(layout, orthogonal=_orthogonalising(x, len(higher), mass))

    def _scaled(self, study: ClassStudy) -> dict[str, Array]:
        """Return the standardised covariates, those of higher order last."""
        found, names = _covariates(study)[0], [name for name in self.covariates if name not in self.higher]
        return {
            name: (found[name] - self.covariates[name][0]) / self.covariates[name][1] for name in (*names, *self.higher)
        }

    def pairs(self, study: ClassStudy) -> list[tuple[Part, Variable]]:
        """Pair each proxy's column with its recipe."""
        return list(zip(self.parts, study.measures, strict=True))

    def codes(self, study: ClassStudy) -> Array:
        """Return every part's level or step, (parts, n)."""
        return np.array([part.codes(variable) for part, variable in self.pairs(study)])

    def settings(self, study: HiddenStudy) -> tuple[list[Array], list[Array], list[Array]]:
        """Return the arms' indicators, the covariates, and the squares of those with many values."""
        scaled = self._scaled(study)
        higher = [] if self.orthogonal is None else self.orthogonal @ np.array([np.ones(study.n), *scaled.values()])
        scaled = {name: column for name, column in scaled.items() if name not in self.higher}
        curved = [np.minimum(column**2, 4.0) for name, column in scaled.items() if self.covariates[name][2]]
        arms = one_hot(study.treatment.arm, len(study.treatment.levels))[1:] - 1 / len(study.treatment.levels)
        return list(arms), [*scaled.values(), *higher], curved

    def without_proxies(self, study: HiddenStudy) -> tuple[Lines, Array]:
        """Return the arms and the covariates alone."""
        arms, covariates, _ = self.settings(study)
        return stack([[*arms, *covariates]], study)

    def for_chance(self, study: HiddenStudy) -> tuple[Lines, Array]:
        """Return the columns of the chance of a check: the proxies by arm, their joint results, and the covariates."""
        (arms, covariates, curved), pairs = self.settings(study), self.pairs(study)
        plain, joint = [column for part, variable in pairs for column in part.plain(variable)], []
        if len(pairs) > 1:
            codes = self.codes(study)
            joint = [(codes == pattern[:, None]).all(axis=0) for pattern in self.patterns.T]
        total = sum(part.score(variable) for part, variable in pairs) / np.sqrt(len(pairs))
        finer = [*curved, *(lead * column for lead in (*arms, total) for column in covariates)]
        by_arm = [[arm * column for arm in arms for column in columns] for columns in (plain, joint)]
        return stack([plain, arms, covariates, joint, *by_arm, finer], study)

    def for_outcome(self, study: HiddenStudy, odds: Sequence[Array]) -> tuple[Lines, Array]:
        """Return the columns of the outcome. ``odds`` are the classes' log odds by the proxies alone, if any."""
        (arms, covariates, curved), pairs = self.settings(study), self.pairs(study)
        plain = [column for part, variable in pairs for column in part.plain(variable)]
        scores = [part.score(variable) for part, variable in pairs]
        total = sum(scores) / np.sqrt(len(scores))
        finer = [column for part, variable in pairs for column in part.bends(variable)]
        finer += [2 * a * b for a, b in combinations(scores, 2)] if len(scores) <= _MOST_PAIRED else [total**2]
        finer += [*curved, *(total * column for column in covariates)]
        return stack([odds, plain, [*arms, *covariates], [a * c for a in arms for c in plain], finer], study)

    def for_learner(self, study: HiddenStudy, odds: Sequence[Array]) -> tuple[list[str], Array]:
        """Name and return the columns that a learner sees: the proxies, the arms, the covariates and ``odds``."""

        def indicators(name: str, levels: Sequence[str], codes: Array) -> dict[str, Array]:
            plain = tuple(levels) == ("0", "1")
            return {name if plain else f"{name}[T.{level}]": codes == i for i, level in enumerate(levels) if i}

        columns: dict[str, Array] = {}
        for part, variable in self.pairs(study):
            if variable.directed:
                columns[variable.name] = np.where(variable.observed, variable.numbers(), part.centre)
            else:
                columns |= indicators(variable.name, variable.levels or (), part.codes(variable))
            columns |= {f"{variable.name}[missing]": ~variable.observed} if part.gaps else {}
        (found, sites), treatment = _covariates(study, aliased=False), study.treatment
        columns |= indicators(treatment.name, treatment.levels, treatment.arm)
        columns |= {} if sites is None else indicators(sites.name, sites.labels, sites.site)
        columns |= found | {f"log odds[{j}]": o for j, o in enumerate(odds)}
        return list(columns), np.array(list(columns.values()), dtype=float)
