"""No figure depends on the order of the rows or of a formula's terms, or on a covariate's units."""

import zlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier

from proxyci.tests.scenarios import CALLS, classes, study

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")


def of_law(law):
    yield "slopes", law.tvalues.filter(regex="^x")
    yield "criteria", pd.Series({name: getattr(law, name) for name in ("llf", "aic", "bic", "design_effect")})
    yield "posterior", law.predict()
    for name in ("shares", "proxy_laws") if hasattr(law, "shares") else ("loadings", "reliability"):
        yield name, getattr(law, name)()


def of_fit(res):
    if hasattr(res, "influence"):
        yield "effects", res.conf_int().assign(estimate=res.params, se=res.bse)
        yield "influence", res.influence
        yield "propensity", res.propensity
    if law := getattr(res, "latent", res if hasattr(res, "llf") else None):
        yield from of_law(law)


def of_everything(res):
    yield from of_fit(res)
    if hasattr(res, "compare"):
        yield "compare", res.compare()
        yield "plan", res.plan_validation(50)
    if hasattr(res, "quantiles"):
        yield "tail", res.effects(above=0.5)
    checks = res.diagnostics()
    yield "findings", pd.Series({"notes": len(res.notes), **dict.fromkeys(checks.problems, 1)})
    yield "checks", checks.to_frame()
    yield from ((name, check.table) for name, check in checks.items() if check.table is not None)


def rearranged(call, df, seed):
    """Shuffle the rows and the terms, and give each covariate other units and another origin."""
    rng, names = np.random.default_rng(seed), [name for name in df if name[0] == "x"]
    other = df.assign(**{name: (df[name] + rng.normal(0, 5)) * 10 ** rng.uniform(-4, 4) for name in names})
    terms = [*call.terms, *rng.permutation(names[1:]), names[0]]  # the one that matters goes last
    return call.fit(other.sample(frac=1, random_state=rng), terms)


def assert_same_figures(figures, first, second):
    ours, theirs = dict(figures(first)), dict(figures(second))
    assert ours.keys() == theirs.keys()
    for name in ours:
        one, other = (pd.DataFrame(tables[name]).select_dtypes(["number", "bool"]) for tables in (ours, theirs))
        one, other = (table.astype(float).groupby(table.index.map(str)).mean() for table in (one, other))
        pd.testing.assert_frame_equal(one, other, rtol=1e-4, atol=1e-5, obj=name)


@pytest.mark.parametrize("name", CALLS)
def test_with_twelve_covariates(name):
    call, df = CALLS[name], study(1000, 12)
    # Left without one of four proxies, a random effect is barely identified, and its refits follow rounding errors.
    figures = of_fit if name == "dependence" else of_everything
    assert_same_figures(figures, call.fit(df), rearranged(call, df, zlib.crc32(name.encode())))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "n", "figures"),
    [
        ("latent classes", 210_000, of_fit),
        ("efficient", 44_000, of_fit),
        ("validated", 44_000, of_fit),
        ("binned", 44_000, of_fit),
        ("gaps", 44_000, of_fit),
        ("anchor", 32_000, of_fit),
    ],
)
def test_above_the_sizes_at_which_rows_are_subsampled(name, n, figures):
    call, df = CALLS[name], study(n, 2)
    assert_same_figures(figures, call.fit(df), rearranged(call, df, n))


@pytest.mark.parametrize("keywords", [{}, {"groups": "psu"}, {"weights": "w", "strata": "stratum"}])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "bootstrap", "n_boot": 4},
        {"propensity_learner": RandomForestClassifier(3, min_samples_leaf=40), "n_folds": 2},
    ],
)
def test_draws_and_folds_where_many_rows_are_equal(keywords, options):
    call, df = classes(options=options, **keywords), study(600)
    first, second = (call.fit(rows, ["C(g)"]) for rows in (df, df.sample(frac=1, random_state=0)))
    assert_allclose([first.params, first.bse], [second.params, second.bse], rtol=1e-6)


