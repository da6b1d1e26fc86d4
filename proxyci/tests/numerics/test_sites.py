"""Arrow matrices and lines with sites, against the arrays that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxyci.core.variance import centred_covariance
from proxyci.nuisance.ridge import ridge_logit
from proxyci.numerics import logit
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.arrow import diagonal_of_product, flat_directions, invert, on_range, plus_diagonal, restrict
from proxyci.numerics.sites import SiteLines, forms, gram, stack
from proxyci.tests.core.test_variance_with_counts import DESIGNS, studies


@pytest.fixture
def lines():
    rng = np.random.default_rng(0)
    common, site, values = rng.standard_normal((3, 300)), rng.integers(7, size=300), rng.uniform(1, 2, 300)
    return SiteLines.of(common, site, 7, values), np.vstack([common, one_hot(site, 7) * values]), rng


def test_products_and_inverses_of_a_matrix_that_is_not_symmetric(lines):
    x, written, rng = lines
    weights, extra = rng.uniform(size=(3, 300)), rng.standard_normal((1, 300))
    first, second = (stack([x * weights[i], extra, x * weights[i + 1] ** 2]) for i in (0, 1))
    one, other = (np.vstack([written * weights[i], extra, written * weights[i + 1] ** 2]) for i in (0, 1))
    matrix, expected, values = first @ second.T, one @ other.T, rng.standard_normal((2, 21))
    assert_allclose(first.sparse().toarray(), one)
    assert_allclose(matrix.dense(), expected, atol=1e-10)
    assert_allclose(values @ matrix, values @ expected)
    assert_allclose(values @ invert(matrix), values @ np.linalg.inv(expected))
    assert_allclose(invert(matrix) @ values[0], np.linalg.solve(expected, values[0]))


def test_a_logit_of_three_levels(lines):
    x, written, rng = lines
    chances, weights, free = rng.dirichlet(np.ones(3), 300).T, rng.uniform(size=300), np.arange(30) >= 10
    matrix, expected = (restrict(logit.information(own, chances, weights), free) for own in (x, written))
    penalised, whole = (plus_diagonal(own, np.arange(10.0), np.eye(2) + 0.3) for own in (matrix, expected))
    assert_allclose(penalised.dense(), whole, atol=1e-10)
    assert_allclose(forms(invert(penalised), x), forms(invert(whole), written))
    assert_allclose(diagonal_of_product(invert(penalised), matrix), np.linalg.solve(whole, expected).diagonal())


def test_flat_directions_of_an_empty_site_and_a_needless_line(lines):
    x = lines[0][:, lines[0].site != 2]
    matrix = gram(stack([x.values, x]))
    flat = flat_directions(matrix, 1e-8)
    assert np.linalg.matrix_rank(flat) == 2
    assert_allclose(matrix @ flat, 0, atol=1e-9)
    assert_allclose(matrix @ (invert(matrix, on_range(1e-8)) @ matrix.dense()), matrix.dense(), atol=1e-8)


@pytest.mark.parametrize("count", [2, 3])
def test_a_ridge_fit_and_its_left_out_units(lines, count):
    """With three levels one is absent."""
    x, written, rng = lines
    levels, weights = 1 * (written[0] + written[4] > rng.logistic(size=300)), np.ones(300)
    designs, unit = [stack([np.ones((1, 300)), own]) for own in (x, written)], rng.integers(9, size=300)
    targets, block = one_hot(levels, count), np.repeat([0, 1, 2], [1, 3, 7])
    fits = [ridge_logit(own, targets, weights, block, 0.5) for own in designs]
    assert_allclose(fits[0].coefficients, fits[1].coefficients, atol=1e-8)
    unit[x.site < 3] = 9 + x.site[x.site < 3]
    left = [fit.leave_clusters_out(own, targets, weights, unit) for fit, own in zip(fits, designs, strict=True)]
    assert_allclose(*left, atol=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_surveys_covariance_is_that_of_the_lines_written_out(design):
    for study in studies(DESIGNS[design]):
        values, site = np.random.default_rng(0).normal(size=(3, study.n)), np.arange(study.n) % 4
        sited, written = SiteLines.of(values[:2], site, 4, values[2]), [*values[:2], *values[2] * np.eye(4)[:, site]]
        found, expected = (centred_covariance(own, study.survey, finite=True) for own in (sited, np.array(written)))
        assert_allclose(found, expected, atol=1e-14)
