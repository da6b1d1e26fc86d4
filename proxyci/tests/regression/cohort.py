"""A cohort with a hidden variable L, three tests of it, and outcomes of every kind. statsmodels is the peer."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.genmod.generalized_linear_model import GLM

from proxyci import ProxyGLM

TESTS = ["W", "Z", "V"]
RATES = np.array([[0.1, 0.15, 0.1], [0.85, 0.8, 0.75]])


def draw(n=600, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(-1, 1, n), "a": rng.integers(2, size=n), "g": rng.choice(list("pqr"), n)})
    d["k"], d["t"] = rng.poisson(2, n), rng.uniform(0.5, 2, n)
    d["L"] = (rng.random(n) < expit(-0.7 + 0.5 * d.x + 0.5 * d.a)).astype(int)
    eta = 0.3 * d.x + 0.2 * d.a + 0.5 * d.L
    d["event"] = (rng.random(n) < 0.22 * np.exp(eta)).astype(int)
    d["visits"], d["cost"] = rng.poisson(1.5 * d.t * np.exp(eta)), rng.gamma(5, np.exp(eta) / 5)
    d[TESTS] = (rng.random((n, 3)) < RATES[d.L]).astype(int)
    d["grade"] = d.L + (rng.random(n) < 0.4)
    d["read"] = np.where(rng.random(n) < 0.7, d.grade, rng.integers(3, size=n))
    return d.assign(chart=d.L.where(rng.random(n) < 0.3)).set_axis(rng.permutation(n) + 100)


@cache
def cohort():
    return draw()


def model(formula, data=None, **keywords):
    keywords = {"hidden": "L", "proxies": TESTS} | keywords
    return ProxyGLM.from_formula(formula, cohort() if data is None else data, **keywords)


def checked(formula, data=None, hidden="L", **keywords):
    """Fit with every row checked. The column of the hidden variable's own name holds nonsense."""
    data = cohort() if data is None else data
    data = data.assign(**{"truth": data[hidden], hidden: -7.5})
    return model(formula, data, **{"hidden": hidden, "proxies": ["W"], "validation": "truth"} | keywords).fit()


def peer(formula, family, data=None, **keywords):
    """statsmodels' robust fit. Its Newton's method uses the observed information."""
    model = GLM.from_formula(formula, cohort() if data is None else data, family=family, **keywords)
    return model.fit(model.fit(tol=1e-12, maxiter=500).params, method="newton", cov_type="HC0", tol=1e-13)
