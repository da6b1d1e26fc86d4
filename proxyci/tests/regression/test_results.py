"""Ratios, predictions, margins, tests and pooling."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t
from statsmodels.genmod import families as F
from statsmodels.genmod.families import links
from statsmodels.iolib.summary2 import summary_col

from proxyci import InputWarning, ProxyCIError, pool
from proxyci.tests.regression.cohort import checked, cohort, draw, model, peer
from proxyci.tests.results.test_pooled import by_hand

FORMULAS = ["L ~ x + a + k", "event ~ L * x + a + k"]


@cache
def pair(formula):
    return checked(formula), peer(formula, F.Binomial())


@pytest.mark.parametrize(
    ("outcome", "keywords", "name"),
    [
        ("event", {}, "odds ratio"),
        ("event", {"family": F.Poisson()}, "risk ratio"),
        ("event", {"family": F.Poisson(), "exposure": "t"}, "rate ratio"),
        ("event", {"family": F.Binomial(links.CLogLog())}, "hazard ratio"),
        ("cost", {"family": F.Gamma(links.Log())}, "mean ratio"),
    ],
)
def test_ratios_are_named_for_the_link(outcome, keywords, name):
    res = checked(f"{outcome} ~ L + x", **keywords)
    table = res.effects(0.1)
    assert table.columns.name == name
    assert_allclose(table[["estimate", "lower", "upper"]], np.exp(np.c_[res.params, res.conf_int(0.1)])[1:])
    assert_allclose(table[["se", "pvalue"]], np.c_[res.bse * np.exp(res.params), res.pvalues][1:])
    text = str(res.summary(full=True, checks=False))
    assert all(part in text for part in (f"{name.capitalize()}s", f"{outcome} ~ L + x", type(res.family).__name__))


def test_what_is_no_ratio():
    assert list(checked("event ~ 0 + g + L").effects().index) == ["L"]
    linear = checked("cost ~ L")
    assert linear.effects().columns.name == "mean difference"
    assert linear.effects().loc["L", "estimate"] == linear.params["L"]
    with pytest.raises(ProxyCIError, match="one less a ratio"):
        linear.effectiveness("L")
    with pytest.raises(ProxyCIError, match="get_margeff"):
        checked("event ~ L", family=F.Binomial(links.Probit())).effects()


def test_effectiveness():
    data = cohort().assign(
        shot=lambda d: d.a.map({0: "no", 1: "yes"}), arm=lambda d: d.a.map({0: "placebo", 1: "mRNA"})
    )
    other = peer("L ~ a + g", F.Binomial())
    expected = 1 - np.exp([other.params["a"], *other.conf_int().loc["a"][::-1]])
    for term, name in (("a", "a"), ("C(a)", "a"), ("shot", "shot"), ("C(arm, Treatment('placebo'))", "arm")):
        res = checked(f"L ~ {term} + g", data)
        assert_allclose(res.effectiveness(name)[["estimate", "lower", "upper"]], expected)
    with pytest.raises(ProxyCIError, match=r"several columns.*g\[T.q\]"):
        res.effectiveness("g")
    with pytest.raises(ProxyCIError, match="not a term"):
        res.effectiveness("Intercept")
    with pytest.raises(ProxyCIError, match="run backwards"):
        checked("L ~ arm", data).effectiveness("arm")
    with pytest.warns(InputWarning, match="L:x"):
        pair(FORMULAS[1])[0].effectiveness("L")


@pytest.mark.parametrize("formula", FORMULAS)
def test_predictions_are_statsmodels(formula):
    (own, other), new = pair(formula), draw(30, 5)
    pd.testing.assert_series_equal(own.fittedvalues, other.fittedvalues)
    pd.testing.assert_frame_equal(
        own.get_prediction(new).summary_frame(0.1), other.get_prediction(new).summary_frame(0.1)
    )
    for keywords in (
        {"which": "linear"},
        {"which": "mean", "average": True, "agg_weights": new.t.to_numpy() / new.t.mean()},
    ):
        tables = [res.get_prediction(new, **keywords).summary_frame() for res in (own, other)]
        assert list(tables[0]) == list(tables[1])
        assert_allclose(*tables, rtol=1e-5)
    new.loc[new.index[3], "x"] = np.nan
    pd.testing.assert_series_equal(own.predict(new, which="linear"), other.predict(new, which="linear"))
    assert own.predict(new.iloc[0]).item() == pytest.approx(own.predict(new).iloc[0])
    assert own.df_model == other.df_model


def test_new_rows_find_the_callers_functions():
    def cube(x):
        return x**3

    res = model("event ~ L * cube(x)", eval_env={"cube": cube}).fit()
    res.remove_data()
    assert res.predict({"L": 1, "x": 2}, which="linear").item() == pytest.approx(res.params @ [1, 1, 8, 8])


def test_predictions_with_an_exposure():
    formula, new = "visits ~ L + x", draw(30, 5)
    other = peer(formula, F.Poisson(), exposure=cohort().t)
    named, loose = (checked(formula, family=F.Poisson(), exposure=given) for given in ("t", cohort().t))
    assert_allclose(named.predict(), other.predict())
    assert_allclose(named.predict(exposure=1) * cohort().t, other.predict())
    assert_allclose(named.predict(new), other.predict(new, exposure=new.t))
    assert_allclose(loose.predict(new), other.predict(new))
    assert_allclose(loose.predict(new, exposure=new.t[::-1], offset=1), np.e * named.predict(new))
    assert_allclose(loose.get_margeff().margeff, other.get_margeff().margeff)
    with pytest.raises(ProxyCIError, match="exposure=1"):
        named.predict(new[["L", "x"]])


def test_a_hidden_regressor_is_set_in_new_rows_and_averaged_over_in_the_fits():
    res, blind = (model("event ~ L + x", data).fit() for data in (cohort(), cohort().drop(columns="L")))
    pd.testing.assert_series_equal(res.fittedvalues, blind.fittedvalues)
    at = np.column_stack([res.predict(cohort().assign(L=level)) for level in (0, 1)])
    assert_allclose(res.fittedvalues, (at * res.latent.predict()).sum(axis=1))
    seen, known = model("event ~ L + x", validation="chart").fit(), cohort().chart.notna()
    assert_allclose(seen.fittedvalues[known], seen.predict(cohort())[known], atol=1e-8)
    with pytest.raises(ProxyCIError, match="set value of 'L'"):
        res.predict(cohort()[["x"]])
    with pytest.raises(ProxyCIError, match="set value of 'L'"):
        res.get_prediction()


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    "keywords",
    [
        *({"at": at, "method": "eydx"} for at in ("mean", "median", "zero")),
        *({"method": method} for method in ("dydx", "eyex", "dyex")),
        {"dummy": True, "count": True},
        {"dummy": True, "at": "mean", "method": "eydx"},
        {"atexog": {2: 0.5}},
    ],
    ids=str,
)
def test_margins_are_statsmodels(formula, keywords):
    own, other = (res.get_margeff(**keywords) for res in pair(formula))
    pd.testing.assert_frame_equal(own.summary_frame(), other.summary_frame(), rtol=1e-4)
    assert "Marginal effects" in str(own.summary())


def test_margins_by_row_and_at_given_rows():
    for keywords in ({"at": "all"}, {"atexog": np.arange(12.0).reshape(2, 6) / 10}):
        assert_allclose(*(res.get_margeff(**keywords).margeff for res in pair(FORMULAS[1])), rtol=1e-6)


def test_margins_average_with_omega_and_the_weights():
    data = cohort().assign(n=lambda d: 1 + d.k)
    res = model("event ~ L + x", data, weights="n").fit()
    risks = np.column_stack([res.predict(data.assign(L=level)) for level in (0, 1)])
    slope = np.average((res.omega_weights * risks * (1 - risks)).sum(axis=1), weights=data.n)
    assert_allclose(res.get_margeff().margeff, slope * res.params[1:])
    table, rows = (
        model("event ~ L + x", data, freq_weights="n"),
        model("event ~ L + x", data.loc[data.index.repeat(data.n)]),
    )
    assert_allclose(*(own.fit().get_margeff().summary_frame() for own in (table, rows)), rtol=1e-4)


def test_the_errors_of_margins_allow_for_omega():
    """L's margin is β times the mean count, which is known far better than β's own error would suggest."""
    rng, data = np.random.default_rng(3), draw(2000, 3)
    data["y"] = rng.poisson(20 * np.exp(1.5 * data.L + data.x))
    stated = {"W": {"sensitivity": (170, 200), "specificity": (180, 200)}}
    res = model("y ~ L + x", data, proxies=["W"], accuracy=stated, family=F.Poisson()).fit()
    assert_allclose(res.get_margeff().margeff, data.y.mean() * res.params[1:], rtol=1e-6)
    assert_allclose(res.get_margeff().margeff_se, data.y.mean() * res.bse[1:], rtol=0.1)


@pytest.mark.parametrize("formula", ["event ~ L * g + x", "L ~ k + g:C(a) + x"])
def test_tests_of_terms_are_statsmodels(formula):
    keywords = {
        "combine_terms": ["g"],
        "extra_constraints": [("own", np.eye(8 - formula.count("*"))[:2])],
        "scalar": True,
    }
    own, other = (res.wald_test_terms(**keywords).table for res in pair(formula))
    pd.testing.assert_frame_equal(own, other, check_dtype=False)
    res = checked(formula, groups=np.arange(600) % 40)
    assert "df denom" in str(res.wald_test_terms(skip_single=True))


def test_tables_of_several_fits_and_saving():
    own, other = pair(FORMULAS[1])
    assert summary_col([own, other]).tables[0].columns.str.contains("event").all()
    bare = pickle.loads(pickle.dumps(own))
    bare.remove_data()
    bare = pickle.loads(pickle.dumps(bare))
    assert str(bare.summary()) == str(own.summary())
    assert_allclose(bare.get_prediction(cohort()).conf_int(), own.get_prediction(cohort()).conf_int())
    for needs_rows in (bare.predict, bare.get_margeff):
        with pytest.raises(ProxyCIError, match="remove_data"):
            needs_rows()


def test_pooling():
    rng, data = np.random.default_rng(0), cohort().rename(columns={"x": "RR"})
    sets = [data.assign(a=data.a.mask(data.k > 3, rng.permutation(data.a))) for _ in range(4)]
    each = [checked("L ~ a + RR", one) for one in sets]
    res = pool(each)
    estimate, se, df = by_hand([one.params for one in each], [one.bse for one in each], np.inf)
    ratios = np.exp(np.c_[estimate, estimate - t.ppf(0.975, df) * se, estimate + t.ppf(0.975, df) * se])[1:]
    assert_allclose(res.effects()[["estimate", "lower", "upper"]], ratios)
    assert_allclose(res.effectiveness("a")[["estimate", "upper", "lower"]], 1 - ratios[0])
    assert_allclose(res.wald_test_terms().table["pvalue"], res.pvalues, rtol=1e-5)
    assert "odds ratio (95% CI)" in str(res.summary(checks=False))
    linear = [checked("L ~ a + RR", one, family=F.Gaussian()) for one in sets[:2]]
    assert_allclose(pool(linear).effects()["estimate"], pool(linear).params[1:])
    with pytest.raises(ProxyCIError, match="Gaussian"):
        pool([each[0], linear[1]])
