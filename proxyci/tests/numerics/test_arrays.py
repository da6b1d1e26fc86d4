"""The array tools against NumPy's and SciPy's own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from proxyci.numerics.arrays import (
    distinct,
    first_rows,
    groups,
    inverse_on_range,
    normal_scores,
    normalise,
    quantiles,
    subsample,
)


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


def test_a_subsample_of_equal_weights_is_every_kth_row():
    assert subsample(np.ones(199), 100)[0] == slice(None)
    rows, weights = subsample(np.full(750, 2.0), 100)
    assert_array_equal(rows, np.arange(750)[::7])
    assert_array_equal(weights, 14.0)


@pytest.mark.parametrize("spread", [0.3, 2.0, 8.0])
def test_a_subsample_of_unequal_weights_stands_for_all_rows(spread):
    rng = np.random.default_rng(0)
    weights, values = rng.lognormal(sigma=spread, size=50_000), rng.random(50_000)
    rows, standing = subsample(weights, 2000)
    assert len(np.unique(rows)) == len(rows) == pytest.approx(2000, abs=1)
    assert_allclose(standing.sum(), weights.sum(), rtol=1e-3)
    # Three standard errors of the mean of as many equally weighted rows.
    assert abs(np.average(values[rows], weights=standing) - np.average(values, weights=weights)) < 3 / np.sqrt(24_000)


def test_a_subsample_keeps_a_rare_stratum_and_rows_of_importance():
    rare, weights = np.arange(10_000) % 1000 == 1, np.ones(10_000)
    for keywords in ({"strata": rare}, {"importance": 1 + 1e6 * rare}, {"importance": 1.0 * rare}):
        rows, standing = subsample(weights, 100, **keywords)
        assert_array_equal(standing[rare[rows]], np.ones(10))


def test_ranks_and_quantiles_with_counts_are_those_of_the_repeated_values():
    rng = np.random.default_rng(0)
    values, counts, levels = rng.normal(size=40).round(1), rng.integers(1, 5, 40), np.linspace(0, 1, 23)
    assert_allclose(quantiles(values, levels, counts), np.quantile(values.repeat(counts), levels), atol=1e-12)
    values[3] = np.nan
    assert_allclose(normal_scores(values, counts).repeat(counts), normal_scores(values.repeat(counts)))


@pytest.mark.parametrize("late", [None, 7.5, np.nan])
def test_equal_rows_are_grouped_as_pandas_groups_them_though_a_value_comes_late(late):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.choice([-1.5, 2.0], 9000), "k": rng.integers(3, 6, 9000)})
    if late is not None:
        frame.loc[8990, "x"] = late
    first, group = distinct([frame.x.to_numpy(), frame.k.to_numpy()], len(frame))
    assert group.tolist() == frame.groupby(["x", "k"], sort=False, dropna=False).ngroup().tolist()
    assert first.tolist() == frame.drop_duplicates().index.tolist()
    assert first_rows(group, len(first) + 1).tolist() == [*first, len(frame)]
