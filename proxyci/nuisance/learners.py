"""Nuisances from estimators with scikit-learn's ``fit`` and ``predict``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.predictions import PredictionError, means, probabilities
from proxyci.nuisance.scikit import declared_type, fit_weighted, fresh, is_classifier, takes_weights
from proxyci.numerics.types import Array
from proxyci.study import Design
from proxyci.study.levels import listing
from proxyci.study.rows import MAX_EXPANDED

_UNSUPERVISED = ("clusterer", "density_estimator", "DensityEstimator", "outlier_detector")
_MOST_ROWS = 200_000
"""The most rows that a table of counts is expanded to, for a learner that can take the rest as weights."""


def check_learner(keyword: str, learner: Any, *, needs: str | None) -> None:
    """Refuse what is not a learner, or is not of the kind that ``needs`` names."""
    if learner is None:
        return
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise ProxyCIError(f"{keyword} must be an estimator instance with fit and predict, not {learner!r}.")
    if declared_type(learner) in _UNSUPERVISED:
        raise ProxyCIError(f"{keyword} must be a classifier or a regressor. {name(learner)} ignores its target.")
    # Some classifiers, such as a stack, show only once they are fitted whether they give probabilities.
    if needs == "classifier" and not (is_classifier(learner) or hasattr(learner, "predict_proba")):
        raise ProxyCIError(f"{keyword} must be a classifier with predict_proba. {name(learner)} has none.")
    if needs == "regressor" and is_classifier(learner):
        raise ProxyCIError(
            f"{keyword} is fitted to a continuous target, so it must be a regressor. {name(learner)} is a classifier."
        )


def name(learner: Any) -> str:
    """Name a learner for messages and summaries."""
    return str(getattr(learner, "shown_as", type(learner).__name__))


def informative_columns(old: Design, new: Design, group: int | None) -> list[int]:
    """List the columns but the intercept and those that, with every row set to one group, are constant or repeats.

    The two designs have all the rows between them, so every fold gets the same columns.
    """
    kept = [i for i, name in enumerate(old.names) if i not in old.grouped and name != "Intercept"]
    if group is None:
        return kept
    designs = old.at(group), new.at(group)

    def column(i: int) -> Array:
        return np.hstack([design.columns[i] for design in designs])

    for i in sorted(old.grouped):
        if np.ptp(own := column(i)) > 0 and not any(np.array_equal(own, column(j)) for j in kept):
            kept.append(i)
    return kept


def _repeated(x: Array, targets: Array, weights: Array, counts: Array, most: int) -> tuple[Array, Array, Array]:
    """Give each observation a row, or, if there are more than ``most``, each equal share of them.

    A learner's leaves, bootstrap samples and own folds count rows and not weights. On the few rows of a table, a tree
    would make no split.
    """
    copies = np.ceil(counts * min(most / counts.sum(), 1.0)).astype(np.intp)
    rows = np.random.default_rng(0).permutation(np.arange(len(counts)).repeat(copies))
    return x[:, rows], targets[:, rows], (weights / copies)[rows]


def _fitted(learner: Any, x: Any, y: Array, weights: Array | None, seed: int) -> Any:
    model = fresh(learner, seed)
    if weights is None:
        model.fit(x, y)
    else:
        fit_weighted(model, x, y, weights)
    if not hasattr(model, "predict_proba") and (is_classifier(model) or hasattr(model, "classes_")):
        raise ProxyCIError(
            f"{name(learner)} gives hard labels and no predict_proba, and a risk of 0 or 1 would bias the estimate or "
            "its standard error. Wrap it in scikit-learn's CalibratedClassifierCV, or use another learner."
        )
    return model


def _classified(learner: Any, x: Any, targets: Array, weights: Array | None, new: Any, seed: int) -> Array:
    # XGBoost, for one, takes only the labels 0 to K − 1, and a group or a fold may lack a level.
    present, labels = np.unique(targets.argmax(axis=0), return_inverse=True)
    result = np.zeros((len(targets), len(new)))
    result[present] = probabilities(_fitted(learner, x, labels, weights, seed), new, x, labels, weights)
    return result


def _regressed(learner: Any, x: Any, targets: Array, weights: Array | None, new: Any, seed: int, shares: bool) -> Array:
    result, implied = np.zeros((len(targets), len(new))), shares and len(targets) > 1
    for j in range(implied, len(targets)):
        model = _fitted(learner, x, targets[j], weights, seed)
        if hasattr(model, "classes_") and declared_type(model) != "regressor":
            raise PredictionError("turned out to be a classifier once fitted. Derive it from ClassifierMixin")
        result[j] = means(model, new)
    if implied:
        result[0] = 1 - result.sum(axis=0)
    return result


def learn(
    learner: Any,
    names: Sequence[str],
    x: Array,
    targets: Array,
    weights: Array,
    new: Array,
    seed: int,
    shares: bool = True,
    *,
    classify: bool = False,
    counts: Array | None = None,
) -> Array:
    """Fit (T, n) targets on (p, n) features, and predict at ``new``: (T, m).

    Several targets that are ``shares`` sum to one. A classifier needs them to be indicators. The learner gets a data
    frame with these ``names``, or an array if it fails on that: some libraries refuse a name such as ``g[T.b]``.
    With ``classify``, it is asked for probabilities whatever its tags say. Row i stands for ``counts[i]``
    observations, which share its weight.
    """
    if not len(x) or not np.ptp(targets, axis=1).any():
        return np.zeros((len(targets), new.shape[1])) + (targets @ weights / weights.sum())[:, None]
    if counts is not None and counts.max() > 1:
        most = _MOST_ROWS if takes_weights(learner) else MAX_EXPANDED
        x, targets, weights = _repeated(x, targets, weights, counts, most)
    given, errors = weights if np.any(weights != 1) else None, []
    for form in (lambda values: pd.DataFrame(values.T.copy(), columns=list(names)), lambda values: values.T.copy()):
        try:
            if classify or is_classifier(learner):
                return _classified(learner, form(x), targets, given, form(new), seed)
            return _regressed(learner, form(x), targets, given, form(new), seed, shares)
        except PredictionError as error:
            raise ProxyCIError(f"The learner {name(learner)} {error}.") from None
        except ProxyCIError:
            raise
        except Exception as error:  # the user's own code may raise anything
            errors.append(error)
    raise ProxyCIError(
        f"The learner {name(learner)} failed on the columns {listing(names, 12)}: {errors[0]}"
    ) from errors[0]
