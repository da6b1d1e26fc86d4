"""The checks as a reader meets them, in the summary and in print, and the errors that no check can see."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxyci import AssumptionWarning, ProxyCIError, ProxyOutcomeATE
from proxyci.results import proxy
from proxyci.simulation import DESIGNS
from proxyci.tests import shared, studies
from proxyci.tests.truth import draw, model, said

OBESITY = ["self_obese", "told_overweight", "feels_overweight", "big_waist"]
MISSES = [
    ("nhanes_obesity", "female ~ age + C(race) + college", OBESITY, 0.082),
    ("nhanes_obesity", "college ~ age + C(race) + female", OBESITY, -0.075),
    ("nhanes_smoking", "female ~ age + C(race) + college", ["says_smokes", "home_smoker", "cadmium_high"], -0.104),
    ("wilms", "age2plus ~ study4", ["local_uh", "relapse", "stage34"], 0.024),
]


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
@pytest.mark.parametrize(("file", "formula", "proxies", "reference"), MISSES)
def test_the_summary_disowns_each_real_miss(read, file, formula, proxies, reference):
    res = ProxyOutcomeATE.from_formula(formula, read(f"truth/{file}"), proxies=proxies).fit()
    text = said(res)
    assert abs(res.params["ATE"] - reference) > 1.96 * res.bse["ATE"]
    assert "Do not trust this estimate" in text
    assert "Independent errors PROBLEM" in text
    assert ("outside [0, 1]" in text.split("Rows used")[0]) == (file == "wilms")


@pytest.mark.thorough
def test_the_proxy_that_spoils_a_real_estimate_is_named_with_its_size(read):
    res = ProxyOutcomeATE.from_formula(MISSES[0][1], read("truth/nhanes_obesity"), proxies=OBESITY).fit()
    assert "Leaving one out PROBLEM big_waist; moves ATE by 0.073" in said(res)
    assert_allclose(res.diagnostics()["leave_one_out"].estimate, 0.091, atol=1e-3)


def test_checks_run_once_and_only_when_needed(monkeypatch):
    runs, run = [], proxy.effect_checks
    monkeypatch.setattr(proxy, "effect_checks", lambda *given: runs.append(1) or run(*given))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = model(shared.draw(3000, by_arm=(2,)), proxies=shared.names()).fit()
        assert "Checks" not in str(res.summary(checks=False))
        assert not runs
        for form in ("as_text", "as_html", "as_latex", "as_csv"):
            text = getattr(res.summary(full=True), form)()
            assert text.index("POM1") < text.index("Errors by arm") < text.index("Ratios of the risk")
        res.diagnostics()
    assert len(runs) == 1
    with pytest.raises(ProxyCIError, match="True or False"):
        res.summary(checks="no")


def test_a_small_study_says_what_it_leaves_open():
    small, large = (model(draw(n)).fit().diagnostics()["dependence"] for n in (400, 200_000))
    assert (small.status, large.status) == ("inconclusive", "ok")
    assert "cannot rule out a correlation of up to" in small.found


@pytest.mark.thorough
def test_a_fault_too_small_to_matter_is_told_from_one_that_does():
    data = shared.draw(20_000, count=6, loading=0.5, among=(4, 5))
    assert "1 minor finding, of little effect" in said(model(data, proxies=shared.names(6)).fit())
    data = shared.draw(20_000, loading=2.0, among=(0, 1))
    assert "Do not trust" in said(model(data, proxies=shared.names()).fit())


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["paper1", "paper3"])
def test_sound_studies_are_left_in_peace(name):
    fits = [DESIGNS[name].model(DESIGNS[name].sample(1000, seed=seed)).fit(seed=seed) for seed in range(15)]
    assert sum("PROBLEM" in str(res.summary()) for res in fits) <= 2


def test_problems_come_first_and_each_pass_has_one_line():
    checks = model(shared.draw(5000, by_arm=(2,)), proxies=shared.names()).fit().diagnostics()
    text, html = str(checks), checks._repr_html_()
    for form in (text, html):
        assert form.index("Errors by arm") < form.index("Proxy strength") < form.index("No data can check")
    assert len(text.split("\n\n")[-2].split("\n")) == len(checks) - len(checks.problems)
    assert max(map(len, text.split("\n"))) <= 78
    assert str(checks["overlap"]).startswith("Overlap: ok\n  Checked:")


def test_an_error_that_all_proxies_share_passes_every_check_and_is_undone():
    cells, _ = studies.population()
    high = cells.groupby(["A", "C"]).apply(lambda own: own.p @ own.Y / own.p.sum())
    risk = high.loc[list(zip(cells.A, cells.C, strict=True))].to_numpy()
    seen = 0.8 * risk + 0.05 * (1 - risk)
    blurred = cells.assign(p=cells.p * np.where(cells.Y, seen / risk, (1 - seen) / (1 - risk)))
    res = model(studies.rows(blurred, 20_000), proxies=shared.names(3), weights="w").fit()
    assert not res.diagnostics().problems
    for name, truth in zip(res.params.index, studies.population()[1], strict=True):
        table = res.shared_error([1.0, 0.8], [1.0, 0.95], parameter=name)
        assert_allclose(table["estimate"].iloc[[0, 3]], [res.params[name], truth], atol=1e-4)
        assert_allclose(table["se"].iloc[3], res.bse[name] / 0.75)
        assert_allclose(table[["lower", "upper"]].iloc[0], res.conf_int().loc[name])
    assert res.plot_shared_error(specificity=[1.0, 0.95]).axes[0].has_data()


def test_impossible_shared_errors_are_named():
    res = model(draw(3000)).fit()
    with pytest.warns(AssumptionWarning, match="outside"):
        res.shared_error(0.9, 0.6)
    for given, cause in [((90, 1), "at most 1"), ((0.5, 0.5), "coin"), ((1, "high"), "specificity must")]:
        with pytest.raises(ProxyCIError, match=cause):
            res.shared_error(*given)
    with pytest.raises(ProxyCIError, match="two classes"):
        DESIGNS["paper3"].model(DESIGNS["paper3"].sample(1000, seed=0)).fit().shared_error()
