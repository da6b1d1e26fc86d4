"""Proxies that share a random effect within classes."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, ndtr

from proxyci import (
    AssumptionWarning,
    ConvergenceWarning,
    LatentClassModel,
    ProxyCIError,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
)
from proxyci.tests import studies
from proxyci.tests.scenarios import study
from proxyci.tests.shared import draw, names
from proxyci.tests.truth import effect, errors, model, said

NODES, MASS = np.polynomial.hermite_e.hermegauss(60)
MASS = MASS / MASS.sum()


@pytest.mark.parametrize("seed", range(3))
def test_the_dentists_match_randomlca(read, seed):
    data = read("dentistry")
    build = partial(LatentClassModel.from_formula, "~ 1", data, proxies=list(data), dependence=True)
    free, equal = (build(equal_loadings=tied).fit(seed=seed) for tied in (False, True))
    assert_allclose(equal.llf, -7422.782, atol=2e-3, rtol=0)
    assert_allclose(equal.loadings()["estimate"], 0.7044, atol=1e-3)
    assert_allclose(equal.predict(which="prior").iloc[0, 1], 0.179, atol=1e-3)
    assert free.llf > equal.llf
    assert_allclose((free.aic + 2 * free.llf) / 2, 13)
    assert_allclose((equal.aic + 2 * equal.llf) / 2, 12)


def test_ordered_items_with_gaps_match_a_naive_fit():
    data = draw(3000, loading=(0.5, 0.9), levels=3, gaps=0.05)
    cells = data[names()].fillna(3).astype(int).value_counts()
    codes, counts = np.array(cells.index.tolist()), cells.to_numpy()

    def by_cell(x):
        cuts = np.pad(x[3:].reshape(2, 4, 2), ((0, 0), (0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        tables = np.diff(ndtr(cuts[..., None] - x[1:3, None, None, None] * NODES), axis=2).clip(1e-300)
        tables = np.pad(tables, ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=1)
        given = tables[:, range(4), codes].prod(axis=2) @ MASS
        return logsumexp(np.log(given), axis=0, b=expit([[-x[0]], [x[0]]]))

    def loss(x):
        return -counts @ by_cell(x)

    naive = minimize(loss, [-0.4, 0.5, 0.9, *[0.9, 2] * 4, *[-2, -0.7] * 4], method="BFGS")
    steps = 1e-3 * np.eye(len(naive.x))
    corners = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [[sum(s * t * loss(naive.x + s * u + t * v) for s, t in corners) / 4e-6 for u in steps] for v in steps]
    influence = np.linalg.solve(hessian, [(by_cell(naive.x + u) - by_cell(naive.x - u)) / 2e-3 for u in steps])
    res = LatentClassModel.from_formula("~ 1", data, proxies=names(), dependence=True).fit()
    assert_allclose(res.llf, -naive.fun, atol=2e-3, rtol=0)
    assert_allclose(res.loadings()["estimate"], naive.x[1:3], atol=2e-3)
    assert_allclose(res.loadings()["se"], np.sqrt(influence[1:3] ** 2 @ counts), rtol=0.01)


@pytest.fixture(scope="module")
def population():
    """Four tests in their expected numbers, with loadings of 0.5 and 0.9."""
    cells, truth = studies.population(accuracy=((0.5, 0.5),) * 4)
    y, signs = cells.Y.to_numpy()[:, None, None], 2 * cells[names()].to_numpy()[..., None] - 1
    probits = np.where(y, 1.3, -1.4) + np.array([0, 0.2, -0.2, 0.1])[:, None] + np.where(y, 0.9, 0.5) * NODES
    return cells.assign(p=cells.p * 16 * (ndtr(signs * probits).prod(axis=1) @ MASS)), truth


@pytest.mark.parametrize("method", ["pooled", "likelihood"])
@pytest.mark.parametrize("screened", [False, True])
def test_a_whole_population_gives_the_true_effect(population, method, screened):
    cells, truth = population
    data = studies.rows(studies.keep(cells, "X3", 0.3 + 0.6 * cells.X0) if screened else cells)
    res = model(data, proxies=names(), weights="w", dependence=True).fit(method)
    assert_allclose(res.params, truth, atol=1e-3)
    assert_allclose(res.latent.loadings()["estimate"], [0.5, 0.9], atol=0.01)
    assert abs(res.compare().loc["if independent", "estimate"] - truth[0]) > 0.01


def test_a_wrong_outcome_model_does_not_bend_it(population):
    cells, truth = population
    res = model(studies.rows(cells), proxies=names(), weights="w", dependence=True, outcome="~ A").fit()
    assert_allclose(res.params, truth, atol=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("law", "keywords", "options"),
    [
        ({}, {}, {}),
        ({"levels": None}, {}, {}),
        ({"levels": 4, "gaps": 0.05}, {}, {}),
        ({"among": (0, 1, 2), "count": 5}, {"dependence": names(3)}, {}),
        ({"by_arm": (3,)}, {"measurement": {"X3": "~ A"}}, {}),
        ({"count": 3}, {"validation": "chart"}, {"method": "pooled"}),
        ({}, {"accuracy": {"X0": {"sensitivity": ndtr(1.1), "specificity": ndtr(1.2)}}}, {}),
        ({}, {"weights": "w", "groups": "site", "strata": "region", "equal_loadings": True}, {}),
        ({}, {}, {"n_folds": 2}),
        ({}, {}, {"cov_type": "bootstrap", "n_boot": 20}),
    ],
    ids=str,
)
def test_it_works_with_the_other_keywords(law, keywords, options):
    data = draw(5000, loading=0.7, **law)
    res = model(data, proxies=names(law.get("count", 4)), **{"dependence": True} | keywords).fit(**options)
    assert errors(res, effect()) < 3
    assert res.bse["ATE"] < 0.03
    assert res.diagnostics()["identification"].status == "ok"
    assert "dependence" not in res.diagnostics().problems
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


@pytest.mark.thorough
def test_every_effect_model_takes_it():
    data = draw(5000, loading=0.7)
    att = ProxyOutcomeATT.from_formula("A ~ C", data, proxies=names(), dependence=True).fit()
    cate = ProxyOutcomeCATE.from_formula("A ~ C", data, proxies=names(), modifiers="~ C", dependence=True).fit()
    for res in (att, cate):
        assert res.method == "pooled"
        assert abs(res.params.iloc[0] - effect()) < 3 * res.bse.iloc[0]
        assert "random effect" in said(res)


def test_a_reversed_test_gives_the_same_fit():
    data = draw(3000, loading=0.7)
    one, other = (model(d, proxies=names(), dependence=True).fit() for d in (data, data.assign(X2=1 - data.X2)))
    assert_allclose(other.params, one.params, atol=1e-4)


def test_three_tests_need_the_risk_to_vary():
    data = draw(5000, count=3, loading=0.7)
    with pytest.raises(ProxyCIError, match=r"parameters|identif"):
        LatentClassModel.from_formula("~ 1", data, proxies=names(3), dependence=True).fit()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::proxyci.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_flat_risk_is_never_taken_for_no_dependence(seed):
    flat = draw(5000, seed, count=3, loading=0.7, effect=0.0, slope=0.0)
    with pytest.warns(AssumptionWarning, match="not identify"):
        res = model(flat, proxies=names(3), dependence=True).fit()
    assert "identification" in res.diagnostics().problems
    with pytest.warns(AssumptionWarning, match="not identify"):
        LatentClassModel.from_formula("~ A + C", flat, proxies=names(3), dependence=True).fit()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"dependence": ["X0"]}, "at least two"),
        ({"dependence": ["X0", "X9"]}, "'X9', which is not a proxy"),
        ({"dependence": "X0"}, "True, or a list"),
        ({"equal_loadings": True}, "needs dependence"),
        ({"dependence": True, "proxies": [("X0", "X1"), "X2", "X3"]}, "is a block"),
        ({"dependence": True, "proxies": [*names(3), "w"], "families": {"w": "gaussian"}}, "families='binned'"),
        ({"dependence": True, "proxies": [*names(3), "colour"]}, "no order"),
    ],
)
def test_bad_input_names_its_cause(keywords, cause):
    data = draw(600).assign(colour=pd.Series(["red", "green", "blue"] * 200))
    with pytest.raises(ProxyCIError, match=cause):
        model(data, **{"proxies": names()} | keywords)


def test_classes_that_the_covariates_alone_decide_are_warned_of():
    build = LatentClassModel.from_formula(
        "~ A + x0 + x1 + x2 + x3", study(500, 4, seed=6), proxies=["Wd", "Zd", "Vd", "Ud"], dependence=True
    )
    with pytest.warns(ConvergenceWarning, match="covariates alone decide"):
        assert build.fit().params.abs().max() > 50
    held = build.fit(penalty=1)
    assert held.params.abs().max() < 10
    assert not any("alone decide" in note for note in held.notes)


def test_a_class_that_only_a_few_can_have_is_not_taken_for_that():
    rng = np.random.default_rng(0)
    exposed = rng.random(3000) < 0.15
    ill = exposed & (rng.random(3000) < 0.5)
    data = pd.DataFrame({name: 1 * (rng.random(3000) < 0.05 + 0.85 * ill) for name in names()}).assign(E=1 * exposed)
    res = LatentClassModel.from_formula("~ E", data, proxies=names()).fit()
    assert res.predict(which="prior").iloc[:, 0].gt(1 - 1e-4).mean() > 0.8
    assert not any("alone decide" in note for note in res.notes)


def test_an_interval_that_is_left_open_is_explained():
    """A step in C, with large loadings, fits these few rows better than the classes do."""
    res = LatentClassModel.from_formula("~ C", draw(300, 4, loading=1.0), proxies=names(), dependence=True).fit()
    for table in (res.accuracy, res.proxy_laws):
        with pytest.warns(AssumptionWarning, match="left open") as caught:
            assert (table()["lower"] == 0).any()
        assert len(caught) == 1
    assert "left open" in " ".join(str(res.summary(checks=False, full=True)).split())
