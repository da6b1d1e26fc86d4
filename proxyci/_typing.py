"""Type aliases shared by every package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Rows = slice | Array
"""A selection of rows: a slice, positions or a boolean mask."""
