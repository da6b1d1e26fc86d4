"""Where a study's rows came from: the sampling design, and their places in the input."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from proxyci.numerics.types import Array


@dataclass(frozen=True)
class Survey:
    """The sampling design.

    Attributes
    ----------
    weights : (n,) float array, or None
        Positive, with mean one.
    cluster : (n,) integer array, or None
        Positions in ``stratum``. None without groups and strata. With strata alone, each row of
        the input is a cluster.
    stratum : (clusters,) integer array, or None
        The stratum, from 0, of every cluster of the input. A cluster whose rows were all dropped,
        or all had zero weight, still counts in the variance, as in a domain analysis.
    lonely : {"fail", "remove", "certainty", "adjust", "average"}
        What a stratum with one cluster adds to the variance. With "fail" there is none.
    names : dict
        For each of "weights", "groups" and "strata" that was given, its name for the summary.
    """

    weights: Array | None = None
    cluster: Array | None = None
    stratum: Array | None = None
    lonely: str = "fail"
    names: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Origin:
    """Where the rows used stood in the input.

    Attributes
    ----------
    n_input : int
    kept : (n,) integer array, or None
        Positions in the input. None if every row is used.
    index : dict
        The input's whole index as plain values, which ``design.restore_index`` reads.
    dropped : dict
        The number of rows left out for each reason, such as ``"missing age"`` or
        ``"zero weight"``. Each row is counted once.
    """

    n_input: int
    kept: Array | None = None
    index: dict[str, Any] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
