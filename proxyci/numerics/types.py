"""Type aliases shared by every package."""

from typing import TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
Rows = slice | Array
"""A selection of rows: a slice, positions or a boolean mask."""
