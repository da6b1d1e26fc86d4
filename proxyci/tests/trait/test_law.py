"""The law of a trait, against published fits and a naive second likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import multivariate_normal, norm

from proxyci import LatentClassModel, LatentTraitModel
from proxyci.numerics.parallel import numerics
from proxyci.study import Sample
from proxyci.tests.trait.studies import SIX, THREE, draw, mixed, model

PUBLISHED = {
    "lsat": ("~ 1", None, -2466.653, [0.825, 0.723, 0.891, 0.689, 0.658]),
    "science": ("~ 1", None, -1608.870, [1.041, 1.226, 2.296, 1.095]),
    "holzinger": ("~ school + sex + ageyr", "x4", -1164.652, [1, 1.1431, 0.9251]),
    "star": ("~ small + female + free_lunch", "readk", -62851.222, [1, 1.4965, 1.8200, 1.3926]),
}


def fit(data, formula="~ A + C", **keywords):
    return LatentTraitModel.from_formula(formula, data, **{"shape": "normal"} | keywords).fit()


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_fits_from_any_seed(read, name):
    (formula, anchor, llf, loadings), data = PUBLISHED[name], read(name)
    model = LatentTraitModel.from_formula(
        formula, data, proxies=list(data)[-len(loadings) :], anchor=anchor, shape="normal"
    )
    for res in [model.fit(), *(model.fit(seed=seed, n_starts=3) for seed in range(5))]:
        assert res.converged and res.llf == pytest.approx(llf, abs=0.002)
        assert_allclose(res.loadings()["estimate"], loadings, atol=3e-3 if anchor is None else 1e-4)
    if name == "holzinger":
        assert res.params["school[T.Pasteur]"] == pytest.approx(-0.4968, abs=1e-4)
    if name == "star":
        assert res.params["small"] == pytest.approx(6.013, abs=1e-3)
        assert res.bse["small"] == pytest.approx(0.866, rel=0.02)  # lavaan's is not a sandwich


def test_the_tables_give_the_likelihood_and_the_scores_by_brute_force():
    data = mixed(400)
    data.loc[::5, "Z"], data.loc[::7, "grade"] = np.nan, np.nan
    res = fit(data, proxies=[("W", "Z"), "V", "yes", "grade"], anchor="V", measurement={"grade": "~ sex"})
    law, y = res.proxy_laws()["estimate"], np.linspace(-8, 4, 2401)[:, None]
    prior = res.predict(which="prior")
    assert_allclose(prior["estimate"], res.params @ [np.ones(len(data)), data["A"], data["C"]], atol=1e-5)
    density = norm.pdf(y, prior["estimate"], prior["se"])
    left = {name: data[name].to_numpy() - law[name, "intercept"] - law[name, "loading"] * y for name in THREE}
    (w, z, v), both = (law[name, "residual variance"] for name in THREE), law["Z", "residual covariance with W"]
    block = multivariate_normal([0, 0], [[w, both], [both, z]]).pdf(np.dstack([left["W"], np.nan_to_num(left["Z"])]))
    density *= np.where(data["Z"].isna(), norm.pdf(left["W"], 0, w**0.5), block) * norm.pdf(left["V"], 0, v**0.5)
    said = expit(law["yes", "loading"] * y - res.thresholds().loc["yes", "estimate"].item())
    density *= np.where(data["yes"] == "yes", said, 1 - said)
    cuts = np.array([-np.inf, *res.thresholds().loc["grade", "estimate"], np.inf])
    logit = law["grade", "loading"] * y + law["grade", "shift by sex"] * (data["sex"] - data["sex"].mean()).to_numpy()
    level = data["grade"].fillna(0).to_numpy(dtype=int)
    density *= np.where(data["grade"].isna(), 1, expit(logit - cuts[level]) - expit(logit - cuts[level + 1]))

    assert res.llf == pytest.approx(np.log(density.sum(axis=0) * 0.005).sum(), abs=0.01)
    scores, masses = res.predict(), density / density.sum(axis=0)
    assert_allclose(scores["estimate"], (y * masses).sum(axis=0), atol=1e-3)
    assert_allclose(scores["se"] ** 2, (y**2 * masses).sum(axis=0) - scores["estimate"] ** 2, atol=1e-3)
    assert_allclose((masses * (y < scores["upper"].to_numpy())).sum(axis=0), 0.975, atol=0.012)
    pd.testing.assert_frame_equal(res.predict(data.iloc[5:9]), scores.iloc[5:9])


@pytest.mark.parametrize(
    "keywords",
    [
        {"proxies": [("W", "Z"), "V", "V2"], "measurement": {"V": "~ sex + C"}},
        {"proxies": ["W", ("yes", "grade"), "colour"], "measurement": {"yes": "~ C"}, "shape": "flexible"},
        {"proxies": [("W", "Z"), "grade", "yes"], "measurement": {"grade": "~ C"}, "validation": "chart"},
    ],
)
def test_derivatives_equal_differences(keywords):
    data = mixed(300).assign(chart=lambda d: d["Y"].where(d.index % 4 == 0), V2=lambda d: d["Y"] + d["w"])
    data.loc[::5, "Z"], data.loc[::7, "grade"] = np.nan, np.nan
    res = fit(data, weights="w", **keywords)
    likelihood, theta = res._fit.law.bind(Sample.of(res._study)), res._fit.law.theta
    free = likelihood.free
    theta = theta + 0.01 * free * np.random.default_rng(0).normal(size=len(theta))
    with numerics():
        ends = [
            [likelihood.evaluate(theta + side * step) for side in (1, -1)] for step in 1e-5 * np.eye(len(theta))[free]
        ]
        gradient, information = likelihood.evaluate(theta)[1], likelihood.information(theta)
    assert_allclose(gradient[free], [(up[0] - down[0]) / 2e-5 for up, down in ends], atol=1e-4, rtol=1e-5)
    hessian = np.array([(down[1] - up[1])[free] / 2e-5 for up, down in ends])
    assert_allclose(np.linalg.eigvals(np.linalg.solve(hessian, information[np.ix_(free, free)])), 1, atol=0.02)


def test_known_loadings_thresholds_and_reliabilities_lie_in_their_intervals():
    measured = fit(draw(n=8000), proxies=THREE, anchor="W")
    variance = draw(n=8000)["Y"].var()
    truth = [variance * b**2 / (variance * b**2 + sd**2) for b, sd in [(1, 0.8), (2, 1.2), (0.5, 0.35)]]
    data = draw("items", 8000)
    items, mean, sd = fit(data, proxies=SIX), data["Y"].mean(), data["Y"].std()
    cuts = np.array([-1, 0.5, 2]) - np.linspace(1, 2, 6)[:, None] * mean
    for table, known in [
        (measured.loadings(0.001), [1, 2, 0.5]),
        (measured.reliability(0.001), truth),
        (items.loadings(0.001), np.linspace(1, 2, 6) * sd),
        (items.thresholds(0.001), cuts.ravel()),
    ]:
        assert ((table["lower"] - 1e-6 <= known) & (known <= table["upper"] + 1e-6)).all() and table["se"].max() < 0.07
    explained = 1 - data["X6"].groupby(pd.qcut(data["Y"], 100), observed=True).var().mean() / data["X6"].var()
    assert items.reliability().loc["X6", "estimate"] == pytest.approx(explained, abs=0.02)
    scores = items.predict()
    assert ((data["Y"] - mean) / sd).between(scores["lower"], scores["upper"]).mean() == pytest.approx(0.95, abs=0.012)


def test_an_unordered_item_and_a_block_of_items_are_recovered():
    data = mixed(6000)
    data["twin"] = data["grade"].where(data["w"] < 1.25, 3 - (data["w"] > 1.6))
    res = fit(data, proxies=["W", "Z", "colour", ("grade", "twin")], anchor="W")
    loadings = res.loadings()
    assert_allclose(loadings.loc[["colour[green]", "colour[red]", "Z"], "estimate"], [-2.5, -1.5, 2], atol=0.15)
    assert res.diagnostics()["dependence"].status == "ok"


def test_a_flexible_shape_finds_the_skewness_and_a_higher_likelihood():
    data = draw("skewed", 4000)
    normal, flexible = (fit(data, proxies=THREE, anchor="W", shape=shape) for shape in ("normal", "flexible"))
    assert flexible.bic < normal.bic - 100 and flexible.n_parameters == normal.n_parameters + 5
    assert flexible._numbers.skewness == pytest.approx(data["Y"].skew(), abs=0.3)
    errors = [((res.predict()["estimate"] - data["Y"]) ** 2).mean() for res in (flexible, normal)]
    assert errors[0] < 0.97 * errors[1]


@pytest.mark.thorough
def test_rows_at_the_items_floor_do_not_stretch_a_flexible_shape():
    data = draw("items", 3000)
    data.loc[data["Y"] < -0.4, SIX] = 0
    normal, flexible = (fit(data, proxies=SIX, shape=shape).loadings()["estimate"] for shape in ("normal", "flexible"))
    assert (flexible / normal).max() < 1.25


@pytest.mark.parametrize("families", ["gaussian", "binned"])
def test_criteria_choose_between_classes_and_a_trait(families):
    data = draw(n=1500)
    classes = data.assign(
        **{
            name: 2.5 * (data["Y"] > 0.3) + np.random.default_rng(k + 1).normal(size=1500)
            for k, name in enumerate(THREE)
        }
    )
    for frame, sign in ((data, 1), (classes, -1)):
        theirs = LatentClassModel.from_formula("~ A + C", frame, proxies=THREE, families=families).fit()
        ours = fit(frame, proxies=THREE, families=families)
        assert sign * (theirs.bic - ours.bic) > 50
        if families == "binned":
            assert [c.labels for c in ours._fit.law.standardiser.codings] == [c.labels for c in theirs._fit.law.codings]


def test_equal_rows_and_weights_give_one_fit():
    data = draw("items", 1500)[SIX[:4]]
    counts = data.value_counts().reset_index()
    whole, table = fit(data, "~ 1", proxies=SIX[:4]), fit(counts, "~ 1", proxies=SIX[:4], weights=counts["count"] / 7)
    assert_allclose(table.loadings()["estimate"], whole.loadings()["estimate"], atol=2e-3)


def test_a_wide_block_of_measurements_needs_no_bins_beside_an_item():
    data, rng = mixed(2000), np.random.default_rng(7)
    shared = rng.normal(size=len(data))
    data = data.assign(Z=data["Z"] + shared, V=data["V"] + 0.5 * shared, U=data["Y"] + rng.normal(size=len(data)))
    res = model(data, proxies=[("U", "Z", "V"), "W", "grade"], anchor="W", shape="normal").fit("pooled")
    assert abs(res.params["ATE"] - 0.5) < 2.5 * res.bse["ATE"] < 0.2
    assert res.latent.proxy_laws()["estimate"]["V", "residual covariance with Z"] == pytest.approx(0.5, abs=0.12)
