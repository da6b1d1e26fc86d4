"""Intervals and tests with few clusters, rows or cases, against textbook intervals and naive matrices."""

import io
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from patsy import dmatrix
from scipy import stats
from scipy.special import expit
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

from proxyci import ObservedOutcomeATE, ProxyCIWarning, ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE

THREE = ["W", "Z", "V"]


def observed(data, **keywords):
    return ObservedOutcomeATE.from_formula("A ~ 1", data, outcome="Y", **keywords).fit()


def table(cases1, n1, cases0, n0):
    y = np.r_[np.arange(n1) < cases1, np.arange(n0) < cases0]
    return pd.DataFrame({"A": np.repeat([1, 0], [n1, n0]), "Y": 1 * y})


def hidden(n=600, treated=0.15, base=-1.5, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"C": rng.normal(size=n), "S": rng.integers(4, size=n), "G": np.arange(n) % 20})
    d["A"] = 1 * (20 * treated > d.G)
    d["Y"] = 1 * (rng.random(n) < expit(base + 0.6 * d.A + 0.5 * d.C))
    return d.assign(**{name: 1 * (rng.random(n) < np.where(d.Y, 0.9, 0.05)) for name in THREE})


def bell_mccaffrey(x, y, cluster, line):
    """CR2's standard error and its degrees of freedom, from n by n matrices."""
    bread = np.linalg.inv(x.T @ x)
    rest, columns = np.eye(len(x)) - x @ bread @ x.T, []
    for g in np.unique(cluster):
        own = cluster == g
        values, vectors = np.linalg.eigh(rest[np.ix_(own, own)])
        columns.append(rest[:, own] @ (vectors * values**-0.5 @ vectors.T @ x[own] @ (bread @ line)))
    products = np.inner(columns, columns)
    return np.linalg.norm(columns @ y), np.trace(products) ** 2 / (products**2).sum()


@pytest.mark.parametrize(
    "counts", [(0, 20, 9, 80), (1, 15, 0, 40), (3, 50, 40, 900), (12, 12, 5, 30), (56, 70, 48, 80)]
)
def test_a_plain_table_gets_wilson_and_newcombe(counts):
    res = observed(table(*counts))
    ends = res.conf_int()
    assert_allclose(ends.loc["POM1"], proportion_confint(*counts[:2], method="wilson"), atol=1e-6)
    assert_allclose(ends.loc["ATE"], confint_proportions_2indep(*counts, method="newcomb"), atol=1e-6)
    p, n = np.divide(counts[::2], counts[1::2]), np.array(counts[1::2])
    assert_allclose(res.bse["ATE"], np.sqrt((p * (1 - p) / n).sum()))
    assert res.df_resid == np.inf and not res.use_t


def test_the_risk_ratio_is_donner_and_zous():
    (l1, u1), (l0, u0), p1, p0 = (
        proportion_confint(3, 30, method="wilson"),
        proportion_confint(8, 50, method="wilson"),
        0.1,
        0.16,
    )
    root = np.sqrt(
        (p1 * p0) ** 2 - np.array([l1 * u0 * (2 * p1 - l1) * (2 * p0 - u0), u1 * l0 * (2 * p1 - u1) * (2 * p0 - l0)])
    )
    expected = (p1 * p0 + root * [-1, 1]) / [u0 * (2 * p0 - u0), l0 * (2 * p0 - l0)]
    assert_allclose(observed(table(3, 30, 8, 50)).effects().loc["RR", ["lower", "upper"]], expected, rtol=1e-6)


def test_an_arm_without_cases_bounds_its_ratios_and_can_be_tested():
    res = observed(table(0, 20, 9, 80))
    ratios = res.effects().loc[["RR", "OR"]]
    assert (ratios["lower"] == 0).all() and ratios["upper"].between(1, 3).all()
    assert res.pvalues["POM1"] == 1
    assert_allclose(res.t_test("POM1 = 0.1").pvalue, 2 * stats.norm.sf(0.1 / np.sqrt(0.09 / 20)), rtol=1e-5)
    assert observed(table(9, 80, 0, 20)).effects().loc["RR", "upper"] == np.inf
    assert "inf" in observed(table(9, 80, 0, 20)).summary().as_text()


