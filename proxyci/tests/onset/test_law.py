"""The onset law, against published fits and a likelihood that is written out class by class."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from statsmodels.genmod import families

from proxyci import LabelWarning, LatentOnsetModel, ProxyCIError, WeakProxyWarning
from proxyci.core.delta import jacobian
from proxyci.tests.onset.cohorts import POSITIVE, RIGHT, STATED, Cohort, model

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
DF = Cohort().sample(1500)
ANGIOGRAM = {"proxies": ["angiogram"], "accuracy": {"angiogram": {"sensitivity": 0.85, "specificity": 0.97}}}


def onset(formula="~ A + c1", data=DF, proxies=("W",), **keywords):
    return LatentOnsetModel.from_formula(formula, data, proxies=list(proxies), **keywords).fit()


@pytest.mark.parametrize(
    "times", [{"time": "year"}, {"time": "years", "grid": range(1, 11)}, {"time": "years", "grid": 1}]
)
def test_the_transplants_give_icensmis_fits(data_folder, times):
    cav = pd.read_csv(data_folder / "visits" / "cav_yearly.csv")
    plain, adjusted = (onset(f, cav, link="cloglog", **ANGIOGRAM, **times) for f in ("~ 1", "~ female + donor_age"))
    assert_allclose([plain.llf, adjusted.llf], [-792.4138, -776.4184], atol=1e-3)
    assert_allclose(1 - plain.risks().estimate[[5, 10]], [0.7045, 0.3782], atol=1e-4)
    assert_allclose(1 - plain.predict()[[5, 10]].mean(), [0.7045, 0.3782], atol=1e-4)
    assert_allclose(adjusted.params[-2:], [-0.763, 0.03323], rtol=1e-3)
    assert_allclose(adjusted.bse[-2:], [0.332, 0.00684], rtol=0.04)  # theirs are the model's, and ours a sandwich's


def test_the_self_reports_give_icensmis_fit(data_folder):
    stated = {"report": {"sensitivity": 0.7, "specificity": 0.98}}
    reports = pd.read_csv(data_folder / "visits" / "self_reports.csv")
    fit = onset("~ group", reports, ["report"], link="cloglog", accuracy=stated)
    assert_allclose([fit.llf, fit.params.group, fit.bse.group], [-2147.58, 0.8723, 0.1135], atol=5e-4)
    assert fit.hazard_ratios().estimate.to_dict() == {"group": pytest.approx(np.exp(0.8723), abs=1e-3)}
    assert not fit.diagnostics().problems


@pytest.mark.parametrize("proxies", [["swab", "faecal"], ["swab"], ["faecal"]])
def test_an_infection_that_clears_is_not_to_be_trusted(data_folder, proxies):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LabelWarning)
        fit = onset("~ 1", pd.read_csv(data_folder / "visits" / "ecoli.csv"), proxies)
    assert "clearing" in fit.diagnostics().problems
    assert "Do not trust" in str(fit.summary())


def by_hand(data, coefficients, rates, link):
    """Return each person's joint probability of their results and each class, for the formula ``~ visit + A``."""
    people = data.groupby("id").A.first()
    linear = coefficients[0] + coefficients[1] * np.arange(7)[:, None] + coefficients[2] * people.to_numpy()
    linear[0] = coefficients[3] + coefficients[4] * people
    hazard = expit(linear) if link == "logit" else 1 - np.exp(-np.exp(linear))
    joint = []
    for onset_at in range(8):
        prior = (1 - hazard[:onset_at]).prod(axis=0) * (hazard[onset_at] if onset_at < 7 else 1)
        chance = np.where(data.visit >= onset_at, rates[0], 1 - rates[1])
        joint.append(prior * np.exp(np.bincount(data.id, np.log(np.where(data.W, chance, 1 - chance)))))
    return np.array(joint)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_it_is_the_likelihood_of_results_given_the_time_of_onset(link):
    data = pd.concat([DF, DF.sample(300, random_state=0).assign(W=lambda d: d.Z)]).sample(frac=1, random_state=0)
    fit = onset("~ visit + A", data, link=link)
    found = np.append(fit.params, fit.accuracy().estimate)
    joint = by_hand(data, found[:5], found[5:], link)
    assert fit.llf == pytest.approx(np.log(joint.sum(axis=0)).sum())
    assert_allclose(fit.predict(), (joint / joint.sum(axis=0)).cumsum(axis=0)[:-1].T, atol=1e-9)

    def scores(point):
        return jacobian(lambda at: np.log(by_hand(data, at[:5], at[5:], link).sum(axis=0)), point, 1e-5)

    bread = np.linalg.inv(jacobian(lambda at: scores(at).sum(axis=0), found, 1e-4))
    se = np.linalg.norm(scores(found) @ bread, axis=0)
    assert_allclose(np.append(fit.bse, fit.accuracy().se), se, rtol=0.01)
    assert np.abs(bread @ scores(found).sum(axis=0) / se).max() < 0.01


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("formula", ["~ C(visit) + A + c1", "~ A * log(visit) + c2", "~ 0 + C(c2) + C(c2):visit"])
def test_a_perfect_test_gives_the_usual_regression_of_a_discrete_hazard(link, formula):
    data = Cohort(sick_leave="fixed").sample(800).query("visit > 0")
    fit = onset(formula, data, ["Y"], accuracy={"Y": {"sensitivity": 1, "specificity": 1}}, link=link)
    at_risk = data[data.groupby("id").Y.cumsum() <= 1]
    family = families.Binomial(families.links.CLogLog() if link == "cloglog" else None)
    peer = smf.glm("Y " + formula.replace("log(", "np.log("), at_risk, family=family).fit()
    assert fit.llf == pytest.approx(peer.llf)
    chances = fit.predict(which="prior")
    hazards = chances.diff(axis=1).fillna(chances) / (1 - chances.shift(1, axis=1, fill_value=0))
    assert_allclose(hazards.stack()[pd.MultiIndex.from_frame(at_risk[["id", "visit"]])], peer.predict(), rtol=1e-5)


