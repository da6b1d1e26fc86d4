"""Double robustness as a user meets it: a wrong formula, through ``fit``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from proxyci import LatentClassModel, ProxyCIError, ProxyOutcomeATE, ProxyOutcomeATT
from proxyci.tests.studies import GRID, MASS, draw, keep, population, random_study, rows

pytestmark = pytest.mark.filterwarnings("error::proxyci.ProxyCIWarning")
THREE, BRIDGED = ["X0", "X1", "X2"], ["efficient", "majority", "pooled"]
WEAK = ((0.7, 0.8),) * 3


def squared(a, c):
    return -2.5 + a + c + c**2


def u_shaped(a, c):
    return -2 + a + 1.2 * c**2 - 2 * a * c


def model(data, formula="A ~ C", kind=ProxyOutcomeATE, **keywords):
    return kind.from_formula(formula, data, **{"proxies": THREE, "weights": "w" if "w" in data else None, **keywords})


@pytest.mark.parametrize("seed", range(12))
def test_a_random_study_with_one_wrong_model_and_a_rule_for_testing_has_no_bias(seed):
    cells, truth, keywords = random_study(seed)
    res = model(rows(cells), **keywords).fit(BRIDGED[seed % 3])
    assert_allclose(res.params, truth, atol=0.003)


@pytest.mark.parametrize("method", BRIDGED)
def test_a_missing_square_does_not_bend_the_proxies_laws(method):
    cells, truth = population(squared, WEAK)
    assert_allclose(model(rows(cells, 20_000)).fit(method).params, truth, atol=1e-6)


def test_the_joint_fit_is_bent_and_stays_the_latent_class_model():
    cells, truth = population(squared, WEAK)
    data = rows(cells, 20_000)
    default, joint = model(data).fit("pooled"), model(data).fit("pooled", nuisance="joint")
    assert joint.params["POM0"] - truth[1] == pytest.approx(-0.071, abs=0.001)
    alone = LatentClassModel.from_formula("~ A + C", data, proxies=THREE, weights="w").fit()
    assert_allclose([default.latent.llf, joint.latent.llf], alone.llf, rtol=1e-10)
    assert_allclose(model(data).fit("likelihood").params, model(data).fit("likelihood", nuisance="joint").params)
    assert "from the joint maximum likelihood fit" in " ".join(str(default.summary(full=True)).split())
    assert "projected" not in str(joint.summary(full=True))
    with pytest.raises(ProxyCIError, match="nuisance='projected' is not known"):
        alone.model.fit(nuisance="projected")


@pytest.mark.parametrize("method", BRIDGED)
@pytest.mark.parametrize("rest", [1.0, 0.2, 0.0])
def test_a_u_shaped_risk_with_errors_that_vary(method, rest):
    cells, truth = population(u_shaped, slope=0.3)
    data = rows(keep(cells, "X2", np.where(cells.X0 == cells.X1, rest, 1.0)), 40_000)
    assert_allclose(model(data, measurement="~ C").fit(method).params, truth, atol=2e-4)


@pytest.mark.parametrize("method", BRIDGED)
def test_a_wrong_treatment_model_is_survived_and_two_wrong_models_are_not(method):
    cells, truth = population(squared, WEAK, treated=lambda c: 0.5 * c + 0.3 * c**2)
    data = rows(cells, 20_000)
    assert_allclose(model(data, outcome="~ A + C + I(C**2)").fit(method).params, truth, atol=1e-6)
    assert abs(model(data).fit(method).params["ATE"] - truth[0]) > 0.02


def test_the_effect_on_the_treated_and_folds_use_the_projected_laws():
    cells, _ = population(squared, WEAK)
    treated = MASS * expit(0.5 * GRID) / (MASS @ expit(0.5 * GRID))
    low, high = (treated @ expit(squared(a, GRID)) for a in (0, 1))
    half = rows(cells, 10_000)
    res = model(pd.concat([half, half]), kind=ProxyOutcomeATT).fit("pooled", folds=np.repeat([0, 1], len(half)))
    assert_allclose(res.params, [high - low, low, high], atol=0.002)


@pytest.mark.thorough
@pytest.mark.parametrize(("families", "measurement"), [("binned", None), ("gaussian", None), ("gaussian", "~ C")])
def test_markers_and_a_continuous_covariate(families, measurement):
    rng, n = np.random.default_rng(0), 30_000
    c = rng.normal(size=n)
    a = 1 * (rng.random(n) < expit(0.5 * c))
    y = rng.random(n) < expit(squared(a, c))
    markers = {name: 1.2 * y + rng.normal(size=n) + 0.3 * c * bool(measurement) for name in THREE}
    built = model(pd.DataFrame({"A": a, "C": c, **markers}), families=families, measurement=measurement)
    res, truth = built.fit("pooled"), expit(squared(0, c)).mean()
    assert abs(res.params["POM0"] - truth) < 3 * res.bse["POM0"]
    assert abs(built.fit("pooled", nuisance="joint").params["POM0"] - res.params["POM0"]) > 2 * res.bse["POM0"]


@pytest.mark.parametrize(
    ("method", "rest", "keywords"),
    [
        ("pooled", 1.0, {}),
        ("efficient", 1.0, {"measurement": "~ C"}),
        ("pooled", 0.3, {}),
        ("majority", 0.3, {"outcome": "~ A"}),
        ("efficient", 0.0, {}),
        ("efficient", 0.0, {"outcome": "~ A + C + I(C**2)"}),
    ],
)
def test_stacked_influence_is_the_derivative_of_the_whole_fit_in_the_population(method, rest, keywords):
    cells = population(lambda a, c: -1.5 + a + c + 0.4 * c**2)[0].drop(columns="Y")
    # A term that noise could explain is shrunk, so it takes many rows to stand for the limit.
    size = 2_000_000 if keywords.get("outcome") == "~ A" else 100_000
    data = rows(keep(cells, "X2", np.where(cells.X0 == cells.X1, rest, 1.0)), size)

    def fit(weights):
        return model(data.assign(w=weights), **keywords).fit(method, cov_type="stacked")

    res = fit(data.w)
    direction = np.tanh(res.influence["POM1"] + data.C * data.X0 - data.X2.isna())
    above, below = (fit(data.w * (1 + step * direction)).params for step in (0.002, -0.002))
    assert_allclose(np.average(res.influence.mul(direction, axis=0), 0, data.w), (above - below) / 0.004, rtol=0.005)


def test_the_default_outcome_model_holds_every_term_of_the_measurement_model():
    cells, truth = population(lambda a, c: -1 + a + c, treated=lambda c: 0 * c, slope=0.3)
    data = rows(cells, 20_000)
    res = model(data, "A ~ 1", measurement="~ C").fit("likelihood")
    assert_allclose(res.params, truth, atol=1e-6)
    mixed = model(data, "A ~ C", measurement={"X0": "~ C * A", "X2": "~ A:C + I(C**2)"})
    assert mixed.fit().latent.model.exog_names == ["Intercept", "A", "C", "C:A", "I(C ** 2)"]
    assert model(data, outcome="~ A", measurement="~ C").fit().latent.model.exog_names == ["Intercept", "A"]


def test_the_check_of_the_outcome_model():
    data = draw(population(squared)[0], 3000, 0)
    wrong, omitted, right, saturated = (
        model(data, formula, outcome=outcome).fit().diagnostics()["outcome"]
        for formula, outcome in [("A ~ C", None), ("A ~ C", "~ A"), ("A ~ C", "~ A + C + I(C**2)"), ("A ~ 1", None)]
    )
    assert [wrong.status, omitted.status, right.status] == ["problem", "problem", "ok"]
    assert "its form" in wrong.found and "leaving out C" in omitted.found
    assert saturated.status == "not testable"
