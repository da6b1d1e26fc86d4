"""The source text of the arguments of a user's call. It never holds a row of the data."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from proxyci.diagnostics.call import literal
from proxyci.frames.scope import Scope
from proxyci.frames.tables import column_labels

_BY_ROW = {"data", "weights", "groups", "strata", "validation", "validation_prob", "propensity", "folds", "omega"}
_BY_ROW |= {"freq_weights", "subset", "cov_kwds", "eval_env"}
_MAY_BE_BY_ROW: dict[str, type] = {"fpc": Mapping, "replicate_weights": pd.Index}
_IDLE = {"cls", "self", "start_params"}


def _plain(value: object) -> object:
    """Turn a value into strings, finite numbers and their containers, or raise TypeError."""
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list | range):
        return (tuple if isinstance(value, tuple) else list)(map(_plain, value))
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    raise TypeError(value)


def _name(value: object, scope: Scope) -> str:
    """Find the user's name for a value. A notebook's own names start with an underscore."""
    return next((name for name, other in scope.items() if other is value and not name.startswith("_")), "")


def _quoted(keyword: str, value: object, data: object, scope: Scope) -> str:
    by_row = keyword in _BY_ROW or not isinstance(value, _MAY_BE_BY_ROW.get(keyword, object))
    if keyword == "cov_kwds" and isinstance(value, Mapping) and "groups" in value and not _name(value, scope):
        return f'{{"groups": {_quoted("groups", value["groups"], data, scope)}}}'
    if isinstance(value, list | tuple) and keyword in _BY_ROW | _MAY_BE_BY_ROW.keys():
        by_row = not all(isinstance(name, str) and name in (column_labels(data) or ()) for name in value)
    if not by_row or np.isscalar(value):
        try:
            return literal(_plain(value))
        except TypeError:
            pass
    if name := _name(value, scope):
        return name
    if isinstance(value, pd.Series) and isinstance(data, pd.DataFrame) and value.equals(data.get(value.name)):
        return f"{_name(data, scope) or 'data'}[{literal(_plain(value.name))}]"
    return " ".join(repr(value).split()) if hasattr(value, "get_params") and "array" not in repr(value) else keyword


def quoted(arguments: Mapping[str, object], scope: Scope) -> dict[str, str]:
    """Write each argument as a literal, or else by the user's name for it, or else by its keyword's."""
    given = {key: value for key, value in arguments.items() if value is not None and key not in _IDLE}
    return {key: _quoted(key, value, given.get("data"), scope) for key, value in given.items()}
