"""The validated method, from a data frame, on proxies that break every assumption of the others."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

from proxyci import (
    AssumptionWarning,
    LatentClassModel,
    ObservedOutcomeATE,
    OverlapWarning,
    ProxyCIError,
    ProxyOutcomeATT,
    ProxyOutcomeCATE,
    SmallSampleWarning,
)
from proxyci.methods import VALIDATED, Plan, prepare
from proxyci.nuisance.weighting import fit_response
from proxyci.study import Sample
from proxyci.tests.truth import THREE, checking, draw, effect, errors, model, risk, said, validated

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
REFERENCE = Path(__file__).parents[1] / "reference"
RULES = {
    "at random": lambda d: 0.1,
    "positives, by arm": lambda d: np.where(d.W, 0.25 + 0.1 * d.A, 0.04),
    "disagreement": lambda d: np.where(d.W != d.Z, 0.3, 0.03),
    "all positives": lambda d: np.where(d.W & d.Z, 1.0, 0.05),
    "a covariate": lambda d: expit(-2.5 + d.C + d.V),
}


@pytest.fixture(scope="module")
def large():
    return draw(200_000, shared=0.1, by_arm=0.08)


@pytest.fixture(scope="module")
def small():
    return draw(4000, 1, shared=0.1, by_arm=0.08)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("chance", [None, "p"])
def test_no_bias_whoever_is_checked(large, rule, chance):
    res = validated(checking(large, RULES[rule](large)), validation_prob=chance).fit()
    assert res.method == "validated"
    assert errors(res, effect()) < 3
    assert res.bse["ATE"] < 0.008


def test_the_proxies_alone_fail_there(large):
    assert errors(model(large).fit(), effect()) > 3


@pytest.mark.parametrize(("formula", "outcome"), [("A ~ 1", "~ A + C"), ("A ~ C", "~ A")])
def test_it_survives_one_wrong_model(large, formula, outcome):
    res = validated(large, formula=formula, outcome=outcome).fit(cov_type="stacked")
    assert errors(res, effect()) < 3


def test_a_threshold_on_a_continuous_proxy(large):
    data = large.assign(X=large.Y + np.random.default_rng(0).normal(0.3 * large.A, 0.6))
    res = validated(checking(data, np.where(data.X > 0.9, 0.3, 0.04)), proxies=["X"]).fit()
    assert errors(res, effect()) < 3


@pytest.mark.parametrize("options", [{}, {"cov_type": "stacked"}, {"n_folds": 3}])
@pytest.mark.parametrize("design", [{}, {"groups": "site"}, {"groups": "site", "weights": "w", "strata": "half"}])
def test_with_every_row_checked_it_is_aipw(small, design, options):
    data = small.assign(site=small.index // 20, w=1 + small.u, half=small.index // 2000)
    ours = model(data, validation="Y", **design).fit(**options)
    theirs = ObservedOutcomeATE.from_formula("A ~ C", data, outcome="Y", **design).fit(**options)
    pd.testing.assert_frame_equal(ours.effects(), theirs.effects(), rtol=1e-7)


class Copy:
    """Predicts the outcome by the first proxy."""

    def fit(self, x, y):
        return self

    def predict(self, x):
        return x[:, 0]


def test_it_agrees_with_prediction_powered_inference():
    frozen = json.loads((REFERENCE / "ppi.json").read_text())
    cells = pd.DataFrame(frozen["cells"], columns=["A", "W", "chart", "rows"])
    built = validated(cells.loc[cells.index.repeat(cells.rows)], formula="A ~ 1", proxies=["W"], validation_prob="~ A")
    for res, theirs, gap in [(built.fit(validation_learner=Copy()), "copied", 1e-7), (built.fit(), "tuned", 5e-4)]:
        estimate, se = np.array(frozen[theirs]).T
        assert res.params[["POM0", "POM1"]].to_numpy() == pytest.approx(estimate, abs=gap)
        assert res.bse[["POM0", "POM1"]].to_numpy() == pytest.approx(se, rel=0.01)


def test_no_prediction_sees_its_own_check():
    """Noise columns fit the checked rows, and would shrink their residuals and the standard error."""
    data = draw(3000, 2)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 12)), columns=list("abcdefghijkl"))
    alone = ObservedOutcomeATE.from_formula("A ~ C", data.dropna(), outcome="chart").fit().bse["ATE"]
    built = validated(data.join(noise), proxies=list(noise), validation_prob=0.1)
    assert built.fit().bse["ATE"] == pytest.approx(alone, rel=0.1)
    assert (
        built.fit(validation_learner=HistGradientBoostingClassifier(max_iter=20, min_samples_leaf=2)).bse["ATE"]
        > 0.9 * alone
    )


def test_a_cluster_is_left_out_whole():
    """Ten copies of each person, checked together, are worth no more than the person."""
    people = draw(1500, 3).rename_axis("person").reset_index()
    once = validated(people, validation_prob=0.1).fit()
    copies = validated(people.loc[people.index.repeat(10)], validation_prob=0.1, groups="person").fit()
    assert copies.bse["ATE"] == pytest.approx(once.bse["ATE"], rel=0.15)
    assert abs(copies.params["ATE"] - once.params["ATE"]) < once.bse["ATE"] / 2


def test_merged_rows_give_what_single_rows_do(small):
    data = small.assign(C=(small.C > 0).astype(int))
    apart = data.assign(p=0.1 + 1e-12 * data.index)
    merged, single = (validated(frame, validation_prob="p").fit() for frame in (data, apart))
    assert merged.params.to_numpy() == pytest.approx(single.params.to_numpy(), abs=1e-5)
    assert merged.bse.to_numpy() == pytest.approx(single.bse.to_numpy(), rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "bootstrap", "n_boot": 150},
        {"cov_type": "stacked"},
        {"n_folds": 4},
        {"validation_learner": LogisticRegression()},
        {"validation_learner": LinearRegression(), "outcome_learner": LinearRegression()},
        {"propensity_learner": LogisticRegression()},
    ],
)
def test_the_ways_to_fit_agree(small, options):
    built = validated(checking(small, np.where(small.W, 0.3, 0.08)))
    plain, other = built.fit(), built.fit(**options)
    assert abs(other.params["ATE"] - plain.params["ATE"]) < plain.bse["ATE"] / 2
    assert other.bse["ATE"] == pytest.approx(plain.bse["ATE"], rel=0.15)


def test_the_other_estimands(large):
    data = large.assign(old=(large.C > 0).astype(int))
    gain = risk(1, data.C) - risk(0, data.C)
    given = {"proxies": THREE, "validation": "chart"}
    assert errors(ProxyOutcomeATT.from_formula("A ~ C", data, **given).fit(), gain[data.A == 1].mean(), "ATT") < 3
    res = ProxyOutcomeCATE.from_formula("A ~ C", data, modifiers="~ old", **given).fit()
    truth = np.linalg.lstsq(np.column_stack([np.ones(len(data)), data.old]), gain, rcond=None)[0]
    assert (np.abs(res.params - truth) < 3 * res.bse).all()


@pytest.mark.parametrize("method", ["validated", "pooled", "efficient"])
def test_three_arms_three_classes_gaps_and_weights(method):
    rng, n = np.random.default_rng(4), 40_000
    a, c = rng.integers(3, size=n), rng.integers(2, size=n)
    y = rng.binomial(2, 0.2 + 0.15 * a + 0.2 * c)
    data = pd.DataFrame({"A": a, "C": c, "Y": y, "u": rng.random(n), "w": 1.0 + 2 * c})
    for name in THREE:
        data[name] = np.where(rng.random(n) < 0.75, y, rng.integers(3, size=n))
    data["V"] = data.V.where(rng.random(n) < 0.9 - 0.2 * (data.W == 0))
    res = validated(checking(data, 0.05 + 0.05 * data.W), support=(0, 1, 2), weights="w").fit(method)
    truth = [0.3, 0.6, *(2 * (0.2 + 0.15 * np.arange(3) + 0.2 * 0.75))]
    assert (np.abs(res.params - truth) < 3.5 * res.bse).all()


def test_a_support_that_differs_by_stratum():
    data = draw(20_000, 5).assign(immune=lambda d: (d.index % 4 == 0).astype(int))
    data = checking(data.assign(Y=data.Y * (1 - data.immune)), 0.1)
    res = validated(data, support={0: (0, 1), 1: (0,)}, support_by="immune").fit()
    assert errors(res, 0.75 * effect()) < 3
    assert not res.omega[data.immune == 1].any()


def test_the_summary_and_compare_set_the_sources_side_by_side(small):
    res = validated(small).fit()
    table, text = res.compare(), said(res)
    alone = ObservedOutcomeATE.from_formula("A ~ C", small.dropna(), outcome="chart").fit()
    assert table.loc["checked rows alone", "se"] == pytest.approx(alone.bse["ATE"], rel=0.05)
    assert abs(table.loc["checked rows alone", "estimate"] - alone.params["ATE"]) < alone.bse["ATE"] / 4
    assert table.loc["proxies alone", "estimate"] == pytest.approx(model(small).fit().params["ATE"])
    worth = small.chart.count() * ((table.loc["checked rows alone", "se"] / res.bse["ATE"]) ** 2 - 1)
    assert f"Proxies were worth: {worth:,.0f} more checked rows" in text
    assert "because some rows were checked" in text
    assert "because" not in said(validated(small).fit("validated"))
    cases = small[small.chart == 1]
    assert f"W = 1 {cases.W.mean():.3f} {len(cases)}" in said(validated(small, validation_prob=0.1).fit())


@pytest.mark.parametrize("remove", [False, True])
@pytest.mark.parametrize("method", ["validated", "likelihood"])
def test_it_is_saved_whole(tmp_path, method, remove):
    data = draw(3000, 6).rename(columns={"chart": "<b>&_%"})
    stated = {"W": {"sensitivity": (85, 100)}}
    res = model(data, validation="<b>&_%", validation_prob="~ W", accuracy=stated).fit(method)
    res.save(tmp_path / "fit", remove_data=remove)
    again = type(res).load(tmp_path / "fit")
    for form in ("as_text", "as_html", "as_latex", "as_csv"):
        assert getattr(again.summary(), form)() == getattr(res.summary(), form)()
    assert "<b>&_%" not in again.summary().as_html() + again.summary().as_latex()
    if not remove:
        pd.testing.assert_frame_equal(again.compare(), res.compare())


@pytest.mark.parametrize(
    ("proxies", "rule"),
    [(THREE, lambda d: d.W), (["W", "Z"], lambda d: d.W | d.Z), (THREE, lambda d: d.W + d.Z + d.V > 1)],
)
@pytest.mark.parametrize("chance", [None, "p"])
def test_the_law_speaks_for_those_who_screen_negative(proxies, rule, chance):
    data = draw(60_000, 7)
    with pytest.warns(AssumptionWarning, match="not identified.*assumes the latent class model"):
        res = validated(checking(data, 0.3 * rule(data)), proxies=proxies, validation_prob=chance).fit()
    assert errors(res, effect()) < 3
    assert errors(res, risk(0, data.C).mean(), "POM0") < 3


def test_the_screens_standard_error_holds_the_laws():
    data = draw(4000, 8)
    with pytest.warns(AssumptionWarning):
        built = validated(checking(data, 0.3 * data.W), proxies=["W", "Z"])
        plain, drawn = built.fit(), built.fit(cov_type="bootstrap", n_boot=120)
    assert plain.bse.to_numpy() == pytest.approx(drawn.bse.to_numpy(), rel=0.2)


def test_a_lone_screen_is_trusted_unless_its_sensitivity_is_stated():
    data = draw(100_000, 9)
    data = checking(data, 0.3 * data.W)
    with pytest.warns(AssumptionWarning, match="never wrong there: Y = 0 where W = 0"):
        trusted = validated(data, proxies=["W"]).fit()
    assert errors(trusted, 0.85 * effect()) < 3
    with pytest.warns(AssumptionWarning, match="stated accuracy"):
        stated = validated(data, proxies=["W"], accuracy={"W": {"sensitivity": 0.85}}).fit()
    assert errors(stated, effect()) < 3


def test_a_site_without_checks_is_named_as_an_extrapolation(small):
    data = small.assign(site=(small.index % 3 == 0).astype(int))
    with pytest.warns(OverlapWarning, match="almost no chance of a check"):
        res = validated(checking(data, 0.15 * (1 - data.site)), formula="A ~ C + site").fit()
    assert errors(res, effect()) < 3


def test_doubtful_checks_are_warned_of(small):
    with pytest.warns(SmallSampleWarning, match="Too few checked cases"):
        validated(draw(3000, base=-4.5)).fit()
    with pytest.warns(OverlapWarning, match="about 1,200 rows would be checked"):
        validated(small, validation_prob=0.3).fit()


def test_options_that_do_not_apply_are_refused(small):
    with pytest.raises(ProxyCIError, match="validation="):
        model(small).fit("validated")
    with pytest.raises(ProxyCIError, match="no use for it"):
        validated(small).fit("pooled", validation_learner=LogisticRegression())
    with pytest.raises(ProxyCIError, match="three proxies or blocks"):
        validated(small, proxies=["W"]).fit("efficient")
    with pytest.raises(ProxyCIError, match="proxies alone"):
        validated(small).fit().sensitivity(("W", "Z"))


@pytest.mark.parametrize("formula", ["~ 1", "~ C"])
@pytest.mark.parametrize(("negatives", "learner"), [(0.05, None), (0.05, LogisticRegression()), (0.0, None)])
def test_a_study_without_a_treatment_gets_its_prevalence(formula, negatives, learner):
    data = draw(20_000, 10)
    data = checking(data, np.where(data.W, 0.3, negatives))
    study = LatentClassModel.from_formula(formula, data, proxies=THREE, validation="chart")._study
    sample, _, law = prepare(study, Plan(method=VALIDATED, validation_learner=learner))
    assert np.average(law.omega[1], weights=sample.weights) == pytest.approx(data.Y.mean(), abs=0.02)
    assert any("rows with W = 0 was checked" in note.text for note in law.notes()) == (not negatives)


def test_without_groups_or_covariates_the_response_model_is_the_share():
    sample = Sample.of(LatentClassModel.from_formula("~ 1", draw(1000), proxies=THREE)._study)
    assert fit_response(sample, np.arange(1000) < 300).probability == pytest.approx(0.3, abs=1e-3)
