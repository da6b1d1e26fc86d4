"""The plot of a study's plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from proxyci.report import canvas
from proxyci.report.canvas import GUIDE, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def power(table: pd.DataFrame, target: float, *, ax: Axes | None = None) -> Figure:
    """Plot a column of powers for each estimator against the index, which counts rows. Naive ones are dotted."""
    ax = canvas.axes(ax, 7.2)
    handles: list[canvas.Handle] = []
    for i, name in enumerate(table):
        style = ":" if str(name).startswith("naive") else "-"
        handles += ax.plot(table.index.to_numpy(), table[name].to_numpy(), style, color=canvas.colour(i))
    ax.axhline(target, linestyle="--", **GUIDE)
    ax.set(xlim=(0, table.index.max()), ylim=(0, 1))
    ax.set_xlabel("Rows in both arms together", **PLAIN)
    ax.set_ylabel("Power", **PLAIN)
    canvas.legend(ax, handles, table.columns, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    return canvas.figure_of(ax)
