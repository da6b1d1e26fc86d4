"""The latent models' intervals under few clusters, unequal weights and a share on the boundary."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from proxyci import (
    AssumptionWarning,
    LatentClassModel,
    LatentTraitModel,
    ObservedOutcomeATE,
    ProxyOutcomeATE,
    ProxyOutcomeCATE,
    SmallSampleWarning,
    pool,
)

N = 600
TESTS = ["W", "Z", "V"]
ROWS = np.arange(N)
ONE_HUGE = np.where(ROWS < 0.9 * N, 0, ROWS)
UNEQUAL = np.searchsorted([250, 400, 480, 540, 570], ROWS, side="right")
FIVE_HEAVY = np.where(ROWS % 120 == 0, 100.0, 1.0)
KNOWN = {"W": {"sensitivity": 0.9, "specificity": 0.9}}


def draw(seed):
    rng = np.random.default_rng(seed)
    z = rng.integers(2, size=N)
    y = rng.random(N) < expit(z - 0.5)
    return pd.DataFrame({name: 1 * (y ^ (rng.random(N) < 0.1)) for name in TESTS}).assign(z=z)


def bell_mccaffrey(x, y, cluster, line):
    """Return the CR2 standard error of a least-squares contrast and its degrees of freedom, by whole matrices."""
    bread = np.linalg.inv(x.T @ x)
    residual, columns = np.eye(len(y)) - x @ bread @ x.T, []
    for rows in (cluster == g for g in np.unique(cluster)):
        values, vectors = np.linalg.eigh(residual[np.ix_(rows, rows)])
        columns.append(residual[:, rows] @ (vectors / np.sqrt(values)) @ vectors.T @ x[rows] @ bread @ line)
    columns = np.array(columns)
    products = columns @ columns.T
    return np.linalg.norm(columns @ y), np.trace(products) ** 2 / (products**2).sum()


@pytest.mark.parametrize("cluster", [ONE_HUGE, UNEQUAL, ROWS % 4], ids=["huge", "unequal", "four"])
def test_prevalence_has_the_cr2_error_of_the_corrected_test(cluster):
    df = draw(0)
    res = LatentClassModel.from_formula("~ 1", df, proxies=["W"], accuracy=KNOWN, groups=cluster).fit()
    se, freedom = bell_mccaffrey(np.ones((N, 1)), (df.W.to_numpy() - 0.1) / 0.8, cluster, np.ones(1))
    share = res.shares().iloc[1]
    assert share["se"] == pytest.approx(se, rel=1e-3)
    logit_se = se / (share["estimate"] * (1 - share["estimate"]))
    assert np.ptp(res.conf_int().iloc[0]) / 2 == pytest.approx(stats.t.ppf(0.975, freedom) * logit_se, rel=1e-3)


def test_covariate_that_three_clusters_have_gets_their_degrees_of_freedom():
    df = draw(1).assign(z=1 * (ROWS % 20 < 3))
    res = LatentClassModel.from_formula("~ z", df, proxies=TESTS, groups=ROWS % 20).fit()
    freedom = bell_mccaffrey(np.column_stack([np.ones(N), df.z]), df.W.to_numpy(), ROWS % 20, np.eye(2)[1])[1]
    assert res.df_resid == 19 and freedom < 3
    assert res.t_test("z = 0").df_denom == pytest.approx(freedom, rel=0.05)


@pytest.mark.parametrize("design", [{"groups": ONE_HUGE}, {"weights": FIVE_HEAVY}], ids=["cluster", "weights"])
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
@pytest.mark.thorough
def test_intervals_cover(design):
    covered = 0
    for seed in range(50):
        res = LatentClassModel.from_formula("~ z", draw(seed), proxies=TESTS, **design).fit(n_starts=1)
        lower, upper = np.array([res.shares().iloc[1, 2:], res.accuracy().iloc[0, 2:], res.conf_int().loc["z"]]).T
        covered += (lower < [0.5, 0.9, 1]) & (upper > [0.5, 0.9, 1])
    assert (covered >= 43).all(), covered


@pytest.mark.parametrize("design", [{"groups": UNEQUAL}, {"weights": 1 + FIVE_HEAVY / 5}], ids=["cluster", "weights"])
def test_every_test_agrees_with_the_interval_and_outlives_the_rows(design):
    res = LatentClassModel.from_formula("~ z", draw(2), proxies=TESTS, **design).fit()
    tables = [res.conf_int(), res.accuracy(), res.shares()]
    limit = float(tables[0].loc["z", 0])
    assert limit < res.params["z"] - 1.05 * stats.t.ppf(0.975, min(res.df_resid, 1e9)) * res.bse["z"]
    for test in (res.t_test, res.wald_test, res.f_test):
        assert float(test(([0, 1], limit)).pvalue) == pytest.approx(0.05)
    assert_allclose(res.t_test(np.eye(2)).conf_int(), tables[0])
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert all(map(pd.DataFrame.equals, tables, [res.conf_int(), res.accuracy(), res.shares()]))


def test_equal_weights_leave_the_intervals_alone():
    plain, weighted = (
        LatentClassModel.from_formula("~ z", draw(3), proxies=TESTS, weights=w).fit() for w in (None, ROWS * 0 + 2.5)
    )
    assert_allclose(weighted.conf_int(), plain.conf_int(), rtol=1e-6)
    assert_allclose(weighted.proxy_laws(), plain.proxy_laws(), rtol=1e-6)


def test_accuracy_that_one_cluster_bears_has_no_interval():
    df = draw(4).assign(V=lambda d: d.V.where(UNEQUAL == 0))
    table = LatentClassModel.from_formula("~ z", df, proxies=TESTS, groups=UNEQUAL).fit().accuracy()
    assert table.loc["V", "se"].isna().all() and table.loc["W", "se"].notna().all()


@pytest.mark.parametrize("count", [5, 20])
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_coefficient_of_a_site_that_is_one_cluster_has_no_error(count):
    build = partial(LatentClassModel.from_formula, "~ z + C(site)", draw(4).assign(site=ROWS % count), proxies=TESTS)
    assert list(build(groups="site").fit().bse.dropna().index) == ["z"]
    assert build(groups=ROWS % 60).fit().bse.notna().all()


def test_survey_warns_of_one_huge_cluster_and_not_of_even_ones():
    build = partial(LatentClassModel.from_formula, "~ 1", draw(5), proxies=TESTS, weights=1 + ROWS % 3 / 2)
    with pytest.warns(SmallSampleWarning, match="Too few clusters bear the latent model's"):
        build(groups=ONE_HUGE).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build(groups=ROWS % 12, strata=ROWS % 6).fit()
        build(groups=ONE_HUGE).compare_classes([2])


@pytest.mark.parametrize("model", [LatentClassModel, ProxyOutcomeATE])
def test_jackknife_of_one_huge_cluster_warns_until_its_degrees_of_freedom_are_given(model):
    def fit(cluster, **keywords):
        factors = (cluster[:, None] != np.unique(cluster)) * 1.0
        factors *= factors.shape[1] / (factors.shape[1] - 1)
        design = {"weights": np.ones(N), "replicate_weights": factors, "replicate_type": "jk1", **keywords}
        model.from_formula("~ 1" if model is LatentClassModel else "z ~ 1", draw(5), proxies=TESTS, **design).fit()

    with pytest.warns(SmallSampleWarning, match="Too few replicates.*'degf': 1}"):
        fit(ONE_HUGE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(ONE_HUGE, replicate_kwds={"degf": 1})
        fit(ROWS % 5)


def measured(**design):
    """Fit three measurements, the first with hardly any error, so that the trait's regression is nearly its own."""
    rng, z = np.random.default_rng(0), 1 * (ROWS % 20 < 3)
    y = z + rng.normal(size=N)
    df = pd.DataFrame({name: y + sd * rng.normal(size=N) for name, sd in zip(TESTS, (0.05, 0.7, 0.7), strict=True)})
    keywords = {"proxies": TESTS, "anchor": "W", "shape": "normal", "measurement": {"V": "~ z"}}
    return df.assign(z=z), LatentTraitModel.from_formula("~ z", df.assign(z=z), **keywords, **design).fit()


