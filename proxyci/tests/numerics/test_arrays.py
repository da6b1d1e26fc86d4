"""The array tools against NumPy's and SciPy's own."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from proxyci.numerics.arrays import groups, inverse_on_range, normalise


def test_groups_are_the_distinct_rows():
    columns = np.random.default_rng(0).integers(3, size=(4, 500))
    first, kind = groups(list(columns), 500)
    assert len(first) == np.unique(columns, axis=1).shape[1]
    assert_array_equal(columns[:, first[kind]], columns)


def test_normalise_survives_large_logits():
    logits = np.random.default_rng(0).normal(scale=500, size=(3, 50))
    shares, total = normalise(logits.copy())
    assert_allclose(shares, softmax(logits, axis=0), atol=1e-12)
    assert_allclose(total.ravel(), logsumexp(logits, axis=0))


def test_a_singular_matrix_is_inverted_on_its_range():
    root = np.random.default_rng(0).normal(size=(5, 3))
    matrix = root @ root.T
    inverse, flat = inverse_on_range(matrix, 1e-9)
    assert_allclose(matrix @ inverse @ matrix, matrix, atol=1e-9)
    assert flat.shape == (5, 2)
    assert_allclose(matrix @ flat, 0, atol=1e-9)
