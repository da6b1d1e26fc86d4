"""A table with ``freq_weights`` gives the results of its expanded rows."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxyci import LatentTraitModel, ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.tests.trait.studies import THREE, mixed, model


@pytest.fixture(scope="module")
def table():
    """The counts follow the outcome and a covariate, so that nothing unweighted comes out right."""
    data, rng = mixed(450), np.random.default_rng(1)
    data["n"] = 1 + rng.poisson(1 + 3 * (data["Y"] > 0.5) + 2 * (data["C"] > 0.5))
    data["Wg"], data["gap"] = data["W"].mask(data["site"] < 10), data["grade"].mask(data["site"] > 32)
    data["floor"], data["skewed"] = data["W"].clip(lower=-0.5), np.exp(data["Z"] / 2)
    data["chart"], data["noise"] = data["Y"].where(data["site"] % 3 == 0), rng.normal(size=len(data)).round(4)
    data["exact"] = data["Y"] + 0.02 * data["noise"]
    return data


def both(table, build, method=None):
    """Fit the table and its rows, and require the same notes of them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        models = build(table, freq_weights="n"), build(table.loc[table.index.repeat(table["n"])].reset_index(drop=True))
        counted, expanded = (each.fit(*[method] * bool(method)) for each in models)
    assert [note for note in counted.notes if "freq_weights" not in note] == list(expanded.notes)
    return counted, expanded


def assert_same(counted, expanded):
    assert_allclose(counted[["estimate", "se"]], expanded[["estimate", "se"]], rtol=2e-5, atol=2e-6)


EFFECTS = {
    "anchor": ({"anchor": "W"}, None, True),
    "majority": ({"kind": ProxyOutcomeATT}, "majority", False),
    "missing anchor": ({"proxies": ["Wg", "Z", "V"], "anchor": "Wg"}, None, False),
    "missing, weighted": ({"proxies": ["Z", "Wg", "V"], "weights": "w"}, None, True),
    "censored": ({"proxies": ["floor", "Z", "V"], "anchor": "floor"}, None, False),
    "binned": ({"proxies": ["W", "skewed", "V"], "families": {"skewed": "binned"}}, None, False),
    "items": ({"proxies": ["W", ("yes", "gap"), "colour"], "measurement": {"W": "~ sex"}}, None, True),
    "subgroups": ({"kind": ProxyOutcomeCATE, "modifiers": "~ sex", "proxies": ["W", "gap", "yes"]}, None, True),
    "validated": ({"validation": "chart"}, None, True),
    "pooled and validated": ({"validation": "chart"}, "pooled", False),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", EFFECTS)
def test_effects_tails_and_quantiles(table, name):
    keywords, method, tails = EFFECTS[name]
    counted, expanded = both(table, lambda data, **counts: model(data, **keywords, **counts), method)
    assert_allclose(counted.params, expanded.params, atol=2e-6)
    assert_allclose(counted.bse, expanded.bse, atol=2e-6)
    if tails:
        assert_same(counted.effects(above=1.0), expanded.effects(above=1.0))
        assert_same(counted.quantiles([0.25, 0.8]), expanded.quantiles([0.25, 0.8]))


@pytest.mark.parametrize(
    "keywords",
    [
        {"proxies": ["Z", "V", "exact"], "shape": "normal"},
        {"proxies": [*THREE, "noise"], "shape": "normal"},
        {"proxies": ["floor", "Z", ("yes", "gap")]},
    ],
)
def test_the_latent_trait_model(table, keywords):
    def build(data, **counts):
        return LatentTraitModel.from_formula("~ A + C", data, **keywords, **counts)

    counted, expanded = both(table, build)
    assert (counted.nobs, counted.llf) == (expanded.nobs, pytest.approx(expanded.llf, abs=1e-4))
    assert_allclose(counted.conf_int(), expanded.conf_int(), atol=2e-6)
    assert_same(counted.proxy_laws(), expanded.proxy_laws())
    assert_same(counted.predict(table.head(5)), expanded.predict(table.head(5)))


def test_equal_rows_of_items_are_collapsed_without_a_trace(table):
    data = table.loc[table.index.repeat(table["n"])].reset_index(drop=True)
    built = ProxyOutcomeATE.from_formula("A ~ sex", data, proxies=["yes", "grade", "colour"], support="continuous")
    # Known propensities that differ in the twelfth digit keep the rows apart.
    collapsed, apart = (
        built.fit(propensity=data["A"].mean() + jitter * np.arange(len(data))) for jitter in (0.0, 1e-13)
    )
    assert_allclose(collapsed.params, apart.params, atol=1e-6)
    assert_same(collapsed.effects(above=0.5), apart.effects(above=0.5))
