"""The effect if the class that the proxies agree on is itself an imperfect test of the outcome."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError
from proxyci.inference import wald
from proxyci.inference.estimator import Estimate
from proxyci.numerics.types import Array
from proxyci.results import intervals
from proxyci.study import EffectStudy


def _accuracies(keyword: str, given: Any) -> Array:
    values = pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce").to_numpy(dtype=float)
    if not len(values) or not ((values > 0) & (values <= 1)).all():
        raise ProxyCIError(f"{keyword} must be numbers above 0 and at most 1, not {given!r}.")
    return values


def shared_error_table(
    study: EffectStudy, estimate: Estimate, line: Array, is_effect: bool, grid: tuple[Any, Any], alpha: float
) -> tuple[pd.DataFrame, list[Note]]:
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
    notes, risks = [], estimate.beta[:, 1, 0]
    impossible = (1 - specificity > risks.min()) | (sensitivity < risks.max())
    if study.modifiers is None and (impossible & (youden < 1)).any():
        text = (
            f"The class is seen in {risks.min():.3f} to {risks.max():.3f} of an arm, so a specificity under "
            f"{1 - risks.min():.3f} or a sensitivity under {risks.max():.3f} would put a true risk outside [0, 1]. "
            f"That holds in {impossible.sum()} of these rows."
        )
        notes.append(Note.warning(AssumptionWarning, text))
    return pd.DataFrame(table, index, wald.COLUMNS), notes
