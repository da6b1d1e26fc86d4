"""Cohorts with an event that stays, three tests of it at entry and at six visits, and known risks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import leggauss
from scipy.special import expit, logit

from proxyci import ProxyOutcomeRisk

CONFOUNDERS = "c1 + c2 + I(c1**2)"
RIGHT, WRONG = f"~ A * visit + {CONFOUNDERS}", "~ A * visit + c1 + c2"
POSITIVE = {"W": (0.03, 0.85), "Z": (0.05, 0.75), "V": (0.02, 0.70)}
STATED = {"W": {"sensitivity": 0.85, "specificity": 0.97}}
VISITS = 6


@dataclass(frozen=True)
class Cohort:
    """Visits are missed more often after a missed one, and after a positive W.

    With ``stop``, testing ends at W's first positive. ``tilt`` is the SD of a person's lasting shift of W's log odds,
    and ``clears`` the chance of recovery between two visits. With ``sick_leave``, people drop out because of a
    ``symptom``, which is "fixed" and raises the hazard, or is "changing" and follows the true state.
    """

    stop: bool = False
    tilt: float = 0.0
    clears: float = 0.0
    sick_leave: str = ""

    def hazards(self, a, c1, c2, frail=0):
        visit = np.arange(1, VISITS + 1)[:, None]
        later = -3.1 + 0.05 * visit + a * (0.1 * visit - 0.9) + 0.6 * c1 + 0.4 * c2 + 0.5 * c1**2 + 1.5 * frail
        return expit(np.vstack([-2.5 + 0.5 * c1, later]))

    def frail(self, a):
        return (0.25 + 0.25 * a) * (self.sick_leave == "fixed")

    @property
    def truth(self):
        nodes, weights = leggauss(30)
        c1, c2 = np.tile(np.sqrt(3) * nodes, 2), np.repeat([0, 1], 30)
        risks = np.zeros((2, VISITS))
        for a, frail in np.ndindex(2, 2):
            hazards, share = self.hazards(a, c1, c2, frail), self.frail(a) if frail else 1 - self.frail(a)
            risks[a] += share * np.average(
                1 - (1 - hazards[1:]).cumprod(axis=0), 1, np.tile(weights, 2) * (1 - hazards[0])
            )
        return {"POM0": risks[0, -1], "ATE": risks[1, -1] - risks[0, -1], "time free": (risks[0] - risks[1]).sum()}

    def sample(self, n, rng=0):
        rng = np.random.default_rng(rng)
        c1, c2 = np.sqrt(3) * rng.uniform(-1, 1, n), rng.integers(2, size=n)
        a = rng.binomial(1, expit(-0.6 + 0.6 * c1 + 0.5 * c2 + 0.4 * c1**2))
        symptom, own = rng.binomial(1, self.frail(a)), self.tilt * rng.normal(size=n)
        ill, last, missed, gone, rows = np.zeros(n, bool), np.zeros(n), np.zeros(n, int), np.zeros(n, bool), []
        for visit, hazard in enumerate(self.hazards(a, c1, c2, symptom)):
            ill = np.where(ill, rng.random(n) >= self.clears, rng.random(n) < hazard)
            wish = 2 - 0.4 * c1 - 0.3 * a - 0.8 * last - np.array([0, 1.5, 4.5])[np.minimum(missed, 2)]
            if self.sick_leave:
                wish, gone = np.inf, gone | (rng.random(n) < (visit > 0) * expit(-3.4 + 2.4 * symptom))
            comes = (visit == 0) | ((rng.random(n) < expit(wish)) & ~gone & ~(self.stop & (last == 1)))
            chances = {name: np.take(rates, ill) for name, rates in POSITIVE.items()}
            chances["W"] = expit(logit(chances["W"]) * np.sqrt(1 + 0.346 * self.tilt**2) + own)
            tests = {name: rng.binomial(1, chance) for name, chance in chances.items()}
            if self.sick_leave == "changing":
                symptom = rng.binomial(1, expit(-2 + 3 * ill + 0.5 * a))
            columns = {"id": np.arange(n), "visit": visit, "A": a, "c1": c1, "c2": c2, "Y": 1 * ill, "symptom": symptom}
            rows.append(pd.DataFrame(columns | tests)[comes])
            missed, last = (missed + 1) * ~comes, np.where(comes, tests["W"], last)
        return pd.concat(rows, ignore_index=True)


def model(data, formula=f"A ~ {CONFOUNDERS}", proxies=("W",), hazard=RIGHT, **keywords):
    return ProxyOutcomeRisk.from_formula(formula, data, proxies=list(proxies), hazard=hazard, **keywords)


def targets(results):
    """Return the rows of the control risk, the difference and the time free."""
    last = results.risks().loc[results.horizon]
    return pd.concat([last.loc[["POM0", "ATE"]], results.effects().loc[["time free"]]])
