"""The likelihood against a naive one, its derivatives against differences, and the search."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm
from sklearn.mixture import GaussianMixture
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from proxyci import AssumptionWarning, ConvergenceWarning, LatentClassModel, ProxyCIError
from proxyci.laws.classes import search
from proxyci.laws.classes.coding import Coder
from proxyci.laws.classes.families import FAMILIES
from proxyci.simulation import DESIGNS
from proxyci.study import Proxy, Variable
from proxyci.tests.exact import random_population

THREE = ["W", "Z", "V"]


def model(data, formula="~ A + C", **keywords):
    return LatentClassModel.from_formula(formula, data, proxies=THREE, **keywords)


@pytest.fixture(scope="module")
def mixed():
    """A normal, a binary and a three-level proxy, with a tenth of the first two missing."""
    data, rng = DESIGNS["markers"].sample(600, seed=1), np.random.default_rng(1)
    data = data.assign(Z=(data.Z > 0.9) * 1.0, V=np.digitize(data.V, [0.2, 1.3]))
    return data.assign(W=data.W.mask(rng.random(600) < 0.1), Z=data.Z.mask(rng.random(600) < 0.1))


def test_the_likelihood_and_posterior_equal_a_naive_sum(mixed):
    fit = model(mixed, families={"W": "gaussian"}).fit()
    laws, risk = fit.proxy_laws()["estimate"], expit(np.c_[np.ones(600), mixed.A, mixed.C] @ fit.params)
    joint = []
    for y, prior in enumerate([1 - risk, risk]):
        factors = [pd.Series(norm.pdf(mixed.W, laws["W", y, "mean"], laws["W", y, "sd"]))]
        factors += [
            mixed[name].map({level: laws[name, y, level] for level in mixed[name].dropna().unique()}) for name in "ZV"
        ]
        joint.append(prior * pd.concat(factors, axis=1).prod(axis=1))
    assert_allclose(fit.llf, np.log(sum(joint)).sum(), rtol=1e-12)
    assert_allclose(fit.predict()[1], joint[1] / sum(joint), atol=1e-12)
    assert_allclose(fit.predict(mixed[:5], which="prior")[1], risk[:5])
    assert fit.n_parameters == 3 + 4 + 2 + 4
    assert_allclose([fit.aic, fit.bic], -2 * fit.llf + 13 * np.array([2, np.log(600)]))
    assert_allclose(fit.adjusted_bic, -2 * fit.llf + 13 * np.log(602 / 24))
    assert_allclose(fit.entropy, 1 + (fit.predict() * np.log(fit.predict())).sum(axis=1).mean() / np.log(2))


def assert_derivatives(likelihood, theta):
    def part(i):
        return lambda flat: np.ravel(likelihood.evaluate(flat.reshape(theta.shape))[i])

    slope = approx_fprime(theta.ravel(), part(0), centered=True).ravel()
    assert_allclose(part(1)(theta.ravel()), slope, atol=1e-5)
    assert_allclose(likelihood.information(theta), -approx_fprime(theta.ravel(), part(1), centered=True), atol=1e-5)


@pytest.mark.parametrize("penalty", [0.0, 2.0])
@pytest.mark.parametrize(
    "keywords",
    [
        {"families": {"W": "gaussian"}},
        {"n_classes": 3},
        {"measurement": "~ A"},
        {"measurement": {"W": "~ A + C", "V": "~ C"}, "families": {"W": "gaussian"}},
    ],
)
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_derivatives_equal_differences(mixed, keywords, penalty):
    fit = model(mixed, **keywords).fit(penalty=1, n_starts=2)
    likelihood = replace(fit._fit.law, penalty=penalty).bind(fit.model._study, np.linspace(0.5, 1.5, 600))
    theta = fit._fit.law.theta + np.random.default_rng(0).normal(0, 0.1, fit._fit.law.theta.shape)
    assert_derivatives(likelihood, theta)


def test_em_never_lowers_the_likelihood(mixed):
    fit = model(mixed, families={"W": "gaussian"}).fit()
    likelihood = fit._fit.law.bind(fit.model._study)
    theta, values = likelihood.from_posterior(np.random.default_rng(0).dirichlet([1, 1], 600).T), []
    for _ in range(60):
        step = likelihood.expect(theta)
        values.append(step.value)
        theta = likelihood.update(theta, step.posterior, step.prior)
    assert (np.diff(values) > -1e-9).all()
    assert values[0] + 20 < values[-1] <= fit.llf + 1e-9


def test_a_normal_mixture_equals_scikit_learns():
    data = DESIGNS["paper3"].sample(1500, seed=2)
    fit = model(data, "~ 1", n_classes=3, families="gaussian").fit()
    peer = GaussianMixture(3, covariance_type="diag", tol=1e-10, reg_covar=0, random_state=0).fit(data[THREE])
    assert_allclose(fit.llf, 1500 * peer.score(data[THREE]), atol=1e-5, rtol=0)
    assert_allclose(fit.class_shares, peer.weights_[np.argsort(peer.means_[:, 0])], atol=1e-6)


def test_standard_errors_equal_a_naive_sandwich():
    data = DESIGNS["tests"].sample(1500, seed=3)
    fit = model(data).fit()
    x, seen = np.c_[np.ones(1500), data.A, data.C], data[THREE].to_numpy()

    def by_row(p):
        risk, (sensitivity, specificity) = expit(x @ p[:3]), p[3:].reshape(3, 2).T
        ill = np.where(seen, sensitivity, 1 - sensitivity).prod(axis=1)
        return np.log(risk * ill + (1 - risk) * np.where(seen, 1 - specificity, specificity).prod(axis=1))

    point = np.r_[fit.params, fit.accuracy()["estimate"]]
    influence = approx_fprime(point, by_row, centered=True) @ np.linalg.inv(
        approx_hess(point, lambda p: by_row(p).sum())
    )
    assert_allclose(np.r_[fit.bse, fit.accuracy()["se"]], np.linalg.norm(influence, axis=0), rtol=1e-3)


@pytest.mark.parametrize("nuisance", ["joint", "two-step", "eigen"])
def test_each_procedure_recovers_a_whole_population(nuisance):
    population = random_population(0, 3, (3, 4, 5))
    fit = LatentClassModel.from_formula(
        "~ A + C", population.frame(), proxies=population.names, n_classes=3, weights="p"
    ).fit(nuisance=nuisance)
    assert_allclose(fit.params, [-0.3, 0.5, 0.25, -0.6, 1.0, 0.5], atol=1e-6)
    expected = np.concatenate([table[0, 0].ravel() for table in population.tables])
    assert_allclose(fit.proxy_laws()["estimate"], expected, atol=1e-6)


def test_the_joint_fit_is_the_highest_of_the_three_in_a_sample():
    built = model(DESIGNS["paper2"].sample(3000, seed=0), families="gaussian")
    joint, *others = (built.fit(nuisance=nuisance).llf for nuisance in ("joint", "two-step", "eigen"))
    assert all(joint - 100 < other < joint - 1e-3 for other in others)


def test_a_failed_start_loses_nothing(monkeypatch):
    built = model(DESIGNS["tests"].sample(500, seed=0))
    expected, starts = built.fit().llf, search.starts
    monkeypatch.setattr(search, "starts", lambda *given: [np.nan * (found := starts(*given))[0], *found[1:]])
    assert_allclose(built.fit().llf, expected)


def test_stopping_early_is_reported():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit = model(DESIGNS["paper2"].sample(500, seed=0), families="gaussian").fit(max_iter=1)
    assert not fit.converged
    assert "NO" in str(fit.summary())


def test_a_boundary_estimate_has_no_interval():
    data = DESIGNS["tests"].sample(800, seed=0)
    fit = model(data.assign(W=data.Y, Z=data.Z * data.Y, V=data.V * data.Y)).fit()
    assert fit.converged
    assert_allclose(fit.accuracy().loc[("Z", "specificity"), "estimate"], 1, atol=1e-6)
    assert np.isnan(fit.accuracy().loc[("Z", "specificity"), "se"])
    assert fit.accuracy().loc[("Z", "sensitivity"), "se"] > 0.01


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::proxyci.ProxyCIWarning")
def test_a_normal_mixture_that_the_covariates_decide_is_penalised_by_default():
    data = DESIGNS["markers"].sample(300, seed=0)
    data[THREE] = 1.5 * (data[["C"]].to_numpy() > 0) + np.random.default_rng(0).normal(size=(300, 3))
    built = DESIGNS["markers"].model(data, families="gaussian")
    plain, default = built.fit(penalty=0), built.fit()
    assert plain.latent.params["C"] > 5 * default.latent.params["C"] > 0
    assert "penalty 1" in str(default.summary(full=True))


def test_a_collapsed_variance_is_named():
    data = DESIGNS["markers"].sample(600, seed=0)
    with pytest.warns((ConvergenceWarning, AssumptionWarning)) as caught:
        model(data.assign(W=data.W * data.Y), families="gaussian").fit()
    assert any("'W' collapsed" in str(warning.message) for warning in caught)


def test_a_normal_law_is_rejected_for_skewed_markers_only(recwarn):
    model(DESIGNS["markers"].sample(3000, seed=0), families="gaussian").fit()
    assert not recwarn
    with pytest.warns(AssumptionWarning, match="reject a normal law"):
        model(DESIGNS["skewed"].sample(3000, seed=0), families="gaussian").fit()


def test_bins_grow_with_the_rows_and_ignore_the_shape():
    small, large = (DESIGNS["markers"].model(DESIGNS["markers"].sample(n, seed=0)).fit() for n in (200, 20_000))
    assert small.latent._fit.law.codings[0].n_levels < large.latent._fit.law.codings[0].n_levels
    data = DESIGNS["markers"].sample(200, seed=0)
    warped = data.assign(W=np.exp(3 * data.W), Z=data.Z.mask(data.Z.max() == data.Z, 1e12), V=data.V**3)
    assert_allclose(DESIGNS["markers"].model(warped).fit().params, small.params, atol=1e-8)


@pytest.mark.parametrize("name", ["skewed", "heavy_tails", "floored"])
def test_bins_cope_with_other_shapes(name):
    data = DESIGNS[name].sample(30_000, seed=0)
    by_class = DESIGNS[name].model(data).fit().omega.groupby(data.Y)
    assert (np.abs(by_class.mean() - [0, 1]) < 4 * by_class.sem()).all()


@pytest.mark.parametrize(("name", "scale"), [("skewed", np.asarray), ("markers", np.exp)])
def test_a_large_trend_in_the_markers_costs_nothing_once_it_is_modelled(name, scale):
    data = DESIGNS[name].sample(8000, seed=0)
    shifted = data.assign(**{column: scale(data[column] + 2 * data.C + data.A) for column in THREE})
    plain, res = (DESIGNS[name].model(frame, measurement="~ A + C").fit() for frame in (data, shifted))
    assert "trend" in " ".join(res.notes)
    assert "trend" not in " ".join(plain.notes)
    assert abs(res.params["ATE"] - plain.params["ATE"]) < 0.3 * plain.bse["ATE"]
    assert_allclose(res.bse, plain.bse, rtol=0.05)
    assert_allclose(pickle.loads(pickle.dumps(res)).latent.predict(shifted[:9]), res.latent.predict()[:9], atol=1e-10)
    turned = DESIGNS[name].model(shifted[::-1].assign(C=1e6 * data.C), measurement="~ A + C", proxies=["W", "V", "Z"])
    assert_allclose(turned.fit().params, res.params, atol=1e-7)


def test_the_penalty_on_the_slopes_of_bins_has_the_right_derivatives():
    fit = model(DESIGNS["markers"].sample(300, seed=0), measurement={"W": "~ C"}).fit(penalty=1, bins=4)
    likelihood, theta = fit._fit.law.bind(fit.model._study), fit._fit.law.theta
    assert_derivatives(likelihood, theta + np.random.default_rng(0).normal(0, 0.3, theta.shape))


def test_bins_find_a_rare_class():
    rng = np.random.default_rng(0)
    y = rng.choice(3, 2000, p=[0.75, 0.23, 0.02])
    data = pd.DataFrame({"C": rng.normal(size=2000), "A": rng.integers(2, size=2000)})
    data[THREE] = 4 * y[:, None] + rng.normal(size=(2000, 3))
    assert_allclose(DESIGNS["paper3"].model(data).fit().latent.class_shares, np.bincount(y) / 2000, atol=0.003)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::proxyci.ConvergenceWarning")
def test_the_criteria_and_the_bootstrap_test_find_the_number_of_classes():
    cells = random_population(0, 2, (3, 3, 3, 3)).cells()
    data = cells.sample(800, replace=True, weights="p", random_state=0)
    table = LatentClassModel.from_formula("~ 1", data, proxies=["X0", "X1", "X2", "X3"]).compare_classes(n_boot=19)
    assert table["bic"].idxmin() == 2
    assert table.loc[2, "lrt_pvalue"] == 0.05 < table.loc[3, "lrt_pvalue"]
    independent = sum(
        (counts * np.log(counts / 800)).sum() for counts in (data[f"X{k}"].value_counts() for k in range(4))
    )
    assert_allclose(table.loc[1, "llf"], independent)


def test_the_bootstrap_test_refuses_a_survey():
    with pytest.raises(ProxyCIError, match="not valid with"):
        model(DESIGNS["tests"].sample(300, seed=0), weights=np.linspace(1, 2, 300)).fit().bootstrap_lrt()


@pytest.mark.parametrize("shape", [lambda x: x, lambda x: np.exp(4 * x), lambda x: np.where(x > 1, 1e9 * x, x)])
def test_many_rows_are_cut_at_their_weighted_quantiles(shape):
    rng, n = np.random.default_rng(0), 40_000
    values, mass = shape(rng.normal(size=n)), rng.exponential(size=n)
    values[rng.random(n) < 0.1] = np.nan
    edges = Coder(Proxy("W", (Variable("W", values),), FAMILIES["binned"])).fine(mass, 12).edges[0]
    order = np.argsort(values)[: np.isfinite(values).sum()]
    below = np.cumsum(mass[order]) / mass[order].sum()
    last = np.abs(below - np.arange(1, 12)[:, None] / 12).argmin(axis=1)
    assert_allclose(edges, (values[order][last] + values[order][last + 1]) / 2, rtol=1e-14)
