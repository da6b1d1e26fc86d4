"""Risk curves, from a long frame through ``fit()``."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from statsmodels.duration.survfunc import SurvfuncRight

from proxyci import (
    AssumptionWarning,
    ObservedOutcomeATE,
    OverlapWarning,
    ProxyCIError,
    RiskResults,
    SmallSampleWarning,
    plan_study,
    pool,
)
from proxyci.tests.onset.cohorts import CONFOUNDERS, STATED, WRONG, Cohort, model, targets

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
DF = Cohort().sample(1500)
PERFECT = {"proxies": "Y", "accuracy": {"Y": {"sensitivity": 1, "specificity": 1}}}


def errors(results, design):
    table = targets(results)
    return ((table.estimate - pd.Series(design.truth)) / table.se).abs()


@pytest.mark.parametrize(("design", "keywords"), [(Cohort(), {}), (Cohort(stop=True), {"accuracy": STATED})])
def test_either_model_may_be_wrong_but_not_both(design, keywords):
    data, short = design.sample(30_000), "A ~ c1 + c2"
    pooled = model(data, hazard=WRONG, **keywords).fit()
    assert errors(pooled, design).max() < 3
    assert errors(model(data, short, **keywords).fit(), design).max() < 3
    assert errors(model(data, hazard=WRONG, **keywords).fit("likelihood"), design)["time free"] > 3
    assert errors(model(data, short, hazard=WRONG, **keywords).fit(), design)["time free"] > 3
    check = pooled.diagnostics()["hazard"]
    assert (check.status, check.grave, check.table.z.abs().idxmax()) == ("problem", False, "I(c1 ** 2)")
    assert pooled.diagnostics().problems == ["hazard"]


def test_the_hazard_check_names_the_clearest_terms_first():
    """So many people make several p-values zero."""
    check = model(DF.assign(people=2000), hazard=WRONG, freq_weights="people").fit().diagnostics()["hazard"]
    assert (check.table.pvalue == 0).sum() > 1
    assert "; ".join(check.table.z.abs().nlargest(3).index) in check.found


def test_the_hazard_check_tries_the_square_of_the_covariate_that_matters_among_many():
    noise = pd.DataFrame(np.random.default_rng(0).integers(2, size=(1500, 30))).add_prefix("x")
    data = DF.join(noise, on="id")
    terms = " + ".join([*noise, "c1"])
    assert "I(c1 ** 2)" in model(data, "A ~ 1", hazard=f"~ A + {terms}").fit().diagnostics()["hazard"].table.index


def whole(n, seed=0, entry=0.0):
    """Draw a trial in which everyone comes three times. ``entry`` is the treatment's effect on the prevalence."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n)
    a = rng.binomial(1, 0.3 + 0.4 * x)
    hazards = expit(np.array([-2 + x + entry * a * x, *[-2 + 1.5 * x - a * (1 + x)] * 3]))
    ill = np.maximum.accumulate(rng.binomial(1, hazards))
    return pd.concat(pd.DataFrame({"id": range(n), "visit": j, "A": a, "x": x, "Y": y}) for j, y in enumerate(ill))


def test_with_a_perfect_test_it_is_aipw_among_those_free_at_entry():
    data = whole(3000, entry=2.0)
    free = data[data.id.isin(data.id[(data.visit == 0) & (data.Y == 0)])]
    res = model(data, "A ~ x", hazard="~ A * x", **PERFECT).fit()
    for visit, table in res.risks().groupby("visit"):
        peer = ObservedOutcomeATE.from_formula("A ~ x", free[free.visit == visit], outcome="Y ~ A * x").fit()
        assert_allclose(table.estimate, peer.params, atol=2e-4)
        assert_allclose(table.se, peer.bse, rtol=0.01)
    onset = data.groupby("id").Y.sum()
    assert_allclose(res.omega_weights, np.eye(5)[4 - onset], atol=0.02)


