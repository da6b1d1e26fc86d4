"""The estimates and their covariances, against short independent implementations and a peer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from statsmodels.discrete.discrete_model import Logit, MNLogit
from statsmodels.tools.numdiff import approx_fprime

from proxyci import (
    ConvergenceWarning,
    ObservedOutcomeATE,
    OverlapWarning,
    ProxyCIError,
    ProxyOutcomeATE,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
)
from proxyci.laws.classes import hidden, prediction
from proxyci.nuisance.folds import make_folds
from proxyci.numerics.optimise import WarmStart
from proxyci.simulation import DESIGNS
from proxyci.tests.studies import draw as drawn
from proxyci.tests.studies import population

DESIGN = DESIGNS["tests"]
THREE = ["W", "Z", "V"]


@pytest.fixture(scope="module")
def data():
    return DESIGN.sample(1500, seed=1)


def columns(data, a=None):
    return np.c_[np.ones(len(data)), data.A if a is None else np.full(len(data), a), data.C]


def propensity_of(data):
    return Logit(data.A.to_numpy(), columns(data)[:, [0, 2]]).fit(disp=0, tol=1e-12).predict()


def aipw(data, outcome, means, propensity):
    """Return each row's term for the effect."""
    a = data.A.to_numpy()
    return (
        means[1] - means[0] + a * (outcome - means[1]) / propensity - (1 - a) * (outcome - means[0]) / (1 - propensity)
    )


def assert_mean_of(res, terms, rtol):
    assert_allclose([res.params["ATE"], res.bse["ATE"]], [terms.mean(), terms.std() / len(terms) ** 0.5], rtol=rtol)
    assert_allclose(res.influence["ATE"], terms - terms.mean(), atol=100 * rtol)


@pytest.mark.parametrize("method", ["majority", "efficient"])
def test_the_estimate_equals_the_papers_closed_form(data, method):
    seen = data[THREE].to_numpy()

    def loss(p):
        risk, chances = expit(columns(data) @ p[:3]), expit(p[3:]).reshape(2, 1, 3)
        low, high = np.where(seen, chances, 1 - chances).prod(axis=2)
        return -np.log(risk * high + (1 - risk) * low).sum()

    p = minimize(loss, np.repeat([0.0, -1.0, 1.0], 3), jac="3-point", tol=1e-9).x
    low, high = expit(p[3:]).reshape(2, 3)
    w, z, v = ((seen - low) / (high - low)).T
    omega = w * z + w * v + z * v - 2 * w * z * v
    res = DESIGN.model(data).fit(method, nuisance="joint")
    assert_allclose(res.omega, omega, atol=1e-5)
    assert_mean_of(res, aipw(data, omega, [expit(columns(data, a) @ p[:3]) for a in (0, 1)], propensity_of(data)), 1e-6)


@pytest.mark.parametrize("method", ["majority", "efficient", "pooled"])
def test_three_perfect_proxies_give_plain_aipw(data, method):
    # Identical columns are refused as a slip, so they are put in after the input is checked.
    model = DESIGN.model(data)
    truth = data.Y.to_numpy()[model._study.origin.kept]
    perfect = [replace(p, parts=(replace(p.parts[0], values=truth),)) for p in model._study.proxies]
    model._study = replace(model._study, proxies=tuple(perfect))
    res, oracle = model.fit(method), ObservedOutcomeATE.from_formula("A ~ C", data, outcome="Y").fit()
    assert_allclose(res.omega, data.Y, atol=1e-8)
    assert_allclose(res.params, oracle.params, atol=1e-8)
    assert_allclose(res.bse, oracle.bse, rtol=1e-8 if method != "pooled" else 0.02)


