"""Every estimand, against exact values and against the derivative that defines an influence function."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import t

from proxyci import AssumptionWarning, ProxyCIError, ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.simulation import DESIGNS
from proxyci.tests.exact import PROPENSITY, SHARE_OF_C, random_population, spread

METHODS = ["efficient", "majority", "pooled", "likelihood"]
THREE = ["W", "Z", "V"]
POPULATION = random_population(0, 3, (3, 3, 4))
MEANS = POPULATION.outcome @ [0, 1, 2]


def exact(kind, method, **keywords):
    given = {"proxies": POPULATION.names, "support": (0, 1, 2), "weights": "p", **keywords}
    return kind.from_formula("A ~ C", POPULATION.frame(), **given).fit(method)


@pytest.fixture(scope="module")
def data():
    data = DESIGNS["tests"].sample(2000, seed=2)
    return data.assign(G=np.arange(2000) % 2)


@pytest.mark.parametrize("method", METHODS)
def test_distributions_and_ratios_of_a_whole_population(method):
    res, shares = exact(ProxyOutcomeATE, method), SHARE_OF_C @ POPULATION.outcome
    assert_allclose(res.distribution()["estimate"], shares.ravel(), atol=1e-8)
    low, high = shares[:, 1:].sum(axis=1)
    expected = [high - low, high / low, np.exp(logit(high) - logit(low))]
    assert_allclose(res.effects(event=[1, 2]).loc[["RD", "RR", "OR"], "estimate"], expected, rtol=1e-7)
    with pytest.raises(ProxyCIError, match="which count as the event"):
        res.effects()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("population", "name", "chance"), [(None, "ATT", PROPENSITY), ("control", "ATC", 1 - PROPENSITY)]
)
def test_effects_within_an_arm(method, population, name, chance):
    res = exact(ProxyOutcomeATT, method, population=population)
    assert_allclose(res.params[name], np.average(MEANS[1] - MEANS[0], weights=SHARE_OF_C * chance), atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_effects_by_subgroup(method):
    res = exact(ProxyOutcomeCATE, method, modifiers="~ C", outcome="~ A * C")
    assert_allclose(res.subgroups()["estimate"], MEANS[1] - MEANS[0], atol=1e-8)
    assert_allclose(res.predict({"C": [1, 0]})["estimate"], (MEANS[1] - MEANS[0])[::-1], atol=1e-8)
    assert_allclose(res.modification_test().pvalue, res.pvalues["C"])


def test_the_likelihood_method_says_when_its_model_fixes_the_modification(data):
    default = ProxyOutcomeCATE.from_formula("A ~ C", data, proxies=THREE, modifiers="~ G")
    assert "does not let" not in " ".join(default.fit("likelihood").notes)
    model = ProxyOutcomeCATE.from_formula("A ~ C", data, proxies=THREE, modifiers="~ G", outcome="~ A + C")
    with pytest.warns(AssumptionWarning, match="does not let the effect"):
        model.fit("likelihood")


@pytest.mark.parametrize("method", METHODS)
def test_three_arms(method):
    two, other = random_population(1), random_population(1)
    other.outcome = other.outcome[:, ::-1]
    third = other.cells().query("A == 1").assign(A=2)
    res = ProxyOutcomeATE.from_formula(
        "A ~ C", spread(pd.concat([two.cells(), third])), proxies=two.names, outcome="~ C(A) * C", weights="p"
    ).fit(method)
    mass = SHARE_OF_C * (1 + PROPENSITY)
    risks = np.vstack([two.outcome[..., 1], other.outcome[1, :, 1]]) @ mass / mass.sum()
    assert_allclose(res.params[["POM[0]", "POM[1]", "POM[2]"]], risks, atol=1e-8)
    assert_allclose(res.params[["ATE[1]", "ATE[2]"]], risks[1:] - risks[0], atol=1e-8)
    assert_allclose(res.effects().xs("RR", level=-1)["estimate"], risks[1:] / risks[0], rtol=1e-7)


def test_ratio_intervals_of_a_survey_are_the_delta_method_on_the_log_scale(data):
    res = DESIGNS["tests"].model(data, strata=np.zeros(2000)).fit()
    risks, influence = res.params[["POM0", "POM1"]].to_numpy(), res.influence[["POM0", "POM1"]].to_numpy()
    for name, link, slope in [("RR", np.log, 1 / risks), ("OR", logit, 1 / (risks * (1 - risks)))]:
        centre, se = np.diff(link(risks))[0], np.std(influence @ (slope * [-1, 1]), ddof=1) / 2000**0.5
        row = res.effects(alpha=0.1).loc[name]
        assert_allclose(row[["lower", "upper"]], np.exp(centre + se * t.ppf([0.05, 0.95], 1999)))
        assert_allclose(row["pvalue"], 2 * t.sf(centre / se, 1999))
    ratio = res.effects().loc["RR", ["estimate", "lower"]].to_numpy()
    assert_allclose(res.e_value()[["e_value", "e_value_limit"]].iloc[0], ratio + np.sqrt(ratio * (ratio - 1)))


def test_a_risk_below_zero_is_said_and_gives_no_ratio(data):
    with pytest.warns(AssumptionWarning, match=r"outside \[0, 1\]"):
        res = DESIGNS["tests"].model(data).fit(omega=data.Y - 0.3)
    assert res.params["POM0"] < 0
    with pytest.warns(AssumptionWarning, match="no ratio"):
        table = res.effects()
    assert table.loc[["RR", "OR"]].isna().all(axis=None)
    assert table.loc["RD"].notna().all()


@pytest.mark.parametrize("cov_type", ["influence", "stacked", "bootstrap"])
def test_weights_have_no_scale(data, cov_type):
    weights, design = expit(data.C + data.W), {"groups": np.arange(2000) % 40 // 10, "strata": np.arange(2000) % 10}
    first, second = (
        DESIGNS["tests"].model(data, weights=scale * weights, **design).fit(cov_type=cov_type, n_boot=10)
        for scale in (1, 1e-5)
    )
    assert_allclose(first.params, second.params, rtol=1e-9)
    assert_allclose(first.bse, second.bse, rtol=1e-6)
    assert first.df_resid == 30


@pytest.mark.parametrize("method", METHODS)
def test_whole_weights_equal_repeated_rows_and_clusters_undo_the_repeats(data, method):
    copies = 1 + data.W + data.A
    weighted = DESIGNS["tests"].model(data, weights=copies).fit(method)
    repeated = data.loc[data.index.repeat(copies)].rename_axis("person").reset_index()
    clustered = DESIGNS["tests"].model(repeated, groups="person", strata=np.zeros(len(repeated))).fit(method)
    assert_allclose(weighted.params, clustered.params, rtol=1e-7)
    assert_allclose(weighted.bse * np.sqrt(2000 / 1999), clustered.bse, rtol=1e-5)
