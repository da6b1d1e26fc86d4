"""An observed outcome that some rows lack."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from proxyci import ObservedOutcomeATE, ProxyCIError
from proxyci.tests.inputs import assert_same


def study(n):
    rng = np.random.default_rng(1)
    x, a = rng.normal(size=n), rng.integers(2, size=n)
    y = rng.random(n) < expit(-1 + 2 * a * x)
    data = pd.DataFrame({"A": a, "x": x, "Y": np.where(rng.random(n) < expit(-1 + 0.8 * x), np.nan, y)})
    return data, (expit(-1 + 2 * x) - expit(-1)).mean()


@pytest.mark.parametrize("options", [{}, {"cov_type": "stacked"}, {"n_folds": 3}])
def test_effect_is_that_of_all_rows_under_a_wrong_outcome_model(options):
    data, truth = study(20_000)
    res = ObservedOutcomeATE.from_formula("A ~ x", data, outcome="Y").fit(**options)
    complete = ObservedOutcomeATE.from_formula("A ~ x", data.dropna(), outcome="Y").fit()
    assert abs(res.params["ATE"] - truth) < 2.5 * res.bse["ATE"] < abs(complete.params["ATE"] - truth) / 2
    assert res.nobs == len(data) and "Outcome missing" in str(res.summary())


def test_expressions_words_and_counts():
    data = study(600)[0].assign(score=lambda d: 3 * d.Y + 1, told=lambda d: d.Y.map({0: "no", 1: "yes"}), n=2)
    plain = ObservedOutcomeATE.from_formula("A ~ x", data, outcome="Y").fit()
    for outcome in ("I(score > 2)", "told", "I(told == 'yes')", "I((score - 1) / 3)"):
        assert_same(ObservedOutcomeATE.from_formula("A ~ x", data, outcome=outcome).fit(), plain)
    doubled = ObservedOutcomeATE.from_formula("A ~ x", data, outcome="I(score > 2)", freq_weights="n").fit()
    assert_allclose(doubled.bse, plain.bse / 2**0.5, rtol=0.01)
    with pytest.raises(ProxyCIError, match="'Y' is missing in"):
        ObservedOutcomeATE.from_formula("A ~ x", data, outcome="Y", missing="raise")


def test_rows_without_an_outcome_do_not_narrow_the_interval_of_no_events():
    data = pd.DataFrame({"A": [1] * 200 + [0] * 80, "Y": [0] * 20 + [np.nan] * 180 + [0] * 71 + [1] * 9})
    limits = (ObservedOutcomeATE.from_formula("A ~ 1", d, outcome="Y").fit().conf_int() for d in (data, data.dropna()))
    assert_allclose(*(table.loc["POM1", 1] for table in limits), rtol=0.01)
