"""Nuisances from estimators with scikit-learn's ``fit`` and ``predict``."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.types import Array
from proxyci.study import Design


def check_learner(keyword: str, learner: Any, *, needs: str | None) -> None:
    """Refuse what is not a learner, or is not of the kind that ``needs`` names."""
    if learner is None:
        return
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise ProxyCIError(f"{keyword} must be an estimator instance with fit and predict, not {learner!r}.")
    if needs == "classifier" and not hasattr(learner, "predict_proba"):
        raise ProxyCIError(f"{keyword} must be a classifier with predict_proba. {name(learner)} has none.")
    if needs == "regressor" and hasattr(learner, "predict_proba"):
        raise ProxyCIError(
            f"{keyword} is fitted to a continuous target, so it must be a regressor. {name(learner)} is a classifier."
        )


def name(learner: Any) -> str:
    """Name a learner for messages and summaries."""
    return str(getattr(learner, "shown_as", type(learner).__name__))


def informative_columns(design: Design, arm: int | None = None) -> list[int]:
    """List the columns that, with every row set to one arm, are neither constant nor repeats."""
    kept: dict[int, Array] = {}
    for i in sorted(range(len(design.columns)), key=lambda i: i in design.by_arm):
        column = design.by_arm[i][arm] if arm is not None and i in design.by_arm else design.columns[i]
        repeated = i in design.by_arm and any(np.array_equal(column, other) for other in kept.values())
        if np.ptp(column) > 0 and not repeated:
            kept[i] = column
    return list(kept)


def _fresh(learner: Any, seed: int) -> Any:
    """Copy a learner, and seed it if the user has not."""
    if not hasattr(learner, "get_params"):
        return copy.deepcopy(learner)
    try:
        from sklearn.base import clone
    except ImportError:
        clone = copy.deepcopy
    fresh = clone(learner)
    unseeded = [key for key, value in fresh.get_params().items() if key.endswith("random_state") and value is None]
    return fresh.set_params(**dict.fromkeys(unseeded, seed % 2**32)) if unseeded else fresh


def _weight_keyword(learner: Any) -> str:
    if hasattr(learner, "steps"):
        step, last = learner.steps[-1]
        return f"{step}__{_weight_keyword(last)}"
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" not in parameters and not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        raise ProxyCIError(
            f"{name(learner)} takes no sample_weight, which sampling weights and the bootstrap need. "
            "Use a learner that does."
        )
    return "sample_weight"


def learn(learner: Any, x: Array, targets: Array, weights: Array, new: Array, seed: int, shares: bool = True) -> Array:
    """Fit (T, n) targets on (p, n) features, and predict at ``new``: (T, m).

    Several targets that are ``shares`` sum to one. A classifier needs them to be indicators.
    """
    result = np.zeros((len(targets), new.shape[1]))
    if not len(x) or not np.ptp(targets, axis=1).any():
        return result + (targets @ weights / weights.sum())[:, None]
    keywords = {_weight_keyword(learner): weights} if np.any(weights != 1) else {}
    x, new = np.ascontiguousarray(x.T), np.ascontiguousarray(new.T)
    try:
        if hasattr(learner, "predict_proba"):
            labels, model = targets.argmax(axis=0), _fresh(learner, seed)
            model.fit(x, labels, **keywords)
            result[getattr(model, "classes_", np.unique(labels))] = np.asarray(model.predict_proba(new)).T
        else:
            implied = shares and len(targets) > 1
            for j in range(implied, len(targets)):
                model = _fresh(learner, seed)
                model.fit(x, targets[j], **keywords)
                result[j] = np.ravel(model.predict(new))
            if implied:
                result[0] = 1 - result.sum(axis=0)
    except Exception as error:
        raise ProxyCIError(f"The learner {name(learner)} failed: {error}") from error
    if not np.isfinite(result).all():
        raise ProxyCIError(f"The learner {name(learner)} predicted values that are not finite.")
    return result
