"""One whole estimate, given the law: nuisances, the estimating equation and a covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.core.bootstrap import bootstrap, stated_covariance
from proxyci.core.delta import is_overall
from proxyci.core.law import HiddenLaw, Listing, Prediction
from proxyci.core.options import Options
from proxyci.core.variance import covariance, degrees_of_freedom, replicate_covariance
from proxyci.estimands.arm_means import stacked
from proxyci.estimands.arm_means.calibration import calibration_notes
from proxyci.estimands.arm_means.equation import solve
from proxyci.estimands.arm_means.nuisances import Nuisances, cross_fit, predict
from proxyci.estimands.arm_means.overlap import check_overlap, check_response
from proxyci.estimands.arm_means.sites import class_notes, fold_notes, size_notes
from proxyci.estimands.arm_means.small_sample import Correction, correct
from proxyci.estimands.arm_means.subgroups import Subgroups
from proxyci.estimands.arm_means.units import Frame
from proxyci.exceptions import Note, ProxyCIError
from proxyci.nuisance.regression import fit_logit
from proxyci.nuisance.response import Response, fit_response
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import E, Sample, whitener


@dataclass(frozen=True)
class Estimate:
    """β of ``equation``, and what was computed on the way. P is its size.

    Attributes
    ----------
    beta : (arms, T, d) array
    covariance : (P, P) array
    df : float
        The design's degrees of freedom, infinite without clusters.
    influence : (P, n) array
    propensity : (arms, n) array
    omega : (T, n) array or None
    draws : (n_boot, P) array or None
    n_unbridged : int
        The rows that have no ω.
    facts, tables, remarks : tuple
        What the law adds to the summary.
    correction : Correction or None
        None for a survey, and in results that were saved without one. Intervals are then Wald's.
    subgroups : Subgroups or None
        In a survey, the degrees of freedom of subgroups that each have a coefficient.
    """

    beta: Array
    covariance: Array
    df: float
    influence: Array
    propensity: Array
    omega: Array | None
    draws: Array | None
    n_unbridged: int
    notes: tuple[Note, ...]
    facts: tuple[tuple[str, str], ...] = ()
    remarks: tuple[str, ...] = ()
    correction: Correction | None = None
    tables: tuple[Listing, ...] = ()
    subgroups: Subgroups | None = None


def estimate_on(
    sample: Sample[E],
    place: Array | slice,
    options: Options,
    law: HiddenLaw[E],
    n_jobs: int | None = None,
    progress: bool | None = False,
) -> Estimate:
    """Estimate from merged rows and the law fitted to them. ``place`` gives each of the study's rows its own."""
    survey, treatment = sample.study.survey, sample.treatment
    if sample.given.get("folds") is None:
        nuisances, whole = predict(sample, sample, options, law)
        splits, model = [nuisances], nuisances.treatment_model
    else:
        splits, model = cross_fit(sample, sample.given.get("folds"), options, law, n_jobs, progress), None
        # To first order, the folds' ω moves with the law as that of all rows does.
        whole = law.predict(sample, splits[0].propensity)
        if options.propensity is None and options.propensity_learner is None:
            arms = one_hot(treatment.arm, len(treatment.levels))
            model = fit_logit(treatment.design, whitener(treatment.design), arms, sample.weights)
    notes = [*law.notes(), *check_overlap(sample, splits[0], options, model), *size_notes(sample, options)]
    notes += fold_notes(sample)
    notes += calibration_notes(sample, place, splits[0], options)
    if law.transformation is None and options.outcome_learner is None and sample.given.get("folds") is None:
        notes += class_notes(sample, splits[0].means)

    betas, spreads, omegas, total, transformation = [], [], [], np.zeros(1), law.transformation
    for split in splits:
        response = fit_response(sample, split.omega, law)
        beta, influence, outside = _solve(sample, split, response, options, law, whole)
        omega = split.omega
        if transformation is not None:
            overall = beta, influence
            if transformation.reads_overall and not is_overall(sample.study, options):
                overall = _solve(sample, split, response, replace(options, population=None), law, whole, True)[:2]
            beta, influence = transformation.linearised((beta, influence), overall)
            omega = None if omega is None else transformation.stand_in(omega, overall[0][..., 0])
        omegas += [] if omega is None else [omega]
        influence = influence[:, place]
        betas.append(beta)
        spreads.append(covariance(influence, survey, finite=True) + outside)
        total = influence if len(splits) == 1 else total + influence / len(splits)
    beta = np.mean(betas, axis=0)
    # Each split's distance from their mean adds to its variance (Chernozhukov and others, 2018).
    gaps = (np.array(betas) - beta).reshape(len(betas), -1)
    spread, draws = np.mean(spreads, axis=0) + gaps.T @ gaps / len(gaps), None
    if not (np.isfinite(beta).all() and np.isfinite(spread).all()):
        raise ProxyCIError(
            "The estimate or its variance is not finite. Look for extreme values in the outcome, the proxies "
            "and the covariates."
        )
    notes += check_response(sample, response) + whole.notes()
    if options.cov_type == "bootstrap":
        draws, failures = bootstrap(sample, place, options, law, model, n_jobs, progress)
        notes += failures
        if survey.replicates is None:
            spread = np.cov(draws[~np.isnan(draws[:, 0])].T)
        else:  # a survey's replicates do not draw other studies again
            stated = stated_covariance(sample, options, law, model)
            spread = replicate_covariance(draws, beta.ravel(), survey.replicates)
            spread += outside if stated is None else stated
    case_weights = (
        whole.case_weights if response is None or whole.case_weights is not None else response.usable / response.chance
    )
    frame = Frame(sample, place, options, None if splits[0].omega is None else splits[0].propensity, case_weights)
    shares = transformation is None or transformation.shares
    spread, correction, subgroups, doubts = correct(frame, beta, total, spread, shares=shares)
    return Estimate(
        beta=beta,
        covariance=spread,
        df=degrees_of_freedom(survey),
        influence=total,
        propensity=_mean([split.propensity for split in splits])[:, place],
        omega=_mean(omegas)[:, place] if omegas else None,
        draws=draws,
        n_unbridged=0 if response is None else sample.count(~response.usable),
        facts=tuple(law.facts()),
        tables=tuple(law.tables()),
        remarks=tuple(law.remarks()),
        notes=(*notes, *doubts),
        correction=correction,
        subgroups=subgroups,
    )


