"""The ``accuracy`` keyword."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from proxyci.design.proxies import Names, by_proxy
from proxyci.exceptions import ProxyCIError, suggest
from proxyci.frames.words import locate
from proxyci.study import Accuracy, ClassStudy
from proxyci.study.levels import listing

MEASURES = ("specificity", "sensitivity")
_EXAMPLE = "{'W': {'sensitivity': (85, 100), 'specificity': 0.99}}"
_EVERY_ARM = object()


def _entries(given: Any, arm: object = _EVERY_ARM) -> Iterator[tuple[int, object, Any]]:
    """Give one proxy's statements as class, arm and value. The arms may be the outer keys or the inner."""
    if not isinstance(given, Mapping) or not given:
        raise ProxyCIError(f"accuracy must give each proxy a sensitivity, a specificity or both, as in {_EXAMPLE}.")
    for key, value in given.items():
        if key in MEASURES and isinstance(value, Mapping) and arm is _EVERY_ARM:
            yield from ((MEASURES.index(key), level, own) for level, own in value.items())
        elif key in MEASURES:
            yield MEASURES.index(key), arm, value
        elif isinstance(value, Mapping) and arm is _EVERY_ARM:
            yield from _entries(value, key)
        else:
            raise ProxyCIError(f"accuracy has {key!r}, not 'sensitivity' or 'specificity'.{suggest(key, MEASURES)}")


def _by_proxy(accuracy: Any, names: Names) -> list[list[tuple[int, object, Any]]]:
    if accuracy is not None and not isinstance(accuracy, Mapping):
        raise ProxyCIError(f"accuracy must be a dict by proxy, such as {_EXAMPLE}.")
    return [[] if given is None else list(_entries(given)) for given in by_proxy(accuracy, names, "accuracy")]


def differs_by_arm(accuracy: Any, names: Names) -> list[bool]:
    """Tell for each proxy whether its accuracy is stated arm by arm."""
    return [any(arm is not _EVERY_ARM for _, arm, _ in entries) for entries in _by_proxy(accuracy, names)]


def amounts(value: Any, what: str) -> tuple[float, float | None]:
    """Read a value that is taken as exact, or the counts (right, tested)."""
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1:
        return float(value), None
    pair = list(value) if isinstance(value, tuple | list | np.ndarray) and np.ndim(value) == 1 else []
    if len(pair) == 2 and all(isinstance(number, Real) and float(number).is_integer() for number in pair):
        right, tested = map(float, pair)
        if 0 <= right <= tested and tested > 0:
            return right, tested
    raise ProxyCIError(f"{what} must be a value from 0 to 1, or whole counts (right, tested), not {value!r}.")


def _positive_level(study: ClassStudy, k: int) -> int:
    proxy = study.proxies[k]
    part = proxy.parts[0]
    if len(study.support.labels) != 2 or len(proxy.parts) > 1 or len(part.levels or ()) != 2:
        raise ProxyCIError(
            f"accuracy= needs two classes and a proxy with two levels, outside any block, which {proxy.name!r} "
            "in this model is not. Cut it at the threshold that the accuracy refers to."
        )
    if study.support.values is None:
        positive = locate(study.support.labels[1:], part.levels or ())[0]
    else:
        positive = int(not (study.anchor.proxy == k and study.anchor.sign < 0)) if part.directed else -1
    if positive < 0:
        raise ProxyCIError(
            f"accuracy= cannot tell which of {listing(part.levels or ())} is the positive result of {part.name!r}. "
            "Code it as 0 and 1."
        )
    return positive


def _arm(study: ClassStudy, key: object, what: str) -> int | None:
    if key is _EVERY_ARM:
        return None
    if study.treatment is None:
        raise ProxyCIError(f"{what} is given by arm, and this model has no treatment.")
    if (arm := locate([key], study.treatment.levels)[0]) < 0:
        raise ProxyCIError(f"{what} is given for {key!r}, and the arms are {listing(study.treatment.levels)}.")
    return arm


def _check_useful(statements: list[Accuracy], name: str) -> None:
    for i, first in enumerate(statements):
        for second in statements[:i]:
            if first.group != second.group and None not in (first.group, second.group):
                continue
            if first.of_class == second.of_class:
                raise ProxyCIError(f"accuracy gives the {first.measure} of {name!r} twice for one arm.")
            if (total := sum(s.right / (s.tested or 1) for s in (first, second))) <= 1 + 1e-12:
                raise ProxyCIError(
                    f"The sensitivity plus the specificity of {name!r} is {total:.3g}, at or under one, so the test "
                    "would be no better than a coin. Check the values, and that the higher level is the positive one."
                )


def read_accuracy(study: ClassStudy, accuracy: Any, names: Names) -> tuple[Accuracy, ...]:
    """Check what is stated of the proxies' accuracy."""
    found: list[Accuracy] = []
    for k, (proxy, entries) in enumerate(zip(study.proxies, _by_proxy(accuracy, names), strict=True)):
        own = []
        for j, key, value in entries:
            what, positive = f"The {MEASURES[j]} of {proxy.name!r}", _positive_level(study, k)
            own.append(Accuracy(k, j, positive if j else 1 - positive, *amounts(value, what), _arm(study, key, what)))
        _check_useful(own, proxy.name)
        found += own
    return tuple(found)