def test_exact_coverage_of_a_rare_risk():
    ends = np.array([observed(table(cases, 40, 30, 200)).conf_int().loc["POM1"] for cases in range(16)])
    coverage = [
        stats.binom.pmf(range(16), 40, p) @ ((ends[:, 0] <= p) & (p <= ends[:, 1])) for p in np.arange(2, 13) / 100
    ]
    assert min(coverage) > 0.92 and np.mean(coverage) < 0.975


def test_a_rare_class_among_three_gets_wilson():
    res = observed(pd.DataFrame({"A": np.repeat([0, 1], 30), "Y": np.repeat([0, 1, 2, 0, 1, 2], [9, 12, 9, 20, 9, 1])}))
    found = res.distribution().loc[(1, 2), ["lower", "upper"]]
    assert_allclose(found, proportion_confint(1, 30, method="wilson"), atol=1e-7)


@pytest.mark.parametrize("sizes", [(5, 5, 5, 5, 5, 5, 5, 5), (3, 9, 20, 4, 4, 7, 12, 2), (1,) * 12])
@pytest.mark.parametrize("treated", [2, 3, 5])
def test_few_clusters_or_rows_get_bell_and_mccaffrey(sizes, treated):
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    d = pd.DataFrame({"A": 1 * (cluster < treated), "G": cluster})
    d["Y"] = rng.normal(size=len(d)) + rng.normal(size=len(sizes))[cluster]
    res = observed(d, groups="G" if max(sizes) > 1 else None, outcome_type="continuous")
    se, df = bell_mccaffrey(np.c_[np.ones(len(d)), d.A], d.Y.to_numpy(), cluster, np.array([0, 1]))
    assert_allclose(res.conf_int().loc["ATE"], res.params["ATE"] + se * stats.t.ppf([0.025, 0.975], df), rtol=1e-6)
    assert_allclose(res.pvalues["ATE"], 2 * stats.t.sf(abs(res.params["ATE"]) / se, df), rtol=1e-6)
    if max(sizes) > 1:
        assert_allclose(res.bse["ATE"], se)


def test_three_arms_get_the_degrees_of_freedom_of_each_contrast():
    rng, cluster = np.random.default_rng(2), np.repeat(np.arange(14), 4)
    d = pd.DataFrame({"A": np.digitize(cluster, [9, 11]), "G": cluster, "Y": rng.normal(size=56)})
    test = observed(d, groups="G").t_test(np.array([[0, 0, 0, -1, 1]]))
    se, df = bell_mccaffrey(np.eye(3)[d.A], d.Y.to_numpy(), cluster, np.array([0, -1, 1]))
    assert_allclose([test.sd[0], test.df_denom], [se, df])


def test_a_projection_on_clusters_gets_cr2():
    d = hidden(240, treated=0.25)
    model = ProxyOutcomeCATE.from_formula("A ~ 1", d, proxies=THREE, modifiers="~ C", groups="G")
    res = model.fit()
    totals = res.influence.groupby(d.G).sum() / 240
    assert (res.bse**2 > 20 / 19 * (totals**2).sum()).all()
    x = np.c_[np.ones(240), d.C, d.A, d.A * d.C]
    se, df = bell_mccaffrey(x, res.omega.to_numpy(), d.G.to_numpy(), np.array([0, 0, 1, 0]))
    # The outcome model is a logit, and the degrees of freedom of a projection are approximate.
    assert_allclose([res.bse.iloc[0], res.t_test(np.array([[1, 0]])).df_denom], [se, df], rtol=0.1)


