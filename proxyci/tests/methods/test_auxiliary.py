"""Variables that follow the treatment explain errors, checks and drop-out, and are never adjusted for."""

import io
import pickle
import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import proxyci
from proxyci import (
    AssumptionWarning,
    InputWarning,
    ObservedOutcomeATE,
    ProxyCIError,
    ProxyGLM,
    ProxyOutcomeATE,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
)
from proxyci.tests.core.test_influence import distance
from proxyci.tests.exact import spread

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")

P = ["W", "Z", "V"]
METHODS = ["validated", "efficient", "majority", "pooled", "likelihood"]
TRAIT = {"support": "continuous"}
LOSSES = {"logit": lambda d: expit(-2 + 2 * d.S + 0.4 * d.C), "curved": lambda d: expit(-2 + 2.5 * d.S * (d.C == 0))}


def chance(event, probability):
    return np.where(event, probability, 1 - probability)


def risk(a, c):
    return expit(-1.2 + 0.8 * a + 0.6 * c)


@cache
def population(loss=None, checked_if_lost=False):
    """The treatment and the outcome both raise S, which raises every test and decides who is checked."""
    names = ["A", "Y", "S", *P, "checked", "lost"]
    d = pd.DataFrame(product((-1, 0, 1), *[(0, 1)] * len(names)), columns=["C", *names])
    d["p"] = chance(d.A, expit(0.7 * d.C)) * chance(d.Y, risk(d.A, d.C)) / 3
    d["p"] *= chance(d.S, expit(-1.5 + 1.5 * d.A + 1.5 * d.Y))
    for name, base in zip(P, (-2.8, -2.4, -2.6), strict=True):
        d["p"] *= chance(d[name], expit(base + 3.6 * d.Y + 1.3 * d.S))
    d["p"] *= chance(d.lost, LOSSES[loss](d) if loss else 0)
    d["p"] *= chance(d.checked, expit(-1 + 1.5 * d.S) * (checked_if_lost | (d.lost == 0)))
    d = d.assign(chart=d.Y.where(d.checked == 1), **{name: d[name].where(d.lost == 0) for name in P})
    return spread(d, 30_000)


def exact(d, method, model=ProxyOutcomeATE, formula="A ~ C", options=None, **keywords):
    keywords = {"auxiliary": ["S"], "validation": "chart" if method == "validated" else None} | keywords
    return model.from_formula(formula, d, proxies=P, weights="p", **keywords).fit(method, **options or {})


C = np.array([-1, 0, 1])
MEANS = [risk(0, C).mean(), risk(1, C).mean()]


@cache
def visits(n=3000, seed=0):
    """Counts of codes and measurements, which grow with skewed visits. Those with few visits drop out."""
    rng = np.random.default_rng(seed)
    c = rng.normal(size=n)
    a = rng.binomial(1, expit(0.6 * c))
    y, t = rng.binomial(1, risk(a, c)), 0.4 * a + 0.5 * c + rng.normal(size=n)
    d = pd.DataFrame({"A": a, "C": c, "Y": y, "T": t, "g": rng.integers(2, size=n), "w": rng.uniform(1, 3, n)})
    d["visits"] = 1 + rng.poisson(np.exp(1 + 0.8 * a + 0.7 * y + 0.4 * rng.normal(size=n)))
    d["S"] = a + 0.8 * t + rng.normal(size=n)
    kept = rng.random(n) < expit(1 + 0.8 * d.S)
    for name, shift in zip(P, (0.0, 0.6, 0.4), strict=True):
        d[name] = 1 * (rng.poisson(d.visits * np.where(y, 0.5, 0.02)) > 0)
        d[name + "t"] = t + shift * d.S + 0.5 * rng.normal(size=n)
        d[name + "i"], d[name + "lost"] = np.digitize(d[name + "t"], [-0.5, 0.5, 1.5]), d[name + "t"].where(kept)
    checked = rng.random(n) < expit(-1 + 0.5 * d.S)
    return d.assign(chart=d.Y.where(checked), assay=d["T"].where(checked), retained=d["T"].where(checked & kept))


def fit(d, method=None, proxies=P, auxiliary=("visits",), options=None, **keywords):
    model = ProxyOutcomeATE.from_formula("A ~ C", d, proxies=proxies, auxiliary=auxiliary, **keywords)
    return model.fit(method, **options or {})


def of_kind(kind):
    return [name + kind for name in P]


