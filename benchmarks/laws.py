"""Laws with a known effect, beyond those of ``proxyci.simulation``. Each takes n and a generator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit, ndtri, softmax

from proxyci.numerics.arrays import Array
from proxyci.simulation import DESIGNS

Generator = np.random.Generator
TESTS = {"W": (0.10, 0.85), "Z": (0.08, 0.80), "V": (0.15, 0.75)}
USELESS = {"U1": (0.45, 0.55), "U2": (0.45, 0.55)}
NODES, MASS = hermegauss(96)
MASS = MASS / MASS.sum()


def draw(rng: Generator, chance: Array) -> Array:
    """Draw zeros and ones."""
    return (rng.random(np.shape(chance)) < chance).astype(int)


def with_tests(data: pd.DataFrame, rng: Generator, **rates: tuple[float, float]) -> pd.DataFrame:
    """Add binary proxies with the given P(1 | Y = 0) and P(1 | Y = 1), by default W, Z and V."""
    return data.assign(**{name: draw(rng, np.array(p)[data["Y"]]) for name, p in (rates or TESTS).items()})


def nearly_useless(name: str, n: int, rng: Generator) -> pd.DataFrame:
    """Add U1 and U2, which are wrong 45% of the time."""
    return with_tests(DESIGNS[name].sample(n, rng), rng, **USELESS)


def noise(name: str, n: int, rng: Generator) -> pd.DataFrame:
    """Shuffle V, which leaves it unrelated to everything."""
    data = DESIGNS[name].sample(n, rng)
    return data.assign(V=rng.permutation(data["V"]))


def four_tests(n: int, rng: Generator) -> pd.DataFrame:
    """Add a fourth test, U."""
    return with_tests(DESIGNS["tests"].sample(n, rng), rng, U=(0.05, 0.9))


def skipped(n: int, rng: Generator) -> pd.DataFrame:
    """Skip U in 80% of rows with a positive W, and in 10% of the rest."""
    data = four_tests(n, rng)
    return data.assign(U=data["U"].mask(rng.random(n) < 0.1 + 0.7 * data["W"]))


def incomplete(n: int, rng: Generator) -> pd.DataFrame:
    """Take one of the three tests from 30% of rows, by A and C."""
    data = DESIGNS["tests"].sample(n, rng)
    lost = np.where(draw(rng, expit(-1.4 + 0.9 * data["A"] + 0.6 * data["C"])), rng.integers(3, size=n), -1)
    return data.assign(**{name: data[name].mask(lost == k) for k, name in enumerate("WZV")})


@dataclass(frozen=True)
class Tested:
    """Three tests of equal accuracy, of which V is done where W and Z disagree, and in a share ``rest`` of the others.

    ``risk`` is the outcome's logit, and ``slope`` that of a positive result on C.
    """

    risk: Callable[[Array | int, Array], Array]
    rest: float = 1.0
    accuracy: tuple[float, float] = (0.8, 0.9)
    slope: float = 0.0

    @property
    def truth(self) -> dict[str, float]:
        """The true parameters."""
        low, high = (float(MASS @ expit(self.risk(a, NODES))) for a in (0, 1))
        return {"ATE": high - low, "POM0": low, "POM1": high}

    def sample(self, n: int, rng: Generator) -> pd.DataFrame:
        """Draw rows."""
        c = rng.standard_normal(n)
        a = draw(rng, expit(0.5 * c))
        positive = np.where(draw(rng, expit(self.risk(a, c))), self.accuracy[0], 1 - self.accuracy[1])
        w, z, v = draw(rng, np.tile(expit(logit(positive) + self.slope * c), (3, 1)))
        done = (w != z) | (rng.random(n) < self.rest)
        return pd.DataFrame({"C": c, "A": a, "W": w, "Z": z, "V": np.where(done, v, np.nan)})


def linear_risk(a: Array | int, c: Array) -> Array:
    """Return a logit that the default outcome model holds."""
    return -1 + a + 0.5 * c


def squared_risk(a: Array | int, c: Array) -> Array:
    """Return a logit with a square."""
    return -2.5 + a + c + c**2


def u_shaped_risk(a: Array | int, c: Array) -> Array:
    """Return a logit with a square and an interaction."""
    return -2 + a + 1.2 * c**2 - 2 * a * c


def correlated(binary: bool, correlation: float, n: int, rng: Generator) -> pd.DataFrame:
    """Correlate the normal errors behind W and Z."""
    data, errors = DESIGNS["tests"].sample(n, rng), rng.standard_normal((3, n))
    errors[1] = correlation * errors[0] + np.sqrt(1 - correlation**2) * errors[1]
    for (name, rates), gap, error in zip(TESTS.items(), (2.2, 1.8, 1.5), errors, strict=True):
        data[name] = (error + ndtri(rates)[data["Y"]] > 0).astype(int) if binary else gap * data["Y"] + error
    return data


def sharing(loadings: tuple[float, float], among: str, n: int, rng: Generator) -> pd.DataFrame:
    """Draw four tests, of which those ``among`` share a normal effect with a loading in each class."""
    data, shared = DESIGNS["tests"].sample(n, rng), rng.standard_normal(n)
    for name, rates in {**TESTS, "U": (0.05, 0.9)}.items():
        b = np.array(loadings)[data["Y"]] * (name in among)
        error = (b * shared + rng.standard_normal(n)) / np.sqrt(1 + b**2)
        data[name] = (error + ndtri(rates)[data["Y"]] > 0).astype(int)
    return data


def _curved_risk(a: Array | int, c1: Array, c2: Array) -> Array:
    return expit(-1.8 + a + 1.2 * np.minimum(c1**2, 2) + 0.5 * np.sin(2 * c2))


def curved(n: int, rng: Generator) -> pd.DataFrame:
    """Confound through the square of C1 and a sine of C2."""
    c1, c2 = rng.standard_normal((2, n))
    a = draw(rng, expit(-0.8 + 0.9 * np.minimum(c1**2, 2) + 0.4 * np.sin(2 * c2)))
    return with_tests(pd.DataFrame({"C1": c1, "C2": c2, "A": a, "Y": draw(rng, _curved_risk(a, c1, c2))}), rng)


_GRID = np.linspace(-8, 8, 1601)
_DENSITY = softmax(-(_GRID**2) / 2)
CURVED_ATE = float(
    _DENSITY @ (_curved_risk(1, _GRID[:, None], _GRID) - _curved_risk(0, _GRID[:, None], _GRID)) @ _DENSITY
)


def modified_risk(a: Array | int, c: Array, g: Array | int) -> Array:
    """Return P(Y = 1), where the effect of A is larger if G = 1."""
    return expit(-1.5 + a * (0.8 + 0.8 * g) + 0.5 * c + 0.3 * g)


def modified_propensity(c: Array, g: Array | int) -> Array:
    """Return P(A = 1)."""
    return expit(-0.3 + 0.6 * c + 0.4 * g)


def modified(n: int, rng: Generator) -> pd.DataFrame:
    """Draw a normal C and a modifier G that is 1 in half of the rows."""
    c, g = rng.standard_normal(n), rng.integers(2, size=n)
    a = draw(rng, modified_propensity(c, g))
    return with_tests(pd.DataFrame({"C": c, "G": g, "A": a, "Y": draw(rng, modified_risk(a, c, g))}), rng)


def arm_risk(a: Array | int, c: Array) -> Array:
    """Return P(Y = 1) in the study of three arms."""
    return expit(-1.5 + np.array([0.0, 0.6, 1.4])[a] + 0.5 * c)


def three_arms(n: int, rng: Generator) -> pd.DataFrame:
    """Draw a treatment with the arms 0, 1 and 2."""
    c = rng.standard_normal(n)
    a = (np.cumsum(softmax([0 * c, 0.4 * c, -0.2 + 0.7 * c], axis=0), axis=0)[:-1] < rng.random(n)).sum(axis=0)
    return with_tests(pd.DataFrame({"C": c, "A": a, "Y": draw(rng, arm_risk(a, c))}), rng)


_STRATA = np.linspace(-0.5, 0.5, 10)


def _cluster_risk(a: Array | int, c: Array, u: Array | int, stratum: Array) -> Array:
    return expit(-1.2 + a * (0.4 + 1.6 * u) + 0.5 * c + stratum)


def survey(n: int, rng: Generator) -> pd.DataFrame:
    """Draw clusters of 20 within ten equal strata.

    Half of the population's clusters have U = 1 and a far larger effect. They are drawn three times
    as readily, and U is not recorded, so an unweighted analysis is biased.
    """
    per_stratum = n // 200
    stratum, psu = np.divmod(np.arange(10 * per_stratum).repeat(20), per_stratum)
    u = draw(rng, np.full(10 * per_stratum, 0.75)).repeat(20)
    c = rng.standard_normal(len(u))
    a = draw(rng, expit(-0.3 + 0.6 * c))
    y = draw(rng, _cluster_risk(a, c, u, _STRATA[stratum]))
    columns = {"C": c, "A": a, "Y": y, "stratum": stratum, "psu": psu, "weight": np.where(u, 1.0, 3.0)}
    return with_tests(pd.DataFrame(columns), rng)


SURVEY_ATE = float(
    np.mean([MASS @ (_cluster_risk(1, NODES, u, s) - _cluster_risk(0, NODES, u, s)) for u in (0, 1) for s in _STRATA])
)
