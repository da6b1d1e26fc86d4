"""Each check finds the fault that it is for, and passes a model that has none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri
from scipy.stats import multivariate_normal

from proxyci import ObservedOutcomeATE, OverlapWarning, ProxyCIError, ProxyOutcomeATE, WeakProxyWarning
from proxyci.simulation import DESIGNS
from proxyci.tests.exact import random_population, spread

DESIGN = DESIGNS["tests"]
FOUR = ["W", "Z", "V", "U"]


@pytest.fixture(scope="module")
def data():
    data = DESIGN.sample(6000, seed=0)
    return data.assign(U=data.Y ^ (np.random.default_rng(1).random(6000) < 0.1))


def test_a_whole_population_passes_every_check():
    population = random_population(0, levels=(2, 2, 3, 2))
    checks = (
        ProxyOutcomeATE.from_formula("A ~ C", population.frame(), proxies=population.names, weights="p")
        .fit()
        .diagnostics()
    )
    table = checks.to_frame()
    assert (table["status"] == "ok").all()
    assert (table["pvalue"].dropna() > 0.99).all()
    assert str(checks).startswith("Checks: no fault found.")


def test_dependence_is_traced_to_its_pair(data):
    checks = DESIGN.model(data.assign(U=data.U.mask(data.index % 3 == 0, data.V)), proxies=FOUR).fit().diagnostics()
    assert checks["dependence"].status == "problem"
    assert checks["dependence"].table["z"].idxmax() == ("V", "U")


def test_a_saturated_model_leaves_no_freedom_to_test(data):
    checks = DESIGN.model(data, "A ~ 1", measurement="~ A").fit().diagnostics()
    assert [checks[name].status for name in ("dependence", "arms", "leave_one_out")] == ["not testable"] * 3
    assert "no freedom" in checks["dependence"].found


def test_error_rates_that_differ_by_arm_are_traced_to_their_proxy_and_mended():
    model = DESIGNS["shifted_test"].model
    data = DESIGNS["shifted_test"].sample(20_000, seed=0)
    checks = model(data).fit().diagnostics()
    assert {"arms", "pooled"} <= set(checks.problems)
    assert checks["arms"].table["chi2"].idxmax() == "V"
    assert model(data, measurement={"V": "~ A"}).fit().diagnostics()["pooled"].pvalue > 0.001


def test_leaving_out_a_proxy_equals_fitting_without_it(data):
    biased = data.assign(U=data.U | (data.A & (data.index % 2 == 0)))
    check = DESIGN.model(biased, proxies=FOUR).fit("likelihood").diagnostics()["leave_one_out"]
    assert check.status == "problem"
    assert_allclose(check.table.loc["U", "estimate"], DESIGN.model(data).fit("likelihood").params["ATE"], atol=1e-5)


@pytest.mark.filterwarnings("ignore::proxyci.AssumptionWarning")
def test_balance_and_overlap(data):
    unadjusted = DESIGN.model(data, "A ~ 1", outcome="~ A + C").fit().diagnostics()["balance"]
    by_arm = data.groupby("A")["C"]
    assert unadjusted.status == "problem"
    assert_allclose(unadjusted.table.loc["C"], by_arm.mean().diff()[1] / by_arm.var(ddof=0).mean() ** 0.5)
    with pytest.warns(OverlapWarning):
        res = DESIGN.model(data).fit(propensity=expit(3 * data.C))
    assert f"{(np.abs(3 * data.C) > np.log(99)).sum():,} rows" in res.diagnostics()["overlap"].found


@pytest.mark.parametrize("name", ["paper1", "paper3"])
def test_a_proxy_of_noise_is_named(name):
    data = DESIGNS[name].sample(1000, seed=0)
    with pytest.warns() as caught:
        res = DESIGNS[name].model(data.assign(V=data.V.to_numpy()[::-1])).fit()
    assert [str(w.message)[:13] for w in caught if w.category is WeakProxyWarning] == ["The proxy 'V'"]
    assert "too weak" in " ".join(str(res.summary()).split())


def test_too_few_informative_proxies_are_refused(data):
    rng = np.random.default_rng(0)
    with pytest.raises(ProxyCIError, match="Too few proxies are informative"):
        DESIGN.model(data.assign(Z=rng.permutation(data.Z), V=rng.permutation(data.V))).fit()


def test_compare_equals_separate_fits(data):
    table = DESIGN.model(data).fit().compare()
    names = ("efficient", "majority", "pooled", "likelihood", "adaptive")
    fits = {method: DESIGN.model(data).fit(method) for method in names}
    fits |= {f"naive: {name}": ObservedOutcomeATE.from_formula("A ~ C", data, outcome=name).fit() for name in "WZV"}
    expected = pd.DataFrame({name: [fit.params["ATE"], fit.bse["ATE"]] for name, fit in fits.items()}).T
    assert list(table.index) == list(fits)
    assert_allclose(table[["estimate", "se"]], expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["efficient", "pooled", "likelihood"])
def test_the_sensitivity_curve_removes_the_bias_at_the_true_correlation(method):
    population = random_population(0)
    cells = population.cells()
    cuts = np.array([ndtri(table[0, 0, :, 0]) for table in population.tables[:2]])
    both = np.array([multivariate_normal.cdf(cuts[:, y], cov=[[1, 0.4], [0.4, 1]], abseps=1e-9) for y in (0, 1)])
    excess = both - population.tables[0][0, 0, :, 0] * population.tables[1][0, 0, :, 0]
    apart = population.tables[0][0, 0, cells.Y, cells.X0] * population.tables[1][0, 0, cells.Y, cells.X1]
    cells["p"] *= 1 + np.where(cells.X0 == cells.X1, 1, -1) * excess[cells.Y] / apart
    res = ProxyOutcomeATE.from_formula("A ~ C", spread(cells), proxies=population.names, weights="p").fit(method)
    curve = res.sensitivity(("X0", "X1"), [0.0, 0.4])["estimate"]
    assert curve[0.0] == pytest.approx(res.params["ATE"])
    assert abs(curve[0.4] - population.ate) < 0.1 * abs(curve[0.0] - population.ate)


@pytest.mark.parametrize(("name", "gaps"), [("tests", False), ("tests", True), ("markers", False)])
def test_the_sensitivity_curve_depends_on_neither_the_seed_nor_the_order_of_the_rows(name, gaps):
    data = DESIGNS[name].sample(2000, seed=0)
    data = data.assign(V=data.V.mask((data.W == data.Z) & (data.index % 3 > 0) & gaps))
    fits = [DESIGNS[name].model(rows).fit(seed=seed) for rows, seed in [(data, 0), (data, 1), (data[::-1], 2)]]
    curves = np.array([res.sensitivity(("W", "Z"), [0.3])["estimate"].iloc[0] for res in fits])
    assert np.ptp(curves) < 0.002 * fits[0].bse["ATE"] < abs(curves[0] - fits[0].params["ATE"]) / 10


@pytest.mark.parametrize(
    "plot",
    [
        lambda res, **ax: res.plot_compare(**ax),
        lambda res, **ax: res.plot_proxies(**ax),
        lambda res, **ax: res.plot_overlap(**ax),
        lambda res, **ax: res.plot_balance(**ax),
        lambda res, **ax: res.plot_distribution(**ax),
        lambda res, **ax: res.plot_sensitivity(("W", "Z"), [0.0, 0.1], **ax),
    ],
)
def test_results_draw_on_the_axes_given(data, plot):
    from matplotlib.figure import Figure

    figure = Figure()
    ax = figure.add_subplot()
    assert plot(DESIGN.model(data[:800]).fit(), ax=ax) is figure
    assert ax.has_data()
