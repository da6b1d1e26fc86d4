"""Tables of counts are their expanded rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from proxyci import LatentClassModel, LatentTraitModel
from proxyci.tests.inputs import KINDS, PROXIES, assert_same, build, fit, holed, refused, warned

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


@pytest.mark.parametrize("options", [{"cov_type": "bootstrap", "n_boot": 8}, {"n_folds": 3}])
def test_draws_and_folds_are_of_the_rows(table, options):
    counted, rows = build(table, "g", freq_weights=table.n).fit(**options), build(expanded(table), "g").fit(**options)
    assert_same(counted, rows, 1e-10)
    ours, theirs = (res.influence.reset_index().round(9).sort_values(["index", "ATE"]) for res in (counted, rows))
    assert_allclose(ours, theirs, atol=1e-8)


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
