"""What intervals need, beyond a covariance, to hold with few clusters, rows or cases.

Where no correction is made, or none is enough, a warning of sparse data takes its place.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from proxyci.core import wald
from proxyci.core.estimand import Estimate
from proxyci.core.variance import domain_freedom
from proxyci.estimands.arm_means.leverage import Leverage, Weighting, by_cells, by_projection
from proxyci.estimands.arm_means.sparse_data import survey_notes, unit_notes
from proxyci.exceptions import Note
from proxyci.nuisance.folds import whole_clusters
from proxyci.numerics.arrays import PILOT_ROWS, Array, members, subsample
from proxyci.study import ClassStudy, Study


@dataclass(frozen=True)
class Correction:
    """Sums over the rows, which therefore outlive them.

    Attributes
    ----------
    covariance : (P, P) array
        That of β, corrected for leverage.
    basis, variance, satterthwaite : arrays
        As in `Leverage`.
    inverse_size : (arms, T, d) array or None
        k, one over the effective number of rows of each arm in each subgroup. It is zero for a class that
        cannot vary there, and None unless β holds the classes' probabilities in subgroups.
    skew : (arms, d, d, d) array or None
        For the projection of a risk on independent rows, `Leverage`'s ``third_moments`` times 1 − 2 × the arm's risk.
    imputed : (arms, d) array or None
        Under a validation subsample, the share of each cell's observations that bear no weight of their own.
    """

    covariance: Array
    basis: Array
    variance: Array
    satterthwaite: Array
    inverse_size: Array | None
    skew: Array | None = None
    imputed: Array | None = None

    @cached_property
    def _inverse_basis(self) -> Array:
        return np.linalg.inv(self.basis)

    def coordinates(self, matrix: Array) -> Array:
        """Rewrite (m, P) lines on β as (m, arms, T, d) lines on ``β @ basis.T``."""
        lines = matrix.reshape(-1, len(self.basis)) @ self._inverse_basis
        return lines.reshape(len(matrix), len(self.variance), -1, len(self.basis))

    def _centred(self, matrix: Array) -> tuple[Array, Array]:
        """Return the coordinates of the lines' parts that vary, and their products with ``variance``."""
        # The classes' probabilities add to one, so only differences between their coefficients vary.
        lines = self.coordinates(matrix)
        lines = lines if lines.shape[2] == 1 else lines - lines.mean(axis=2, keepdims=True)
        products = [np.tensordot(lines[:, a], own, 1) for a, own in enumerate(self.variance)]
        return lines, np.stack(products, axis=1)

    @property
    def _squares_only(self) -> bool:
        return len(self.satterthwaite) == len(self.variance) * len(self.basis)

    def variance_slopes(self, matrix: Array) -> Array:
        """Return how fast the variance of each of (m, P) lines of a projection grows with its true value."""
        if self.skew is None:
            return np.zeros(len(matrix))
        lines = np.diff(self.coordinates(matrix), axis=2)[:, :, 0]
        third = np.einsum("aijk,mai,maj,mak->ma", self.skew, lines, lines, lines)
        second = np.einsum("aij,mai,maj->ma", self.variance, lines, lines)
        # An arm's own slope is third / second. To first order, MOVER weights it by its share of the standard error.
        scale = np.sqrt(np.maximum(second * second.sum(axis=1, keepdims=True), 0.0))
        return np.divide(third, scale, out=np.zeros_like(third), where=scale > 0).sum(axis=1)

    def degrees_of_freedom(self, matrix: Array, most: float) -> Array:
        """Return Satterthwaite's degrees of freedom for each of (m, P) lines, from 1 to ``most``."""
        lines, weighted = self._centred(matrix)
        products = np.einsum("matj,matj->maj" if self._squares_only else "matj,matk->majk", lines, lines)
        products, variance = products.reshape(len(lines), -1), (weighted * lines).sum(axis=(1, 2, 3))
        satterthwaite = ((products @ self.satterthwaite) * products).sum(axis=1)
        df = np.divide(variance**2, satterthwaite, out=np.full(len(lines), np.inf), where=satterthwaite > 0)
        return df.clip(1, most)

    def joint_degrees_of_freedom(self, matrix: Array, most: float, estimated: Array | float = 1.0) -> float:
        """Return those of the Wishart law whose entries vary as much in all (Pustejovsky and Tipton, 2018).

        ``estimated`` is the share of each cell's variance that does not follow from its risk.
        """
        lines, weighted = self._centred(matrix)
        flat = lines.reshape(len(lines), -1)
        white = wald.whitened(flat.T, weighted.reshape(flat.shape) @ flat.T)
        # The sums over all pairs of hypotheses depend on the hypotheses only through this matrix.
        gram, rank = (white @ white.T).reshape(lines.shape[1:] * 2), white.shape[1]
        if self._squares_only:
            trace, pairs = np.einsum("atjatj->aj", gram), np.einsum("atjbup,atjbup->ajbp", gram, gram)
        else:
            trace, pairs = np.einsum("atjatk->ajk", gram), np.einsum("atjbup,atkbuq->ajkbpq", gram, gram)
        moments = self.satterthwaite * np.outer(estimated, estimated)
        satterthwaite = (pairs.reshape(moments.shape) * moments).sum() + trace.ravel() @ moments @ trace.ravel()
        return float(np.clip(rank * (rank + 1) / satterthwaite, 1, most)) if satterthwaite > 0 else most


