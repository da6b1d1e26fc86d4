"""The variables of a study, by their roles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from proxyci.numerics.arrays import Array, Rows, one_hot
from proxyci.study.design import Design, project
from proxyci.study.levels import Level, listing

Limit = tuple[float, float, float]
"""The value that censored rows record, the limit of detection, and roughly the mean of the values beyond it."""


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
    polarity : int
        How plainly its levels say that the highest is the ill one: 2 for words such as "positive", 1 for "yes" or
        for 1 beside 0, and otherwise 0.
    floor, ceiling : Limit or None
        Where a measurement is censored.
    """

    name: str
    values: Array
    levels: tuple[str, ...] | None = None
    scores: Array | None = None
    directed: bool = True
    polarity: int = 0
    floor: Limit | None = None
    ceiling: Limit | None = None

    @property
    def observed(self) -> Array:
        """The (n,) mask of rows that have a value."""
        return ~np.isnan(self.values) if self.levels is None else self.values >= 0

    def numbers(self) -> Array:
        """Return the (n,) values as floats, NaN where missing."""
        return self.values if self.scores is None else np.append(self.scores, np.nan)[self.values]

    @property
    def censored(self) -> bool:
        """Whether it has a limit of detection."""
        return self.floor is not None or self.ceiling is not None

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and the upper one, which may be infinite."""
        return self.floor[1] if self.floor else -np.inf, self.ceiling[1] if self.ceiling else np.inf

    def sides(self) -> Array:
        """Return −1 for each row that is censored at the floor, 1 at the ceiling, and otherwise 0."""
        low, high = self.floor[0] if self.floor else -np.inf, self.ceiling[0] if self.ceiling else np.inf
        return (self.values >= high).astype(np.int8) - (self.values <= low)

    def imputed(self) -> Array:
        """Return `numbers`, with each censored value at about the mean of those beyond its limit."""
        values = self.numbers()
        for side, limit in ((-1, self.floor), (1, self.ceiling)):
            values = values if limit is None else np.where(self.sides() == side, limit[2], values)
        return values

    def take(self, rows: Rows) -> Variable:
        """Keep some rows."""
        return replace(self, values=self.values[rows])


@dataclass(frozen=True, kw_only=True)
class FamilySpec:
    """How a family of proxy laws takes its columns. ``laws.classes.families`` adds the law itself.

    Attributes
    ----------
    name : str
        The value of ``families=``.
    numeric : bool
        Whether it takes numbers as they are. If not, it takes levels.
    binned : bool
        Whether its law is that of bins. The bins of any other numeric family serve only the bridges.
    blocks : bool
        Whether it takes several parts.
    fewest : int
        The fewest distinct values that it needs.
    censors : bool
        Whether a pile at a number's lowest or highest value is read as a limit of detection, and extreme values are
        binned. If not, numbers are taken as they are recorded.
    """

    name: str
    numeric: bool = False
    binned: bool = False
    blocks: bool = False
    fewest: int = 2
    censors: bool = True

    @property
    def continuous(self) -> bool:
        """Whether its law is a density of the values themselves."""
        return self.numeric and not self.binned


@dataclass(frozen=True)
class Proxy:
    """One proxy, or one block of parts that may depend on each other.

    Attributes
    ----------
    name : str
        The column's name, or the parts' names joined by ``" + "``.
    parts : tuple of Variable
    family : FamilySpec
        If it is numeric, some part has no levels. Otherwise all have.
    measurement : Design or None
        What the proxy's law depends on besides the hidden outcome. It spans a constant.
    random_effect : bool
        Whether it shares a random effect with others.
    """

    name: str
    parts: tuple[Variable, ...]
    family: FamilySpec
    measurement: Design | None = None
    random_effect: bool = False

    @property
    def differential(self) -> bool:
        """Whether its measurement model involves the grouping variable."""
        return self.measurement is not None and bool(self.measurement.grouped)

    @property
    def censored(self) -> bool:
        """Whether it is a measurement whose law is censored at a limit of detection."""
        return self.family.continuous and self.family.censors and any(part.censored for part in self.parts)

    def take(self, rows: Rows) -> Proxy:
        """Keep some rows."""
        parts = tuple(part.take(rows) for part in self.parts)
        return replace(self, parts=parts, measurement=self.measurement and self.measurement.take(rows))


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


@dataclass(frozen=True, eq=False)
class Grouping:
    """The grouping variable of a multiple-group model: a law's working models are fitted within its levels.

    It is all that a law knows of a treatment. A study without one has a single group.

    Attributes
    ----------
    name : str
    index : (n,) integer array
        Positions in ``levels``.
    levels : tuple of str
        The groups as shown to the user, the reference first.
    """

    name: str
    index: Array
    levels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.levels)

    def indicators(self) -> Array:
        """Return those of the groups, (groups, n)."""
        return one_hot(self.index, len(self))


@dataclass(frozen=True)
class Auxiliary:
    """Variables that may follow the treatment. The law is fitted given them, and no estimand is.

    Attributes
    ----------
    names : tuple of str
        Their columns.
    adjusted : Design
        The terms of the outcome model that read none of them.
    """

    names: tuple[str, ...]
    adjusted: Design


@dataclass(frozen=True)
class Support:
    """The R values of the hidden outcome.

    Attributes
    ----------
    labels : tuple of str
        The values as shown to the user. A continuous outcome has none, and ``values`` is then [1].
    values : (R,) float array, or None
        Ascending. None for an unordered outcome, whose values are words.
    allowed : (strata, R) boolean array, or None
        Where the support differs by stratum, the classes that each stratum has.
    stratum : (arms, n) integer array, or None
        Each row's line of ``allowed``, were it set to each arm. Without a treatment, arms = 1.
    by : tuple of str
        The columns that define the strata.
    keys : tuple of tuples
        Their values in each stratum.
    """

    labels: tuple[str, ...]
    values: Array | None
    allowed: Array | None = None
    stratum: Array | None = None
    by: tuple[str, ...] = ()
    keys: tuple[tuple[Level, ...], ...] = ()

    def take(self, rows: Rows) -> Support:
        """Keep some rows."""
        return self if self.stratum is None else replace(self, stratum=self.stratum[:, rows])


@dataclass(frozen=True)
class Scale:
    """An outcome's T classes. ``labels`` is empty if it is continuous, and ``values`` None if it is unordered."""

    name: str
    labels: tuple[str, ...]
    values: Array | None

    @property
    def is_risk(self) -> bool:
        """Whether its mean is a risk."""
        return self.values is not None and self.values.tolist() == [0, 1]