def test_trait_has_the_cr2_error_and_degrees_of_freedom_of_least_squares():
    df, res = measured(groups=ROWS % 20)
    se, freedom = bell_mccaffrey(np.column_stack([np.ones(N), df.z]), df.W.to_numpy(), ROWS % 20, np.eye(2)[1])
    assert res.bse["z"] == pytest.approx(se, rel=0.03)
    assert res.t_test("z = 0").df_denom == pytest.approx(freedom)
    table = res.proxy_laws().eval("(upper - estimate) / se")
    assert table["V", "shift by z"] == pytest.approx(stats.t.ppf(0.975, freedom))
    assert table["Z", "loading"] == pytest.approx(stats.t.ppf(0.975, 19))


@pytest.mark.parametrize(("design", "freedom"), [({"groups": ONE_HUGE}, 1.3), ({"weights": 1 + FIVE_HEAVY / 2}, 12)])
def test_every_term_of_a_trait_allows_for_heavy_units(design, freedom):
    table = measured(**design)[1].proxy_laws().query("se > 1e-6")
    assert len(table) == 11 and (table.eval("(upper - estimate) / se") > stats.t.ppf(0.975, freedom)).all()


def test_trait_in_a_survey_warns_of_one_huge_cluster():
    with pytest.warns(SmallSampleWarning, match="Too few clusters bear the latent model's"):
        measured(groups=ONE_HUGE, weights=1 + ROWS % 3 / 2)


