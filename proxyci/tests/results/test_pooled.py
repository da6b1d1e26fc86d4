"""Rubin's rules, against their formulas written out and against statsmodels."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import f, t
from statsmodels.imputation.mice import MICE, MICEData

from proxyci import InputWarning, ProxyCIError, ProxyOutcomeATE, pool
from proxyci.tests.inputs import KINDS, PROXIES, build, clean, expected, fit

SURVEY = {"weights": "wt", "groups": "site", "strata": "region"}


def fits(kind="ate", m=5, **keywords):
    df = clean()
    drawn = (df.A.sample(frac=1, random_state=i).to_numpy() for i in range(m))
    return [
        fit(df.assign(A=df.A.mask(df.index < 60, a), x=df.x.mask(df.index < 60, a)), kind=kind, **keywords)
        for a in drawn
    ]


def by_hand(estimates, errors, complete):
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    df, observed = (m - 1) * (total / between) ** 2, (complete + 1) / (complete + 3) * complete * (1 - between / total)
    df = df if np.isinf(complete) else df * observed / (df + observed)
    return np.mean(estimates, axis=0), np.sqrt(total), df


@pytest.mark.parametrize("design", [{}, SURVEY])
@pytest.mark.parametrize("kind", KINDS)
def test_barnard_and_rubins_degrees_of_freedom(kind, design):
    each = fits(kind, **design)
    res = pool(iter(each))
    estimate, se, df = by_hand([one.params for one in each], [one.bse for one in each], each[0].df_resid)
    assert_allclose([res.params, res.bse, res.df], [estimate, se, df])
    assert_allclose(res.conf_int(0.1)[1], estimate + t.ppf(0.95, df) * se)
    first = np.eye(len(df))[0]
    for test in (res.t_test(first), res.wald_test(first), res.f_test(first)):
        assert_allclose(test.pvalue, 2 * t.sf(abs(estimate[0]) / se[0], df[0]), rtol=1e-6)


def test_ratios_are_pooled_as_logarithms_and_subgroups_as_they_are():
    each = fits(**SURVEY)
    ratios = np.array([one.effects().loc["RR"].iloc[:2] for one in each])
    estimate, se, df = by_hand(np.log(ratios[:, 0]), ratios[:, 1] / ratios[:, 0], each[0].df_resid)
    table = pool(each).effects()
    assert_allclose(table.loc["RR", ["estimate", "upper"]], np.exp([estimate, estimate + t.ppf(0.975, df) * se]))
    assert_allclose(table.loc["RD", ["lower", "upper"]], pool(each).conf_int().loc["ATE"])
    modified = pool(fits("cate", **SURVEY))
    assert_allclose(modified.subgroups().iloc[0, 2:4], modified.conf_int().iloc[0])
    assert_allclose(modified.effects().iloc[0, :2], modified.subgroups().iloc[0, :2])
    arms = pool(fits(left="g", groups="site"))
    assert_allclose(arms.effects().xs("RD", level=-1)[["lower", "upper"]], arms.conf_int()[:2])


def test_joint_test_is_that_of_li_raghunathan_and_rubin():
    each, names = fits(), ["POM0", "POM1"]
    gaps = np.array([one.params[names] for one in each]) - [0.3, 0.6]
    within = np.mean([one.cov_params().loc[names, names] for one in each], axis=0)
    rise = 1.2 * np.trace(np.cov(gaps.T) @ np.linalg.inv(within)) / 2
    statistic = gaps.mean(axis=0) @ np.linalg.solve(within, gaps.mean(axis=0)) / (2 * (1 + rise))
    test = pool(each).wald_test("POM0 = 0.3, POM1 = 0.6")
    assert_allclose([test.fvalue, test.pvalue], [statistic, f.sf(statistic, 2, 4 + 4 * (1 + 0.75 / rise) ** 2)])


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_estimates_are_those_of_mice():
    frame = clean()[["A", "x", *PROXIES]].assign(x=lambda d: d.x.mask(d.index % 5 == 0))
    given = {"proxies": PROXIES, "eval_env": {"sq": np.square}}
    mice = MICE("A ~ x + sq(x)", ProxyOutcomeATE, MICEData(frame), n_skip=0, init_kwds=given)
    theirs, ours = mice.fit(n_burnin=1, n_imputations=3), pool(mice.results_list)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])


@pytest.mark.parametrize("kind", KINDS)
def test_summary_survives_saving_without_the_rows(kind):
    each = fits(kind, 2)
    res = pool(each)
    text = str(res.summary())
    res.remove_data()
    assert "Imputations" in text and str(pickle.loads(pickle.dumps(res)).summary()) == text
    assert each[0].model.nobs and not res.model.nobs


def test_fits_that_do_not_belong_together():
    for given, message in (
        ([expected()], "at least two"),
        (expected(), "at least two"),
        ([expected(), expected(kind="att")], "its kind"),
        ([expected(), build(clean()).fit("pooled")], "its method"),
        ([expected(), fit(clean(), reference=1)], "its treatment"),
    ):
        with pytest.raises(ProxyCIError, match=message):
            pool(given)
    with pytest.warns(InputWarning, match="all the same"):
        assert_allclose(pool([expected()] * 2).bse, expected().bse)
    with pytest.warns(InputWarning, match="different numbers of rows"):
        pool([expected(), fit(clean()[5:])])


def test_pooled_results_have_the_diagnostics_that_their_summary_points_to():
    df = clean()
    each = [fit(df), fit(df.assign(Z=df.Z.mask((df.A == 1) & (df.index % 2 == 0), 1)))]
    res = pool(each)
    assert "diagnostics()" in str(res.summary(full=True))
    assert not each[0].diagnostics().problems
    assert res.diagnostics().problems == each[1].diagnostics().problems != []
    assert res.diagnostics().untestable == each[0].diagnostics().untestable
