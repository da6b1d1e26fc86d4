"""The checked arrays that stand for the user's data everywhere outside ``design``.

``n`` is the number of rows used. Every array is the package's own copy, and is never written to.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxyci._typing import Array, Rows
from proxyci.exceptions import Note


def is_broadcast(column: Array) -> bool:
    """Tell whether a column is one number repeated, held without memory."""
    return column.strides == (0,)


def _take(column: Array, rows: Rows, n: int) -> Array:
    return np.broadcast_to(column[:1], (n,)) if is_broadcast(column) else column[rows]


@dataclass(frozen=True)
class Design:
    """The right side of a formula, of full column rank, on the user's own scale.

    Attributes
    ----------
    formula : str
        The right side as text, such as ``"~ A + C"``.
    names : tuple of str
        The columns' names.
    columns : tuple of (n,) float arrays
        Designs share the columns that they have in common, and a constant column is a broadcast.
    by_arm : dict
        For the position of each column that involves the treatment, that column with every row
        set to each arm in turn.
    recipe : dict
        Plain values from which ``design`` rebuilds the columns for new rows.
    """

    formula: str
    names: tuple[str, ...]
    columns: tuple[Array, ...]
    by_arm: dict[int, tuple[Array, ...]] = field(default_factory=dict)
    recipe: dict[str, Any] = field(default_factory=dict)

    def matrix(self, arm: int | None = None, rows: Rows = slice(None)) -> Array:
        """Stack the columns as (p, rows), as observed or with every row set to one arm."""
        swapped = {} if arm is None else {i: arms[arm] for i, arms in self.by_arm.items()}
        return np.array([swapped.get(i, c)[rows] for i, c in enumerate(self.columns)], dtype=float)

    def take(self, rows: Rows) -> Design:
        """Keep some rows."""
        n = len(self.columns[0][rows])
        return replace(
            self,
            columns=tuple(_take(c, rows, n) for c in self.columns),
            by_arm={i: tuple(_take(c, rows, n) for c in arms) for i, arms in self.by_arm.items()},
        )


@dataclass(frozen=True)
class Variable:
    """One coded column: a proxy, a part of a block, or an observed outcome.

    Attributes
    ----------
    name : str
    values : (n,) array
        Categorical: signed integer positions in ``levels``, -1 where missing. Otherwise floats,
        NaN where missing.
    levels : tuple of str, or None
        The levels that occur, as shown to the user, lowest first. None if not categorical.
    scores : (levels,) float array, or None
        Each level's number: its own value if the column is numeric, else 0, 1, 2, ...
    directed : bool
        False for words whose order is not known. Their scores then carry no meaning.
    """

    name: str
    values: Array
    levels: tuple[str, ...] | None = None
    scores: Array | None = None
    directed: bool = True

    @property
    def observed(self) -> Array:
        """The (n,) mask of rows that have a value."""
        return ~np.isnan(self.values) if self.levels is None else self.values >= 0

    def numbers(self) -> Array:
        """Return the (n,) values as floats, NaN where missing."""
        return self.values if self.scores is None else np.append(self.scores, np.nan)[self.values]

    def take(self, rows: Rows) -> Variable:
        """Keep some rows."""
        return replace(self, values=self.values[rows])


@dataclass(frozen=True)
class Proxy:
    """One proxy, or one block of parts that may depend on each other.

    Attributes
    ----------
    name : str
        The column's name, or the parts' names joined by ``" + "``.
    parts : tuple of Variable
    family : {"categorical", "binned", "gaussian"}
        Categorical: every part has levels. Binned: some part has none. Gaussian: one part, with none.
    measurement : Design or None
        What the proxy's law depends on besides the hidden outcome. It spans a constant.
    """

    name: str
    parts: tuple[Variable, ...]
    family: str
    measurement: Design | None = None

    def take(self, rows: Rows) -> Proxy:
        """Keep some rows."""
        return replace(
            self,
            parts=tuple(part.take(rows) for part in self.parts),
            measurement=None if self.measurement is None else self.measurement.take(rows),
        )


@dataclass(frozen=True)
class Treatment:
    """The treatment and its model.

    Attributes
    ----------
    name : str
    arm : (n,) integer array
        Positions in ``levels``.
    levels : tuple of str
        The arms as shown to the user, the reference first.
    design : Design
    """

    name: str
    arm: Array
    levels: tuple[str, ...]
    design: Design

    def take(self, rows: Rows) -> Treatment:
        """Keep some rows."""
        return replace(self, arm=self.arm[rows], design=self.design.take(rows))


@dataclass(frozen=True)
class Support:
    """The R values of the hidden outcome.

    Attributes
    ----------
    labels : tuple of str
        The values as shown to the user.
    values : (R,) float array, or None
        Ascending. None for an unordered outcome, whose values are words.
    allowed : (strata, R) boolean array, or None
        Where the support differs by stratum, the classes that each stratum has.
    stratum : (arms, n) integer array, or None
        Each row's line of ``allowed``, were it set to each arm. Without a treatment, arms = 1.
    recipe : dict
        Plain values from which ``design`` finds the strata of new rows.
    """

    labels: tuple[str, ...]
    values: Array | None
    allowed: Array | None = None
    stratum: Array | None = None
    recipe: dict[str, Any] = field(default_factory=dict)

    def take(self, rows: Rows) -> Support:
        """Keep some rows."""
        return self if self.stratum is None else replace(self, stratum=self.stratum[:, rows])


@dataclass(frozen=True)
class Anchor:
    """The ``order_by`` column: ``proxies[proxy].parts[part]``, which rises with Y if sign is 1."""

    proxy: int = 0
    part: int = 0
    sign: int = 1


@dataclass(frozen=True)
class Modifiers:
    """The effect modifiers.

    Attributes
    ----------
    design : Design
    subgroups : tuple of str
        Where the modifiers' columns take at most 50 joint values, a label such as
        ``"female=1, race=black"`` for each that occurs. Otherwise empty.
    points : (subgroups, p) float array
        The design's row for each subgroup.
    """

    design: Design
    subgroups: tuple[str, ...]
    points: Array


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


@dataclass(frozen=True)
class Study:
    """All that a model knows of the data.

    ``outcome`` is the design of the outcome model. A model of a hidden outcome has ``proxies``
    and ``support``, one of an observed outcome has ``response``, and a latent class model has
    no ``treatment``.
    """

    outcome: Design
    survey: Survey
    origin: Origin
    treatment: Treatment | None = None
    proxies: tuple[Proxy, ...] = ()
    support: Support | None = None
    anchor: Anchor = Anchor()
    response: Variable | None = None
    modifiers: Modifiers | None = None
    notes: tuple[Note, ...] = ()

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.outcome.columns[0])

    def take(self, rows: Rows) -> Study:
        """Keep some rows of the variables. ``survey`` and ``origin`` still describe all rows."""
        modifiers = self.modifiers
        return replace(
            self,
            outcome=self.outcome.take(rows),
            treatment=self.treatment and self.treatment.take(rows),
            proxies=tuple(proxy.take(rows) for proxy in self.proxies),
            support=self.support and self.support.take(rows),
            response=self.response and self.response.take(rows),
            modifiers=modifiers and replace(modifiers, design=modifiers.design.take(rows)),
        )