def sites(n, levels):
    """Equal sites, each with half its rows treated, and measurements. Unequal clusters cut across sites and arms."""
    rng, rows = np.random.default_rng(5), np.arange(n)
    d = pd.DataFrame({"S": rows % levels, "A": rows // levels % 2, "x": rng.normal(size=n)})
    y = d.A + d.x + rng.normal(size=n)
    return d.assign(G=(rng.random(n) ** 2 * n / 4).astype(int), **{k: y + rng.normal(size=n) / 2 for k in THREE})


@pytest.mark.parametrize("groups", [None, "G"])
@pytest.mark.parametrize(
    ("modifiers", "levels", "tolerance"), [("C(S)", 60, 1e-6), ("C(S) + x", 60, 0.02), ("C(S) * bs(x, df=3)", 6, 0.1)]
)
def test_wide_modifiers_get_bell_and_mccaffrey(modifiers, levels, tolerance, groups):
    """CR2 is exact. So are the degrees of freedom, but for a projection."""
    linear_model = pytest.importorskip("sklearn.linear_model")
    d = sites(720, levels)
    model = ProxyOutcomeCATE.from_formula(
        "A ~ 1", d, proxies=THREE, modifiers=modifiers, groups=groups, support="continuous", anchor="W"
    )
    # With these nuisances the estimate is the least-squares regression of Ω.
    res = model.fit(outcome_learner=linear_model.LinearRegression(), n_folds=1)
    x, cluster = np.asarray(dmatrix(modifiers, d)), d.G.to_numpy() if groups else np.arange(len(d))
    for row, found in res.predict(d).iloc[[1, 40]].iterrows():
        line = np.r_[0 * x[row], x[row]]
        se, df = bell_mccaffrey(np.c_[x, x * d[["A"]].to_numpy()], res.omega.to_numpy(), cluster, line)
        if groups:
            assert_allclose(found.se, se, rtol=1e-6)
        assert_allclose(found.upper - found.estimate, se * stats.t.ppf(0.975, df), rtol=tolerance)


@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
@pytest.mark.parametrize("groups", [None, "G"])
@pytest.mark.parametrize("modifiers", ["C(S)", "C(S) + x"])
def test_memory_follows_the_influence_values(modifiers, groups):
    d = sites(2400, 60)
    d[THREE] = 1 * (d[THREE] > 0.5)
    model = ProxyOutcomeCATE.from_formula("A ~ 1", d, proxies=THREE, modifiers=modifiers, outcome="~ A", groups=groups)
    tracemalloc.start()
    res = model.fit()
    res.modification_test(), res.predict(d[:5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (2 * 2 * 60 * len(d) * 8)
    if modifiers == "C(S)":
        assert_allclose(res.subgroups(), res.effects().xs("RD", level=-1))


FITS = {
    "rows": lambda d: ProxyOutcomeATE.from_formula("A ~ C", d, proxies=THREE).fit(),
    "pooled": lambda d: ProxyOutcomeATE.from_formula("A ~ C", d, proxies=THREE, groups="G").fit("pooled"),
    "likelihood": lambda d: ProxyOutcomeATT.from_formula("A ~ C", d, proxies=THREE).fit("likelihood"),
    "bootstrap": lambda d: ObservedOutcomeATE.from_formula("A ~ C", d, outcome="Y").fit(
        cov_type="bootstrap", n_boot=20
    ),
    "subgroups": lambda d: ProxyOutcomeCATE.from_formula("A ~ C", d, proxies=THREE, modifiers="~ C(S)").fit(),
    "projection": lambda d: ProxyOutcomeCATE.from_formula("A ~ C", d, proxies=THREE, modifiers="~ C").fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_every_table_tells_one_story_and_outlives_the_data(name):
    res = FITS[name](hidden())
    first, p, line = res.params.index[0], res.pvalues.iloc[0], np.eye(len(res.params))[:1]
    assert abs(res.conf_int(p).loc[first]).min() < 1e-7
    assert_allclose([res.t_test(line).pvalue, res.wald_test(line).pvalue], p)
    assert_allclose(res.t_test(line).conf_int(0.1)[0], res.conf_int(0.1).loc[first])
    for end in res.conf_int().loc[first]:
        assert_allclose(res.t_test((line, [end])).pvalue, 0.05, rtol=1e-6)
    if first in ("ATE", "ATT"):
        assert_allclose(res.effects()["pvalue"], p)
        assert_allclose(res.effects(p)["lower"], [0, 1, 1], atol=1e-6)
        assert_allclose(res.distribution().loc[(1, 1), ["lower", "upper"]], res.conf_int().loc["POM1"])
    if name == "rows":
        assert_allclose(res.compare().loc["efficient", ["lower", "upper"]], res.conf_int().loc[first])
    if name == "subgroups":
        assert_allclose(res.subgroups().iloc[0][["lower", "upper"]], res.conf_int().loc[first])
    file = io.BytesIO()
    res.save(file, remove_data=True)
    assert type(res).load(io.BytesIO(file.getvalue())).summary().as_text() == res.summary().as_text()


def test_a_joint_test_of_means_is_hotellings():
    rng = np.random.default_rng(4)
    d = pd.DataFrame({"A": np.arange(36) % 3, "Y": rng.normal(size=36)})
    means, variances = d.groupby("A").Y.mean(), d.groupby("A").Y.var() / 12
    statistic = ((means - np.average(means, weights=1 / variances)) ** 2 / variances).sum()
    # Three equal cells of 11 degrees of freedom each carry 2/3 of the two contrasts.
    df = 2 * 3 / (3 * 2 * (2 / 3) ** 2 / 11)
    expected = stats.f.sf(statistic * (df - 1) / (2 * df), 2, df - 1)
    assert_allclose(observed(d).wald_test(np.eye(5)[:2]).pvalue, expected)


def test_a_joint_test_of_risks_is_pearsons():
    counts, sizes = np.array([0, 3, 7]), np.array([15, 20, 25])
    d = pd.DataFrame(
        {"A": np.repeat([0, 1, 2], sizes), "Y": np.repeat([1, 0] * 3, np.c_[counts, sizes - counts].ravel())}
    )
    expected = stats.chi2_contingency(np.c_[counts, sizes - counts])[1]
    assert_allclose(observed(d).wald_test(np.eye(5)[:2]).pvalue, expected, rtol=1e-4)


@pytest.mark.thorough
def test_many_subgroups_keep_the_level():
    pvalues = []
    for seed in range(40):
        d = hidden(600, 0.25, seed=seed)
        d["S"] = np.random.default_rng([1, seed]).permutation(600) % 12
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ProxyCIWarning)
            res = ProxyOutcomeCATE.from_formula("A ~ C", d, proxies=THREE, modifiers="~ C(S)").fit()
        pvalues.append(res.modification_test().pvalue)
    assert (np.array(pvalues) < 0.05).sum() <= stats.binom.ppf(0.99, 40, 0.05)


def test_large_samples_tend_to_wald():
    res = FITS["rows"](hidden(50_000, 0.5))
    wald = res.params.to_numpy()[:, None] + np.outer(res.bse, stats.norm.ppf([0.025, 0.975]))
    assert_allclose(res.conf_int(), wald, atol=0.03 * res.bse.min())


def test_a_class_that_an_arm_cannot_have_keeps_no_width():
    rng = np.random.default_rng(3)
    d = pd.DataFrame({"A": np.arange(900) % 2})
    y = rng.integers(2 + d.A)
    d = d.assign(**{name: np.where(rng.random(900) < 0.9, y, rng.integers(3, size=900)) for name in THREE})
    model = ProxyOutcomeATE.from_formula("A ~ 1", d, proxies=THREE, support_by="A", support={0: (0, 1), 1: (0, 1, 2)})
    assert_allclose(model.fit().distribution().loc[(0, 2), ["lower", "upper"]], 0, atol=1e-7)


def test_a_survey_keeps_its_numbers_and_is_warned_of():
    d = hidden().assign(w=1.0)
    with pytest.warns(ProxyCIWarning, match="Too few clusters bear the estimates under 'A = 1'"):
        res = observed(d, groups="G", weights="w")
    se = np.sqrt(20 / 19 * (res.influence["ATE"].groupby(d.G).sum() ** 2).sum()) / 600
    assert_allclose(res.conf_int().loc["ATE"], res.params["ATE"] + se * stats.t.ppf([0.025, 0.975], 19))
    with pytest.warns(ProxyCIWarning, match="fewer than 10 cases"):
        observed(table(3, 200, 40, 200), strata=np.arange(400) % 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        observed(d.assign(A=np.arange(600) // 20 % 2), groups="G", weights="w")


def test_a_subgroup_with_one_treated_cluster_is_warned_of():
    d = hidden()
    d["S"] = d.G % 2
    with pytest.warns(ProxyCIWarning, match="'A = 1 where S=1', an estimate rests on one cluster"):
        ProxyOutcomeCATE.from_formula("A ~ C", d, proxies=THREE, modifiers="~ S", groups="G").fit()


def test_cross_fitted_clusters_get_the_degrees_of_freedom_alone():
    d = hidden(treated=0.25)
    res = ObservedOutcomeATE.from_formula("A ~ C", d, outcome="Y", groups="G").fit(n_folds=5)
    assert_allclose(res.bse["ATE"], np.sqrt(20 / 19 * (res.influence["ATE"].groupby(d.G).sum() ** 2).sum()) / 600)
    assert_allclose(res.t_test("POM1").df_denom, 4, rtol=0.02)