@pytest.mark.parametrize("outcome", ["binary", "ordinal", "continuous"])
def test_observed_outcomes_equal_aipw_from_statsmodels(data, outcome):
    y = {"binary": data.Y, "ordinal": data.Y + 2 * data.W * data.Y, "continuous": data.Y + data.C**2}[
        outcome
    ].to_numpy()
    if outcome == "continuous":
        means = [columns(data, a) @ np.linalg.lstsq(columns(data), y, rcond=None)[0] for a in (0, 1)]
    else:
        fit = MNLogit(y, columns(data)).fit(disp=0, tol=1e-12)
        means = [fit.predict(columns(data, a)) @ np.unique(y) for a in (0, 1)]
    res = ObservedOutcomeATE.from_formula("A ~ C", data.assign(y=y), outcome="y ~ A + C").fit()
    assert_mean_of(res, aipw(data, y, means, propensity_of(data)), 1e-8)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
def test_cross_fitting_equals_doubleml(data, binary):
    import doubleml

    frame = data.assign(y=data.Y if binary else data.Y + np.sin(3 * data.C), D=np.cos(np.arange(len(data))))
    folds = np.arange(len(frame)) % 3
    outcome = (
        DecisionTreeClassifier(max_depth=3, random_state=0) if binary else RandomForestRegressor(5, random_state=0)
    )
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(frame, "y", "A", ["C", "D"]), outcome, LogisticRegression(), draw_sample_splitting=False
    )
    peer.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)])
    peer.fit()
    res = ObservedOutcomeATE.from_formula("A ~ C + D", frame, outcome="y").fit(
        folds=folds, propensity_learner=LogisticRegression(), outcome_learner=outcome
    )
    assert_allclose([res.params["ATE"], res.bse["ATE"]], [peer.coef[0], peer.se[0]], atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("kind", "keywords", "method"),
    [
        *((ProxyOutcomeATE, {}, method) for method in ("efficient", "majority", "pooled", "likelihood")),
        (ProxyOutcomeATE, {"proxies": [*THREE, "U"]}, "efficient"),
        (ProxyOutcomeATE, {"proxies": [*THREE, "U"]}, "pooled"),
        (ProxyOutcomeATE, {"proxies": ["W", "Z", "U"], "measurement": {"Z": "~ A + C"}}, "pooled"),
        (ProxyOutcomeATT, {"proxies": ["W", "Z", "U"]}, "efficient"),
        (ProxyOutcomeCATE, {"proxies": ["W", "Z", "U"], "modifiers": "~ C"}, "majority"),
        (ObservedOutcomeATE, {"outcome": "W ~ A"}, None),
    ],
)
def test_stacked_influence_is_the_derivative_of_the_whole_fit_by_a_rows_weight(
    data, kind, keywords, method, monkeypatch
):
    # The shares that tune a bridge cannot move its mean, so they have no term. They are held still here.
    monkeypatch.setattr(prediction, "class_shares", lambda *given: np.array([[0.8, 0.2], [0.6, 0.4]]))
    frame = data.assign(U=np.where(data.index % 7, data.Y, 1 - data.Y))
    options = {} if method is None else {"method": method, "nuisance": "joint"}
    keywords = keywords if method is None else {"proxies": THREE, "outcome": "~ A + I(C > 0)", **keywords}

    def fit(weights):
        model = kind.from_formula("A ~ I(C**3)", frame, weights=weights, **keywords)
        return model.fit(cov_type="stacked", clip=0.05, **options)

    with pytest.warns(OverlapWarning):
        res = fit(np.ones(1500))
    direction = np.tanh(res.influence.iloc[:, 0].to_numpy() + np.random.default_rng(0).normal(size=1500))
    with pytest.warns(OverlapWarning):
        slope = approx_fprime(np.zeros(1), lambda t: fit(1 + t * direction).params.to_numpy(), 0.02, centered=True)
    assert_allclose(direction @ res.influence / 1500, slope.ravel(), rtol=0.005)


@pytest.mark.parametrize("method", ["efficient", "pooled"])
def test_the_bootstrap_agrees_with_the_sandwich(method):
    model = DESIGNS["paper1"].model(DESIGNS["paper1"].sample(3000, seed=0), "A ~ 1", outcome="~ A + C")
    drawn, sandwich = model.fit(method, cov_type="bootstrap", n_boot=300), model.fit(method, cov_type="stacked")
    assert_array_equal(drawn.params, sandwich.params)
    assert_allclose(drawn.bse, sandwich.bse, rtol=3.5 / np.sqrt(600))


