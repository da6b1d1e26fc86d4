"""Every z or t that is printed is the one that the p-value beside it follows from."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from proxyci import LatentClassModel, ObservedOutcomeATE, ProxyOutcomeATE, ProxyOutcomeCATE, pool

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
TESTS = ["W", "Z", "V"]


def draw(seed=0, n=400):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"G": np.arange(n) // 20, "S": np.arange(n) % 2, "w": rng.lognormal(size=n)})
    d["A"] = 1 * (d.G < 4)
    d["Y"] = 1 * (rng.random(n) < expit(d.A - 2))
    return d.assign(**{name: 1 * (rng.random(n) < np.where(d.Y, 0.9, 0.05)) for name in TESTS})


def effect(d, **keywords):
    return ProxyOutcomeATE.from_formula("A ~ 1", d, proxies=TESTS, **keywords).fit()


FITS = {
    "rows": lambda: effect(draw()),
    "clusters": lambda: effect(draw(), groups="G"),
    "survey": lambda: effect(draw(), groups="G", weights="w"),
    "subgroups": lambda: ProxyOutcomeCATE.from_formula("A ~ 1", draw(), proxies=TESTS, modifiers="~ S").fit(),
    "latent, weights": lambda: LatentClassModel.from_formula("~ A", draw(), proxies=TESTS, weights="w").fit(),
    "latent, clusters": lambda: LatentClassModel.from_formula("~ A", draw(), proxies=TESTS, groups="G").fit(),
    "pooled": lambda: pool([effect(draw(seed), weights="w") for seed in range(3)]),
}


@pytest.mark.parametrize("name", FITS)
def test_the_p_value_follows_from_the_statistic(name):
    res = FITS[name]()
    test, frame = res.t_test(np.eye(len(res.params))), res.summary2(checks=False).tables[1]
    law = stats.t(test.df_denom) if res.use_t else stats.norm()
    for statistic, pvalues in (frame.iloc[:, 2:4].to_numpy().T, test.summary_frame().iloc[:, 2:4].to_numpy().T):
        assert_allclose([2 * law.sf(abs(statistic)), pvalues], [res.pvalues] * 2, rtol=1e-6)
        assert_allclose(np.sign(statistic), np.sign(res.params))
    text = res.summary(full=True, checks=False).as_text()
    for parameter, statistic in frame.iloc[:, 2].items():
        assert re.search(rf"^ *{re.escape(parameter)} +\S+ +\S+ +{statistic:.2f} ", text, re.MULTILINE)
    assert_allclose([res.tvalues, test.tvalue], [res.params / res.bse] * 2)
    differs = not np.allclose(frame.iloc[:, 2], res.tvalues)
    assert differs == ("not the estimate over its standard error" in " ".join(text.split()))


def test_the_z_of_a_risk_is_the_score_statistic_even_with_no_case():
    d = pd.DataFrame({"A": [1] * 20 + [0] * 80, "Y": [0] * 91 + [1] * 9})
    test = ObservedOutcomeATE.from_formula("A ~ 1", d, outcome="Y").fit().t_test("POM1 = 0.2, POM0 = 0.2")
    assert_allclose(test.statistic, (np.array([0, 9 / 80]) - 0.2) / np.sqrt(0.16 / np.array([20, 80])), rtol=1e-3)


def test_a_p_value_too_small_to_hold_leaves_a_finite_statistic():
    d = pd.DataFrame({"A": [0, 0, 1, 1], "Y": [0, 1, 0, 1], "n": [90_000, 10_000, 10_000, 90_000]})
    res = ObservedOutcomeATE.from_formula("A ~ 1", d, outcome="Y", freq_weights="n").fit()
    assert_allclose(res.summary2(checks=False).tables[1]["z"], res.tvalues)


def test_the_summary_gives_the_degrees_of_freedom_of_each_t():
    res = FITS["clusters"]()
    each = ", ".join(f"{res.t_test(name).df_denom:.1f} for {name}" for name in res.params.index)
    assert each in " ".join(res.summary(full=True, checks=False).as_text().split())


def test_a_p_value_too_small_to_hold_gives_no_made_up_statistic():
    """One case rules out a risk of zero, so the score statistic is infinite, however near Wald's is."""
    d = pd.DataFrame({"A": [1] * 20 + [0] * 80, "Y": [1] * 3 + [0] * 88 + [1] * 9})
    res = ObservedOutcomeATE.from_formula("A ~ 1", d, outcome="Y").fit()
    assert res.pvalues["POM0"] == 0
    assert res.tvalues["POM0"] < 4
    assert res.summary2(checks=False).tables[1].loc["POM0", "z"] == np.inf
    assert res.t_test("POM0 = 0, POM0 = 1").statistic.tolist() == [np.inf, -np.inf]
    assert (res.wald_test("POM0 = 0").statistic, res.wald_test("POM0 = 0").pvalue) == (np.inf, 0)
    assert re.search(r"^ *POM0 +\S+ +\S+ +>37 +<0.001 ", res.summary(full=True, checks=False).as_text(), re.MULTILINE)
