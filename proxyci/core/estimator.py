"""One whole estimate, from an estimand and a fitted law: the nuisances, β, and its covariance under the design."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from proxyci.core.adaptive import AdaptiveLaw, adapt
from proxyci.core.bootstrap import bootstrap, external_covariance
from proxyci.core.estimand import Estimand, Estimate, N, R, Stack
from proxyci.core.law import HiddenLaw
from proxyci.core.options import Options
from proxyci.core.stack import Estimator, linearise
from proxyci.core.variance import covariance, degrees_of_freedom, replicate_covariance
from proxyci.exceptions import Note, ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.study import Sample
from proxyci.study.studies import S


def by_study_row(splits: list[Array], place: Array | slice) -> Array:
    """Average values over the splits into folds, and give each of the study's rows those of its ``place``."""
    values = splits[0] if len(splits) == 1 else np.mean(splits, axis=0)
    return values if isinstance(place, slice) else values.take(place, axis=-1)


def estimate_on(
    sample: Sample[S],
    place: Array | slice,
    estimand: Estimand[S, N, R],
    law: HiddenLaw[Any],
    options: Options,
    n_jobs: int | None = None,
    progress: bool | None = False,
) -> R:
    """Estimate from collapsed rows and the law fitted to them. ``place`` gives each of the study's rows its own."""
    estimator = Estimator(sample, place, estimand, law, options, n_jobs, progress)
    weight, bias, refused = None, None, tuple[Note, ...]()
    if isinstance(law, AdaptiveLaw):
        weight, bias, refused = adapt(estimator, law)
        law = law.weighted(weight)
    survey, splits = sample.study.survey, replace(estimator, law=law).cross_fit()
    prediction, response = splits[0].prediction or law.predict(sample, splits[0].importance), law.response(sample)
    stack = Stack(sample, place, law, splits, prediction, response)
    notes = [*law.notes(), *refused, *estimand.notes(stack)]

    betas, spreads, omegas, scales, total = [], [], [], [], np.zeros(1)
    for split in splits:
        found = estimand.reported(sample, law, partial(linearise, stack, split, options))
        influence, external = by_study_row([found.errors[0]], place), found.errors[1] @ found.errors[1].T
        betas.append(found.beta)
        omegas += [] if found.omega is None else [found.omega]
        scales += [] if found.scale_influence is None else [found.scale_influence]
        spreads.append(covariance(influence, survey, finite=True) + external)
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
    notes += ([] if response is None else response.notes(sample)) + prediction.notes()

    if options.cov_type == "bootstrap":
        refitted = replace(estimator, estimand=estimand.for_draws(splits[0]), law=law.for_draws())
        draws, failures = bootstrap(refitted)
        notes += failures
        if survey.replicates is None:
            spread = np.atleast_2d(np.cov(draws[~np.isnan(draws[:, 0])].T))
        else:  # a survey's replicates do not draw other studies again
            by_refits = external_covariance(refitted)
            spread = replicate_covariance(draws, beta.ravel(), survey.replicates)
            spread += external if by_refits is None else by_refits

    estimate = Estimate(
        beta=beta,
        covariance=spread if bias is None else spread + bias @ bias.T,
        df=degrees_of_freedom(survey),
        influence=total,
        omega=by_study_row(omegas, place) if omegas else None,
        draws=draws,
        n_unbridged=0 if response is None else sample.count(~response.observed),
        notes=tuple(notes),
        facts=tuple(law.facts()),
        remarks=tuple(law.remarks()),
        scale_influence=by_study_row(scales, place) if scales else None,
        weight=weight,
    )
    return estimand.finish(stack, estimate)
