"""The short cuts that the checks take in a large study lose nothing."""

import copy
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from proxyci import ObservedOutcomeATE, ProxyGLM, ProxyOutcomeATE, ProxyOutcomeCATE
from proxyci.diagnostics import agreement, continuum, stepwise, suite, trait
from proxyci.tests.shared import draw, names
from proxyci.tests.trait import studies as traits

pytestmark = pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")


def z(pvalues):
    return -ndtri(np.asarray(pvalues) / 2)


def flipped(data, share):
    """Make X2 positive in a share of the treated."""
    return data.assign(X2=data.X2.mask((data.A == 1) & (np.random.default_rng(1).random(len(data)) < share), 1))


def with_and_without(monkeypatch, model, *thresholds, **options):
    """Return the checks, and those with no study counted as large."""
    quick = model.fit(**options).diagnostics()
    for module, name in thresholds:
        monkeypatch.setattr(module, name, 10**9)
    return quick, model.fit(**options).diagnostics()


@pytest.mark.parametrize(
    ("law", "keywords"),
    [
        ({}, {}),
        ({}, {"formula": "A ~ 1", "outcome": "~ A + C"}),
        ({"bend": 0.8}, {}),
        ({"gaps": 0.08}, {}),
        ({}, {"weights": "w", "groups": "site"}),
    ],
    ids=["plain", "wrong propensity", "wrong outcome model", "gaps", "survey"],
)
def test_hausman_tests_equal_those_with_the_whole_sandwich(monkeypatch, law, keywords):
    data = flipped(draw(45_000, **law), 0.03)
    model = ProxyOutcomeATE.from_formula(data=data, proxies=names(), **{"formula": "A ~ C"} | keywords)
    quick, whole = with_and_without(monkeypatch, model, (agreement, "LARGE_CLASS"))
    assert "pooled" in whole.problems and quick.problems == whole.problems
    assert quick["pooled"].pvalue != whole["pooled"].pvalue
    assert_allclose(z(quick["pooled"].pvalue), z(whole["pooled"].pvalue), rtol=0.05)
    assert_allclose(*(z(own["leave_one_out"].table["pvalue"]) for own in (quick, whole)), rtol=0.05, atol=0.05)


