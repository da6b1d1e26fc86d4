"""Plain values from which a design's columns are rebuilt for new rows."""

from __future__ import annotations

from typing import TypedDict

from proxyci.numerics.types import Array
from proxyci.study.levels import Level

Pieces = tuple[tuple[str, bool, int], ...]
"""The parts whose product is a column: each a factor's code, its coding and a position."""
Probe = list[tuple[str, Array, tuple[Level, ...] | None, str]]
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
