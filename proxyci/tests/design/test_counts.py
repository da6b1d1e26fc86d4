"""Tables of counts are their expanded rows."""

import re
import tracemalloc
import warnings
from dataclasses import replace
from decimal import Decimal
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from proxyci import (
    LatentClassModel,
    LatentTraitModel,
    ObservedOutcomeATE,
    ProxyCIError,
    ProxyOutcomeATE,
    ProxyOutcomeCATE,
)
from proxyci.nuisance.folds import make_folds
from proxyci.tests.inputs import KINDS, PROXIES, assert_same, build, clean, fit, holed, refused, warned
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
    "sites in strata": classes(terms=("C(site)",), strata="stratum", weights="w"),
    "own folds": classes(options={"folds": lambda df: df.g}),
    "own omega": classes(options={"omega": lambda proxies: 1.25 * proxies.W - 0.125}, proxies=TESTS),
    "replicate refits": replace(CALLS["replicates"], options={"cov_type": "bootstrap"}),
    "slopes": classes(model=ProxyOutcomeCATE, modifiers="~ x0"),
    "known verification": classes(validation="chart", validation_prob="chance"),
    "censored": quantity(proxies=["floored", "Zt", "Vt"], anchor="Zt"),
    "observed quantity": Call(ObservedOutcomeATE, {"outcome": "Wt"}),
    "flexible trait": Call(LatentTraitModel, {"proxies": MEASURES, "anchor": "Wt"}, left=""),
}
SIMULATED = {"dependence", "arms", "outcome"}
"""The score tests, whose variance under the model comes from simulated rows."""
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[+-]?\d+)?")


@cache
def uneven_table():
    """The counts go with the values, so whatever takes a row for one observation is far off."""
    df = study(500, 1).assign(floored=lambda d: d.Wt.clip(lower=-0.5))
    return df.assign(n=df.times - 1 + df.Y * (1 + df.A) + 2 * (df.x0 > 0.5))


def summary_text(res):
    """Write a summary with one fact to a line, so that one fact more moves no other."""
    summary = res.summary(checks=False)
    rows = (row for table in summary.tables for row in table.data)
    return "\n".join([*(" | ".join(map(str, row)) for row in rows), *summary.notes, *summary.alerts])


def assert_same_text(ours, theirs):
    """Compare the words, and the numbers to their last digit or so."""
    ours, theirs = ([line for line in text.splitlines() if "Frequencies" not in line] for text in (ours, theirs))
    assert len(ours) == len(theirs), set(ours) ^ set(theirs)
    for one, other in zip(ours, theirs, strict=True):
        assert NUMBER.sub("#", one).split() == NUMBER.sub("#", other).split(), (one, other)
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
        assert_same_text(summary_text(counted), summary_text(rows))
        if name == "dependence":  # whose checks search among many models, and so are slow
            return
        ours, theirs = counted.diagnostics(), rows.diagnostics()
    assert list(ours) == list(theirs)
    for check in set(ours) - SIMULATED:
        assert ours[check].status == theirs[check].status
        assert_allclose(ours[check].pvalue, theirs[check].pvalue, rtol=0.01)


def cells():
    df = study(4000, 1).assign(x=lambda d: 1 * (d.x0 > 0))
    return df.groupby(["A", "x", *TESTS]).size().reset_index(name="n")


@pytest.mark.parametrize("design", [{}, {"strata": "x", "fpc": 0.5}])
def test_the_bootstrap_draws_observations(design):
    def fitted(df, seed, **keywords):
        model = ObservedOutcomeATE.from_formula("A ~ x", df, outcome="W", **design, **keywords)
        return model.fit(cov_type="bootstrap", n_boot=300, seed=seed)

    counted, rows = fitted(cells(), 0, freq_weights="n"), fitted(expanded(cells()), 1)
    assert_allclose(counted.params, rows.params)
    assert_allclose(counted.bse, rows.bse, rtol=4 / np.sqrt(300))
    assert stats.ks_2samp(counted.bootstrap_draws["ATE"], rows.bootstrap_draws["ATE"]).pvalue > 1e-3


@pytest.mark.parametrize("repeats", [1, 2])
def test_folds_split_the_observations_at_random(repeats):
    table, draws = cells(), 400
    whole = build(table, freq_weights="n")._study
    held = np.empty((draws, repeats, len(table)))
    for seed in range(draws):
        split, folds = make_folds(whole, 3, repeats, seed)
        assert_array_equal(np.bincount(split.origin.kept, split.survey.counts), table.n)
        held[seed] = [np.bincount(split.origin.kept, split.survey.counts * (line == 0)) for line in folds]
    # A fold is a third of each arm, drawn without replacement.
    arm = table.groupby("A").n.transform("sum")
    law = stats.hypergeom(arm, table.n, arm // 3)
    z = (held - table.n.to_numpy() / 3) / law.std()
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(draws)
    assert z.var() == pytest.approx(1, abs=0.05)
    assert repeats == 1 or abs((z[:, 0] * z[:, 1]).mean()) < 0.06


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"strata": "x", "fpc": 0.5}, {"groups": "site"}])
def test_cross_fitting_a_table(design):
    table = pd.concat([cells().assign(site=site) for site in range(6)], ignore_index=True).assign(w=lambda d: 1 + d.x)
    table["n"] = np.random.default_rng(0).poisson(table.n / 2)
    counted, rows = (
        ProxyOutcomeATE.from_formula("A ~ x", df, proxies=TESTS, **design, **more).fit(n_folds=3, n_repeats=2)
        for df, more in ((table, {"freq_weights": "n"}), (expanded(table), {}))
    )
    assert_allclose(counted.params, rows.params, atol=0.1 * rows.bse.min())
    assert_allclose(counted.bse, rows.bse, rtol=0.01 + 0.1 * ("groups" in design))
    assert (counted.nobs, counted.df_resid) == (rows.nobs, rows.df_resid)
    pd.testing.assert_index_equal(counted.influence.index, rows.influence.index)


