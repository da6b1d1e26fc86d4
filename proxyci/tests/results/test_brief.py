"""The default summary: short, in the user's words, and true to the results."""

import functools
import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import proxyci
from proxyci import ProxyGLM, ProxyOutcomeATE, ProxyOutcomeCATE
from proxyci.diagnostics.check import Check
from proxyci.results.checks import findings, verdict
from proxyci.simulation import DESIGNS, TRAIT_DESIGNS
from proxyci.tests.onset import cohorts

TESTS, RNG, N = ["W", "Z", "V"], np.random.default_rng(7), 3000
DF = DESIGNS["tests"].sample(N, seed=2)
DF = DF.assign(
    drug=DF.A.map({0: "placebo", 1: "statin"}),
    arm=np.where(DF.A == 0, "a", RNG.choice(["b", "c"], N)),
    diabetes=DF.Y.where(DF.index % 5 == 0),
    dose=DF.A + DF.C / 2 + RNG.normal(size=N),
    event=RNG.binomial(1, expit(DF.Y + DF.C - 1)),
    sex=RNG.choice(["f", "m"], N),
    weight=RNG.uniform(1, 3, N),
    site=RNG.integers(40, size=N),
)
GIVEN = {"data": DF, "proxies": TESTS}
MEASURED = {"data": TRAIT_DESIGNS["linear"].sample(1500, seed=0), "proxies": TESTS}
LONG = cohorts.Cohort().sample(1200, 0)


def score(theta, frame):
    x = np.array([np.ones(len(frame)), frame.A])
    return (x * (frame.L.to_numpy() - expit(theta @ x))).T


MODELS = {
    "effect": lambda: ProxyOutcomeATE.from_formula("drug ~ C", **GIVEN),
    "checked": lambda: ProxyOutcomeATE.from_formula("drug ~ C", validation="diabetes", **GIVEN),
    "three arms": lambda: ProxyOutcomeATE.from_formula(
        "arm ~ C", reference="a", weights="weight", groups="site", **GIVEN
    ),
    "markers": lambda: DESIGNS["paper3"].model(DESIGNS["paper3"].sample(1500, seed=0)),
    "subgroups": lambda: ProxyOutcomeCATE.from_formula("drug ~ C", modifiers="~ sex", **GIVEN),
    "modifier": lambda: ProxyOutcomeCATE.from_formula("drug ~ C", modifiers="~ weight", **GIVEN),
    "quantity": lambda: ProxyOutcomeATE.from_formula("A ~ C", support="continuous", anchor="W", **MEASURED),
    "observed": lambda: proxyci.ObservedOutcomeATE.from_formula("drug ~ C", DF, outcome="event"),
    "regression": lambda: ProxyGLM.from_formula("L ~ A + sex + C", hidden="L", **GIVEN),
    "regressor": lambda: ProxyGLM.from_formula("event ~ C + A + L", hidden="L", **GIVEN),
    "equation": lambda: proxyci.ProxyEquation(score, hidden="L", given="~ A + C", start=[0, 0], **GIVEN),
    "exposure": lambda: proxyci.ProxyTreatmentATE.from_formula("L ~ C + A", outcome="event", **GIVEN),
    "confounder": lambda: proxyci.ProxyConfounderATE.from_formula("A ~ C + L", hidden="L", outcome="event", **GIVEN),
    "dose": lambda: proxyci.ProxyOutcomeDose.from_formula("dose ~ C + A", **GIVEN),
    "risk": lambda: cohorts.model(LONG),
    "onset": lambda: proxyci.LatentOnsetModel.from_formula(f"~ A + {cohorts.CONFOUNDERS}", LONG, proxies=["W"]),
    "classes": lambda: proxyci.LatentClassModel.from_formula("~ A + C", **GIVEN),
    "trait": lambda: proxyci.LatentTraitModel.from_formula("~ A + C", **MEASURED),
}


@functools.cache
def fitted(name):
    return MODELS[name]().fit()


def flowed(summary):
    return " ".join(str(summary).split())