def test_pooling_keeps_the_correction_for_unequal_weights():
    df = draw(6).assign(x=ROWS % 11 / 11, Y=np.random.default_rng(0).normal(size=N))
    filled = [df.assign(x=df.x.mask(ROWS == 1, value)) for value in (0.0, 0.01)]
    fits = [ObservedOutcomeATE.from_formula("z ~ x", one, outcome="Y", weights=FIVE_HEAVY).fit() for one in filled]
    assert_allclose(pool(fits).bse, fits[0].bse, rtol=1e-3)
    # Barnard and Rubin's degrees of freedom are a little under those of complete data.
    assert (np.ptp(pool(fits).conf_int(), axis=1) >= np.ptp(fits[0].conf_int(), axis=1)).all()
    assert_allclose(pool(fits).t_test(np.eye(3)).conf_int(), pool(fits).conf_int())


def counts(*positives):
    """Tabulate a test in arms of 150."""
    rows = [(a, w, k if w else 150 - k) for a, k in enumerate(positives) for w in (0, 1)]
    return {"data": pd.DataFrame(rows, columns=["A", "W", "n"]), "proxies": ["W"], "freq_weights": "n"}


@pytest.mark.parametrize(("positives", "cause"), [(13, "specificity"), (137, "sensitivity")])
@pytest.mark.parametrize("stated", [0.9, (180, 200)])
def test_prevalence_on_the_boundary_has_rogan_and_gladens_error(positives, cause, stated):
    accuracy = {"W": {"sensitivity": stated, "specificity": stated}}
    with pytest.warns(AssumptionWarning, match=f"in 8.7% of them, and by its stated {cause} 10.0%") as caught:
        res = LatentClassModel.from_formula("~ 1", accuracy=accuracy, **counts(positives)).fit()
    assert len(caught) == 1
    share, outside = res.shares().iloc[int(positives < 75)], 0.0 if stated == 0.9 else 0.09 / 200
    assert share["se"] == pytest.approx(np.sqrt(13 * 137 / 150**3 + outside) / 0.8, rel=0.02)
    exact = (stats.beta.ppf(0.975, 14, 137) - 0.1) / 0.8
    assert share["lower"] == 0 and exact < share["upper"] < 2.5 * share["se"]


