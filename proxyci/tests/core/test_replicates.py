"""Replicate weights, finite populations, subsets and the degrees of freedom of subgroups."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import t

from proxyci import InputWarning, LatentClassModel, LatentTraitModel, ObservedOutcomeATE, ProxyCIError, ProxyOutcomeCATE
from proxyci.simulation import TRAIT_DESIGNS
from proxyci.tests.inputs import assert_same
from proxyci.tests.surveys import PROXIES, cases, factors, model, replicated, sample

FROZEN = pd.read_csv(Path(__file__).parents[1] / "reference" / "replicates.csv", comment="#", index_col="case")
CLUSTERED = {"weights": "w", "groups": "psu", "strata": "stratum"}


@pytest.fixture
def data():
    return sample()


@pytest.mark.parametrize("case", cases(sample()))
def test_standard_errors_and_degrees_of_freedom_equal_r(data, case):
    res = model(data, **cases(data)[case]).fit()
    assert_allclose(res.bse, FROZEN.loc[case, res.params.index], rtol=1e-6)
    assert res.df_resid == FROZEN.df[case]
    assert_allclose(res.conf_int()[1] - res.params, t.ppf(0.975, res.df_resid) * res.bse)


def test_replicates_in_every_form(data):
    given = replicated(data, "jkn", rscales=0.5)
    table, expected = given["replicate_weights"], model(data, **given).fit()
    for change in (
        {"replicate_weights": list(table)},
        {"replicate_weights": table.to_numpy()},
        {"replicate_weights": table[::-1], "replicate_kwds": None},
        {"replicate_weights": factors(data, "jkn"), "replicate_kwds": {"combined.weights": False}},
        {"replicate_type": None},
    ):
        assert_same(model(data.join(table), **given | change).fit(), expected)
    assert model(data, **replicated(data, "jkn", degf=7)).fit().df_resid == 7


def test_refits_are_whole_fits_with_each_replicates_weights(data):
    given = replicated(data, "fay", rho=0.3, mse=True)
    res = model(data, **given).fit(cov_type="bootstrap")
    naive = np.array([model(data, weights=own).fit().params for _, own in given["replicate_weights"].items()])
    assert_allclose(res.bse, np.sqrt(((naive - res.params.to_numpy()) ** 2).mean(axis=0)) / 0.7, rtol=2e-3)
    assert "refitted in each replicate" in str(res.summary(checks=False))


@pytest.mark.parametrize("fpc", [None, "size"])
def test_every_model_agrees_with_the_linearisation(data, fpc):
    share = data.groupby("cluster").share.first() * (fpc is not None)
    designs = replicated(data, "jkn", rscales=(1 - share) / 2), CLUSTERED | {"fpc": fpc}
    measured = TRAIT_DESIGNS["linear"].sample(len(data), seed=0).join(data[["w", "psu", "stratum", "size"]])
    for build in (
        lambda design: model(data, LatentClassModel, "~ x", **design),
        lambda design: model(measured, LatentTraitModel, "~ C", anchor="W", shape="normal", **design),
        lambda design: model(measured, formula="A ~ C", support="continuous", **design),
        lambda design: model(data, validation=data.Y.where(data.index % 4 == 0), **design),
        lambda design: ObservedOutcomeATE.from_formula("A ~ x", data, outcome="Y", **design),
    ):
        by_replicates, linearised = (build(design).fit() for design in designs)
        assert_allclose(by_replicates.bse, linearised.bse, rtol=0.03, atol=1e-9)
        text = str(by_replicates.summary())
        by_replicates.remove_data()
        assert "30, jkn" in text and str(pickle.loads(pickle.dumps(by_replicates)).summary()) == text


def test_bootstrap_has_the_finite_population_correction(data):
    design = ObservedOutcomeATE.from_formula("A ~ 1", data, outcome="Y", strata="stratum", fpc=0.75)
    assert_allclose(design.fit(cov_type="bootstrap", n_boot=300).bse, design.fit().bse, rtol=0.12)
    by_stratum = dict(zip(data.stratum, data["size"], strict=True))
    assert_same(model(data, fpc=by_stratum, **CLUSTERED).fit(), model(data, fpc="size", **CLUSTERED).fit())


def test_subset_in_every_form_is_a_domain(data):
    data = data.set_axis(data.index * 2 + 5)
    expected = model(data, **CLUSTERED | {"weights": data.w * data.old}).fit()
    gappy = data.old.astype("boolean").mask(~data.old & (data.x > 0))
    for subset in ("old", "(stratum < 9) & (x > -1)", data.old[::-1], 1 * data.old, gappy, data.index[data.old]):
        assert_same(model(data, subset=subset, **CLUSTERED).fit(), expected)
    assert "outside subset" in str(model(data, subset=list(data.old)).fit().summary(checks=False))


def quietly(data, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        return ObservedOutcomeATE.from_formula("A ~ x", data, outcome="Y", **keywords)


KINDS = {"jk1": {}, "jkn": {}, "brr": {}, "fay": {"rho": 0.3}, "sdr": {}, "bootstrap": {}}


@pytest.mark.parametrize("kind", KINDS)
def test_sound_replicates_are_not_questioned(data, kind):
    given = replicated(data, kind, **KINDS[kind])
    table, own = given["replicate_weights"], factors(data, kind)
    # Each replicate is raked to the full sample's totals in some cells, and rounded, as a public file's are.
    cells = pd.qcut(data.x, 6, labels=False)
    raked = (table / table.groupby(cells).transform("sum")).mul(data.w.groupby(cells).transform("sum"), axis=0).round()
    as_factors = {"replicate_weights": own, "replicate_kwds": KINDS[kind] | {"combined_weights": False}}
    expected = quietly(data, **given).fit()
    assert_same(quietly(data, **given | as_factors).fit(), expected)
    quietly(data, **given | {"weights": None, "replicate_weights": own})
    quietly(data, **given, subset="stratum < 2")
    scales = {"replicate_kwds": {"rscales": 0.5}} if kind == "jkn" else {}
    quietly(data, **given | scales | {"replicate_weights": raked})
    assert_same(quietly(data, **given | scales | {"weights": data.w / data.w.mean()}).fit(), expected)


def test_jackknife_scales_are_those_of_the_whole_sample(data):
    inside = (data.stratum != 5) | (data.psu == 0)
    expected = quietly(data, **replicated(data, "jkn", rscales=0.5), subset=inside).fit()
    for change in ({"subset": inside}, {"weights": data.w * inside}):
        assert_same(quietly(data, **replicated(data, "jkn") | change).fit(), expected)
    assert_same(quietly(data.assign(x=data.x.where(inside)), **replicated(data, "jkn")).fit(), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: replicated(d, "fay", rho=0.5), "about 1.4 times.*rho=0.3"),
        (lambda d: replicated(d, "fay", rho=0.2), "about 0.8[78] times.*rho=0.3"),
        (lambda d: replicated(d, "brr", "fay", rho=0.5), "about 2 times"),
        (lambda d: replicated(d, "jk1", "brr"), "about 0.19 times"),
        (lambda d: replicated(d, "jk1", "bootstrap"), "about 0.19 times"),
        (lambda d: replicated(d, "jkn", "jk1"), "about 1.4 times"),
        (lambda d: replicated(d, "jkn", "jk2"), "about 1.4 times"),
        (lambda d: replicated(d, "bootstrap", "jk1"), "about 6.2 times"),
        (lambda d: replicated(d, "brr", "sdr"), "about 2 times"),
        (lambda d: replicated(d, "sdr", "other", scale=1 / 32), "about 0.5 times"),
        (lambda d: replicated(d, "bootstrap", bootstrap_average=20), "about 4.5 times"),
        (lambda d: replicated(d, "brr", degf=100), "more than 16 replicates"),
        (lambda d: replicated(d.assign(w=d.w / 250), "fay", rho=0.3) | {"weights": None}, "full weights in weights="),
        (lambda d: replicated(d.assign(w=d.w / 250), "jk1") | {"weights": None}, "full weights in weights="),
        (lambda d: replicated(d.assign(w=d.w * (1 + d.A)), "jk1"), "replicates of this weight"),
    ],
)
def test_replicates_that_contradict_their_declaration_are_warned_of(data, change, message):
    with pytest.warns(InputWarning, match=message):
        model(data, **change(data))


def test_lonely_stratum_counts_only_inside_the_domain_and_short_of_a_census(data):
    data["psu"] *= data.stratum > 0
    assert_same(
        model(data, subset="stratum > 0", **CLUSTERED).fit(), model(data.query("stratum > 0"), **CLUSTERED).fit()
    )
    whole = CLUSTERED | {"fpc": data["size"].where(data.stratum > 0, 1)}
    assert_allclose(model(data, **whole).fit().bse, FROZEN.loc["fpc sizes"][:3], rtol=1e-6)
    with pytest.raises(ProxyCIError, match="single cluster: 0"):
        model(data, **CLUSTERED)


@pytest.mark.parametrize("design", [lambda d: CLUSTERED, lambda d: replicated(d, "brr")])
def test_subgroup_has_the_degrees_of_freedom_of_its_own_domain(data, design):
    data["g"] = np.where(data.stratum < 3, "rare", "rest")
    res = model(data, ProxyOutcomeCATE, modifiers="~ g", **design(data)).fit()
    own = [model(data, subset=data.g == level, **design(data)).fit().df_resid for level in ("rare", "rest")]
    assert own == [3, 12]
    table, ratios = res.subgroups(), res.effects().xs("RR", level=-1)
    assert_allclose((table.upper - table.estimate) / table.se, t.ppf(0.975, own))
    assert_allclose(np.log(ratios.upper / ratios.estimate) * ratios.estimate / ratios.se, t.ppf(0.975, own))
    assert_allclose(res.t_test("Intercept = 0").pvalue, table.pvalue.iloc[0])
    assert 3 < res.t_test([0, 1]).df_denom <= 15
    assert_allclose(res.modification_test().pvalue, res.pvalues.iloc[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: replicated(d, "fay"), "needs replicate_kwds={'rho'"),
        (lambda d: replicated(d, "fay", "brr"), "not plain 'brr'"),
        (lambda d: replicated(d, "sdr", "jkn"), "needs replicate_kwds={'rscales'"),
        (lambda d: replicated(d, "jkn", rscales=[1, 2]), "each of the 30"),
        (lambda d: replicated(d, "brr", "bbr"), "Did you mean 'brr'"),
        (lambda d: replicated(d, "brr", scales=2), "Did you mean 'rscales'|Did you mean 'scale'"),
        (lambda d: replicated(d, "brr") | {"replicate_type": None}, "needs their kind"),
        (lambda d: replicated(d, "brr", "Other"), "needs their kind"),
        (lambda d: replicated(d, "brr") | {"groups": "psu"}, "leave out groups="),
        (lambda d: replicated(d, "brr") | {"weights": None}, "full weights in weights="),
        (lambda d: replicated(d, "brr") | {"replicate_weights": factors(d, "brr")}, "combined_weights"),
        (lambda d: replicated(d, "brr") | {"replicate_weights": "w"}, "at least two columns"),
        (lambda d: replicated(d, "brr", combined_weights=False), "would square them"),
        (lambda d: replicated(d.assign(w=d.w / 250), "sdr", combined_weights=False), "would square them"),
        (lambda d: replicated(d, "brr", combined_weights=True) | {"replicate_weights": factors(d, "brr")}, "factors"),
        (lambda d: replicated(d, "brr", bootstrap_average=2), "does nothing else"),
        (lambda d: replicated(d, "brr") | {"replicate_weights": ["w", "size", "people"]}, "'w' is the full weight"),
        (lambda d: {"replicate_type": "brr"}, "not given"),
        (lambda d: {"weights": ["w", "size"]}, "several columns.*replicate_weights="),
        (lambda d: CLUSTERED | {"fpc": "w"}, "varies within a stratum"),
        (lambda d: {"strata": "stratum", "fpc": "size"}, "under the number"),
        (lambda d: CLUSTERED | {"fpc": {0: 5}}, "is missing in"),
        (lambda d: CLUSTERED | {"fpc": 1}, "whole population"),
        (lambda d: {"subset": "x"}, "true or false"),
        (lambda d: {"subset": [-1, 3]}, "labels of the data's index"),
        (lambda d: {"subset": d.x > 99}, "No rows are left"),
    ],
)
def test_refusals(data, change, message):
    with pytest.raises(ProxyCIError, match=message):
        model(data, **change(data))


def items(seed, n=1500):
    rng = np.random.default_rng(seed)
    y = rng.random(n) < 0.35
    data = pd.DataFrame({f"T{j}": 1 * (rng.random(n) < expit(4 * y - 2.2)) for j in range(8)})
    return data, np.where(rng.random(n) < 0.1, 20.0, 1.0)


def test_information_criteria_allow_for_weights():
    for seed in range(3):
        data, weights = items(seed)
        weighted = LatentClassModel.from_formula("~ 1", data, proxies=list(data), weights=weights)
        table = weighted.compare_classes()
        assert table.bic.idxmin() == 2
        assert_allclose(weighted.fit().design_effect, (weights**2).mean() / weights.mean() ** 2, rtol=0.15)


@pytest.mark.parametrize(("kind", "keywords"), [(LatentClassModel, {}), (LatentTraitModel, {"shape": "normal"})])
def test_copies_in_a_cluster_add_nothing_to_the_criteria(data, kind, keywords):
    once = kind.from_formula("~ x", data, proxies=PROXIES, **keywords).fit()
    copies = data.loc[data.index.repeat(3)]
    thrice = kind.from_formula("~ x", copies, proxies=PROXIES, groups=copies.index, **keywords).fit()
    assert once.design_effect == 1
    assert_allclose(thrice.design_effect, 3, rtol=1e-3)
    assert_allclose(
        [thrice.aic, thrice.bic, thrice.adjusted_bic], 3 * np.array([once.aic, once.bic, once.adjusted_bic]), rtol=1e-4
    )