def test_effects_follow_from_the_curves():
    res = model(DF.assign(visit=DF.visit**2), hazard=None, horizon=16).fit()
    risks = res.risks().estimate.unstack()
    assert_allclose(res.params, risks.loc[16, ["ATE", "POM0", "POM1"]])
    expected = [risks.ATE[16], risks.POM1[16] / risks.POM0[16], -risks.ATE[:4] @ [1, 3, 5, 7]]
    assert res.effects().estimate.to_dict() == pytest.approx(
        dict(zip(["RD", "RR", "time free"], expected, strict=True))
    )
    assert pytest.approx(risks.ATE[4]) == res.effects(time=4).estimate.RD
    assert res.e_value().risk_ratio.iloc[0] == pytest.approx(expected[1])
    lines = res.plot_risks().axes[0].lines
    assert_allclose(lines[1].get_xydata(), [[0, 0], *risks.POM1.reset_index().to_numpy()])


def test_the_usual_analysis_is_a_weighted_kaplan_meier():
    res = model(DF).fit()
    people = DF.groupby("id").agg(A=("A", "first"), last=("visit", "max"))
    people["first"] = DF[DF.W == 1].groupby("id").visit.min()
    people["w"] = 1 / np.where(people.A, res.propensity["1"], res.propensity["0"])
    free = [
        SurvfuncRight(arm["first"].fillna(arm["last"]), arm["first"].notna(), freq_weights=arm.w).surv_prob[-1]
        for _, arm in people[people["first"] != 0].groupby("A")
    ]
    table = res.compare()
    assert list(table.index) == ["pooled", "likelihood", "naive: Kaplan-Meier on W"]
    assert table.estimate.iloc[-1] == pytest.approx(free[0] - free[1])
    assert table.se.iloc[-1] == pytest.approx(table.se.pooled, rel=0.15)


@pytest.mark.parametrize(
    ("design", "method", "keywords", "tolerance"),
    [
        (Cohort(), "likelihood", {"link": "cloglog"}, 0.002),
        (Cohort(), "pooled", {"formula": "A ~ c2"}, 0.1),
        (Cohort(stop=True), "pooled", {"accuracy": STATED, "hazard": WRONG}, 0.1),
        (Cohort(sick_leave="fixed"), "pooled", {"auxiliary": "symptom"}, 0.2),
        (Cohort(sick_leave="fixed"), "likelihood", {"auxiliary": "symptom"}, 0.05),
        (Cohort(sick_leave="changing"), "pooled", {"auxiliary": "symptom"}, 0.15),
    ],
)
def test_the_influence_values_are_the_estimates_derivative_in_the_weights(design, method, keywords, tolerance):
    data, direction = design.sample(3000), np.random.default_rng(1).normal(size=3000)
    res, above, below = (
        model(data.assign(w=1 + step * direction[data.id]), weights="w", **keywords).fit(method)
        for step in (0, 0.01, -0.01)
    )
    gaps = direction @ res.influence / 3000 - (above.params - below.params) / 0.02
    assert (gaps / res.bse).abs().max() < tolerance


@pytest.mark.parametrize("kind", ["fixed", "changing"])
def test_drop_out_that_an_auxiliary_column_explains(kind):
    design = Cohort(sick_leave=kind)
    data = design.sample(30_000)
    res = model(data, auxiliary=["symptom"]).fit()
    assert errors(res, design).max() < 3
    assert errors(model(data).fit(), design).max() > 3
    assert "symptom" in str(res.summary(checks=False))


