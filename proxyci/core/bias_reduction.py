"""Bell and McCaffrey's correction, for the parameters of a fitted law.

Each is taken as a coefficient of a weighted regression, such as a mean among the members of a class. The working model
has independent errors of equal variance, and a unit is a cluster or else an observation. A complex survey's intervals
are not corrected, and are warned of where they would be too narrow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from proxyci.core import wald
from proxyci.core.variance import degrees_of_freedom
from proxyci.exceptions import Note, SmallSampleWarning
from proxyci.numerics.arrays import Array, chunks, effective_size, whitening
from proxyci.study import Design, Study, Survey, project, whitener

Influence = Callable[[Array], Array]
"""From the numbers of some rows to how a unit of each one's weight moves m estimates, (m, rows)."""
LOW_LEVERAGE = 1e-3
"""The leverage below which a unit is left as it is. That moves a variance by about this share of itself."""
FULL_LEVERAGE = 1 - 1e-8
"""The leverage at which a unit is fitted exactly, and leaves no residual."""
_LEAST_COVERAGE = 0.92
"""That of a 95% interval, below which it is warned of."""
_BATCH = 4_000_000  # influence values held at a time
_INESTIMABLE = 0.05
"""The share of a variance that may lie in units which are fitted exactly, and so show none of it."""


@dataclass(frozen=True, eq=False)
class Adjustment:
    """For each of some estimates, what multiplies its standard error in an interval, and its degrees of freedom."""

    scale: Array
    df: Array

    @classmethod
    def none(cls, shape: int | tuple[int, ...], df: Array | float = np.inf) -> Adjustment:
        """Leave the intervals as Wald's."""
        return cls(np.ones(shape), np.full(shape, df))

    def critical_values(self, df: float, alpha: float) -> Array:
        """Return each interval's half-width, in its scaled standard errors. ``df`` is the design's, and the most."""
        own = np.minimum(self.df.ravel(), df)
        found = -stdtrit(np.minimum(own, wald.NORMAL_DF), alpha / 2)
        return np.where(own < min(df, wald.NORMAL_DF), found, wald.critical_value(alpha, df))

    def of_lines(self, matrix: Array, covariance: Array) -> Adjustment:
        """Return that of ``matrix @ estimates``. A line has the fewest degrees of freedom of the estimates in it."""
        lines = matrix * self.scale, matrix
        wide, plain = (wald.standard_errors(own, np.nan_to_num(covariance)) for own in lines)
        scale = np.divide(wide, plain, out=np.ones(len(matrix)), where=plain > 0)
        return Adjustment(scale, np.where(matrix != 0, self.df, np.inf).min(axis=1))


def adjusted_rows(estimate: Array, se: Array, df: float, alpha: float, adjustment: Adjustment | None) -> Array:
    """Return a table with ``wald.COLUMNS``. ``df`` is the design's, and the most."""
    if adjustment is None:
        return wald.rows(estimate, se, df, alpha)
    table = wald.rows(estimate, se * adjustment.scale.ravel(), np.minimum(adjustment.df.ravel(), df), alpha)
    table[:, 1] = se
    return table


