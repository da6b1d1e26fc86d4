"""The adaptive method: its mixture, its prior's bias, the warning that leads to it, and its plan."""

import pickle
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression

from proxyci import ProxyCIError, ProxyGLM, ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE, plan_study, pool
from proxyci.results import precision
from proxyci.tests.core import test_new_estimand as regression
from proxyci.tests.exact import random_population
from proxyci.tests.scenarios import MARKERS, STATED, classes, quantity, study

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
GOOD, WEAK = [[0.10, 0.10, 0.15], [0.85, 0.80, 0.75]], [[0.04, 0.25, 0.02], [0.85, 0.55, 0.55]]


def draw(n, rates=WEAK, seed=0):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=n)
    a = rng.binomial(1, expit(-0.4 + 0.5 * c))
    y = rng.binomial(1, expit(-1.7 + 0.9 * a + 0.5 * c))
    return pd.DataFrame(rng.binomial(1, np.array(rates)[y]), columns=list("WZV")).assign(A=a, C=c)


def model(data, **keywords):
    return ProxyOutcomeATE.from_formula("A ~ C", data, proxies=list("WZV"), **keywords)


def of_population(population, n, **keywords):
    """The cells of a population, weighted exactly, and counted as about n rows."""
    cells = population.cells().groupby(["A", "C", *population.names], as_index=False).p.sum()
    cells["times"] = np.ceil(cells.p * n).astype(int)
    given = {"support": population.support, "freq_weights": "times", "weights": cells.p / cells.times}
    return ProxyOutcomeATE.from_formula("A ~ C", cells, proxies=population.names, **given, **keywords)


def prior_bias(res):
    """Recover τ for each parameter: the part of its variance that is in no row."""
    return np.sqrt(np.maximum(res.bse**2 - (res.influence**2).sum() / res.nobs**2, 0)) / (1 - res.weight)


