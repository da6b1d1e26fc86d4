"""Limits for probabilities at or near 0 or 1, against a profile likelihood that is written out here."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from proxyci import LatentClassModel, ProxyOutcomeATE

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
TESTS = ["W", "Z", "V"]
PERFECT = ("Z", "specificity")


def herd(n=300, seed=1, specificity=1.0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"A": np.arange(n) % 2, "x": rng.normal(size=n), "G": rng.integers(30, size=n)})
    d["Y"] = 1 * (rng.random(n) < expit(d.A - 1.2))
    for name, rates in {"W": (0.85, 0.07), "Z": (0.6, 1 - specificity), "V": (0.7, 0.15), "U": (0.8, 0.1)}.items():
        d[name] = 1 * (rng.random(n) < np.where(d.Y, *rates))
    return d


def fit(d, proxies=TESTS, formula="~ A", **keywords):
    return LatentClassModel.from_formula(formula, d, proxies=proxies, **keywords).fit()


def profile_limit(d, alpha):
    """The lower limit of Z's specificity, by the gradient statistic, with probabilities as bounded parameters."""
    cells = d.groupby(["A", *TESTS]).size().reset_index(name="n")
    shown, arm, counts = cells[TESTS].to_numpy(), cells.A.to_numpy(), cells.n.to_numpy()

    def deviance(p, false_positives):
        rates = np.array([[p[2], false_positives, p[3]], p[4:]])
        given = np.where(shown[:, None], rates, 1 - rates).prod(axis=2)
        return -2 * counts @ np.log((1 - p[arm]) * given[:, 0] + p[arm] * given[:, 1])

    def least(value):
        start = [0.25, 0.45, 0.07, 0.15, 0.85, 0.6, 0.7]
        return optimize.minimize(deviance, start, (value,), "SLSQP", bounds=[(1e-9, 1 - 1e-9)] * 7, tol=1e-10).fun

    best = optimize.minimize_scalar(least, bounds=(0, 0.1), method="bounded", options={"xatol": 1e-6})

    def statistic(value):
        return (least(value + 1e-4) - least(value - 1e-4)) / 4e-4 * (value - best.x)

    return 1 - optimize.brentq(lambda v: statistic(v) - stats.chi2.isf(alpha, 1), best.x + 0.005, 0.15, xtol=1e-5)


@pytest.mark.parametrize(("seed", "specificity"), [(0, 1.0), (4, 0.99)], ids=["at one", "near one"])
def test_the_limit_is_the_profile_likelihoods(seed, specificity):
    res = fit(d := herd(seed=seed, specificity=specificity))
    assert np.isnan(res.accuracy().loc[PERFECT, "se"]) == (specificity == 1)
    for alpha in (0.05, 0.01):
        row = res.accuracy(alpha).loc[PERFECT]
        assert_allclose([1 - row.lower, row.upper], [1 - profile_limit(d, alpha), 1], rtol=0.01)
    assert_allclose(res.proxy_laws(0.01).loc[("Z", 0, 1), ["lower", "upper"]], 1 - row[["upper", "lower"]], atol=1e-9)


def test_with_every_class_known_the_limit_is_wilsons():
    d = herd()
    row = fit(d, validation="Y").accuracy().loc[PERFECT]
    healthy = int((d.Y == 0).sum())
    assert_allclose(row[["lower", "upper"]], stats.binomtest(healthy, healthy).proportion_ci(method="wilson"), 1e-4)


def test_copies_of_a_row_add_nothing_as_a_cluster_and_count_as_frequencies():
    d = herd(seed=0).assign(row=np.arange(300), n=4)
    copies = d.loc[d.index.repeat(4)].reset_index(drop=True)
    once, clustered, apart, counted = (
        1 - fit(data, **keywords).accuracy().loc[PERFECT, "lower"]
        for data, keywords in [(d, {}), (copies, {"groups": "row"}), (copies, {}), (d, {"freq_weights": "n"})]
    )
    assert_allclose([clustered, counted], [once, apart], rtol=0.02)
    assert apart < 0.6 * once


def test_rows_of_no_weight_add_nothing():
    d = herd(seed=0)
    padded = pd.concat([d.assign(w=1.0), herd(900, seed=9).assign(w=1e-6)], ignore_index=True)
    alone, weighted = (res.accuracy().loc[PERFECT, "lower"] for res in (fit(d), fit(padded, weights="w")))
    assert_allclose(1 - weighted, 1 - alone, rtol=0.03)


@pytest.mark.parametrize(
    "keywords",
    [
        {"measurement": {"Z": "~ A"}},
        {"measurement": {"Z": "~ x"}},
        {"proxies": [*TESTS, "U"], "dependence": ["Z", "U"]},
        {"proxies": ["W", "V", ("Z", "U")]},
        {"formula": "~ A + C(site)"},
        {"groups": "G", "strata": "half"},
    ],
    ids=["table", "logit", "dependence", "block", "sites", "survey"],
)
def test_every_probability_has_limits_that_outlive_the_rows(keywords):
    d = herd(2400 if "formula" in keywords else 500, seed=1)
    d = d.assign(site=np.arange(len(d)) // 2 % 60, half=d.G % 2, V=d.V + d.V * (d.x > 0) * d.Y)
    res, file = fit(d, **keywords), io.BytesIO()
    res.save(file, remove_data=True)
    laws = res.proxy_laws()
    assert (near := laws.estimate < 0.01).any()
    assert ((laws.lower <= laws.estimate) & (laws.estimate <= laws.upper) & (laws.upper - laws.lower > 1e-3)).all()
    assert (laws.upper - laws.lower)[near].max() < 0.3
    assert_allclose(type(res).load(io.BytesIO(file.getvalue())).proxy_laws(0.1), res.proxy_laws(0.1))


def test_each_group_has_its_own_limit():
    d = herd()
    table = fit(d, measurement={"Z": "~ A"}, validation="Y").accuracy(by="A")
    healthy = (d.Y == 0).groupby(d.A).sum()
    assert_allclose(table.xs(PERFECT, level=(0, 2)).lower, healthy / (healthy + stats.chi2.isf(0.05, 1)), 1e-4)


def test_a_stated_accuracy_has_the_limits_of_its_own_study():
    exact = fit(herd(), accuracy={"Z": {"specificity": 1.0}}).accuracy().loc[PERFECT]
    assert_allclose(exact[["lower", "upper"]], 1)
    counted = fit(herd(), ["Z"], accuracy={"Z": {"sensitivity": 0.6, "specificity": (50, 50)}}).accuracy().loc[PERFECT]
    # A perfect record is given half an error.
    assert_allclose(counted[["lower", "upper"]], [0.912, 1], atol=1e-3)


def test_the_summary_of_an_effect_shows_the_limit():
    res = ProxyOutcomeATE.from_formula("A ~ 1", herd(seed=0), proxies=TESTS).fit()
    text = " ".join(res.summary(full=True, checks=False).as_text().split())
    assert f"1.000 ({res.latent.accuracy().loc[PERFECT, 'lower']:.3f}, 1.000)" in text
    assert "profile likelihood" in text