def test_an_arm_in_one_row_can_be_cross_fitted():
    table = pd.DataFrame({"A": [0, 0, 1], "y": [0.5, 1.5, 2.5], "n": [30, 50, 20]})
    model = ObservedOutcomeATE.from_formula("A ~ 1", table, outcome="y", freq_weights="n")
    assert model.fit(n_folds=5).params["ATE"] == pytest.approx(2.5 - 90 / 80)


@pytest.mark.parametrize("options", [{}, {"n_folds": 2}, {"cov_type": "bootstrap", "n_boot": 3}])
def test_counts_are_never_written_out(options):
    table = cells().assign(n=lambda d: d.n * 200_000)
    model = partial(build, table, "center(x)", freq_weights="n", strata="x")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tracemalloc.start()
        res = model().fit(**options)
        res.summary()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert res.nobs == 800_000_000 and peak < 50e6
    with pytest.raises(ProxyCIError, match="a line for each of the 800,000,000 rows"):
        _ = res.influence


TERMS = ["standardize(x, ddof=1)", "center(x)", "bs(x, df=5)", "cr(x, df=3, constraints='center')", "pd.qcut(x, 3)"]
TERMS += ["I(x - x.mean())", "x.rank()", "np.minimum(g, g.quantile(0.7))", "center(x - x.median())", "center(A):x"]


@pytest.mark.parametrize("term", TERMS)
def test_terms_read_the_observations(term):
    table = clean().assign(n=lambda d: 1 + 3 * (d.x > 0) + 9 * (d.g == 1))
    counted, rows = (
        build(df, "1", "observed", outcome=f"W ~ A + {term}", **more)._study.outcome.matrix()
        for df, more in ((table, {"freq_weights": "n"}), (expanded(table), {}))
    )
    assert_allclose(*(np.unique(x.round(8), axis=1) for x in (counted, rows)), atol=2e-8)


def test_terms_and_subsets_that_cannot(table):
    refused("differs among the equal rows", table, "g.cumsum()", freq_weights="n")
    refused("Use center", table.assign(n=table.n * 10**6), "I(g - g.mean())", freq_weights="n")
    warned(r"mean\(\) reads each row of the table once", table, "g", freq_weights="n", subset="site > site.mean()")


UNTIDY = {
    "code": (lambda df: df.assign(Z=df.Z.mask(df.index % 50 == 0, 7)), {}),
    "code in a covariate": (lambda df: df.assign(g=df.g.mask(df.index % 90 == 0, -9)), {}),
    "copy": (lambda df: df.assign(V=1 - df.Z), {}),
    "copied covariate": (lambda df: df.assign(g=df.W), {}),
    "total": (lambda df: df.assign(V=df.W + df.Z), {}),
    "composite": (lambda df: df.assign(V=df.W ^ df.Z), {}),
    "floor": (lambda df: df.assign(V=df.marker.round(1).clip(lower=5)), {"families": {"V": "gaussian"}}),
    "outliers": (lambda df: df.assign(V=np.exp(4 * df.marker.round())), {"families": {"V": "gaussian"}}),
    "skip": (lambda df: df.assign(Z=df.Z.where(df.W == 1), V=df.V.where(df.W == 1)), {}),
    "reversed truth": (lambda df: df.assign(t=(1 - df.W).where(df.index % 3 == 0)), {"validation": "t"}),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_a_table_is_checked_as_its_rows_are(name):
    change, keywords = UNTIDY[name]
    df = change(clean())
    df = df[[column for column in ("A", "g", *PROXIES, "t") if column in df]]

    def findings(data, **more):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return [note.text for note in build(data, "g", **keywords, **more)._study.notes]
            except ProxyCIError as error:
                return [str(error)]

    table = df.groupby(list(df), dropna=False).size().reset_index(name="n")
    assert findings(table, freq_weights="n") == findings(df) != []


def test_arrays_are_given_by_row_of_the_table(table):
    table["p"] = 0.4 + table.female.fillna(0) / 5
    counted, rows = build(table, "g", freq_weights="n"), build(expanded(table), "g")
    for given in (lambda d: {"propensity": d.p}, lambda d: {"cov_type": "cluster", "cov_kwds": {"groups": d.site}}):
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
    people = pd.concat([df] * 3, ignore_index=True)
    warned("as a survey's sampling weights do", people, "C(g)", freq_weights=(50_000 * people.wt).round())


@pytest.mark.parametrize(
    ("value", "message"), [(1.5, "not a whole number"), (np.nan, "missing"), (-1, "negative"), (1e9, "can be used")]
)
def test_bad_counts(table, value, message):
    refused(message, table, "g", freq_weights=table.n.astype(float).mask(table.index == 3, value))
