"""A cell is the least part of a table that can be run alone: one fit, on many samples of one design and size."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from proxyci.simulation import runner

Row = dict[str, Any]
Sample = Callable[[int, np.random.Generator], pd.DataFrame]
Caught = list[warnings.WarningMessage]


@dataclass(frozen=True)
class Replicate:
    """What one sample gave.

    Attributes
    ----------
    estimates : dict
        By name, an estimate, its standard error, and then any other figures on its scale, such as its interval.
    findings : dict
        By name, whether something happened, or None if it could not have.
    """

    estimates: Mapping[str, Sequence[float]] = field(default_factory=dict)
    findings: Mapping[str, bool | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Cell:
    """``replicate`` takes the seed and a replicate's number. ``rows`` turns all replicates into rows of the table.

    A ``stand_in`` is like ``replicate``, and gives the fingerprint of a cell whose own replicates are too slow for
    every change, or are not ``steady``: they differ between machines or versions of a library.
    """

    name: str
    replicate: Callable[[int, int], Replicate]
    rows: Callable[[list[Replicate]], list[Row]]
    stand_in: Callable[[int, int], Replicate] | None = None
    steady: bool = True


Cells = Iterator[Cell]
MomentStarts = Callable[[pd.DataFrame, Caught], Replicate]


def name_of(labels: Row, *more: str) -> str:
    """Name a cell by what sets its rows apart."""
    return " | ".join([*(f"{key}: {value}" for key, value in labels.items()), *more])


def parameter(results: Any, name: str | None = None) -> pd.Series:
    """Return one parameter's estimate, standard error and interval, by default the first one's."""
    name = name or results.params.index[0]
    values = [results.params[name], results.bse[name], *results.conf_int().loc[name]]
    return pd.Series(values, ["estimate", "se", "lower", "upper"])


def figures(row: pd.Series) -> list[float]:
    """Take from a row of results what `Replicate.estimates` holds."""
    return list(row[["estimate", "se", "lower", "upper"]])


def statistic(pvalue: float) -> list[float]:
    """Put a test on the normal scale, with an error of 1 that grows in proportion beyond 1."""
    z = ndtri(np.clip(pvalue, 1e-300, 0.999))
    return [z, np.maximum(1, abs(z))]


def evidence(results: Any, checks: Mapping[str, Any]) -> dict[str, list[float]]:
    """Return the figures behind the verdicts of checks, which move long before a verdict does."""
    tests = {name: statistic(check.pvalue) for name, check in checks.items() if np.isfinite(check.pvalue)}
    return {"estimate": figures(parameter(results)), **tests}


def share(events: Sequence[bool | None]) -> str:
    """Write the share of replicates with a finding, among those that could have had it."""
    possible = [event for event in events if event is not None]
    return f"{np.mean(possible):.3f}" if possible else ""


def bias_and_coverage(summary: Row) -> Row:
    """Round a row of ``monte_carlo``, and set each Monte Carlo error beside its figure."""
    return {
        "bias": "{bias:.4f} ({bias_mcse:.4f})".format_map(summary),
        "n·Var": "{n_var:.3g} ({n_var_mcse:.2g})".format_map(summary),
        "n·SE²": "{n_se2:.4g}".format_map(summary),
        "coverage": "{coverage:.3f}".format_map(summary),
        "warned": summary["warned"],
        "failed": "{failed}/{replicates}".format_map(summary),
    }


def sharing_a_fit(
    labels: Row,
    sample: Sample,
    estimators: Mapping[str, runner.Estimator],
    truth: float | Mapping[str, float],
    n: int,
    show: Callable[[Row], Row] = bias_and_coverage,
) -> Cell:
    """Make one cell, with a row for each estimator. The arguments are those of ``monte_carlo``."""
    truths = truth if isinstance(truth, Mapping) else dict.fromkeys(estimators, truth)

    def replicate(seed: int, number: int) -> Replicate:
        rows = dict(zip(estimators, runner.replicate(sample, list(estimators.values()), n, seed, number), strict=True))
        fitted = {name: row for name, row in rows.items() if not np.isnan(row[0])}
        return Replicate(
            {name: [*row[:4], truths[name]] for name, row in fitted.items()},
            {f"{name} warned": bool(row[4]) for name, row in fitted.items()},
        )

    def row(name: str, replicates: list[Replicate]) -> Row:
        lines = [
            [*one.estimates[name][:4], one.findings[f"{name} warned"]] if name in one.estimates else [np.nan] * 5
            for one in replicates
        ]
        unknown = dict.fromkeys(("mean", "bias", "bias_mcse", "n_var", "n_var_mcse", "n_se2", "coverage"), np.nan)
        summary = unknown | runner.summarise(np.array(lines), truths[name], n)
        return {**labels, "n": n, "estimator": name, **show(summary)}

    name = name_of({**labels, "n": n}, ", ".join(estimators))
    return Cell(name, replicate, lambda replicates: [row(name, replicates) for name in estimators])


def estimating(
    labels: Row,
    sample: Sample,
    estimators: Mapping[str, runner.Estimator],
    truth: float,
    n: int,
    show: Callable[[Row], Row] = bias_and_coverage,
) -> Cells:
    """Make a cell for each estimator. They all see the same samples."""
    for name, estimator in estimators.items():
        yield sharing_a_fit(labels, sample, {name: estimator}, truth, n, show)


def watching(sample: Sample, look: MomentStarts, n: int, by_size: bool, seed: int, number: int) -> Replicate:
    """Draw one sample, and give it to ``look`` with the list in which its warnings gather."""
    data = sample(n, np.random.default_rng([seed, n, number] if by_size else [seed, number]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return look(data, caught)


def counting(labels: Row, sample: Sample, look: MomentStarts, n: int, *, by_size: bool = True) -> Cell:
    """Make a cell of the share of samples with each finding. ``by_size`` is whether n enters the samples' seeds."""

    def rows(replicates: list[Replicate]) -> list[Row]:
        names = dict.fromkeys(name for one in replicates for name in one.findings)
        shares = {name: share([one.findings.get(name) for one in replicates]) for name in names}
        return [{**labels, "n": n, "replicates": len(replicates), **shares}]

    return Cell(name_of({**labels, "n": n}), partial(watching, sample, look, n, by_size), rows)
