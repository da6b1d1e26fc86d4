"""The treatment as formulas see it: as observed, or with every row set to one arm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.frames.columns import Column
from proxyci.numerics.types import Array
from proxyci.study.levels import Level


@dataclass(frozen=True)
class Arms:
    """The coded treatment.

    Attributes
    ----------
    name : str
        The column's name, or the code of the expression that defines the treatment.
    arm : (n,) integer array
    levels : tuple
        The user's own values, the reference first.
    kind : str
        The ``Column.kind`` of those values.
    """

    name: str
    arm: Array
    levels: tuple[Level, ...]
    kind: str

    def codes(self, arm: int | None) -> Array:
        """Return the arms as observed, or with every row set to one."""
        return self.arm if arm is None else np.broadcast_to(np.int8(arm), self.arm.shape)

    def column(self, arm: int | None, own_values: bool) -> Column:
        """Show the treatment to an expression: as 0 and 1, or in the user's own values."""
        codes = self.codes(arm)
        if len(self.levels) == 2 and not own_values:
            return Column(self.name, codes.astype(np.int64))
        column = Column(self.name, codes, self.levels, "boolean" if self.kind == "boolean" else "text")
        return Column(self.name, column.floats()) if column.numeric and self.kind != "boolean" else column
