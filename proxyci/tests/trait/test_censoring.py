"""Measurements with a limit of detection."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from proxyci import (
    InputWarning,
    LatentTraitModel,
    ObservedOutcomeATE,
    ProxyCIError,
    ProxyOutcomeATE,
    ProxyOutcomeResults,
)
from proxyci.numerics.parallel import numerics
from proxyci.simulation import DESIGNS
from proxyci.study import Sample
from proxyci.tests.trait.studies import THREE, draw, model, population

pytestmark = pytest.mark.filterwarnings("error::proxyci.exceptions.ProxyCIWarning")


def floored(values, share=0.3, recorded=lambda limit: limit):
    limit = values.quantile(share)
    return values.mask(values < limit, recorded(limit))


def censored(data, message="censored", **keywords):
    with pytest.warns(InputWarning, match=message):
        return model(data, **keywords)


@pytest.mark.parametrize(
    ("outcome", "method"),
    [
        *(("linear", method) for method in ("efficient", "majority", "pooled", "likelihood")),
        ("skewed", "efficient"),
        ("curved", "efficient"),
    ],
)
def test_a_censored_anchor_gives_the_effect_and_the_means_on_its_own_scale(outcome, method):
    data, both = population(outcome, size=10)
    res = censored(data.assign(W=floored(data["W"])), r"'W' has a pile of .* \(30%\)", anchor="W", weights="w").fit(
        method
    )
    assert_allclose(res.params, [both[1].mean() - both[0].mean(), *both.mean(axis=1)], atol=0.025)


def test_what_is_recorded_beyond_the_limit_does_not_matter():
    data = draw(n=800).assign(W=lambda d: d["W"] + 10)
    stand_ins = (lambda limit: limit, lambda limit: limit / 2, lambda limit: limit / 2**0.5, lambda limit: 0.0)
    fits = [
        censored(data.assign(W=floored(data["W"], 0.3, own)), anchor="W", shape="normal").fit() for own in stand_ins
    ]
    for res in fits[1:]:
        assert_allclose([res.params, res.bse], [fits[0].params, fits[0].bse], atol=3e-3)
    ceiling = censored(data.assign(W=-floored(data["W"])), "highest value", anchor="W", shape="normal").fit()
    assert_allclose([-ceiling.params, ceiling.bse], [fits[0].params, fits[0].bse], atol=5e-4)


@pytest.fixture(scope="module")
def limited():
    """A precise measurement with two limits, and a block with gaps of which one part has a ceiling."""
    data, rng = draw(n=400), np.random.default_rng(1)
    precise = data["Y"] + 0.15 * rng.normal(size=400)
    data["U"] = (data["Z"] / 2 + rng.normal(size=400)).mask(data.index % 5 == 0)
    data = data.assign(W=precise.clip(-0.3, 1.6), Z=data["Z"].clip(upper=3))
    with pytest.warns(InputWarning, match="Tobit"):
        built = LatentTraitModel.from_formula(
            "~ A + C", data, proxies=["W", ("U", "Z"), "V"], anchor="V", shape="normal"
        )
    return data, built.fit()


def test_the_likelihood_and_the_scores_by_brute_force(limited):
    data, res = limited
    law, y, prior = res.proxy_laws()["estimate"], np.linspace(-7, 3, 2001)[:, None], res.predict(which="prior")
    mean = {name: law[name, "intercept"] + law[name, "loading"] * y for name in "WUZV"}
    variance, both = {name: law[name, "residual variance"] for name in "WUZV"}, law["Z", "residual covariance with U"]
    (w, u, z, v), (low, high), top = (data[list("WUZV")].to_numpy().T, *(res._study.measures[k].limits for k in (0, 2)))
    assert_allclose([low, high, top[1]], [-0.3, 1.6, 3], atol=0.003)

    def tobit(values, given, ends, limits):
        return np.select(
            [values <= ends[0], values >= ends[1]], [given.cdf(limits[0]), given.sf(limits[1])], given.pdf(values)
        )

    slope = np.where(np.isnan(u), 0, both / variance["U"])
    given_u = norm(mean["Z"] + slope * np.nan_to_num(u - mean["U"]), np.sqrt(variance["Z"] - slope * both))
    density = norm.pdf(y, prior["estimate"], prior["se"]) * norm.pdf(v, mean["V"], variance["V"] ** 0.5)
    density *= tobit(w, norm(mean["W"], variance["W"] ** 0.5), (-0.3, 1.6), (low, high))
    density *= np.nan_to_num(norm.pdf(u, mean["U"], variance["U"] ** 0.5), nan=1) * tobit(z, given_u, (-np.inf, 3), top)

    assert res.llf == pytest.approx(np.log(density.sum(axis=0) * 0.005).sum(), abs=0.02)
    assert_allclose(res.predict()["estimate"], (y * density).sum(axis=0) / density.sum(axis=0), atol=2e-3)
    pd.testing.assert_frame_equal(res.predict(data.iloc[:9]), res.predict().iloc[:9])


def test_the_information_equals_the_differences_of_the_scores(limited):
    res = limited[1]
    likelihood = res._fit.law.bind(Sample.of(res._study))
    free, theta = likelihood.free, res._fit.law.theta + 0.003 * likelihood.free
    with numerics():
        ends = [
            [likelihood.evaluate(theta + side * step) for side in (1, -1)] for step in 1e-5 * np.eye(len(theta))[free]
        ]
        gradient, information = likelihood.evaluate(theta)[1], likelihood.information(theta)
    assert_allclose(gradient[free], [(up[0] - down[0]) / 2e-5 for up, down in ends], atol=1e-3, rtol=1e-5)
    hessian = np.array([(down[1] - up[1])[free] / 2e-5 for up, down in ends])
    assert_allclose(np.linalg.eigvals(np.linalg.solve(hessian, information[np.ix_(free, free)])), 1, atol=1e-3)


def test_the_checks_the_tails_and_a_saved_file_allow_for_the_limit():
    data, file = draw(n=1200), io.BytesIO()
    res, whole = censored(data.assign(W=floored(data["W"])), anchor="W").fit(), model(data, anchor="W").fit()
    assert res.diagnostics().problems == [] and "censored measurement" in str(res.summary(full=True))
    assert whole.bse["ATE"] < res.bse["ATE"] < 1.1 * whole.bse["ATE"]
    assert_allclose(res.quantiles(0.15)["estimate"], whole.quantiles(0.15)["estimate"], atol=0.1)
    res.save(file)
    back = ProxyOutcomeResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_series_equal(back.model.fit().params, res.params)
    pd.testing.assert_frame_equal(back.latent.predict(data.head()), res.latent.predict(data.head()))


def test_errors_that_are_not_normal_are_grave_only_with_a_limit():
    data = draw(n=1500)
    data["W"] = data["Y"] + np.random.default_rng(2).exponential(size=1500) - 5
    check = censored(data.assign(W=floored(data["W"])), anchor="W").fit().diagnostics()["shape"]
    assert "skewed errors in W" in check.found and check.grave


def test_a_concentration_is_never_taken_to_be_negative():
    data = draw(n=3000).assign(W=lambda d: np.exp(0.7 * d["W"]))
    whole, data = model(data, anchor="W").fit(), data.assign(W=floored(data["W"], 0.4, lambda limit: 0.0))
    assert_allclose(censored(data, "log-normal", anchor="W").fit().params, whole.params, atol=0.02)
    res = censored(data, "'W' is binned", anchor="Z").fit("pooled")
    assert res.params["ATE"] == pytest.approx(1.0, abs=2 * res.bse["ATE"])


def test_two_censored_parts_of_one_block_are_binned_or_refused():
    data = draw(n=600).assign(U=lambda d: floored(d["Z"] + np.sin(d.index)), Z=lambda d: floored(d["Z"]))
    censored(data, r"'Z \+ U' is binned", proxies=["W", ("Z", "U"), "V"])
    with pytest.raises(ProxyCIError, match="two parts of the anchor's block"):
        model(data, proxies=["W", ("Z", "U"), "V"], anchor="Z")


def test_real_values_can_be_kept():
    data = draw(n=600).assign(W=lambda d: d["W"].clip(lower=0))
    res = model(data, anchor="W", families={"W": "uncensored"}).fit()
    seen = ObservedOutcomeATE.from_formula("A ~ C", data, outcome="W").fit()
    assert_allclose(res.params, seen.params, atol=1e-6)


UNCENSORED = {
    "rounded": lambda w, lot: (3 * w).round(),
    "heaped": lambda w, lot: np.where(lot < 0.4, (130 + 12 * w).round(-1), (130 + 12 * w).round()),
    "log-normal": lambda w, lot: np.exp(w),
    "log-normal, rounded": lambda w, lot: np.exp(w).round(),
    "a count": lambda w, lot: np.random.default_rng(1).poisson(np.exp(w)),
}


@pytest.mark.parametrize("n", [300, 20_000])
@pytest.mark.parametrize("kind", UNCENSORED)
def test_rounding_and_skewness_are_no_limit(kind, n):
    data = draw(n=n)
    study = model(data.assign(W=UNCENSORED[kind](data["W"], np.random.default_rng(2).random(n))), anchor="W")._study
    assert not study.measures[0].censored and not study.notes


def test_a_limit_shows_through_rounding():
    data = draw(n=2000)
    res = censored(data.assign(W=floored(data["W"]).round(1)), anchor="W", shape="normal").fit()
    assert_allclose(res.params, model(data, anchor="W").fit().params, atol=0.03)


def test_piles_that_no_one_limit_explains_are_named():
    data = draw(n=1000)
    lot, w = np.random.default_rng(2).random(1000), data["W"]
    for message, values in {
        "thin out": (w + 10).mask(lot < 0.2, 0),
        "not extreme in those rows": np.exp(w).mask(lot < 0.2, 0),
        "at 0.5, amid its other values": w.clip(lower=0.5 * data["A"] - 9 * (1 - data["A"])),
    }.items():
        assert not censored(data.assign(W=values), message, anchor="W")._study.censored


def test_a_gaussian_marker_of_classes_is_binned_at_a_limit():
    design = DESIGNS["markers"]
    data = design.sample(3000, seed=0)
    whole = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=THREE, families="gaussian").fit("likelihood")
    data["W"] = floored(data["W"], 0.4)
    with pytest.warns(InputWarning, match="'W' has a pile .* binned"):
        res = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=THREE, families="gaussian").fit("likelihood")
    assert_allclose(res.params, whole.params, atol=0.01)
    assert "limit of detection" in ProxyOutcomeATE.from_formula("A ~ C", data, proxies=THREE).fit().notes[0]


def test_the_laboratory_s_own_limits_are_found(read):
    """The pile of cotinine is at 0.011, which is a limit of 0.015 over √2."""
    data = read("truth/nhanes_smoking")
    data = data.assign(
        W=np.log(data["cotinine"]), Z=np.log(data["cadmium"]), V=np.log(data["cadmium"]) + np.sin(data.index)
    )
    with pytest.warns(InputWarning):
        cotinine = LatentTraitModel.from_formula("~ age", data, proxies=THREE)._study.measures[0]
    assert np.exp(cotinine.limits[0]) == pytest.approx(0.015, abs=0.001)
