"""A family that is defined here, and registered in one line, gets all that the package's own have."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import binom

from proxyci import ProxyOutcomeATE
from proxyci.laws.classes.families import FAMILIES, Family, Kind


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """The count of equal items that are positive. Each class has one parameter, the logit of an item."""

    size = 1

    @property
    def items(self):
        return self.coding.n_levels - 1

    def state(self, theta):
        return expit(theta.clip(-30, 30))

    def log_density(self, state):
        return np.where(self.observed, binom.logpmf(self.codes, self.items, state), 0.0), 0.0

    def _surprise(self, state):
        return self.observed * (self.codes - self.items * state)

    def gradient(self, state, resp):
        return (resp * self._surprise(state)).sum(axis=1, keepdims=True)

    def information(self, state, resp):
        return ((resp @ self.observed)[:, None] * self.items * state * (1 - state))[..., None]

    def scores(self, state, j):
        return self._surprise(state)[[j]]

    def local_scores(self, theta):
        return self._surprise(self.state(theta))[:, None]

    def update(self, resp):
        share = resp @ (self.codes * self.observed) / (self.items * resp @ self.observed + 1e-12)
        return logit(share.clip(1e-9, 1 - 1e-9))[..., None]

    def tables(self, theta):
        return binom.pmf(np.arange(self.items + 1), self.items, self.state(theta))[..., None]


BINOMIAL = Kind(name="binomial", build=lambda proxy, coding: Binomial(coding, coding.codes(proxy), None))
CHANCES = np.array([0.2, 0.7])


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setitem(FAMILIES, BINOMIAL.name, BINOMIAL)
    rng, n = np.random.default_rng(0), 8000
    c = rng.normal(size=n)
    a = rng.binomial(1, expit(0.5 * c))
    y = rng.binomial(1, 0.25 + 0.3 * a)
    df = pd.DataFrame({"A": a, "C": c, **{name: rng.binomial(4, CHANCES[y]) for name in "WZV"}})
    return ProxyOutcomeATE.from_formula("A ~ C", df, proxies=["W", "Z", "V"], families="binomial")


def test_it_fits_with_its_own_parameters(model):
    res = model.fit()
    assert abs(res.params["ATE"] - 0.3) < 3 * res.bse["ATE"]
    assert res.latent.n_parameters == 3 + 3 * 2
    laws = res.latent.proxy_laws().loc["W"]
    assert (np.abs(laws["estimate"] - binom.pmf(np.arange(5), 4, CHANCES[:, None]).ravel()) < 4 * laws["se"]).all()


@pytest.mark.thorough
def test_its_sandwich_agrees_with_the_bootstrap(model):
    drawn = model.fit("pooled", cov_type="bootstrap", n_boot=100)
    assert_allclose(model.fit("pooled").bse, drawn.bse, rtol=3.5 / np.sqrt(200))


def test_it_is_compared_checked_summarised_and_saved(model):
    res = pickle.loads(pickle.dumps(model.fit()))
    assert_allclose(res.compare()["estimate"].iloc[:4], 0.3, atol=0.04)
    assert res.diagnostics()["strength"].status == "ok"
    assert "binomial" in res.summary(full=True).as_text()