@pytest.mark.parametrize("loss", [None, "logit"])
@pytest.mark.parametrize("method", [*METHODS, "adaptive"])
def test_every_method_finds_the_risks_in_a_population(method, loss):
    found = exact(population(loss), method).params
    assert found[["POM0", "POM1"]].to_numpy() == pytest.approx(MEANS, abs=3e-4)


def test_that_population_defeats_the_other_ways_to_treat_the_column():
    truth = MEANS[1] - MEANS[0]
    assert exact(population(), "efficient", auxiliary=None).params["ATE"] > truth + 0.005
    assert exact(population(), "efficient", auxiliary=None, measurement="~ S").params["ATE"] < truth - 0.05
    assert exact(population("logit"), "validated", auxiliary=None).params["POM1"] < MEANS[1] - 0.01


@pytest.mark.parametrize("method", ["validated", "efficient", "pooled"])
@pytest.mark.parametrize(
    ("loss", "wrong"),
    [
        ("logit", {"outcome": "~ A + S - S"}),
        ("curved", {}),
        ("logit", {"formula": "A ~ 1", "outcome": "~ A + C"}),
    ],
    ids=["outcome", "drop-out", "treatment"],
)
def test_one_wrong_model_is_survived_under_drop_out(method, loss, wrong):
    found = exact(population(loss), method, **wrong).params
    assert found[["POM0", "POM1"]].to_numpy() == pytest.approx(MEANS, abs=1e-3)


def test_rows_that_drop_out_may_be_checked():
    found = exact(population("curved", checked_if_lost=True), "validated").params
    assert found[["POM0", "POM1"]].to_numpy() == pytest.approx(MEANS, abs=1e-3)


@pytest.mark.parametrize("method", ["validated", "efficient", "likelihood"])
def test_the_treated_and_subgroups(method):
    d, effects = population("logit"), risk(1, C) - risk(0, C)
    treated = exact(d, method, ProxyOutcomeATT).params["ATT"]
    assert treated == pytest.approx(np.average(effects, weights=expit(0.7 * C)), abs=2e-3)
    found = exact(d, method, ProxyOutcomeCATE, modifiers="~ C(C)").subgroups()["estimate"]
    assert found.to_numpy() == pytest.approx(effects, abs=4e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"n_folds": 2},
        {"n_folds": 2, "outcome_learner": LinearRegression()},
        {"n_folds": 2, "propensity_learner": LogisticRegression()},
        pytest.param({"cov_type": "bootstrap", "n_boot": 25}, marks=pytest.mark.thorough),
    ],
    ids=["folds", "outcome learner", "propensity learner", "bootstrap"],
)
@pytest.mark.parametrize(
    "call",
    [
        {"method": "pooled"},
        {"method": "pooled", "proxies": of_kind("t"), "anchor": "Wt", "auxiliary": "S", **TRAIT},
        {"proxies": of_kind("lost"), "validation": "retained", "auxiliary": "S", **TRAIT},
    ],
    ids=["classes", "quantity", "checked after drop-out"],
)
def test_folds_learners_and_the_bootstrap_agree_with_the_plain_fit(call, options):
    plain, other = fit(visits(), **call), fit(visits(), options=options, **call)
    assert abs(other.params["ATE"] - plain.params["ATE"]) < 0.6 * plain.bse["ATE"]
    assert other.bse["ATE"] == pytest.approx(plain.bse["ATE"], rel=0.35 if "n_boot" in options else 0.15)


# A bridge's few constants, and the tuned penalties, are held still.
STACKED = {
    "efficient": ({"method": "efficient"}, 0.01),
    "likelihood": ({"method": "likelihood"}, 0.01),
    "pooled": ({"method": "pooled"}, 0.03),
    "measurements": ({"method": "pooled", "proxies": of_kind("t"), "auxiliary": "S", **TRAIT}, 0.01),
    "median": ({"method": "majority", "proxies": of_kind("t"), "auxiliary": "S", "anchor": "Wt", **TRAIT}, 0.01),
    "median of items": ({"method": "majority", "proxies": of_kind("i"), "auxiliary": "S", **TRAIT}, 0.2),
    "checked after drop-out": ({"proxies": of_kind("lost"), "validation": "retained", "auxiliary": "S", **TRAIT}, 0.1),
}


@pytest.mark.parametrize("name", STACKED)
def test_the_stacked_influence_is_the_derivative_in_the_weights_under_a_wrong_propensity(name):
    (call, tolerance), d = STACKED[name], visits(1500)
    options = {"cov_type": "stacked", "propensity": expit(-0.6 * d.C), "nuisance": "joint"}

    def refit(weights):
        return fit(d.assign(w=weights), weights="w", options=options, **call)

    assert distance(refit, d.w, np.random.default_rng(0).normal(size=(1, len(d)))) < tolerance