def test_a_test_that_is_done_because_of_a_symptom_at_that_visit():
    data, rng = whole(20_000), np.random.default_rng(1)
    data["cough"] = rng.binomial(1, 0.2 + 0.7 * data.Y)
    data["W"] = np.where(rng.random(len(data)) < 0.4 + 0.55 * data.cough, rng.binomial(1, 0.03 + 0.82 * data.Y), np.nan)
    truth = model(data, "A ~ x", hazard="~ A * x", **PERFECT).fit().params.POM0
    weighted, plain = (
        model(data, "A ~ x", hazard="~ A * x", accuracy=STATED, auxiliary=own).fit() for own in ("cough", None)
    )
    assert abs(weighted.params.POM0 - truth) < 2.5 * weighted.bse.POM0
    assert plain.params.POM0 - truth > 4 * plain.bse.POM0


def test_visits_that_a_symptom_all_but_decides_are_warned_of():
    data, rng = whole(3000), np.random.default_rng(1)
    data["cough"] = rng.binomial(1, 0.5, len(data))
    data["W"] = np.where(rng.random(len(data)) < 0.1 + 0.85 * data.cough, rng.binomial(1, 0.03 + 0.82 * data.Y), np.nan)
    with pytest.warns(OverlapWarning, match="truncated at 50, for people who bear"):
        model(data, "A ~ x", hazard="~ A * x", accuracy=STATED, auxiliary="cough").fit()


def test_counts_clusters_and_the_bootstrap_take_the_person_as_the_unit():
    copies = 1 + DF.id % 2
    doubled = pd.concat([DF, DF[copies == 2].assign(id=lambda d: d.id + 5000)])
    counted, expanded = model(DF, freq_weights=copies).fit(), model(doubled).fit()
    assert_allclose([counted.params, counted.bse], [expanded.params, expanded.bse], rtol=1e-5)
    assert counted.nobs == 2250
    weighted = model(DF, weights=copies).fit()
    clustered = model(doubled, groups=doubled.id % 5000).fit()
    assert_allclose(clustered.bse, weighted.bse, rtol=0.01)
    assert_allclose(model(doubled).fit(cov_kwds={"groups": doubled.id.to_numpy() % 5000}).bse, clustered.bse)
    drawn = model(DF, strata="c2").fit(cov_type="bootstrap", n_boot=60)
    assert_allclose(drawn.bse, model(DF, strata="c2").fit().bse, rtol=0.25)


def test_folds_learners_and_known_propensities():
    fitted, usual = model(DF), model(DF).fit()
    known = expit(-0.6 + 0.6 * DF.c1 + 0.5 * DF.c2 + 0.4 * DF.c1**2)
    for options in (
        {"n_folds": 3},
        {"propensity_learner": LogisticRegression(), "folds": DF.id % 3},
        {"propensity": known},
    ):
        res = fitted.fit(**options)
        assert (abs(res.params - usual.params) < 0.5 * usual.bse).all()
        assert_allclose(res.bse, usual.bse, rtol=0.15)
    assert_allclose(res.propensity["1"], known.groupby(DF.id).first())
    with pytest.raises(ProxyCIError, match="folds changes over the visits of id = 0"):
        fitted.fit(folds=DF.visit % 2)


def test_three_arms_in_words():
    arm = np.where(DF.A == 0, "placebo", np.where(DF.id % 2, "high", "low"))
    res, two = model(DF.assign(A=arm), hazard=None).fit(), model(DF, hazard=None).fit()
    assert list(res.params.index) == ["ATE[high]", "ATE[low]", "POM[placebo]", "POM[high]", "POM[low]"]
    assert res.params[:2].mean() == pytest.approx(two.params.ATE, abs=0.2 * two.bse.ATE)
    assert res.effects().estimate["low", "RD"] == pytest.approx(res.params["ATE[low]"])
    assert res.compare().shape == (6, 5)
    assert "high, time free" in str(res.summary(full=True))


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    data = Cohort(sick_leave="changing").sample(800).assign(visit=lambda d: pd.to_timedelta(90 * d.visit, "D"))
    res, file = model(data, auxiliary="symptom", accuracy={"W": {"specificity": (97, 100)}}).fit(), io.BytesIO()
    res.save(file, remove_data=remove_data)
    assert b"foreign" not in file.getvalue()
    loaded = RiskResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.risks(), res.risks())
    pd.testing.assert_frame_equal(loaded.latent.predict(data.head(50)), res.latent.predict(data.head(50)))
    assert len(file.getvalue()) < 60_000 or not remove_data


