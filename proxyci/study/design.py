"""The columns of a formula's right side, and the recipe of plain values that rebuilds them for new rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict, overload

import numpy as np

from proxyci.numerics.arrays import Array, Rows, chunks
from proxyci.numerics.sites import Lines, SiteLines
from proxyci.study.levels import Level

Pieces = tuple[tuple[str, bool, int], ...]
"""The parts whose product is a column: each a factor's code, its coding and a position."""
Probe = list[tuple[str, Any, tuple[Level, ...] | None, str]]
"""A few rows of a factor's value and then of its inputs, each with its name, levels and kind."""
Words = dict[str, tuple[tuple[Level, ...] | None, str]]
"""For each column of words, its levels unless they are many, and its kind."""


class _Optional(TypedDict, total=False):
    removed: bool
    native: dict[str, str]
    levels: list[Level] | None
    matrices: dict[bool, Array]
    width: int


class FactorRecipe(_Optional):
    """What a factor learnt in the fit. One on a formula's right side also has its levels, contrasts and width."""

    odd_names: list[str]
    variables: list[str]
    words: Words
    standard: list[str]
    constants: dict[str, object]
    labels: dict[str, object]
    probe: Probe | None
    states: dict[int, dict[str, object]]
    portable: bool


class ArmsRecipe(TypedDict):
    """The left side of the treatment model, and its coding."""

    code: str
    factor: FactorRecipe
    name: str
    levels: list[Level]
    kind: str


class Recipe(TypedDict, total=False):
    """A design's. ``treatment`` is there if the design involves it, and ``left`` in the treatment model's own.

    ``sites`` is the code of the factor whose indicators are not written out, if there is one. ``aliased`` has each
    covariate that was dropped as collinear with several numeric ones, and its coefficient on each column.
    """

    columns: list[Pieces]
    factors: dict[str, FactorRecipe]
    treatment: ArmsRecipe | None
    left: ArmsRecipe
    sites: str
    aliased: dict[str, dict[str, float]]


def is_broadcast(column: Array) -> bool:
    """Tell whether a column is one number repeated, held without memory."""
    return column.strides == (0,)


@dataclass(frozen=True, eq=False)
class SiteColumns(Sequence[Array]):
    """A design's columns, where a run of them are the indicators of a factor with many levels.

    An indicator is made only when it is asked for. Code that is to be quick reads ``site`` instead.

    Attributes
    ----------
    plain : tuple of (n,) float arrays
        The other columns. The first is the intercept, or else the indicator of site 0.
    start : int
        The position of site 1's indicator.
    site : (n,) integer array
    name : str
        The factor's code.
    labels : tuple of str
        Each site's level. Site 0 has all those that have no indicator in the run.
    """

    plain: tuple[Array, ...]
    start: int
    site: Array
    name: str
    labels: tuple[str, ...]

    @property
    def run(self) -> range:
        """The positions of the indicators."""
        return range(self.start, self.start + len(self.labels) - 1)

    def means(self, values: Array) -> Array:
        """Return each site's mean of (n,) values, and zero for a site that has no rows."""
        count = len(self.labels)
        return np.bincount(self.site, values, count) / np.maximum(np.bincount(self.site, minlength=count), 1)

    def __len__(self) -> int:
        return len(self.plain) + len(self.run)

    @overload
    def __getitem__(self, i: int) -> Array: ...
    @overload
    def __getitem__(self, i: slice) -> Sequence[Array]: ...
    def __getitem__(self, i: int | slice) -> Array | Sequence[Array]:
        if isinstance(i, slice):
            return [self[j] for j in range(len(self))[i]]
        i = range(len(self))[i]
        if i in self.run:
            return (self.site == i - self.start + 1).astype(float)
        return self.plain[i if i < self.start else i - len(self.run)]