@dataclass(frozen=True)
class Anchor:
    """The ``order_by`` column: ``proxies[proxy].parts[part]``, which rises with Y if sign is 1."""

    proxy: int = 0
    part: int = 0
    sign: int = 1


@dataclass(frozen=True)
class Trait:
    """What is said of a continuous outcome. If it is ``anchored``, it is the mean of the study's `Anchor`.

    ``oriented`` says whether the user named that column, and so chose the outcome's sign.
    """

    flexible: bool = True
    anchored: bool = False
    oriented: bool = True


@dataclass(frozen=True)
class Modifiers:
    """The effect modifiers.

    Attributes
    ----------
    design : Design
    subgroups : tuple of str
        Where the modifiers' columns take at most 50 joint values, or each has a coefficient, a label such as
        ``"female=1, race=black"`` for each that occurs. Otherwise empty.
    points : (subgroups, p) float array
        The design's row for each subgroup.
    variables : dict of Variable
        What the formula reads, by its code in a formula. A number has ``scores``, or else no ``levels``.
    """

    design: Design
    subgroups: tuple[str, ...]
    points: Array
    variables: dict[str, Variable] = field(default_factory=dict)

    def with_rows(self, rows: Rows) -> Modifiers:
        """Keep some rows of the variables. The design's are taken with the study's other designs."""
        return replace(self, variables={code: variable.take(rows) for code, variable in self.variables.items()})

    @property
    def saturated(self) -> bool:
        """Whether each subgroup has a coefficient of its own."""
        return len(self.subgroups) == len(self.design.names)

    def subgroup(self) -> Array:
        """Return each row's position in ``subgroups``, which must be saturated."""
        numbering = np.linalg.solve(self.points, np.arange(len(self.points)))
        return np.rint(project(numbering[None], self.design)[0]).astype(np.intp)


def contradicting(parts: Sequence[Variable], signs: Sequence[float], support: int = 0) -> str:
    """Name the proxies that outvote the rest, with the level that then marks the lowest outcome. Empty if none do.

    ``signs`` has 1 for each part that rises with the outcome, −1 if it falls, and 0 if it has no say. Words such as
    "positive" decide, and only if they tie do yes and no, or 1 and 0. ``support`` is one more vote of the latter.
    """
    for polarity, total in ((2, 0.0), (1, float(support))):
        voters = [(part, sign) for part, sign in zip(parts, signs, strict=True) if part.polarity == polarity]
        if total := total + sum(sign for _, sign in voters):
            against = [f"{part.name} = {(part.levels or ())[-1]}" for part, sign in voters if sign < 0]
            return listing(against) if total < 0 else ""
    return ""