@dataclass(frozen=True)
class Subgroups:
    """The degrees of freedom of a survey's subgroups, each of which may lie in only a few of its clusters.

    ``points``, (d, d), has each subgroup's row of the modifiers' design, and ``df`` its degrees of freedom.
    """

    points: Array
    df: Array

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.points)

    def degrees_of_freedom(self, matrix: Array, covariance: Array, most: float) -> Array:
        """Return those of (m, P) lines on β: one subgroup's own, or Satterthwaite's for several."""
        lines = matrix.reshape(len(matrix), -1, len(self.df)) @ self._inverse
        sizes, by_line = np.abs(lines).max(axis=1), covariance.reshape(lines.shape[1:] * 2)
        involved = np.flatnonzero((sizes > 1e-12 * sizes.max(axis=1, keepdims=True)).any(axis=0))
        lines, points = lines[..., involved], self.points[involved]
        within = np.einsum("gi,kilg->gkl", points, by_line @ points.T)
        variances = np.einsum("mkg,gkl,mlg->mg", lines, within, lines).clip(0, None)
        total, satterthwaite = variances.sum(axis=1), variances**2 @ (1 / self.df[involved])
        found = np.divide(total**2, satterthwaite, out=np.full(len(matrix), most), where=satterthwaite > 0)
        return np.minimum(found.round(9), most)


def fits_modifiers(study: Study) -> bool:
    """Tell whether the outcome model lets each arm's difference from the reference vary with the modifiers."""
    if study.modifiers is None or not (outcome := study.outcome).grouped:
        return False
    rows = subsample(np.ones(study.n), PILOT_ROWS)[0]
    modifiers, by_arm = study.modifiers.design.matrix(rows=rows).T, map(outcome.at, range(len(study.grouping)))
    reference = next(by_arm).matrix(rows=rows, among=outcome.grouped)
    for design in by_arm:
        change = design.matrix(rows=rows, among=outcome.grouped) - reference
        change = change[change.any(axis=1)].T
        change /= np.abs(change).max(axis=0)
        fitted = change @ np.linalg.lstsq(change, modifiers, rcond=None)[0]
        if (np.abs(modifiers - fitted).max(axis=0) > 1e-6 * np.abs(modifiers).max(axis=0)).any():
            return False
    return True


def correct(
    weighting: Weighting, estimate: Estimate, *, shares: bool
) -> tuple[Array, Correction | None, Subgroups | None, list[Note]]:
    """Return the covariance to report, the correction or else a survey's subgroups, and warnings of sparse data.

    ``shares`` is whether several lines of β are the shares of classes.
    """
    study, options = weighting.sample.study, weighting.options
    beta, covariance = estimate.beta, estimate.covariance
    modifiers, clustered = study.modifiers, study.survey.cluster is not None
    projected = None if modifiers is None or modifiers.saturated else modifiers.design
    leverage = by_cells(weighting) if projected is None else by_projection(weighting, projected)
    inverse_size = None
    # The user's own Ω is spread over the two end classes, which gives no probabilities if there are more.
    if shares and not projected and beta.shape[1] > 1 and ("omega" not in weighting.sample.given or beta.shape[1] == 2):
        inverse_size = leverage.variance.diagonal(axis1=1, axis2=2)[:, None] * _free_classes(weighting, beta.shape)
    if study.survey.complex:
        subgroups = _subgroup_freedom(weighting)
        notes = survey_notes(weighting, leverage, beta, inverse_size, None if subgroups is None else subgroups.df)
        return covariance, None, subgroups, notes

    resampled, change = options.cov_type == "bootstrap", _change_in_sandwich(weighting, leverage, estimate.influence)
    if resampled:
        # The draws' covariance is not the sandwich, so taking the sandwich's terms away could leave it negative.
        values, vectors = np.linalg.eigh(change)
        change = (vectors * np.maximum(values, 0.0)) @ vectors.T
    skew = None
    if shares and leverage.third_moments is not None and leverage.centre is not None and beta.shape[1] == 2:
        risks = (beta[:, 1] @ leverage.basis.T @ leverage.centre).clip(0, 1)
        skew = leverage.third_moments * (1 - 2 * risks)[:, None, None, None]
    inverse = np.linalg.inv(leverage.basis)
    for _ in range(2):  # back to β's own coordinates, on each side
        change = (change.reshape(-1, len(inverse)) @ inverse.T).reshape(change.shape).T
    model = leverage.basis, leverage.variance, leverage.satterthwaite
    imputed = None if inverse_size is None else _imputed_shares(weighting, beta.shape[2])
    correction = Correction(covariance + change, *model, inverse_size, skew, imputed)
    reported = correction.covariance if clustered and not resampled else covariance
    return reported, correction, None, unit_notes(weighting, leverage, inverse_size)


