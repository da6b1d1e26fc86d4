"""An estimate that rests on a handful of rows or clusters is warned of, however it came to, and no other is."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from proxyci import ObservedOutcomeATE, ProxyOutcomeATE, ProxyOutcomeCATE, SmallSampleWarning

TESTS = ["W", "Z", "V"]
ROWS = np.arange(400)


def draw(treated=200):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(
        {"A": 1 * (treated > ROWS), "Y": 1.0 * (ROWS % 3 == 0), "G": ROWS // 10, "x": rng.normal(size=400)}
    )
    return d.assign(**{name: 1.0 * (rng.random(400) < np.where(d.Y, 0.9, 0.05)) for name in TESTS})


def effect(d, method=None, **keywords):
    return ProxyOutcomeATE.from_formula("A ~ 1", d, proxies=TESTS, **keywords).fit(method)


def modified(level, modifiers):
    return ProxyOutcomeCATE.from_formula("A ~ 1", draw().assign(S=level), proxies=TESTS, modifiers=modifiers).fit()


def treated_keep(m, columns):
    d = draw()
    d.loc[m:199, columns] = np.nan
    return d


def table(m):
    d = pd.DataFrame({"A": [0, 0, 1, 1], "Y": [0, 1, 0, 1], "n": [150, 50, m - 1, 1]})
    return ObservedOutcomeATE.from_formula("A ~ 1", d, outcome="Y", freq_weights="n").fit()


def rare_level(m):
    return 1 * ((m > ROWS) | (ROWS >= 300))


KINDS = {
    "treated": (lambda m: effect(draw(m)), "'A = 1', an estimate rests on too few rows: in effect as few as 4.0"),
    "controls": (lambda m: effect(draw(400 - m), "likelihood"), "'A = 0', an"),
    "counts": (table, "as few as 4.0"),
    "weights": (lambda m: effect(draw().assign(w=1 + 9999 * (m > ROWS)), weights="w"), "a few have most of the weight"),
    "clusters": (lambda m: effect(draw(10 * m), groups="G"), "too few clusters: in effect as few as 4.0"),
    "subgroup": (lambda m: modified(rare_level(m), "~ S"), "'A = 1 where S=1', an"),
    "factor": (lambda m: modified(rare_level(m), "~ C(S) + x"), "'A = 1 where C(S) is 1', an"),
    "indicator": (lambda m: modified(1 - rare_level(m), "~ S + x"), "'A = 1 where S is 0', an"),
    "checked": (lambda m: effect(treated_keep(m, "Y"), validation="Y"), "Only 4 of the 200 rows there were checked"),
    "proxies": (lambda m: effect(treated_keep(m, TESTS)), "Only 4 of the 200 rows there have a proxy"),
    "outcome": (
        lambda m: ObservedOutcomeATE.from_formula("A ~ 1", treated_keep(m, "Y"), outcome="Y").fit(),
        "Only 4 of the 200 rows there have the outcome",
    ),
}


def said(fit, m):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(m)
    return " ".join(str(warning.message) for warning in caught if warning.category is SmallSampleWarning)


@pytest.mark.parametrize("kind", KINDS)
def test_four_units_are_warned_of_and_eight_are_not(kind):
    fit, text = KINDS[kind]
    assert text in said(fit, 4)
    assert "rests on" not in said(fit, 8)


@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_rows_without_a_proxy_do_not_count_towards_an_interval():
    d = treated_keep(8, TESTS)
    assert_allclose(effect(d).conf_int().loc["POM1"], effect(d.dropna()).conf_int().loc["POM1"], atol=0.03)
