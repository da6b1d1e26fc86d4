"""What a fitted learner returns, matched to the rows and the labels, and checked."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from proxyci.numerics.types import Array
from proxyci.study.levels import listing

_ROUNDING = 1e-3
_FAR = 4.0  # standard errors


class PredictionError(Exception):
    """What a learner did wrong, as words that follow its name."""


def _numbers(given: Any, rows: int) -> Array:
    """Read predictions as (rows, columns)."""
    if isinstance(given, pd.Series | pd.DataFrame) and set(given.index) == set(range(rows)):
        given = given.sort_index()
    values = np.asarray(given, dtype=float)
    if values.ndim == 3 and len(values) == 1:  # a list with an array for each target
        values = values[0]
    if values.ndim not in (1, 2) or len(values) != rows:
        raise PredictionError(f"predicted an array of shape {values.shape} for {rows:,} rows. It must give one a row")
    if not np.isfinite(values).all():
        raise PredictionError("predicted values that are not finite")
    return values.reshape(rows, -1)


def means(model: Any, new: Any) -> Array:
    """Return a regressor's prediction in each row."""
    values = _numbers(model.predict(new), len(new))
    if values.shape[1] != 1:
        raise PredictionError(f"predicted {values.shape[1]} columns for one target. It must give the mean alone")
    return values[:, 0]


def _as_labels(names: Iterable[Any]) -> list[float] | None:
    try:
        return [float({"False": 0, "True": 1}.get(str(name), name)) for name in names]
    except (TypeError, ValueError):
        return None


def _column_labels(model: Any, given: Any, count: int) -> list[float] | None:
    """Find the label of each column of probabilities, from a table's own names or else from ``classes_``."""
    names: Any = getattr(given, "column_names", getattr(given, "columns", None))
    unnamed = names is None or (isinstance(names, pd.RangeIndex) and names.start == 0)
    named = None if unnamed else _as_labels(names)
    if named is not None and (sorted(named) == list(range(count)) or (count == 2 and named in ([0], [1]))):
        return named
    if (classes := getattr(model, "classes_", None)) is None:
        return None
    labels = _as_labels(classes := np.ravel(classes).tolist())
    if labels is None or sorted(labels) != list(range(count)):
        raise PredictionError(
            f"was fitted to the labels {listing(range(count))}, but its classes_ are {listing(classes)}. It must learn "
            "from the labels that fit() is given"
        )
    return labels


def _probabilities(model: Any, new: Any, count: int) -> tuple[Array, bool]:
    """Return (count, rows) probabilities, and whether the learner said which label each is of."""
    given = model.predict_proba(new)
    values, labels = _numbers(given, len(new)).T, _column_labels(model, given, count)
    if values.min() < -1e-6 or values.max() > 1 + 1e-6:
        raise PredictionError(
            f"gave values from {values.min():.3g} to {values.max():.3g} in predict_proba, which are not probabilities"
        )
    values, stated = values.clip(0, 1), labels is not None and len(labels) == len(values)
    if count == 2 and len(values) == 1 and labels != [1, 0]:
        return np.vstack([values, 1 - values] if labels == [0] else [1 - values, values]), stated
    if len(values) < count or values[count:].max(initial=0) > 1e-6:
        raise PredictionError(
            f"gave predict_proba the shape {values.T.shape} for {count} labels. It must have a column for each, in the "
            "order of classes_"
        )
    if np.abs((sums := values.sum(axis=0)) - 1).max() > _ROUNDING:
        raise PredictionError(
            f"gave rows that sum to between {sums.min():.3g} and {sums.max():.3g} in predict_proba, which are not "
            "probabilities of labels that exclude each other"
        )
    return values[:count] if labels is None else values[np.argsort(labels)], stated


def probabilities(model: Any, new: Any, x: Any, labels: Array, weights: Array | None) -> Array:
    """Return the (K, rows) probabilities of a classifier that was fitted on ``x`` to the labels 0 to K − 1."""
    count = int(labels.max()) + 1
    values, stated = _probabilities(model, new, count)
    if not stated:
        # Columns without names are in the labels' order only if they rise with the labels that were learnt.
        weights = np.ones(len(labels)) if weights is None else weights
        for label, own in enumerate(_probabilities(model, x, count)[0]):
            member = labels == label
            centred = weights * (own - np.average(own, weights=weights))
            share = np.average(member, weights=weights)
            if np.ptp(own) > 1e-6 and centred @ member < -_FAR * np.sqrt(centred @ centred * share * (1 - share)):
                raise PredictionError(
                    f"gives the label {label} a lower probability in the rows that have it than in the others. Its "
                    "predict_proba must have a column for each label, in the order of an attribute classes_"
                )
    return values
