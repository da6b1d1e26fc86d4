"""Inverse probability weights for the rows that have an observed outcome, or the user's own Ω."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from proxyci.core.law import Response
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.basis import Scaling
from proxyci.nuisance.regression import fit_logit
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import Design, Sample, SiteColumns, Study, gathered, whitener

_JOINT = 16
"""The most joint results that get an indicator each."""


def fit_response(sample: Sample[Study], observed: Array, results: Sequence[tuple[Array, int]] = ()) -> Response | None:
    """Regress having ω on the group, all covariates, and the proxies that rows without it mostly have.

    ``results`` has each proxy's level by row, and the level that marks a missing value.
    """
    if observed.all():
        return None
    study, grouping = sample.study, sample.study.grouping
    for level, seen in zip(grouping.levels, np.bincount(grouping.index, observed, len(grouping)), strict=True):
        if not seen:
            where = f" with {grouping.name} = {level}" * (len(grouping) > 1)
            raise ProxyCIError(f"No row{where} has a value to stand for the outcome.")
    covariates, sites = gathered(study.designs(), lambda design, i: True)
    columns = [*grouping.indicators(), *covariates.values()]
    counts = np.ones(study.n) if sample.counts is None else sample.counts
    design, white = _full_rank(columns + _results(results, observed, counts), sites)
    targets = one_hot(observed, 2)
    model = fit_logit(design, white, targets, sample.weights, shrink=design, counts=sample.counts)
    fitted = model.predict(design)
    return Response(observed, fitted[1], model.block(design, targets - fitted))


def _results(parts: Sequence[tuple[Array, int]], observed: Array, counts: Array) -> list[Array]:
    """Return indicators of the results that may have decided who has ω: their joint levels, if those are few.

    A stray missing value in one of them is itself a cause of having none, so such a row is given the average.
    """
    lacking = counts * ~observed
    known = [(levels, width) for levels, width in parts if lacking @ (levels < width) > lacking.sum() / 2]
    if known and prod(width for _, width in known) <= min(_JOINT, counts @ observed / 25):
        widths = [width for _, width in known]
        joint = np.ravel_multi_index([levels for levels, _ in known], widths, mode="clip")
        seen = np.logical_and.reduce([levels < width for levels, width in known])
        known = [(np.where(seen, joint, prod(widths)), prod(widths))]
    columns: list[Array] = []
    for levels, width in known:
        indicators, seen = one_hot(levels, width)[1:], levels < width
        columns += list(np.where(seen, indicators, (indicators @ counts)[:, None] / max(counts @ seen, 1)))
    return columns


def _full_rank(columns: list[Array], sites: SiteColumns | None) -> tuple[Design, Array]:
    """Return a design of full rank that spans the columns and any sites, and its whitener."""
    scaling = Scaling.fit(x := np.array(columns), None)
    x = ((x - scaling.centre) / scaling.sd)[scaling.varying]
    if sites is not None:
        for line in x:
            line -= sites.means(line)[sites.site]
    values, vectors = np.linalg.eigh(x @ x.T / x.shape[1])
    kept = values > 1e-11 * values.max(initial=1.0)
    basis = (np.ones(x.shape[1]), *((vectors[:, kept] / np.sqrt(values[kept])).T @ x))
    every = basis if sites is None else replace(sites, plain=basis, start=1)
    design = Design("", ("Intercept", *[""] * (len(every) - 1)), every)
    return design, np.eye(len(basis)) if sites is None else whitener(design)
