"""Every call that the checks print is run as a user would paste it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import proxyci
from proxyci import LatentClassModel, ProxyGLM, ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.tests.shared import draw, names
from proxyci.tests.truth import effect, errors

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")

FAULTS = {
    "dependence": {"loading": 1.5, "among": (1, 2)},
    "all shared": {"loading": 0.8},
    "arms": {"by_arm": (2,)},
    "outcome": {"bend": 0.8},
    "several": {"loading": 1.5, "among": (1, 2), "by_arm": (0,), "bend": 0.8},
}
FOUND = {name: {name} for name in ("dependence", "arms", "outcome")}
FOUND |= {"all shared": {"dependence"}, "several": set(FOUND)}
STUDIES = {
    "three": ({"count": 3}, {"proxies": names(3)}),
    "four": ({}, {"proxies": names()}),
    "nine": ({"count": 9}, {"proxies": names(9)}),
    "block": ({"count": 5}, {"proxies": [*names(3), ("X3", "X4")]}),
    "block of three": ({}, {"proxies": ["X1", "X2", ("X0", "X3")]}),
    "gaps": ({"gaps": 0.08}, {"proxies": names()}),
    "survey": ({}, {"proxies": names(), "weights": "w", "groups": "site", "strata": "region"}),
    "markers": ({"levels": None}, {"proxies": names()}),
    "checked": ({}, {"proxies": names(), "validation": "chart"}),
}


def follow(res, **scope):
    """Run all the advice, and return the fits that it gives by check."""
    checks, fits = res.diagnostics(), {}
    for name in checks.problems:
        check = checks[name]
        if not check.calls:  # only a comparison of estimates may leave the remedy to other checks, which must have one
            assert name in ("pooled", "leave_one_out") and any(checks[other].calls for other in checks.problems)
        for call in check.calls:
            assert "\n".join("    " + line for line in call.split("\n")) in str(checks)
            made = eval(call, vars(proxyci) | scope)
            if isinstance(made, pd.DataFrame):
                assert made["chosen"].any()
                continue
            assert np.isfinite(made.params).all()
            fits.setdefault(name, made)
    return fits


@pytest.mark.thorough
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("study", STUDIES)
def test_all_advice_runs_and_gives_the_estimate_that_it_promised(study, fault):
    law, keywords = STUDIES[study]
    cohort = draw(6000, **law, **FAULTS[fault])
    res = ProxyOutcomeATE.from_formula("A ~ C", cohort, **keywords).fit("efficient")
    checks = res.diagnostics()
    # Three tests leave no degree of freedom in which to see an error that they all share.
    wanted = set() if (study, fault) == ("three", "all shared") else FOUND[fault]
    assert bool(checks.problems) == bool(wanted)
    fits = follow(res, cohort=cohort)
    assert set(fits) >= wanted
    # A continuous outcome has other units, so that advice promises no estimate.
    for name in set(fits) - {"trait"}:
        assert abs(fits[name].params["ATE"] - checks[name].estimate) < 0.5 * res.bse["ATE"], name


@pytest.mark.parametrize("fault", ["dependence", "arms", "several"])
@pytest.mark.parametrize("study", ["block", "nine"])
def test_following_the_advice_clears_the_checks(study, fault):
    law, keywords = STUDIES[study]
    cohort = draw(8000, **law, **FAULTS[fault])
    res = ProxyOutcomeATE.from_formula("A ~ C", cohort, **keywords).fit()
    fullest = max(follow(res, cohort=cohort).values(), key=lambda made: made.latent.llf)
    assert not fullest.diagnostics().problems
    assert errors(fullest, effect(bend=FAULTS[fault].get("bend", 0.0))) < 3


@pytest.mark.thorough
@pytest.mark.parametrize(
    "build",
    [
        lambda df, **k: ProxyOutcomeATT.from_formula("A ~ C", df, **k).fit("majority"),
        lambda df, **k: ProxyOutcomeCATE.from_formula("A ~ C", df, modifiers="~ C", **k).fit("pooled", seed=3),
        lambda df, **k: ProxyOutcomeATE.from_formula("A ~ C", df, order_by="X1", **k).fit(n_folds=2),
        lambda df, **k: ProxyOutcomeATE.from_formula("A ~ C", df, weights=df["w"], **k).fit(nuisance="joint"),
        lambda df, **k: ProxyOutcomeATE.from_formula("A ~ C", df, measurement={"X3": "~ C"}, **k).fit("likelihood"),
        lambda df, **k: ProxyOutcomeATE.from_formula("A ~ 1", df, outcome="~ A + C", **k).fit(),
        lambda df, **k: ProxyOutcomeATE.from_formula("A ~ C", df, dependence=["X0", "X3"], **k).fit(),
        lambda df, **k: LatentClassModel.from_formula("~ A + C", df, **k).fit(),
    ],
)
@pytest.mark.parametrize("fault", ["several", "all shared"])
def test_advice_keeps_the_rest_of_the_call(build, fault):
    df = draw(5000, **FAULTS[fault])
    res = build(df, proxies=names())
    fits = follow(res, df=df)
    assert fits
    assert all(type(made.model) is type(res.model) for made in fits.values())


def test_advice_on_a_weak_proxy_overlap_and_the_search_runs():
    df = draw(3000)
    df = df.assign(X0=df.X0.to_numpy()[::-1], lead=df.A * 4 + np.random.default_rng(9).normal(size=3000))
    res = ProxyOutcomeATE.from_formula("A ~ C + lead", df, proxies=names(), order_by="X1").fit(max_iter=2)
    assert {"strength", "overlap", "starts"} <= set(follow(res, df=df))


def test_awkward_names_are_quoted():
    labels = ['said "yes"', "it's", "a\\b", "<b>"]
    df = draw(5000, **FAULTS["several"]).rename(columns=dict(zip(names(), labels, strict=True)) | {"A": "the arm"})
    res = ProxyOutcomeATE.from_formula("Q('the arm') ~ C", df, proxies=labels).fit()
    assert {"dependence", "arms", "outcome"} <= set(follow(res, df=df))
    assert "<b>" not in res.diagnostics()._repr_html_() + res.summary().as_html()


def test_what_nothing_mends_points_to_checked_rows():
    df = draw(20_000, loading=1.5, among=(1, 2))
    res = ProxyOutcomeATE.from_formula("A ~ C", df, proxies=[("X0", "X1"), "X2", "X3"]).fit()
    check = res.diagnostics()["dependence"]
    assert check.status == "problem"
    assert "validation=" in check.advice
    assert "plan_validation" in check.calls[-1]


@pytest.mark.parametrize("pair", [(0, 1), (1, 3), (2, 3)])
def test_the_guilty_pair_alone_is_named(pair):
    df = draw(5000, loading=1.0, among=pair)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check = ProxyOutcomeATE.from_formula("A ~ C", df, proxies=names()).fit().diagnostics()["dependence"]
    assert (check.table["adjusted"] < 0.01).sum() > 1
    assert tuple(k for k in range(4) if f"X{k}" in check.found) == pair


def test_advice_to_rely_on_a_learned_treatment_model_runs():
    from sklearn.linear_model import LogisticRegression

    df, rng = draw(6000, count=3), np.random.default_rng(1)
    df["C"] = 2 * rng.integers(2, size=6000) + (df.Y ^ (rng.random(6000) < 0.1))  # the risk zigzags
    model = ProxyOutcomeATE.from_formula("A ~ C", df, proxies=names(3), outcome="~ A * C + I(C**2)")
    res = model.fit(propensity_learner=LogisticRegression(), n_folds=2)
    assert "rely on the treatment model" in res.diagnostics()["outcome"].advice
    assert "outcome" in follow(res, df=df, LogisticRegression=LogisticRegression)


def test_advice_to_use_the_verified_rows_leaves_out_the_proxies_learner():
    from sklearn.linear_model import LinearRegression

    df = draw(4000, count=3, loading=2.0, among=(1, 2))
    model = ProxyOutcomeATE.from_formula("A ~ C", df, proxies=names(3), validation="chart")
    res = model.fit("efficient", proxy_learner=LinearRegression(), n_folds=2)
    assert follow(res, df=df, LinearRegression=LinearRegression)["validation"].method == "validated"


def test_advice_to_do_without_the_only_learner_repeats_no_folds():
    from sklearn.dummy import DummyClassifier

    df = draw(2000)
    model = proxyci.ObservedOutcomeATE.from_formula("A ~ C", df, outcome="Y")
    res = model.fit(propensity_learner=DummyClassifier(), n_repeats=2)
    assert not follow(res, df=df)["balance"].diagnostics().problems


def test_a_continuum_is_advised_only_where_a_model_serves_it():
    df = proxyci.simulation.TRAIT_DESIGNS["linear"].sample(1500)
    outcome, regressor = (
        ProxyGLM.from_formula(formula, df, hidden="Y", proxies=["W", "Z", "V"]).fit().diagnostics()["trait"]
        for formula in ("Y ~ C", "A ~ Y + C")
    )
    assert outcome.status == regressor.status == "problem"
    assert np.isfinite(eval(outcome.calls[0], vars(proxyci) | {"df": df}).params).all()
    assert not regressor.calls
    assert "No model here serves a continuous Y" in regressor.advice


def test_a_regression_on_items_is_not_sent_to_a_continuum_that_has_no_units():
    design = proxyci.simulation.TRAIT_DESIGNS["items"]
    res = ProxyGLM.from_formula("Y ~ C", design.sample(1000), hidden="Y", proxies=design.proxies[:4]).fit()
    check = res.diagnostics()["trait"]
    assert (check.status, check.calls) == ("problem", ())
    assert "units" in check.advice


def test_advice_on_a_dose_enlarges_its_own_formula():
    df = draw(4000, count=3, bend=1.0)
    df["dose"] = df.C + np.random.default_rng(7).normal(size=len(df))
    res = proxyci.ProxyOutcomeDose.from_formula("dose ~ C", df, proxies=names(3)).fit("likelihood")
    check = res.diagnostics()["working"]
    assert check.status == "problem"
    assert "given=" not in str(res.diagnostics()) + str(res.summary(full=True))
    assert not follow(res, df=df)["working"].diagnostics().problems