@pytest.mark.parametrize(("kind", "checked"), [("t", "assay"), ("lost", "retained")])
@pytest.mark.parametrize("method", METHODS)
def test_a_quantity_whose_proxies_are_shifted(method, kind, checked):
    d = visits(12_000)
    call = {"validation": checked} if method == "validated" else {"anchor": "W" + kind}
    res = fit(d, method, of_kind(kind), "S", **call, **TRAIT)
    seen = ObservedOutcomeATE.from_formula("A ~ C", d, outcome="T").fit()
    assert (abs(res.params - seen.params) < 2.5 * res.bse).all()
    assert res.bse["ATE"] < 0.04


@pytest.mark.thorough
def test_a_quantity_has_its_tails_and_its_proxies_own_effects_agree():
    d = visits(12_000)
    res = fit(d, "pooled", of_kind("t"), "S", anchor="Wt", shape="normal", **TRAIT)
    seen = ObservedOutcomeATE.from_formula("A ~ C", d.assign(high=1 * (d["T"] > 1)), outcome="high").fit()
    assert res.effects(above=1).loc["RD", "estimate"] == pytest.approx(seen.params["ATE"], abs=0.015)
    assert res.quantiles([0.5]).to_numpy().size
    assert res.diagnostics()["effects"].status == "ok"
    assert len(res.latent.predict(d.head())) == 5


def test_without_an_anchor_the_proxy_that_is_taken_as_unshifted_is_named():
    call = {"formula": "A ~ C", "data": visits(), "proxies": of_kind("t"), "auxiliary": "S", **TRAIT}
    with pytest.warns(AssumptionWarning, match="assumes that 'Wt' is not shifted"):
        first = ProxyOutcomeATE.from_formula(**call).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for chosen in ({"order_by": "Wt"}, {"measurement": {"Wt": "~ 1"}}):
            assert ProxyOutcomeATE.from_formula(**call, **chosen).fit().params.to_numpy() == pytest.approx(first.params)
    assert first.params["ATE"] == pytest.approx(0.4 / 1.25**0.5, abs=2.5 * first.bse["ATE"])


@pytest.mark.parametrize(
    ("keywords", "models"),
    [
        ({}, ["~ log(visits)"] * 3),
        ({"auxiliary": "~ sqrt(visits) + g"}, ["~ sqrt(visits) + g"] * 3),
        ({"auxiliary": ["more", "two words", "S"]}, ["~ log1p(more) + Q('two words') + S"] * 3),
        ({"measurement": "~ 1"}, [None] * 3),
        ({"accuracy": {"W": {"sensitivity": 0.9}}}, [None, "~ log(visits)", "~ log(visits)"]),
        (
            {"measurement": {"W": "~ A", "Z": "~ visits", "V": "~ A + visits - visits"}},
            ["~ A + log(visits)", "~ visits", "~ A + visits - visits"],
        ),
    ],
)
def test_where_the_terms_enter(keywords, models):
    d = visits().assign(more=lambda d: d.visits - 1, **{"two words": lambda d: d.g})
    study = ProxyOutcomeATE.from_formula("A ~ C", d, proxies=P, **{"auxiliary": "visits"} | keywords)._study
    assert [proxy.measurement and proxy.measurement.formula for proxy in study.proxies] == models
    assert (study.adjusted.formula, study.treatment.design.formula) == ("~ A + C", "~ C")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"auxiliary": "C"}, "'C' is both auxiliary and in the treatment model"),
        ({"auxiliary": "A:visits"}, "'A' is both auxiliary"),
        ({"auxiliary": "g"}, "'g' is both auxiliary and in modifiers"),
        ({"auxiliary": "W"}, "'W' is both a proxy and"),
        ({"auxiliary": "vists"}, "visits"),
        ({"auxiliary": [1]}, "must list column names"),
        ({"auxiliary": visits().visits}, "must list column names"),
        ({"auxiliary": [["visits"], "S"]}, "must list column names"),
        ({"auxiliary": "chart", "missing": "raise"}, "'chart' is missing in"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ProxyCIError, match=message):
        ProxyOutcomeCATE.from_formula("A ~ C", visits(), proxies=P, modifiers="~ g", **keywords)