def test_bootstrap_draws_are_the_fits_of_their_rows():
    """A draw starts from the whole fit's projected laws, which here are bent and have a perfect specificity."""
    cells = population(lambda a, c: -1.5 + a + 0.6 * c**2, ((0.7, 1.0), (0.75, 0.85), (0.8, 0.9)))[0].query("p > 0")
    data, names = drawn(cells, 2000, 0), ["X0", "X1", "X2"]
    res = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=names).fit(cov_type="bootstrap", n_boot=6)
    for number, found in enumerate(res.bootstrap_draws["ATE"]):
        rows = np.random.default_rng([0, 2, number]).integers(len(data), size=len(data))
        afresh = ProxyOutcomeATE.from_formula("A ~ C", data.iloc[res._study.origin.kept[rows]], proxies=names).fit()
        assert abs(found - afresh.params["ATE"]) < 0.03 * afresh.bse["ATE"]


@pytest.mark.thorough
def test_workers_do_not_change_the_result(data):
    one, two = (DESIGN.model(data).fit(cov_type="bootstrap", n_boot=12, n_folds=2, n_jobs=jobs) for jobs in (1, 2))
    assert_array_equal(one.params, two.params)
    assert_array_equal(one.bootstrap_draws, two.bootstrap_draws)


@pytest.mark.parametrize(
    ("design", "n", "method", "keywords"),
    [
        ("tests", 3000, "pooled", {"outcome": "~ A"}),
        ("tests", 3000, "efficient", {"measurement": "~ A"}),
        ("paper1", 300, "pooled", {}),
        ("markers", 3000, "likelihood", {"families": "gaussian"}),
    ],
)
def test_draws_from_the_fit_are_those_of_a_search_in_each(monkeypatch, design, n, method, keywords):
    model, searches = DESIGNS[design].model(DESIGNS[design].sample(n, seed=1), **keywords), []
    refit = hidden.refit_law
    monkeypatch.setattr(hidden, "refit_law", lambda *given: searches.append(1) or refit(*given))
    quick = model.fit(method, cov_type="bootstrap", n_boot=15).bootstrap_draws
    assert len(searches) < 4
    monkeypatch.setattr(WarmStart, "root", lambda *given: None)
    slow = model.fit(method, cov_type="bootstrap", n_boot=15).bootstrap_draws
    assert len(searches) >= 15
    assert ((quick - slow).abs() / slow.std()).max(axis=None) < 0.03


def test_failed_draws_are_counted_and_progress_is_shown(data, monkeypatch, capsys):
    refit, calls = hidden.refit_law, iter(range(20))

    def sometimes(*given):
        fit, likelihood = refit(*given)
        return replace(fit, converged=next(calls) % 5 > 0), likelihood

    monkeypatch.setattr(hidden, "refit_law", sometimes)
    monkeypatch.setattr(WarmStart, "root", lambda *given: None)
    with pytest.warns(ConvergenceWarning, match="4 of 20 bootstrap draws failed"):
        res = DESIGN.model(data).fit(cov_type="bootstrap", n_boot=20, progress=True)
    assert res.bootstrap_draws["ATE"].isna().sum() == 4
    assert "20 draws, 4 failed" in str(res.summary())
    assert "Bootstrap" in capsys.readouterr().err


def folds_of(model, n_folds, n_repeats):
    return make_folds(model._study, n_folds, n_repeats, 0)[1][:, model._study.origin.input_order]


def test_folds_balance_the_arms_and_keep_clusters_whole(data):
    folds = folds_of(DESIGN.model(data), 5, 2)
    assert (np.ptp(pd.crosstab(folds[0], data.A).to_numpy(), axis=0) <= 2).all()
    assert np.mean(folds[0] == folds[1]) < 0.3
    cluster = np.arange(1500) // 25
    clustered = folds_of(DESIGN.model(data, groups=cluster), 5, 1)[0]
    assert (pd.Series(clustered).groupby(cluster).nunique() == 1).all()


