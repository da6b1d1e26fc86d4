"""How to copy, seed and weight a scikit-learn estimator, however deeply it nests others."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.types import Array


def declared_type(learner: Any) -> str | None:
    """Read what a learner says that it is, by the tags of scikit-learn 1.6 or by the attribute that came before."""
    if steps := getattr(learner, "steps", None):
        return declared_type(steps[-1][1])
    with suppress(AttributeError):
        if kind := learner.__sklearn_tags__().estimator_type:
            return str(kind)
    if kind := getattr(learner, "_estimator_type", None):
        return str(kind)
    # A search has the type of what it tunes, whose older attribute it no longer passes on.
    return declared_type(learner.estimator) if hasattr(learner, "refit") and hasattr(learner, "estimator") else None


def is_classifier(learner: Any) -> bool:
    """Tell whether a learner says that it is a classifier or, if it does not say, gives probabilities."""
    kind = declared_type(learner)
    return kind == "classifier" or (kind != "regressor" and hasattr(learner, "predict_proba"))


def _parts(value: Any) -> Iterator[Any]:
    """Give an estimator and all that it holds, the candidates of a search and its splitters too."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _parts(item)
    elif not isinstance(value, type):
        yield value
        yield from _parts(value.get_params(deep=False)) if hasattr(value, "get_params") else ()


def fresh(learner: Any, seed: int) -> Any:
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


def takes_weights(learner: Any) -> bool:
    """Tell whether a learner, or a pipeline's last step, accepts ``sample_weight``."""
    parameters = inspect.signature(_last_step(learner).fit).parameters
    return "sample_weight" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def fit_weighted(model: Any, x: Any, y: Array, weights: Array) -> None:
    """Fit a fresh learner. Weights go where the user has routed them, and otherwise to each final step."""
    if not takes_weights(model):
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
