"""The variables of a study, by their roles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxyci.numerics.types import Array, Rows
from proxyci.study.design import Design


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
