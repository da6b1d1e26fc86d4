"""Inverse probability weights for the rows that have a bridge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci._arrays import one_hot
from proxyci._typing import Array
from proxyci.design import Design, Proxy
from proxyci.exceptions import ProxyCIError
from proxyci.inference.regression import Regression, fit_logit
from proxyci.inference.sample import Sample
from proxyci.latent import Law


@dataclass(frozen=True, eq=False)
class Response:
    """Which rows have a bridge, and each row's fitted chance of that."""

    usable: Array
    chance: Array
    design: Design
    model: Regression


def fit_response(sample: Sample, omega: Array | None, law: Law | None) -> Response | None:
    """Regress having a bridge on the arm, all covariates, and the proxies that no row lacks."""
    if omega is None or (usable := ~np.isnan(omega[0])).all():
        return None
    study, treatment = sample.study, sample.treatment
    for a, level in enumerate(treatment.levels):
        if not usable[treatment.arm == a].any():
            raise ProxyCIError(
                f"No row with {treatment.name} = {level} has enough proxies to identify the outcome. At least "
                "three must be observed together in some rows of every arm."
            )
    columns = [*one_hot(treatment.arm, len(treatment.levels))]
    for design in (study.outcome, treatment.design, *(proxy.measurement for proxy in study.proxies)):
        columns += [] if design is None else design.columns
    for proxy, coding in zip(study.proxies, law.codings if law else (), strict=False):
        columns += _if_complete(proxy, coding.codes(proxy), coding.n_levels)
    design, white = _independent(columns)
    model = fit_logit(design, white, one_hot(usable, 2), sample.weights, shrink=True)
    return Response(usable, model.predict(design)[1], design, model)


def _if_complete(proxy: Proxy, codes: Array, levels: int) -> list[Array]:
    return list(one_hot(codes, levels)[1:]) if all(part.observed.all() for part in proxy.parts) else []


def _independent(columns: list[Array]) -> tuple[Design, Array]:
    """Return orthonormal columns with the same span, and their whitener."""
    x = np.array([(c - c.mean()) / (c.std() or 1.0) for c in columns if np.ptp(c) > 0])
    values, vectors = np.linalg.eigh(x @ x.T / x.shape[1])
    kept = values > 1e-11 * values[-1]
    basis = (np.ones(x.shape[1]), *((vectors[:, kept] / np.sqrt(values[kept])).T @ x))
    return Design("", ("",) * len(basis), basis), np.eye(len(basis))
