"""The multiple robustness theorem, with the nuisances set by hand. ``test_wrong_models`` goes through ``fit``."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from proxyci import ProxyOutcomeATE
from proxyci.methods import METHODS, estimate
from proxyci.tests.exact import PROPENSITY, SHARE_OF_C, random_population, spread

BRIDGED = ["majority", "efficient"]
ALL = [*BRIDGED, "pooled", "likelihood"]


@cache
def fitted(classes):
    """Fit the saturated model to a whole population, which gives every nuisance its true value."""
    population = random_population(classes, classes, (classes, classes + 1, classes + 1), differential=0.4)
    data = population.frame()
    model = ProxyOutcomeATE.from_formula(
        "A ~ C", data, proxies=population.names, support=population.support, measurement="~ A * C", weights="p"
    )
    return population, data, model.fit(nuisance="joint")


NAMED = {method.name: method for method in METHODS if method.key == method.name}


def bias(classes, method, wrong, size=1.0):
    """``wrong`` lists "pi", "m" and the proxies' positions. Their logits are moved by about ``size``."""
    population, data, res = fitted(classes)
    study, fit = res.model._study, res.latent._fit
    likelihood = fit.law.bind(study)
    blocks = {"m": slice(0, len(likelihood.x)), **dict(enumerate(likelihood.blocks))}
    theta, noise = fit.law.theta.copy(), np.random.default_rng(0).uniform(-1, 1, fit.law.theta.shape)
    for name in set(wrong) - {"pi"}:
        theta[:, blocks[name]] += size * noise[:, blocks[name]]
    treated = (PROPENSITY[::-1] if "pi" in wrong else PROPENSITY)[data.C.to_numpy()[study.origin.kept]]
    options = replace(res._options, method=NAMED[method], propensity=np.array([1 - treated, treated]))
    beta = estimate(study, options, replace(fit, law=replace(fit.law, theta=theta))).beta[..., 0]
    return np.abs(beta - SHARE_OF_C @ population.outcome).max()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("method", BRIDGED)
@pytest.mark.parametrize("regression", ["pi", "m"])
@pytest.mark.parametrize("proxy", range(3))
def test_each_of_the_six_sets_suffices_and_a_second_wrong_proxy_breaks_it(classes, method, regression, proxy):
    assert bias(classes, method, [regression, proxy]) < 1e-8
    assert bias(classes, method, [regression, proxy, (proxy + 1) % 3]) > 1e-4


@pytest.mark.parametrize("method", BRIDGED)
def test_one_of_the_two_regressions_must_be_right(method):
    assert bias(2, method, ["pi", "m"]) > 1e-3


@pytest.mark.parametrize("method", BRIDGED)
@pytest.mark.parametrize("pair", list(combinations(range(3), 2)))
def test_two_wrong_proxies_give_a_bias_of_second_order(method, pair):
    assert_allclose(bias(2, method, pair, 0.02) / bias(2, method, pair, 0.01), 4, rtol=0.05)


def test_pooled_survives_a_regression_but_has_first_order_bias_from_a_proxy():
    assert max(bias(2, "pooled", ["pi"]), bias(2, "pooled", ["m"])) < 1e-8
    assert_allclose(bias(2, "pooled", [0], 0.02) / bias(2, "pooled", [0], 0.01), 2, rtol=0.05)


@pytest.mark.parametrize("method", BRIDGED)
@pytest.mark.parametrize("proxy", range(3))
def test_one_proxys_law_may_be_wrong_though_tests_depend_on_tests(method, proxy):
    population = random_population(5)
    cells = population.cells()
    data = spread(with_gaps(cells, "X2", 0.1 + 0.5 * (cells.X0 == cells.X1)), 40_000)
    res = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=population.names, weights="p").fit(nuisance="joint")
    study, fit = res.model._study, res.latent._fit
    theta = fit.law.theta.copy()
    theta[:, fit.law.bind(study).blocks[proxy]] += [[0.3, -0.3], [0.4, 0.1]]
    wrong = replace(fit, law=replace(fit.law, theta=theta))
    beta, other = (
        estimate(study, replace(res._options, method=NAMED[m]), wrong).beta[:, 1, 0] for m in (method, "pooled")
    )
    assert_allclose(beta, population.means, atol=1e-8)
    assert np.abs(other - population.means).max() > 0.005


def exact_fit(population, data, method, **keywords):
    keywords = {"proxies": population.names, "support": population.support, **keywords}
    return ProxyOutcomeATE.from_formula("A ~ C", data, weights="p", **keywords).fit(method)


@pytest.mark.parametrize("method", ALL)
def test_the_right_measurement_model_removes_all_bias(method):
    population = random_population(0, differential=0.8)
    data = population.frame()
    assert_allclose(exact_fit(population, data, method, measurement="~ A * C").params["ATE"], population.ate, atol=1e-8)
    assert abs(exact_fit(population, data, method).params["ATE"] - population.ate) > 1e-3


def with_gaps(cells, name, chance):
    return pd.concat([cells.assign(p=cells.p * (1 - chance)), cells.assign(p=cells.p * chance, **{name: np.nan})])


@pytest.mark.parametrize("method", ALL)
def test_a_fourth_proxy_may_be_skipped_on_account_of_another(method):
    population = random_population(1, levels=(2, 2, 3, 2))
    cells = population.cells()
    res = exact_fit(population, spread(with_gaps(cells, "X3", 0.1 + 0.7 * cells.X0)), method)
    assert_allclose(res.params["ATE"], population.ate, atol=1e-8)


@pytest.mark.parametrize("method", ALL)
def test_rows_with_two_proxies_stay_in_the_population(method):
    population = random_population(2)
    cells = population.cells()
    data = spread(with_gaps(cells, "X1", expit(-2 + cells.A + 2 * cells.C)), 40_000)
    res = exact_fit(population, data, method)
    assert_allclose(res.params[["POM0", "POM1"]], population.means, atol=1e-8)
    assert abs(exact_fit(population, data.dropna(), method).params["POM1"] - population.means[1]) > 0.005
    assert f"{data.X1.isna().sum():,} rows" in str(res.summary())


@pytest.mark.parametrize("method", ALL)
def test_a_block_may_have_dependent_parts(method):
    population = random_population(3, levels=(2, 2, 2))
    cells = population.cells()
    copies = [cells.assign(twin=cells.X0, p=0.8 * cells.p), cells.assign(twin=1 - cells.X0, p=0.2 * cells.p)]
    data = spread(pd.concat(copies))
    block = exact_fit(population, data, method, proxies=[("X0", "twin"), "X1", "X2"])
    apart = exact_fit(population, data, method, proxies=["X0", "twin", "X1", "X2"])
    assert_allclose(block.params["ATE"], population.ate, atol=1e-8)
    assert abs(apart.params["ATE"] - population.ate) > 1e-3


@pytest.mark.parametrize("method", ALL)
def test_the_support_may_differ_by_stratum(method):
    population = random_population(4, 3, (3, 3, 4))
    population.outcome[:, 0, 2] = 0
    population.outcome /= population.outcome.sum(axis=2, keepdims=True)
    res = exact_fit(population, population.frame(), method, support={0: (0, 1), 1: (0, 1, 2)}, support_by="C")
    assert_allclose(res.params[["POM0", "POM1"]], population.means, atol=1e-7)