def lead(summary):
    return flowed(re.split("[=-]{78,}", str(summary))[1])


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_a_short_summary_in_plain_words_over_the_same_tables(name):
    results = fitted(name)
    short, full = results.summary(), results.summary(full=True)
    assert len(str(short).splitlines()) <= 45
    assert not re.search(r"POM|[Pp]roject|bridge|Ω|influence|stacked|first-order|leaves? open|\bnan\b", str(short))
    assert [table.data for table in short.tables] == [table.data for table in full.tables]
    assert short.as_csv() == full.as_csv()
    assert sum(line.startswith("Checks") for line in str(short).splitlines()) == 1
    words = lead(short).split()[0]
    assert all(words in text and "POM" not in text for text in (short.as_html(), short.as_latex()))
    results.save(file := io.BytesIO(), remove_data=True)
    assert str(type(results).load(io.BytesIO(file.getvalue())).summary()) == str(short)


@pytest.mark.parametrize(
    ("build", "figure"),
    [
        (
            lambda data: ProxyOutcomeATE.from_formula("drug ~ C", data, proxies=TESTS),
            lambda p: f"{100 * p.ATE:.1f} per",
        ),
        (
            lambda data: ProxyGLM.from_formula("L ~ A", data, hidden="L", proxies=TESTS),
            lambda p: f"{np.exp(p.A):.2f} (",
        ),
        (lambda data: proxyci.LatentClassModel.from_formula("~ A", data, proxies=TESTS), lambda p: f"{p.A:.4f}"),
    ],
)
def test_pooled_fits_are_told_by_the_pooled_numbers(build, figure):
    fits = [build(data).fit() for data in (DF, DF.assign(W=np.where(DF.site < 8, DF.Y, DF.W)))]
    pooled = proxyci.pool(fits)
    assert figure(pooled.params) != figure(fits[0].params)
    assert figure(pooled.params) in flowed(pooled.summary())
    assert len(str(pooled.summary()).splitlines()) <= 45


def test_the_answer_has_the_users_names_and_the_results_numbers():
    results = fitted("checked")
    (ate, low, high), (lower, upper) = 100 * results.params, 100 * results.conf_int(0.1).loc["ATE"]
    expected = (
        f"The risk of type 2 diabetes would be {high:.1f}% if everyone had drug = statin, and {low:.1f}% with drug = "
        f"placebo: a difference of {ate:.1f} percentage points (90% CI {lower:.1f} to {upper:.1f})."
    )
    assert lead(results.summary(0.1, yname="type 2 diabetes")) == expected
    assert "(checked in diabetes)" in lead(results.summary())
    assert f"Risk if drug = statin {results.params.POM1:.4f}" in flowed(results.summary())
    assert f"Risk ratio {results.effects().estimate.RR:.4f}" in flowed(results.summary())
    assert f"first {results.params.ATE:.4f}" in flowed(results.summary(xname=["first", "second", "third"]))


def test_the_answer_is_about_the_right_people_arm_and_term():
    treated = proxyci.ProxyOutcomeATT.from_formula("drug ~ C", **GIVEN).fit()
    assert lead(treated.summary()).startswith("Among those with drug = statin, the risk")
    arms = fitted("three arms")
    arm = arms.params.iloc[:2].abs().idxmax()[4]
    assert f"be {100 * arms.params[f'POM[{arm}]']:.1f}% if everyone had arm = {arm}," in lead(arms.summary())
    for name, term in (("regression", "A"), ("regressor", "L")):
        assert f"odds ratio for {term} is {np.exp(fitted(name).params[term]):.2f} (" in lead(fitted(name).summary())
    assert "risk of event = 1 would be" in lead(fitted("exposure").summary())
    subgroups = fitted("subgroups")
    assert lead(subgroups.summary()).endswith(f"for {subgroups.subgroups().estimate.idxmax()}.")
    assert f"Test of interaction: p = {subgroups.modification_test().pvalue:.3f}" in flowed(subgroups.summary())


def test_an_unordered_outcome_is_told_by_the_value_that_moves_most():
    data, kinds = DESIGNS["paper3"].sample(1500, seed=0), ("none", "viral", "bacterial")
    data["kind"] = data.Y.map(dict(enumerate(kinds))).where(data.index % 3 == 0)
    keywords = {"proxies": TESTS, "validation": "kind", "support": kinds, "labelling": "value"}
    results = ProxyOutcomeATE.from_formula("A ~ C", data, **keywords).fit()
    treated = 100 * results.params["POM1[Y=none]"]
    assert lead(results.summary(yname="infection")).startswith(
        f"The risk of 'none' for infection would be {treated:.1f}%"
    )
    assert f"Risk of viral if A = 0 {results.params['POM0[Y=viral]']:.4f}" in flowed(results.summary())


