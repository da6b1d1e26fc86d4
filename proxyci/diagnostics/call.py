"""The user's own call as Python source, so that advice can be that call with a change. It holds no row of the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from proxyci.frames.source import Scope
from proxyci.frames.tables import column_labels

_LINE = 74
_POSITIONAL = ("formula", "psi", "data")
_CROSS_FITTED = ("n_folds", "propensity_learner", "outcome_learner", "proxy_learner")
_OF_A_METHOD = ("cov_type", "omega", "basis", "n_basis", "proxy_learner")


def literal(value: object) -> str:
    """Write strings, numbers and their containers as source, with double quotes where they serve."""
    if isinstance(value, str):
        text = repr(str(value))
        return text if '"' in value or text[0] == '"' else f'"{text[1:-1]}"'
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{literal(key)}: {literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(literal, value)) + "," * (len(value) == 1) + ")"
    return "[" + ", ".join(map(literal, value)) + "]" if isinstance(value, list) else repr(value)


def _changed(given: dict[str, str], changes: Mapping[str, object]) -> dict[str, str]:
    """Set keywords, and take out those that are set to None."""
    merged = given | {key: literal(value) for key, value in changes.items()}
    return {key: text for key, text in merged.items() if changes.get(key, True) is not None}


@dataclass(frozen=True)
class Call:
    """The source of each argument of ``from_formula`` and of ``fit``. Without a formula, the rest is not known."""

    model: str
    built: dict[str, str] = field(default_factory=dict)
    fitted: dict[str, str] = field(default_factory=dict)

    def building(self, **changes: object) -> Call:
        """Change keywords of ``from_formula``."""
        return replace(self, built=_changed(self.built, changes))

    def fitting(self, **changes: object) -> Call:
        """Change keywords of ``fit``."""
        fitted = _changed(self.fitted, changes)
        if fitted.keys().isdisjoint(_CROSS_FITTED):  # no split is left to repeat
            fitted.pop("n_repeats", None)
        return replace(self, fitted=fitted)

    def under(self, method: str | None) -> Call:
        """Change the method, and take out the keywords that only some methods accept."""
        return self.fitting(method=method, **dict.fromkeys(_OF_A_METHOD))

    def __str__(self) -> str:
        first = [self.built[key] for key in _POSITIONAL if key in self.built] or ["..."]
        rest = [f"{key}={text}" for key, text in self.built.items() if key not in _POSITIONAL]
        options = [self.fitted["method"]] if "method" in self.fitted else []
        options += [f"{key}={text}" for key, text in self.fitted.items() if key != "method"]
        head, tail = f"{self.model}{'' if 'psi' in self.built else '.from_formula'}(", f").fit({', '.join(options)})"
        if len(short := head + ", ".join(first + rest) + tail) <= _LINE:
            return short
        return "\n".join([head, f"    {', '.join(first)},", *(f"    {line}," for line in rest), tail])


_BY_ROW = {"data", "weights", "groups", "strata", "validation", "validation_prob", "propensity", "folds", "omega"}
_BY_ROW |= {"freq_weights", "subset", "cov_kwds", "eval_env"}
_MAY_BE_BY_ROW: dict[str, type] = {"fpc": Mapping, "replicate_weights": pd.Index}
_NOT_QUOTED = {"cls", "self", "start_params"}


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
    given = {key: value for key, value in arguments.items() if value is not None and key not in _NOT_QUOTED}
    return {key: _quoted(key, value, given.get("data"), scope) for key, value in given.items()}
