"""The checks of models without arms, whose proxies' errors may depend on the outcome or on a regressor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from proxyci import ProxyCIError, ProxyEquation, ProxyGLM

TESTS = ["W", "Z", "V"]


def draw(n=6000, seed=0, recall=0.0, binary=True, tests=TESTS):
    """A hidden exposure, which those with a high outcome report more often on W."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=n)})
    d["E"] = rng.binomial(1, expit(0.6 * d.x - 0.3))
    mean = -0.6 + 0.8 * d.E + 0.5 * d.x
    d["ill"] = rng.binomial(1, expit(mean)) if binary else mean + rng.normal(size=n)
    for name in tests:
        d[name] = rng.binomial(1, expit(logit(np.where(d.E, 0.82, 0.12)) + (name == "W") * recall * d.ill))
    return d


def regression(data, formula="ill ~ E + x", proxies=TESTS, **keywords):
    return ProxyGLM.from_formula(formula, data, hidden="E", proxies=proxies, **keywords)


@pytest.mark.parametrize("binary", [True, False])
def test_recall_bias_is_found_and_the_advised_call_mends_it(binary):
    data = draw(recall=1.2 if binary else 0.6, binary=binary)
    res = ProxyGLM.from_formula("ill ~ E + x", data, hidden="E", proxies=TESTS).fit("pooled")
    check = res.diagnostics()["differential"]
    assert res.diagnostics().problems[0] == "differential"
    assert check.grave
    assert "differ with ill for W" in check.found
    mended = eval(check.calls[0])
    assert abs(mended.params["E"] - 0.8) < 2.5 * mended.bse["E"] < res.params["E"] - 0.8
    assert not mended.diagnostics().problems
    assert "Y" not in str(mended.summary()).replace("(", " ").replace(",", " ").split()


def test_a_hidden_outcomes_errors_are_tested_along_each_regressor():
    data = draw(recall=0.6, binary=False).rename(columns={"ill": "dose"})
    check = regression(data, "E ~ dose + x").fit().diagnostics()["differential"]
    assert check.table["chi2"].idxmax() == "W with dose"
    assert len(check.table) == 6


def test_sound_studies_are_left_in_peace():
    """The true model of the exposure given the outcome is no linear logit."""
    problems = []
    for seed in range(8):
        data = draw(3000, seed, binary=False)
        data["ill"] += 1.5 * data.E * data.x + data.x**2
        problems += regression(data, "ill ~ E * x + I(x**2)").fit(seed=seed).diagnostics().problems[:1]
    assert len(problems) <= 1


def test_the_likelihood_method_is_told_of_its_wrong_working_model():
    data = draw(20_000, binary=False)
    data["ill"] += 2 * data.E * data.x
    res = ProxyGLM.from_formula("ill ~ E + x", data, hidden="E", proxies=TESTS).fit("likelihood")
    assert res.diagnostics()["working"].status == "problem"
    assert "given=" in res.diagnostics()["working"].calls[0]
    assert not res.model.fit().diagnostics().problems


def test_a_misfit_that_spares_the_proxies_laws_is_found_by_the_pooled_method():
    data = draw(20_000, binary=False)
    data["ill"] += 2 * data.E * data.x

    def psi(theta, frame):
        x = np.column_stack([np.ones(len(frame)), frame.E, frame.x, frame.E * frame.x])
        return x * (frame.ill.to_numpy() - x @ theta)[:, None]

    model = ProxyEquation(psi, data, hidden="E", proxies=TESTS, given="~ ill * x", start=[0, 0, 0, 0])
    check = model.fit("likelihood").diagnostics()["working"]
    assert (check.status, check.grave) == ("problem", True)
    assert_allclose(eval(check.calls[0]).params, [-0.6, 0.8, 0.5, 2], atol=0.08)
    sound = regression(draw(3000, binary=False)).fit("likelihood")
    assert "working" not in sound.diagnostics().problems
    assert sound.diagnostics()["pooled"].brief.endswith("for E")


def test_four_proxies_are_left_out_in_turn_and_checked_rows_are_heard():
    data = draw(3000, recall=2.0, tests=[*TESTS, "U"])
    data["chart"] = data.E.where(data.index < 800)
    assert len(regression(data, proxies=[*TESTS, "U"]).fit().diagnostics()["leave_one_out"].table) == 4
    check = regression(data, validation="chart").fit().diagnostics()["validation"]
    assert check.status == "problem"
    assert "W with ill where E = " in check.found


def test_an_accuracy_by_outcome_gives_the_textbook_correction():
    table = pd.DataFrame({"ill": [1, 1, 0, 0], "W": [1, 0, 1, 0], "n": [215, 1449, 668, 4296]})
    sensitivity, specificity = {1: 0.9, 0: 0.78}, {1: 0.97, 0: 0.99}
    accuracy = {"W": {"sensitivity": sensitivity, "specificity": specificity}}
    res = regression(table, "ill ~ E", ["W"], accuracy=accuracy, freq_weights="n").fit()
    shares = {1: 215 / 1664, 0: 668 / 4964}
    true = {y: (shares[y] + specificity[y] - 1) / (sensitivity[y] + specificity[y] - 1) for y in (0, 1)}
    assert_allclose(res.params["E"], logit(true[1]) - logit(true[0]), rtol=1e-6)
    assert "where ill = 1" in str(res.summary())
    with pytest.raises(ProxyCIError, match="nor an observed binary outcome"):
        regression(draw(500, binary=False), proxies=["W"], accuracy=accuracy)
