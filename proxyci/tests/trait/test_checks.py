"""The checks of a continuous outcome, and the calls that they advise."""

import numpy as np
import pytest

import proxyci
from proxyci import LatentClassModel, ObservedOutcomeATE, ProxyOutcomeATE
from proxyci.simulation import DESIGNS
from proxyci.tests.trait.studies import SIX, THREE, draw, model


def follow(check, data):
    return eval(check.calls[0], vars(proxyci) | {"data": data, "THREE": THREE, "SIX": SIX})


@pytest.mark.parametrize("name", ["linear", "skewed", "curved", "items", "curved items"])
def test_sound_studies_pass(name):
    assert model(draw(name, 2000)).fit().diagnostics().problems == []


@pytest.mark.thorough
def test_a_shifted_item_is_named_and_the_advice_mends_it():
    data = draw("shifted item", 4000)
    res = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=SIX, support="continuous").fit()
    check = res.diagnostics()["effects"]
    assert res.diagnostics().problems == ["effects"] and "Do not trust" in str(res.summary())
    assert check.table["estimate"].idxmax() == "X3" and "ATE: X3" in check.found
    mended = follow(check, data)
    assert mended.params["ATE"] == pytest.approx(check.estimate) and "Do not trust" not in str(mended.summary())
    assert model(data, measurement={"X3": "~ A"}).fit().diagnostics()["effects"].status == "ok"


def test_a_shift_is_grave_for_the_anchor_only_if_it_is_outvoted():
    data = draw(n=3000)
    for shifted, material in (("V", False), ("W", True)):
        check = (
            model(data.assign(**{shifted: data[shifted] + 0.5 * data["A"]}), anchor="W").fit().diagnostics()["effects"]
        )
        assert (check.status, check.grave) == ("problem", material)


def test_sex_shifts_the_measures_of_obesity(read):
    data, formula = read("truth/nhanes_obesity"), "female ~ age + C(race) + college"
    built = model(data, formula=formula, proxies=["self_bmi", "waist", "arm", "sagittal"], anchor="self_bmi")
    check = built.fit().diagnostics()["effects"]
    own = ObservedOutcomeATE.from_formula(formula, data, outcome="self_bmi").fit().params["ATE"]
    assert check.status == "problem" and check.pvalue < 1e-10 and "disagree" in check.found
    assert (
        check.table.loc["self_bmi", "estimate"] == pytest.approx(own, abs=0.02)
        and own > 0 > check.table["estimate"].median()
    )


@pytest.mark.thorough
@pytest.mark.parametrize("items", [False, True])
def test_a_pair_that_shares_errors_is_named_and_joined(items):
    data, rng = draw("items", 3000), np.random.default_rng(1)
    if items:
        data["X2"] = data["X2"].mask(rng.random(3000) < 0.3, data["X4"])
    else:
        data[SIX] = data[["Y"]].to_numpy() * [1, -1, 1, 1, 1, 1] + rng.normal(size=(3000, 6))
        data[["X2", "X4"]] += np.outer(rng.normal(size=3000), [-0.7, 0.7])
    check = (
        ProxyOutcomeATE.from_formula("A ~ C", data, proxies=SIX, support="continuous").fit().diagnostics()["dependence"]
    )
    assert check.status == "problem" and check.brief.startswith("X2 and X4;")
    assert follow(check, data).diagnostics().problems == []


def test_three_measurements_cannot_test_their_independence():
    assert model(draw()).fit().diagnostics()["dependence"].status == "not testable"


def test_a_wrong_shape_of_the_outcome_or_of_errors_is_found():
    data = draw("skewed", 2000)
    built = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=THREE, support="continuous", shape="normal")
    check = built.fit().diagnostics()["shape"]
    assert "an outcome that is not normal" in check.found and follow(check, data).diagnostics()["shape"].status == "ok"
    data["W"] = data["Y"] + np.random.default_rng(0).exponential(size=2000)
    assert "skewed errors in W" in model(data).fit().diagnostics()["shape"].found


@pytest.mark.parametrize(("name", "families"), [("linear", None), ("linear", "gaussian"), ("items", None)])
def test_classes_say_when_a_trait_fits_better(name, families):
    data, proxies = draw(name, 1500), SIX if name == "items" else THREE
    res = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=proxies, families=families, support=(0, 1)).fit("pooled")
    check = res.diagnostics()["trait"]
    assert check.status == "problem" and "continuous trait" in str(res.summary())
    mended = eval(check.calls[0], vars(proxyci) | {"data": data, "proxies": proxies, "families": families})
    assert abs(mended.params["ATE"] - 0.447) < 3 * mended.bse["ATE"]


@pytest.mark.filterwarnings("ignore:The estimate of P")
@pytest.mark.parametrize("name", ["paper2", "paper3", "markers"])
def test_true_classes_are_left_alone(name):
    assert DESIGNS[name].model(DESIGNS[name].sample(1500, seed=2)).fit().diagnostics()["trait"].status == "ok"


def test_raw_laboratory_values_are_a_trait(read):
    data, markers = read("nhanes_diabetes").head(4000), ["hba1c", "fasting_glucose", "ogtt_glucose"]
    check = LatentClassModel.from_formula("~ age", data, proxies=markers, n_classes=2).fit().diagnostics()["trait"]
    assert (
        check.status == "problem"
        and check.calls[0].startswith("LatentTraitModel")
        and "n_classes" not in check.calls[0]
    )


def test_shared_errors_do_not_condemn_the_anchor_s_own_mean(read):
    scores = [("readk", "mathk"), "read1", "math1"]
    built = model(read("star"), formula="small ~ female + free_lunch", proxies=scores, anchor="readk")
    for method, material in (("efficient", False), ("pooled", True)):
        check = built.fit(method).diagnostics()["dependence"]
        assert (check.status, check.grave) == ("problem", material)


def test_checked_rows_reveal_a_shift_of_every_proxy():
    data = draw(n=4000).assign(chart=lambda d: d["Y"].where(d.index % 8 == 0))
    assert model(data, validation="chart").fit().diagnostics()["validation"].status == "ok"
    data[THREE] += np.outer(0.3 * data["A"], [1, 2, 0.5])
    built = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=THREE, support="continuous", validation="chart")
    res, checks = built.fit(), built.fit("pooled").diagnostics()
    assert res.diagnostics()["validation"].status == "problem" and "Do not trust" not in str(res.summary())
    assert checks["validation"].grave and checks["effects"].status == "ok"
    assert follow(checks["validation"], data).params["ATE"] == pytest.approx(checks["validation"].estimate)


def test_a_shape_that_misfits_may_be_a_blocks_doing():
    rng = np.random.default_rng(0)
    trait = rng.normal(size=2000)
    data = {name: np.digitize(2 * trait + rng.logistic(size=2000), [-1, 1, 2.5]) for name in SIX}
    blocks = list(zip(SIX[::2], SIX[1::2], strict=True))
    apart, paired = (
        proxyci.LatentTraitModel.from_formula("~ 1", data, proxies=own, shape="normal").fit().diagnostics()["shape"]
        for own in (SIX, blocks)
    )
    assert apart.status == "ok"
    assert "A misfit of a block's log-linear model looks the same" in paired.found
