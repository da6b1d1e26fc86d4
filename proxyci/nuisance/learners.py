"""Nuisances from estimators with scikit-learn's ``fit`` and ``predict``."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.study import Design
from proxyci.study.levels import listing
from proxyci.study.rows import MAX_EXPANDED

_ROUNDING = 1e-3
_FAR = 4.0  # standard errors
_UNSUPERVISED = ("clusterer", "density_estimator", "DensityEstimator", "outlier_detector")
_MOST_ROWS = 200_000
"""The most rows that a table of counts is expanded to, for a learner that can take the rest as weights."""


# Copying, seeding and weighting a learner, however deeply it nests others


def _declared_type(learner: Any) -> str | None:
    """Read what a learner says that it is, by the tags of scikit-learn 1.6 or by the attribute that came before."""
    if steps := getattr(learner, "steps", None):
        return _declared_type(steps[-1][1])
    with suppress(AttributeError):
        if kind := learner.__sklearn_tags__().estimator_type:
            return str(kind)
    if kind := getattr(learner, "_estimator_type", None):
        return str(kind)
    # A search has the type of what it tunes, whose older attribute it no longer passes on.
    return _declared_type(learner.estimator) if hasattr(learner, "refit") and hasattr(learner, "estimator") else None


def is_classifier(learner: Any) -> bool:
    """Tell whether a learner says that it is a classifier or, if it does not say, gives probabilities."""
    kind = _declared_type(learner)
    return kind == "classifier" or (kind != "regressor" and hasattr(learner, "predict_proba"))


def _parts(value: Any) -> Iterator[Any]:
    """Give an estimator and all that it holds, the candidates of a search and its splitters too."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _parts(item)
    elif not isinstance(value, type):
        yield value
        yield from _parts(value.get_params(deep=False)) if hasattr(value, "get_params") else ()


def _fresh(learner: Any, seed: int) -> Any:
    """Copy a learner, and seed whichever of its parts the user has not."""
    try:
        from sklearn.base import clone
    except ImportError:
        clone = copy.copy
    # A frozen estimator is its own clone.
    model = copy.deepcopy(clone(learner) if hasattr(learner, "get_params") else learner)
    for part in _parts(model):
        if hasattr(part, "get_params"):
            if part.get_params(deep=False).get("random_state", 0) is None:
                part.set_params(random_state=seed % 2**32)
        elif hasattr(part, "split") and getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
            part.random_state = seed % 2**32
    return model


