"""Studies with some outside truth, written apart from the package."""

import numpy as np
import pandas as pd
from scipy.special import expit

from proxyci import ProxyOutcomeATE

THREE = ["W", "Z", "V"]
ACCURACY = {"W": (0.85, 0.9), "Z": (0.8, 0.85), "V": (0.75, 0.9)}


def risk(a, c, base=-1.0, effect=1.0, slope=0.5, bend=0.0):
    return expit(base + effect * a + slope * c + bend * (c**2 - 1))


def effect(**law):
    c, mass = np.polynomial.hermite_e.hermegauss(80)
    return (risk(1, c, **law) - risk(0, c, **law)) @ mass / mass.sum()


def draw(n, seed=0, *, shared=0.0, by_arm=0.0, accuracy=ACCURACY, **law):
    """In a share of the rows all tests read a false outcome. ``by_arm`` makes the treated's positive more often."""
    rng = np.random.default_rng(seed)
    c = rng.normal(size=n)
    a = (rng.random(n) < expit(0.5 * c)).astype(int)
    y = (rng.random(n) < risk(a, c, **law)).astype(int)
    data, read = pd.DataFrame({"C": c, "A": a, "Y": y}), np.where(rng.random(n) < shared, 1 - y, y)
    for name, (sensitivity, specificity) in accuracy.items():
        data[name] = (rng.random(n) < np.where(read, sensitivity, 1 - specificity) + by_arm * a).astype(int)
    data["u"] = rng.random(n)
    return checking(data, 0.1)


def checking(data, chance):
    return data.assign(p=chance, chart=data["Y"].where(data["u"] < chance))


def model(data, formula="A ~ C", proxies=THREE, **keywords):
    return ProxyOutcomeATE.from_formula(formula, data, proxies=proxies, **keywords)


def validated(data, **keywords):
    return model(data, validation="chart", **keywords)


def errors(res, truth, name="ATE"):
    """The distance from the truth in standard errors."""
    return abs(res.params[name] - truth) / res.bse[name]


def said(res):
    return " ".join(res.summary(full=True).as_text().split())
