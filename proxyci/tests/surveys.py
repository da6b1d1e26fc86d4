"""A stratified sample of clusters, with replicate weights of every kind. They are built apart from the package."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import expit

from proxyci import ProxyOutcomeATE

PROXIES = ["W", "Z", "V"]
STRATA = 15


@cache
def _sample(n=1500):
    rng = np.random.default_rng(15)
    stratum, psu = rng.integers(STRATA, size=n), rng.integers(2, size=n)
    x, shock = rng.normal(size=n), rng.normal(0, 0.5, (STRATA, 2))[stratum, psu]
    a = rng.random(n) < expit(0.5 * x)
    y = rng.random(n) < expit(-1 + a * (1 + shock) + 0.5 * x + shock)
    tests = {name: 1 * (rng.random(n) < np.where(y, 0.9, 0.08)) for name in PROXIES}
    design = {"stratum": stratum, "psu": psu, "cluster": 2 * stratum + psu, "w": rng.uniform(100, 400, n).round(1)}
    data = pd.DataFrame({"A": 1 * a, "x": x, "Y": 1 * y, **tests, **design})
    # The first stratum is sampled whole.
    return data.assign(
        size=2 + stratum, share=2 / (2 + stratum), people=400 + 50 * stratum, old=(stratum < 9) & (x > -1)
    )


def sample():
    return _sample().copy()


def factors(data, kind):
    """Return each replicate's multiplier of the weights, (n, R)."""
    own = data.cluster.to_numpy()[:, None] == np.arange(2 * STRATA)
    signs = hadamard(16)[1:][data.stratum] * (2 * data.psu.to_numpy()[:, None] - 1)
    pair = hadamard(32)[1 + data.cluster] - hadamard(32)[1 + (data.cluster + 1) % (2 * STRATA)]
    drawn = np.random.default_rng(1).integers(2, size=(STRATA, 40))[data.stratum] == data.psu.to_numpy()[:, None]
    return {
        "jk1": ~own * 30 / 29,
        "jkn": np.where(data.stratum.to_numpy()[:, None] == np.arange(2 * STRATA) // 2, 2.0 * ~own, 1.0),
        "brr": 1.0 + signs,
        "fay": 1 + 0.7 * signs,
        "sdr": 1 + pair / 8**0.5,
        "bootstrap": 2.0 * drawn,
    }[kind]


def replicated(data, kind, shown=None, **keywords):
    """Give the keywords of a design with replicate weights."""
    table = pd.DataFrame(factors(data, kind) * data.w.to_numpy()[:, None], data.index).add_prefix("rep")
    return {"weights": "w", "replicate_weights": table, "replicate_type": shown or kind, "replicate_kwds": keywords}


def cases(data):
    """Give the keywords of each design that reference/replicates.R knows."""
    clustered = {"weights": "w", "groups": "psu", "strata": "stratum"}
    return {
        "jk1": replicated(data, "jk1", "JK1"),
        "jkn": replicated(data, "jkn", "JKn", rscales=[0.5] * 30),
        "brr": replicated(data, "brr"),
        "fay": replicated(data, "fay", "Fay", rho=0.3),
        "sdr": replicated(data, "sdr", mse=True),
        "bootstrap": replicated(data, "bootstrap"),
        "own": replicated(data, "bootstrap", "other", scale=0.03, rscales=np.arange(40) / 20),
        "brr in a subset": replicated(data, "brr") | {"subset": "old"},
        "jkn in a subset": replicated(data, "jkn", rscales=0.5, mse=True) | {"subset": data.old},
        "fpc sizes": clustered | {"fpc": "size"},
        "fpc fractions": clustered | {"fpc": "share"},
        "fpc in a subset": clustered | {"fpc": "size", "subset": "old"},
        "fpc of rows": {"weights": "w", "strata": "stratum", "fpc": "people"},
        "fpc as weights": {"groups": "psu", "strata": "stratum", "fpc": "size"},
        "fpc alone": {"fpc": 4000},
    }


def model(data, kind=ProxyOutcomeATE, formula="A ~ x", **keywords):
    return kind.from_formula(formula, data, proxies=PROXIES, **keywords)
