"""Proxies that go with the others, though a plain correlation does not show it."""

import numpy as np
import pytest
from scipy.special import expit

from proxyci import AssumptionWarning, InputWarning, LatentTraitModel, ProxyCIError, ProxyOutcomeATE, WeakProxyWarning
from proxyci.simulation import DESIGNS
from proxyci.tests.trait.studies import SIX, THREE, draw, model, population

pytestmark = pytest.mark.filterwarnings("error")


def skipping(data, slips=False):
    asked = (data["X3"] > 1) | slips
    return data.assign(X3=1 * (data["X3"] > 1), **{name: data[name].where(asked) for name in SIX if name != "X3"})


def test_a_screen_is_named_and_the_effect_is_right():
    data, both = population("linear", items=True, size=10)
    with pytest.warns(AssumptionWarning, match="seen only where 'X3' is 1, as under a skip pattern"):
        built = model(skipping(data), weights="w", order_by="X3")
    res = built.fit()
    assert res.params["ATE"] == pytest.approx(0.5 / both[0].std(), abs=0.025)
    assert res.diagnostics()["strength"].status == "ok"
    with pytest.raises(ProxyCIError, match=r"seen only where 'X3' is 1.* method='pooled'"):
        built.fit("majority")


def test_a_screen_without_covariates_is_refused_by_name_even_if_a_few_rows_break_it():
    data = draw("items", 1500)
    for slips in (False, data.index % 200 == 0):
        with pytest.raises(ProxyCIError, match=r"seen only where 'X3' is 1.* Without a covariate"):
            LatentTraitModel.from_formula("~ 1", skipping(data, slips), proxies=SIX)


def test_a_measurement_that_screens_for_the_others_is_related_to_them():
    data = draw(n=1500)
    band = data["W"].between(1.5, 1.8)
    res = model(data.assign(Z=data["Z"].where(band), V=data["V"].where(band)), anchor="W")
    assert res.fit("likelihood").latent._fit.uncorrelated == ()


@pytest.mark.parametrize("kind", ["log-normal", "Cauchy"])
def test_extreme_values_are_binned_or_named(kind):
    data = draw(n=1500)
    plain, noise = model(data).fit(), np.random.default_rng(1).standard_cauchy(1500)
    data["W"] = np.exp(4 * data["W"]) if kind == "log-normal" else data["Y"] + noise
    with pytest.warns(InputWarning, match="'W' is so skewed or heavy-tailed"):
        assert model(data).fit().params["ATE"] == pytest.approx(plain.params["ATE"], abs=0.04)
    data.loc[(data["Z"] - 1 - data["C"] - data["A"]).abs().idxmin(), "W"] = 1e12
    with pytest.raises(ProxyCIError, match="'W' goes with the other proxies in its ranks"):
        model(data, families="uncensored").fit()


def test_a_heavy_tailed_marker_does_not_make_other_tests_look_weak():
    design, rng = DESIGNS["tests"], np.random.default_rng(0)
    data = design.sample(2000, seed=0).assign(V=lambda d: 2 * d["Y"] + rng.standard_cauchy(2000))
    with pytest.warns(InputWarning, match="'V' is so skewed or heavy-tailed"):
        res = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=THREE, families={"V": "gaussian"}).fit()
    assert res.params["ATE"] == pytest.approx(design.model(data).fit().params["ATE"])


def test_a_rare_proxy_is_called_rare():
    data = draw(n=1500)
    data["rare"] = 1 * (np.random.default_rng(1).random(1500) < expit(0.5 * data["Y"] - 6))
    with pytest.warns(WeakProxyWarning, match="'rare' is too rare to show"):
        check = model(data, proxies=[*THREE, "rare"]).fit().diagnostics()["strength"]
    assert "too rare" in check.found and "nrelated" not in check.found
    with pytest.raises(ProxyCIError, match=r"'rare' is too rare .* order_by="):
        model(data, proxies=["rare", *THREE]).fit()
    classes = DESIGNS["tests"].sample(1500, seed=0).assign(rare=data["rare"])
    with pytest.warns(WeakProxyWarning, match="'rare' is too rare to trust"):
        ProxyOutcomeATE.from_formula("A ~ C", classes, proxies=[*THREE, "rare"]).fit()


def test_a_few_heavy_rows_are_blamed_and_not_the_proxies():
    data = draw().assign(w=lambda d: np.where(d.index < 4, 3000.0, 1.0))
    with pytest.raises(ProxyCIError, match="unequal weights leave only about 5 rows"):
        LatentTraitModel.from_formula("~ C", data, proxies=THREE, weights="w").fit()


def test_a_second_screen_behind_the_first_is_related_too():
    data = skipping(draw("items", 2000))
    data = data.assign(X4=(1.0 * (data["X4"] > 1)).where(data["X3"] == 1))
    data[["X1", "X2", "X5", "X6"]] = data[["X1", "X2", "X5", "X6"]].where(data["X4"] == 1)
    with pytest.warns(AssumptionWarning, match="skip pattern"):
        res = model(data).fit()
    assert res.params["ATE"] == pytest.approx(0.447, abs=2.5 * res.bse["ATE"])


def test_skipped_items_that_were_filled_in_are_named():
    data, message = draw("items"), "where 'X3' is 0, as if it was skipped there and filled in"
    with pytest.raises(ProxyCIError, match=message):
        model(skipping(data).fillna(0))
    with pytest.warns(AssumptionWarning, match=message):
        model(skipping(data).fillna(0).assign(X1=data["X1"]))
