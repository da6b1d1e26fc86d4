"""Effects on an observed outcome, where the treatment or a confounder is hidden."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from proxyci import (
    AssumptionWarning,
    InputWarning,
    ObservedOutcomeATE,
    OverlapWarning,
    ProxyCIError,
    ProxyConfounderATE,
    ProxyTreatmentATE,
    pool,
)

PROXIES = ["W", "Z", "V"]
POSITIVE = np.array([[0.10, 0.85], [0.15, 0.80], [0.10, 0.75]])
HIDDEN = pytest.mark.parametrize("hidden", ["A", "U"])


def draw(hidden, n=2000, seed=0):
    """The tests are of the column ``hidden``, which is kept as ``truth`` alone."""
    rng = np.random.default_rng(seed)
    c = rng.uniform(-1.7, 1.7, n)
    u = rng.binomial(1, expit(0.5 * c))
    a = rng.binomial(1, expit(-1 + 0.5 * c + 1.5 * u))
    data = pd.DataFrame({"c": c, "U": u, "A": a, "Y": rng.normal(c + 0.5 * a + 1.5 * u + 0.3 * a * u)})
    data[PROXIES] = rng.binomial(1, POSITIVE[:, data[hidden]]).T
    return data.rename(columns={hidden: "truth"})


def model(hidden, data, formula="A ~ c + U", outcome="Y ~ A * U + c", proxies=PROXIES, **keywords):
    if hidden == "A":
        return ProxyTreatmentATE.from_formula(formula, data, proxies=proxies, outcome=outcome, **keywords)
    return ProxyConfounderATE.from_formula(formula, data, hidden="U", proxies=proxies, outcome=outcome, **keywords)


def population(hidden, recall=0.0, gaps=False):
    """Return every kind of row with its expected count in a large study, and the two risks."""
    rows = pd.DataFrame(product([-1, 0, 1], *[[0, 1]] * 7), columns=["c", "U", "A", "Y", "seen", *PROXIES])
    c, u, a, y = (rows[name] for name in "cUAY")

    def risk(a):
        return expit(-1.5 + 0.5 * c + 1.2 * c**2 + 0.7 * a + u - 0.5 * a * u)

    chances = {"U": expit(0.7 * c), "A": expit(-1.3 + 0.4 * c + c**2 + 1.2 * u), "Y": risk(a)}
    chances["seen"] = expit(1 + c - a + u) if gaps else 1.0
    for name, rates, shift in zip(PROXIES, POSITIVE, [recall, recall, 0], strict=True):
        chances[name] = expit(logit(rates[rows[hidden]]) + shift * y)
    mass = np.prod([np.where(rows[name], chance, 1 - chance) for name, chance in chances.items()], axis=0) / 3
    rows = rows.assign(count=np.rint(1e8 * mass), Y=y.where(rows["seen"] == 1))
    return rows.drop(columns=hidden), [mass @ risk(0), mass @ risk(1)]


@HIDDEN
@pytest.mark.parametrize("binary", [False, True])
def test_with_every_row_checked_it_is_plain_aipw(hidden, binary):
    data = draw(hidden, 500)
    data["Y"] = (data["Y"] > 1).astype(int) if binary else data["Y"]
    full, family = data.rename(columns={"truth": hidden}), families.Binomial() if binary else families.Gaussian()
    chance = GLM.from_formula("A ~ c + U", full, family=families.Binomial()).fit().predict()
    regression = GLM.from_formula("Y ~ A * U + c", full, family=family).fit()
    means = []
    for a, own in enumerate([1 - chance, chance]):
        fitted = regression.predict(full.assign(A=a))
        means.append(np.mean(fitted + (full["A"] == a) / own * (full["Y"] - fitted)))
    res = model(hidden, data, validation="truth").fit()
    assert res.params.to_dict() == pytest.approx({"ATE": means[1] - means[0], "POM0": means[0], "POM1": means[1]})
    if binary:
        assert res.effects().loc["RR", "estimate"] == pytest.approx(means[1] / means[0])
        assert res.e_value().loc["RR", "risk_ratio"] == pytest.approx(means[1] / means[0])


@HIDDEN
def test_three_arms_and_classes_and_an_ordinal_outcome_with_gaps_are_as_if_observed(hidden):
    rng = np.random.default_rng(1)
    full = pd.DataFrame({"c": rng.normal(size=900), "U": rng.integers(3, size=900), "w": rng.uniform(1, 3, 900)})
    full["A"] = (full["U"] * (rng.random(900) < 0.4) + rng.binomial(2, 0.3, 900)) % 3
    full["Y"] = rng.binomial(3, expit(full["c"] + (full["A"] == 1) - (full["U"] == 1)))
    full["Y"] = full["Y"].where(rng.random(900) < expit(1 + full["c"] + full["U"]))
    full["W"] = np.where(rng.random(900) < 0.8, full[hidden], rng.integers(3, size=900))
    shared = {"outcome": "Y ~ A * c + C(U)", "reference": 1, "weights": "w", "groups": np.arange(900) % 50}
    plain = ObservedOutcomeATE.from_formula("A ~ c + C(U)", full, **shared).fit(cov_type="stacked", clip=0.2)
    data = full.rename(columns={hidden: "truth"})
    res = model(hidden, data, "A ~ c + C(U)", proxies=["W"], support=(0, 1, 2), validation="truth", **shared)
    res = res.fit(clip=0.2)
    pd.testing.assert_series_equal(res.params, plain.params)
    pd.testing.assert_frame_equal(res.influence, plain.influence, atol=1e-6)
    pd.testing.assert_series_equal(res.distribution()["estimate"], plain.distribution()["estimate"])


@HIDDEN
@pytest.mark.parametrize("method", ["efficient", "pooled"])
def test_a_whole_population_gives_the_risks_unless_both_models_are_wrong(hidden, method):
    data, risks = population(hidden)

    def error(treatment, outcome):
        built = model(hidden, data, f"A ~ U + {treatment}", f"Y ~ A * U + {outcome}", freq_weights="count")
        return np.abs(built.fit(method).params[["POM0", "POM1"]] - risks).max()

    assert max(error("C(c)", "c"), error("c", "C(c)")) < 1e-5
    assert error("c", "c") > 0.01


@HIDDEN
def test_rows_without_the_outcome_stay_though_their_gaps_follow_the_hidden_variable(hidden):
    data, risks = population(hidden, gaps=True)
    res = model(hidden, data, "A ~ U + C(c)", "Y ~ A + c", freq_weights="count").fit("pooled")
    assert res.params[["POM0", "POM1"]].to_numpy() == pytest.approx(risks, abs=1e-5)
    assert res.nobs == data["count"].sum()
    assert "Outcome missing" in str(res.summary(checks=False))
    with pytest.warns(InputWarning) as caught:
        built = model(hidden, data, freq_weights="count", measurement="~ Y")
    assert any("measurement= reads 'Y'" in str(warning.message) for warning in caught)
    assert built.nobs == data.dropna()["count"].sum()
    assert model(hidden, data, freq_weights="count", subset="Y >= 0").nobs == built.nobs
    with pytest.raises(ProxyCIError, match="'Y' is missing in"):
        model(hidden, data, freq_weights="count", case_control="Y", case_prevalence=0.1)


def test_recall_bias_is_found_and_can_be_modelled():
    data, risks = population("A", recall=1.0)
    data["count"] = np.rint(data["count"] / 100)
    keywords = {"formula": "A ~ U + C(c)", "outcome": "Y ~ A * U + C(c)", "freq_weights": "count"}
    ignored = model("A", data, **keywords).fit("pooled")
    assert ignored.params["ATE"] > risks[1] - risks[0] + 0.05
    assert ignored.diagnostics()["differential"].estimate == pytest.approx(risks[1] - risks[0], abs=2e-3)
    modelled = model("A", data, measurement="~ Y", **keywords).fit("pooled")
    assert modelled.params["ATE"] == pytest.approx(risks[1] - risks[0], abs=5e-4)


@HIDDEN
def test_influence_values_are_the_slopes_in_the_weights_when_every_model_is_wrong(hidden):
    data = draw(hidden, 3000)
    data["Y"] = (data["Y"] + data["c"] ** 2).where((data.index % 3 > 0) | (data["c"] < 0))

    def fit(weights):
        return model(hidden, data, outcome="Y ~ A", weights=weights).fit(cov_type="stacked")

    influence = fit(np.ones(3000)).influence["ATE"]
    direction = influence.clip(-3, 3) + np.random.default_rng(0).normal(size=3000)
    low, high = (fit(1 + step * direction).params["ATE"] for step in (-1e-3, 1e-3))
    assert (high - low) / 2e-3 == pytest.approx(np.mean(influence * direction), rel=0.01)


def test_the_pooled_bridge_gains_from_what_the_outcome_says_of_the_class(monkeypatch):
    built = model("U", draw("U", 6000), proxies=["W", "Z"])
    own = built.fit("pooled").bse["ATE"]
    monkeypatch.setattr("proxyci.laws.classes.bridges.problem.Problem.by_prior", lambda problem: problem)
    assert own < 0.97 * built.fit("pooled").bse["ATE"]


def test_a_class_with_fewer_than_no_cases_leaves_the_outcome_model_finite():
    data = draw("U")
    # The only cases among the controls have two positive tests, and such a row has a negative weight in class 0.
    data["Y"] = ((data["Y"] > 1) & ((data["A"] == 1) | (data[PROXIES].sum(axis=1) == 2))).astype(int)
    res = model("U", data).fit()
    control = data["A"] == 0
    assert res.omega_weights.loc[control, 0] @ data.loc[control, "Y"] < 0
    assert res.params["ATE"] == pytest.approx(model("U", data, outcome="Y ~ A + c").fit().params["ATE"], abs=0.02)


def test_a_level_with_fewer_than_no_treated_rows_is_named():
    data = draw("A")
    data["site"] = np.where((data[PROXIES].sum(axis=1) == 1) & (data.index < 60), "small", "large")
    with pytest.raises(ProxyCIError, match=r"treatment model .* has no root.*site is 'small'.*pooled"):
        model("A", data, "A ~ c + U + site").fit()


def test_known_propensities_are_those_of_the_true_treatment():
    data = draw("A")
    chance, built = expit(-1 + 0.5 * data["c"] + 1.5 * data["U"]), model("A", data, "A ~ 1", "Y ~ A + c + U")
    res = built.fit("pooled", propensity=chance)
    assert res.propensity["1"].to_numpy() == pytest.approx(chance)
    assert abs(res.params["ATE"] - 0.65) < 2 * res.bse["ATE"]
    with pytest.warns(AssumptionWarning, match="as if swapped"):
        built.fit("pooled", propensity=1 - chance)


@HIDDEN
def test_the_checks_of_the_treatment_model_advise_calls_that_mend_it(hidden):
    data = draw(hidden)
    names = {"data": data, "ProxyTreatmentATE": ProxyTreatmentATE, "ProxyConfounderATE": ProxyConfounderATE}
    res = model(hidden, data, "A ~ c").fit("pooled")
    balance = res.diagnostics()["balance"]
    assert balance.status == "problem"
    assert balance.table["weighted"].abs().idxmax() == "U"
    mended = eval(balance.calls[0], names)
    assert mended.params["ATE"] == pytest.approx(balance.estimate, abs=0.2 * res.bse["ATE"])
    assert mended.diagnostics()["balance"].status == "ok"
    assert all(figure.axes for figure in (res.plot_balance(), res.plot_overlap()))


def test_poor_overlap_counts_each_row_once():
    data = draw("U")
    data["k"] = 2 * data["A"] + np.random.default_rng(5).normal(size=len(data))
    with pytest.warns(OverlapWarning, match="Poor overlap") as caught:
        res = model("U", data, "A ~ k + U").fit()
    extreme = (res.propensity.min(axis=1) < 0.01).sum()
    assert any(f"{extreme} rows" in str(warning.message) for warning in caught)
    assert res.diagnostics()["overlap"].brief.startswith(f"{extreme} extreme rows")


@HIDDEN
def test_results_are_saved_without_their_rows_and_pooled(hidden):
    data = draw(hidden, 800)
    data["Y"] = np.where(data["Y"] > 1, "yes", "no")
    res, file = model(hidden, data).fit("pooled", clip=0.05), io.BytesIO()
    res.save(file, remove_data=True)
    file.seek(0)
    loaded = type(res).load(file)
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.effects(), res.effects())
    other = model(hidden, data.assign(c=data["c"].round(1))).fit("pooled", clip=0.05)
    ratios = [own.effects().loc["RR", "estimate"] for own in (res, other)]
    assert pool([res, other]).effects().loc["RR", "estimate"] == pytest.approx(np.sqrt(np.prod(ratios)))


@pytest.mark.parametrize(
    ("hidden", "built", "fitted", "match"),
    [
        ("A", {"formula": "I(A > 0) ~ c"}, {}, "hidden treatment's name"),
        ("A", {"formula": "A ~ c + Y"}, {}, "both the outcome and a covariate"),
        ("A", {"outcome": "W"}, {}, "both the outcome and a proxy"),
        ("A", {"reference": 2}, {}, "not a level"),
        ("A", {"support": "continuous"}, {}, "must be discrete"),
        ("A", {}, {"outcome_learner": object()}, "outcome_learner= cannot serve"),
        ("A", {}, {"clip": 0.5}, "below 0.5"),
        ("U", {"formula": "A ~ c", "outcome": "Y"}, {}, "in neither model"),
        ("U", {"formula": "U ~ c", "outcome": "Y"}, {}, "use ProxyTreatmentATE"),
        ("U", {"outcome": "U ~ A"}, {}, "use ProxyOutcomeATE"),
        ("U", {}, {"propensity": 0.5}, "propensity= cannot serve"),
    ],
)
def test_refusals(hidden, built, fitted, match):
    with pytest.raises(ProxyCIError, match=match):
        model(hidden, draw(hidden, 300), **built).fit(**fitted)
