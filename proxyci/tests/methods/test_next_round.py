"""``plan_validation``."""

import numpy as np
import pytest

from proxyci import ProxyCIError
from proxyci.tests.truth import THREE, checking, draw, effect, errors, model, validated

RARE = {"base": -3.75, "accuracy": dict.fromkeys(THREE, (0.8, 0.95))}


def follow(data, plan):
    return validated(data.assign(chart=data.Y.where(data.chart.notna() | plan.chosen)), validation_prob=plan.prob).fit()


def test_the_plan_beats_a_random_tenth():
    data = draw(100_000, **RARE)
    plan = model(data).fit().plan_validation(10_000)
    res = follow(checking(data, 0.0), plan)
    assert plan.chosen.sum() == 10_000
    assert plan.prob.sum() == pytest.approx(10_000)
    assert plan.prob.min() >= 0.025
    assert (res.bse["ATE"] / validated(data).fit().bse["ATE"]) ** 2 < 0.65
    # One draw's standard error turns on the few cases that it finds among rows that are seldom checked.
    draws = (plan.assign(chosen=np.random.default_rng(seed).random(len(plan)) < plan.prob) for seed in range(3))
    variances = [other.bse["ATE"] ** 2 for other in (res, *(follow(checking(data, 0.0), one) for one in draws))]
    assert plan.attrs["std_err"] == pytest.approx(np.sqrt(np.mean(variances)), rel=0.05)
    assert errors(res, effect(base=-3.75)) < 3


@pytest.mark.parametrize("n", [5000, 10_000, 50_000])
def test_the_plan_narrows_the_interval_too(n):
    data = draw(n, **RARE)
    fits = follow(checking(data, 0.0), model(data).fit().plan_validation(n // 10)), validated(data).fit()
    planned, random = (np.ptp(res.conf_int().loc["ATE"].to_numpy()) for res in fits)
    assert planned < random


def test_a_second_round_counts_the_first():
    data = draw(50_000, 1, shared=0.05)
    data = checking(data, np.where(data.W, 0.08, 0.02))
    plan = validated(data, validation_prob="p").fit().plan_validation(4000, seed=3)
    res, both = follow(data, plan), data.chart.notna() | plan.chosen
    assert abs(plan.chosen.sum() - 4000) <= 1
    assert not (plan.chosen & data.chart.notna()).any()
    assert (plan.prob >= data.p).all()
    assert (both / plan.prob).groupby(data.W).mean().to_numpy() == pytest.approx(1, abs=0.05)
    assert plan.attrs["std_err"] == pytest.approx(res.bse["ATE"], rel=0.1)


def test_whole_clusters_and_seeds():
    data = draw(4000, 2).assign(home=lambda d: d.index // 4).set_axis([f"r{i}" for i in range(4000)])
    res = model(data, groups="home").fit()
    plan = res.plan_validation(400, by="home")
    assert plan.index.equals(data.index)
    assert (plan.groupby(data.home).nunique() == 1).all(axis=None)
    assert plan.chosen.sum() == 400
    assert plan.equals(res.plan_validation(400, by=data.home))
    other = res.plan_validation(400, seed=1, by="home")
    assert other.prob.equals(plan.prob)
    assert not other.chosen.equals(plan.chosen)
    with pytest.raises(ProxyCIError, match="only 4,000"):
        res.plan_validation(4001)
    with pytest.raises(ProxyCIError, match=r"by=data\['town'\]"):
        res.plan_validation(400, by="town")
