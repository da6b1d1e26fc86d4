"""Studies of a continuous outcome that several tests share."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import qmc

from proxyci import ProxyOutcomeATE
from proxyci.simulation import TRAIT_DESIGNS

THREE, SIX = ["W", "Z", "V"], [f"X{k}" for k in range(1, 7)]
OUTCOMES = {
    "linear": lambda level, a, c, other: level,
    "skewed": lambda level, a, c, other: 2 * np.exp(0.4 * level) - 2,
    "curved": lambda level, a, c, other: level + 0.4 * (c**2 - 1) * (0.5 + a),
    "gently curved": lambda level, a, c, other: level + 0.25 * (c**2 - 1) * (0.5 + a),
    "curved elsewhere": lambda level, a, c, other: level + 0.4 * (other**2 - 1) * (0.5 + a),
}


def draw(name="linear", n=1500, seed=0):
    return TRAIT_DESIGNS[name].sample(n, seed)


def mixed(n=1200, seed=0):
    """Three measurements, and a binary, an ordered and an unordered item, with a sex and three arms."""
    rng, data = np.random.default_rng(seed), draw(n=n, seed=seed)
    y = data["Y"].to_numpy()
    data["yes"] = np.where(1.5 * y + rng.logistic(size=n) > 0.5, "yes", "no")
    data["grade"] = np.searchsorted([-1, 0.5, 2], 1.2 * y + rng.logistic(size=n))
    data["colour"] = np.array(["red", "blue", "green"])[(np.outer(y, [0, 1.5, -1]) + rng.gumbel(size=(n, 3))).argmax(1)]
    data["dose"] = data["A"] * rng.integers(1, 3, n)
    return data.assign(sex=rng.integers(2, size=n), site=rng.integers(40, size=n), w=rng.uniform(0.5, 2, n))


def model(data, kind=ProxyOutcomeATE, formula="A ~ C", **keywords):
    proxies = THREE if "W" in data else SIX
    return kind.from_formula(formula, data, support="continuous", **{"proxies": proxies} | keywords)


def population(outcome, items=False, size=12):
    """Evenly spread rows, each in both arms with its chance as the weight ``w``, and Y(0) and Y(1).

    An estimate on them is nearly its own limit, so a bias shows without replicates.
    """
    uniform = qmc.Sobol(12, seed=1).random_base2(size).T
    c, other, error, *noise = ndtri(uniform)
    chance, frames, both = expit(-0.3 + 0.8 * (other if "elsewhere" in outcome else c)), [], []
    for a in (0, 1):
        y = OUTCOMES[outcome](0.5 * a + 0.5 * c + error, a, c, other)
        if items:
            logits = np.outer(np.linspace(1, 2, 6), y) + np.log(uniform[3:9] / (1 - uniform[3:9]))
            values = dict(zip(SIX, np.searchsorted([-1, 0.5, 2], logits), strict=True))
            values["shifted"] = np.searchsorted([-1, 0.5, 2], logits[2] + a)
        else:
            values = {"W": y + 0.8 * noise[0], "Z": 1 + 2 * y + 1.2 * noise[1], "V": -2 + 0.5 * y + 0.35 * noise[2]}
        lots = {f"lot{j}": uniform[9 + j] for j in range(3)}
        frames.append(
            pd.DataFrame({"A": a, "C": c, "D": other, "Y": y, "w": chance if a else 1 - chance} | values | lots)
        )
        both.append(y)
    return pd.concat(frames, ignore_index=True), np.array(both)
