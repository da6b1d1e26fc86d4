"""A report's naive ratios are those that the user would get with a proxy for the outcome."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

from proxyci import ObservedOutcomeATE, pool
from proxyci.tests.onset import cohorts
from proxyci.tests.report.test_write_up import fit, frame

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")


def observed(formula, df, **keywords):
    return ObservedOutcomeATE.from_formula(formula, df, outcome="Z", **keywords).fit()


@pytest.mark.parametrize("keywords", [{}, {"weights": "w", "groups": "site"}])
def test_only_a_binary_proxy_has_them_and_the_figure_has_none(keywords):
    report = fit(proxies=["W", "Z", "Vt"], **keywords).report(0.1)
    expected = observed("A ~ x0", frame(), **keywords).effects(0.1)
    assert_allclose(report.results.loc["naive: Z"].loc[["ATE", "RR", "OR"]], expected)
    assert list(report.results.loc["naive: Vt"].index) == ["ATE"]
    table = repr(report).partition("Table 3")[2].partition("Figure 1")[0]
    assert [block.count("naive: ") for block in table.split("Risk ratio")] == [3, 2]
    assert "Odds ratio" not in table
    assert "ratio" not in report.figures[0].axes[0].get_xlabel()


def test_they_are_by_arm_and_are_pooled_as_logarithms():
    df = frame()
    filled = [df.assign(x0=df.x0.mask(df.index < 200, df.x1.shift(-k))) for k in (1, 2)]
    found = pool(fit("dose ~ x0", one) for one in filled).report().results.loc["naive: Z"]
    each = [observed("dose ~ x0", one) for one in filled]
    assert_allclose(found.loc[["RR[2]", "OR[2]"]], pool(each).effects().loc["2"].loc[["RR", "OR"]])
    ratios = [one.effects().loc[("1", "RR"), "estimate"] for one in each]
    assert found.loc["RR[1]", "estimate"] == pytest.approx(np.sqrt(np.prod(ratios)))


def test_kaplan_and_meiers_ratio():
    df = cohorts.Cohort().sample(400, 0)
    people = df.groupby("id").agg(A=("A", "first"), last=("visit", "max"))
    people["first"] = df[df.W == 1].groupby("id").visit.min()
    risks = [
        1 - SurvfuncRight(arm["first"].fillna(arm["last"]), arm["first"].notna()).surv_prob[-1]
        for _, arm in people[people["first"] != 0].groupby("A")
    ]
    found = cohorts.model(df).fit(propensity=0.5).report().results.loc["naive: W", "estimate"]
    assert found.to_dict() == pytest.approx({"ATE": risks[1] - risks[0], "RR": risks[1] / risks[0]})