def test_a_missing_auxiliary_value_is_warned_of_however_rare():
    d = visits().assign(visits=lambda d: d.visits.where(d.index > 2))
    with pytest.warns(InputWarning, match="auxiliary column 'visits' is missing in 3 rows, which were dropped"):
        assert fit(d).nobs == len(d) - 3


def test_no_advice_adjusts_for_it():
    d = visits(6000).assign(V=lambda d: d.V | (d.A & (d.w > 2.7)), C=lambda d: np.exp(d.C))
    d["U"] = np.where(d.w < 1.5, d.g, d.Y)
    res = fit(d, "pooled", [*P, "U"], outcome="~ A + C + visits", measurement={"U": "~ A + visits - visits"})
    checks = res.diagnostics()
    assert list(checks["balance"].table.index) == ["C"]
    assert {"arms", "outcome", "balance"} <= set(checks.problems)
    for name in checks.problems:
        for call in checks[name].calls:
            again = eval(call, vars(proxyci) | {"d": d})
            study = again.model._study
            assert "visits" not in study.treatment.design.formula + study.adjusted.formula
            assert study.proxies[3].measurement.names == ("Intercept", "A")
            assert again.params["ATE"] == pytest.approx(checks[name].estimate, abs=0.1 * res.bse["ATE"])


def test_counts_order_and_saving():
    d = visits(1000).assign(times=lambda d: 1 + d.g)
    res = fit(d, "pooled", freq_weights="times")
    long = fit(d.loc[d.index.repeat(d.times)].sample(frac=1, random_state=0), "pooled")
    assert res.effects().to_numpy() == pytest.approx(long.effects().to_numpy(), abs=1e-4)
    res.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    for loaded in (type(res).load(file), pickle.loads(pickle.dumps(res))):
        assert "Auxiliary:" in str(loaded.summary(checks=False))
        assert loaded.latent.predict(d.head()).equals(res.latent.predict(d.head()))


@pytest.mark.parametrize("method", ["validated", "efficient", "likelihood"])
def test_a_regression_takes_it_too(method):
    keywords = {"hidden": "Y", "proxies": P, "weights": "p", "validation": "chart" if method == "validated" else None}
    res = ProxyGLM.from_formula("Y ~ A + C", population("logit"), auxiliary="S", **keywords).fit(method)
    assert res.params.to_numpy() == pytest.approx([-1.2, 0.8, 0.6], abs=3e-3)


def test_a_count_that_is_all_but_impossible_at_its_visits_does_not_swamp_the_estimate_under_drop_out():
    d, rng = visits(), np.random.default_rng(0)
    counts = rng.poisson(d.visits.to_numpy() * np.where(d.Y, 1.0, 0.1) * rng.gamma(2, 0.5, (3, len(d)))).astype(float)
    counts[:, rng.random(len(d)) < expit(1 - np.log(d.visits))] = np.nan
    counts[:, d.visits.argmin()] = 99, 0, 0
    res = fit(d.assign(**dict(zip(P, counts, strict=True))), "efficient", options={"bins": 18})
    assert res.omega.abs().max() < 50
    assert res.bse["ATE"] < 0.05


def test_the_likelihood_still_has_no_omega():
    with pytest.raises(ProxyCIError, match="has no Ω"):
        fit(visits(), "likelihood").omega  # noqa: B018


def told(res):
    return [note for note in res.notes if "only measurement= names it" in note]


def test_a_column_that_is_only_in_measurement_is_warned_of_if_the_arms_differ_in_it():
    d = visits().assign(age=lambda d: d.C**2 + d.C + d.w)
    with pytest.warns(AssumptionWarning, match=r"differ in 'visits',.*confounder.*auxiliary=\['visits'\]"):
        fit(d, auxiliary=None, measurement="~ log(visits) + age")
    assert told(fit(d, auxiliary=None, measurement={"W": "~ A + A:visits"}, weights="w"))
    assert not told(fit(d, auxiliary=None, measurement="~ A + age + I(C**2)"))
    assert not told(fit(d, auxiliary=None, measurement="~ visits", outcome="~ A + C + visits"))
    assert not told(fit(d, measurement="~ visits"))


def test_drop_out_is_named():
    def named(d, **keywords):
        return [note for note in exact(d, "pooled", **keywords).notes if note.startswith("Drop-out")]

    d = population("logit")
    assert f"in {d.lost.sum():,} of the rows" in named(d)[0]
    assert "lost at random" in named(d)[0] and "the same 'S'" in named(d)[0]
    assert "name that in auxiliary=" in named(d, auxiliary=None)[0]
    assert not named(population())
