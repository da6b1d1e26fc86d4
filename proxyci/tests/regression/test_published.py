"""Published corrections, real rows, and samples of cases and controls."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families as F

from proxyci import ProxyCIError, ProxyGLM
from proxyci.tests.design.test_case_control import TESTS, expected


def corrected(formula, cells, sensitivity, specificity, rows=False, **keywords):
    """Fit a two-by-two table of ``seen`` (yes, no) by W (yes, no)."""
    table = pd.DataFrame({"seen": [1, 1, 0, 0], "W": [1, 0, 1, 0], "n": cells})
    data, counts = (table.loc[table.index.repeat(cells)], None) if rows else (table, "n")
    stated = {"W": {"sensitivity": sensitivity, "specificity": specificity}}
    return ProxyGLM.from_formula(
        formula, data, hidden="L", proxies=["W"], accuracy=stated, freq_weights=counts, **keywords
    ).fit()


@pytest.mark.parametrize("rows", [False, True])
def test_a_misclassified_exposure_is_corrected_as_in_episensr(rows):
    """The tables are its examples from Fink and Lash (2003) and Chu and others (2006), and the figures its tests'."""
    smoking = [215, 1449, 668, 4296], 0.78, 0.99, rows
    assert_allclose(corrected("seen ~ L", *smoking).effects()["estimate"], 0.9491, atol=1e-4)
    assert_allclose(corrected("seen ~ L", *smoking, family=F.Poisson()).effects()["estimate"], 0.9614, atol=1e-4)
    res = corrected("seen ~ L", [126, 92, 71, 224], 0.94, 0.97, rows, case_control="seen")
    assert_allclose(res.effects().loc["L", ["lower", "upper"]], [3.2825, 7.6909], atol=1e-4)


def test_a_misclassified_outcome_is_corrected_as_in_episensr():
    deaths = [4558, 46305, 3428, 46085], 0.53, 0.99
    assert_allclose(corrected("L ~ seen", *deaths).effects()["estimate"], 1.4062, atol=1e-4)
    assert_allclose(corrected("L ~ seen", *deaths, family=F.Poisson()).effects()["estimate"], 1.3440, atol=1e-4)


def test_recall_bias_is_corrected_as_by_the_matrix_method():
    cells, sensitivity, specificity = [126, 92, 71, 224], {1: 0.95, 0: 0.8}, {1: 0.9, 0: 0.97}
    odds = []
    for case, seen in ((1, cells[:2]), (0, cells[2:])):
        errors = [[sensitivity[case], 1 - specificity[case]], [1 - sensitivity[case], specificity[case]]]
        odds.append(np.divide(*np.linalg.solve(errors, seen)))
    ratio = corrected("seen ~ L", cells, sensitivity, specificity).effects()["estimate"]
    assert_allclose(ratio, odds[0] / odds[1], rtol=1e-5)


def test_wilms_tumour_with_a_fifth_checked(read):
    data, rng = read("truth/wilms"), np.random.default_rng(0)

    def estimate(checked):
        keywords = {"hidden": "central_uh", "proxies": ["local_uh"], "validation": data.central_uh.where(checked)}
        res = ProxyGLM.from_formula("relapse ~ central_uh + stage34 + age2plus", data, **keywords).fit()
        return res.params["central_uh"]

    assert estimate(data.index >= 0) == pytest.approx(1.554, abs=5e-4)
    # The local reading alone gives 1.382, and the checked rows an SD of 0.235.
    draws = [estimate(rng.random(len(data)) < 0.2) for _ in range(40)]
    assert np.mean(draws) == pytest.approx(1.554, abs=3 * 0.16 / np.sqrt(40))
    assert np.std(draws) < 0.2


def sampled(formula, on, hidden="Y", **keywords):
    keywords = {"proxies": TESTS, "freq_weights": "n", "case_control": on} | keywords
    return ProxyGLM.from_formula(formula, expected(on), hidden=hidden, **keywords)


@pytest.mark.parametrize("method", ["efficient", "pooled"])
def test_sampling_on_an_outcomes_proxy_leaves_the_slopes(method):
    res = sampled("Y ~ A + x", "W").fit(method)
    assert res.params.to_dict() == pytest.approx({"A": 0.9, "x": 0.7}, abs=1e-3)
    assert res.effectiveness("A")["estimate"] == pytest.approx(1 - np.exp(0.9), abs=5e-3)
    assert list(res.wald_test_terms().table.index) == ["A", "x"]
    assert "depend on Y alone" in " ".join(str(res.summary(checks=False)).split())
    for risks in (res.predict, res.get_prediction, res.get_margeff, lambda: res.fittedvalues):
        with pytest.raises(ProxyCIError, match="case_prevalence"):
            risks()


@pytest.mark.parametrize(
    ("formula", "on", "first"), [("A ~ Y * x", "A", 1), ("A ~ Y * x", "W", 0), ("Y ~ A + x", "x", 0)]
)
def test_sampling_on_an_observed_outcome_or_on_the_right_side(formula, on, first):
    source = sampled(formula, on, case_control=None, freq_weights=(1e8 * expected().p).round()).fit()
    res = sampled(formula, on).fit()
    pd.testing.assert_series_equal(res.params, source.params[first:], atol=1e-3)
    with pytest.raises(ProxyCIError, match="marginal effects"):
        res.get_margeff()
    if not first:
        assert_allclose(res.predict(expected()), source.predict(expected()), atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "on", "keywords", "message"),
    [
        ("Y ~ A", "W", {"family": F.Poisson()}, "but a logistic one"),
        ("A ~ Y", "A", {"family": F.Gaussian()}, "but a logistic one"),
        ("Y ~ 0 + C(A)", "W", {}, "with an intercept"),
        ("Y ~ A", "x", {}, "no outcome, regressor or proxy"),
        ("A ~ Y", "W", {"accuracy": {"W": {"sensitivity": 0.9}}}, "stated accuracy"),
        ("Y ~ A", "W", {"measurement": {"W": "~ A"}}, "vary from row to row"),
        ("Y ~ A", "W", {"auxiliary": ["x"]}, "vary from row to row"),
    ],
)
def test_what_such_a_sample_does_not_identify_is_refused(formula, on, keywords, message):
    with pytest.raises(ProxyCIError, match=message):
        sampled(formula, on, **keywords)