def test_one_repeated_test_gives_its_own_accuracy_by_arm():
    data = Cohort().sample(6000, 1).assign(W=lambda d: d.W.where(d.A == 0, d.V))
    table = model(data, measurement="~ A").fit().accuracy().loc["W"]
    truth = [POSITIVE["W"][1], 1 - POSITIVE["W"][0], POSITIVE["V"][1], 1 - POSITIVE["V"][0]]
    assert (np.abs(table.estimate - truth) < 3 * table.se).all()
    assert table.se.max() < 0.02
    assert model(data).fit().diagnostics()["arms"].status == "problem"
    stated = {"W": {0: {"sensitivity": 0.85, "specificity": (970, 1000)}, 1: {"sensitivity": 0.7}}}
    table = model(data, accuracy=stated).fit().accuracy().loc["W"]
    assert table.se[::2].eq(0).all()
    assert (np.abs(table.estimate - truth) <= 3 * table.se + 1e-12).all()


def test_an_accuracy_of_one_has_a_limit_from_the_profile_likelihood():
    data = Cohort().sample(400, 2).assign(W=lambda d: d.W * d.Y)
    fit = onset("~ visit + A", data)
    row = fit.accuracy().loc["W", "specificity"]

    def fall(value):
        return 2 * (fit.llf - onset("~ visit + A", data, accuracy={"W": {"specificity": value}}).llf) - 1.96**2

    assert row.estimate > 0.998
    # With no errors in a binomial sample, the score interval is twice as long as the likelihood ratio's.
    assert 1 - row.lower == pytest.approx(2 * (1 - brentq(fall, 0.95, 0.9999, xtol=1e-5)), rel=0.15)


def test_testing_that_stops_needs_outside_truth():
    data = Cohort(stop=True).sample(4000, 3)
    for accuracy in (None, {"W": {"specificity": 0.97}}):
        with pytest.raises(ProxyCIError, match=r"stops at the first positive.*accuracy=.*validation=.*another test"):
            onset(data=data, accuracy=accuracy)
    again = data[data.W == 1].head(3)
    with pytest.warns(WeakProxyWarning, match="Only 3 people"):
        model(pd.concat([data, again]))
    chosen = np.random.default_rng(0).random(len(data)) < 0.05 + 0.3 * data.W
    for keywords in ({"validation": data.Y.where(chosen)}, {"proxies": ["W", "Z"]}):
        table = onset(RIGHT, data, **keywords).accuracy().loc["W"]
        assert (np.abs(table.estimate - [0.85, 0.97]) < 3 * table.se).all()
        assert table.se.max() < 0.05


