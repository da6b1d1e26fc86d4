"""Samples that were drawn on a case definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from proxyci import InputWarning, LatentClassModel, ObservedOutcomeATE, ProxyCIError, ProxyGLM, ProxyOutcomeATE

TESTS = ["W", "Z", "V"]
RATES = np.array([[0.02, 0.10, 0.05], [0.90, 0.85, 0.80]])


def population():
    """Every pattern of a source population, with its probability."""
    d = pd.MultiIndex.from_product([[0, 1]] * 6, names=["x", "A", "Y", *TESTS]).to_frame(index=False)
    chances = [0.4, expit(-0.5 + 0.8 * d.x), expit(-3.2 + 0.9 * d.A + 0.7 * d.x), *RATES[d.Y].T]
    return d.assign(p=np.prod([np.where(d[name], p, 1 - p) for name, p in zip(d, chances, strict=True)], axis=0))


SOURCE = population()
PREVALENCE = SOURCE.p[SOURCE.W == 1].sum()
RISKS = [0.6 * expit(-3.2 + 0.9 * a) + 0.4 * expit(-2.5 + 0.9 * a) for a in (0, 1)]
ON_W = {"case_control": "W", "case_prevalence": PREVALENCE}


def expected(on="W", size=10**7):
    """The table that equally many cases and controls would give on average."""
    return SOURCE.assign(n=(size * SOURCE.p / SOURCE.groupby(on).p.transform("sum")).round().astype(int))


def draw(size=1000, seed=0):
    rng = np.random.default_rng(seed)
    parts = [own.sample(size, replace=True, weights="p", random_state=rng) for _, own in SOURCE.groupby("W")]
    d = pd.concat(parts, ignore_index=True)
    return d.assign(w=np.where(d.W, PREVALENCE, 1 - PREVALENCE), site=rng.integers(3, size=len(d)))


def effect(data, proxies=TESTS, **keywords):
    return ProxyOutcomeATE.from_formula("A ~ x", data, proxies=proxies, **keywords)


@pytest.mark.parametrize(
    ("proxies", "keywords"), [(TESTS, {}), (["W"], {"accuracy": {"W": {"sensitivity": 0.9, "specificity": 0.98}}})]
)
def test_the_prevalence_restores_the_populations_risks(proxies, keywords):
    res = effect(expected(), proxies, freq_weights="n", **ON_W, **keywords).fit()
    assert_allclose(res.params[["POM0", "POM1"]], RISKS, atol=2e-5)
    assert effect(expected(), proxies, freq_weights="n", **keywords).fit().params["ATE"] > 2 * (RISKS[1] - RISKS[0])


def test_every_model_takes_it():
    keywords = {"freq_weights": "n", **ON_W}
    regression = ProxyGLM.from_formula("Y ~ A + x", expected(), hidden="Y", proxies=TESTS, **keywords).fit()
    assert_allclose(regression.params, [-3.2, 0.9, 0.7], atol=1e-3)
    law = LatentClassModel.from_formula("~ A + x", expected(), proxies=TESTS, **keywords).fit()
    assert_allclose(law.accuracy().loc["W", "estimate"], [0.9, 0.98], atol=1e-4)
    keywords |= {"case_control": "Y", "case_prevalence": SOURCE.p @ SOURCE.Y}
    seen = ObservedOutcomeATE.from_formula("A ~ x", expected("Y"), outcome="Y", **keywords).fit()
    assert_allclose(seen.params[["POM0", "POM1"]], RISKS, atol=2e-5)


@pytest.mark.parametrize("more", [{}, {"subset": "site > 0"}])
def test_it_is_the_design_with_those_weights_and_the_proxy_for_strata(more):
    data = draw()
    data.loc[data.index[data.W == 1][:200], "x"] = np.nan  # the rows that are left out were sampled too
    own, peer = effect(data, **ON_W, **more).fit(), effect(data, weights="w", strata="W", **more).fit()
    assert_allclose(own.params, peer.params, rtol=1e-6)
    assert_allclose(own.conf_int(), peer.conf_int(), rtol=1e-6)
    assert own.bse["POM0"] < 0.99 * effect(data, weights="w", **more).fit().bse["POM0"]
    assert "Sampled on: W = 1" in " ".join(str(own.summary()).split())


def test_it_joins_the_users_own_weights_strata_and_clusters():
    data = draw()
    data["own"], data["cell"], data["pair"] = 1.0 + data.site, 2 * data.site + data.W, data.index % 1000
    data["both"] = data.w * data.own / data.groupby("W").own.transform("sum")
    for given, same in [({"strata": "site"}, {"strata": "cell"}), ({"groups": "pair"}, {"groups": "pair"})]:
        own, peer = effect(data, weights="own", **given, **ON_W).fit(), effect(data, weights="both", **same).fit()
        assert_allclose(own.conf_int(), peer.conf_int(), rtol=1e-6)


def test_the_cases_are_found_in_any_coding():
    data, plain = draw(), effect(draw(), **ON_W).fit()
    words = effect(data.assign(W=np.where(data.W, "Positive", "Negative")), **ON_W).fit()
    turned = effect(data.assign(W=2 - data.W), order_by="-W", **ON_W).fit()
    assert_allclose([words.params, turned.params], [plain.params] * 2, rtol=1e-5)
    with pytest.warns(InputWarning, match="rarer in the sample"):
        effect(data, case_control="W", case_prevalence=1 - PREVALENCE)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"case_control": "W"}, "do not identify this model's parameters. Give case_prevalence="),
        ({"case_prevalence": 0.1}, "needs case_control="),
        ({"case_control": "W", "case_prevalence": 5}, "strictly between 0 and 1"),
        ({"case_control": "site", "case_prevalence": 0.1}, "must have two values"),
        ({"case_control": "case", "case_prevalence": 0.1}, "not a column"),
        ({"case_control": "gaps", "case_prevalence": 0.1}, "missing in 5 rows"),
        ({"fpc": 0.1, **ON_W}, "Give one"),
        ({"strata": "W"}, "only with weights="),
    ],
)
def test_what_cannot_be_served_is_refused(keywords, message):
    data = draw(300)
    with pytest.raises(ProxyCIError, match=message):
        effect(data.assign(gaps=data.W.where(data.index >= 5)), **keywords)
