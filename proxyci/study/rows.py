"""Where a study's rows came from: the sampling design, and their places in the input."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypedDict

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


class StoredIndex(TypedDict, total=False):
    """A pandas index in built-in types, and arrays that hold no objects. ``kind`` says which other keys it has."""

    kind: str
    names: list[object]
    range: tuple[int, int, int]
    levels: list[StoredIndex]
    codes: Array | list[Array]
    values: Array | list[object]
    ordered: bool
    closed: str
    dtype: str
    zone: str | float


@dataclass(frozen=True)
class Origin:
    """Where the rows used stood in the input.

    Attributes
    ----------
    n_input : int
    kept : (n,) integer array, or None
        Positions in the input. None if every row is used.
    index : StoredIndex
        The input's whole index.
    dropped : dict
        The number of rows left out for each reason, such as ``"missing age"`` or
        ``"zero weight"``. Each row is counted once.
    """

    n_input: int
    kept: Array | None = None
    index: StoredIndex = field(default_factory=lambda: StoredIndex())
    dropped: dict[str, int] = field(default_factory=dict)
