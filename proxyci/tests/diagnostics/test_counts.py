"""A table of counts gets the checks of its expanded rows, at the cost of its own."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import ks_2samp

from proxyci import LatentClassModel, LatentTraitModel, ProxyGLM, ProxyOutcomeATE
from proxyci.laws.classes.checks.likelihood_ratio import likelihood_ratio_draws
from proxyci.tests.shared import draw, names

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")

SIMULATED = {"dependence", "arms", "outcome"}
STUDIES = {
    "four": ({}, {}, {}),
    "shifted": ({"by_arm": (2,)}, {}, {}),
    "seven": ({"count": 7}, {"proxies": names(7)}, {}),
    "two": ({}, {"proxies": names(2)}, {"method": "likelihood"}),
    "gaps": ({"gaps": 0.08}, {}, {}),
    "graded": ({"levels": 3, "count": 3}, {"proxies": names(3), "support": (0, 1)}, {}),
    "verified": ({}, {"validation": "chart"}, {"method": "efficient"}),
    "validated": ({"by_arm": (2,)}, {"validation": "chart"}, {}),
    "weights": ({}, {"weights": "w"}, {}),
    "clusters": ({}, {"groups": "site"}, {}),
    "strata": ({}, {"strata": "region"}, {}),
    "unbalanced": ({}, {"formula": "A ~ 1", "outcome": "~ A + C"}, {}),
    "trait": ({"levels": 3}, {"support": "continuous"}, {}),
}


def tabulated(n, proxies, others=(), **law):
    data = draw(n, **law)
    data = data.assign(C=data.C.round().clip(-1, 1), w=data.w.round(), site=data.site % 20, region=data.region % 2)
    table = data.groupby(["A", "C", *proxies, *others], dropna=False).size().reset_index(name="n")
    return table, table.loc[table.index.repeat(table.n)]


def both(name, n=3000):
    law, keywords, options = STUDIES[name]
    keywords = {"formula": "A ~ C", "proxies": names()} | keywords
    others = [keywords[key] for key in ("validation", "weights", "groups", "strata") if key in keywords]
    table, rows = tabulated(n, keywords["proxies"], others, **law)
    return (
        ProxyOutcomeATE.from_formula(data=data, **keywords, **more).fit(**options)
        for data, more in ((table, {"freq_weights": "n"}), (rows, {}))
    )


def assert_same_checks(counted, rows, simulated=SIMULATED):
    ours, theirs = counted.diagnostics(), rows.diagnostics()
    assert list(ours) == list(theirs)
    for name in set(ours) - {"starts"}:
        assert ours[name].status == theirs[name].status, name
        if name in simulated:
            column = "z" if name == "dependence" else "chi2"
            assert_allclose(ours[name].table[column], theirs[name].table[column], rtol=0.15, atol=0.1, err_msg=name)
        else:
            assert_frame_equal(ours[name].table, theirs[name].table, rtol=2e-3, atol=1e-6, obj=name)
            assert_allclose(ours[name].pvalue, theirs[name].pvalue, rtol=2e-3, atol=1e-9, err_msg=name)
            assert ours[name].found == theirs[name].found


@pytest.mark.parametrize("name", STUDIES)
def test_a_table_has_the_checks_of_its_rows(name):
    assert_same_checks(*both(name), simulated=() if name == "trait" else SIMULATED)


@pytest.mark.parametrize("model", [LatentClassModel, LatentTraitModel])
def test_so_has_a_law_alone(model):
    table, rows = tabulated(3000, names())
    fits = (
        model.from_formula("~ A + C", d, proxies=names(), **k).fit()
        for d, k in ((table, {"freq_weights": "n"}), (rows, {}))
    )
    assert_same_checks(*fits, simulated=SIMULATED if model is LatentClassModel else ())


@pytest.mark.parametrize("name", ["four", "gaps", "strata"])
def test_comparisons_and_sensitivity_analyses_are_those_of_the_rows(name):
    counted, rows = both(name)
    for table in (lambda r: r.compare(), lambda r: r.sensitivity(("X0", "X1"), [0.0, 0.2]), lambda r: r.shared_error()):
        assert_frame_equal(table(counted), table(rows), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("law", [{}, {"gaps": 0.1}, {"count": 9}], ids=["complete", "gaps", "sparse"])
def test_the_likelihood_ratio_has_the_null_distribution_of_the_rows(law):
    proxies = names(law.get("count", 4))
    table, rows = tabulated(600, proxies, **law)
    fits = [
        LatentClassModel.from_formula("~ A", data, proxies=proxies, **more).fit()
        for data, more in ((table, {"freq_weights": "n"}), (rows, {}))
    ]
    ours, theirs = (likelihood_ratio_draws(res._study, res._fit, 30, 0, 1, False) for res in fits)
    assert ours[0] == pytest.approx(theirs[0], abs=0.05)
    assert ks_2samp(ours[1], theirs[1]).pvalue > 0.001


def test_ten_million_observations_are_never_written_out():
    table = tabulated(4000, names(3))[0].eval("n = n * 2500")
    res = ProxyOutcomeATE.from_formula("A ~ C", table, proxies=names(3), freq_weights="n").fit()
    tracemalloc.start()
    try:
        res.summary(), res.compare(), res.sensitivity(("X0", "X1"), [0.1]), res.shared_error()
        assert res.latent.bootstrap_lrt(2)["n_failed"] == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert res.diagnostics()["overlap"].table["rows"].sum() == 10**7
    assert peak < 8 * 10**7  # one float for each


def test_a_subsample_of_rows_with_counts_does_not_overstate_their_evidence():
    # The rows are a fair sample of the law. Each one's 50 observations are drawn or left together.
    rng = np.random.default_rng(0)
    data = draw(60_000, levels=None)[["A", "Y"]]
    data[names()] = rng.normal(size=(60_000, 1)) + rng.normal(size=(60_000, 4))
    res = LatentTraitModel.from_formula("~ 1", data.assign(n=50), proxies=names(), freq_weights="n").fit()
    assert res.diagnostics()["shape"].pvalue > 0.001


def test_a_differential_error_is_sized_by_the_observations_spread():
    """The rare values of the covariate have as many of the table's rows as the common ones."""
    data = draw(6000, count=3)
    data = data.assign(C=(data.C**3 / 2).round().clip(-8, 8))
    table = data.groupby(["C", *names(3)]).size().reset_index(name="n")
    ours, theirs = (
        ProxyGLM.from_formula("L ~ C", own, hidden="L", proxies=names(3), **more).fit().diagnostics()["differential"]
        for own, more in ((table, {"freq_weights": "n"}), (data, {}))
    )
    assert ours.found == theirs.found
