"""Reading and checking the arguments of a plan."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from proxyci.arguments import real_number, whole_number
from proxyci.design.cohort.times import MAX_TIMES
from proxyci.design.truth import MEASURES, amounts
from proxyci.exceptions import ProxyCIError, suggest
from proxyci.numerics.arrays import Array
from proxyci.planning.binary import Binary
from proxyci.planning.measured import Measured
from proxyci.planning.outcome import Outcome
from proxyci.planning.visits import Repeated

_EDGE = 1e-7
"""How far a perfect test is taken to be from 0 or 1, where its information is infinite."""


def read_share(keyword: str, value: Any, *, whole: bool = False) -> float:
    """Refuse anything but a number between 0 and 1. It may be 1 if ``whole``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not (0 < float(value) < 1 or (whole and value == 1)):
        raise ProxyCIError(f"{keyword} must be above 0 and {'at most' if whole else 'below'} 1, not {value!r}.")
    return float(value)


def _check_keys(keyword: str, given: Any, known: list[str], example: str) -> None:
    """Refuse anything but a dict with some of the known keys."""
    if not isinstance(given, Mapping):
        raise ProxyCIError(f"{keyword} must be a dict, such as {example}.")
    for key in given:
        if key not in known:
            raise ProxyCIError(f"{keyword} has {key!r}, which is none of {known}.{suggest(key, known)}")


def _tested(tested: Any, names: tuple[str, ...]) -> Array:
    _check_keys("tested", tested := {} if tested is None else tested, list(names), f"{{{names[-1]!r}: 0.3}}")
    return np.array([read_share(f"The share tested by {name!r}", tested.get(name, 1), whole=True) for name in names])


def _test(name: str, given: Any) -> Array:
    """Return a test's chance of a positive result in each class, and the people behind each."""
    _check_keys(f"The accuracy of {name!r}", given, list(MEASURES), "{'sensitivity': 0.85, 'specificity': 0.95}")
    if len(given) < 2:
        raise ProxyCIError(f"A plan needs both the sensitivity and the specificity of {name!r}.")
    pairs = [amounts(given[measure], f"The {measure} of {name!r}") for measure in MEASURES]
    # A perfect record gains half an error, as it does in a fit.
    right = np.array([r if n is None else r / (n + 0.5 * (r == n)) for r, n in pairs]).clip(_EDGE, 1 - _EDGE)
    if right.sum() <= 1 + 1e-6:
        raise ProxyCIError(f"The sensitivity plus the specificity of {name!r} is at or under one: it is no test.")
    return np.array([[1 - right[0], right[1]], [np.inf if n is None else n for _, n in pairs]])


def read_outcome(risk0: Any, risk1: Any, accuracy: Any, effect: Any, reliability: Any, tested: Any) -> Outcome:
    """Describe a binary outcome, or a continuous one."""
    binary = [value is not None for value in (risk0, risk1, accuracy)]
    continuous = [value is not None for value in (effect, reliability)]
    if any(binary) == any(continuous) or not (all(binary) or all(continuous)):
        raise ProxyCIError(
            "Give risk0, risk1 and accuracy for a binary outcome, or else effect and reliability for a continuous one."
        )
    given = accuracy if all(binary) else reliability
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
        example = "{'W': {'sensitivity': 0.85, 'specificity': 0.95}}" if all(binary) else "{'W': 0.7}"
        raise ProxyCIError(
            f"{'accuracy' if all(binary) else 'reliability'} must be a dict by proxy, such as {example}."
        )
    names = tuple(given)
    if all(binary):
        rates, sources = np.array([_test(name, given[name]) for name in names]).transpose(1, 2, 0)
        return Binary(
            names,
            _tested(tested, names),
            np.array([read_share("risk0", risk0), read_share("risk1", risk1)]),
            rates,
            sources,
        )
    reliable = np.array([read_share(f"The reliability of {name!r}", given[name], whole=True) for name in names])
    noise = np.maximum(1 / reliable - 1, 1e-5)
    return Measured(names, _tested(tested, names), real_number("effect", effect, -100, 100), noise)


def over_visits(outcome: Outcome, visits: Any, verified: float) -> Repeated:
    """Describe the same tests, repeated at so many visits."""
    if not isinstance(outcome, Binary) or verified:
        raise ProxyCIError(
            "visits= plans for an event and binary tests, so leave out effect, reliability and validated."
        )
    return Repeated(**vars(outcome), visits=whole_number("visits", visits, 1, MAX_TIMES))


def read_costs(costs: Any, outcome: Outcome, verified: float) -> dict[str, float]:
    """Refuse costs that leave out something that the study uses."""
    if costs is None:
        return {}
    _check_keys("costs", costs, ["person", "visit", "check", *outcome.names], "{'person': 100, 'check': 300, 'W': 20}")
    if lacking := [key for key in ("person", *outcome.names, *["check"] * (verified > 0)) if key not in costs]:
        raise ProxyCIError(f"costs lacks {lacking}. Give 0 for whatever is free.")
    return {key: real_number(f"The cost of {key!r}", value, 0, np.inf) for key, value in costs.items()}
