"""The intervals, tables and plans of a table of counts are those of its expanded rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from proxyci import LatentClassModel, LatentTraitModel, ProxyCIError, ProxyOutcomeATE, ProxyOutcomeCATE

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
PROXIES = ["W", "Z", "V"]
DESIGNS = [{}, {"weights": "w"}, {"groups": "G"}, {"strata": "G"}, {"groups": "G", "weights": "w"}]


def tables(n=500):
    """A table whose counts run from one to some dozens, and its rows."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"S": rng.choice(3, n, p=[0.6, 0.3, 0.1]), "G": rng.choice(6, n), "A": rng.integers(2, size=n)})
    y = rng.random(n) < 0.25 + 0.2 * d.A + 0.1 * d.S
    d = d.assign(w=1.0 + d.G % 3, **{name: 1.0 * (rng.random(n) < np.where(y, 0.85, 0.1)) for name in PROXIES})
    d["chart"] = (1.0 * y).where(rng.random(n) < 0.3)
    table = d.groupby(list(d), dropna=False).size().reset_index(name="n")
    table["n"] *= 1 + table.index % 3
    return table, table.loc[table.index.repeat(table.n)]


def fits(model, formula, *options, **keywords):
    table, rows = tables()
    counted = model.from_formula(formula, table, proxies=PROXIES, freq_weights="n", **keywords)
    return counted.fit(*options), model.from_formula(formula, rows, proxies=PROXIES, **keywords).fit(*options)


def assert_same_tables(pair, *names):
    for name in names:
        assert_frame_equal(*(getattr(res, name)() for res in pair), rtol=1e-4, atol=1e-6, obj=name)
    ours, theirs = (set(map(str, res.summary(checks=False).tables[0].data)) for res in pair)
    assert {fact for fact in ours ^ theirs if "starts" not in fact} == {"['Frequencies', 'n']"}
    assert pair[0].notes == pair[1].notes


@pytest.mark.parametrize("design", DESIGNS, ids=str)
@pytest.mark.parametrize("modifiers", ["~ C(S)", "~ S"])
def test_small_sample_corrections(modifiers, design):
    pair = fits(ProxyOutcomeCATE, "A ~ S", modifiers=modifiers, **design)
    assert_same_tables(pair, "cov_params", "conf_int", "subgroups", "predict")
    assert_allclose(*(res.modification_test().pvalue for res in pair), rtol=1e-4)
    assert len(pair[0].influence) == pair[0].nobs == pair[1].nobs


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_latent_class_tables(design):
    pair = fits(LatentClassModel, "~ A", measurement={"W": "~ S"}, **design)
    assert_same_tables(pair, "conf_int", "shares", "accuracy", "predict")
    assert_frame_equal(*(res.accuracy(by="S") for res in pair), rtol=1e-4)
    assert_allclose(*([res.entropy, res.design_effect, res.aic, res.bic] for res in pair), rtol=1e-5)
    before = pair[0].summary().as_text()
    pair[0].remove_data()
    assert pair[0].summary().as_text() == before


@pytest.mark.parametrize("design", DESIGNS[:3], ids=str)
def test_latent_trait_tables(design):
    pair = fits(LatentTraitModel, "~ A", shape="normal", **design)
    assert_same_tables(pair, "conf_int", "proxy_laws", "predict")
    assert_allclose(*([res.design_effect, res.bic] for res in pair), rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "by"), [({}, None), ({"groups": "G"}, "G"), ({"validation": "chart", "weights": "w"}, None)], ids=str
)
def test_a_plan_of_validation_has_a_line_for_each_observation(keywords, by):
    counted, rows = (res.plan_validation(200, by=by) for res in fits(ProxyOutcomeATE, "A ~ S", **keywords))
    assert_frame_equal(counted[["prob"]], rows[["prob"]], rtol=1e-4)
    assert_allclose(counted.attrs["std_err"], rows.attrs["std_err"], rtol=1e-4)
    if by is None:
        assert counted.chosen.sum() == 200
        assert (counted.chosen.groupby(level=0).nunique() > 1).any()
    else:
        assert counted.chosen.equals(rows.chosen)
    if "validation" in keywords:
        assert not counted.chosen[tables()[1].chart.notna()].any()


@pytest.mark.parametrize(("times", "warned"), [(1, False), (40, True)])
def test_a_wrong_propensity_is_judged_by_the_observations(times, warned):
    table = tables(120)[0].assign(n=times)
    model = ProxyOutcomeATE.from_formula("A ~ 1", table, proxies=PROXIES, freq_weights="n")
    notes = model.fit(propensity=np.full(len(table), table.A.mean() + 0.08)).notes
    assert any("but that arm's share is" in note for note in notes) == warned


def test_the_plot_of_overlap():
    plt = pytest.importorskip("matplotlib.pyplot")
    figures = [res.plot_overlap() for res in fits(ProxyOutcomeATE, "A ~ C(G)", weights="w")]
    assert_allclose(*([steps.get_data().values for steps in figure.axes[0].patches] for figure in figures))
    plt.close("all")


@pytest.mark.parametrize("n_folds", [1, 2])
def test_a_function_for_omega_sees_every_observation(n_folds):
    table, rows = tables()
    model = ProxyOutcomeATE.from_formula("A ~ S", table, proxies=PROXIES, freq_weights="n")
    by_function = model.fit(omega=lambda x: x.W - x.W.mean() + 0.4, n_folds=n_folds)
    assert_allclose(by_function.params, model.fit(omega=table.W - rows.W.mean() + 0.4, n_folds=n_folds).params)
    with pytest.raises(ProxyCIError, match="differs among the equal rows"):
        model.fit(omega=lambda x: np.arange(len(x)) % 2)


def test_the_design_effect_of_a_long_table_keeps_its_heavy_rows(monkeypatch):
    table = tables()[0]
    table.loc[table.index[::40], "n"] *= 1000
    model = LatentClassModel.from_formula("~ A", table, proxies=PROXIES, freq_weights="n", weights="w")
    whole = model.fit().design_effect
    monkeypatch.setattr("proxyci.results.likelihood._ROWS", 50)
    assert_allclose(model.fit().design_effect, whole, rtol=0.02)
