"""Discrete laws written out cell by cell, so that a weighted mean is an exact expectation."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import softmax

SHARE_OF_C = np.array([0.6, 0.4])
PROPENSITY = np.array([0.3, 0.65])


@dataclass
class Population:
    """``outcome`` is P(Y | A, C) as (a, c, y), and each of ``tables`` is P(X | A, C, Y) as (a, c, y, x)."""

    outcome: np.ndarray
    tables: list

    @property
    def names(self):
        return [f"X{k}" for k in range(len(self.tables))]

    @property
    def support(self):
        return tuple(range(self.outcome.shape[2]))

    @property
    def means(self):
        return self.outcome @ np.array(self.support) @ SHARE_OF_C

    @property
    def ate(self):
        return self.means[1] - self.means[0]

    def cells(self):
        """Every (A, C, Y, proxies) with its probability ``p``."""
        shape = (*self.outcome.shape, *(table.shape[3] for table in self.tables))
        a, c, y, *x = np.array(list(product(*map(range, shape)))).T
        p = SHARE_OF_C[c] * np.where(a, PROPENSITY[c], 1 - PROPENSITY[c]) * self.outcome[a, c, y]
        for table, level in zip(self.tables, x, strict=True):
            p = p * table[a, c, y, level]
        return pd.DataFrame({"A": a, "C": c, "Y": y, **dict(zip(self.names, x, strict=True)), "p": p})

    def frame(self, rows=4000):
        return spread(self.cells(), rows)


def spread(cells, rows=4000):
    """Repeat each cell in proportion to its probability, so that the weights are nearly equal."""
    cells = cells[cells.p > 0].reset_index(drop=True)
    copies = np.ceil(cells.p * rows).astype(int)
    return cells.assign(p=cells.p / copies).loc[cells.index.repeat(copies)].reset_index(drop=True)


def random_population(seed, classes=2, levels=(2, 2, 2), differential=0.0):
    """Draw informative proxies, whose laws vary with A and C by ``differential`` on the logit scale."""
    rng = np.random.default_rng(seed)
    a, c, y = np.meshgrid([0, 1], [0, 1], np.arange(classes), indexing="ij")
    outcome = softmax(y * (-0.6 + 1.0 * a + 0.5 * c) / (classes - 1), axis=2)
    tables = []
    for size in levels:
        place = np.linspace(0, size - 1, classes)[:, None]
        logits = -2.2 * np.abs(np.arange(size) - place) + rng.uniform(-0.3, 0.3, (classes, size))
        tables.append(softmax(logits + differential * rng.uniform(-1, 1, (2, 2, classes, size)), axis=3))
    return Population(outcome, tables)
