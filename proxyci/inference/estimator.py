"""One whole estimate, given the law: nuisances, the estimating equation and a covariance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from proxyci.exceptions import Note, ProxyCIError
from proxyci.inference import stacked
from proxyci.inference.bootstrap import bootstrap
from proxyci.inference.equation import solve
from proxyci.inference.nuisances import Nuisances, bridge_rows, class_means, class_shares, cross_fit, predict
from proxyci.inference.options import Options
from proxyci.inference.overlap import check_gaps, check_overlap, check_response
from proxyci.inference.regression import fit_logit
from proxyci.inference.response import Response, fit_response
from proxyci.inference.sample import Sample, whole_sample
from proxyci.inference.small_sample import Correction, correct
from proxyci.inference.units import Frame
from proxyci.inference.variance import covariance, degrees_of_freedom
from proxyci.inference.working import Working, identified, working_law
from proxyci.latent import LatentFit, Likelihood
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import Study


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
    projected : bool
        Whether ω rests on the projected proxy laws.
    passed_over : dict
        As in ``Working``.
    correction : Correction or None
        None for a survey, and in results that were saved without one. Intervals are then Wald's.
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
    projected: bool = False
    passed_over: dict[str | None, int] = field(default_factory=dict)
    correction: Correction | None = None


def estimate(study: Study, options: Options, fit: LatentFit | None) -> Estimate:
    """Estimate from a study's rows and a law that is already fitted, if the outcome is hidden."""
    sample, place = whole_sample(study, options)
    if fit is None:
        return estimate_on(sample, place, options, None, None)
    likelihood = fit.law.bind(sample.study, sample.weights)
    working = identified(sample, options, working_law(sample, options, fit, likelihood), likelihood)
    return estimate_on(sample, place, options, working, likelihood)


def estimate_on(
    sample: Sample,
    place: Array | slice,
    options: Options,
    working: Working | None,
    likelihood: Likelihood | None,
    n_jobs: int | None = None,
    progress: bool | None = False,
) -> Estimate:
    """Estimate from merged rows, where ``place`` gives each of the study's rows its own."""
    law, survey, treatment = None if working is None else working.law, sample.study.survey, sample.treatment
    if sample.folds is None:
        splits = [predict(sample, sample, options, working, likelihood)]
        model = splits[0].treatment_model
    else:
        splits, model = cross_fit(sample, options, working, n_jobs, progress), None
        if options.propensity is None and options.propensity_learner is None:
            arms = one_hot(treatment.arm, len(treatment.levels))
            model = fit_logit(treatment.design, sample.treatment_whitener, arms, sample.weights)
    notes = [*(working.notes if working else ()), *check_overlap(sample, splits[0], options, model)]
    if working is not None and working.chances is not None and sample.folds is not None:
        # To first order, the folds' bridges move with the law as that of all rows does.
        shares = class_shares(sample, splits[0].propensity, class_means(sample.study, working.law))
        mended = bridge_rows(sample, options, working, likelihood, shares)[1]
        splits = [replace(split, mended=mended) for split in splits]

    betas, spreads, total = [], [], np.zeros(1)
    for split in splits:
        response = fit_response(sample, split.omega, law)
        beta, influence = _solve(sample, split, response, options, working, likelihood)
        influence = influence[:, place]
        betas.append(beta)
        spreads.append(covariance(influence, survey))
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
    notes += check_response(sample, response) + check_gaps(sample, splits[0].mended)
    if options.cov_type == "bootstrap":
        draws, failures = bootstrap(sample, place, options, working, n_jobs, progress)
        spread, notes = np.cov(draws[~np.isnan(draws[:, 0])].T), notes + failures
    omega = None if splits[0].omega is None else _mean([np.asarray(s.omega) for s in splits])[:, place]
    frame = Frame(sample, place, options, None if omega is None else splits[0].propensity)
    spread, correction, doubts = correct(frame, beta, total, spread)
    return Estimate(
        beta=beta,
        covariance=spread,
        df=degrees_of_freedom(survey),
        influence=total,
        propensity=_mean([split.propensity for split in splits])[:, place],
        omega=omega,
        draws=draws,
        n_unbridged=0 if response is None else sample.count(~response.usable),
        projected=working is not None and working.projected,
        passed_over={} if working is None else working.passed_over,
        notes=(*notes, *doubts),
        correction=correction,
    )


def _mean(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.mean(arrays, axis=0)


def _solve(
    sample: Sample,
    nuisances: Nuisances,
    response: Response | None,
    options: Options,
    working: Working | None,
    likelihood: Likelihood | None,
) -> tuple[Array, Array]:
    """Return β and its (P, n) influence values, with the nuisances' terms that the covariance calls for."""
    solution = solve(sample, nuisances, response, options)
    influence = solution.influence.reshape(solution.beta.size, -1)
    terms: list[Array | float] = [] if response is None else [stacked.response_term(sample, solution, response)]
    if options.cov_type == "stacked" or (options.method == "likelihood" and options.settings.procedure == "joint"):
        beta = solution.beta
        if sample.folds is not None and not options.has_learner:
            # To first order, the folds' models move as those fitted to all rows do.
            nuisances = predict(sample, sample, options, working, likelihood)
            response = fit_response(sample, nuisances.omega, None if working is None else working.law)
            solution = replace(solve(sample, nuisances, response, options), beta=beta)
        terms += [stacked.treatment_term(sample, solution, nuisances, options)]
        if working is None or likelihood is None:
            terms += [stacked.outcome_term(sample, solution, nuisances)]
        else:
            terms += [stacked.law_term(sample, solution, nuisances, options, working, likelihood)]
    elif working is not None and likelihood is not None:
        terms += [stacked.leak_term(sample, solution, nuisances, working, likelihood)] if nuisances.mended else []
    for term in terms:
        influence += sample.weights.sum() * term
    if options.cov_type == "stacked" and nuisances.mended and working is not None and likelihood is not None:
        influence += stacked.chances_term(sample, influence, working, likelihood)
    if terms:
        # A penalised score does not sum to zero.
        influence -= (influence @ sample.weights / sample.weights.sum())[:, None]
    return solution.beta, influence
