"""Every error and warning that the package raises."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

__all__ = [
    "AssumptionWarning",
    "ConvergenceWarning",
    "InputWarning",
    "LabelWarning",
    "OverlapWarning",
    "ProxyCIError",
    "ProxyCIWarning",
    "SmallSampleWarning",
    "WeakProxyWarning",
]


class ProxyCIError(ValueError):
    """A refusal. The message names the cause and the remedy."""


class ProxyCIWarning(UserWarning):
    """The base class of every warning of the package."""


class InputWarning(ProxyCIWarning):
    """The data or a formula may not mean what was intended."""


class WeakProxyWarning(ProxyCIWarning):
    """A proxy does not separate the classes beyond sampling error."""


class OverlapWarning(ProxyCIWarning):
    """Some rows have almost no chance of one arm, or of having enough proxies."""


class ConvergenceWarning(ProxyCIWarning):
    """A fit stopped short of a proper maximum, or some bootstrap draws failed."""


class LabelWarning(ProxyCIWarning):
    """The rule that names the classes is in doubt, and with it the effect's sign."""


class AssumptionWarning(ProxyCIWarning):
    """The data contradict a model, or an estimate lies outside its possible range."""


class SmallSampleWarning(ProxyCIWarning):
    """An arm has too few clusters, rows or cases for its intervals to be trusted, even when corrected."""


_KINDS: list[type[Warning]] = [ProxyCIWarning, *ProxyCIWarning.__subclasses__()]
_CATEGORIES = {kind.__name__: kind for kind in _KINDS}


@dataclass(frozen=True)
class Note:
    """A sentence for the summary, and the name of the warning that goes with it, if any.

    Numerical code returns notes and never warns, so that a bootstrap draw or a fold stays
    quiet without anyone touching the warning filters.
    """

    text: str
    category: str | None = None

    @classmethod
    def warning(cls, category: type[ProxyCIWarning], text: str) -> Note:
        """Make a note that is also raised as a warning."""
        return cls(text, category.__name__)


def announce(notes: Iterable[Note]) -> None:
    """Raise the notes that are warnings, each pointing at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and is_internal(frame.f_globals.get("__name__", "")):
        level, frame = level + 1, frame.f_back
    for note in notes:
        if note.category is not None:
            warnings.warn(note.text, _CATEGORIES[note.category], stacklevel=level)


def is_internal(module: str) -> bool:
    """Tell whether a stack frame of this module lies between the user and the package."""
    parts = module.split(".")
    return parts[0] == "contextlib" or (parts[0] == "proxyci" and "tests" not in parts)


def suggest(name: object, known: Iterable[object]) -> str:
    """Return `` Did you mean 'x'?`` for the nearest known name, or nothing."""
    spellings = {str(option).lower(): option for option in known}
    close = get_close_matches(str(name).lower(), list(spellings), n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def check_choice(keyword: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a keyword's value unless it is one of the choices."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ProxyCIError(
            f"{keyword}={value!r} is not known. Choose from {', '.join(map(repr, options))}." + suggest(value, options)
        )
