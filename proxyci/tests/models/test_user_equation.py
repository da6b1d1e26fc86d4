"""The user's own estimating function: against the models that it can restate, and with every mistake in it."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from proxyci import ProxyCIError, ProxyEquation, ProxyEquationResults, ProxyGLM, ProxyOutcomeATE, pool

TESTS = ["W", "Z", "V"]
NAMES = {"Intercept": 0, "A": 0, "x": 0}


def draw(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=n), "old": rng.integers(2, size=n), "w": rng.uniform(1, 3, n)})
    d["clinic"] = rng.integers(40, size=n)
    d["A"] = rng.binomial(1, expit(0.5 * d.x + 0.6 * d.old - 0.3))
    d["Y"] = rng.binomial(1, expit(-1 + 0.8 * d.A + 0.5 * d.x + 0.4 * d.old))
    for name, sensitivity, specificity in zip(TESTS, (0.85, 0.8, 0.75), (0.85, 0.9, 0.9), strict=True):
        d[name] = rng.binomial(1, np.where(d.Y, sensitivity, 1 - specificity))
    return d.assign(chart=d.Y.where(rng.random(n) < 0.15 + 0.25 * d.W))


def logistic(theta, frame):
    x = np.column_stack([np.ones(len(frame)), frame.A, frame.x])
    return x * (frame.Y.to_numpy() - expit(x @ theta))[:, None]


def model(psi, data=None, **keywords):
    keywords = {"hidden": "Y", "proxies": TESTS, "given": "~ A + x", "start": NAMES} | keywords
    return ProxyEquation(psi, draw() if data is None else data, **keywords)


@pytest.mark.parametrize(
    ("method", "keywords", "n"),
    [
        ("efficient", {}, 12_000),
        ("pooled", {"weights": "w", "groups": "clinic"}, 3000),
        ("likelihood", {}, 3000),
        ("validated", {"validation": "chart"}, 3000),
    ],
)
def test_given_the_same_score_it_is_the_regression(method, keywords, n):
    data = draw(n)
    own = model(logistic, data, **keywords).fit(method)
    peer = ProxyGLM.from_formula("Y ~ A + x", data, hidden="Y", proxies=TESTS, **keywords).fit(method)
    pd.testing.assert_series_equal(own.params, peer.params, rtol=1e-7)
    assert_allclose(own.cov_params(), peer.cov_params(), rtol=1e-5)


def aipw(theta, frame):
    """Stack a saturated propensity and outcome regression under the two means."""
    a, y, old = (frame[name].to_numpy() for name in ("A", "Y", "old"))
    propensity, means = theta[3:5][old], theta[5:].reshape(2, 2)[:, old]
    terms = means + np.array([(1 - a) / (1 - propensity), a / propensity]) * (y - means)
    cells = [(old == c) * (a - propensity) for c in (0, 1)]
    cells += [(a == arm) * (old == c) * (y - means[arm]) for arm in (0, 1) for c in (0, 1)]
    return np.column_stack([terms[1] - terms[0] - theta[0], terms[0] - theta[1], terms[1] - theta[2], *cells])


@pytest.mark.parametrize(
    ("method", "keywords"), [("majority", {}), ("efficient", {}), ("validated", {"validation": "Y"})]
)
def test_given_the_aipw_score_it_is_the_average_effect(method, keywords):
    data, options = draw(), {"cov_type": "stacked"}
    own = model(aipw, data, given="~ A * old", start=[0] + [0.5] * 8, **keywords).fit(method, **options)
    peer = ProxyOutcomeATE.from_formula("A ~ old", data, proxies=TESTS, outcome="~ A * old", **keywords)
    peer = peer.fit(method, **options)
    assert_allclose(own.params[:3], peer.params, atol=1e-6)
    assert_allclose(own.bse[:3], peer.bse, rtol=1e-3)


def test_the_frame_has_the_users_types_and_nothing_else():
    data, seen = draw(600), []
    data["site"] = np.array(["north", "south"])[data.old]
    data["grade"] = pd.Categorical.from_codes(data.clinic % 3, ["low", "mid", "high"], ordered=True)
    data["flag"] = data.w > 2

    def psi(theta, frame):
        seen.append(frame.copy())
        values = frame.Y - theta[0]
        frame["x"] *= 0  # which must reach nothing
        return values

    res = model(psi, data.assign(Y=99), given="~ np.exp(x) + site + grade + flag + A", start=0.5).fit()
    frame = next(frame for frame in reversed(seen) if len(frame) == len(data) and frame.Y[0] == 1)
    assert list(frame) == ["Y", "x", "site", "grade", "flag", "A"]
    columns = list(frame)[1:]
    pd.testing.assert_frame_equal(
        *(own.sort_values("x")[columns].reset_index(drop=True).astype({"site": object}) for own in (frame, data))
    )
    assert_allclose(res.params["x0"], res.omega.mean())


def test_a_continuous_variable_is_served_where_psi_is_linear_in_it():
    data, rng = draw(), np.random.default_rng(1)
    data["Y"] = 1 + 0.5 * data.A + data.x + rng.normal(size=len(data))
    for k, name in enumerate(TESTS):
        data[name] = k + (1 + k) * data.Y + rng.normal(size=len(data))

    def linear(theta, frame, power=1):
        x = np.column_stack([np.ones(len(frame)), frame.A, frame.x])
        return x * (frame.Y.to_numpy() ** power - x @ theta)[:, None]

    continuous = {"support": "continuous", "anchor": "W"}
    own, peer = model(linear, data, **continuous), smf.ols("W ~ A + x", data).fit(cov_type="HC0")
    assert_allclose(own.fit().params, peer.params)
    assert_allclose(own.fit().bse, peer.bse, rtol=1e-5)
    pooled = own.fit("pooled")
    assert (np.abs(pooled.params - [1, 0.5, 1]) < 3 * pooled.bse).all()
    assert pooled.bse["A"] < 0.85 * peer.bse["A"]
    assert "Independent errors" in str(pooled.summary(full=True))
    with pytest.raises(ProxyCIError, match="not linear"):
        model(lambda theta, frame: linear(theta, frame, 2), data, **continuous).fit()
    with pytest.raises(ProxyCIError, match="units of its own"):
        model(linear, data, support="continuous").fit()


OUTSIDE = draw()


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        (lambda theta, frame: logistic(theta, frame).T, "shape.*Transpose"),
        (lambda theta, frame: logistic(theta, frame).mean(axis=0), r"shape \(3,\)"),
        (lambda theta, frame: None, "shape"),
        (lambda theta, frame: logistic(theta, frame) * np.log(frame[["Y"]].to_numpy()), "NaN or infinity.*Y = 0"),
        (lambda theta, frame: logistic(theta, frame) * frame[["old"]].to_numpy(), "name any other in given="),
        (lambda theta, frame: logistic(theta, frame) * OUTSIDE[["w"]].to_numpy(), "from that row of its frame alone"),
        (lambda theta, frame: logistic(theta, frame.assign(x=OUTSIDE.x)), "from that row of its frame alone"),
        (lambda theta, frame: logistic(theta, frame) + theta[1] * frame.x.mean(), "from that row of its frame alone"),
        (lambda theta, frame: logistic(theta, frame.assign(Y=frame.Y + 1)), "no root"),
        (lambda theta, frame: logistic(theta, frame)[:, [0, 1, 1]], "no root"),
        ("logistic", "must be a function"),
    ],
)
def test_a_faulty_function_gets_an_error_that_says_how(psi, message):
    with pytest.raises(ProxyCIError, match=message):
        model(psi).fit()


def test_a_step_function_is_refused():
    with pytest.raises(ProxyCIError, match="smooth"):
        model(lambda theta, frame: frame.Y * ((frame.x < theta[0]) - 0.5), start=[0.1]).fit()


@pytest.mark.parametrize("start", [[], [[0, 0, 0]], {"a": np.nan}, "zero"])
def test_a_bad_start_is_refused(start):
    with pytest.raises(ProxyCIError, match="start must give"):
        model(logistic, start=start)


def test_it_has_the_habits_of_the_other_models():
    data = draw(1500)
    res = ProxyEquation(logistic, data, hidden="Y", proxies=TESTS, given="~ A + x", start=NAMES).fit()
    naive = smf.logit("W ~ A + x", data).fit(disp=False)
    assert_allclose(res.compare().loc["naive: W", "estimate"], naive.params, rtol=1e-6)
    assert str(res._call).startswith("ProxyEquation(\n    logistic, data,")
    res.save(file := io.BytesIO(), remove_data=True)
    assert b"test_user_equation" not in file.getvalue()
    assert str(ProxyEquationResults.load(io.BytesIO(file.getvalue())).summary()) == str(res.summary())
    others = [model(logistic, data.assign(x=data.x.mask(data.index < 50, k))).fit() for k in (0, 1)]
    assert "Estimating equation" in str(pool(others).summary())
    with pytest.raises(ProxyCIError, match="no keyword 'propensity'"):
        res.model.fit(propensity=0.5)


@pytest.mark.parametrize(
    "function", [lambda y: y < 2500, lambda y: np.maximum(2500 - y, 0), lambda y: y + ((y > 3000) & (y < 3050))]
)
def test_a_threshold_is_found_in_any_units(function):
    data, rng = draw(), np.random.default_rng(1)
    data[TESTS] = 3200 + 500 * rng.normal(size=(len(data), 1)) + 200 * rng.normal(size=(len(data), 3))
    given = {"hidden": "Y", "proxies": TESTS, "support": "continuous", "anchor": "W", "start": [0.1]}
    with pytest.raises(ProxyCIError, match="not linear"):
        ProxyEquation(lambda theta, frame: function(frame.Y) - theta[0], data, **given).fit()
    mean = ProxyEquation(lambda theta, frame: frame.Y - theta[0], data, **given).fit()
    assert mean.params.iloc[0] == pytest.approx(data.W.mean())