def test_fits_to_imputed_data_are_pooled():
    fits = [model(DF.assign(c1=DF.c1.mask(DF.id < 200, np.sin(k * DF.id)))).fit() for k in (1, 2, 3)]
    assert_allclose(pool(fits).risks().estimate, np.mean([fit.risks().estimate for fit in fits], axis=0))
    assert (
        pytest.approx(np.exp(np.mean([np.log(f.effects().estimate.RR) for f in fits])))
        == pool(fits).effects().estimate.RR
    )


@pytest.mark.parametrize(
    ("design", "keywords", "check"),
    [
        (Cohort(tilt=1.5), {}, "lasting"),
        (Cohort(clears=0.15), {}, "clearing"),
        (Cohort(), {"accuracy": {"W": {"sensitivity": 0.95}}}, "accuracy"),
        (Cohort(), {"accuracy": {"W": {"sensitivity": (950, 1000)}}}, "accuracy"),
        (Cohort(), {"proxies": ["W", "copy"]}, "dependence"),
    ],
)
def test_each_check_finds_its_fault(design, keywords, check):
    data = design.sample(3000).assign(copy=lambda d: d.W.where(d.c2 == 1, d.Z))
    assert check in model(data, **keywords).fit().diagnostics().problems


def test_a_sound_study_hears_of_no_fault_but_of_what_is_out_of_reach():
    res = model(DF).fit()
    assert not res.diagnostics().problems
    assert not res.notes
    assert "Death counts as drop-out" in " ".join(str(res.summary()).split())


def test_heavy_drop_out_and_horizons_that_nobody_reaches():
    early = DF[(DF.visit < 3) | (DF.id % 12 == 0)]
    assert model(early).fit().diagnostics()["drop_out"].status != "ok"
    assert model(early, horizon=2).fit().diagnostics()["drop_out"].status == "ok"
    with pytest.warns(SmallSampleWarning, match="people with A = 1 were tested at visit = 6 or later"):
        model(DF[(DF.visit < 6) | (DF.A == 0) | (DF.id < 12)]).fit()
    untested = DF[(DF.visit < 5) | (DF.A == 0)]
    with pytest.raises(ProxyCIError, match="Nobody with A = 1 was tested at visit = 6"):
        model(untested).fit()
    with pytest.warns(OverlapWarning, match="after visit = 4"):
        model(untested, horizon=4).fit()
    with pytest.raises(ProxyCIError, match="do not identify the hazard's"):
        model(untested, hazard=f"~ A * C(visit) + {CONFOUNDERS}", horizon=4).fit()


@pytest.mark.parametrize(("visits", "tests"), [(4, "W"), (6, "WZV")])
def test_a_plan_foresees_the_standard_error(visits, tests):
    n, rng, risks = 40_000, np.random.default_rng(0), np.array([0.3, 0.2])
    a = rng.integers(2, size=n)
    ill = np.maximum.accumulate(rng.random((visits, n)) > (1 - risks[a]) ** (1 / visits))
    data = pd.concat(pd.DataFrame({"id": range(n), "visit": j + 1, "A": a, "Y": y}) for j, y in enumerate(ill))
    data[list(tests)] = rng.binomial(1, np.where(data.Y, 0.7, 0.1), (len(tests), len(data))).T
    accuracy = {name: {"sensitivity": 0.7, "specificity": 0.9} for name in tests}
    plan = plan_study(*risks, accuracy, n=n, visits=visits)
    res = model(data, "A ~ 1", tests, None, accuracy=accuracy if tests == "W" else None).fit()
    assert plan.se.pooled == pytest.approx(res.bse.ATE, rel=0.03)
    assert plan.bias["naive: W"] - 0.1 == pytest.approx(res.compare().estimate.iloc[2], abs=0.012)


