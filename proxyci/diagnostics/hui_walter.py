"""Whether the risk varies enough for two proxies to identify their own errors (Hui and Walter, 1980)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from proxyci.core.variance import centred_covariance
from proxyci.diagnostics.check import Check
from proxyci.exceptions import Note, WeakProxyWarning
from proxyci.numerics.arrays import inverse_on_range, one_hot
from proxyci.numerics.sites import gram, mean_squares, stack
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Proxy, project, whitened, whitener

_ENOUGH = 20.0
"""The least χ², beyond its degrees of freedom, at which intervals hold."""


def rests_on_hui_walter(study: ClassStudy) -> bool:
    """Tell whether nothing else identifies a study's two proxies."""
    stated = {(accuracy.proxy, accuracy.of_class) for accuracy in study.accuracy}
    return len(study.proxies) == 2 and study.validation is None and len(stated) < 2


def _responses(proxy: Proxy) -> tuple[Array, Array]:
    """Return a proxy's ranks, or the indicators of levels that have no order, and the rows that have it."""
    seen, lines = np.logical_and.reduce([part.observed for part in proxy.parts]), []
    for part in proxy.parts:
        ranks = pd.Series(part.numbers()).rank(pct=True).to_numpy()
        lines += [ranks] if part.directed else list(one_hot(part.values, len(part.levels or ()))[1:])
    return np.where(seen, lines, 0.0), seen


def _statistic(study: ClassStudy, proxy: Proxy) -> tuple[float, int]:
    """Test that a proxy varies with the outcome model's columns, beyond those of its own measurement model."""
    (values, seen), x = _responses(proxy), whitened(whitener(study.outcome), study.outcome)
    weights = np.ones(study.n) if study.survey.weights is None else study.survey.weights
    design, weights = proxy.measurement, seen * weights / weights.sum()
    controls = np.ones((1, study.n)) if design is None else project(whitener(design), design)
    dual = inverse_on_range((controls * weights) @ controls.T, 1e-8 / study.n)[0] @ (controls * weights)
    values = (values - values @ dual.T @ controls) * seen
    # The columns less their regression on the controls are ``axes @ both``, which is never written out.
    both, rest = stack([x, controls]), np.hstack([np.eye(len(x)), -(x @ dual.T)]) / np.sqrt(mean_squares(x))[:, None]
    sizes, axes = np.linalg.eigh(rest @ gram(both, weights) @ rest.T)
    if not len(axes := np.kron(np.eye(len(values)), axes[:, sizes > 1e-8].T @ rest)):
        return 0.0, 0
    terms = stack([both * (line / max(line.std(), 1e-9)) for line in values])
    mean = axes @ (terms @ weights)
    inverse, flat = inverse_on_range(axes @ centred_covariance(terms, study.survey) @ axes.T * study.n, 1e-8)
    return float(study.n * mean @ inverse @ mean), len(mean) - flat.shape[1]


def hui_walter_check(study: ClassStudy) -> Check:
    """Test whether each of two proxies varies clearly with the treatment and the covariates."""
    checked = "Whether the risk varies enough with the treatment and the covariates for two proxies to identify it."
    found = np.array([_statistic(study, proxy) for proxy in study.proxies])
    pvalues = np.where(found[:, 1] > 0, chdtrc(np.maximum(found[:, 1], 1), found[:, 0]), 1.0)
    names = pd.Index([proxy.name for proxy in study.proxies], name="proxy")
    table = pd.DataFrame({"chi2": found[:, 0], "df": found[:, 1].astype(int), "pvalue": pvalues}, names)
    # With many columns, as sites give, chance alone passes the usual margin.
    needed = found[:, 1] + np.maximum(_ENOUGH, 4 * np.sqrt(2 * found[:, 1]))
    k = int((found[:, 0] - needed).argmin())
    text = (
        f"The proxy that shows least variation in prevalence, {names[k]!r}, has chi-square {found[k, 0]:.1f} on "
        f"{found[k, 1]:.0f} df (p = {pvalues[k]:.2g}), where {needed[k]:.0f} is needed."
    )
    if found[k, 0] >= needed[k]:
        return Check("ok", checked, text, table=table, brief="enough for two proxies")
    advice = "Add a covariate with which the risk varies, a third proxy, a checked subsample or a known accuracy."
    return Check("problem", checked, text, advice, table=table, brief="too little for two proxies")


def hui_walter_notes(study: ClassStudy) -> list[Note]:
    """Warn if two proxies rest on a variation that the data do not show."""
    if not rests_on_hui_walter(study) or (check := hui_walter_check(study)).status == "ok":
        return []
    text = (
        "Two proxies identify the outcome only if its prevalence varies, and here there is too little variation, so "
        f"the estimate may be mere noise. {check.found} {check.advice}"
    )
    return [Note.warning(WeakProxyWarning, text)]
