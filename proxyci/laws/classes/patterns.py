"""Rows that show the same results, whatever their covariates. Tables need their sums only once for each such kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from proxyci.laws.classes.families import Family, Tabular
from proxyci.numerics.types import Array

_FEWEST_ROWS, _MOST_CELLS = 1500, 2**16


def few_kinds(families: Sequence[Family]) -> bool:
    """Tell whether every law is a table, and their joint cells can be listed."""
    return all(isinstance(f, Tabular) for f in families) and prod(f.size + 1 for f in families) <= _MOST_CELLS


@dataclass(frozen=True, eq=False)
class Joint:
    """``families`` have one row of each kind, and ``kind`` is that of every row."""

    families: tuple[Family, ...]
    kind: Array

    @classmethod
    def of(cls, families: Sequence[Family]) -> Joint | None:
        """Find the kinds, if every law is a table and they are much fewer than the rows."""
        tables, n = [family for family in families if isinstance(family, Tabular)], len(families[0].codes)
        if n < _FEWEST_ROWS or not few_kinds(families):
            return None
        cell = np.zeros(n, dtype=np.intp)
        for table in tables:
            cell *= table.size + 1
            cell += table.cells
        row = np.full(cell.max() + 1, -1)
        row[cell] = np.arange(n)
        if 3 * len(rows := row[row >= 0]) > n:
            return None
        kind, pseudo = (np.cumsum(row >= 0) - 1)[cell], tables[0].pseudo
        pseudo = None if pseudo is None else np.bincount(kind, pseudo)
        return cls(tuple(table.take(rows, pseudo) for table in tables), kind)

    def sums(self, lines: Array) -> Array:
        """Sum (m, n) lines within each kind."""
        return np.array([np.bincount(self.kind, line) for line in lines]).reshape(
            len(lines), len(self.families[0].codes)
        )

    def posterior(self, prior: Array, densities: Array) -> tuple[Array, Array]:
        """Return each row's class probabilities and log-likelihood, given each kind's (R, kinds) log densities."""
        top = densities.max(axis=0)
        posterior = np.exp(densities - top).take(self.kind, axis=1, mode="clip")
        posterior *= prior
        total = posterior.sum(axis=0)
        posterior *= 1 / total
        return posterior, np.add(np.log(total, out=total), top.take(self.kind, mode="clip"), out=total)
