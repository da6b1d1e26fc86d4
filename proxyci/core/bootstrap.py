"""The bootstrap. Every draw solves again for the law, its labels and all other nuisances, starting from the fit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from proxyci.core.estimand import Estimand, Linearised
from proxyci.core.stack import Estimator
from proxyci.core.variance import resample
from proxyci.exceptions import ConvergenceWarning, Note, ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import run
from proxyci.study import ClassStudy, Sample

_BATCH = 10


def _refit(estimator: Estimator[Any, Any, Any], sample: Sample[Any]) -> Array:
    estimand, law = estimator.estimand, estimator.law.refit(sample, fold=False)
    splits = Estimator(sample, slice(None), estimand, law, estimator.options).cross_fit()
    response = law.response(sample)

    def solve(nuisances: Any, which: Estimand[Any, Any, Any]) -> Linearised:
        return Linearised(which.solve(sample, nuisances, response).beta, None)

    beta = np.mean([estimand.reported(sample, law, partial(solve, split)).beta for split in splits], axis=0)
    if not np.isfinite(beta).all():
        raise ProxyCIError("The estimate was not finite.")
    return beta.ravel()


def _draws(estimator: Estimator[Any, Any, Any], numbers: range) -> list[Array | str]:
    """Return each draw's estimate, or why it failed. A draw depends on its number alone."""
    sample, place, results = estimator.sample, estimator.place, list[Array | str]()
    survey, n = sample.study.survey, sample.study.n if isinstance(place, slice) else len(place)
    for number in numbers:
        rng = np.random.default_rng([estimator.options.seed, 2, number])
        if survey.replicates is None:
            weights, drawn = resample(survey, n, rng), replace(sample, study=sample.study.redrawn(rng))
        else:
            weights, drawn = survey.replicates.factors[number] * survey.row_weights(n), sample
            weights *= (n if survey.counts is None else survey.counts.sum()) / max(weights.sum(), 1e-300)
        if not isinstance(place, slice):
            weights = np.bincount(place, weights, sample.study.n)
        rows = np.flatnonzero(weights)
        try:
            draw = replace(drawn.take(rows, weights[rows]), rows=rows)
            results.append(_refit(estimator, draw) if len(rows) else "No rows.")
        except (ProxyCIError, np.linalg.LinAlgError) as error:
            results.append(str(error))
    return results


def external_covariance(estimator: Estimator[Any, Any, Any]) -> Array | None:
    """Return what any other studies' counts add to the covariance of β, from refits on either side of each."""
    study, slopes = estimator.sample.study, list[Array]()
    if not isinstance(study, ClassStudy) or not study.accuracy:
        return None
    for i, external in enumerate(study.accuracy):
        if external.tested is not None:
            sd, ends = np.sqrt(external.share * (1 - external.share) / external.size), []
            step = min(sd, external.share, 1 - external.share) / 2
            for share in (external.share - step, external.share + step):
                moved = replace(external, right=share * external.size, tested=external.size)
                other = replace(study, accuracy=(*study.accuracy[:i], moved, *study.accuracy[i + 1 :]))
                ends.append(_refit(estimator, replace(estimator.sample, study=other, rows=np.arange(study.n))))
            slopes.append((ends[1] - ends[0]) * sd / (2 * step))
    return np.transpose(slopes) @ slopes if slopes else None


def bootstrap(estimator: Estimator[Any, Any, Any]) -> tuple[Array, list[Note]]:
    """Return β in each draw, or in each of a survey's own replicates, (draws, P), with NaN for a failed one."""
    replicates = estimator.sample.study.survey.replicates
    if replicates is not None and replicates.factors.min() < 0:
        raise ProxyCIError(
            "Some replicate weights are negative, so no model can be fitted to them. Leave cov_type out."
        )
    count = estimator.options.n_boot if replicates is None else len(replicates.scales)
    batches = [range(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH)]
    found = run(partial(_draws, estimator), batches, estimator.n_jobs, estimator.progress, "Bootstrap, tens of draws")
    results = [draw for batch in found for draw in batch]
    reasons = [draw for draw in results if isinstance(draw, str)]
    good = [draw for draw in results if not isinstance(draw, str)]
    text = f"{len(reasons)} of {count} bootstrap draws failed. The first: {''.join(reasons[:1])}"
    if len(good) < max(2, count / 2):
        raise ProxyCIError(f"{text} Use a simpler model, or another cov_type.")
    draws = np.array([np.full(len(good[0]), np.nan) if isinstance(draw, str) else draw for draw in results])
    warning = Note.warning(ConvergenceWarning, f"{text} The standard errors rest on the others, and may be too small.")
    return draws, [warning] if reasons else []
