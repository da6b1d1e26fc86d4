"""Tables of counts are their expanded rows."""

import re
import warnings
from dataclasses import replace
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from proxyci import LatentClassModel, LatentTraitModel, ObservedOutcomeATE, ProxyOutcomeCATE
from proxyci.tests.inputs import KINDS, PROXIES, assert_same, build, fit, holed, refused, warned
from proxyci.tests.scenarios import CALLS, MEASURES, TESTS, Call, classes, quantity, study

pytestmark = pytest.mark.filterwarnings("error::proxyci.InputWarning")


@pytest.fixture
def table():
    df = holed().assign(site=lambda d: d.site % 12, wt=lambda d: 1 + d.g / 2)
    cells = df.groupby([*PROXIES, "A", "g", "female", "site", "region"], dropna=False).size().reset_index(name="n")
    return pd.concat([cells, cells[:5].assign(n=0, site=99)], ignore_index=True).assign(
        n=lambda d: d.n * (1 + d.index % 2)
    )


def expanded(table):
    return table.loc[table.index.repeat(table.n)]


@pytest.mark.parametrize("design", [{}, {"groups": "site"}, {"strata": "region", "fpc": 0.2}, {"subset": "site < 9"}])
@pytest.mark.parametrize("kind", KINDS)
def test_counts_equal_their_rows(table, kind, design):
    counted = build(table, "C(g)", kind, freq_weights="n", **design).fit()
    rows = build(expanded(table), "C(g)", kind, **design).fit()
    assert_same(counted, rows, 1e-10)
    assert_allclose(counted.conf_int(), rows.conf_int())
    ours, theirs = (set(map(str, res.summary(checks=False).tables[0].data)) for res in (counted, rows))
    assert ours ^ theirs == {"['Frequencies', 'n']"}


EVERY_KIND = {name: call for name, call in CALLS.items() if name not in ("counts", "folds", "bootstrap")} | {
    "stacked": classes(options={"cov_type": "stacked"}),
    "clusters": classes(groups="psu"),
    "weights": classes(weights="w"),
    "strata": classes(strata="stratum", fpc=0.1),
    "own folds": classes(options={"folds": lambda df: df.g}),
    "own omega": classes(options={"omega": lambda proxies: 1.25 * proxies.W - 0.125}, proxies=TESTS),
    "replicate refits": replace(CALLS["replicates"], options={"cov_type": "bootstrap"}),
    "slopes": classes(model=ProxyOutcomeCATE, modifiers="~ x0"),
    "known verification": classes(validation="chart", validation_prob="chance"),
    "censored": quantity(proxies=["floored", "Zt", "Vt"], anchor="Zt"),
    "observed quantity": Call(ObservedOutcomeATE, {"outcome": "Wt"}),
    "flexible trait": Call(LatentTraitModel, {"proxies": MEASURES, "anchor": "Wt"}, left=""),
}
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[+-]?\d+)?")


@cache
def uneven_table():
    """The counts go with the values, so whatever takes a row for one observation is far off."""
    df = study(500, 1).assign(floored=lambda d: d.Wt.clip(lower=-0.5))
    return df.assign(n=df.times - 1 + df.Y * (1 + df.A) + 2 * (df.x0 > 0.5))


def assert_same_text(ours, theirs):
    """Compare the words, and the numbers to their last digit or so."""
    lines = ([" ".join(line.split()) for line in text.splitlines() if line.strip(" =-")] for text in (ours, theirs))
    ours, theirs = ([line for line in own if not line.startswith("Frequencies")] for own in lines)
    assert [NUMBER.sub("#", line) for line in ours] == [NUMBER.sub("#", line) for line in theirs]
    for one, other in zip(ours, theirs, strict=True):
        for pair in zip(NUMBER.findall(one), NUMBER.findall(other), strict=True):
            first, second = (Decimal(number.replace(",", "").rstrip(".")) for number in pair)
            digit = Decimal(1).scaleb(exponent) if (exponent := first.as_tuple().exponent) else 0
            assert abs(first - second) <= digit + abs(first) / 500, (one, other)


@pytest.mark.parametrize("name", EVERY_KIND)
def test_every_kind_of_fit_is_that_of_the_rows(name):
    call, table = EVERY_KIND[name], uneven_table()

    def fitted(df, **keywords):
        folds = {"folds": call.options["folds"](df)} if "folds" in call.options else {}
        return call.fit(df, keywords=keywords, **folds)

    counted, rows = fitted(table, freq_weights="n"), fitted(expanded(table))
    assert counted.model._study.n <= len(table) < counted.nobs == rows.nobs
    se = np.asarray(rows.bse) + 1e-9
    for figures in (lambda res: res.params, lambda res: res.bse, lambda res: res.conf_int().T):
        assert_allclose(figures(counted) / se, figures(rows) / se, atol=1e-3)
    by_row = [res.influence if call.left else res.predict() for res in (counted, rows)]
    pd.testing.assert_frame_equal(*by_row, atol=1e-3 * np.abs(by_row[1]).max(axis=None))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_same_text(str(counted.summary()), str(rows.summary()))
        assert_same_text(*(str(res.diagnostics()) for res in (counted, rows)))


def test_arrays_are_given_by_row_of_the_table(table):
    table["p"] = 0.4 + table.female.fillna(0) / 5
    counted, rows = build(table, "g", freq_weights="n"), build(expanded(table), "g")
    for given in (lambda d: {"propensity": d.p}, lambda d: {"cov_type": "cluster", "cov_kwds": {"groups": d.region}}):
        assert_same(counted.fit(**given(table)), rows.fit(**given(expanded(table))))


def test_blank_rows_need_no_count(table):
    assert_same(fit(table.reindex(range(-2, len(table))), "g", freq_weights="n"), fit(table, "g", freq_weights="n"))


def test_criteria_of_a_trait(table):
    counted = LatentTraitModel.from_formula("~ A", table, proxies=PROXIES, shape="normal", freq_weights="n").fit()
    assert_allclose(
        counted.bic, LatentTraitModel.from_formula("~ A", expanded(table), proxies=PROXIES, shape="normal").fit().bic
    )


@pytest.mark.parametrize(("proxies", "published"), [(list("ABCD"), 16.227), ([("A", "D"), "B", "C"], 3.056)])
def test_hiv_tests_have_their_published_deviance(read, proxies, published):
    hiv = read("hiv")
    res = LatentClassModel.from_formula("~ 1", hiv, proxies=proxies, freq_weights="freq").fit()
    seen = hiv.freq[hiv.freq > 0]
    assert_allclose(2 * (seen @ np.log(seen / seen.sum()) - res.llf), published, atol=2e-3)
    assert res.nobs == hiv.freq.sum()


def test_hiv_tests_have_their_published_prevalence(read):
    res = LatentClassModel.from_formula("~ 1", read("hiv"), proxies=list("ABCD"), freq_weights="freq").fit()
    assert res.class_shares[1] == pytest.approx(0.5401, abs=1e-4)


def test_counts_given_as_sampling_weights_are_warned_of():
    df = holed().dropna()
    cells = df.groupby([*PROXIES, "A", "g"]).size().reset_index(name="people")
    warned("weights='people' looks like the counts of a table.*freq_weights=", cells, "C(g)", weights="people")
    fit(df, "C(g)", weights=(100 * df.wt).round())


@pytest.mark.parametrize(
    ("value", "message"), [(1.5, "not a whole number"), (np.nan, "missing"), (-1, "negative"), (1e9, "can be used")]
)
def test_bad_counts(table, value, message):
    refused(message, table, "g", freq_weights=table.n.astype(float).mask(table.index == 3, value))
