"""statsmodels' keywords and methods."""

import pickle

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, f, norm
from statsmodels.iolib import summary2

from proxyci import LatentTraitModel, ProxyCIError, ProxyOutcomeATE
from proxyci.tests.inputs import KINDS, PROXIES, assert_same, build, clean, expected, fit, holed

SURVEY = {"weights": "wt", "groups": "site", "strata": "region"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wrap", [dict, lambda names: patsy.EvalEnvironment([{}, names])])
def test_eval_env_gives_functions_and_variables(kind, wrap):
    result = fit(clean(), "I(sq(x) * scale)", kind, eval_env=wrap({"sq": np.square, "scale": 1}))
    assert_same(result, expected("I(x**2)", kind))


def test_eval_env_as_a_depth_and_for_new_rows():
    def cube(x):
        return x**3

    def wrapper(depth):
        return ProxyOutcomeATE.from_formula("A ~ cube(x)", clean(), proxies=PROXIES, eval_env=depth).fit()

    assert_same(wrapper(1), expected("I(x**3)"))
    for depth in (0, -1):
        with pytest.raises(ProxyCIError, match=r"'cube'.*is not defined"):
            wrapper(depth)
    latent = pickle.loads(pickle.dumps(fit(clean(), "sq(x)", eval_env={"sq": np.square}))).latent
    assert_allclose(latent.predict(clean()), latent.predict())


@pytest.mark.parametrize("kind", KINDS)
def test_cluster_covariance_is_that_of_groups(kind):
    df = holed()
    model, grouped = build(df, kind=kind), fit(df, kind=kind, groups="site")
    used = df.site[(grouped.predict() if kind == "latent" else grouped.influence).index]
    for groups in (df.site[::-1], df.site.to_numpy(), used.to_numpy(), used):
        res = model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": True})
        assert_same(res, grouped)
        assert_allclose(res.conf_int(), grouped.conf_int())
    assert_same(grouped.model.fit(cov_type="cluster"), grouped)
    assert_same(model.fit(cov_type="HC0"), expected(kind=kind, frame=holed))


def test_cluster_covariance_of_a_trait_and_of_checked_rows():
    df = clean()
    for make in (
        lambda **given: LatentTraitModel.from_formula("~ x", df, proxies=PROXIES, shape="normal", **given),
        lambda **given: build(df, validation=df.W.where(df.index % 3 == 0), proxies=["Z"], **given),
    ):
        assert_same(make().fit(cov_type="cluster", cov_kwds={"groups": df.site}), make(groups="site").fit())


@pytest.mark.parametrize(
    ("design", "keywords", "message"),
    [
        ({}, None, "needs the clusters themselves.*groups="),
        ({}, {"groups": "site"}, "needs the clusters themselves"),
        ({}, {"groups": clean()[["site", "g"]]}, "two ways"),
        ({}, {"groups": clean().site, "use_correction": False}, "always corrected"),
        ({}, {"groups": holed().g}, "missing"),
        (SURVEY, {"groups": clean().g}, "a sampling design already"),
    ],
)
def test_clusters_that_cannot_be_used(design, keywords, message):
    with pytest.raises(ProxyCIError, match=message):
        build(clean(), **design).fit(cov_type="cluster", cov_kwds=keywords)


@pytest.mark.parametrize("design", [{}, {"groups": "site"}, SURVEY])
def test_keywords_of_tests(design):
    res, both = fit(clean(), **design), "POM0 = 0.3, POM1 = 0.6"
    gaps, spread = res.params[1:] - [0.3, 0.6], res.cov_params().iloc[1:, 1:]
    plain, test = gaps @ np.linalg.solve(spread, gaps), res.f_test(both)
    assert_allclose(test.pvalue, res.wald_test(both).pvalue)
    assert_allclose(test.pvalue, f.sf(test.fvalue, 2, min(test.df_denom, 1e8)), rtol=1e-5)
    for given in ({"cov_p": res.cov_params()}, {"invcov": np.linalg.inv(spread)}):
        assert_allclose(res.wald_test(both, use_f=False, **given).pvalue, chi2.sf(plain, 2))
    z = (res.params["ATE"] - 0.3) / res.bse["ATE"]
    assert_allclose(res.t_test("ATE = 0.3", 4 * res.cov_params(), use_t=False).pvalue, 2 * norm.sf(abs(z) / 2))
    if design:
        assert_allclose(res.t_test("ATE = 0.3", use_t=False).pvalue, 2 * norm.sf(abs(z)))
        assert_allclose(res.wald_test(both, use_f=False, df_constraints=3).pvalue, chi2.sf(plain, 3))
    assert "F test" in str(test)


@pytest.mark.parametrize("kind", KINDS)
def test_summaries_take_names_as_text(kind):
    res = expected(kind=kind)
    names = {"title": "<b>T&1</b>", "yname": "100%_sure", "xname": [f"<p{i}>" for i in range(len(res.params))]}
    second = res.summary2(**names, float_format="%.6f")
    for summary in (res.summary(**names), second):
        assert all(name in summary.as_text() for name in ("<b>T&1</b>", "100%_sure", "<p1>", "Rows used"))
        assert "<b>T" not in summary.as_html() and "&lt;p1&gt;" in summary._repr_html_()
        assert r"100\%\_sure" in summary.as_latex()
    assert isinstance(second, summary2.Summary) and f"{res.bse.iloc[0]:.6f}" in str(second)
    assert_allclose(second.tables[1][["Coef.", "P>|z|", "[0.025"]], np.c_[res.params, res.pvalues, res.conf_int()[0]])
    with pytest.raises(ProxyCIError, match="one name for each"):
        res.summary(xname=["only"])
