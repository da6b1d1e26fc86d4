"""The criteria for an estimator. Their targets come from what it claims, and are the same in every table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from benchmarks.cells import Row
from benchmarks.criteria import Criterion, Reading, label, numbers, proportion, rate, replicates, within
from proxyci.simulation import DESIGNS

POWER = 0.8
"""The share of samples in which a real fault should be found, or a warning that is due be given."""


def _spread(row: Row) -> tuple[float, float]:
    """Return the estimates' standard deviation, and its Monte Carlo error as a share of it."""
    if "SD" in row:
        return float(row["SD"]), 1 / np.sqrt(2 * max(replicates(row), 1))
    variance, error = numbers(row["n·Var"])
    return np.sqrt(variance / int(row["n"])), error / (2 * variance)


def _bias(row: Row, _: Sequence[Row]) -> Reading:
    if "share recovered" in row:
        bias = (numbers(row["share recovered"])[0] - 1) * float(row["set"].split("(")[1].rstrip(")"))
    else:
        bias = numbers(row["bias"])[0] if "bias" in row else float(row["mean"]) - DESIGNS[row["design"]].ate
    return within(bias / _spread(row)[0], 1 / np.sqrt(max(replicates(row), 1)), -0.1, 0.1)


def _calibration(row: Row, _: Sequence[Row]) -> Reading:
    se = float(row["SE"]) if "SE" in row else np.sqrt(float(row["n·SE²"]) / int(row["n"]))
    deviation, error = _spread(row)
    return within(se / deviation, error * se / deviation, 0.95, 1.05)


def _failed(row: Row, _: Sequence[Row]) -> Reading:
    failed, drawn = numbers(row["failed"])
    return proportion(failed / drawn, int(drawn), 0, 0.01)


def warnings(low: float, high: float) -> Criterion:
    """Hold the share of fits that warn."""
    return Criterion(
        "warned", lambda row, _: proportion(int(row["warned"]) / max(replicates(row), 1), replicates(row), low, high)
    )


def variance_below(column: str, bound: float | str, times: float = 1.0) -> Criterion:
    """Hold a variance to some ``times`` a number, another column, or that of the row with another last label."""

    def read(row: Row, rows: Sequence[Row]) -> Reading:
        value, *error = numbers(row[column])
        if not isinstance(bound, str) or bound in row:
            most = float(row.get(bound, bound))
        else:
            (other,) = (one for one in rows if label(one) == label(row | {"estimator": bound}))
            most = numbers(other[column])[0]
        return within(value / most, sum(error) / most, 0, times)

    return Criterion("variance", read)


def at_most(column: str, bound: float) -> Criterion:
    """Hold a figure that is in units of the estimates' standard deviation."""
    return Criterion(column, lambda row, _: within(float(row[column]), bound * _spread(row)[1], 0, bound))


def _against_default(row: Row, rows: Sequence[Row]) -> Reading:
    (default,) = (one for one in rows if label(one) == label(row | {"estimator": "efficient"}))
    return Reading(float(row["RMSE"]) / float(default["RMSE"]), 0, 1.15)


def _beyond_default(row: Row, _: Sequence[Row]) -> Reading:
    (truth, _se), (default, se), (own, _se) = (numbers(row[name]) for name in ("reference", "default", "learned"))
    return Reading((abs(own - truth) - abs(default - truth)) / se, -np.inf, 0.5)


def _ratio(row: Row, _: Sequence[Row]) -> Reading:
    # The range of five normal draws is 2.33 standard deviations on average.
    error = (float(row["greatest"]) - float(row["least"])) / 2.33 / np.sqrt(5)
    return within(float(row["mean"]), error, 0.99, 1.01)


BIAS = Criterion("bias", _bias)
"""At most a tenth of the estimates' standard deviation, which is its unit. That much costs 0.001 of coverage."""
COVERAGE = rate("coverage", 0.95, 0.95)
CALIBRATION = Criterion("SE / SD", _calibration)
"""The standard error is within 5% of the estimates' standard deviation."""
FITTED = Criterion("failed", _failed)
"""At most 1% of fits are refused."""
QUIET, WARNS = warnings(0, 0.05), warnings(POWER, 1)
ACCURATE = (BIAS, COVERAGE, CALIBRATION, FITTED)
SOUND = (*ACCURATE, QUIET)
CONSISTENT = Criterion("bias", lambda row, _: Reading(float(row["bias"]), -1e-5, 1e-5))
"""No bias in a whole population, to the digits shown."""
RMSE_NEAR_DEFAULT = Criterion("RMSE", _against_default)
"""At most 1.15 times the default's, in the same samples."""
NO_FARTHER = Criterion("learned", _beyond_default)
"""No farther from the reference than the default is, by over half of that one's standard error."""
RATIO_RECOVERED = Criterion("bias", _ratio)
"""The mean of five estimates is within 1% of the truth."""
