"""Monte Carlo studies."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from proxyci.arguments import whole_number
from proxyci.exceptions import ProxyCIError, ProxyCIWarning
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import run

Estimator = Callable[[pd.DataFrame], Any]


def replicate(
    sample: Callable[..., pd.DataFrame], estimators: list[Estimator], n: int, seed: int, number: int
) -> Array:
    """Return each estimator's estimate, standard error and interval, and whether it warned."""
    data = sample(n, np.random.default_rng([seed, n, number]))
    rows = np.full((len(estimators), 5), np.nan)
    for row, estimator in zip(rows, estimators, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ProxyCIWarning)
            try:
                result = estimator(data)
            except ProxyCIError:
                continue
        if isinstance(result, pd.Series):
            row[:4] = result[["estimate", "se", "lower", "upper"]]
        else:
            row[:4] = result.params.iloc[0], result.bse.iloc[0], *result.conf_int().iloc[0]
        row[4] = any(issubclass(warning.category, ProxyCIWarning) for warning in caught)
    return rows


def summarise(rows: Array, truth: float, n: int) -> dict[str, float]:
    """Turn one estimator's rows from `replicate` into its row of `monte_carlo`."""
    fitted = rows[~np.isnan(rows[:, 0])]
    counts = {"replicates": len(rows), "failed": len(rows) - len(fitted), "warned": int(fitted[:, 4].sum())}
    if len(fitted) < 2:
        return dict(counts)
    estimate, se, lower, upper, _ = fitted.T
    root, squares = np.sqrt(len(fitted)), n * (estimate - estimate.mean()) ** 2
    coverage = np.mean((lower <= truth) & (truth <= upper))
    return {
        "mean": estimate.mean(),
        "bias": estimate.mean() - truth,
        "bias_mcse": estimate.std(ddof=1) / root,
        "n_var": n * estimate.var(ddof=1),
        "n_var_mcse": squares.std(ddof=1) / root,
        "n_se2": n * np.mean(se**2),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage)) / root,
        **counts,
    }


def monte_carlo(
    sample: Callable[..., pd.DataFrame],
    estimators: Mapping[str, Estimator],
    truth: float | Mapping[str, float],
    *,
    n: int,
    replicates: int = 1000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Apply estimators to many samples, and summarise them.

    A fit that is refused is counted as failed. Every other one enters the figures, however wild.

    Parameters
    ----------
    sample : callable
        Takes n and a generator, and returns a data frame, as `Scenario.sample` does.
    estimators : dict of callable
        Each takes the data frame. It returns results, whose first parameter is taken, or one row of a
        table such as ``effects()``.
    truth : float or dict by estimator
    n, replicates : int
    seed : int
        A replicate's sample depends only on the seed, n and its own number.
    n_jobs, progress
        As in `ProxyOutcomeATE.fit`.

    Returns
    -------
    pandas.DataFrame
        For each estimator: ``mean``, ``bias``, ``n_var`` (n times the variance), ``n_se2`` (n times the
        mean squared standard error) and ``coverage`` of 95% intervals; Monte Carlo errors in the columns
        that end in ``_mcse``; and the numbers of ``replicates``, ``failed`` and ``warned``.

    Examples
    --------
    >>> from proxyci.simulation import DESIGNS
    >>> design = DESIGNS["paper1"]
    >>> estimators = {"efficient": lambda df: design.model(df).fit()}
    >>> table = monte_carlo(design.sample, estimators, design.ate, n=500, replicates=20)
    >>> bool(abs(table["bias"]["efficient"]) < 0.05)
    True
    """
    task = partial(replicate, sample, list(estimators.values()), whole_number("n", n, 1), whole_number("seed", seed, 0))
    rows = np.array(run(task, range(whole_number("replicates", replicates, 2)), n_jobs, progress, "Replicates"))
    truths = truth if isinstance(truth, Mapping) else dict.fromkeys(estimators, truth)
    table = {name: summarise(rows[:, i], truths[name], n) for i, name in enumerate(estimators)}
    return pd.DataFrame.from_dict(table, orient="index").rename_axis("estimator")
