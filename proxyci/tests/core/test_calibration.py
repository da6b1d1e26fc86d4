"""Propensities and outcome learners that do not average to what they predict, and sound ones that do."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from proxyci import AssumptionWarning, ObservedOutcomeATE, ProxyOutcomeATT

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")


def study(n=1000, intercept=-1.5, slope=0.6, seed=0):
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=n), rng.integers(12, size=n)
    a = rng.binomial(1, chance := expit(intercept + slope * x))
    y = rng.binomial(1, expit(-1.5 + 0.5 * a + x))
    tests = {name: rng.binomial(1, 0.1 + 0.8 * y) for name in "WZV"}
    others = {"cost": np.exp(x + 1.2 * rng.normal(size=n)), "w": rng.lognormal(size=n), "site": site}
    return pd.DataFrame({"x": x, "A": a, "Y": y, "chance": chance, **tests, **others})


def observed(df, outcome="Y", **keywords):
    return ObservedOutcomeATE.from_formula("A ~ x", df, outcome=outcome, **keywords)


def contradicted(model, **keywords):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.fit(**keywords)
    return " ".join(str(w.message) for w in seen if w.category is AssumptionWarning)


class Undersampled(LogisticRegression):
    def fit(self, X, y):
        rows = (y == 1) | (np.arange(len(y)) % 2 == 0)
        return super().fit(X[rows], y[rows])


@pytest.mark.parametrize("learner", [LogisticRegression(class_weight="balanced"), Undersampled()])
def test_learner_for_other_shares_is_warned_of(learner):
    df = study()
    for model in (observed(df), ProxyOutcomeATT.from_formula("A ~ x", df, proxies=list("WZV"))):
        text = contradicted(model, propensity_learner=learner, n_folds=2)
        assert f"that arm's share is {df.A.mean():.3g}" in text and "class_weight" in text


def test_given_propensities_of_other_shares_are_warned_of():
    df = study()
    assert "average 0.5, but" in contradicted(observed(df), propensity=0.5)
    merged = ObservedOutcomeATE.from_formula("A ~ 1", df, outcome="Y")
    assert f"share is {df.A.mean():.3g}" in contradicted(merged, propensity=0.5)
    three = observed(df.assign(A=np.minimum(df.site // 2, 2)))
    assert not contradicted(three, propensity=np.tile([1 / 6, 1 / 6, 2 / 3], (len(df), 1)))
    assert "in the order 0, 1, 2" in contradicted(three, propensity=np.tile([1 / 6, 2 / 3, 1 / 6], (len(df), 1)))


def test_swapped_arms_of_one_size_are_warned_of():
    class Swapped(LogisticRegression):
        def predict_proba(self, X):
            return super().predict_proba(X)[:, ::-1]

    df = study(intercept=0)
    assert "as if swapped" in contradicted(observed(df), propensity=1 - df.chance)
    assert "as if swapped" in contradicted(observed(df), propensity_learner=Swapped(), n_folds=2)


def test_shares_are_those_of_the_weighted_population():
    df = study(4000)
    sampled = df[(df.A == 1) | (df.index % 4 == 0)]
    assert not contradicted(observed(sampled, weights=4 - 3 * sampled.A), propensity=sampled.chance)
    assert "average" in contradicted(observed(sampled), propensity=sampled.chance)


def test_chance_imbalance_of_a_cluster_trial_is_not_warned_of():
    df = study().assign(A=lambda d: 1 * (d.site < 3))
    assert not contradicted(observed(df, groups="site"), propensity=0.5)
    assert "average" in contradicted(observed(df), propensity=0.5)


def test_true_propensities_are_not_warned_of_with_few_rows_or_uneven_weights():
    for seed in range(30):
        df = study(60, intercept=-1, seed=seed)
        assert not contradicted(observed(df, weights="w" if seed % 2 else None), propensity=df.chance)


@pytest.mark.parametrize(
    "learner",
    [
        RandomForestClassifier(10, min_samples_leaf=5),
        HistGradientBoostingClassifier(max_iter=10),
        DecisionTreeClassifier(min_samples_leaf=10),
    ],
)
def test_noisy_learners_are_not_warned_of(learner):
    for df, weights in ((study(120, slope=0), None), (study(2000), "w")):
        keywords = {"propensity_learner": learner, "outcome_learner": learner, "n_folds": 2, "clip": 0.02}
        assert not contradicted(observed(df, weights=weights), **keywords)


def test_outcome_learner_that_gives_no_mean_is_warned_of():
    df = study(3000)
    balanced, median = LogisticRegression(class_weight="balanced"), GradientBoostingRegressor(loss="absolute_error")
    gaps = df.assign(Y=df.Y.mask(df.site == 0))
    assert "miss the outcome's mean" in contradicted(observed(gaps), outcome_learner=balanced, n_folds=2)
    assert not contradicted(observed(gaps), outcome_learner=LogisticRegression(), n_folds=2)
    costs = observed(df, "cost")
    assert "miss the outcome's mean" in contradicted(
        costs, outcome_learner=median.set_params(n_estimators=5), n_folds=2
    )
    assert not contradicted(costs, outcome_learner=LinearRegression(), n_folds=2)
