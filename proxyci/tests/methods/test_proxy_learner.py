"""Learned laws of the proxies."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from proxyci import (
    ProxyCIError,
    ProxyConfounderATE,
    ProxyGLM,
    ProxyOutcomeATE,
    ProxyOutcomeCATE,
    ProxyOutcomeDose,
    ProxyOutcomeResults,
    ProxyTreatmentATE,
    WeakProxyWarning,
)
from proxyci.laws.classes.learned.fit import KEPT, guarded
from proxyci.laws.classes.learned.pseudo_outcomes import PseudoOutcomes
from proxyci.tests.hard_cases import TESTS, hard_cases, rates, true_omega

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
TREE = DecisionTreeRegressor(max_depth=3, min_samples_leaf=200)


def random_tables(rng, classes, sizes):
    """Draw laws in which each class favours a level of its own."""
    tables = [rng.dirichlet(np.full(size, 5.0), classes) + 1.5 * np.eye(classes, size) for size in sizes]
    return [table / table.sum(axis=1, keepdims=True) for table in tables]


@pytest.mark.parametrize(("classes", "sizes"), [(2, (2, 2, 2)), (2, (3, 2, 4, 2, 2)), (3, (3, 4, 3))])
def test_the_pseudo_outcomes_bias_is_of_second_order_in_the_other_proxies_errors(classes, sizes):
    rng, cells = np.random.default_rng(0), np.array(list(product(*map(range, sizes)))).T
    truth, wrong, shares = *(random_tables(rng, classes, sizes) for _ in range(2)), rng.dirichlet(np.full(classes, 9.0))

    def joint(tables):
        return shares[:, None] * np.prod([table[:, own] for table, own in zip(tables, cells, strict=True)], axis=0)

    def bias(error, by_em=False):
        """Give that of the first proxy's pseudo-outcome, whose own working law is right, in the whole population."""
        tables = [truth[0], *(own + error * (other - own) for own, other in zip(truth[1:], wrong[1:], strict=True))]
        shown = [np.eye(size)[:, own][None] for size, own in zip(sizes, cells, strict=True)]
        posterior = joint(tables) / joint(tables).sum(axis=0)
        working = PseudoOutcomes([table[..., None] for table in tables], shown, shares[:, None], posterior)
        residuals = posterior[:, None] * (shown[0] - working.tables[0]) if by_em else working.residuals(0)
        return np.abs(residuals @ joint(truth).sum(axis=0)).max()

    assert bias(0) < 1e-8
    assert bias(0.2) / bias(0.1) == pytest.approx(4, rel=0.1)
    assert bias(0.2, by_em=True) / bias(0.1, by_em=True) == pytest.approx(2, rel=0.1)
    assert bias(0.1) < bias(0.1, by_em=True) / 5


@pytest.mark.parametrize("classes", [2, 3])
def test_no_prediction_can_make_the_classes_trade_places(classes):
    rng = np.random.default_rng(0)
    start = random_tables(rng, classes, [4])[0][..., None]
    change = rng.normal(size=(classes, 4, 500)) * rng.exponential(0.3, 500)
    change[..., 0] = (start[::-1] - start)[..., 0]
    table, binds = guarded(start, change - change.mean(axis=1, keepdims=True))
    assert table.min() > 0
    assert_allclose(table.sum(axis=1), 1)
    weights = 1 / start[..., 0].sum(axis=0)
    unbiased = np.linalg.solve(start[..., 0] * weights @ start[..., 0].T, start[..., 0] * weights)
    assert np.linalg.eigvals(np.einsum("il,jln->nij", unbiased, table)).real.min() > KEPT - 1e-6
    assert binds[0]
    assert 0.05 < binds.mean() < 0.9


def test_boosted_trees_remove_most_of_the_bias():
    data = hard_cases(30_000)
    model = ProxyOutcomeATE.from_formula("A ~ x0 + x1 + x2 + x3", data, proxies=TESTS)
    trees = HistGradientBoostingRegressor(max_iter=25, max_depth=4, learning_rate=0.25, early_stopping=False)
    res, limit = model.fit(proxy_learner=trees, n_folds=2), model.fit(omega=true_omega(data))
    table = res.compare().estimate - limit.params.ATE
    assert abs(table.learned) < table.efficient / 3 > limit.bse.ATE / 2
    assert pytest.approx(limit.bse.ATE, rel=0.15) == res.bse.ATE
    assert res.diagnostics()["learned"].pvalue < 1e-6
    assert not res.diagnostics().problems
    assert np.corrcoef(res.learned_accuracy()["W", "specificity"], 1 - rates(data)[0, 0])[0, 1] > 0.85
    assert_allclose(res.learned_laws()["W", 1, 1], res.learned_accuracy()["W", "sensitivity"])
    x0, specificity = res.plot_learned("x0").axes[1].lines[0].get_xydata().T
    assert specificity[abs(x0) > 1.5].max() < specificity[abs(x0) < 0.5].min() - 0.05


