"""The latent class law with checked rows, a stated accuracy, or two proxies."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from proxyci import (
    AssumptionWarning,
    LabelWarning,
    LatentClassModel,
    ObservedOutcomeATE,
    ProxyCIWarning,
    WeakProxyWarning,
)
from proxyci.tests.truth import THREE, checking, draw, effect, errors, model, said, validated

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
BLOCK = [tuple(THREE)]
EXACT = {"W": {"sensitivity": 0.85, "specificity": 0.9}}


def test_the_likelihood_is_that_of_a_naive_program():
    data, stated = draw(1500), {"W": {"sensitivity": (80, 100)}, "Z": {"specificity": 0.85}}
    x = data[THREE].to_numpy()

    def minus_llf(v, outside=1):
        rates = expit(np.insert(v[2:], 1, np.log(0.15 / 0.85))).reshape(2, 3)
        prior = expit(v[0] + v[1] * data.C)
        joint = [
            np.where(x, rates[j], 1 - rates[j]).prod(axis=1) * p * (data.chart != 1 - j)
            for j, p in enumerate([1 - prior, prior])
        ]
        return -np.log(sum(joint)).sum() - outside * (80 * np.log(rates[1, 0]) + 20 * np.log(1 - rates[1, 0]))

    best = minimize(minus_llf, [0, 0, -1, -1, 1, 1, 1], tol=1e-9)
    res = LatentClassModel.from_formula("~ C", data, proxies=THREE, validation="chart", accuracy=stated).fit()
    assert res.params.to_numpy() == pytest.approx(best.x[:2], abs=1e-4)
    assert res.llf == pytest.approx(-minus_llf(best.x, 0), abs=1e-3)
    assert res.accuracy().loc[("Z", "specificity"), "estimate"] == pytest.approx(0.85)
    assert res.n_parameters == 7


@pytest.mark.parametrize("method", ["efficient", "majority", "pooled", "likelihood"])
def test_checked_rows_name_the_classes(method):
    data = draw(8000, 1)
    data[THREE] = 1 - data[THREE]
    with pytest.warns(LabelWarning, match="'chart' is lowest where the proxies show 'W = 1'"):
        assert errors(validated(data).fit(method), effect()) < 3
    assert errors(model(data).fit(method), -effect()) < 3


@pytest.mark.thorough
@pytest.mark.parametrize(
    "rule", [lambda d: 0.1, lambda d: np.where(d.W, 0.25, 0.03), lambda d: expit(-2.5 + d.C + d.V)]
)
@pytest.mark.parametrize("outcome", ["~ A + C + I(C**2)", "~ A + C"])
def test_checked_rows_identify_one_block_whatever_the_outcome_model(rule, outcome):
    law = {"bend": 0.7, "slope": 1.0}
    data = draw(100_000, 2, shared=0.12, **law)
    res = validated(checking(data, rule(data)), proxies=BLOCK, outcome=outcome).fit("pooled")
    oracle = ObservedOutcomeATE.from_formula("A ~ C", data, outcome="Y").fit()
    assert errors(res, effect(**law)) < 3
    assert errors(res, oracle.params["POM0"], "POM0") < 3


@pytest.mark.parametrize(
    ("method", "keywords"),
    [
        ("pooled", {"proxies": ["W"], "accuracy": EXACT}),
        ("pooled", {"proxies": BLOCK, "validation": "chart"}),
        ("pooled", {"proxies": ["W", "Z"]}),
        ("validated", {"proxies": ["W"], "validation": "chart"}),
    ],
)
def test_few_proxies_may_have_gaps(method, keywords):
    data = draw(50_000, 12)
    seen = np.random.default_rng(0).random((2, len(data))) < expit(1.2 + 0.6 * data.C - 0.5 * data.A).to_numpy()
    res = model(data.assign(W=data.W.where(seen[0]), Z=data.Z.where(seen[1])), **keywords).fit(method)
    assert errors(res, effect()) < 3


def test_the_law_says_where_no_check_reaches():
    data = draw(5000, 13)
    data = checking(data, 0.3 * data.W)
    assert "No row with W = 0 was checked" in said(validated(data).fit("efficient"))
    with pytest.warns(AssumptionWarning, match="rests on how the risk varies"):
        validated(data, proxies=BLOCK).fit("pooled")


def test_one_block_is_warned_of_where_errors_differ_by_arm():
    with pytest.warns(AssumptionWarning, match="differ by arm.*method='validated'"):
        validated(draw(10_000, 3, by_arm=0.1), proxies=BLOCK).fit("pooled")


def test_on_real_obesity_one_block_is_wrong_and_says_so(read):
    data = read("truth/nhanes_obesity")
    data["chart"] = data.obese.where(np.random.default_rng(0).random(len(data)) < 0.1)
    proxies, formula = (
        ("self_obese", "told_overweight", "feels_overweight", "big_waist"),
        "female ~ age + C(race) + college",
    )
    built = validated(data, formula=formula, proxies=[proxies])
    with pytest.warns(AssumptionWarning, match="big_waist"):
        assert errors(built.fit("pooled"), 0.082) > 3
    assert errors(built.fit(), 0.082) < 2
    assert built.fit().diagnostics()["validation"].status == "problem"


@pytest.mark.parametrize(
    ("law", "found"),
    [({"by_arm": 0.1}, "differ by arm"), ({"shared": 0.12}, "contradict what the proxies say alone"), ({}, "None of")],
)
def test_the_check_says_what_the_checked_rows_show(law, found):
    data = draw(20_000, 4, **law)
    check = validated(checking(data, np.where(data.W, 0.3, 0.08))).fit().diagnostics()["validation"]
    assert found in check.found
    assert check.status == ("problem" if law else "ok")


def test_exact_accuracy_is_rogan_and_gladens_correction():
    data = draw(100_000, 5)
    naive = ObservedOutcomeATE.from_formula("A ~ C", data, outcome="W").fit()
    res = model(data, proxies=["W"], accuracy=EXACT).fit()
    assert res.method == "pooled"
    assert res.params.to_numpy() == pytest.approx((naive.params - [0, 0.1, 0.1]).to_numpy() / 0.75, abs=1e-4)
    assert res.bse.to_numpy() == pytest.approx(naive.bse.to_numpy() / 0.75, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"n_folds": 3}, {"cov_type": "bootstrap", "n_boot": 200}])
def test_the_counts_error_is_that_of_the_delta_method(options):
    data = draw(5000, 6)
    naive = ObservedOutcomeATE.from_formula("A ~ C", data, outcome="W").fit()
    stated = {"W": {"sensitivity": (51, 60), "specificity": (108, 120)}}
    res = model(data, proxies=["W"], accuracy=stated).fit(**options)
    risk = (naive.params["POM0"] - 0.1) / 0.75
    variance = naive.bse["POM0"] ** 2 + risk**2 * 0.85 * 0.15 / 60 + (1 - risk) ** 2 * 0.9 * 0.1 / 120
    assert res.params["POM0"] == pytest.approx(risk, abs=1e-3)
    assert res.bse["POM0"] == pytest.approx(np.sqrt(variance) / 0.75, rel=0.15 if "n_boot" in options else 0.02)
    assert "W: 51 of 60" in said(res)


def test_a_wrong_outcome_model_cannot_move_a_lone_tests_counts():
    law, stated = {"bend": 0.7, "slope": 1.0}, {"W": {"sensitivity": (51, 60), "specificity": (108, 120)}}
    data = draw(100_000, 6, **law)
    counted, exact = (model(data, proxies=["W"], accuracy=accuracy).fit() for accuracy in (stated, EXACT))
    assert counted.params.to_numpy() == pytest.approx(exact.params.to_numpy(), abs=1e-4)


def test_a_perfect_record_still_has_an_error():
    data = draw(20_000, 6, accuracy={"W": (0.97, 0.9)})
    exact, counted = (
        model(data, proxies=["W"], accuracy={"W": {"sensitivity": value, "specificity": 0.9}}).fit()
        for value in (1.0, (20, 20))
    )
    assert counted.bse["POM1"] > 2 * exact.bse["POM1"]


def test_accuracy_may_differ_by_arm():
    data = draw(100_000, 7, by_arm=0.1)
    inner = {"sensitivity": {0: 0.85, 1: 0.95}, "specificity": {0: 0.9, 1: 0.8}}
    outer = {0: EXACT["W"], 1: {"sensitivity": 0.95, "specificity": 0.8}}
    first, second = (model(data, proxies=["W"], accuracy={"W": form}).fit() for form in (inner, outer))
    assert errors(first, effect()) < 3
    pd.testing.assert_series_equal(first.params, second.params)


def test_a_count_that_the_arms_share_errs_in_both_alike():
    data, counted = draw(20_000, 8), (108, 120)
    common, by_arm = (
        model(data, proxies=["W"], accuracy={"W": {"sensitivity": value, "specificity": counted}}).fit()
        for value in (0.85, {0: 0.85, 1: 0.85})
    )
    assert by_arm.bse.to_numpy() == pytest.approx(common.bse.to_numpy(), rel=0.01)


def test_a_falling_proxy_is_positive_at_its_lower_level():
    data = draw(5000, 9)
    plain = model(data, proxies=["W"], accuracy=EXACT).fit()
    falling = model(data.assign(W=2 - data.W), proxies=["W"], accuracy=EXACT, order_by="-W").fit()
    assert falling.params.to_numpy() == pytest.approx(plain.params.to_numpy(), abs=1e-6)


def test_an_accuracy_that_the_data_rule_out_is_warned_of():
    with pytest.warns(ProxyCIWarning) as caught:
        model(draw(20_000, base=-4), proxies=["W"], accuracy={"W": {"sensitivity": 0.85, "specificity": 0.8}}).fit()
    assert any("stated accuracy cannot hold" in str(w.message) for w in caught)


@pytest.mark.parametrize("method", ["pooled", "likelihood"])
def test_two_proxies_in_two_arms_are_hui_and_walters_solution(method):
    cells = pd.MultiIndex.from_product([(0, 1)] * 4, names=["A", "Y", "W", "Z"]).to_frame(index=False)
    chances = [0.15 + 0.3 * cells.A, 0.1 + 0.75 * cells.Y, 0.2 + 0.7 * cells.Y]
    mass = np.prod([np.where(cells[name], p, 1 - p) for name, p in zip("YWZ", chances, strict=True)], axis=0)
    data = cells.loc[cells.index.repeat(np.rint(40_000 * mass).astype(int))]
    res = model(data, "A ~ 1", ["W", "Z"]).fit(method)
    assert res.params.to_numpy() == pytest.approx([0.3, 0.15, 0.45], abs=1e-4)
    assert res.latent.accuracy()["estimate"].to_numpy() == pytest.approx([0.85, 0.9, 0.9, 0.8], abs=1e-4)
    assert res.diagnostics()["variation"].status == "ok"
    assert list(res.compare().index) == ["pooled", "likelihood", "naive: W", "naive: Z"]


def test_two_proxies_survive_a_wrong_outcome_model():
    law = {"bend": 0.7, "slope": 1.0}
    assert errors(model(draw(100_000, 10, **law), proxies=["W", "Z"]).fit("pooled"), effect(**law)) < 3


@pytest.mark.parametrize("seed", range(4))
def test_two_proxies_without_variation_never_pass_in_silence(seed):
    with pytest.warns(ProxyCIWarning) as caught:
        model(draw(5000, seed, effect=0, slope=0), proxies=["W", "Z"]).fit("pooled")
    assert any(w.category is WeakProxyWarning and "too little variation" in str(w.message) for w in caught)


def test_a_stated_accuracy_stands_in_for_the_variation():
    res = model(draw(20_000, 11, effect=0, slope=0), proxies=["W", "Z"], accuracy=EXACT).fit()
    assert errors(res, expit(-1), "POM0") < 3
