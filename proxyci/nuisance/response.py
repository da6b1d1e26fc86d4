"""Inverse probability weights for the rows that have an observed outcome, or the user's own Ω."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from proxyci.core.law import HiddenLaw
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.regression import Regression, fit_logit
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import Design, E, Sample, SiteColumns, gathered, whitener

_JOINT = 16


@dataclass(frozen=True, eq=False)
class Response:
    """Which rows have ω, and each row's fitted chance of that."""

    usable: Array
    chance: Array
    design: Design
    model: Regression


def fit_response(sample: Sample[E], omega: Array | None, law: HiddenLaw[E]) -> Response | None:
    """Regress having ω on the arm, all covariates, and the proxies that rows without it mostly have."""
    if omega is None or (usable := ~np.isnan(omega[0])).all():
        return None
    study, treatment = sample.study, sample.treatment
    for a, level in enumerate(treatment.levels):
        if not usable[treatment.arm == a].any():
            raise ProxyCIError(f"No row with {treatment.name} = {level} has a value to stand for the outcome.")
    columns = [*one_hot(treatment.arm, len(treatment.levels))]
    covariates, sites = gathered(study.designs(), lambda design, i: True)
    columns += covariates.values()
    columns += _results(law.results(sample), usable, min(_JOINT, sample.count(usable) / 25))
    design, white = _independent(columns, sites)
    model = fit_logit(design, white, one_hot(usable, 2), sample.weights, shrink=design)
    return Response(usable, model.predict(design)[1], design, model)


def _results(parts: list[tuple[Array, int]], usable: Array, most: float) -> list[Array]:
    """Return indicators of the results that may have decided who has ω: their joint levels, if at ``most`` so many.

    A stray gap in one of them is itself a cause of having none, so such a row is given the average.
    """
    known = [(levels, width) for levels, width in parts if (levels[~usable] < width).mean() > 0.5]
    if known and prod(width for _, width in known) <= most:
        widths = [width for _, width in known]
        joint = np.ravel_multi_index([levels for levels, _ in known], widths, mode="clip")
        seen = np.logical_and.reduce([levels < width for levels, width in known])
        known = [(np.where(seen, joint, prod(widths)), prod(widths))]
    columns: list[Array] = []
    for levels, width in known:
        indicators, seen = one_hot(levels, width)[1:], levels < width
        columns += list(np.where(seen, indicators, indicators.sum(axis=1, keepdims=True) / max(seen.sum(), 1)))
    return columns


def _independent(columns: list[Array], sites: SiteColumns | None) -> tuple[Design, Array]:
    """Return a design of full rank that spans the columns and any sites, and its whitener."""
    x = np.array([(c - c.mean()) / (c.std() or 1.0) for c in columns if np.ptp(c) > 0])
    if sites is not None:
        x -= np.array([sites.means(line)[sites.site] for line in x])
    values, vectors = np.linalg.eigh(x @ x.T / x.shape[1])
    kept = values > 1e-11 * max(values[-1], 1.0)
    basis = (np.ones(x.shape[1]), *((vectors[:, kept] / np.sqrt(values[kept])).T @ x))
    every = basis if sites is None else replace(sites, plain=basis, start=1)
    design = Design("", ("Intercept", *[""] * (len(every) - 1)), every)
    return design, np.eye(len(basis)) if sites is None else whitener(design)
