import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from proxyci.numerics.optimise import WarmStart

SQUARES = 1e4 * np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])
EVERY = np.ones(3, dtype=bool)


@pytest.mark.parametrize("start", [[0.1, 0.1, 0.1], [1e-20, 0.1, 1e-20]])
@pytest.mark.parametrize("free_root", [[0.12, 0.08, 0.1], [-0.02, 0.1, 0.05], [-0.01, 0.1, -0.1]])
def test_probabilities_reach_and_leave_the_boundary(start, free_root):
    """The equations are those of least squares, and the shared slopes are a tenth off."""
    found = WarmStart(np.log(start), EVERY, EVERY, 1.1 * SQUARES).root(
        lambda theta, step: np.exp(theta) * (SQUARES @ (free_root - np.exp(theta)))
    )
    root = np.linalg.cholesky(SQUARES).T
    assert_allclose(np.exp(found), nnls(root, root @ free_root)[0], atol=1e-4)


def test_equations_that_are_not_near_are_given_up():
    assert WarmStart(np.zeros(3), EVERY, ~EVERY, SQUARES).root(lambda theta, step: SQUARES @ (1 + theta)) is None