def _change_in_sandwich(weighting: Weighting, leverage: Leverage, influence: Array) -> Array:
    """Return what CR2's adjustment of the units adds to the sandwich, in the coordinates of ``leverage``."""
    study, options, units = weighting.sample.study, weighting.options, leverage.units
    # A cluster that is predicted from other folds has not had its residual shrunk by its own leverage.
    held_out = options.folds is not None and study.modifiers is None and whole_clusters(study) is not None
    if held_out or not len(units):
        return np.zeros((len(influence), len(influence)))
    by_row = influence if weighting.rows is None else influence[:, weighting.rows]
    weights = weighting.sampling[units.rows] * units.observations * np.sqrt(units.copies)[units.unit]
    totals = units.totals(partial(by_row.take, axis=1), len(influence), weights / weighting.sample.weights.sum())
    for own in totals.reshape(-1, len(leverage.basis), len(units)):
        own[:] = leverage.basis @ own
    clusters = study.survey.stratum
    plain = totals @ totals.T * (1.0 if clusters is None else len(clusters) / (len(clusters) - 1))
    # An outcome model with a term for each arm and subgroup makes an estimate the mean of the rows that the arm has
    # there, though φ divides by the number expected. The other covariances allow for that model's fit already.
    calibrate = options.cov_type == "influence" and fits_modifiers(study)
    leverage.adjust(totals.reshape(weighting.arms, -1, len(leverage.basis), len(units)), calibrate)
    return totals @ totals.T - plain


def _imputed_shares(weighting: Weighting, d: int) -> Array | None:
    """Return the (arms, d) shares of observations whose outcome is predicted from the verified ones, if any is."""
    study = weighting.sample.study
    if not isinstance(study, ClassStudy) or study.validation is None or weighting.weight.all():
        return None
    cells, counts = weighting.cells(weighting.subgroup, d), weighting.counts
    part, whole = (np.bincount(cells, own, weighting.arms * d) for own in (counts * (weighting.weight == 0), counts))
    return (part / np.maximum(whole, 1)).reshape(-1, d)


def _free_classes(weighting: Weighting, shape: tuple[int, ...]) -> Array:
    """Return the (arms, T, d) mask of classes whose probability the support does not fix at 0 or 1."""
    study = weighting.sample.study
    if not isinstance(study, ClassStudy) or study.support.allowed is None or study.support.stratum is None:
        return np.ones(shape, dtype=bool)
    allowed, d = study.support.allowed, shape[2]
    subgroup = 0 if study.modifiers is None else study.modifiers.subgroup()
    population = weighting.options.population
    member = None if population is None else weighting.sample.treatment.arm == population
    counts = [np.bincount(line * np.intp(d) + subgroup, member, len(allowed) * d) for line in study.support.stratum]
    present = np.reshape(counts, (weighting.arms, len(allowed), d)) > 0
    return (allowed.T @ present) & (~(allowed & (allowed.sum(axis=1) == 1)[:, None]).T @ present)


def _subgroup_freedom(weighting: Weighting) -> Subgroups | None:
    """Count each subgroup's own degrees of freedom, unless the modifiers' formula lets them borrow from each other."""
    modifiers, survey = weighting.sample.study.modifiers, weighting.sample.study.survey
    if modifiers is None or not modifiers.saturated:
        return None
    rows = members(weighting.subgroup, len(modifiers.subgroups))
    return Subgroups(modifiers.points, np.array([domain_freedom(survey, own) for own in rows]))
