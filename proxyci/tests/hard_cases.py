"""Studies in which some cases are hard for every proxy, in a way that no formula lists."""

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

TESTS = ["W", "Z", "V"]
FORMULA = "A ~ " + " + ".join(f"x{j}" for j in range(10))
_EASY, _HARD = np.array([[0.04, 0.06, 0.05], [0.92, 0.88, 0.90]]), np.array([[0.30, 0.28, 0.25], [0.80, 0.75, 0.78]])
_NODES, _MASS = hermegauss(40)
EFFECT = np.diff(expit(np.array([[-1.3], [-0.3]]) + np.sqrt(0.41) * _NODES) @ _MASS / _MASS.sum())[0]


def rates(data):
    """Return each test's chance of a positive result in each class and row, (2, 3, n)."""
    return _EASY[..., None] + (_HARD - _EASY)[..., None] * data["hard"].to_numpy()


def hard_cases(n, rng=0, hard=True):
    """Draw rows. If any are ``hard``, they are the treated with an extreme x0, and an x1 that is not low."""
    rng = np.random.default_rng(rng)
    data = pd.DataFrame(rng.standard_normal((n, 10))).add_prefix("x")
    data["A"] = rng.binomial(1, expit(0.5 * data.x2 + 0.4 * data.x3))
    data["Y"] = rng.binomial(1, expit(data.A - 1.3 + 0.4 * data.x0 + 0.5 * data.x2))
    data["hard"] = hard * data.A * (data.x1 > -0.5) * expit(6 * (data.x0.abs() - 1))
    data[TESTS] = rng.binomial(1, rates(data)[data.Y, :, np.arange(n)])
    return data


def true_omega(data):
    """Return the majority vote's Ω under the true rates."""
    low, high = rates(data)
    w, z, v = (data[TESTS].to_numpy().T - low) / (high - low)
    return w * z + w * v + z * v - 2 * w * z * v
