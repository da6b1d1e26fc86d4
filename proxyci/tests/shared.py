"""Studies whose proxies share errors, written apart from the package."""

import numpy as np
import pandas as pd
from scipy.special import expit

from proxyci.tests.truth import risk


def draw(n, seed=0, *, count=4, loading=0.0, among=None, by_arm=(), levels=2, gaps=0.0, **law):
    """Cut normal variables that rise with Y. Those ``among`` share a normal effect, and those ``by_arm`` rise with A.

    ``loading`` is one number, or one for each class. With ``levels=None`` the variables are left uncut.
    """
    rng = np.random.default_rng(seed)
    c, shared = rng.normal(size=(2, n))
    a = (rng.random(n) < expit(0.5 * c)).astype(int)
    y = (rng.random(n) < risk(a, c, **law)).astype(int)
    data = pd.DataFrame({"C": c, "A": a, "Y": y, "site": rng.integers(80, size=n), "w": rng.uniform(0.5, 2, n)})
    for k in range(count):
        b = np.broadcast_to(loading, 2)[y] * (among is None or k in among)
        value = np.where(y, 1.1 - 0.1 * (k % 3), -1.2 - 0.1 * (k % 4)) + 0.7 * a * (k in by_arm)
        value = value + (b * shared + rng.normal(size=n)) / np.sqrt(1 + b**2)
        value = value if levels is None else np.digitize(value, np.linspace(-1.5, 1.5, levels + 1)[1:-1])
        data[f"X{k}"] = np.where(rng.random(n) < gaps, np.nan, value)
    return data.assign(region=data.site % 8, chart=data.Y.where(rng.random(n) < 0.1))


def names(count=4):
    return [f"X{k}" for k in range(count)]
