"""Checks of the keywords that public functions take."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from proxyci.exceptions import ProxyCIError, suggest

P = ParamSpec("P")
T = TypeVar("T")


class _CallError(ProxyCIError, TypeError):
    """A wrong call, which Python's own convention makes a TypeError."""


class Remembering(ABC):
    """What a ``strict`` function returns, if it is to know the arguments that the user gave."""

    @abstractmethod
    def _remember(self, arguments: Mapping[str, object]) -> None: ...


def strict(function: Callable[P, T]) -> Callable[P, T]:
    """Refuse an unknown keyword with the nearest known one, and a call that lacks a required one."""
    return _checked(function, inspect.signature(function))


def extends(other: Callable[..., Any], without: Collection[str] = ()) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Like ``strict``, for a function whose ``**keywords`` are the optional ones of another, but for some."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)
        own = list(signature.parameters.values())[:-1]
        named = {*signature.parameters, *without}
        rest = [p for name, p in inspect.signature(other).parameters.items() if name not in named]
        return _checked(function, signature.replace(parameters=own + rest))

    return decorate


def _checked(function: Callable[P, T], signature: inspect.Signature) -> Callable[P, T]:
    known = [name for name in signature.parameters if name not in ("self", "cls")]

    name = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for keyword in kwargs:
            if keyword not in known:
                hint = suggest(keyword, known) or f" It takes {', '.join(known)}."
                raise _CallError(f"{name}() has no keyword {keyword!r}.{hint}")
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise _CallError(f"{name}(): {error}.") from None
        result = function(*args, **kwargs)
        made = args[0] if function.__name__ == "__init__" else result
        if isinstance(made, Remembering):
            made._remember(bound.arguments)
        return result

    vars(checked)["__signature__"] = signature
    return checked


def whole_number(keyword: str, value: Any, least: int, most: float = float("inf")) -> int:
    """Refuse anything but a whole number within bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == float("inf") else f"from {least} to {most:,}"
        raise ProxyCIError(f"{keyword} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def real_number(keyword: str, value: Any, least: float, below: float) -> float:
    """Refuse anything but a number in [least, below)."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < below:
        raise ProxyCIError(f"{keyword} must be a number of at least {least:g} and below {below:g}, not {value!r}.")
    return float(value)


def floats(given: Any) -> NDArray[np.float64]:
    """Read a number or an array of them, with at least one axis. Anything else is empty, for the caller to refuse."""
    try:
        return np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return np.empty(0)
