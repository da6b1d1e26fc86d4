"""A study of many sites, which confound the effect."""

import numpy as np
import pandas as pd
from scipy.special import expit

TESTS = {"W": (0.85, 0.9), "Z": (0.8, 0.92), "V": (0.9, 0.85)}


def multisite(n, sites, seed=0, *, level=-1.0, spread=0.5):
    """Draw three tests and three markers of Y. The mean effect in these rows is ``attrs["ate"]``."""
    rng = np.random.default_rng(seed)
    site, risk = rng.integers(sites, size=n), spread * rng.standard_normal(sites)
    habit, c = 0.6 * risk + 0.4 * rng.standard_normal(sites), rng.standard_normal(n)
    a, logit = rng.random(n) < expit(0.5 * c + habit[site]), level + 0.5 * c + risk[site]
    y = rng.random(n) < expit(logit + a)
    names = pd.Categorical.from_codes(site, [f"s{i:04}" for i in range(sites)])
    data = pd.DataFrame({"A": 1 * a, "C": c, "site": names, "Y": 1 * y})
    for name, (sensitivity, specificity) in TESTS.items():
        data[name] = 1 * (rng.random(n) < np.where(y, sensitivity, 1 - specificity))
    for name in ("M1", "M2", "M3"):
        data[name] = 2 * y + rng.standard_normal(n)
    data.attrs["ate"] = (expit(logit + 1) - expit(logit)).mean()
    return data