@cache
def _weighted(pipeline: type) -> type:
    """Make a kind of pipeline that hands ``sample_weight`` to its last step, as a search or a stack supposes."""

    def fit(self: Any, X: Any, y: Any = None, sample_weight: Any = None, **keywords: Any) -> Any:
        if sample_weight is not None:
            keywords[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return pipeline.fit(self, X, y, **keywords)  # type: ignore[attr-defined]

    return type(pipeline.__name__, (pipeline,), {"fit": fit})


def _last_step(learner: Any) -> Any:
    if hasattr(learner, "steps"):
        return _last_step(learner.steps[-1][1])
    if not hasattr(learner, "fit"):
        raise ProxyCIError(f"A pipeline must end in an estimator, not in {learner!r}.")
    return learner


def _takes_weights(learner: Any) -> bool:
    """Tell whether a learner, or a pipeline's last step, accepts ``sample_weight``."""
    parameters = inspect.signature(_last_step(learner).fit).parameters
    return "sample_weight" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _fit_weighted(model: Any, x: Any, y: Array, weights: Array) -> None:
    """Fit a fresh learner. Weights go where the user has routed them, and otherwise to each final step."""
    if not _takes_weights(model):
        raise ProxyCIError(
            f"{type(_last_step(model)).__name__} takes no sample_weight, which sampling weights and the bootstrap "
            "need. Use a learner that does."
        )
    parts = list({id(part): part for part in _parts(model)}.values())
    try:
        from sklearn import config_context
        from sklearn.exceptions import UnsetMetadataPassedError
    except ImportError:
        model.fit(x, y, sample_weight=weights)
        return
    # The requests travel with the learner, and the setting may have ended with the user's with block.
    if any("_metadata_request" in getattr(part, "__dict__", ()) for part in parts):
        with suppress(UnsetMetadataPassedError), config_context(enable_metadata_routing=True):
            model.fit(x, y, sample_weight=weights)
            return
    for part in parts:
        if hasattr(part, "steps") and hasattr(part, "fit"):
            part.__class__ = _weighted(part.__class__)
    with config_context(enable_metadata_routing=False):
        model.fit(x, y, sample_weight=weights)


# What a fitted learner returns, matched to the rows and the labels, and checked


class _PredictionError(Exception):
    """What a learner did wrong, as words that follow its name."""


def _numbers(given: Any, rows: int) -> Array:
    """Read predictions as (rows, columns)."""
    if isinstance(given, pd.Series | pd.DataFrame) and set(given.index) == set(range(rows)):
        given = given.sort_index()
    values = np.asarray(given, dtype=float)
    if values.ndim == 3 and len(values) == 1:  # a list with an array for each target
        values = values[0]
    if values.ndim not in (1, 2) or len(values) != rows:
        raise _PredictionError(f"predicted an array of shape {values.shape} for {rows:,} rows. It must give one a row")
    if not np.isfinite(values).all():
        raise _PredictionError("predicted values that are not finite")
    return values.reshape(rows, -1)


def _means(model: Any, new: Any) -> Array:
    """Return a regressor's prediction in each row."""
    values = _numbers(model.predict(new), len(new))
    if values.shape[1] != 1:
        raise _PredictionError(f"predicted {values.shape[1]} columns for one target. It must give the mean alone")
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
        raise _PredictionError(
            f"was fitted to the labels {listing(range(count))}, but its classes_ are {listing(classes)}. It must learn "
            "from the labels that fit() is given"
        )
    return labels


def _probabilities(model: Any, new: Any, count: int) -> tuple[Array, bool]:
    """Return (count, rows) probabilities, and whether the learner said which label each is of."""
    given = model.predict_proba(new)
    values, labels = _numbers(given, len(new)).T, _column_labels(model, given, count)
    if values.min() < -1e-6 or values.max() > 1 + 1e-6:
        raise _PredictionError(
            f"gave values from {values.min():.3g} to {values.max():.3g} in predict_proba, which are not probabilities"
        )
    values, stated = values.clip(0, 1), labels is not None and len(labels) == len(values)
    if count == 2 and len(values) == 1 and labels != [1, 0]:
        return np.vstack([values, 1 - values] if labels == [0] else [1 - values, values]), stated
    if len(values) < count or values[count:].max(initial=0) > 1e-6:
        raise _PredictionError(
            f"gave predict_proba the shape {values.T.shape} for {count} labels. It must have a column for each, in the "
            "order of classes_"
        )
    if np.abs((sums := values.sum(axis=0)) - 1).max() > _ROUNDING:
        raise _PredictionError(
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
                raise _PredictionError(
                    f"gives the label {label} a lower probability in the rows that have it than in the others. Its "
                    "predict_proba must have a column for each label, in the order of an attribute classes_"
                )
    return values


# Fitting a nuisance


def check_learner(keyword: str, learner: Any, *, needs: str | None) -> None:
    """Refuse what is not a learner, or is not of the kind that ``needs`` names."""
    if learner is None:
        return
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise ProxyCIError(f"{keyword} must be an estimator instance with fit and predict, not {learner!r}.")
    if _declared_type(learner) in _UNSUPERVISED:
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
    model = _fresh(learner, seed)
    if weights is None:
        model.fit(x, y)
    else:
        _fit_weighted(model, x, y, weights)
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
        if hasattr(model, "classes_") and _declared_type(model) != "regressor":
            raise _PredictionError("turned out to be a classifier once fitted. Derive it from ClassifierMixin")
        result[j] = _means(model, new)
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
        most = _MOST_ROWS if _takes_weights(learner) else MAX_EXPANDED
        x, targets, weights = _repeated(x, targets, weights, counts, most)
    given, errors = weights if np.any(weights != 1) else None, []
    for form in (lambda values: pd.DataFrame(values.T.copy(), columns=list(names)), lambda values: values.T.copy()):
        try:
            if classify or is_classifier(learner):
                return _classified(learner, form(x), targets, given, form(new), seed)
            return _regressed(learner, form(x), targets, given, form(new), seed, shares)
        except _PredictionError as error:
            raise ProxyCIError(f"The learner {name(learner)} {error}.") from None
        except ProxyCIError:
            raise
        except Exception as error:  # the user's own code may raise anything
            errors.append(error)
    raise ProxyCIError(
        f"The learner {name(learner)} failed on the columns {listing(names, 12)}: {errors[0]}"
    ) from errors[0]
