"""What scikit-learn's estimators are given: columns, weights and seeds. And what is taken from them."""

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, StackingClassifier, StackingRegressor, VotingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.mixture import GaussianMixture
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
    folds = np.arange(len(clean())) % 5
    chosen = build(clean(), "C(g) + x + age").fit(propensity_learner=by_name, folds=folds)
    alone = build(clean()).fit(propensity_learner=LogisticRegression(), folds=folds)
    pd.testing.assert_frame_equal(chosen.propensity, alone.propensity)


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


class Reshaped:
    """A logit from outside scikit-learn, which returns its probabilities in another form."""

    def __init__(self, form, classes=None):
        self.form, self.classes = form, classes

    def fit(self, X, y):
        self.logit = LogisticRegression().fit(X, y)
        if self.classes is not None:
            self.classes_ = self.classes
        return self

    def predict_proba(self, X):
        return self.form(self.logit.predict_proba(X))


def in_every_role(learner):
    df = clean().assign(x=lambda d: d.x + d.A + d.W)
    observed, checked = build(df, kind="observed"), build(df, validation=df.W.where(df.index < 300), proxies=["Z"])
    yield lambda: observed.fit(propensity_learner=learner, n_folds=2)
    yield lambda: observed.fit(outcome_learner=learner, n_folds=1)
    yield lambda: checked.fit(validation_learner=learner)


@pytest.fixture(scope="module")
def by_the_logit():
    return [fit() for fit in in_every_role(LogisticRegression())]


FORMS = {
    "one dimension": Reshaped(lambda p: p[:, 1]),
    "one column": Reshaped(lambda p: p[:, 1:], [0, 1]),
    "one named column": Reshaped(lambda p: pd.DataFrame({"0": p[:, 0]})),
    "an empty column": Reshaped(lambda p: np.c_[p, 0 * p[:, 0]]),
    "lists": Reshaped(np.ndarray.tolist),
    "a list of targets": Reshaped(lambda p: [p], [np.arange(2)]),
    "falling classes": Reshaped(lambda p: pd.DataFrame(p[:, ::-1]), [1, 0]),
    "classes as text": Reshaped(lambda p: p[:, ::-1], ["1", "0"]),
    "classes as booleans": Reshaped(lambda p: p, np.array([False, True])),
    "pandas": Reshaped(lambda p: pd.DataFrame({1: p[:, 1], 0: p[:, 0]})[::-1], [0, 1]),
    "polars": Reshaped(lambda p: pl.DataFrame({"1": p[:, 1], "0": p[:, 0]})),
    "arrow": Reshaped(lambda p: pa.table({"1": p[:, 1], "0": p[:, 0]})),
}


@pytest.mark.parametrize("form", FORMS)
def test_probabilities_in_every_form(form, by_the_logit):
    for fit, expected in zip(in_every_role(FORMS[form]), by_the_logit, strict=True):
        assert_same(fit(), expected)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (Reshaped(lambda p: p[:, ::-1]), "lower probability in the rows that have it"),
        (Reshaped(lambda p: p[:, 0], [0, 1]), "lower probability in the rows that have it"),
        (Reshaped(lambda p: p[:, 0], [1, 0]), "a column for each"),
        (Reshaped(lambda p: np.c_[p, p] / 2), "a column for each"),
        (Reshaped(lambda p: p.T), r"shape \(2, "),
        (Reshaped(lambda p: p[:1]), r"shape \(1, 2\)"),
        (Reshaped(np.log), "not probabilities"),
        (Reshaped(lambda p: 100 * p), "not probabilities"),
        (Reshaped(np.sqrt), "rows that sum to"),
        (Reshaped(lambda p: p * np.nan), "not finite"),
        (Reshaped(lambda p: p, [1, 2]), "its classes_ are 1, 2"),
        (GaussianMixture(2), "ignores its target"),
    ],
)
def test_what_are_not_the_labels_probabilities_is_refused(learner, message):
    for fit in in_every_role(learner):
        with pytest.raises(ProxyCIError, match=message):
            fit()


def test_labels_have_no_gap_where_an_arm_lacks_a_level():
    class Counting(LogisticRegression):
        def fit(self, X, y):
            assert set(y) == set(range(max(y) + 1))
            return super().fit(X, y)

    df = clean().assign(grade=lambda d: d.grade.mask((d.A == 0) & (d.grade == 1), 2))
    res = build(df, kind="observed", outcome="grade").fit(outcome_learner=Counting(), n_folds=1, propensity=0.5)
    controls = df[df.A == 0]
    fitted = LogisticRegression().fit(controls[["x"]], controls.grade).predict_proba(df[["x"]]) @ [0, 2]
    assert_allclose(res.params["POM0"], np.mean(fitted + 2 * (df.A == 0) * (df.grade - fitted)))


def test_tags_decide_between_means_and_probabilities():
    class Network(LinearRegression):
        """As skorch's regressors do, it has a predict_proba that gives its raw output."""

        def predict_proba(self, X):
            return self.predict(X)[:, None]

    class Older:
        _estimator_type = "classifier"

        def fit(self, X, y):
            return self

        def predict(self, X):
            return np.zeros(len(X))

    model = build(clean(), kind="observed", outcome="marker")
    for learner in (Network(), make_pipeline(StandardScaler(), Network())):
        assert_same(
            model.fit(outcome_learner=learner, n_folds=1), model.fit(outcome_learner=LinearRegression(), n_folds=1)
        )
    for learner in (Older(), make_pipeline(StandardScaler(), Older()), GridSearchCV(Older(), {})):
        with pytest.raises(ProxyCIError, match="must be a regressor"):
            model.fit(outcome_learner=learner)


@pytest.mark.parametrize(("form", "message"), [(np.mean, "shape"), (lambda y: np.c_[y, y], "2 columns")])
def test_regressor_gives_one_number_for_each_row(form, message):
    class Other(LinearRegression):
        def predict(self, X):
            return form(super().predict(X))

    with pytest.raises(ProxyCIError, match=message):
        build(clean(), kind="observed").fit(outcome_learner=Other())


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.thorough)])
def test_settings_reach_the_workers(backend):
    learner = make_pipeline(StandardScaler(), make_column_transformer(("passthrough", ["x"])), LogisticRegression())
    keywords = {"propensity_learner": learner, "n_folds": 2, "cov_type": "bootstrap", "n_boot": 3}
    model = build(clean(), "age + x", "observed")
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config(backend):
        assert_same(model.fit(n_jobs=2, **keywords), model.fit(n_jobs=1, **keywords), 1e-12)
