"""Effects on a continuous outcome: their limits under wrong models, and their standard errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from proxyci import ObservedOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.exceptions import AssumptionWarning, OverlapWarning, WeakProxyWarning
from proxyci.tests.trait.studies import SIX, THREE, draw, mixed, model, population

pytestmark = pytest.mark.filterwarnings("error::proxyci.exceptions.ProxyCIWarning")


def limit(data, method=None, **keywords):
    return model(data, **{"formula": "A ~ C + D", "weights": "w"} | keywords).fit(method)


def bias(res, both):
    return res.params.iloc[0] - (both[1] - both[0]).mean() / (1 if res._study.has_units else both[0].std())


def test_the_default_with_a_whole_anchor_is_its_own_aipw_estimate():
    data = draw("curved")
    res, own = model(data, anchor="W").fit(), ObservedOutcomeATE.from_formula("A ~ C", data, outcome="W")
    assert res.method == "efficient" and model(data).fit().method == "pooled"
    pd.testing.assert_frame_equal(res.conf_int(), own.fit(cov_type="stacked").conf_int())


def test_pooled_is_aipw_on_the_weighted_mean_and_majority_the_median_of_each():
    data = draw("curved")

    def aipw(values):
        return ObservedOutcomeATE.from_formula("A ~ C", data.assign(own=values), outcome="own").fit().params["ATE"]

    res = model(data, anchor="W").fit("pooled")
    law = res.latent.proxy_laws()["estimate"].unstack()
    weights = law["loading"] / law["residual variance"]
    mean = (data[law.index] - law["intercept"]) @ weights / (weights @ law["loading"])
    assert_allclose(res.omega, mean, atol=1e-6)
    assert res.params["ATE"] == pytest.approx(aipw(mean), abs=1e-6)

    x = np.column_stack([np.ones(len(data)), data[["A", "C"]]])
    s = np.cov((data[THREE] - x @ np.linalg.lstsq(x, data[THREE], rcond=None)[0]).T)
    own = [
        aipw(data[name] / loading)
        for name, loading in zip(THREE, [1, s[1, 2] / s[0, 2], s[1, 2] / s[0, 1]], strict=True)
    ]
    assert model(data, anchor="W").fit("majority").params["ATE"] == pytest.approx(np.median(own), abs=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("outcome", ["skewed", "curved", "curved elsewhere"])
@pytest.mark.parametrize("method", ["efficient", "pooled"])
def test_means_tails_and_quantiles_survive_a_wrong_outcome_model(outcome, method):
    data, both = population(outcome, size=13)
    res, risks = limit(data, method, anchor="W"), (both > 1.5).mean(axis=1)
    assert abs(bias(res, both)) < 0.003
    table = res.effects(above=1.5)
    assert table.loc["RR", "estimate"] == pytest.approx(risks[1] / risks[0], rel=0.05)
    assert_allclose(list(table.attrs["risks"].values()), risks, atol=0.006)
    quantiles = res.quantiles([0.25, 0.5, 0.9])["estimate"].unstack()
    assert_allclose(quantiles[["Q0", "Q1"]], np.quantile(both, [0.25, 0.5, 0.9], axis=1), atol=0.04)
    assert_allclose(quantiles["QTE"], quantiles["Q1"] - quantiles["Q0"])
    raw = np.array([np.mean(data.loc[data["A"] == a, "W"] > 1.5) for a in (0, 1)])
    assert raw[1] / raw[0] < 0.9 * risks[1] / risks[0]


def test_the_density_is_the_outcome_s_and_not_the_anchor_s():
    data, both = population("skewed")
    density = limit(data, anchor="W").density()
    for a in (0, 1):
        below = density[a].cumsum() * np.diff(density.index)[0]
        assert_allclose(below, [(both[a] <= y).mean() for y in density.index], atol=0.03)


@pytest.mark.thorough
def test_items_under_a_curved_outcome_and_with_a_shifted_item():
    data, both = population("gently curved", items=True)
    pooled, likelihood = (bias(limit(data, method), both) for method in ("pooled", "likelihood"))
    assert likelihood < -0.04 and abs(pooled) < 0.01
    data, both = population("linear", items=True)
    data["X3"] = data["shifted"]
    pooled, majority = (bias(limit(data, method), both) for method in ("pooled", "majority"))
    assert pooled > 0.08 and abs(majority) < 0.02
    assert abs(bias(limit(data, measurement={"X3": "~ A"}), both)) < 0.01


@pytest.mark.thorough
def test_a_standardised_tail_and_quantile_from_items():
    data, both = population("gently curved", items=True)
    res, both = limit(data), (both - both[0].mean()) / both[0].std()
    assert (res.params["POM0"], res.bse["POM0"]) == (0, 0)
    assert_allclose(list(res.effects(above=1).attrs["risks"].values()), (both > 1).mean(axis=1), atol=0.012)
    assert_allclose(res.quantiles(0.75)["estimate"].iloc[1:], np.quantile(both, 0.75, axis=1), atol=0.05)


@pytest.mark.parametrize(("method", "shifted"), [("efficient", "Z"), ("majority", "Z"), ("majority", "W")])
def test_a_shifted_proxy_moves_neither_the_mean_nor_the_tail(method, shifted):
    data, both = population("skewed")
    data[shifted] += 0.8 * data["A"] + 0.6 * data["C"]
    res, risks = limit(data, method, anchor="W"), (both > 1.5).mean(axis=1)
    assert abs(bias(res, both)) < 0.005 < 0.1 < bias(limit(data, "pooled", anchor="W"), both)
    assert res.effects(above=1.5).loc["RR", "estimate"] == pytest.approx(risks[1] / risks[0], rel=0.05)
    assert abs(bias(limit(data, "majority"), both)) < 0.01


def test_a_wrong_treatment_model_is_survived():
    data, both = population("linear", items=True)
    assert abs(bias(limit(data, formula="A ~ 1", outcome="~ A + C"), both)) < 0.01


GAPS = {
    "the anchor's follow another proxy": ("skewed", "efficient", lambda d: {"W": expit(1.5 - d["Z"])}),
    "the anchor's follow C": ("curved", "efficient", lambda d: {"W": expit(d["C"]), "Z": 0.2}),
    "the others' follow the anchor": (
        "linear",
        "efficient",
        lambda d: {"W": 0.2, "Z": (d["W"] < 0.5) & (d["lot0"] > 0.2)},
    ),
    "all follow C": ("curved", "pooled", lambda d: {"W": 0.3, "Z": expit(d["C"]), "V": expit(2 * d["C"] - d["A"])}),
    "two follow the first": ("linear", "pooled", lambda d: {"W": 0, "Z": d["W"] < 0.5, "V": d["W"] < 0.5}),
}


@pytest.mark.parametrize("name", GAPS)
def test_gaps_at_random(name):
    outcome, method, chances = GAPS[name]
    data, both = population(outcome, size=16)
    for j, (column, chance) in enumerate(chances(data).items()):
        data[column] = data[column].mask(data[f"lot{j}"] < chance)
    assert abs(bias(limit(data, method, anchor="W"), both)) < 0.012


def test_gaps_in_items_under_a_wrong_outcome_model():
    data, both = population("curved elsewhere", items=True, size=13)
    data.loc[data["lot0"] < expit(1.5 * data["D"]), SIX[2:]] = np.nan
    assert abs(bias(limit(data), both)) < 0.025


def test_an_anchor_that_some_rows_never_have_is_warned_of():
    data = draw(n=3000)
    with pytest.warns(OverlapWarning, match="almost no chance of 'W'"):
        res = model(data.assign(W=data["W"].where(data["Z"] > 1)), anchor="W").fit()
    assert abs(res.params["ATE"] - 0.5) < 2.5 * res.bse["ATE"]


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["validated", "efficient", "majority", "pooled", "likelihood"])
def test_checked_rows_set_the_units(method):
    data, both = population("linear")
    data["chart"] = (100 + 10 * data["Y"]).where(data["lot0"] < expit(-1.5 + 0.5 * data["W"]))
    res = limit(data, method, validation="chart", anchor="Z")
    assert_allclose(res.params, [5, 100, 105], atol=0.25)
    assert_allclose(list(res.effects(above=110).attrs["risks"].values()), (both > 1).mean(axis=1), atol=0.015)
    assert_allclose(res.quantiles(0.5)["estimate"], [5, 100, 105], atol=0.4)


def test_the_validated_method_trusts_no_proxy_and_gains_from_them():
    data, both = population("curved", size=13)
    data["W"] += data["A"] * data["Y"].abs()
    data["chart"] = data["Y"].where(data["lot0"] < 0.15)
    res = limit(data, proxies=["W"], validation="chart")
    table = res.compare()
    assert res.method == "validated" and abs(bias(res, both)) < 0.02
    assert table.loc["validated", "se"] < 0.8 * table.loc["checked rows alone", "se"]


def test_checks_of_screen_positives_alone_lean_on_the_law_and_say_so():
    data, both = population("linear")
    with pytest.warns(AssumptionWarning, match="No row with W < "):
        res = limit(data.assign(chart=data["Y"].where((data["W"] > 0.5) & (data["lot0"] < 0.5))), validation="chart")
    assert res.method == "pooled" and abs(bias(res, both)) < 0.02


@pytest.mark.thorough
@pytest.mark.parametrize("items", [False, True])
def test_the_treated_and_subgroups_keep_the_whole_population_s_scale(items):
    data, both = population("gently curved", items=items)
    data["old"], sd = (data["C"].abs() > 0.8).astype(int), both[0].std()
    effects, treated, old = (both[1] - both[0]) / sd, data.loc[data["A"] == 1, "w"], data["old"][: both.shape[1]]
    assert limit(data, kind=ProxyOutcomeATT).params["ATT"] == pytest.approx(
        np.average(effects, weights=treated), abs=0.012
    )
    res = limit(data, kind=ProxyOutcomeCATE, modifiers="~ old")
    assert_allclose(res.subgroups()["estimate"], [effects[old == j].mean() for j in (0, 1)], atol=0.025)
    risks = pd.DataFrame(res.effects(above=0.5).attrs["risks"]).to_numpy()
    truth = [[(y[old == j] > both[0].mean() + 0.5 * sd).mean() for j in (0, 1)] for y in both]
    assert_allclose(risks, truth, atol=0.02)


def test_a_tail_that_the_items_cannot_see_is_warned_of():
    data = draw("items", 3000)
    res = model(data.assign(**{name: (data[name] == 3).astype(int) for name in SIX})).fit()
    res.effects(above=1)
    with pytest.warns(WeakProxyWarning, match="follows the fitted shape"):
        res.quantiles(0.05)


CASES = {
    "pooled, gaps, no anchor": ({"proxies": THREE}, "pooled", None),
    "anchor with gaps": ({"proxies": THREE, "anchor": "Z"}, "efficient", None),
    "majority of a mix": ({"proxies": ["W", "V", "grade"], "anchor": "W"}, "majority", None),
    "items among the treated": ({"proxies": ["grade", "yes", "V"], "kind": ProxyOutcomeATT}, "pooled", None),
    "likelihood": ({"proxies": ["grade", "yes", "V"]}, "likelihood", None),
    "a standardised tail": ({"proxies": THREE, "shape": "normal"}, "pooled", 0.5),
}


@pytest.mark.parametrize("name", CASES)
def test_influence_values_are_the_estimate_s_slopes_in_the_weights(name):
    """So the sandwich has every source of error: the loadings, the scale and the propensities."""
    (keywords, method, above), data = CASES[name], mixed(2000)
    data.loc[::4, "Z"] = np.nan

    def estimate(weights):
        res = model(data.assign(w=weights), weights="w", **keywords).fit(method)
        if above is None:
            return res.params.iloc[0], res.influence.iloc[:, 0].to_numpy()
        found = res._tails("").exceeding(above)
        return np.diff(found.beta[:, 1, 0])[0], (found.influence[3] - found.influence[1])[res._study.origin.input_order]

    influence = estimate(1.0)[1]
    for direction in (
        np.tanh(influence / influence.std()),
        np.tanh(data["A"] * data["W"] + data["V"] ** 2 - 4).to_numpy(),
    ):
        slope = (estimate(1 + 0.003 * direction)[0] - estimate(1 - 0.003 * direction)[0]) / 0.006
        assert slope == pytest.approx(np.mean(influence * direction), abs=0.03 * influence.std() * direction.std())


@pytest.mark.parametrize("method", ["pooled", "majority"])
def test_units_order_and_reverse_scoring_change_nothing(method):
    data = mixed()
    first = model(data, proxies=["W", "Z", "grade", "yes"]).fit(method)
    changed = data.assign(W=1e6 - 1e4 * data["W"], Z=-1e-5 * data["Z"], grade=3 - data["grade"], C=2000 + data["C"])
    second = model(changed, proxies=["grade", "yes", "Z", "W"], order_by="-W").fit(method)
    assert_allclose(second.conf_int(), first.conf_int(), atol=5e-4)
    assert_allclose(
        second.latent.loadings().loc["grade", "estimate"], -first.latent.loadings().loc["grade", "estimate"], rtol=2e-3
    )
