"""Which class is which value of Y."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxyci import LabelWarning, ProxyCIError, ProxyOutcomeATE
from proxyci.simulation import DESIGNS
from proxyci.tests.exact import SHARE_OF_C, random_population


def fit(population, data=None, method="efficient", **keywords):
    keywords = {"proxies": population.names, "support": population.support, "weights": "p", **keywords}
    return ProxyOutcomeATE.from_formula("A ~ C", population.frame() if data is None else data, **keywords).fit(method)


def test_order_by_sets_the_sign_and_the_summary_says_why():
    population = random_population(0)
    data = population.frame()
    falling = fit(population, data.assign(X0=1 - data.X0), order_by="-X0")
    assert_allclose(falling.params["ATE"], population.ate, atol=1e-8)
    assert "lowest mean of X0" in " ".join(falling.notes)
    with pytest.warns(LabelWarning, match="runs against all the other"):
        flipped = fit(population, data.assign(X0=1 - data.X0))
    assert_allclose(flipped.params["ATE"], -population.ate, atol=1e-8)


@pytest.mark.parametrize("labelling", ["order", "value"])
@pytest.mark.parametrize("functional", ["mean", "median", "mode", lambda values, chances: values[chances.argmax()]])
def test_every_functional_serves_both_conditions(functional, labelling):
    population = random_population(1, 3, (3, 3, 3))
    res = fit(population, functional=functional, labelling=labelling)
    assert_allclose(res.params["ATE"], population.ate, atol=1e-7)


def test_the_functional_decides_where_two_would_disagree():
    population = random_population(2, 2, (3, 2, 2))
    population.tables[0][:] = [[0.55, 0.05, 0.4], [0.1, 0.85, 0.05]]
    data = population.frame()
    data["X0"] = data.X0.map({0: 0, 1: 1, 2: 5})
    assert_allclose(fit(population, data, functional="median").params["ATE"], population.ate, atol=1e-7)
    with pytest.warns(LabelWarning):
        assert_allclose(fit(population, data).params["ATE"], -population.ate, atol=1e-7)


def test_a_functional_that_ties_is_refused():
    population = random_population(3)
    population.tables[0][:] = [[0.98, 0.02], [0.55, 0.45]]
    with pytest.raises(ProxyCIError, match="same in two classes"):
        fit(population, functional="mode")


def test_support_values_are_free():
    population = random_population(4, 3, (3, 3, 3))
    values = (-1.0, 0.5, 10.0)
    res = fit(population, support=values)
    assert_allclose(res.params[["POM0", "POM1"]], population.outcome @ values @ SHARE_OF_C, atol=1e-6)
    with pytest.warns(LabelWarning, match="should equal Y"):
        fit(population, support=values, labelling="value")


def test_an_unordered_outcome_is_labelled_by_its_mode():
    population, words = random_population(5, 3, (3, 3, 3)), ["viral", "bacterial", "fungal"]
    data = population.frame()
    data["X0"] = np.array(words)[data.X0]
    res = fit(population, data, support=("fungal", "viral", "bacterial"), functional="mode", labelling="value")
    effects = SHARE_OF_C @ (population.outcome[1] - population.outcome[0])
    assert_allclose(res.params[[f"ATE[Y={word}]" for word in words]], effects, atol=1e-7)


def test_an_order_that_crosses_between_arms_is_warned_of():
    population = random_population(6, 2, (2, 2, 2, 2))
    population.tables[0][1] = [[0.35, 0.65], [0.6, 0.4]]
    with pytest.warns(LabelWarning, match="crosses"):
        fit(population, measurement={"X0": "~ A"})


@pytest.mark.parametrize("seed", range(5))
def test_strata_with_laws_of_their_own_get_the_same_labels(seed):
    population = random_population(seed, differential=0.6)
    res = fit(population, measurement="~ A * C", outcome="~ A * C")
    assert_allclose(res.params["ATE"], population.ate, atol=1e-7)


def test_folds_and_bootstrap_draws_keep_their_labels():
    design = DESIGNS["paper3"]
    model = design.model(design.sample(600, seed=0))
    plain, crossed, drawn = model.fit(), model.fit(n_folds=4), model.fit(cov_type="bootstrap", n_boot=30)
    assert np.corrcoef(plain.omega, crossed.omega)[0, 1] > 0.98
    assert np.abs(drawn.bootstrap_draws["ATE"] - plain.params["ATE"]).max() < 5 * plain.bse["ATE"]