@dataclass(frozen=True)
class Design:
    """The right side of a formula, of full column rank, on the user's own scale.

    Attributes
    ----------
    formula : str
        The right side as text, such as ``"~ A + C"``.
    names : tuple of str
        The columns' names.
    columns : tuple of (n,) float arrays, or SiteColumns
        Designs share the columns that they have in common, and a constant column is a broadcast.
    by_arm : dict
        For the position of each column that involves the treatment, that column with every row
        set to each arm in turn.
    recipe : Recipe
    """

    formula: str
    names: tuple[str, ...]
    columns: Sequence[Array]
    by_arm: dict[int, tuple[Array, ...]] = field(default_factory=dict)
    recipe: Recipe = field(default_factory=lambda: Recipe())

    @property
    def sites(self) -> SiteColumns | None:
        """The columns, if they have a factor with many levels."""
        return self.columns if isinstance(self.columns, SiteColumns) else None

    @property
    def plain(self) -> dict[int, Array]:
        """The columns other than the sites' indicators, by position."""
        if (sites := self.sites) is None:
            return dict(enumerate(self.columns))
        return dict(zip([*range(sites.start), *range(sites.run.stop, len(sites))], sites.plain, strict=True))

    @property
    def grouped(self) -> list[int]:
        """The positions of the columns that involve the grouping variable."""
        return list(self.by_arm)

    def at(self, group: int) -> Design:
        """Set every row to one group."""
        if not self.by_arm:
            return self
        return self.with_columns({i: arms[group] for i, arms in self.by_arm.items()})

    def with_columns(self, columns: Mapping[int, Array]) -> Design:
        """Replace some columns by position. None is a site's indicator."""
        plain = tuple(columns.get(i, column) for i, column in self.plain.items())
        return replace(self, columns=plain if self.sites is None else replace(self.sites, plain=plain))

    @property
    def higher_order(self) -> set[int]:
        """The positions of the products and functions of numeric covariates that are terms of their own too.

        With those covariates' origins such a column changes, and only the span of all stays the same.
        """
        plan, factors = self.recipe.get("columns", ()), self.recipe.get("factors", {})
        main = {pieces[0][0] for pieces in plan if len(pieces) == 1}
        numeric = {code for code, factor in factors.items() if not factor.get("levels")}
        bare = {
            name
            for code in main
            for name in factors[code]["variables"]
            if code in (name, f'Q("{name}")', f"Q('{name}')")
        }
        functions = {
            code
            for code in main & numeric
            if bare >= set(names := factors[code]["variables"]) and code not in names and not code.startswith("Q(")
        }
        codes = {i: {code for code, _, _ in plan[i]} for i in self.plain if i < len(plan)}
        return {i for i, own in codes.items() if (len(own) > 1 and own <= main and own & numeric) or own & functions}

    def reading(self, names: Collection[str]) -> list[int]:
        """List the positions of the columns that read any of some variables."""
        plan, factors = self.recipe.get("columns", ()), self.recipe.get("factors", {})
        read = {code for code, factor in factors.items() if any(name in names for name in factor["variables"])}
        return [i for i, pieces in enumerate(plan) if any(code in read for code, _, _ in pieces)]

    def without(self, names: Collection[str]) -> Design:
        """Put zeros in those columns."""
        if not (own := self.reading(names)):
            return self
        columns = (np.broadcast_to(0.0, len(column)) if i in own else column for i, column in enumerate(self.columns))
        return replace(self, columns=tuple(columns), by_arm={i: c for i, c in self.by_arm.items() if i not in own})

    def with_aliased(self) -> Design:
        """Put back the covariates that were dropped as collinear, since which of them went is a matter of order."""
        named = {self.names[i]: column for i, column in self.plain.items()}
        extra = {
            name: sum((weight * named[other] for other, weight in weights.items()), np.zeros(len(self.columns[0])))
            for name, weights in self.recipe.get("aliased", {}).items()
            if self.sites is None and weights.keys() <= named.keys()
        }
        return replace(self, names=(*self.names, *extra), columns=(*self.columns, *extra.values())) if extra else self

    @property
    def key_columns(self) -> list[Array]:
        """Columns that tell the rows apart as the design does."""
        return [*self.plain.values(), *([] if self.sites is None else [self.sites.site])]

    def matrix(self, *, rows: Rows = slice(None), among: Iterable[int] | None = None) -> Array:
        """Stack the columns, or those at some positions, as (p, rows)."""
        lines = [self.columns[i][rows] for i in (range(len(self.columns)) if among is None else among)]
        return np.array(lines, dtype=float) if lines else np.empty((0, len(self.columns[0][rows])))

    def take(self, rows: Rows, taken: dict[int, Array] | None = None) -> Design:
        """Keep some rows. Designs that are given one dict, ``taken``, go on sharing their columns."""
        sites, taken = self.sites, {} if taken is None else taken
        n = len(rows) if isinstance(rows, np.ndarray) and rows.dtype != bool else len(self.columns[0][rows])

        def cut(column: Array) -> Array:
            if id(column) not in taken:
                taken[id(column)] = np.broadcast_to(column[:1], (n,)) if is_broadcast(column) else column[rows]
            return taken[id(column)]

        plain = tuple(map(cut, self.plain.values()))
        return replace(
            self,
            columns=plain if sites is None else replace(sites, plain=plain, site=cut(sites.site)),
            by_arm={i: tuple(map(cut, arms)) for i, arms in self.by_arm.items()},
        )

    def with_rows_of(self, *others: Design) -> Design:
        """Add other rows of the same design, as observed."""
        joined = tuple(map(np.concatenate, zip(*(own.key_columns for own in (self, *others)), strict=True)))
        columns = joined if self.sites is None else replace(self.sites, plain=joined[:-1], site=joined[-1])
        return replace(self, columns=columns, by_arm={})


