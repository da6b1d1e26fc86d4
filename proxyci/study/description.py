"""What the rows used were like, in the user's own variables. A design's columns cannot give those back."""

from __future__ import annotations

from dataclasses import dataclass

from proxyci.numerics.arrays import Array

MOST_LEVELS = 20
"""A variable with more levels is described by their number alone."""


@dataclass(frozen=True)
class Characteristic:
    """One variable, in each of G arms and then overall. Without arms there is only the last.

    Attributes
    ----------
    name : str
    n_levels : int
        Zero for a number.
    levels : tuple of str
        Those that are described. A number has one line in the arrays, and no level.
    missing : (G + 1,) integer array
    counts : (lines, G + 1) integer array
        The observations at each level, or with a number.
    means, sds : (lines, G + 1) float arrays
        Under the sampling weights, among those with a value. A level's are those of its indicator.
    quartiles : (3, G + 1) float array or None
        Those of a skewed number.
    verified : bool
        Whether it is the true value, which is missing where a row was not verified.
    """

    name: str
    n_levels: int
    levels: tuple[str, ...]
    missing: Array
    counts: Array
    means: Array
    sds: Array
    quartiles: Array | None = None
    verified: bool = False


@dataclass(frozen=True)
class Description:
    """The ``sizes`` of the ``arms`` of a ``treatment`` and of the whole, and the ``software`` that read the data."""

    treatment: str
    arms: tuple[str, ...]
    sizes: Array
    variables: tuple[Characteristic, ...]
    software: str