@pytest.mark.parametrize("positives", [(13, 70), (70, 137)])
@pytest.mark.parametrize("cov_type", ["stacked", "bootstrap"])
def test_likelihood_has_an_error_in_an_arm_on_the_boundary(positives, cov_type):
    model, arm = ProxyOutcomeATE.from_formula("A ~ 1", accuracy=KNOWN, **counts(*positives)), int(positives[0] == 70)
    with pytest.warns(AssumptionWarning, match=f"zero in the rows with A = {arm}"):
        res = model.fit("likelihood", cov_type=cov_type, **({"n_boot": 5} if cov_type == "bootstrap" else {}))
    assert res.params[f"POM{arm}"] == pytest.approx(arm, abs=1e-6)
    assert res.bse[f"POM{arm}"] == pytest.approx(np.sqrt(13 * 137 / 150**3) / 0.8, rel=1e-3)


@pytest.mark.filterwarnings("ignore::proxyci.AssumptionWarning")
def test_subgroup_on_the_boundary_and_compare_have_that_error_too():
    given = counts(13, 70, 50, 90)
    given["data"] = given["data"].assign(G=lambda d: d.A // 2, A=lambda d: d.A % 2)
    model = ProxyOutcomeCATE.from_formula("A ~ G", modifiers="~ G", accuracy=KNOWN, **given)
    se = np.sqrt((13 * 137 + 70 * 80) / 150**3) / 0.8
    assert model.fit("likelihood").subgroups()["se"].iloc[0] == pytest.approx(se, rel=1e-3)
    assert model.fit().compare().loc[("likelihood", "Intercept"), "se"] == pytest.approx(se, rel=1e-3)


@pytest.mark.parametrize("method", ["pooled", "likelihood"])
@pytest.mark.parametrize("right", [40, 50])
def test_refitted_replicates_add_the_error_of_stated_counts(method, right):
    df, factors = draw(7), (ROWS[:, None] % 10 != np.arange(10)) * 10 / 9
    design = {"proxies": ["W"], "weights": np.ones(N), "replicate_weights": factors, "replicate_type": "jk1"}
    size = 50 + (right == 50) / 2
    counted, exact = (
        ProxyOutcomeATE.from_formula(
            "z ~ 1", df, accuracy={"W": {"sensitivity": given, "specificity": 0.9}}, **design
        ).fit(method, cov_type="bootstrap")
        for given in ((right, 50), right / size)
    )
    added = (exact.params / (right / size - 0.1)) ** 2 * right * (size - right) / size**3
    assert_allclose(counted.bse**2 - exact.bse**2, added, rtol=0.02)


@pytest.mark.parametrize("classes", [1, 2, 3])
def test_counted_products_of_scores_are_those_of_one_stratum(classes):
    """A survey writes out every row's scores. Independent rows with many levels count them instead."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.normal(size=3000), "z": rng.integers(2, size=3000), "w": rng.uniform(1, 2, 3000)})
    y = np.digitize(df.x + rng.logistic(size=3000), np.linspace(-3, 3, classes + 1)[1:-1])
    for name in TESTS:
        levels = np.where(rng.random(3000) < 0.3, rng.integers(6, size=3000), 2 * y + rng.integers(2, size=3000))
        df[name] = np.where(rng.random(3000) < 0.05, np.nan, levels)
    keywords = {"proxies": TESTS, "n_classes": classes, "measurement": {"W": "~ z"}, "weights": "w"}
    rows, survey = (
        LatentClassModel.from_formula("~ x", df, strata=strata, **keywords).fit(penalty=0)
        for strata in (None, np.zeros(3000))
    )
    assert_allclose(rows.cov_params(), survey.cov_params() * 2999 / 3000, rtol=1e-5)
    assert_allclose(rows.proxy_laws()["se"], survey.proxy_laws()["se"] * np.sqrt(2999 / 3000), rtol=1e-5)