def test_each_fold_is_predicted_from_the_others(data):
    folds, first = np.arange(1500) % 2, data[::2]
    res = DESIGN.model(data).fit(folds=folds, outcome_learner=LinearRegression())
    flipped = data.assign(V=data.V.mask(data.index == 0, 1 - data.V))
    other = DESIGN.model(flipped).fit(folds=folds, outcome_learner=LinearRegression())
    assert_allclose(res.omega[first.index[1:]], other.omega[first.index[1:]], atol=1e-6)
    assert np.abs(res.omega - other.omega)[1::2].max() > 1e-3


@pytest.mark.filterwarnings("error::proxyci.ConvergenceWarning")
def test_repeated_splits_are_averaged_and_a_rare_level_does_no_harm(data):
    frame = data.assign(V=data.V.mask(data.index == 3, 2), site=np.where(data.index < 2, "rare", "usual"))
    frame.loc[:1, "A"] = [0, 1]
    model = DESIGN.model(frame, "A ~ C + site")
    folds = folds_of(model, 3, 2)
    both, singles = model.fit(folds=folds.T), [model.fit(folds=line) for line in folds]
    assert_allclose(both.params, (singles[0].params + singles[1].params) / 2)
    assert_allclose(both.params, model.fit().params, atol=0.02)
    assert_allclose(both.bse, model.fit().bse, rtol=0.15)


def test_learners_are_cross_fitted_by_default_and_left_unfitted(data):
    learners = {"propensity_learner": LogisticRegression(), "outcome_learner": LinearRegression()}
    res = DESIGN.model(data).fit(**learners)
    assert "5 folds" in str(res.summary())
    assert not any(hasattr(learner, "coef_") for learner in learners.values())
    assert_allclose(res.params, DESIGN.model(data).fit().params, atol=0.015)


def test_known_propensities_and_ones_own_omega_are_used_as_given(data):
    known = expit(-0.3 + 0.8 * data.C.to_numpy())
    res = DESIGN.model(data).fit(propensity=known, omega=lambda x: (x.W - 0.1) / 0.75)
    means = [res.latent.predict(data.assign(A=a), which="prior")[1].to_numpy() for a in (0, 1)]
    assert_mean_of(res, aipw(data, (data.W.to_numpy() - 0.1) / 0.75, means, known), 1e-10)


def test_poor_overlap_is_counted_and_clipping_is_shown(data):
    known = np.where(data.index < 7, 0.001, 0.5)
    with pytest.warns(OverlapWarning, match="7 rows have a propensity below"):
        res = DESIGN.model(data).fit(propensity=known, clip=0.05)
    assert_allclose(res.params, DESIGN.model(data).fit(propensity=known.clip(0.05)).params, atol=1e-10)
    assert "clipped to [0.05, 0.95] in 7 rows" in " ".join(res.notes)


def test_separation_is_named(data):
    frame = data.assign(clinic=(data.A == 1) & (data.index < 100))
    with pytest.warns(OverlapWarning) as caught:
        DESIGN.model(frame, "A ~ C + clinic").fit()
    assert any("Separation" in str(w.message) and "clinic" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "pooled", "cov_type": "influence"}, "too narrow"),
        ({"method": "likelihood", "n_folds": 2}, "no use for"),
        ({"cov_type": "stacked", "nuisance": "eigen"}, "joint fit"),
        ({"cov_type": "stacked", "outcome_learner": LinearRegression()}, "learner has none"),
        ({"basis": "spline"}, "method='majority'"),
        ({"outcome_learner": LogisticRegression()}, "must be a regressor"),
        ({"method": "eficient"}, "Did you mean 'efficient'"),
    ],
)
def test_contradictory_options_are_refused(data, keywords, message):
    with pytest.raises(ProxyCIError, match=message):
        DESIGN.model(data).fit(**keywords)