def _mean(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.mean(arrays, axis=0)


def _solve(
    sample: Sample[E],
    nuisances: Nuisances,
    response: Response | None,
    options: Options,
    law: HiddenLaw[E],
    prediction: Prediction,
    overall: bool = False,
) -> tuple[Array, Array, Array | float]:
    """Return β, its (P, n) influence values with the nuisances' terms, and the covariance from other samples."""
    solution, total = solve(sample, nuisances, response, options, overall=overall), sample.weights.sum()
    beta, influence = solution.beta, solution.influence.reshape(solution.beta.size, -1)
    if response is not None:
        influence += total * stacked.response_term(solution, response)
    # Without ω, the law's error is nearly all that there is.
    full = options.cov_type == "stacked" or (nuisances.omega is None and law.stackable)
    if full:
        if sample.given.get("folds") is not None and not options.has_learner:
            # To first order, the folds' models move as those fitted to all rows do.
            nuisances, prediction = predict(sample, sample, options, law)
            refitted = fit_response(sample, nuisances.omega, law)
            solution = replace(solve(sample, nuisances, refitted, options, overall=overall), beta=beta)
        influence += total * stacked.treatment_term(sample, solution, nuisances, options)
    if (term := prediction.term(solution, influence, stacked=full)) is not None:
        influence += term.by_row
    if full or response is not None or term is not None:
        # A penalised score does not sum to zero.
        influence -= (influence @ sample.weights / total)[:, None]
    return beta, influence, 0.0 if term is None else term.outside
