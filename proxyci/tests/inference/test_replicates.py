"""Replicate weights, finite populations, subsets and the degrees of freedom of subgroups."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import t

from proxyci import LatentClassModel, LatentTraitModel, ObservedOutcomeATE, ProxyCIError, ProxyOutcomeCATE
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


@pytest.mark.parametrize(
    "condition",
    [
        "x > 0 and psu == 1",
        "x > 0 | psu == 1",
        "-1 < x <= 1",
        "stratum not in [1, 2] & old",
        "not old",
        "x.notna()",
        "`a b` > 0",
    ],
)
def test_subset_as_a_condition_is_that_of_query(data, condition):
    data = data.assign(x=data.x.mask(data.index % 7 == 0), **{"a b": data.x})
    chosen = ObservedOutcomeATE.from_formula("A ~ 1", data, outcome="Y", subset=condition).fit().influence.index
    assert chosen.equals(data.query(condition, engine="python").index)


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
