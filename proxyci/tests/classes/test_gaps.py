"""Tests that are done because of other tests. The outcome model is wrong unless a test says otherwise."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, softmax

from proxyci import (
    AssumptionWarning,
    LatentClassModel,
    ObservedOutcomeATE,
    OverlapWarning,
    ProxyCIError,
    ProxyOutcomeATE,
)
from proxyci.laws.classes.bridges.efficient import efficient
from proxyci.laws.classes.bridges.majority import majority
from proxyci.laws.classes.bridges.pooled import pooled
from proxyci.laws.classes.hidden import class_law
from proxyci.laws.classes.options import Bridging, LawOptions
from proxyci.numerics.optimise import WarmStart
from proxyci.study import Sample
from proxyci.tests.scenarios import study
from proxyci.tests.studies import draw, keep, population, rows

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
BRIDGED = ["efficient", "majority", "pooled"]
GOOD = (0.8, 0.9)


def bent(a, c):
    return -2 + a + 0.6 * c + 0.7 * c**2


def model(data, **keywords):
    given = {"proxies": [name for name in data if name[0] == "X"], "weights": "w" if "w" in data else None}
    return ProxyOutcomeATE.from_formula("A ~ C", data, **given | keywords)


def words(res):
    return " ".join(str(res.summary(full=True)).split())


def tiebreaker(cells, rest=0.0):
    return keep(cells, "X2", np.where(cells.X0 == cells.X1, rest, 1.0))


def cascade(cells):
    for k in range(1, 5):
        before = cells[f"X{k - 1}"]
        cells = keep(cells, f"X{k}", np.select([before == 1, before == 0], [0.95, 0.3], 0.0))
    return cells


def stray_screen(cells):
    """The screen, X2, is the least complete, and those who lack it are mostly tested."""
    cells = keep(cells, "X2", 0.6)
    return keep(cells, "X0", expit(np.select([cells.X2 == 1, cells.X2 == 0], [3, -0.5 + 0.5 * cells.C], 2)))


def by_arm(cells):
    control, treated = (own for _, own in cells.groupby("A"))
    return pd.concat([keep(control, "X1", 0.3 + 0.6 * control.X0), keep(treated, "X0", 0.2 + 0.7 * treated.X1)])


RULES = {
    "screen": (3, lambda cells: keep(cells, "X2", 0.3 + 0.6 * cells.X0)),
    "mostly when two disagree": (3, lambda cells: tiebreaker(cells, 0.2)),
    "only when two disagree": (3, tiebreaker),
    "when three disagree": (4, lambda cells: keep(cells, "X3", 1.0 * (cells[["X0", "X1", "X2"]].std(axis=1) > 0))),
    "cascade": (5, cascade),
    "stray screen": (3, stray_screen),
    "by arm": (3, lambda cells: by_arm(cells).reset_index(drop=True)),
    "in one arm": (3, lambda cells: keep(cells, "X2", 1.0 * cells.A)),
}


@pytest.mark.parametrize("method", BRIDGED)
@pytest.mark.parametrize("rule", RULES)
def test_no_rule_for_testing_biases_a_bridge(rule, method):
    count, apply = RULES[rule]
    cells, truth = population(bent, (GOOD,) * count)
    assert_allclose(model(rows(apply(cells), 50_000)).fit(method).params, truth, atol=2e-4)


@pytest.mark.parametrize("method", BRIDGED)
def test_the_chances_may_be_wrong_if_the_outcome_model_is_right(method):
    cells, truth = population()
    data = rows(keep(cells, "X2", expit(np.where(cells.X0 == cells.X1, 1 - cells.C**2, np.sin(3 * cells.C)))), 20_000)
    assert_allclose(model(data).fit(method).params, truth, atol=1e-6)


@pytest.mark.parametrize("screened", [False, True])
def test_one_lost_value_hardly_moves_the_estimate(screened):
    cells = population(bent)[0]
    data = draw(keep(cells, "X2", 0.3 + 0.6 * cells.X0) if screened else cells, 20_000, 0)
    before = model(data).fit()
    data.loc[0, "X0"] = np.nan
    assert (np.abs(model(data).fit().params - before.params) < 0.05 * before.bse).all()


def test_one_lost_value_leaves_the_screen_in_the_weights_of_the_users_own_omega():
    cells, truth = population()
    data = rows(tiebreaker(cells, 0.3), 50_000)
    data.loc[0, "X0"] = np.nan
    w, z, v = ((data[name] - 0.1) / 0.7 for name in ("X0", "X1", "X2"))
    assert_allclose(model(data).fit(omega=w * z + w * v + z * v - 2 * w * z * v).params, truth, atol=0.001)


def with_twin(cells):
    """Add T, which mostly repeats X0."""
    same = 0.85 - 0.1 * cells.Y
    return pd.concat([cells.assign(T=cells.X0, p=cells.p * same), cells.assign(T=1 - cells.X0, p=cells.p * (1 - same))])


@pytest.mark.parametrize("method", BRIDGED)
@pytest.mark.parametrize(("negatives", "measurement"), [(0.3, None), (0.0, None), (0.3, "~ C")])
def test_a_part_of_a_block_may_be_missing_on_account_of_another(method, negatives, measurement):
    cells, truth = population(bent)
    cells = keep(with_twin(cells).reset_index(drop=True), "X0", 0.9)
    cells = keep(cells, "T", np.where(cells.X0 == 0, negatives, 0.9))
    built = model(rows(tiebreaker(cells, 0.3), 50_000), proxies=[("X0", "T"), "X1", "X2"], measurement=measurement)
    assert_allclose(built.fit(method).params, truth, atol=5e-4)


def test_the_likelihood_of_partial_blocks_equals_a_naive_one():
    cells = keep(with_twin(population()[0]).reset_index(drop=True), "X0", 0.8)
    data = draw(keep(cells, "T", np.where(cells.X0 == 0, 0.4, 0.9)), 600, 0)
    fit = LatentClassModel.from_formula("~ 1", data, proxies=[("X0", "T"), "X1", "X2"]).fit()
    pairs = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    seen = data[["X0", "T"]].to_numpy()[:, None]
    possible = ((seen == pairs) | np.isnan(seen)).all(axis=2)

    def loss(p):
        block, rates = softmax(p[1:9].reshape(2, 4), axis=1), expit(p[9:]).reshape(2, 1, 2)
        densities = (block @ possible.T) * np.where(data[["X1", "X2"]], rates, 1 - rates).prod(axis=2)
        return -np.log(expit([-p[0], p[0]]) @ densities).sum()

    assert fit.llf == pytest.approx(-minimize(loss, [0, 1, 0, 0, 0, 0, 0, 0, 1, -1, -1, 1, 1]).fun, abs=1e-5)
    assert_allclose(fit.predict(data.head(20)), fit.predict().head(20))


@pytest.mark.parametrize("rule", ["above", "disagree"])
def test_a_marker_may_decide_by_a_threshold_inside_a_bin(rule):
    rng, n = np.random.default_rng(0), 20_000
    c, a = rng.normal(size=n), rng.integers(2, size=n)
    y = rng.random(n) < expit(-1 + a + 0.5 * c)
    x0, x1, x2 = 1.8 * y + rng.normal(size=(3, n))
    done = x0 > 0.9 if rule == "above" else (x0 > 0.9) != (x1 > 1.1)
    data = pd.DataFrame({"A": a, "C": c, "X0": x0, "X1": x1, "X2": np.where(done, x2, np.nan)})
    res = model(data).fit("pooled", bins=4)
    assert abs(res.params["POM0"] - y[a == 0].mean()) < 3 * res.bse["POM0"]
    # A threshold is estimated, so the few rows between it and the true one may be counted on its other side.
    between = 0
    for coding, x, true in zip(
        res.latent._fit.law.codings, (x0, x1), [0.9] if rule == "above" else [0.9, 1.1], strict=False
    ):
        found = coding.edges[0][np.abs(coding.edges[0] - true).argmin()]
        assert abs(found - true) < 0.005
        between += np.sum((x > found) != (x > true))
    counted = int(re.search(r"([\d,]+) rows had no chance", words(res))[1].replace(",", ""))
    assert abs(counted - np.sum(~done)) <= between


def test_the_summary_counts_the_rows_that_are_extrapolated():
    cells = population()[0]
    alone, shared = (model(draw(tiebreaker(cells, rest), 3000, 0)).fit() for rest in (0.0, 0.3))
    agree = draw(tiebreaker(cells), 3000, 0).X2.isna().sum()
    assert f"Extrapolated: {agree:,} rows" in words(alone) and alone.cov_type == "stacked"
    assert "Extrapolated" not in words(shared) and shared.cov_type == "influence"
    assert alone.omega.notna().all()


@pytest.mark.thorough
def test_the_error_of_the_law_is_counted_wherever_it_is_extrapolated():
    built = model(draw(tiebreaker(population()[0]), 4000, 0))
    drawn = built.fit(cov_type="bootstrap", n_boot=200)
    for res in (built.fit(), built.fit(cov_type="influence"), built.fit(cov_type="influence", n_folds=2)):
        assert_allclose(res.bse, drawn.bse, rtol=3 / np.sqrt(400))


@pytest.mark.parametrize("method", [*BRIDGED, "likelihood"])
def test_a_design_that_does_not_identify_the_law_is_refused(method):
    flat = tiebreaker(population(lambda a, c: -0.8 + 0 * c)[0])
    with pytest.raises(ProxyCIError, match="does not identify the law"):
        model(rows(flat, 20_000)).fit(method)


def test_noise_does_not_pass_for_identification():
    flat = draw(tiebreaker(population(lambda a, c: -0.8 + 0 * c)[0]), 5000, 0)
    with pytest.warns() as caught:
        model(flat).fit("pooled")
    assert any("does not identify the law" in str(warning.message) for warning in caught)
    with pytest.warns(AssumptionWarning, match="does not identify the law"):
        LatentClassModel.from_formula("~ 1", flat, proxies=["X0", "X1", "X2"]).fit()


def test_the_rank_check_knows_no_list_of_designs():
    # Half of the rows have X0 and X1, and the rest X2 and X3, so no three proxies meet.
    cells, truth = population(accuracy=(GOOD,) * 4)

    def halves(cells):
        pairs = [cells.assign(X0=np.nan, X1=np.nan), cells.assign(X2=np.nan, X3=np.nan)]
        return rows(pd.concat(pairs, ignore_index=True), 10_000)

    assert_allclose(model(halves(cells)).fit().params, truth, atol=1e-5)
    with pytest.raises(ProxyCIError, match=r"does not identify the law|Too few proxies are informative"):
        model(halves(population(lambda a, c: -0.8 + 0 * c, (GOOD,) * 4)[0])).fit()


def test_rows_that_are_never_tested_are_warned_of():
    data = draw(population()[0], 5000, 0)
    data.loc[data.C > 1, ["X0", "X1", "X2"]] = np.nan
    with pytest.warns(OverlapWarning, match="hardly ever tested"):
        model(data).fit()


def test_the_papers_two_steps_are_not_trusted_with_such_gaps():
    with pytest.warns(AssumptionWarning, match="completely at random"):
        model(draw(tiebreaker(population()[0], 0.3), 2000, 0)).fit(nuisance="two-step")


def test_the_checks_pass_a_sound_study_and_keep_the_screen():
    cells = population(accuracy=(GOOD,) * 4)[0]
    checks = model(rows(tiebreaker(cells, 0.3), 20_000)).fit().diagnostics()
    assert not checks.problems
    assert checks["leave_one_out"].table["estimate"].isna().tolist() == [True, True, False, False]


# Precision


def variance(cells, **keywords):
    data = rows(cells, 20_000)
    return np.average(model(data, **keywords).fit().influence["ATE"] ** 2, weights=data.w)


def test_the_variance_in_the_limit():
    cells = population()[0]
    assert_allclose([variance(tiebreaker(cells, rest)) for rest in (1, 0.2, 0)], [2.02, 3.03, 1.57], rtol=0.01)


@pytest.mark.parametrize("share", [1.0, 0.1, 0.02])
def test_a_good_fourth_proxy_helps_however_seldom_it_is_done(share):
    cells = keep(population(accuracy=(GOOD,) * 4)[0], "X3", share)
    assert variance(cells) < variance(cells, proxies=["X0", "X1", "X2"])


@pytest.mark.filterwarnings("ignore::proxyci.WeakProxyWarning")
@pytest.mark.parametrize("share", [1.0, 0.95, 0.7])
def test_a_weak_fourth_proxy_does_no_harm_when_good_ones_are_lost(share):
    cells = population(accuracy=(GOOD,) * 3 + ((0.55, 0.5),))[0]
    for name in ("X0", "X1", "X2"):
        cells = keep(cells, name, share)
    assert variance(cells) < 1.005 * variance(cells, proxies=["X0", "X1", "X2"])


def test_scattered_gaps_in_many_items_beat_complete_cases():
    rng, n = np.random.default_rng(0), 3000
    c, a = rng.normal(size=n), rng.integers(2, size=n)
    shares = softmax([0 * c, -1 + 0.7 * a + 0.5 * c, -1.2 + 0.7 * a + 0.5 * c], axis=0)
    y = (shares.cumsum(axis=0) < rng.random(n)).sum(axis=0)
    answers = np.where(rng.random((12, n)) < 0.1, np.nan, rng.random((12, n)) < np.array([0.08, 0.45, 0.9])[y])
    data = pd.DataFrame({"A": a, "C": c, **{f"X{k}": line for k, line in enumerate(answers)}})
    whole, complete = (model(some, support=(0, 1, 2)).fit() for some in (data, data.dropna()))
    assert whole.bse["ATE"] < 0.7 * complete.bse["ATE"]
    assert abs(whole.params["ATE"] - (y[a == 1].mean() - y[a == 0].mean())) < 2 * whole.bse["ATE"]


@pytest.mark.parametrize("method", ["efficient", "pooled"])
def test_gaps_that_leave_every_class_certain_add_no_noise(method):
    rng, n = np.random.default_rng(0), 2000
    c = rng.normal(size=n)
    a = 1 * (rng.random(n) < expit(0.6 * c))
    y = rng.random(n) < expit(bent(a, c))
    answers = np.where(rng.random((24, n)) < 0.1, np.nan, y ^ (rng.random((24, n)) < 0.07))
    data = pd.DataFrame({"A": a, "C": c, "Y": 1 * y, **{f"X{k}": line for k, line in enumerate(answers)}})
    oracle = ObservedOutcomeATE.from_formula("A ~ C", data, outcome="Y ~ A + C").fit()
    assert (np.abs(model(data).fit(method).params - oracle.params) < 0.005 * oracle.bse).all()


@pytest.mark.parametrize("bridge", [efficient, majority, pooled])
def test_a_study_with_no_treatment_has_a_bridge_too(bridge):
    cells = tiebreaker(population(bent)[0], 0.3)
    built = LatentClassModel.from_formula("~ A + C", rows(cells, 50_000), proxies=["X0", "X1", "X2"], weights="w")
    sample = Sample.of(built._study)
    with np.errstate(all="ignore"):
        law = class_law(sample, LawOptions(method=Bridging(bridge=bridge), projected=True), None)
        prevalence = np.average(law.predict(sample).omega[1], weights=sample.weights)
    assert_allclose(prevalence, np.average(cells.Y, weights=cells.p), atol=2e-4)


def test_a_bootstrap_draw_can_leave_the_boundary_in_a_block_with_gaps(monkeypatch):
    df = study(400, 1, seed=1).assign(Z=lambda d: d.Z.where(d.index % 7 > 0))
    model = ProxyOutcomeATE.from_formula("A ~ x0", df, proxies=[("W", "Z"), "V", "U"])
    quick = model.fit("pooled", nuisance="joint", cov_type="bootstrap", n_boot=12)
    assert quick.latent.proxy_laws()["estimate"].min() < 1e-6
    monkeypatch.setattr(WarmStart, "root", lambda *given: None)
    slow = model.fit("pooled", nuisance="joint", cov_type="bootstrap", n_boot=12).bootstrap_draws
    assert ((quick.bootstrap_draws - slow).abs() / slow.std()).max(axis=None) < 0.03