class Units:
    """The sampling units whose observations' leverages add to over ``least``. All add to a constant, so they are few.

    Attributes
    ----------
    rows, unit, observations : (m,) arrays
        Their rows, the unit of each, and the number of observations that it gives to one such unit.
    copies : (units,) array
        The number of equal units that each stands for.
    """

    def __init__(self, cluster: Array | None, counts: Array, leverage: Array, least: float) -> None:
        least *= 1 + 1e-9  # rounding must not decide for a cell of just 1 / least equal observations
        if cluster is None:
            self.rows = np.flatnonzero(leverage > least)
            self.unit, self.copies = np.arange(len(self.rows)), counts[self.rows]
            self.observations = np.ones(len(self.rows))
        else:
            high = np.bincount(cluster, leverage * counts) > least
            self.rows = np.flatnonzero(high[cluster])
            self.unit, self.copies = (np.cumsum(high) - 1)[cluster[self.rows]], np.ones(high.sum())
            self.observations = counts[self.rows]

    def __len__(self) -> int:
        return len(self.copies)

    def totals(self, influence: Influence, count: int, weights: Array) -> Array:
        """Return their parts in ``count`` estimates, (count, units), given the (m,) weights of their rows."""
        totals = np.zeros((count, len(self)))
        for some in chunks(len(self.rows), _BATCH // count) if len(self) else ():
            for values, total in zip(influence(self.rows[some]), totals, strict=True):
                total += np.bincount(self.unit[some], values * weights[some], len(self))
        return totals


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A regression on (p, n) columns ``x``, and (m, p) ``lines`` on its coefficients, or one line for all estimates.

    ``sites`` is a design with many sites, whose coefficients are the estimates, and are taken as means.
    """

    x: Array
    lines: Array
    sites: Design | None = None

    @classmethod
    def mean(cls, membership: Array) -> WorkingModel:
        """Describe a mean, in which each row has this part."""
        return cls(np.sqrt(membership * 1.0)[None], np.ones((1, 1)))

    @classmethod
    def regression(cls, design: Design, membership: Array) -> WorkingModel:
        """Describe a design's coefficients."""
        if design.sites is not None:
            return replace(cls.mean(membership), sites=design)
        white = whitener(design)
        return cls(project(white, design) * np.sqrt(membership * 1.0), white.T)

    def confined(self, cluster: Array | None) -> Array | bool:
        """Mark the coefficients of the sites that lie in one cluster, and those that compare with such a site."""
        if self.sites is None or (sites := self.sites.sites) is None or cluster is None:
            return False
        home = np.zeros(len(sites.labels), dtype=cluster.dtype)
        home[sites.site] = cluster
        alone = np.bincount(sites.site, home[sites.site] != cluster, len(home)) == 0
        marks = np.zeros(len(sites), dtype=bool)
        marks[0], marks[sites.run] = alone[0], alone[1:] | (alone[0] and self.sites.names[0] == "Intercept")
        return marks

    def units(self, weights: Array, cluster: Array | None, counts: Array | None) -> tuple[Units, Array, Array, Array]:
        """Find the units of high leverage.

        ``weights`` are of single observations. A row's count adds to its cluster, or else makes so many equal units.

        Returns
        -------
        units : Units
        inflation : (m, units) array
            What multiplies the squared residual of each.
        satterthwaite : (m,) array
            One over each line's degrees of freedom.
        inestimable : (m,) array
            The share of each line's variance that lies in units which are fitted exactly.
        """
        from scipy.sparse import csr_array

        counts = np.ones(len(weights)) if counts is None else counts
        summed = weights * counts
        root = whitening((self.x * summed) @ self.x.T, relative=1e-12)
        z = self.x.T @ root
        leverage = weights * np.einsum("np,np->n", z, z)
        units, found = Units(cluster, counts, leverage, LOW_LEVERAGE), []
        # Some directions are borne by one cluster alone, and so leave no residual.
        exact = np.zeros((0, z.shape[1]))
        for g in () if cluster is None else np.flatnonzero(np.bincount(cluster, leverage * counts) > FULL_LEVERAGE):
            values, vectors = np.linalg.eigh((z[cluster == g].T * summed[cluster == g]) @ z[cluster == g])
            exact = np.vstack([exact, vectors.T[values > FULL_LEVERAGE]])
        squares, copies = (z.T * (weights * summed)) @ z, units.copies
        gather = csr_array((units.observations * 1.0, (units.unit, units.rows)), shape=(len(units), len(z)))

        def sums(values: Array) -> Array:
            return csr_array((gather.data * values[gather.indices], gather.indices, gather.indptr), gather.shape) @ z

        for line in self.lines @ root:
            part = weights * (z @ line)
            part /= max(np.linalg.norm(part * np.sqrt(counts)), 1e-300)
            # The residuals of units g and k have the covariance x_g y_k + y_g x_k, and if g = k their share besides.
            own, x = gather @ part**2, sums(part)
            y = x @ squares / 2 - sums(part * weights)
            both = (x * y).sum(axis=1)
            whole = own + 2 * both <= (1 - FULL_LEVERAGE) * own + 1e-14
            inflation = np.divide(own, own + 2 * both, out=np.ones(len(own)), where=~whole)
            xx, yy, xy = ((first.T * (inflation * copies)) @ second for first, second in ((x, x), (y, y), (x, y)))
            between = 2 * (xx * yy + xy * xy.T).sum() - 4 * (copies * (inflation * both) ** 2).sum()
            inestimable = ((exact @ line) ** 2).sum() / max(line @ line, 1e-300)
            shares = part**2 * counts
            within = shares @ part**2 if cluster is None else (np.bincount(cluster, shares) ** 2).sum()
            found.append((inflation, within + between, inestimable))
        inflations, satterthwaite, inestimable = map(np.array, zip(*found, strict=True))
        return units, inflations, satterthwaite, inestimable


def too_few(df: Array, used: Array) -> Array:
    """Mark the estimates with ``df`` degrees of freedom whose uncorrected intervals, on ``used``, cover too seldom."""
    # A mean of ν + 1 equal clusters has ν degrees of freedom, and its sandwich is short by ν / (ν + 1).
    reach = -stdtrit(used, 0.025) * np.sqrt(np.minimum(df / (df + 1) * (used + 1) / used, 1.0))
    return 1 - 2 * stdtr(df, -reach) < _LEAST_COVERAGE


def replicate_notes(survey: Survey) -> list[Note]:
    """Warn where a few replicates bear the variance of a mean, as when they leave out one huge cluster."""
    if (replicates := survey.replicates) is None:
        return []
    weights = survey.row_weights(replicates.factors.shape[1])
    root_squares = weights if survey.counts is None else weights / np.sqrt(survey.counts)
    sizes, products = replicates.factors @ weights, np.zeros(1)
    kept = sizes > 0
    for rows in chunks(len(weights)):
        # Each replicate's mean less the full one, for independent observations of variance one.
        gaps = (replicates.factors[kept, rows] / sizes[kept, None] - 1 / weights.sum()) * root_squares[rows]
        gaps *= np.sqrt(replicates.scales[kept, None])
        products = products + gaps @ gaps.T
    if not (total := np.trace(products)) > 0:
        return []
    df, excess = total**2 / (products**2).sum(), total * effective_size(weights, survey.counts)
    if 1 - 2 * stdtr(df, stdtrit(replicates.df, 0.025) * np.sqrt(max(excess, 1.0))) >= _LEAST_COVERAGE:
        return []
    text = (
        f"Too few replicates bear the variance (in effect {df:.1f} degrees of freedom, for the design's "
        f"{replicates.df:.0f}), as when one cluster has much of the weight, so intervals are too narrow. Give "
        f"replicate_kwds={{'degf': {df:.0f}}}."
    )
    return [Note.warning(SmallSampleWarning, text)]


def is_adjusted(study: Study) -> bool:
    """Tell whether a law's intervals are corrected: with weights or with clusters, but not in a survey."""
    return not (study.survey.simple or study.survey.complex)


def law_notes(study: Study) -> list[Note]:
    """Warn where a law's intervals in a survey, which are not corrected, would cover too seldom."""
    if not study.survey.complex:
        return []
    survey, ones = study.survey, np.ones(study.n)
    weights = ones if survey.weights is None else survey.weights
    cluster = survey.cluster if survey.copies is None else None
    satterthwaite = WorkingModel.mean(ones).units(weights, cluster, survey.counts)[2]
    df, design = 1 / np.minimum(satterthwaite, 1), degrees_of_freedom(survey)
    text = (
        f"Too few clusters bear the latent model's estimates (in effect as few as {df[0] + 1:.0f}) for the design's "
        f"{design:.0f} degrees of freedom, so their intervals are too narrow. A survey's are not corrected. Give "
        "groups= or weights= alone if the design allows."
    )
    return [Note.warning(SmallSampleWarning, text)] if too_few(df, np.array([design]))[0] else replicate_notes(survey)


def reduce_bias(
    study: Study, model: WorkingModel, influence: Influence, variance: Array, outside: Array | float = 0.0
) -> tuple[Array, Adjustment]:
    """Return what multiplies m standard errors as they are reported, and the adjustment that is left for intervals.

    With clusters the first is CR2's factor, and NaN for an estimate that rests on one cluster. With weights alone it is
    one, and the intervals allow for what the weights add to the leverages of equal rows. ``outside`` is the part of
    ``variance`` that comes from other studies.
    """
    survey, count = study.survey, len(variance)
    if not count or not is_adjusted(study):
        return np.ones(count), Adjustment.none(count)
    weights = np.ones(study.n) if survey.weights is None else survey.weights
    units, inflation, satterthwaite, inestimable = model.units(weights, survey.cluster, survey.counts)
    if survey.stratum is None:
        even, usual, least, _ = model.units(np.ones(study.n), None, survey.counts)
        before, satterthwaite = np.ones((len(inflation), study.n)), np.maximum(satterthwaite - least, 0.0)
        before[:, even.rows] = usual
        rise = np.maximum(inflation / before[:, units.rows] - 1, 0.0) * units.copies
    else:
        rise = inflation - len(survey.stratum) / (len(survey.stratum) - 1)
    parts = units.totals(influence, count, weights[units.rows] * units.observations)
    varies, total = variance > 0, np.maximum(variance + (parts**2 * rise).sum(axis=1), 0.0)
    scale = np.sqrt(np.divide(total, variance, out=np.ones(count), where=varies))
    own = np.divide(total - outside, total, out=np.zeros(count), where=varies & (total > 0)).clip(0, 1)
    df = 1 / np.clip(satterthwaite * own**2, 1 / wald.NORMAL_DF, 1)
    if survey.stratum is None:
        return np.ones(count), Adjustment(scale, df)
    unknown = ((inestimable > _INESTIMABLE) | model.confined(survey.cluster)) & (own > 1e-6)
    return np.where(unknown, np.nan, scale), Adjustment(np.ones(count), df)


def joined(parts: list[tuple[Array, Adjustment]], shape: tuple[int, ...] = (-1,)) -> tuple[Array, Adjustment]:
    """Put several results of `reduce_bias` end to end."""
    columns = zip(*((factor, own.scale, own.df) for factor, own in parts), strict=True)
    factor, scale, df = (np.concatenate(column).reshape(shape) for column in columns)
    return factor, Adjustment(scale, df)
