"""Fits of outside data, against the values that others published."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxyci import LatentClassModel, ObservedOutcomeATE, ProxyOutcomeATE
from proxyci.core.variance import covariance

ITEMS = {
    "cheating": ["LIEEXAM", "LIEPAPER", "FRAUD", "COPYEXAM"],
    "gss08": ["DEFECT", "HLTH", "RAPE", "POOR", "SINGLE", "NOMORE"],
}
COVARIATES = "age + I(age**2) + female + race + C(education)"
FORMULA = f"obese ~ {COVARIATES}"
TESTS = ["hba1c_high", "fasting_high", "told_diabetes"]


def latent_model(read, name, n_classes, formula="~ 1", **keywords):
    data = read(name)
    return LatentClassModel.from_formula(
        formula, data, proxies=ITEMS.get(name, list(data)), n_classes=n_classes, **keywords
    )


@pytest.mark.parametrize(
    ("name", "formula", "n_classes", "measure", "published"),
    [
        ("carcinoma", "~ 1", 2, "llf", -317.2568),
        ("carcinoma", "~ 1", 3, "llf", -293.705),
        ("carcinoma", "~ 1", 4, "llf", -289.2858),
        ("gss82", "~ 1", 2, "llf", -2783.268),
        ("gss82", "~ 1", 3, "llf", -2754.545),
        ("gss82", "~ 1", 4, "llf", -2746.621),
        ("cheating", "~ 1", 2, "llf", -440.0271),
        ("cheating", "~ GPA", 2, "llf", -429.6384),
        ("gss08", "~ 1", 2, "llf", -740.10),
        ("gss08", "~ 1", 3, "llf", -687.4486),
        ("gss08", "~ DEGREE + SEX", 3, "llf", -666.7097),
        ("dentistry", "~ 1", 2, "bic", 15021.64),
        ("dentistry", "~ 1", 3, "bic", 14962.89),
        ("pleural", "~ 1", 2, "llf", -891.1428),
    ],
)
@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 20), marks=pytest.mark.thorough)])
def test_every_seed_reaches_the_published_maximum(read, name, formula, n_classes, measure, published, seeds):
    model = latent_model(read, name, n_classes, formula)
    fits = [model.fit(seed=seed) for seed in seeds]
    assert_allclose([getattr(fit, measure) for fit in fits], published, atol=0.01, rtol=0)
    assert all(fit.converged for fit in fits)


def test_published_shares_and_coefficients(read):
    assert_allclose(sorted(latent_model(read, "carcinoma", 3).fit().class_shares), [0.1817, 0.3736, 0.4447], atol=1e-4)
    cheating = latent_model(read, "cheating", 2, "~ GPA").fit()
    assert cheating.nobs == 315
    assert_allclose(cheating.params, [0.1134, -0.8425], atol=2e-4)
    assert latent_model(read, "gss08", 2).nobs == 352
    pleural = latent_model(read, "pleural", 2).fit()
    assert_allclose(pleural.class_shares, [0.9455, 0.0545], atol=1e-4)
    positive = pleural.proxy_laws()["estimate"].xs(1, level="level").unstack("proxy")
    assert_allclose(positive, [[0.0100, 0.0354, 0.0109], [0.7490, 0.6434, 0.7650]], atol=2e-4)


@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_items_that_vary_by_degree_reach_at_least_the_published_value(read):
    fit = latent_model(read, "gss08", 3, "~ DEGREE", measurement="~ DEGREE").fit()
    assert fit.n_parameters == 80
    # The published −650.95 is one of several maxima that lie within one unit of each other.
    assert -650.96 < fit.llf < -649.5


def test_the_dentists_are_found_dependent(read):
    check = latent_model(read, "dentistry", 2).fit().diagnostics()["dependence"]
    assert check.status == "problem"
    assert check.pvalue < 1e-6


@pytest.fixture(scope="module")
def nhanes(read):
    return read("nhanes_diabetes")


@pytest.fixture(scope="module")
def complete(nhanes):
    return nhanes.dropna(subset=TESTS)


@pytest.fixture(scope="module")
def reference(complete):
    return ProxyOutcomeATE.from_formula(FORMULA, complete, proxies=TESTS).fit()


def test_the_reference_analysis(reference):
    assert reference.nobs == 13_464
    assert_allclose([reference.params["ATE"], reference.bse["ATE"]], [0.1026, 0.0084], atol=1e-4)
    assert_allclose(reference.latent.llf, -9633.0127, atol=1e-3, rtol=0)
    table = reference.compare()["estimate"]
    assert_allclose(table[["majority", "likelihood"]], [0.1026, 0.1402], atol=1e-4)
    assert_allclose(table[[f"naive: {name}" for name in TESTS]], [0.1023, 0.0980, 0.0956], atol=1e-4)


def test_aipw_on_one_proxy(complete):
    res = ObservedOutcomeATE.from_formula(FORMULA, complete.dropna(subset="education"), outcome="hba1c_high").fit()
    assert_allclose(res.params["ATE"], 0.1023, atol=1e-4)
    assert_allclose(res.bse["ATE"], 0.006, atol=5e-4)


@pytest.mark.thorough
def test_self_reports_are_found_to_differ_by_arm(reference):
    checks = reference.diagnostics()
    assert {"arms", "pooled"} <= set(checks.problems)
    assert "told_diabetes" in checks["arms"].found


def test_one_model_in_each_arm_gives_the_published_figures(complete):
    model = ProxyOutcomeATE.from_formula(
        FORMULA, complete, proxies=TESTS, measurement="~ obese", outcome=f"~ obese * ({COVARIATES})"
    )
    res = model.fit("likelihood")
    assert_allclose(res.params["ATE"], 0.1062, atol=2e-4)
    false_reports = 1 - res.latent.accuracy().loc["told_diabetes"].xs("specificity", level="measure")["estimate"]
    assert_allclose(false_reports, [0.009, 0.039], atol=1e-3)
    assert_allclose(model.fit().params["ATE"], 0.106, atol=0.005)


@pytest.mark.parametrize(
    "proxies", [[*TESTS, "ogtt_high"], ["hba1c", "fasting_glucose", "told_diabetes", "ogtt_glucose"]]
)
def test_rows_without_an_ogtt_are_kept(nhanes, proxies):
    assert nhanes[proxies[-1]].isna().sum() == 2852
    res = ProxyOutcomeATE.from_formula(FORMULA, nhanes, proxies=proxies).fit()
    assert res.nobs == len(nhanes.dropna(subset=["obese", "age", "female", "race", "education"]))
    assert res.latent.class_shares[1] > 0.12
    assert res.conf_int().loc["ATE", 0] > 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("support", [(0, 1), (0, 1, 2)])
def test_nine_depression_items(read, support):
    items = [f"phq{i}" for i in range(1, 10)]
    res = ProxyOutcomeATE.from_formula(FORMULA, read("nhanes_phq9"), proxies=items, support=support).fit()
    assert res.converged
    assert 0 < res.conf_int().loc["ATE", 0] < res.conf_int().loc["ATE", 1] < 0.15
    assert res.distribution()["estimate"].between(0, 1).all()


def test_the_weighted_analysis_uses_the_design_that_was_checked_against_r(nhanes):
    design = {"weights": "wt_fasting", "groups": "psu", "strata": "stratum"}
    res = ProxyOutcomeATE.from_formula(FORMULA, nhanes, proxies=TESTS, **design).fit()
    # The textbook formula, written out, with the dropped rows as a part of the design.
    weights = nhanes.wt_fasting / nhanes.wt_fasting[res.influence.index].sum()
    totals = res.influence.reindex(nhanes.index, fill_value=0).mul(weights, axis=0)
    by_stratum = totals.groupby([nhanes.stratum, nhanes.psu]).sum().groupby(level=0)
    assert_allclose(res.bse, np.sqrt((by_stratum.var() * by_stratum.count()).sum()), rtol=1e-10)
    study = res.model._study
    influence = res.influence.to_numpy()[study.origin.input_order.argsort()]
    assert_allclose(res.cov_params(), covariance(influence.T, study.survey))
    assert res.df_resid == 94
