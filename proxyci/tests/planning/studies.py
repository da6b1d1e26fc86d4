"""Studies as ``plan_study`` describes them, drawn apart from it."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import rankdata

from proxyci import ObservedOutcomeATE, ProxyOutcomeATE


def accuracy(**pairs):
    return {name: {"sensitivity": right, "specificity": clear} for name, (right, clear) in pairs.items()}


THREE = {"risk0": 0.2, "risk1": 0.28, "accuracy": accuracy(W=(0.85, 0.9), Z=(0.8, 0.95), V=(0.9, 0.85))}
MEASURED = {"effect": 0.2, "reliability": {"W": 0.6, "Z": 0.75, "V": 0.5}}


def propensity_logit(treated, concordance):
    """Find the intercept and slope on a normal covariate, by ranks in a fixed sample."""
    rng = np.random.default_rng(0)
    c, u = rng.normal(size=200_000), rng.random(200_000)
    ranks = rankdata(c)

    def intercept(slope):
        return brentq(lambda b: expit(b + slope * c).mean() - treated, -9, 9, xtol=1e-4)

    def excess(slope):
        a = u < expit(intercept(slope) + slope * c)
        return (ranks[a].mean() - (a.sum() + 1) / 2) / (~a).sum() - concordance

    slope = brentq(excess, 0, 4, xtol=1e-3) if concordance > 0.5 else 0.0
    return intercept(slope), slope


class Study:
    def __init__(self, **given):
        self.given = {
            "treated": 0.5,
            "validated": 0,
            "tested": {},
            "confounding": 0.5,
            "cluster_size": 1,
            "icc": 0,
        } | given
        self.logit = propensity_logit(self.given["treated"], self.given["confounding"])
        self.names = list(given.get("accuracy") or given["reliability"])

    def sample(self, n, rng):
        given = self.given
        site, icc = np.arange(n) // given["cluster_size"], given["icc"]
        c = rng.normal(size=site[-1] + 1)
        if given["confounding"] > 0.5:
            a = (rng.random(len(c)) < expit(self.logit[0] + self.logit[1] * c))[site]
        else:
            a = rng.permutation(np.arange(len(c)) < given["treated"] * len(c))[site]
        data = pd.DataFrame({"A": 1 * a, "C": c[site], "site": site})
        if "effect" in given:
            y = given["effect"] * a + icc**0.5 * rng.normal(size=len(c))[site] + (1 - icc) ** 0.5 * rng.normal(size=n)
            for k, (name, reliability) in enumerate(given["reliability"].items()):
                data[name] = k + (1 + k) * (y + (1 / reliability - 1) ** 0.5 * rng.normal(size=n))
        else:
            luck = np.where(rng.random(n) < icc**0.5, rng.random(len(c))[site], rng.random(n))
            y = 1.0 * (luck < np.where(a, given["risk1"], given["risk0"]))
            for name, test in given["accuracy"].items():
                right, clear = (np.divide(*v) if isinstance(v, tuple) else v for v in test.values())
                data[name] = 1.0 * (rng.random(n) < np.where(y, right, 1 - clear))
        for name, share in given["tested"].items():
            data[name] = data[name].where(rng.random(n) < share)
        return data.assign(Y=y, chart=np.where(rng.random(n) < given["validated"], y, np.nan))

    def fit(self, data, estimator, rng=None):
        """Fit as the plan supposes. ``rng`` draws any other study's counts again."""
        given = self.given
        formula = "A ~ C" if given["confounding"] > 0.5 else "A ~ 1"
        keywords = {"groups": "site"} if given["cluster_size"] > 1 else {}
        if estimator == "oracle" or estimator.startswith("naive"):
            return ObservedOutcomeATE.from_formula(formula, data, outcome=estimator[7:] or "Y", **keywords).fit()
        if "effect" in given:
            keywords |= {"support": "continuous", "anchor": None if given["validated"] else self.names[0]}
        if given["validated"]:
            keywords["validation"] = "chart"
        elif len(self.names) < 3:
            keywords["accuracy"] = {
                name: {
                    measure: (rng.binomial(v[1], v[0] / v[1]), v[1]) if rng and isinstance(v, tuple) else v
                    for measure, v in test.items()
                }
                for name, test in given["accuracy"].items()
            }
        return ProxyOutcomeATE.from_formula(formula, data, proxies=self.names, **keywords).fit(estimator)
