"""A cell's fingerprint is what its first two replicates give. While it stays, the cell's stored rows are trusted."""

from __future__ import annotations

import time
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cells import Cell, Replicate

SEED = 0
TOLERANCE = 0.01
"""In standard errors."""

Fingerprint = list[dict[str, Any]]


class Move(NamedTuple):
    """How far something moved, in standard errors, and what it was. A change in kind is infinitely far."""

    size: float
    what: str

    def __str__(self) -> str:
        return self.what if np.isinf(self.size) else f"{self.what} moved by {self.size:.3g} SE"


def _plain(replicate: Replicate) -> dict[str, Any]:
    # As text, since JSON has no infinite numbers.
    estimates = {name: " ".join(f"{value:.8g}" for value in values) for name, values in replicate.estimates.items()}
    findings = {name: None if found is None else bool(found) for name, found in replicate.findings.items()}
    return {"estimates": estimates, "findings": findings}


def take(cell: Cell, quick: bool = False) -> tuple[Fingerprint, float]:
    """Return a cell's fingerprint, and the CPU seconds of one replicate.

    It begins with the cell's stand-in, if it has one, and a quick one stops there.
    """
    kinds = [] if cell.stand_in is None else [cell.stand_in]
    if not kinds or (cell.steady and not quick):
        kinds.append(cell.replicate)
    fingerprint, seconds = [], []
    for replicate, number in product(kinds, range(2)):
        started = time.process_time()
        fingerprint.append(_plain(replicate(SEED, number)))
        seconds.append(time.process_time() - started)
    return fingerprint, min(seconds[-2:])


def _distance(old: str, new: str) -> float:
    before, after = np.array(old.split(), float), np.array(new.split(), float)
    if before.shape != after.shape:
        return np.inf
    same = (before == after) | (np.isnan(before) & np.isnan(after))
    with np.errstate(all="ignore"):
        gaps = np.abs(after - before)[~same] / before[1]
    return float(np.where(np.isfinite(gaps) & np.isfinite(before[1]), gaps, np.inf).max(initial=0))


def _moves(old: dict[str, Any], new: dict[str, Any]) -> Iterator[Move]:
    for name in old["estimates"] | new["estimates"]:
        if name not in new["estimates"]:
            yield Move(np.inf, f"'{name}' is no longer given")
        elif name not in old["estimates"]:
            yield Move(np.inf, f"'{name}' was not given before")
        else:
            size = _distance(old["estimates"][name], new["estimates"][name])
            yield Move(size, f"'{name}'" if np.isfinite(size) else f"'{name}' has other figures")
    for name in old["findings"] | new["findings"]:
        before, after = (one["findings"].get(name, "absent") for one in (old, new))
        if before != after:
            yield Move(np.inf, f"'{name}' went from {before} to {after}")


def largest_move(old: Fingerprint, new: Fingerprint) -> Move:
    """Compare two fingerprints of one cell, of which the new may be a quick one."""
    if len(new) > len(old):
        return Move(np.inf, "its record lacks some replicates")
    moves = (move for pair in zip(old, new, strict=False) for move in _moves(*pair))
    return max(moves, key=lambda move: move.size, default=Move(0.0, "nothing"))
