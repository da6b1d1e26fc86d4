"""Tables of the effect under errors that the proxies are assumed to share: two of them, or all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.diagnostics.sensitivity import SensitivityCurve
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.exceptions import AssumptionWarning, ConvergenceWarning, Note, ProxyCIError, announce, check_choice
from proxyci.laws.classes import LatentFit
from proxyci.methods import EFFICIENT, POOLED, Plan
from proxyci.numerics.arrays import Array
from proxyci.results import intervals
from proxyci.study import EffectStudy, HiddenStudy


def _numbers(given: Any) -> Array:
    """Flatten a number or a sequence of them. Anything else becomes NaN."""
    return pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce").to_numpy(dtype=float)


def _pair(study: HiddenStudy, pair: Sequence[str]) -> tuple[int, int]:
    proxies = study.proxies
    if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] == pair[1]:
        raise ProxyCIError(f"pair must name two different proxies, such as ('W', 'Z'), not {pair!r}.")
    ordered = {p.name: k for k, p in enumerate(proxies) if len(p.parts) == 1 and p.parts[0].directed}
    for name in pair:
        if name not in ordered and any(name in (p.name, *(part.name for part in p.parts)) for p in proxies):
            raise ProxyCIError(f"{name!r} is in a block or has no order, so a correlation with it has no meaning.")
        check_choice("pair", name, ordered)
    return ordered[pair[0]], ordered[pair[1]]


def correlation_table(
    study: HiddenStudy,
    plan: Plan[HiddenStudy],
    fit: LatentFit,
    estimate: ArmEstimate,
    line: Array,
    pair: Sequence[str],
    correlations: Sequence[float],
    alpha: float,
) -> pd.DataFrame:
    """Estimate ``line @ β`` under each correlation between two proxies within classes."""
    if plan.omega is not None:
        raise ProxyCIError("sensitivity() rebuilds Ω under each correlation, which it cannot do for your own.")
    grid = _numbers(correlations)
    if not len(grid) or not (np.abs(grid) <= 0.9).all():
        raise ProxyCIError(f"correlations must be numbers from -0.9 to 0.9, not {correlations!r}.")
    given, weight = (fit, estimate.propensity, _pair(study, pair), line), estimate.weight
    parts = [(plan, 1.0)] if weight is None else [(plan.under(EFFICIENT), weight), (plan.under(POOLED), 1 - weight)]
    traces = [share * SensitivityCurve(study, own, *given).trace(np.append(0.0, grid)) for own, share in parts if share]
    (centre, spread), *rest = np.sum(traces, axis=0)
    values, spreads = np.array(rest).T
    scale = spreads / spread if plan.method.has_omega else np.where(np.isnan(values), np.nan, 1.0)
    table = np.full((len(grid), len(wald.COLUMNS)), np.nan)
    for i in np.flatnonzero(np.isfinite(values + scale)):
        shift = values[i] - centre
        table[i] = intervals.rows(estimate, line[None], alpha, -shift, scale[i])[0]
        table[i, [0, 2, 3]] += shift
    if (failed := np.isnan(table[:, 0])).any():
        text = f"The law could not be fitted with the correlations {grid[failed].tolist()}, whose rows are NaN."
        announce([Note.warning(ConvergenceWarning, text)])
    return pd.DataFrame(table, pd.Index(grid, name="correlation"), wald.COLUMNS)


def _accuracies(keyword: str, given: Any) -> Array:
    values = _numbers(given)
    if not len(values) or not ((values > 0) & (values <= 1)).all():
        raise ProxyCIError(f"{keyword} must be numbers above 0 and at most 1, not {given!r}.")
    return values


def shared_error_table(
    study: EffectStudy, estimate: ArmEstimate, line: Array, is_effect: bool, grid: tuple[Any, Any], alpha: float
) -> pd.DataFrame:
    """Correct ``line @ β`` as Rogan and Gladen would, for every pair of a sensitivity and a specificity."""
    if len(study.scale.labels) != 2:
        raise ProxyCIError("shared_error() needs two classes, since it takes a sensitivity and a specificity.")
    names = ["sensitivity", "specificity"]
    index = pd.MultiIndex.from_product(list(map(_accuracies, names, grid)), names=names)
    sensitivity, specificity = np.array(index.tolist()).T
    if (youden := sensitivity + specificity - 1).min() <= 1e-12:
        raise ProxyCIError(
            f"A sensitivity of {sensitivity.min():g} plus a specificity of {specificity.min():g} is at or under one, "
            "so the class would be no better than a coin."
        )
    own = intervals.rows(estimate, line[None], alpha)[0]
    table = np.column_stack([own[:4] / youden[:, None], np.full(len(index), own[4])])
    if not is_effect:
        low, high = line.reshape(estimate.beta.shape).sum(axis=(0, 2))
        null = low * (1 - youden) + (high - low) * (1 - specificity)
        table[:, [0, 2, 3]] -= (null / youden)[:, None]
        table[:, 4] = [intervals.rows(estimate, line[None], alpha, value)[0, 4] for value in null]
    risks = estimate.beta[:, 1, 0]
    impossible = (1 - specificity > risks.min()) | (sensitivity < risks.max())
    if study.modifiers is None and (impossible & (youden < 1)).any():
        text = (
            f"The class is seen in {risks.min():.3f} to {risks.max():.3f} of an arm, so a specificity under "
            f"{1 - risks.min():.3f} or a sensitivity under {risks.max():.3f} would put a true risk outside [0, 1]. "
            f"That holds in {impossible.sum()} of these rows."
        )
        announce([Note.warning(AssumptionWarning, text)])
    return pd.DataFrame(table, index, wald.COLUMNS)
