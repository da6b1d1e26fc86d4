"""The steps from each older format to the next. They work on saved states, before any record is built."""

from __future__ import annotations

from collections.abc import Callable

TAG = "__proxyci__"
"""The key under which a dict of a saved state says what it stands for."""
State = dict[str, object]
Step = Callable[[str, State], tuple[str, State]]
"""From a record's name and fields to those of the next format."""


def _carried(value: object, step: Step, seen: dict[int, object]) -> object:
    """Take a step in every record within a value. What is shared stays shared."""
    if not isinstance(value, tuple | list | dict):
        return value
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, dict):
        entries = {key: _carried(item, step, seen) for key, item in value.items()}
        if entries.get(TAG) == "record" and isinstance(state := entries["state"], dict):
            entries["name"], entries["state"] = step(str(entries["name"]), state)
        seen[id(value)] = entries
    else:
        seen[id(value)] = type(value)(_carried(item, step, seen) for item in value)
    return seen[id(value)]


def _without(state: State, *keys: str) -> State:
    return {key: value for key, value in state.items() if key not in keys}


def _from_1(name: str, state: State) -> tuple[str, State]:
    """Give each kind of study a record of its own, and turn the names of methods and families into records."""
    if name == "Study" and state["response"] is not None:
        return "ObservedStudy", _without(state, "proxies", "support", "anchor")
    if name == "Study":
        return "ClassStudy" if state["treatment"] is None else "HiddenStudy", _without(state, "response")
    if name == "Options":
        return "Plan", state | {"method": {TAG: "method", "name": state["method"]}}
    if name == "Proxy":
        return name, state | {"family": {TAG: "family", "name": state["family"]}}
    if name == "Support" and isinstance(recipe := state["recipe"], dict):
        keys = tuple(map(tuple, recipe.get("keys", ())))
        return name, _without(state, "recipe") | {"by": tuple(recipe.get("by", ())), "keys": keys}
    if name == "ProxyTable":
        return name, _without(state, "normal") | {"continuous": state["normal"]}
    return name, state


def _from_2(name: str, state: State) -> tuple[str, State]:
    """Keep every record: format 3 added a checksum around them."""
    return name, state


_STEPS: dict[int, Step] = {1: _from_1, 2: _from_2}
FORMAT_VERSION = len(_STEPS) + 1


def migrated(state: object, version: int) -> object:
    """Bring a saved state up to the present format."""
    for older in range(version, FORMAT_VERSION):
        state = _carried(state, _STEPS[older], {})
    return state
