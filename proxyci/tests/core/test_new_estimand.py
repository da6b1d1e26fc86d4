"""An estimand that is defined here, a hidden outcome's logistic regression, gets all that the core has."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.genmod.families import Binomial

from proxyci import LatentClassModel, LatentTraitModel, ObservedOutcomeATE, ProxyCIError, methods
from proxyci.core.equation import Equation
from proxyci.core.estimator import estimate_on
from proxyci.nuisance.folds import make_folds


class Logistic(Equation):
    def start(self, study):
        return np.zeros(len(study.outcome.names))

    def phi(self, beta, study, level):
        x = study.outcome.matrix()
        return x * (level - expit(beta @ x))


TESTS = ["W", "Z", "V"]
TRUTH = np.array([-1.0, 0.8, 0.5])
METHODS = {method.name: method for method in methods.METHODS if method.key == method.name}


def draw(n, seed=0):
    """There is no treatment. Clinics differ in risk only through the dose, and positives are verified more often."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"clinic": rng.integers(40, size=n), "old": rng.integers(2, size=n), "w": rng.uniform(1, 4, n)})
    d["dose"] = rng.normal(size=40)[d.clinic] * 0.6 + rng.normal(size=n) * 0.8
    d["Y"] = rng.binomial(1, expit(TRUTH[0] + TRUTH[1] * d.dose + TRUTH[2] * d.old))
    for name, sensitivity, specificity in zip(TESTS, (0.85, 0.8, 0.75), (0.8, 0.9, 0.9), strict=True):
        d[name] = rng.binomial(1, np.where(d.Y, sensitivity, 1 - specificity))
    return d.assign(chart=d.Y.where(rng.random(n) < 0.15 + 0.25 * d.W), U=d.V.where(rng.random(n) < 0.7))


def solve(study, method, estimand=None, **options):
    options.setdefault("cov_type", "stacked")
    plan = methods.Plan(method=method, projected=True, **options)
    sample, place, law = methods.prepare(study, plan)
    return estimate_on(sample, place, estimand or Logistic(), law, plan)


def model(data, proxies=TESTS, **keywords):
    return LatentClassModel.from_formula("~ dose + old", data, proxies=proxies, **keywords)


def fit(data, method, keywords=None, **options):
    return solve(model(data, **keywords or {})._study, METHODS[method], **options)


def errors(found):
    return np.sqrt(found.covariance.diagonal())


@pytest.mark.parametrize("method", METHODS)
def test_it_finds_the_coefficients_that_a_proxy_misses(method):
    data = draw(20_000)
    found = fit(data, method, {"validation": "chart"} if method == "validated" else {})
    assert (np.abs(found.beta - TRUTH) < 3 * errors(found)).all()
    naive = smf.glm("W ~ dose + old", data, family=Binomial()).fit().params.dose
    assert TRUTH[1] - naive > 6 * errors(found)[1]


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_with_every_row_verified_it_is_statsmodels_regression(weighted, clustered):
    data = draw(1500)
    design = {"weights": "w"} if weighted else {}
    found = fit(data, "validated", {"validation": "Y", **design, **({"groups": "clinic"} if clustered else {})})
    peer = smf.glm("Y ~ dose + old", data, family=Binomial(), var_weights=data.w if weighted else None)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": data.clinic, "use_correction": False}}
    expected = peer.fit(**robust if clustered else {"cov_type": "HC0"}, tol=1e-12)
    assert_allclose(found.beta, expected.params, rtol=1e-7)
    assert_allclose(found.covariance, expected.cov_params() * (40 / 39 if clustered else 1), rtol=1e-5)
    assert found.df == (39 if clustered else np.inf)


def test_read_off_the_law_it_is_the_latent_class_regression():
    data = draw(3000)
    found, expected = fit(data, "likelihood"), model(data).fit()
    assert_allclose(found.beta, np.ravel(expected.params), rtol=1e-5)
    assert_allclose(errors(found), np.ravel(expected.bse), rtol=5e-3)


def distance_from_the_derivative(estimate, data, study):
    """Compare the influence values, in standard errors, with the estimate's own derivative in the rows' weights."""
    found, direction = estimate(data), np.random.default_rng(1).normal(size=len(data))
    ends = [estimate(data.assign(w=data.w * (1 + step * direction))).beta for step in (0.01, -0.01)]
    moved = (data.w * direction).to_numpy()[study.origin.kept] / data.w.sum()
    return (np.abs(found.influence @ moved - (ends[0] - ends[1]) / 0.02) / errors(found)).max()


@pytest.mark.parametrize("method", METHODS)
def test_the_stacked_influence_is_the_estimates_derivative(method):
    data, keywords = draw(8000), {"weights": "w"} | ({"validation": "chart"} if method == "validated" else {})
    study = model(data, **keywords)._study
    assert distance_from_the_derivative(lambda d: fit(d, method, keywords), data, study) < 0.05


def test_without_the_stack_the_pooled_influence_would_be_wrong():
    data, keywords = draw(8000), {"weights": "w"}
    study = model(data, **keywords)._study
    assert distance_from_the_derivative(lambda d: fit(d, "pooled", keywords, cov_type="influence"), data, study) > 0.25


def test_rows_that_lack_an_observed_outcome_are_weighted_for():
    data = draw(4000)
    data["seen"] = data.Y.where(np.random.default_rng(2).random(len(data)) < expit(0.5 + data.dose))

    def study(d):
        return ObservedOutcomeATE.from_formula("old ~ dose", d, outcome="seen ~ old + dose", weights="w")._study

    assert distance_from_the_derivative(lambda d: solve(study(d), methods.AIPW), data, study(data)) < 0.02


@pytest.mark.parametrize(
    ("method", "keywords"),
    [("pooled", {"weights": "w", "groups": "clinic"}), ("validated", {"validation": "chart"})],
)
def test_the_bootstrap_agrees_with_the_sandwich(method, keywords):
    data = draw(3000)
    drawn = fit(data, method, keywords, cov_type="bootstrap", n_boot=150)
    assert drawn.draws.shape == (150, 3)
    assert_allclose(errors(drawn), errors(fit(data, method, keywords)), rtol=0.2)


def test_missing_proxies_and_folds_are_served():
    study = model(draw(8000), proxies=["W", "Z", "U"])._study
    whole = solve(study, methods.EFFICIENT)
    crossed = solve(study, methods.EFFICIENT, folds=make_folds(study, 3, 1, 0)[1])
    assert (np.abs(whole.beta - TRUTH) < 3 * errors(whole)).all()
    assert 0 < np.abs((crossed.beta - whole.beta) / errors(whole)).max() < 0.5


def test_a_covariates_units_do_not_matter():
    data = draw(3000)
    found, scaled = fit(data, "efficient"), fit(data.assign(dose=data.dose * 1e7), "efficient")
    assert_allclose(scaled.beta * [1, 1e7, 1], found.beta, rtol=1e-5)
    assert_allclose(errors(scaled) * [1, 1e7, 1], errors(found), rtol=1e-4)


def test_an_equation_without_a_root_is_refused():
    class Impossible(Logistic):
        def phi(self, beta, study, level):
            return super().phi(beta, study, level + 1)

    with pytest.raises(ProxyCIError, match="no root"):
        solve(model(draw(1000))._study, methods.POOLED, Impossible())


def test_a_continuous_variable_is_refused():
    study = LatentTraitModel.from_formula("~ dose", draw(1000), proxies=TESTS)._study
    with pytest.raises(ProxyCIError, match="must be discrete"):
        solve(study, methods.trait.POOLED)
