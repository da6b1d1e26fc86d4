"""Many patterns of missing values, and the bridges' derivatives."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from proxyci import LatentTraitModel, ProxyOutcomeCATE
from proxyci.core.delta import jacobian
from proxyci.core.law import Exceedance, Loadings
from proxyci.laws.trait import linear
from proxyci.methods.running import prepare
from proxyci.numerics.parallel import numerics
from proxyci.tests.trait.studies import mixed, model


def scattered(n, count, share):
    """Measurements X0, X1, ..., each missing in that share of the rows. The first two share an error."""
    rng = np.random.default_rng(0)
    c, a = rng.normal(size=n), rng.integers(2, size=n)
    y = 0.5 * a + 0.5 * c + rng.normal(size=n)
    values = np.outer(np.linspace(1, 2, count), y) + rng.normal(size=(count, n))
    values[:2] += rng.normal(size=n)
    names = [f"X{k}" for k in range(count)]
    data = pd.DataFrame(np.where(rng.random(values.shape) < share, np.nan, values).T, columns=names)
    return data.assign(A=a, C=c, Y=y, chart=np.where(rng.random(n) < 0.3, y, np.nan)), names


def test_the_likelihood_by_row_is_that_of_each_rows_observed_values():
    data, names = scattered(600, 12, 0.3)
    res = LatentTraitModel.from_formula("~ C", data, proxies=names, anchor="X2", shape="normal").fit()
    law, prior = res.proxy_laws()["estimate"].unstack().loc[names], res.predict(which="prior")
    loadings = law["loading"].to_numpy()
    covariance = prior["se"].iloc[0] ** 2 * np.outer(loadings, loadings) + np.diag(law["residual variance"])
    residuals = data[names].to_numpy() - law["intercept"].to_numpy() - np.outer(prior["estimate"], loadings)
    observed = ~np.isnan(residuals)
    assert len(np.unique(observed, axis=0)) > 300
    logs = [
        multivariate_normal.logpdf(r[o], cov=covariance[np.ix_(o, o)]) for r, o in zip(residuals, observed, strict=True)
    ]
    assert res.llf == pytest.approx(sum(logs), abs=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("keywords", "method"),
    [
        ({"measurement": {"X3": "~ C"}}, "pooled"),
        ({"anchor": "X2"}, "efficient"),
        ({}, "majority"),
        ({"validation": "chart"}, "pooled"),
        ({"anchor": "X2", "heywood": True}, "pooled"),
    ],
)
def test_sums_by_row_and_by_pattern_agree(monkeypatch, keywords, method):
    data, names = scattered(600, 12, 0.3)
    if heywood := "heywood" in keywords:
        data["X4"] = (data["Y"] + 0.05 * data[names[5:]].mean(axis=1)).where(data["X4"].notna())
    given = {key: value for key, value in keywords.items() if key != "heywood"}
    built = model(data, proxies=[tuple(names[:2]), *names[2:]], shape="normal", **given)

    def numbers():
        res = built.fit(method)
        assert not heywood or res.latent.proxy_laws().loc[("X4", "residual variance"), "estimate"] < 0
        return [res.params, res.bse, res.latent.proxy_laws(), res.latent.predict(), res.latent.llf]

    by_row = numbers()
    monkeypatch.setattr(linear, "_FEW_PATTERNS", 10**6)
    for first, second in zip(by_row, numbers(), strict=True):
        assert_allclose(first, second, rtol=1e-4, atol=5e-3 if "validation" in keywords else 1e-6)


def test_memory_does_not_follow_the_number_of_patterns():
    data, names = scattered(4000, 30, 0.1)
    built = model(data, proxies=names)
    tracemalloc.start()
    built.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("proxies", "method", "tails"),
    [
        (["W", "Z", "V"], "majority", False),
        ([("Wg", "Z"), "V", "Vg", "V2"], "majority", False),
        (["Wg", "Z", "grade"], "majority", False),
        (["Wg", ("yes", "grade"), "V"], "pooled", True),
    ],
)
def test_a_bridges_slope_equals_differences(proxies, method, tails):
    data, rng = mixed(300), np.random.default_rng(0)
    data["Wg"], data["V2"] = data["W"].mask(data["site"] < 10), data["Y"] + data["w"]
    data["Vg"] = (data["Y"] + rng.normal(size=300)).mask(data["site"] % 4 == 0)
    res = model(data, ProxyOutcomeCATE, proxies=proxies, modifiers="~ sex").fit(method)
    with numerics():
        law = prepare(res._study, res._options)[2]
        law = law.for_tails().about(Exceedance(rng.normal(size=(2, 2, 2)))) if tails else law
        likelihood, theta, bridge = law.likelihood, law.fit.law.theta, law.bridge
        of_omega, of_means = rng.normal(size=(3, 300)), rng.normal(size=(2, 3, 300))
        loadings = Loadings(lambda: of_omega, of_means.__getitem__)
        slope = bridge.slope(likelihood, theta, loadings)
        if hasattr(bridge, "_standard"):  # the tilts' multipliers are held fixed, since they multiply residuals
            multipliers = [own for _, _, own in bridge._steps(likelihood, theta)]
            steps = bridge._steps
            bridge._steps = lambda *at: ((*own[:2], m) for own, m in zip(steps(*at), multipliers, strict=True))

        def sums(point):
            means, omega = bridge.values(likelihood, point)
            return means @ of_means.swapaxes(1, 2) + omega @ loadings.by_group(likelihood.study).swapaxes(1, 2)

        assert_allclose(slope, jacobian(sums, theta, 1e-6).reshape(slope.shape), rtol=1e-5, atol=1e-5)
