"""Whole studies with binary tests, in their expected numbers, and rules for who is tested."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import binom

GRID, MASS = (np.arange(9) - 4) / np.sqrt(2), binom.pmf(range(9), 8, 0.5)


def linear(a, c):
    return -1 + a + 0.5 * c


def population(risk=linear, accuracy=((0.8, 0.9),) * 3, treated=lambda c: 0.5 * c, slope=0.0):
    """Return every (C, A, Y, X0, X1, ...) with its probability ``p``, and the true (ATE, POM0, POM1).

    ``risk`` and ``treated`` are logits, ``accuracy`` has each test's sensitivity and specificity, and ``slope`` is
    that of a positive result's logit on C.
    """
    names = [f"X{k}" for k in range(len(accuracy))]
    cells = pd.DataFrame(product(range(9), (0, 1), (0, 1), *[(0.0, 1.0)] * len(names)), columns=["i", "A", "Y", *names])
    c = GRID[cells.i]
    p = MASS[cells.i] * expit((2 * cells.A - 1) * treated(c)) * expit((2 * cells.Y - 1) * risk(cells.A, c))
    for name, (sensitivity, specificity) in zip(names, accuracy, strict=True):
        p *= expit((2 * cells[name] - 1) * (logit(np.where(cells.Y, sensitivity, 1 - specificity)) + slope * c))
    low, high = (MASS @ expit(risk(a, GRID)) for a in (0, 1))
    return cells.assign(C=c, p=p).drop(columns="i"), np.array([high - low, low, high])


def keep(cells, name, chance):
    """Observe one column with the given chance."""
    both = [cells.assign(p=cells.p * chance), cells.assign(p=cells.p * (1 - chance), **{name: np.nan})]
    both = pd.concat(both).query("p > 0")
    return both.groupby([column for column in both if column != "p"], dropna=False, as_index=False).sum()


def rows(cells, n=200_000):
    """Give each cell its expected number of rows. The weights ``w``, which are near one, make up for the rounding."""
    copies = np.ceil(cells.p * n).astype(int)
    repeated = cells.assign(w=cells.p * n / copies).loc[cells.index.repeat(copies)]
    return repeated.drop(columns="p").reset_index(drop=True)


def draw(cells, n, seed):
    """Draw rows at random."""
    chosen = np.random.default_rng(seed).choice(len(cells), n, p=cells.p / cells.p.sum())
    return cells.iloc[chosen].drop(columns="p").reset_index(drop=True)


def random_study(seed):
    """Draw a law, one wrong model, and a rule for who is tested. Returns cells, the truth, and the model's keywords."""
    rng = np.random.default_rng(seed)
    count, wrong = rng.integers(3, 6), rng.choice(["outcome", "treatment", "omitted"])
    base, by_arm, by_c = rng.uniform(-1.5, 0), rng.uniform(0.4, 1.2), rng.uniform(0.4, 1) * rng.choice([-1, 1])
    bend, cross, confounding = rng.uniform(-0.8, 0.8), rng.uniform(-0.8, 0.8), rng.uniform(-0.8, 0.8)
    slope = rng.choice([0, 0, rng.uniform(-0.3, 0.3)])
    cells, truth = population(
        lambda a, c: base + by_arm * a + by_c * c + (wrong == "outcome") * (bend * c**2 + cross * a * c),
        rng.uniform(0.7, 0.95, (count, 2)),
        lambda c: confounding * c + (wrong == "treatment") * 0.4 * bend * c**2,
        slope,
    )
    arms = []
    for _, own in cells.groupby("A"):
        order = [f"X{k}" for k in rng.permutation(count)]
        for place, name in enumerate(order):
            earlier, rule = own[order[:place]], rng.choice(["all", "stray", "history", "history", "disagree"])
            if rule == "stray" or (place == 0 and rule == "history"):
                own = keep(own, name, expit(rng.uniform(1.5, 3) + rng.uniform(-0.5, 0.5) * own.C))
            elif rule == "history":
                history = earlier.fillna(2).astype(int) @ 3 ** np.arange(place)
                start, tilt = rng.uniform(-1, 2.5, 3**place), rng.uniform(-0.6, 0.6, 3**place)
                own = keep(own, name, expit(start[history] + tilt[history] * own.C))
            elif rule == "disagree" and place > 1:
                own = keep(own, name, np.where(earlier.nunique(axis=1) > 1, 1.0, rng.choice([0, 0.05, 0.3])))
        arms.append(own)
    keywords = {"proxies": [f"X{k}" for k in range(count)], "measurement": "~ C" if slope else None}
    return pd.concat(arms, ignore_index=True), truth, keywords | ({"outcome": "~ A"} if wrong == "omitted" else {})