@pytest.mark.parametrize("learner", [DummyRegressor(), KNeighborsRegressor(1), DecisionTreeRegressor(max_depth=8)])
def test_a_learner_that_finds_nothing_costs_almost_nothing(learner):
    model = ProxyOutcomeATE.from_formula("A ~ x2 + x3", hard_cases(5000, hard=False), proxies=TESTS)
    res, usual = model.fit(proxy_learner=learner), model.fit()
    assert abs(res.params.ATE - usual.params.ATE) < 0.25 * usual.bse.ATE
    assert pytest.approx(usual.bse.ATE, rel=0.05) == res.bse.ATE
    assert res.diagnostics()["learned"].pvalue > 0.01


def stepped(n, seed=0, lost=1.0):
    """Draw rows whose proxies all read higher in the treated with |x| > 0.8. ``lost`` scales W's signal there."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=n), "w": rng.uniform(1, 2, n), "site": rng.choice(list("abc"), n)})
    d["A"] = rng.binomial(1, expit(0.5 * d.x))
    d["Y"], hard = rng.binomial(1, expit(d.A + 0.5 * d.x - 1.3)), d.A * (d.x.abs() > 0.8)
    for name in "WZVU":
        d[f"{name}m"] = (3 - 0.8 * hard) * d.Y * (lost**hard if name == "W" else 1) + 1.3 * hard + rng.normal(size=n)
        d[name], d[f"{name}c"] = 1 * (d[f"{name}m"] > 1.7), pd.cut(d[f"{name}m"], [-9, 1, 2.2, 9], labels=list("pqr"))
    return d.assign(Vg=d.V.where((d.W != d.Z) | (rng.random(n) < 0.5)), Zg=d.Z.where(rng.random(n) < 0.8))


DF = stepped(20_000)


@pytest.mark.parametrize(
    ("keywords", "options"),
    [
        ({"proxies": ["W", "Zc", "Vc"]}, {}),
        ({"proxies": ["W", "Z", "V", "U"]}, {"method": "majority"}),
        ({"proxies": ["W", "Z", "Vm"]}, {"bins": 4}),
        ({"proxies": ["W", "Z", "Vg"]}, {}),
        ({"proxies": ["W", ("Zg", "U"), "V"]}, {}),
        ({"proxies": TESTS, "weights": "w"}, {"propensity_learner": LogisticRegression(), "n_repeats": 2}),
        ({"proxies": TESTS}, {"proxy_learner": {"W": TREE, "Z": TREE}}),
    ],
)
def test_every_kind_of_proxy(keywords, options):
    model = ProxyOutcomeATE.from_formula("A ~ x", DF, **keywords)
    res = model.fit(**{"proxy_learner": TREE, "n_folds": 2, **options})
    truth = ProxyOutcomeATE.from_formula("A ~ x", DF, proxies=["W"], validation="Y").fit().params.ATE
    errors = res.compare().estimate[["learned", res.method]] - truth
    assert abs(errors.learned) < 2 * res.bse.ATE < abs(errors[res.method])


@pytest.mark.parametrize(
    "build",
    [
        lambda **given: ProxyGLM.from_formula("L ~ A + x", hidden="L", **given),
        lambda **given: ProxyGLM.from_formula("A ~ L + x", hidden="L", **given),
        lambda **given: ProxyTreatmentATE.from_formula("L ~ x", outcome="A", **given),
        lambda **given: ProxyConfounderATE.from_formula("A ~ L + x", hidden="L", outcome="w", **given),
        lambda **given: ProxyOutcomeCATE.from_formula("A ~ x", modifiers="~ site", **given),
        lambda **given: ProxyOutcomeDose.from_formula("x ~ A", **given),
    ],
)
def test_every_estimand(build):
    res, truth = (
        build(data=DF, proxies=TESTS).fit(proxy_learner=TREE, n_folds=2),
        build(data=DF, proxies=["W"], validation="Y").fit(),
    )
    assert (abs(res.params - truth.params) < 2.5 * res.bse).all()
    assert res.diagnostics()["learned"].pvalue < 1e-6


def test_rows_where_a_proxy_is_useless_are_guarded_and_counted():
    data = stepped(20_000, lost=0.0)
    with pytest.warns(WeakProxyWarning, match="was held at that"):
        res = ProxyOutcomeATE.from_formula("A ~ x", data, proxies=["Z", "V", "W"]).fit(proxy_learner=TREE, n_folds=2)
    count = int(dict(res.summary(checks=False).tables[0].data)["Too weak to invert"].split()[0].replace(",", ""))
    assert count == pytest.approx((data.A * (data.x.abs() > 0.8)).sum(), rel=0.3)
    assert res.learned_accuracy()["W"].sum(axis=1).min() > 1.05
    assert res.bse.ATE < 0.03


def test_shared_errors_are_still_found_among_four():
    def check(data):
        model = ProxyOutcomeATE.from_formula("A ~ x", data, proxies=["W", "Z", "V", "U"])
        return model.fit(proxy_learner=TREE, n_folds=2).diagnostics()["dependence"]

    assert check(DF).status == "ok"
    assert check(DF.assign(U=DF.U.where(DF.w < 1.7, DF.V))).status == "problem"


def test_workers_order_and_saving_change_nothing():
    data = DF.head(4000)
    res = ProxyOutcomeATE.from_formula("A ~ x + site", data, proxies=TESTS).fit(proxy_learner=TREE, n_folds=2)
    other = ProxyOutcomeATE.from_formula("A ~ x + site", data.iloc[::-1], proxies=TESTS)
    pd.testing.assert_frame_equal(
        other.fit(proxy_learner=TREE, n_folds=2, n_jobs=2).learned_laws().iloc[::-1], res.learned_laws()
    )
    assert [label.get_text() for label in res.plot_learned("site").axes[0].get_xticklabels()] == ["a", "b", "c"]
    assert res.plot_learned(data.w).axes[0].get_xlabel() == "w"
    for remove_data in (False, True):
        res.save(file := io.BytesIO(), remove_data=remove_data)
        loaded = ProxyOutcomeResults.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(ProxyCIError, match="remove_data"):
        loaded.learned_accuracy()
    drawn = other.fit(proxy_learner=TREE, n_folds=2, cov_type="bootstrap", n_boot=40)
    assert_allclose(drawn.bse, res.bse, rtol=0.35)


@pytest.mark.parametrize(
    ("keywords", "options", "message"),
    [
        ({}, {"method": "pooled"}, "cannot serve method='pooled'"),
        ({"validation": DF.Y.head(900).where(DF.w < 1.2)}, {}, "cannot serve method='validated'"),
        ({}, {"n_folds": 1}, "n_folds of two"),
        ({}, {"cov_type": "stacked"}, "a learner has none"),
        ({}, {"proxy_learner": LogisticRegression()}, "must be a regressor"),
        ({}, {"proxy_learner": {"Q": TREE}}, "not a proxy"),
        ({"proxies": ["W", "Z", "Vm"], "families": {"Vm": "gaussian"}}, {}, "'Vm' has\\s+none such: bin it"),
        ({"proxies": ["Wm", "Zm", "Vm"], "support": "continuous"}, {}, "proxy_learner"),
    ],
)
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_what_makes_no_sense_is_refused(keywords, options, message):
    model = ProxyOutcomeATE.from_formula("A ~ x", DF.head(900), **{"proxies": TESTS, **keywords})
    with pytest.raises(ProxyCIError, match=message):
        model.fit(**{"proxy_learner": LinearRegression(), **options})


@pytest.mark.parametrize("step", [1e-6, 0.25])
def test_shifts_and_margins_use_the_learned_laws(step):
    data = DF.assign(x=(DF.x.clip(-2, 2) / step).round() * step)
    model = ProxyGLM.from_formula("L ~ A", data, hidden="L", proxies=TESTS, given="~ A + x")
    res = model.fit(proxy_learner=TREE, n_folds=2)
    change = np.diff(expit(res.params.cumsum()))[0]
    assert abs(change - np.diff(expit(model.fit().params.cumsum()))[0]) > 0.02
    assert res.get_margeff(dummy=True).margeff[0] == pytest.approx(change, abs=1e-6)
    dose = ProxyOutcomeDose.from_formula("z ~ x", data.assign(z=data.A + data.w.round(1)), proxies=TESTS, auxiliary="A")
    learned, plain = dose.fit(proxy_learner=TREE, n_folds=2), dose.fit()
    gap = abs(learned.params.slope - plain.params.slope)
    assert abs(1000 * learned.shift(0.001).estimate - learned.params.slope) < gap / 5


def test_the_summary_says_what_is_extrapolated_and_when_nothing_was_learned():
    skipped = DF.assign(U=DF.U.where(DF.W == 1))
    res = ProxyOutcomeATE.from_formula("A ~ x", skipped, proxies=[*TESTS, "U"]).fit(
        proxy_learner=DummyRegressor(), n_folds=2
    )
    text = " ".join(str(res.summary(full=True)).split())
    assert "extrapolated from the fitted law" in text
    assert "so those were kept" in text and "did not use it" in res.report().methods


def test_a_table_of_counts_gives_the_estimate_of_its_rows():
    """Most of the table's rows are in the covariate's tails, and few of the observations."""
    rng, n = np.random.default_rng(0), 12_000
    c, a = np.round(2 * rng.standard_t(5, n)).clip(-12, 12) / 2, rng.integers(2, size=n)
    y, hard = rng.random(n) < expit(a + c - 1), 0.03 + 0.25 * expit(2 * c - 1)
    rows = pd.DataFrame({"A": a, "C": c, "fold": rng.integers(2, size=n)})
    rows = rows.assign(**{name: 1 * (y ^ (rng.random(n) < hard + 0.02 * k)) for k, name in enumerate("WZVU")})
    table = rows.groupby(list(rows)).size().reset_index(name="n")
    counted, expanded = (
        ProxyOutcomeATE.from_formula("A ~ C", data, proxies=list("WZVU"), **keywords).fit(
            proxy_learner=LinearRegression(), folds=data.fold
        )
        for data, keywords in ((table, {"freq_weights": "n"}), (rows, {}))
    )
    assert expanded.diagnostics()["learned"].pvalue < 1e-3
    assert_allclose([counted.params, counted.bse], [expanded.params, expanded.bse], rtol=1e-4)