@pytest.mark.parametrize("design", [{}, {"weights": "w", "groups": "site"}])
def test_collapsed_rows_have_the_checks_of_all(monkeypatch, design):
    data = flipped(draw(30_000, count=3), 0.04).eval("C = 1 * (C > 0)").assign(w=lambda d: d.w.round())
    model = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=names(3), **design)
    quick, whole = with_and_without(monkeypatch, model, (suite, "PRECISE_ROWS"))
    assert "arms" in whole.problems and quick.problems == whole.problems
    assert_allclose(quick["arms"].table["chi2"], whole["arms"].table["chi2"], rtol=0.1, atol=0.1)
    assert_allclose(quick["arms"].estimate, whole["arms"].estimate, rtol=1e-5)
    for name in ("strength", "pooled", "overlap", "balance"):
        assert_allclose(quick[name].table, whole[name].table, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("kind", ["observed", "validated", "hidden"])
@pytest.mark.parametrize("given", ["n_folds", "propensity"])
def test_collapsed_rows_keep_what_is_given_by_row(monkeypatch, kind, given):
    data = draw(21_000, count=3).eval("C = 1 * (C > 0)")
    options = {"n_folds": 2} if given == "n_folds" else {"propensity": np.where(data.w > 1, 0.5, 0.005)}
    if kind == "observed":
        model = ObservedOutcomeATE.from_formula("A ~ C", data, outcome="Y")
    else:
        model = ProxyOutcomeATE.from_formula(
            "A ~ C", data, proxies=names(3), validation="chart" * (kind == "validated") or None
        )
    quick, whole = with_and_without(monkeypatch, model, (suite, "PRECISE_ROWS"), **options)
    for name in set(whole) & {"validation", "pooled", "overlap", "balance"}:
        assert quick[name].found == whole[name].found
        assert_allclose(quick[name].table, whole[name].table, rtol=1e-3, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(("fault", "size"), [("arms", 0.015), ("dependence", 0.02), ("outcome", 0.06)])
def test_a_fault_that_only_all_the_rows_can_show_is_found(fault, size):
    data = draw(300_000, count=3, levels=None, **{"bend": size} if fault == "outcome" else {})
    if fault == "arms":
        data["X2"] += 2 * size * data.A
    elif fault == "dependence":
        data[["X1", "X2"]] += np.sqrt(size) * np.random.default_rng(1).normal(size=(len(data), 1))
    whole, part = (
        ProxyOutcomeATE.from_formula("A ~ C", rows, proxies=names(3)).fit() for rows in (data, data[:10_000])
    )
    assert whole.diagnostics()[fault].pvalue < 1e-4 < 0.01 < part.diagnostics()[fault].pvalue


def test_the_first_rows_settle_only_that_classes_fit_better(monkeypatch):
    markers = ProxyOutcomeATE.from_formula("A ~ C", draw(21_000, count=3, levels=None), proxies=names(3))
    measures = ProxyOutcomeATE.from_formula("A ~ C", traits.draw("linear", 21_000), proxies=traits.THREE)
    quick = [model.fit().diagnostics()["trait"] for model in (markers, measures)]
    assert [check.status for check in quick] == ["ok", "problem"]
    assert quick[0].table["rows"].max() < 1200 and quick[1].table["rows"].min() > 3500
    monkeypatch.setattr(continuum, "PRECISE_ROWS", 10**9)
    assert markers.fit().diagnostics()["trait"].status == "ok"


def test_a_trait_s_own_effects_are_tested_as_with_the_whole_sandwich(monkeypatch):
    data = traits.draw("curved", 25_000)
    model = traits.model(data.assign(V=data.V + 0.05 * data.A))
    quick, whole = with_and_without(monkeypatch, model, (trait, "LARGE_CLASS"))
    assert quick["effects"].status == "problem" and quick["effects"].pvalue != whole["effects"].pvalue
    assert_allclose(z(quick["effects"].pvalue), z(whole["effects"].pvalue), rtol=0.02)


def shared_errors(n):
    """X1 copies X0 in a twentieth of the rows."""
    data = draw(n, count=3)
    data = data.assign(X1=data.X1.mask(np.random.default_rng(1).random(n) < 0.05, data.X0))
    return ProxyOutcomeATE.from_formula("A ~ C", data, proxies=names(3)).fit()


def test_a_large_studys_summary_names_the_failed_tests_and_leaves_the_refits_to_diagnostics(monkeypatch):
    res, refits, refit = shared_errors(60_000), [], stepwise.Candidate.refit
    monkeypatch.setattr(stepwise.Candidate, "refit", lambda *given, **more: refits.append(1) or refit(*given, **more))
    screened = str(res.summary(full=True))
    assert not refits
    assert (
        "Do not trust this estimate" in screened
        and "X0 and X1" in screened
        and "by about" in " ".join(screened.split())
    )
    bare = copy.copy(res)
    bare.remove_data()
    assert str(bare.summary(full=True)) == screened

    check = res.diagnostics()["dependence"]
    assert refits and check.status == "problem" and check.grave and check.calls
    assert check.brief[:20] in str(res.summary(full=True))


def test_a_screen_never_says_that_a_fault_is_of_little_effect():
    data = draw(60_000, count=3, bend=0.8)
    res = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=names(3)).fit()
    text = str(res.summary(full=True))
    assert "unresolved" in text and "little effect" not in text
    assert not any(check.grave for check in res.diagnostics().values())
    assert "Do not trust" not in text


def test_a_sound_large_study_is_checked_once(monkeypatch):
    res = ProxyOutcomeATE.from_formula("A ~ C", draw(60_000, count=3), proxies=names(3)).fit()
    assert "no fault found" in str(res.summary())
    monkeypatch.setattr(suite, "run_checks", None)
    assert res.diagnostics().problems == []


@pytest.mark.parametrize("law", [{}, {"gaps": 0.08}, {"levels": None}], ids=["tests", "gaps", "markers"])
def test_leaving_one_out_of_a_sound_study_needs_no_refit(monkeypatch, law):
    model = ProxyOutcomeATE.from_formula("A ~ C", draw(45_000, **law), proxies=names())
    quick, whole = (
        own["leave_one_out"].table for own in with_and_without(monkeypatch, model, (agreement, "LARGE_CLASS"))
    )
    assert_allclose(quick["estimate"], whole["estimate"], atol=0.05 * whole["se"].min())
    assert_allclose(z(quick["pvalue"]), z(whole["pvalue"]), atol=0.15)


def _peak(step):
    tracemalloc.start()
    found = step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found, peak


@pytest.mark.thorough
def test_the_summary_of_many_subgroups_needs_about_the_memory_of_their_fit():
    data = draw(40_000, count=3).assign(S=np.arange(40_000) % 60)
    model = ProxyOutcomeCATE.from_formula("A ~ C", data, proxies=names(3), modifiers="~ C(S)")
    results, fit = _peak(model.fit)
    assert _peak(results.summary)[1] < 1.5 * fit


def test_the_naive_estimates_of_a_wide_regression_need_about_the_memory_of_its_fit():
    data = draw(30_000, count=3).assign(S=np.arange(30_000) % 15)
    results, fit = _peak(ProxyGLM.from_formula("A ~ L + C * C(S)", data, hidden="L", proxies=names(3)).fit)
    assert _peak(results.compare)[1] < 2.5 * fit