def test_matched_pairs_get_the_errors_of_all_their_rows():
    """Every second row is a control. Twice the rows give the errors of a study too small to subsample, over √2."""
    df = study(19_996)
    df = df[(df.index % 2 == df.A).groupby(df.index // 2).transform("all")]
    whole, half = (CALLS["efficient"].fit(rows).latent for rows in (df.iloc[:16_000], df.iloc[:8000]))
    assert_allclose(whole.shares()["se"] * np.sqrt(2), half.shares()["se"], rtol=0.05)
    assert_allclose(whole.accuracy()["se"] * np.sqrt(2), half.accuracy()["se"], rtol=0.15)


@pytest.mark.parametrize("name", ["validated", "checked quantity", "anchor"])
def test_the_last_of_many_covariates_gets_its_curvature(name):
    """The other fourteen are noise, so the estimate is that of the one alone."""
    call, df = CALLS[name], study(6000, 15)
    keywords = {"proxies": ["Wt" if "quantity" in name else "Wi"]} if name != "anchor" else {}
    many, one = (call.fit(df, terms, keywords) for terms in ([f"x{i}" for i in range(15)][::-1], ["x0"]))
    assert (abs(many.params - one.params) < 0.5 * one.bse).all()


def test_tables_by_row_are_in_the_order_of_the_input():
    df = study(600).sample(frac=1, random_state=0).assign(x1=lambda d: d.x1.mask(d.index % 50 == 0))
    used = df.dropna(subset="x1")
    res = classes(options={"omega": lambda proxies: proxies.W.to_numpy(), "propensity": df.chance}).fit(df)
    pd.testing.assert_series_equal(res.omega, used.W.astype(float), check_names=False)
    pd.testing.assert_series_equal(res.propensity.iloc[:, 1], used.chance, check_names=False)
    pd.testing.assert_frame_equal(res.latent.predict(), res.latent.predict(used))


def test_the_overlap_plot_pairs_each_propensity_with_its_own_arm():
    df = study(600).assign(e=lambda d: np.where(d.A, 0.81, 0.21))
    axes = classes(options={"propensity": df.e}).fit(df).plot_overlap().axes[0]
    assert [np.flatnonzero(steps.get_data().values).tolist() for steps in axes.patches] == [[32], [8]]


def test_sites_with_hardly_any_cases_leave_the_errors_steady():
    """The outcome model is right, so they are about those of the joint fit."""
    rng, df = np.random.default_rng(0), study(3000).assign(site=np.arange(3000) // 25)
    ill = rng.random(3000) < 0.05 * (1 + df.A) * rng.lognormal(0, 0.6, 120)[df.site]
    df = df.assign(**{name: 1 * (rng.random(3000) < np.where(ill, 0.85, 0.1)) for name in "WZV"})
    call = classes("pooled", terms=("C(site)",))
    res, other, joint = call.fit(df), rearranged(call, df, 0), call.fit(df, nuisance="joint")
    assert_allclose(other.bse, res.bse, rtol=1e-3)
    assert_allclose(res.bse, joint.bse, rtol=0.15)


@pytest.mark.parametrize("name", ["folds", "validated", "checked quantity", "anchor", "items"])
@pytest.mark.parametrize("terms", [["x0", "I(x0**2)", "I(x0**3)", "x1"], ["x0 * C(g)", "x0 * x1"]])
def test_powers_and_products_of_a_covariate_in_degrees_fahrenheit(name, terms):
    call, df = CALLS[name], study(1500)
    celsius, fahrenheit = (call.fit(df.assign(x0=x), terms) for x in (37 + df.x0, 98.6 + 1.8 * df.x0))
    assert_allclose([celsius.params, celsius.bse], [fahrenheit.params, fahrenheit.bse], rtol=1e-4, atol=1e-6)
    assert_allclose(celsius.params, call.fit(df, terms).params, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["folds", "validated", "checked quantity", "anchor", "items"])
def test_a_total_beside_its_parts_whichever_is_dropped(name):
    df = study(1500).assign(total=lambda d: d.x0 + d.x1)
    first, last = (CALLS[name].fit(df, terms) for terms in (["x0", "x1", "total"], ["total", "x1", "x0"]))
    assert_allclose([first.params, first.bse], [last.params, last.bse], rtol=1e-4, atol=1e-6)
    assert_allclose(first.latent.predict(df), last.latent.predict(df), atol=1e-4)


def test_like_tables_of_counts_do_not_share_their_bootstrap_errors():
    """Two draws are far off in any one study. With the same seed, the errors must still average out over studies."""
    fits = [
        CALLS["observed"].fit(study(1000, 1, seed), ["1"], {"outcome": "Y"}, cov_type="bootstrap", n_boot=2)
        for seed in range(60)
    ]
    errors = np.array([(res.bootstrap_draws - res.params).to_numpy().ravel() for res in fits]) / 0.025
    assert np.abs(errors.mean(axis=0)).max() < 0.5