def test_a_plan_weighs_another_visit_against_more_people():
    study = {"risk0": 0.3, "risk1": 0.2, "accuracy": {"W": {"sensitivity": 0.7, "specificity": 0.9}}}
    sizes = [plan_study(**study, visits=visits).n.pooled for visits in (1, 2, 8)]
    assert sizes[0] == plan_study(**study).n.pooled > sizes[1] > sizes[2] > plan_study(**study).n.oracle
    cheap, dear = (
        plan_study(**study, visits=3, costs={"person": 500, "visit": cost, "W": 1}).buys() for cost in (1, 500)
    )
    assert cheap.cost["another visit"] < cheap.cost["more people"]
    assert dear.cost["another visit"] > dear.cost["more people"] == dear.n["more people"] * (500 + 3 * 501)
    with pytest.raises(ProxyCIError, match="leave out"):
        plan_study(**study, visits=3, validated=0.1)


def test_a_plan_checks_the_oracle_at_every_visit_and_warns_of_no_method_that_visits_lack():
    test, costs = {"sensitivity": 0.8, "specificity": 0.9}, {"person": 500, "visit": 20, "check": 100}
    study = {"accuracy": dict.fromkeys("WZV", test), "tested": {"V": 0.05}, "costs": costs | dict.fromkeys("WZV", 1)}
    plan = plan_study(0.3, 0.2, **study, visits=2)
    assert plan.cost.oracle == plan.n.oracle * (500 + 2 * 120)
    with pytest.warns(AssumptionWarning, match="efficient method"):
        plan_study(0.3, 0.2, **study | {"costs": None}, n=10_000)


def test_propensities_that_the_data_contradict_are_warned_of():
    with pytest.warns(AssumptionWarning, match="propensit"):
        model(DF).fit(propensity=0.85)


def test_a_subset_of_people_with_one_row_each_in_any_order():
    data = DF[DF.visit == 1].sample(frac=1, random_state=0).assign(half=lambda d: d.id % 2)
    fits = (
        model(data, "A ~ c1", hazard="~ A", accuracy=STATED, subset="half == 1"),
        model(data[data.half == 1], "A ~ c1", hazard="~ A", accuracy=STATED),
    )
    assert_allclose(*(own.fit().params for own in fits), rtol=1e-5)


def test_an_accuracys_limits_near_one_count_clusters_and_its_own_arm_alone():
    data = DF[DF.id < 400].assign(W=lambda d: d.W * d.Y)
    copies = pd.concat([data.assign(id=data.id + 1000 * k, family=data.id) for k in range(10)])
    once, tenfold = (
        own.fit().latent.accuracy().lower["W", "specificity"] for own in (model(data), model(copies, groups="family"))
    )
    assert 1 - tenfold > (1 - once) / 3

    def limits(tested):
        stated = {"W": {"specificity": {0: (0.99 * tested, tested), 1: (99, 100)}}}
        table = model(DF.assign(W=DF.W * DF.Y), accuracy=stated).fit().latent.accuracy()
        return table.xs("specificity", level=-1).lower.iloc[-1]

    assert 1 - limits(100_000) == pytest.approx(1 - limits(100), rel=0.2)


def test_counted_people_get_the_checks_of_their_copies():
    """The treated have few of the table's rows, and most of its people."""
    copies = 1 + 3 * DF.A
    expanded = pd.concat(DF[copies > i].assign(id=lambda d, i=i: d.id + 5000 * i) for i in range(4))
    ours, theirs = (
        model(data, accuracy=STATED, **keywords).fit().diagnostics()
        for data, keywords in ((DF, {"freq_weights": copies}), (expanded, {}))
    )
    assert_allclose([ours[name].pvalue for name in ours], [theirs[name].pvalue for name in ours], rtol=1e-3)
