"""The one logit and least squares, against statsmodels and against fits that truly leave rows out."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import softmax

from proxyci.nuisance.ridge import ridge_linear, ridge_logit
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.logit import LogitLikelihood

N = 600
UNPENALISED = np.zeros(3, dtype=int)


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    x = np.vstack([np.ones(N), rng.normal(size=(2, N))])
    levels = (softmax(x, axis=0).cumsum(axis=0) < rng.random(N)).sum(axis=0)
    return x, one_hot(levels, 3), rng.uniform(0.5, 1.5, N)


def fit(x, targets, weights):
    if len(targets) == 1:
        return ridge_linear(x, targets[0], weights, UNPENALISED, 0.5)
    return ridge_logit(x, targets, weights, UNPENALISED, 0.5)


def test_without_a_penalty_it_is_the_multinomial_logit(rows):
    x, targets, _ = rows
    ours, theirs = fit(x, targets, np.ones(N)), sm.MNLogit(targets.argmax(axis=0), x.T).fit(disp=False)
    assert_allclose(ours.coefficients[1:], theirs.params.T, atol=1e-6)
    assert_allclose(np.linalg.inv(ours.information), theirs.cov_params(), atol=1e-6)


@pytest.mark.parametrize(("lines", "share"), [(slice(1), 1e-6), (slice(None), 0.05)])
@pytest.mark.parametrize("size", [1, 10])
def test_rows_and_clusters_are_left_out_as_by_fitting_again(rows, lines, share, size):
    """That is exact for least squares. A logit's one step leaves a small share of the change."""
    (x, targets, weights), cluster = rows, np.arange(N) // size
    whole, own = fit(x, targets := targets[lines], weights), cluster == 0
    again = fit(x[:, ~own], targets[:, ~own], weights[~own]).predict(x[:, own])
    ours = (
        whole.leave_one_out(x, targets, weights)
        if size == 1
        else whole.leave_clusters_out(x, targets, weights, cluster)
    )
    assert np.abs(ours[:, own] - again).max() < share * np.abs(whole.predict(x[:, own]) - again).max()


def test_a_large_separated_ridge_logit_reaches_its_maximum(monkeypatch):
    # The few rows at the boundary hold all the information, and a subsample misses them.
    z = np.random.default_rng(0).normal(size=(3, 60_000))
    x, targets = np.vstack([np.ones(z.shape[1]), z, z**2]), np.array([z[0] > 1, z[0] <= 1], dtype=float)
    passes, at = [], LogitLikelihood.at
    monkeypatch.setattr(LogitLikelihood, "at", lambda *given: passes.append(1) or at(*given))
    fit = ridge_logit(x, targets, np.ones(z.shape[1]), np.array([0, 1, 1, 1, 2, 2, 2]), 0.01)
    assert abs((targets - fit.predict(x))[0].sum()) < 0.01  # the constant's score equation
    assert len(passes) < 100