def test_stated_counts_carry_their_own_error():
    data = Cohort(stop=True).sample(3000, 4)

    def risk(sensitivity, specificity):
        return model(data, accuracy={"W": {"sensitivity": sensitivity, "specificity": specificity}}).fit()

    exact, counted = risk(0.85, 0.97), risk((85, 100), (291, 300))
    slopes = [risk(*moved).params.POM0 - exact.params.POM0 for moved in ((0.86, 0.97), (0.85, 0.971))] / np.array(
        [0.01, 0.001]
    )
    outside = slopes**2 @ [0.85 * 0.15 / 100, 0.97 * 0.03 / 300]
    assert pytest.approx(np.sqrt(exact.bse.POM0**2 + outside), rel=0.05) == counted.bse.POM0
    assert counted.bse.POM0 > 1.5 * exact.bse.POM0


def test_a_test_that_is_coded_the_other_way_round():
    flipped, usual = DF.assign(W=1 - DF.W), onset()
    with pytest.warns(LabelWarning, match="less often 1 after"):
        assert onset(data=flipped).llf == pytest.approx(usual.llf)
    assert_allclose(onset(data=flipped, order_by="-W").accuracy(), usual.accuracy(), atol=1e-6)
    words = onset(data=DF.assign(W=DF.W.map({0: "negative", 1: "positive"})), accuracy=STATED)
    assert words.llf == pytest.approx(onset(accuracy=STATED).llf)


def test_a_time_without_events_has_no_standard_error_and_spoils_no_other():
    data = Cohort(sick_leave="fixed").sample(600).query("visit > 0")
    data = data[~data.id.isin(data.id[(data.visit == 3) & (data.groupby("id").Y.cumsum() == 1)])]
    fit = onset(data=data, proxies=["Y"], accuracy={"Y": {"sensitivity": 1, "specificity": 1}})
    assert list(fit.bse.index[fit.bse.isna()]) == ["visit[3]"]
    assert "no standard error for 'visit[3]'" in fit.notes[-1]
    without = onset(data=data[data.visit != 3], proxies=["Y"], accuracy={"Y": {"sensitivity": 1, "specificity": 1}})
    assert pytest.approx(without.bse.A, rel=0.1) == fit.bse.A


def test_new_people_are_predicted_as_those_of_the_fit():
    data = DF.assign(id="p" + DF.id.astype(str), W=DF.W.map({0: "no", 1: "yes"}))
    fit, few = onset("~ A * visit + c1", data, measurement="~ c2"), data[data.id.isin(["p7", "p30"])].iloc[::-1]
    expected, prior = fit.predict().loc[["p30", "p7"]], fit.predict(which="prior").loc[["p30", "p7"]]
    fit.remove_data()
    pd.testing.assert_frame_equal(fit.predict(few), expected)
    pd.testing.assert_frame_equal(fit.predict(few, which="prior"), prior)
    assert_allclose(fit.predict(few.groupby("id")[["A", "c1"]].first()), prior)
    with pytest.raises(ProxyCIError, match=r"id = 'p.*visit' that the fit does not have"):
        fit.predict(few.assign(visit=few.visit + 0.5))


def test_copies_of_a_person_in_one_cluster_add_nothing_to_the_criteria():
    df = Cohort().sample(400, 0).assign(family=lambda rows: rows.id)
    copies = pd.concat([df.assign(id=df.id + 400 * k) for k in range(3)], ignore_index=True)
    once = LatentOnsetModel.from_formula("~ A + c1", df, proxies=["W"]).fit()
    thrice = LatentOnsetModel.from_formula("~ A + c1", copies, proxies=["W"], groups="family").fit()
    thrice.remove_data()
    assert once.aic == pytest.approx(-2 * once.llf + 2 * once.n_parameters)
    for name in ("aic", "bic"):
        assert getattr(thrice, name) / 3 == pytest.approx(getattr(once, name), abs=0.5)
