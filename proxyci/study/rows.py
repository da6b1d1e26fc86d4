"""Where a study's rows came from: the sampling design, and their places in the input."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array, Rows
from proxyci.study.counts import counts_of

CENSUS = 1 - 1e-7
"""The sampling fraction from which a stratum counts as sampled whole."""
MAX_EXPANDED = 50_000_000
"""The most observations behind a table of counts for which a column is ever written out."""


@dataclass(frozen=True)
class Replicates:
    """A survey's replicate weights.

    Attributes
    ----------
    kind : str
    factors : (R, n) float array
        Each replicate's weights over the full ones.
    scales : (R,) float array
        What multiplies each replicate's squared deviation.
    mse : bool
        Whether deviations are from the full estimate, and not from the replicates' mean.
    df : float
    df_given : bool
        Whether the user gave ``df``, which then holds for every subgroup.
    """

    kind: str
    factors: Array
    scales: Array
    mse: bool
    df: float
    df_given: bool = False


@dataclass(frozen=True)
class Survey:
    """The sampling design.

    Attributes
    ----------
    weights : (n,) float array, or None
        Positive, with mean one over the observations.
    cluster : (n,) integer array, or None
        Positions in ``stratum``. None without groups and strata. With strata alone, each row of
        the input is a cluster.
    stratum : (clusters,) integer array, or None
        The stratum, from 0, of every cluster of the input. A cluster whose rows were all dropped,
        or all had zero weight, still counts in the variance, as in a domain analysis.
    lonely : {"fail", "remove", "certainty", "adjust", "average"}
        What a stratum with one cluster adds to the variance. With "fail" there is none.
    names : dict
        For each keyword of the design that was given, its name for the summary.
    fraction : (strata,) float array, or None
        The share of each stratum's clusters that was sampled.
    replicates : Replicates or None
        They take the place of clusters and strata.
    counts : (n,) integer array, or None
        How many equal observations each row stands for. Each of them has the row's weight.
    copies : (clusters,) integer array, or None
        How many equal clusters each one stands for. Only with counts and without groups, where every observation is a
        cluster: a row's observations are then that many clusters, and not one.
    """

    weights: Array | None = None
    cluster: Array | None = None
    stratum: Array | None = None
    lonely: str = "fail"
    names: dict[str, str] = field(default_factory=dict)
    fraction: Array | None = None
    replicates: Replicates | None = None
    counts: Array | None = None
    copies: Array | None = None

    def row_weights(self, n: int) -> Array:
        """Return the summed weight of the observations that each of the ``n`` rows stands for."""
        weights = np.ones(n) if self.weights is None else self.weights
        return weights if self.counts is None else weights * self.counts

    @property
    def independent(self) -> bool:
        """Whether each row was drawn by itself."""
        return self.cluster is None and self.replicates is None

    @property
    def groups(self) -> Array | None:
        """Each row's cluster, if ``groups=`` gave them."""
        return self.cluster if "groups" in self.names else None

    @property
    def simple(self) -> bool:
        """Whether the rows are independent, and of equal weight."""
        return self.independent and self.weights is None

    @property
    def complex(self) -> bool:
        """Whether it has strata, replicates or a finite population, or both weights and clusters."""
        given = self.names.keys()
        return bool(given & {"strata", "replicate_weights", "fpc"}) or given >= {"weights", "groups"}

    @property
    def sampled_on(self) -> str | None:
        """The column on which cases and controls were drawn, if no weights restore their source population."""
        known = "case_control" not in self.names or "case_prevalence" in self.names
        return None if known else self.names["case_control"].rpartition(" = ")[0]

    def need_population(self, what: str) -> None:
        """Refuse something that such a sample does not identify."""
        if (name := self.sampled_on) is not None:
            raise ProxyCIError(
                f"The rows were sampled on {name!r}, so they do not identify {what}. Give case_prevalence=, the share "
                "of the source population that is positive on it. Without that, ProxyGLM can give odds ratios."
            )

    def take(self, rows: Rows, weights: Array | None = None) -> Survey:
        """Keep some rows as a domain, perhaps with new weights."""
        if weights is None and self.weights is not None:
            weights = self.weights[rows]
        counts = counts_of(self.counts, rows)
        return replace(
            self,
            weights=None if weights is None else weights / np.average(weights, weights=counts),
            counts=counts,
            cluster=None if self.cluster is None else self.cluster[rows],
            replicates=self.replicates and replace(self.replicates, factors=self.replicates.factors[:, rows]),
        )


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
        Positions in the input. None if every row is used once, and in its place.
    index : StoredIndex
        The input's whole index.
    dropped : dict
        The number of rows left out for each reason, such as ``"missing age"`` or
        ``"zero weight"``. Each row is counted once.
    counts : (n,) integer array, or None
        The ``freq_weights`` of the rows used, by which a table of results repeats them.
    empty : integer array, or None
        The positions in the input of the rows whose count is zero, which are not even outside a domain.
    """

    n_input: int
    kept: Array | None = None
    index: StoredIndex = field(default_factory=lambda: StoredIndex())
    dropped: dict[str, int] = field(default_factory=dict)
    counts: Array | None = None
    empty: Array | None = None

    @property
    def positions(self) -> Array:
        """Those of the rows used, written out."""
        return np.arange(self.n_input) if self.kept is None else self.kept

    @property
    def in_input_order(self) -> bool:
        """Whether the rows used still stand as they did in the input."""
        return self.kept is None or bool((self.kept[1:] >= self.kept[:-1]).all())

    @property
    def input_order(self) -> Rows:
        """The rows used, in the order that they had in the input."""
        return slice(None) if self.kept is None else np.argsort(self.kept, kind="stable")

    @property
    def observations(self) -> Rows:
        """The same, with each row as often as its count. This grows with the counts: it is for a user's tables."""
        if self.counts is None:
            return self.input_order
        if self.counts.sum() > MAX_EXPANDED:
            raise ProxyCIError(
                f"That table has a line for each of the {self.counts.sum():,} rows that freq_weights counts, and the "
                f"limit is {MAX_EXPANDED:,}. Where a method takes data, pass it the table of counts."
            )
        order = np.arange(len(self.counts))[self.input_order]
        return np.repeat(order, self.counts[order])

    def take(self, rows: Array) -> Origin:
        """Keep some rows, in a new order."""
        return replace(self, kept=rows if self.kept is None else self.kept[rows], counts=counts_of(self.counts, rows))
