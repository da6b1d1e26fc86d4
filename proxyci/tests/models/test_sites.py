"""Factors with many levels, against the same fits with every indicator written out."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from proxyci import (
    AssumptionWarning,
    LatentClassModel,
    ObservedOutcomeATE,
    OverlapWarning,
    ProxyCIError,
    ProxyConfounderATE,
    ProxyOutcomeATE,
    ProxyOutcomeCATE,
    ProxyTreatmentATE,
    SmallSampleWarning,
)
from proxyci.formulas import assembler
from proxyci.tests.multisite import multisite

TESTS, MARKERS, FORMULA = ["W", "Z", "V"], ["M1", "M2", "M3"], "A ~ C + site"


@pytest.fixture(scope="module")
def data():
    data, rng = multisite(3000, 18, seed=1), np.random.default_rng(2)
    n, code = len(data), data.site.cat.codes.to_numpy()
    kept = rng.random(n) < np.where(code % 3, 0.9, 0.4)
    data = data.assign(region=np.array(list("nesw"))[code % 4], beds=300 + 100 * np.sin(code * 1.0))
    data = data.assign(sex=rng.integers(2, size=n), w=rng.uniform(0.5, 2, n), psu=rng.integers(60, size=n))
    data = data.assign(gappy=data.V.where(kept), seen=data.Y.where(kept), chart=data.Y.where(rng.random(n) < 0.25))
    data = data.assign(stratum=data.psu % 10, dose=data.A + (rng.random(n) < 0.4), Q=data.M1 + data.C)
    grade = data.Y + (rng.random(n) < 0.3 + 0.2 * data.A)
    return data.assign(**{f"T{k}": 2.5 * grade + rng.standard_normal(n) for k in range(3)})


def both_ways(monkeypatch, fit):
    quick = fit()
    monkeypatch.setattr(assembler, "MANY_SITES", 10**6)
    dense = fit()
    studies = quick.model._study, dense.model._study
    assert [any(design.sites for design in study.designs()) for study in studies] == [True, False]
    assert list(quick.params.index) == list(dense.params.index)
    assert_allclose(quick.params, dense.params, rtol=0, atol=1e-6)
    assert_allclose(quick.bse, dense.bse, rtol=1e-5)
    return quick, dense


@pytest.mark.parametrize(
    ("formula", "keywords", "options"),
    [
        (FORMULA, {}, {"method": "pooled"}),
        (FORMULA, {}, {"method": "likelihood"}),
        (FORMULA, {}, {"n_folds": 2}),
        ("A ~ site", {}, {}),
        ("A ~ 0 + site + C", {}, {}),
        ("A ~ C + C(site, Treatment('s0005'))", {}, {}),
        (FORMULA, {"outcome": "~ A * C + site + A:region"}, {"cov_type": "stacked"}),
        (FORMULA, {"proxies": MARKERS}, {"method": "pooled"}),
        (FORMULA, {"proxies": MARKERS, "families": "gaussian"}, {}),
        (FORMULA, {"proxies": ["T0", "T1", "T2"], "support": [0, 1, 2]}, {}),
        (FORMULA, {"measurement": "~ A + C"}, {}),
        (FORMULA, {"proxies": ["W", "Z", "gappy"]}, {"cov_type": "stacked"}),
        (FORMULA, {"weights": "w", "groups": "psu", "strata": "stratum"}, {}),
        (FORMULA, {"proxies": ["W"], "accuracy": {"W": {"sensitivity": (85, 100), "specificity": (180, 200)}}}, {}),
        (FORMULA, {"validation": "chart"}, {"method": "pooled"}),
        ("dose ~ C + site", {}, {}),
    ],
)
def test_effects_equal_those_of_the_dense_fit(data, monkeypatch, formula, keywords, options):
    keywords = {"proxies": TESTS} | keywords
    both_ways(monkeypatch, lambda: ProxyOutcomeATE.from_formula(formula, data, **keywords).fit(**options))


@pytest.mark.parametrize("formula", [FORMULA, "A ~ region + site + beds + C"])
def test_the_whole_summary_is_that_of_the_dense_fit(data, monkeypatch, formula):
    """A region and a number of beds are constant within sites, and the same columns are dropped for them."""
    model = ProxyOutcomeCATE.from_formula
    quick, dense = both_ways(monkeypatch, lambda: model(formula, data, proxies=TESTS, modifiers="~ sex").fit())
    assert str(quick.summary()) == str(dense.summary())
    pd.testing.assert_frame_equal(quick.diagnostics()["balance"].table, dense.diagnostics()["balance"].table)


@pytest.mark.parametrize("keywords", [{"weights": "w", "groups": "psu", "strata": "stratum"}, {"measurement": "~ C"}])
def test_a_latent_class_model_equals_the_dense_one(data, monkeypatch, keywords):
    model = LatentClassModel.from_formula
    quick, dense = both_ways(monkeypatch, lambda: model("~ region + site + C", data, proxies=TESTS, **keywords).fit())
    assert str(quick.summary(checks=False)) == str(dense.summary(checks=False))
    again = pickle.loads(pickle.dumps(quick))
    assert_allclose(again.predict(data.iloc[::-50]), dense.predict(data.iloc[::-50]), atol=1e-7)


@pytest.mark.parametrize("outcome", ["Q", "seen"])
def test_an_observed_outcome_equals_the_dense_fit(data, monkeypatch, outcome):
    model = ObservedOutcomeATE.from_formula
    both_ways(monkeypatch, lambda: model(FORMULA, data, outcome=f"{outcome} ~ A + C + site").fit(cov_type="stacked"))


def exposure(data, formula="Y ~ C + site", **keywords):
    return ProxyTreatmentATE.from_formula(formula, data, **{"proxies": TESTS, "outcome": "A"} | keywords)


def confounder(data, formula="A ~ C + site + Y", **keywords):
    return ProxyConfounderATE.from_formula(formula, data, hidden="Y", **{"proxies": TESTS, "outcome": "C"} | keywords)


@pytest.mark.parametrize(
    "build",
    [
        exposure,
        lambda data: exposure(data, outcome="Q ~ site + Y * C", weights="w", groups="psu"),
        lambda data: confounder(data, "A ~ region + site + Y * C", outcome="Q"),
        lambda data: confounder(data, outcome="seen ~ A * Y + site"),
    ],
)
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_a_hidden_exposure_or_confounder_equals_the_dense_fit(data, monkeypatch, build):
    data = data.assign(seen=data.sex.where(data.seen.notna()))
    quick, dense = both_ways(monkeypatch, lambda: build(data).fit())
    assert str(quick.summary()) == str(dense.summary())
    assert quick.notes == dense.notes
    assert_allclose(pickle.loads(pickle.dumps(quick)).propensity, dense.propensity, atol=1e-6)


@pytest.mark.parametrize("build", [exposure, lambda data: confounder(data, "A ~ site + Y")])
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_no_indicator_is_written_out_for_a_hidden_exposure_or_confounder(build):
    data = multisite(30_000, 150, seed=5, level=-0.5, spread=0.2)
    tracemalloc.start()
    build(data).fit("pooled")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000 * 150 * 8


def test_aipw_from_statsmodels_own_regressions(data):
    chance = smf.logit(FORMULA, data).fit(disp=0).predict()
    risk = smf.logit("Y ~ A + C + site", data).fit(disp=0)
    terms = [(risk.predict(data.assign(A=a)), (a == data.A) / (chance if a else 1 - chance)) for a in (0, 1)]
    low, high = ((m + weight * (data.Y - m)).mean() for m, weight in terms)
    results = ObservedOutcomeATE.from_formula(FORMULA, data, outcome="Y ~ A + C + site").fit()
    assert_allclose(results.params["ATE"], high - low, atol=1e-9)


@pytest.mark.parametrize("keywords", [{}, {"groups": "site"}, {"validation_prob": "~ site + W"}])
def test_checks_that_favour_some_sites_are_allowed_for(keywords):
    """Sites with a high risk check more rows, and one poor test leaves much to the weights."""
    data, rng = multisite(20_000, 40, seed=3, spread=1.0), np.random.default_rng(3)
    risky = data.groupby("site", observed=True).Y.transform("mean") > 0.4
    data["chart"] = data.Y.where(rng.random(len(data)) < np.where(risky, 0.6, 0.1))
    data["W"] = np.where(rng.random(len(data)) < 0.3, 1 - data.Y, data.Y)
    results = ProxyOutcomeATE.from_formula(FORMULA, data, proxies=["W"], validation="chart", **keywords).fit()
    truth = ObservedOutcomeATE.from_formula(FORMULA, data, outcome="Y ~ A + C + site").fit().params
    assert data.chart.mean() - data.Y.mean() > 0.1
    assert_allclose(results.params[truth.index], truth, atol=0.035)


@pytest.mark.parametrize("sites", [6, 40])
@pytest.mark.parametrize(("empty", "untreated"), [("s0000", "s0003"), ("s0004", "s0000")])
def test_a_site_without_cases_or_treated_rows_is_named(sites, empty, untreated):
    data = multisite(200 * sites, sites, seed=2)
    data.loc[data.site == empty, [*TESTS, "Y"]] = 0
    data.loc[data.site == untreated, "A"] = 0
    models = (
        ProxyOutcomeATE.from_formula(FORMULA, data, proxies=TESTS),
        ObservedOutcomeATE.from_formula(FORMULA, data, outcome="Y ~ A + C + site"),
    )
    for model in models:
        with pytest.warns(OverlapWarning) as caught:
            results = model.fit()
        assert f"where site is '{untreated}' rule out an arm" in str(caught[0].message)
        assert f"no row with Y = 1 where site is '{empty}'." in " ".join(str(results.summary()).split())
        assert abs(results.params["ATE"] - data.attrs["ate"] * (1 - 1 / sites)) < 3 * results.bse["ATE"]


def test_sites_that_the_outcome_model_lacks_are_found():
    data = multisite(8000, 30, seed=4, spread=1.0)
    check = ProxyOutcomeATE.from_formula(FORMULA, data, proxies=TESTS, outcome="~ A + C").fit().diagnostics()["outcome"]
    assert check.table["adjusted"]["leaving out site"] < 1e-6


def test_memory_does_not_grow_with_the_sites():
    peaks = []
    for sites in (20, 600):
        data = multisite(40_000, sites, seed=5)
        tracemalloc.start()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OverlapWarning)
            results = ProxyOutcomeATE.from_formula(FORMULA, data, proxies=TESTS).fit()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert abs(results.params["ATE"] - data.attrs["ate"]) < 3 * results.bse["ATE"]
    assert peaks[1] < 3 * peaks[0] < 40_000 * 600 * 8


def test_the_limits_on_columns():
    data = multisite(30_000, 600, seed=6).assign(person=np.arange(30_000) // 5)
    with pytest.raises(ProxyCIError, match=r"599 of them from A:site, and the limit is 500, beside"):
        ProxyOutcomeATE.from_formula(FORMULA, data, proxies=TESTS, outcome="~ A * site")
    with pytest.raises(ProxyCIError, match="601 columns, most of them from site"):
        ProxyOutcomeATE.from_formula(FORMULA, data, proxies=TESTS).fit(propensity_learner=LogisticRegression())
    with pytest.raises(ProxyCIError, match="over 5,000 levels"):
        ProxyOutcomeATE.from_formula("A ~ C(person)", data, proxies=TESTS)


@pytest.mark.parametrize(
    "keywords", [{"proxies": TESTS}, {"proxies": MARKERS, "support": "continuous", "anchor": "M1"}]
)
@pytest.mark.parametrize(("rows", "warned"), [(10, True), (25, False)])
def test_small_sites_are_warned_of(rows, warned, keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ProxyOutcomeATE.from_formula(FORMULA, multisite(100 * rows, 100, seed=7), **keywords).fit()
    found = [str(warning.message) for warning in caught if warning.category is SmallSampleWarning]
    assert any("100 levels of site have 10 rows each" in text for text in found) if warned else not found


def test_the_balance_plot_of_many_sites_shows_the_worst():
    results = ProxyOutcomeATE.from_formula(FORMULA, multisite(8000, 100, seed=8), proxies=TESTS).fit()
    ax, table = results.plot_balance().axes[0], results.diagnostics()["balance"].table
    shown = [label.get_text() for label in ax.get_yticklabels()]
    assert len(shown) == 60
    assert set(table.abs().idxmax()) <= set(shown)
    assert "60 largest of 100" in ax.get_xlabel()


@pytest.mark.filterwarnings("ignore::proxyci.OverlapWarning")
def test_folds_do_not_hold_out_whole_sites_that_the_formula_adjusts_for():
    """A site that no training row is in would be left unadjusted, which here trebles the effect."""
    data = multisite(8000, 40, seed=9, spread=2.0)
    model = ObservedOutcomeATE.from_formula(FORMULA, data, outcome="Y ~ A + C + site", groups="site")
    plain, folded = model.fit(), model.fit(n_folds=5)
    assert abs(folded.params["ATE"] - plain.params["ATE"]) < 0.5 * plain.bse["ATE"]
    assert_allclose(folded.bse["ATE"], plain.bse["ATE"], rtol=0.25)
    with pytest.warns(AssumptionWarning, match="100% of the rows are at a level of site that no other fold has"):
        model.fit(folds=data.site.cat.codes % 5)