CALLS = {
    "effect": classes(),
    "treated": classes(model=ProxyOutcomeATT),
    "subgroups": classes(model=ProxyOutcomeCATE, modifiers="~ C(g)", terms=("C(g)",)),
    "three arms": classes(left="dose"),
    "three classes": classes(proxies=["Wi", "Zi", "Vi"], support=(0, 1, 2), options={"n_starts": 2}),
    "binned": classes(proxies=MARKERS),
    "gaussian": classes(proxies=MARKERS, families="gaussian", measurement={"Vm": "~ x0"}),
    "a block with gaps": classes(proxies=["W", "Z", ("Vgaps", "U")]),
    "outside truth": classes(validation="chart", accuracy=STATED),
    "auxiliary": classes(auxiliary=["T"]),
    "survey": classes(weights="w", groups="psu", strata="stratum"),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_is_the_weighted_mean_of_the_two_methods(name):
    data = study(900, 1)
    res, efficient, pooled = (CALLS[name].fit(data, method=method) for method in ("adaptive", "efficient", "pooled"))
    assert 0.01 < res.weight < 0.99
    assert_allclose(res.params, pooled.params + res.weight * (efficient.params - pooled.params), atol=1e-5)
    assert efficient.weight is None


@pytest.mark.parametrize(("n_classes", "levels"), [(2, (2, 2, 3)), (3, (3, 3, 4))])
def test_the_priors_bias_is_that_of_pooled_refits_to_shifted_populations(n_classes, levels):
    def shifted(k, y, step):
        population = random_population(3, n_classes, levels)
        above = np.cumsum(population.tables[k][1, :, y], axis=-1)[:, :-1]
        population.tables[k][1, :, y] = np.diff(expit(logit(above) + step), prepend=0, append=1)
        return of_population(population, 1e5).fit("pooled").params["ATE"]

    population = random_population(3, n_classes, levels)
    slopes = [(shifted(k, y, 0.02) - population.ate) / 0.02 for k, y in product(range(3), range(n_classes))]
    res = of_population(population, 1e5).fit("adaptive", prior_sd=0.05)
    # Among so many rows the weights are equal but for rounding, which the plain sum of squares ignores.
    assert prior_bias(res)["ATE"] == pytest.approx(0.05 * np.linalg.norm(slopes), rel=0.04)


def test_a_rate_that_is_modelled_by_arm_adds_no_bias():
    data, formulas = draw(2000, GOOD), (None, {"W": "~ A", "Z": "~ A"}, "~ A")
    biases = [prior_bias(model(data, measurement=own).fit("adaptive")).max() for own in formulas]
    assert min(biases[:2]) > 0.002
    assert biases[2] < 1e-7


def test_the_weight_grows_to_one_with_the_rows_and_with_the_prior():
    population = random_population(0)
    by_rows = [of_population(population, n).fit("adaptive").weight for n in (200, 2000, 1e7)]
    by_prior = [of_population(population, 2000).fit("adaptive", prior_sd=sd).weight for sd in (0, 0.6, 50)]
    for low, middle, high in (by_rows, by_prior):
        assert low < 0.5 < middle < 0.95 < 0.999 < high


def test_it_has_the_precision_of_pooled_beside_a_weak_test():
    fits = [model(draw(300, seed=seed)).fit().compare() for seed in range(3)]
    ratios = np.array([table.se / table.se["pooled"] for table in fits])
    assert (ratios[:, fits[0].index.get_loc("adaptive")] < 1.35).all()
    assert np.median(ratios[:, fits[0].index.get_loc("efficient")]) > 2


@pytest.mark.parametrize(
    "options",
    [{"n_folds": 3, "n_repeats": 2}, {"outcome_learner": LinearRegression()}, {"cov_type": "bootstrap", "n_boot": 40}],
)
def test_a_fold_or_a_draw_in_which_the_weak_test_says_nothing_does_no_harm(options):
    built = model(draw(300, seed=1))
    plain, res = built.fit("adaptive"), built.fit("adaptive", **options)
    assert abs(res.params["ATE"] - plain.params["ATE"]) < plain.bse["ATE"]
    assert res.bse["ATE"] == pytest.approx(plain.bse["ATE"], rel=0.35)


def test_the_summary_has_the_weight_and_the_promise_and_they_are_saved_and_pooled():
    fits = [model(draw(1000, GOOD, seed)).fit("adaptive", prior_sd=0.4) for seed in (0, 1)]
    res = pickle.loads(pickle.dumps(fits[0]))
    res.remove_data()
    text = " ".join(str(res.summary()).split())
    assert f"{fits[0].weight:.2f} efficient, {1 - fits[0].weight:.2f} pooled (prior SD 0.4)" in text
    assert "hold on average over such differences, and not for each one" in text
    assert res.weight == fits[0].weight
    assert pool(fits).weight == pytest.approx((fits[0].weight + fits[1].weight) / 2)
    with pytest.raises(ProxyCIError, match="prior_sd"):
        pool([fits[0], model(draw(1000, GOOD)).fit("adaptive")])


def test_its_sensitivity_curve_is_the_two_methods_mixed():
    built = model(draw(1500, GOOD))
    res, efficient, pooled = map(built.fit, ("adaptive", "efficient", "pooled"))
    own, high, low = (fit.sensitivity(("W", "Z"), [0.3]).estimate for fit in (res, efficient, pooled))
    assert_allclose(own, low + res.weight * (high - low), atol=1e-6)


def test_without_an_efficient_bridge_it_is_pooled_with_a_wider_interval():
    population = random_population(0)
    population.tables[2][:] = 0.5
    built = of_population(population, 5000)
    res, pooled = built.fit("adaptive"), built.fit("pooled")
    assert res.weight == 0
    assert any("admit no bridge" in note for note in res.notes)
    assert_allclose(res.params, pooled.params)
    assert (res.bse > pooled.bse).all()


def test_what_it_cannot_serve_is_refused():
    data = study(600, 1)
    with pytest.raises(ProxyCIError, match="at least three proxies"):
        classes("adaptive", ["W", "Z"]).fit(data)
    with pytest.raises(ProxyCIError, match="serves classes"):
        quantity("adaptive").fit(data)
    with pytest.raises(ProxyCIError, match="prior_sd must be a number"):
        classes("adaptive").fit(data, prior_sd=-1)


def test_in_a_regression_the_rates_may_differ_along_the_regressors_however_they_are_coded():
    def built(data, formula="Y ~ dose + old + C(ward)", **keywords):
        return ProxyGLM.from_formula(formula, data, hidden="Y", proxies=regression.TESTS, **keywords)

    data = regression.draw(1200).assign(ward=lambda d: d.clinic % 3)
    res, efficient, pooled = map(built(data).fit, ("adaptive", "efficient", "pooled"))
    assert 0.2 < res.weight < 0.9
    assert_allclose(res.params, pooled.params + res.weight * (efficient.params - pooled.params), atol=0.01)
    recoded = built(data.assign(dose=100 * data.dose + 7, old=3 - 2 * data.old), "Y ~ dose + old + C(ward, Sum)")
    assert recoded.fit("adaptive").weight == pytest.approx(res.weight, abs=2e-3)
    assert prior_bias(res).min() > 0.01
    assert prior_bias(built(data, "Y ~ dose + old", measurement="~ dose + old").fit("adaptive")).max() < 1e-6


# The warning


def advice(built, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = built.fit(*arguments, **options)
    return res, " ".join(str(w.message) for w in caught if 'fit("adaptive")' in str(w.message))


@pytest.mark.parametrize(("n", "seed"), [(300, 0), (1000, 1), (5000, 0), (5000, 1), (8000, 2)])
def test_the_default_warns_just_when_its_interval_is_half_as_wide_again(n, seed):
    built = model(draw(n, seed=seed))
    (res, text), (other, silent) = advice(built), advice(built, "adaptive")
    wide, narrow = (np.ptp(fit.conf_int().loc["ATE"].to_numpy()) for fit in (res, other))
    assert (f"{wide / narrow:.1f} times as wide" in text and "here 'Z'" in text) == (wide >= 1.5 * narrow) == bool(text)
    assert not silent


def test_with_folds_and_learners_the_warning_is_the_same():
    built = model(draw(600))
    assert advice(built, outcome_learner=LinearRegression(), n_folds=2)[1] == advice(built)[1] != ""


@pytest.mark.parametrize(("n", "rates"), [(2000, GOOD), (100_000, WEAK)])
def test_a_sound_study_hears_nothing_and_pays_for_no_second_estimate(n, rates, monkeypatch):
    monkeypatch.delattr(precision, "estimate_means")
    assert not advice(model(draw(n, rates)))[1]


@pytest.mark.parametrize(("worm", "low", "high"), [("multilocularis", 1.07, 3.9), ("granulosus", 2.8, 15.2)])
def test_the_dogs_odds_ratios_are_within_the_published_intervals(read, worm, low, high):
    built = ProxyOutcomeATE.from_formula("taenia ~ 1", read("dogs"), proxies=[f"{worm}_pcr", f"{worm}_purge", "elisa"])
    text, odds = advice(built)[1], built.fit("adaptive").effects().loc["OR"]
    assert "here 'elisa'" in text
    assert ("outside [0, 1]" in text) == (worm == "granulosus")
    assert low < odds.estimate < high
    assert 0.8 * low < odds.lower < odds.estimate < odds.upper


# The plan


@pytest.mark.parametrize("rates", [GOOD, WEAK])
def test_the_planned_standard_error_is_that_of_a_fit_to_the_population(rates):
    risks, treated, results = np.array([0.2, 0.35]), 0.4, np.array(list(product([0, 1], repeat=3)))
    chances = np.where(results, np.array(rates)[:, None], 1 - np.array(rates)[:, None]).prod(axis=2)
    shares = np.c_[1 - risks, risks] @ chances * [[1 - treated], [treated]]
    cells = pd.DataFrame(np.tile(results, (2, 1)), columns=list("WZV")).assign(A=np.repeat([0, 1], 8))
    cells["times"] = np.rint(1e5 * shares.ravel()).astype(int)
    res = ProxyOutcomeATE.from_formula("A ~ 1", cells, proxies=list("WZV"), freq_weights="times")
    accuracy = {name: {"sensitivity": p, "specificity": 1 - q} for name, q, p in zip("WZV", *rates, strict=True)}
    se = plan_study(*risks, accuracy, treated, n=100_000, prior_sd=0.08).se
    # The plan's weight is the best for the effect, and the fit's also serves the two risks.
    assert se["adaptive"] == pytest.approx(res.fit("adaptive", prior_sd=0.08).bse["ATE"], rel=0.05)
    assert 1.05 * se["pooled"] < se["adaptive"] < se["efficient"] / 1.05
