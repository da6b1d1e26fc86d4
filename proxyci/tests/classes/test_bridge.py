"""The bridge condition E[ω | Y, X_k] = the indicator of Y, by exact summation."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from proxyci import ProxyCIError, ProxyOutcomeATE, WeakProxyWarning
from proxyci.laws.classes import Likelihood
from proxyci.laws.classes.bridges import Basis, Problem
from proxyci.laws.classes.coding import Coding
from proxyci.laws.classes.families import Logistic, Tabular
from proxyci.methods import METHODS
from proxyci.simulation import DESIGNS


def coding(size):
    return Coding((None,), (size,), np.arange(size), np.arange(size)[None] * 1.0, tuple(map(str, range(size))))


def random_tables(seed, classes, levels):
    """(R, L) tables. Each class favours a level of its own, so that they have full rank."""
    rng = np.random.default_rng(seed)
    tables = []
    for size in levels:
        favoured = rng.permutation(max(size, classes))[:classes] % size
        tables.append(0.5 * rng.dirichlet(np.ones(size), classes) + 0.5 * np.eye(size)[favoured])
    return tables


def problem_of(tables, shares=None, bases=()):
    """One row for each joint cell. Also gives the cells, (K, n), and P(cell | Y), (R, n)."""
    classes = len(tables[0])
    cells = np.array(list(product(*(range(table.shape[1]) for table in tables))), dtype=np.int16).T
    n = cells.shape[1]
    families = tuple(Tabular(coding(table.shape[1]), codes, None) for table, codes in zip(tables, cells, strict=True))
    theta = np.hstack([np.zeros((classes, 1)), *map(np.log, tables)])
    shares = np.full(classes, 1 / classes) if shares is None else shares
    likelihood = Likelihood(np.ones((1, n)), families, np.ones(n), classes)
    problem = Problem(likelihood, theta, np.zeros(n, int), shares[None], tuple(map(str, range(len(tables)))), bases)
    return problem, cells, np.prod([table[:, codes] for table, codes in zip(tables, cells, strict=True)], axis=0)


def omega_of(method, problem):
    return next(record for record in METHODS if record.name == method).bridge(problem)(problem.theta)


def assert_bridge(omega, cells, chance, atol=1e-10):
    for codes in cells:
        for level in np.unique(codes):
            mass = chance * (codes == level)
            assert_allclose(omega @ mass.T / mass.sum(axis=1), np.eye(len(omega)), atol=atol, rtol=0)


@st.composite
def laws(draw):
    classes, count = draw(st.integers(2, 4)), draw(st.integers(3, 6))
    levels = [classes + draw(st.integers(0, 1 if classes * count > 15 else 3)) for _ in range(count)]
    seed = draw(st.integers(0, 2**32))
    return random_tables(seed, classes, levels), np.random.default_rng(seed).dirichlet(np.full(classes, 3))


@pytest.mark.parametrize("method", ["majority", "efficient"])
@settings(max_examples=60)
@given(laws())
def test_the_bridge_condition_holds(method, law):
    problem, cells, chance = problem_of(*law)
    assert_bridge(omega_of(method, problem), cells, chance)


@settings(max_examples=30)
@given(laws())
def test_variances_are_ordered_and_pooled_is_unbiased(law):
    problem, _, chance = problem_of(*law)
    values, mass = np.arange(len(chance)), law[1] @ chance
    efficient, majority, pooled = (omega_of(method, problem) for method in ("efficient", "majority", "pooled"))
    assert_allclose(pooled @ chance.T, np.eye(len(chance)), atol=1e-10)
    assert (values @ efficient) ** 2 @ mass <= (values @ majority) ** 2 @ mass + 1e-9


def test_efficient_solves_the_constrained_least_squares_problem():
    shares = np.array([0.5, 0.3, 0.2])
    problem, cells, chance = problem_of(random_tables(1, 3, (3, 4, 3, 5)), shares)
    masks = [codes == level for codes in cells for level in np.unique(codes)]
    constraints = np.array([chance[j] * mask / (chance[j] @ mask) for mask in masks for j in range(3)])
    root = np.sqrt(shares @ chance)
    least_norm = np.linalg.lstsq(constraints / root, np.tile([0.0, 1.0, 2.0], len(masks)), rcond=1e-12)[0] / root
    assert_allclose(np.arange(3) @ omega_of("efficient", problem), least_norm, atol=1e-8)


def test_two_weak_proxies_help_the_efficient_bridge_and_ruin_the_mean_over_triples():
    tables = [np.array([[1 - e, e], [e, 1 - e]]) for e in (0.1, 0.1, 0.1, 0.4, 0.4)]
    shares = np.array([0.7, 0.3])
    problem, _, chance = problem_of(tables, shares)
    variances = [omega_of(method, problem)[1] ** 2 @ (shares @ chance) - 0.3 for method in ("efficient", "majority")]
    assert_allclose(variances, [0.065, 4.34], rtol=0.01)


def test_five_binary_raters_bridge_three_classes_and_four_do_not():
    positive = np.random.default_rng(0).uniform(-0.08, 0.08, (5, 3)) + np.array([0.1, 0.5, 0.9])
    tables = [np.column_stack([1 - p, p]) for p in positive]
    problem, cells, chance = problem_of(tables)
    assert_bridge(omega_of("efficient", problem), cells, chance, atol=1e-8)
    with pytest.raises(ProxyCIError, match="as many levels"):
        omega_of("majority", problem)
    with pytest.raises(ProxyCIError, match="admit no bridge"):
        omega_of("efficient", problem_of(tables[:4])[0])


def test_merging_proxies_into_blocks_keeps_the_condition():
    problem, cells, chance = problem_of(random_tables(2, 2, (9,) * 6))
    assert cells.shape[1] > 2**18
    assert_bridge(omega_of("efficient", problem), cells[[0, 3, 5]], chance, atol=1e-9)


@pytest.mark.parametrize(
    "basis",
    [Basis(kind, size) for kind in ("polynomial", "spline", "fourier") for size in (3, 5)]
    + [Basis("indicator"), Basis("radon-nikodym"), Basis((np.sqrt, np.square, np.cos))],
)
def test_every_basis_gives_a_bridge(basis):
    problem, cells, chance = problem_of(random_tables(4, 3, (6, 7, 6)), bases=(basis,) * 3)
    assert_bridge(omega_of("majority", problem), cells, chance, atol=1e-8)


@pytest.mark.parametrize("method", ["efficient", "majority", "pooled"])
def test_laws_that_vary_by_row_are_bridged_in_every_row(method):
    tables, rng = random_tables(5, 2, (2, 3, 4)), np.random.default_rng(5)
    base, cells, _ = problem_of(tables)
    grid, n = np.linspace(-1, 1, 40), cells.shape[1]
    x = np.array([np.ones(40 * n), grid.repeat(n)])
    slopes = [rng.uniform(-0.5, 0.5, table.shape) for table in tables]
    families = tuple(Logistic(f.coding, np.tile(f.codes, 40), None, x) for f in base.likelihood.families)
    own = [np.stack([np.log(t), s], axis=2).reshape(2, -1) for t, s in zip(tables, slopes, strict=True)]
    likelihood = Likelihood(x[:1], families, x[0], 2)
    problem = replace(
        base, likelihood=likelihood, theta=np.hstack([np.zeros((2, 1)), *own]), group=np.zeros(40 * n, int)
    )
    omega = omega_of(method, problem).reshape(2, 40, n)
    for i in (0, 17, 39):
        tilted = [table * np.exp(grid[i] * slope) for table, slope in zip(tables, slopes, strict=True)]
        chance = problem_of([table / table.sum(axis=1, keepdims=True) for table in tilted])[2]
        assert_bridge(omega[:, i], np.zeros((1, n)) if method == "pooled" else cells, chance, atol=1e-9)


@pytest.mark.parametrize("basis", ["polynomial", "spline", "fourier", "radon-nikodym", "indicator", [np.tanh, np.abs]])
def test_bases_of_normal_proxies_with_unequal_variances_are_unbiased(basis):
    data = DESIGNS["paper3"].sample(20_000, seed=3)
    res = DESIGNS["paper3"].model(data, families="gaussian").fit("majority", basis=basis)
    by_class = res.omega.groupby(data.Y)
    assert (np.abs(by_class.mean() - [0, 1, 2]) < 4 * by_class.sem() + 0.005).all()
    assert_allclose(res.omega_weights @ [0, 1, 2], res.omega)


def test_a_normal_proxy_with_no_gap_cannot_blow_up_the_weights():
    half, noise = DESIGNS["markers"].sample(300, seed=0), np.random.default_rng(1).normal(size=300)
    data = pd.concat([half.assign(V=0.01 * half.Y + sign * noise) for sign in (1, -1)], ignore_index=True)
    with pytest.warns(WeakProxyWarning, match="'V'"):
        res = DESIGNS["markers"].model(data, families="gaussian").fit("majority")
    means = res.latent.proxy_laws()["estimate"].xs("mean", level="level")["V"]
    assert data.V.std() / abs(means[1] - means[0]) > 50
    assert res.omega.std() < 1
    assert abs(res.params["ATE"] - DESIGNS["markers"].ate) < 3 * res.bse["ATE"]


@pytest.mark.thorough
def test_fifty_proxies_with_scattered_gaps_recover_the_outcome():
    rng, data = np.random.default_rng(0), DESIGNS["tests"].sample(1500, seed=0)
    answers = (rng.random((50, 1500)) < np.where(data.Y, 0.75, 0.25)) * 1.0
    items = {f"item{k}": line for k, line in enumerate(np.where(rng.random((50, 1500)) < 0.03, np.nan, answers))}
    res = ProxyOutcomeATE.from_formula("A ~ C", data.assign(**items), proxies=list(items)).fit()
    assert np.mean((res.omega - data.Y) ** 2) < 0.03