def test_a_failed_check_is_in_the_answer_and_says_what_to_do():
    copied = DF.assign(U=np.where(RNG.random(N) < 0.9, DF.W, 1 - DF.W))
    results = ProxyOutcomeATE.from_formula("A ~ C", copied, proxies=[*TESTS, "U"]).fit()
    assert lead(results.summary()).endswith("But a check failed: see below.")
    assert results.diagnostics()["dependence"].advice in flowed(results.summary())
    assert "check" not in lead(results.summary(checks=False))


def test_a_finding_that_does_not_move_the_estimate_is_no_problem():
    small = Check("problem", "", "It misfits.", "Enlarge it.", brief="it misfits", name="outcome")
    checks = {"outcome": small, "overlap": Check("ok", "", "", name="overlap")}
    assert findings(checks) == [
        "Checks: 1 minor finding, of little effect on the estimate. 1 passed.",
        "Outcome model (minor): it misfits. Enlarge it.",
    ]
    grave = Check("problem", "", "", name="arms", grave=True)
    assert verdict(checks | {"arms": grave}) == "Checks: 1 problem and 1 minor finding. Do not trust this estimate."


def test_long_names_and_formulas_still_fit():
    names = [f"a_rather_long_name_of_a_test_{name}" for name in TESTS]
    covariates = pd.DataFrame(RNG.normal(size=(N, 9))).add_prefix("a_long_covariate_")
    data = DF.rename(columns=dict(zip(TESTS, names, strict=True))).join(covariates)
    model = ProxyOutcomeATE.from_formula(f"drug ~ C + {' + '.join(covariates)}", data, proxies=names, groups="site")
    assert len(str(model.fit("adaptive").summary()).splitlines()) <= 45


def test_what_a_user_adds_or_edits_is_printed():
    summary = fitted("effect").summary()
    summary.add_extra_txt("A note of mine.")
    assert "A note of mine." in str(summary)
    assert "POM0" not in str(summary)
    summary.tables[1][1][0].data = "Mine"
    assert re.search("^Mine .*\nPOM0", str(summary), re.MULTILINE)


def test_what_the_first_sentence_alone_would_mislead_on_is_said():
    product = ProxyGLM.from_formula("L ~ A * C", hidden="L", **GIVEN).fit()
    assert lead(product.summary(checks=False)).endswith("shares a variable with A:C, so read them together.")
    coded = ProxyOutcomeATE.from_formula("A ~ C", support=[1, 2], **GIVEN).fit()
    assert "Risk ratio of Y = 2" in flowed(coded.summary(checks=False))
    sampled = ProxyGLM.from_formula("event ~ L", hidden="L", case_control="event", **GIVEN).fit()
    assert "not in their population" in lead(sampled.latent.summary(checks=False))


LONG_NAMES = {"W": "diagnosis_code", "Z": "pharmacy_claim", "V": "self_reported_dm"}
WIDE = DF.rename(columns=LONG_NAMES).assign(
    **{f"baseline_covariate_{i}": RNG.normal(size=N) for i in range(12)},
    **{f"laboratory_test_{i}": DF.Y ^ (RNG.random(N) < 0.1) for i in range(2)},
    stratum=DF.site % 5,
)


@pytest.mark.parametrize("left", ["", "L"])
def test_a_wide_survey_has_a_short_summary(left):
    formula = f"{left} ~ A + C + " + " + ".join(WIDE.filter(like="baseline"))
    model, hidden = (ProxyGLM, {"hidden": left}) if left else (proxyci.LatentClassModel, {})
    proxies = [*LONG_NAMES.values(), *WIDE.filter(like="laboratory")]
    results = model.from_formula(formula, WIDE, proxies=proxies, weights="weight", strata="stratum", **hidden).fit()
    text = str(results.summary())
    assert len(text.splitlines()) <= 45
    assert "baseline_covariate_11" in text
    assert "laboratory_test_1" in text or left


def test_a_summary_names_only_the_models_that_were_used():
    assert "Treatment model" not in str(MODELS["effect"]().fit("likelihood").summary())
    assert "Treatment model" in str(MODELS["exposure"]().fit("likelihood").summary())
    checked = ProxyGLM.from_formula("L ~ A", hidden="L", validation="diabetes", **GIVEN).fit()
    assert "penalised" not in str(checked.summary())