def gathered(
    designs: Sequence[Design], keep: Callable[[Design, int], bool]
) -> tuple[dict[str, Array], SiteColumns | None]:
    """Return the sites of the design that has most, and by name every other column that ``keep`` accepts."""
    most = max(designs, key=lambda design: len(design.columns) - len(design.plain))
    apart = set() if most.sites is None else {most.names[i] for i in most.sites.run}
    named = {
        name: design.columns[i]
        for design in designs
        for i, name in enumerate(design.names)
        if name not in apart and keep(design, i)
    }
    return named, most.sites


def higher_order(designs: Sequence[Design]) -> set[str]:
    """Name the columns of higher order in any of some designs."""
    return {design.names[i] for design in designs for i in design.higher_order}


def _orthonormal(columns: Sequence[Array], block: Callable[[slice], Array], n: int) -> Array:
    """Whiten the lines that ``block`` gives for any rows, which are about as large as ``columns``."""
    transform = np.diag([1 / (max(c.max(), -c.min()) or 1.0) for c in columns])
    # A Gram matrix squares the condition number. Each further pass recovers what that lost.
    for _ in range(3):
        gram = np.zeros(transform.shape)
        for rows in chunks(n):
            x = transform @ block(rows)
            gram += x @ x.T
        values, vectors = np.linalg.eigh(gram / n)
        transform = (vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))).T @ transform
        if values[0] > 1e-7 * values[-1]:
            break
    return transform


def whitener(design: Design) -> Array:
    """Return T such that the columns ``T @ x`` are orthonormal in mean square.

    Fits work on these columns, so the scale and offset of a covariate cannot matter, and a unit
    step in any coefficient moves the linear predictor by about one. For that same reason, the last columns of a
    design with sites are the sites' indicators, unscaled. The others are centred within each site.
    """
    n, sites = len(design.columns[0]), design.sites
    if sites is None:
        return _orthonormal(design.columns, lambda rows: design.matrix(rows=rows), n)
    (_, *among), count, run = design.plain, len(sites.labels), slice(sites.start, sites.run.stop)
    transform = np.zeros((len(sites), len(sites)))
    common, own = transform[: len(among)], transform[len(among) :]
    own[0, 0], own[0, run], own[np.arange(1, count), sites.run] = 1.0, -1.0 * (design.names[0] == "Intercept"), 1.0
    if among:
        means = np.array([sites.means(column) for column in sites.plain[1:]])
        white = _orthonormal(
            sites.plain[1:],
            lambda rows: design.matrix(rows=rows, among=among) - means.take(sites.site[rows], axis=1),
            n,
        )
        common -= white @ means @ own
        common[:, among] = white
    return transform


def project(matrix: Array, design: Design) -> Array:
    """Return ``matrix @ design.matrix()`` without holding the whole design twice."""
    n, sites, among = len(design.columns[0]), design.sites, list(design.plain)
    result, common = np.empty((len(matrix), n)), matrix if sites is None else matrix[:, among]
    own = None if sites is None else np.pad(matrix[:, sites.start : sites.run.stop], ((0, 0), (1, 0)))
    for rows in chunks(n):
        result[:, rows] = common @ design.matrix(rows=rows, among=among)
        if sites is not None and own is not None:
            result[:, rows] += own.take(sites.site[rows], axis=1)
    return result


def whitened(white: Array, design: Design) -> Lines:
    """Apply a design's whitener, and keep any sites as they are."""
    if (sites := design.sites) is None:
        return project(white, design)
    return SiteLines.of(project(white[: len(sites.plain) - 1], design), sites.site, len(sites.labels))
