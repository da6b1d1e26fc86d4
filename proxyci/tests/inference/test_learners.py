"""What scikit-learn's estimators are given: columns, weights and seeds."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, StackingClassifier, StackingRegressor, VotingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from proxyci import ProxyCIError
from proxyci.tests.inputs import assert_same, build, clean, words

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
SEEN = []


class Spy(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        SEEN.append((tuple(getattr(X, "columns", ())), sample_weight))
        return super().fit(X, y, sample_weight)


@pytest.fixture(autouse=True)
def forget():
    SEEN.clear()


def weighted():
    return build(clean(), kind="observed", weights="wt")


def test_every_fold_gets_the_same_named_columns():
    df = clean().assign(s=lambda d: words(d.female, "f", "m").mask(d.index == 0, "other"))
    build(df, "x + s", "observed", outcome="W ~ A * x + s").fit(propensity_learner=Spy(), outcome_learner=Spy())
    assert len(SEEN) == 15 and {names for names, _ in SEEN} == {("s[T.m]", "s[T.other]", "x")}
    SEEN.clear()
    build(df, validation=df.W.where(df.index < 200), proxies=["Z", "V"]).fit(validation_learner=Spy())
    assert {names for names, _ in SEEN} == {("Z", "V", "A", "x")}


def test_columns_are_chosen_by_name():
    by_name = make_pipeline(make_column_transformer(("passthrough", ["x"])), LogisticRegression())
    chosen = build(clean(), "C(g) + x + age").fit(propensity_learner=by_name).propensity
    pd.testing.assert_frame_equal(chosen, build(clean()).fit(propensity_learner=LogisticRegression()).propensity)


def test_learner_written_for_arrays_still_works():
    class FirstColumn(LogisticRegression):
        def fit(self, X, y):
            return super().fit(X[:, :1], y)

    model = build(clean())
    assert_same(model.fit(propensity_learner=FirstColumn()), model.fit(propensity_learner=LogisticRegression()))


def scaled():
    return make_pipeline(StandardScaler(), Spy())


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        scaled(),
        GridSearchCV(scaled(), {"spy__tol": [1e-3, 1e-4]}, cv=2),
        StackingClassifier([("one", scaled()), ("two", Spy())], cv=2),
        make_pipeline(
            StandardScaler(), StackingClassifier([("one", GridSearchCV(scaled(), {"spy__tol": [1e-4]}, cv=2))], cv=2)
        ),
        VotingClassifier([("one", scaled())], voting="soft"),
    ],
)
def test_weights_reach_every_final_step(learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        res = weighted().fit(propensity_learner=learner, n_folds=2)
    assert SEEN and all(weights is not None and np.ptp(weights) > 1 for _, weights in SEEN)
    assert abs(res.params["ATE"] - weighted().fit().params["ATE"]) < 0.05


def test_weights_go_where_they_were_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        spy = Spy().set_fit_request(sample_weight=True)
        both, last = (make_pipeline(StandardScaler().set_fit_request(sample_weight=on), spy) for on in (True, False))
    found = [weighted().fit(propensity_learner=one, n_folds=2).propensity["1"] for one in (both, last, scaled())]
    assert_allclose(found[1], found[2])
    assert np.abs(found[0] - found[1]).max() > 1e-6


def test_stacked_regressor_and_the_bootstrap():
    stack = StackingRegressor([("line", make_pipeline(StandardScaler(), LinearRegression()))], cv=2)
    res = build(clean()).fit(outcome_learner=stack, n_folds=2, cov_type="bootstrap", n_boot=3)
    assert res.bootstrap_draws.notna().all(axis=None)


@pytest.mark.parametrize(
    "learner",
    [
        GridSearchCV(DecisionTreeClassifier(min_samples_leaf=20), {"max_depth": [1, 2, 3]}, cv=ShuffleSplit(1)),
        StackingClassifier([("tree", DecisionTreeClassifier(max_depth=2))], cv=KFold(2, shuffle=True)),
        GridSearchCV(Pipeline([("last", Spy())]), {"last": [RandomForestClassifier(3, max_depth=2)]}, cv=2),
    ],
)
def test_seed_reaches_splitters_and_candidates(learner):
    model, before = build(clean(), kind="observed"), repr(learner)
    first, *again = (model.fit(propensity_learner=learner, n_folds=2, clip=0.05).params for _ in range(3))
    assert all(first.equals(other) for other in again)
    assert repr(learner) == before


@pytest.mark.parametrize("learner", [LinearSVC(), make_pipeline(LinearSVC()), VotingClassifier([("one", Spy())])])
def test_hard_labels_are_refused(learner):
    df = clean()
    for keyword in ("propensity_learner", "outcome_learner"):
        with pytest.raises(ProxyCIError, match="hard labels"):
            build(df, kind="observed").fit(**{keyword: learner})
    with pytest.raises(ProxyCIError, match="hard labels"):
        build(df, validation=df.W.where(df.index < 200), proxies=["Z"]).fit(validation_learner=learner)
    with pytest.raises(ProxyCIError, match="must be a regressor"):
        build(df).fit(outcome_learner=learner)


def test_learner_that_takes_no_weights_is_refused():
    with pytest.raises(ProxyCIError, match="KNeighborsClassifier takes no sample_weight"):
        weighted().fit(propensity_learner=make_pipeline(StandardScaler(), KNeighborsClassifier()))
