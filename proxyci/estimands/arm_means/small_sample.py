"""What intervals need, beyond a covariance, to hold with few clusters, rows or cases."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.estimands.arm_means.leverage import Leverage, by_cells, by_projection
from proxyci.estimands.arm_means.sparse_data import survey_notes, unit_notes
from proxyci.estimands.arm_means.subgroups import Subgroups, subgroup_freedom
from proxyci.estimands.arm_means.units import Frame
from proxyci.exceptions import Note
from proxyci.nuisance.folds import whole_clusters
from proxyci.numerics.types import Array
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
    case : (arms, T, d) array or None
        k, one over the effective number of rows of each arm in each subgroup. It is zero for a class that
        cannot vary there, and None unless β holds the classes' probabilities in subgroups.
    skew : (arms, d, d, d) array or None
        For the projection of a risk on independent rows, `Leverage`'s ``cubes`` times 1 − 2 × the arm's risk.
    """

    covariance: Array
    basis: Array
    variance: Array
    satterthwaite: Array
    case: Array | None
    skew: Array | None = None

    def coordinates(self, matrix: Array) -> Array:
        """Rewrite (m, P) lines on β as (m, arms, T, d) lines on ``β @ basis.T``."""
        return matrix.reshape(len(matrix), len(self.variance), -1, len(self.basis)) @ np.linalg.inv(self.basis)

    def _centred(self, matrix: Array) -> Array:
        # The classes' probabilities add to one, so only differences between their coefficients vary.
        lines = self.coordinates(matrix)
        return lines if lines.shape[2] == 1 else lines - lines.mean(axis=2, keepdims=True)

    def _products(self, first: Array, second: Array) -> Array:
        """Return the coefficients with which the entries of ``satterthwaite`` enter the covariance of two lines."""
        squares = len(self.satterthwaite) == len(self.variance) * len(self.basis)
        products = np.einsum("...atj,...atj->...aj" if squares else "...atj,...atk->...ajk", first, second)
        return products.reshape(*products.shape[: -2 if squares else -3], -1)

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
        lines = self._centred(matrix)
        products, variance = self._products(lines, lines), ((lines @ self.variance) * lines).sum(axis=(1, 2, 3))
        satterthwaite = ((products @ self.satterthwaite) * products).sum(axis=1)
        return np.divide(variance**2, satterthwaite, out=np.full(len(lines), np.inf), where=satterthwaite > 0).clip(
            1, most
        )

    def joint_degrees_of_freedom(self, matrix: Array, most: float, estimated: Array | float = 1.0) -> float:
        """Return those of the Wishart law whose entries vary as much in all (Pustejovsky and Tipton, 2018).

        ``estimated`` is the share of each cell's variance that does not follow from its risk.
        """
        lines = self._centred(matrix)
        variance = np.einsum("matj,natj->mn", lines @ self.variance, lines)
        scale = np.sqrt(np.where(variance.diagonal() > 0, variance.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(variance / scale / scale[:, None])
        kept = values > 1e-9
        lines = np.tensordot((vectors[:, kept] / np.sqrt(values[kept])).T / scale, lines, 1)
        products = self._products(lines[:, None], lines[None]) * estimated
        trace, flat = np.trace(products), products.reshape(-1, len(self.satterthwaite))
        satterthwaite = ((flat @ self.satterthwaite) * flat).sum() + trace @ self.satterthwaite @ trace
        return float(np.clip(len(lines) * (len(lines) + 1) / satterthwaite, 1, most)) if satterthwaite > 0 else most


def is_survey(study: Study) -> bool:
    """Tell whether a study has strata, replicates or a finite population, or both weights and clusters."""
    given = study.survey.names
    return bool(given.keys() & {"strata", "replicate_weights", "fpc"}) or ("weights" in given and "groups" in given)


def fits_modifiers(study: Study, arms: int) -> bool:
    """Tell whether the outcome model lets each arm's difference from the reference vary with the modifiers."""
    if study.modifiers is None:
        return False
    rows, outcome = slice(None, None, max(1, study.n // 5000)), study.outcome
    if not outcome.by_arm:
        return False
    modifiers, missed = study.modifiers.design.matrix(rows=rows).T, np.zeros(1)
    for a in range(1, arms):
        change = (outcome.matrix(a, rows, outcome.by_arm) - outcome.matrix(0, rows, outcome.by_arm)).T
        change /= np.abs(change).max(axis=0) + 1e-300
        fitted = change @ np.linalg.lstsq(change, modifiers, rcond=None)[0]
        missed = np.maximum(missed, np.abs(modifiers - fitted).max(axis=0) / (np.abs(modifiers).max(axis=0) + 1e-300))
    return bool(missed.max() < 1e-6)


def correct(
    frame: Frame, beta: Array, influence: Array, covariance: Array, *, shares: bool = True
) -> tuple[Array, Correction | None, Subgroups | None, list[Note]]:
    """Return the covariance to report, the correction or else a survey's subgroups, and what cannot be mended.

    Parameters
    ----------
    frame : Frame
    beta : (arms, T, d) array
    influence : (P, n) array
        By row of the study.
    covariance : (P, P) array
    shares : bool
        Whether several lines of β are the shares of classes.
    """
    study, options = frame.sample.study, frame.options
    modifiers, clustered = study.modifiers, study.survey.cluster is not None
    if modifiers is None:
        leverage, cells = by_cells(frame, None), True
    elif cells := modifiers.saturated:
        leverage = by_cells(frame, modifiers)
    else:
        leverage = by_projection(frame, modifiers.design)
    # The user's own Ω is spread over the two end classes, which gives no probabilities if there are more.
    discrete = shares and cells and beta.shape[1] > 1 and ("omega" not in frame.sample.given or beta.shape[1] == 2)
    case = leverage.variance.diagonal(axis1=1, axis2=2)[:, None] * _free(frame, leverage) if discrete else None
    case = None if case is None else np.broadcast_to(case, beta.shape).copy()
    if is_survey(study):
        subgroups = subgroup_freedom(frame)
        return covariance, None, subgroups, survey_notes(frame, leverage, beta, case, subgroups)

    resampled, change = options.cov_type == "bootstrap", _change(frame, leverage, beta.shape, influence)
    if resampled:
        # The draws' covariance is not the sandwich, so taking the sandwich's terms away could leave it negative.
        values, vectors = np.linalg.eigh(change)
        change = (vectors * np.maximum(values, 0.0)) @ vectors.T
    skew = None
    if shares and leverage.cubes is not None and leverage.centre is not None and beta.shape[1] == 2:
        risks = (beta[:, 1] @ leverage.basis.T @ leverage.centre).clip(0, 1)
        skew = leverage.cubes * (1 - 2 * risks)[:, None, None, None]
    back = np.kron(np.eye(beta.shape[0] * beta.shape[1]), np.linalg.inv(leverage.basis))
    correction = Correction(
        covariance + back @ change @ back.T, leverage.basis, leverage.variance, leverage.satterthwaite, case, skew
    )
    reported = correction.covariance if clustered and not resampled else covariance
    return reported, correction, None, unit_notes(frame, leverage, case)


def _change(frame: Frame, leverage: Leverage, shape: tuple[int, ...], influence: Array) -> Array:
    """Return what stretching the heavy units adds to the sandwich, in the coordinates of ``leverage``."""
    study, units = frame.sample.study, leverage.units
    plain = leverage.basis @ units.totals(influence).reshape(*shape, len(units))
    # An outcome model with a term for each arm and subgroup makes an estimate the mean of the rows that the arm has
    # there, though φ divides by the number expected. The other covariances allow for that model's fit already.
    calibrate = frame.options.cov_type == "influence" and len(units) and fits_modifiers(study, frame.arms)
    if frame.options.folds is not None and study.modifiers is None and whole_clusters(study) is not None:
        # A cluster is predicted from other folds, so its residual has not been shrunk by its own leverage.
        return np.zeros((len(influence), len(influence)))
    factor = leverage.calibration if calibrate else leverage.stretch
    stretched = np.einsum("gaj,atjg->atjg" if factor.ndim == 3 else "gajk,atkg->atjg", factor, plain)
    plain, stretched = (part.reshape(len(influence), len(units)) for part in (plain, stretched))
    clusters = study.survey.stratum
    inflation = 1.0 if clusters is None else len(clusters) / (len(clusters) - 1)
    return stretched @ stretched.T - inflation * plain @ plain.T


def _free(frame: Frame, leverage: Leverage) -> Array | bool:
    """Return the (arms, T, d) mask of classes whose probability the support does not fix at 0 or 1."""
    study = frame.sample.study
    if not isinstance(study, ClassStudy) or study.support.allowed is None or study.support.stratum is None:
        return True
    allowed, d = study.support.allowed, len(leverage.basis)
    subgroup = 0 if study.modifiers is None else study.modifiers.subgroup()
    population = frame.options.population
    member = None if population is None else frame.sample.treatment.arm == population
    counts = [np.bincount(line * np.intp(d) + subgroup, member, len(allowed) * d) for line in study.support.stratum]
    present = np.reshape(counts, (frame.arms, len(allowed), d)) > 0
    return (allowed.T @ present) & (~(allowed & (allowed.sum(axis=1) == 1)[:, None]).T @ present)
