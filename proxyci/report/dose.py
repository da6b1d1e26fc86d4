"""The plot of a dose-response curve."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from proxyci.numerics.arrays import Array
from proxyci.report import canvas
from proxyci.report.canvas import GUIDE, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def dose_response(
    table: pd.DataFrame, band: pd.DataFrame, unsupported: Array, *, level: float, ylabel: str, ax: Axes | None = None
) -> Figure:
    """Plot a curve with its pointwise and simultaneous bands. Nothing is clipped to [0, 1].

    Parameters
    ----------
    table, band : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, indexed by dose: first a grid, and then any point masses.
    unsupported : boolean array
        For each dose of the grid.
    level : float
    ylabel : str
    ax : matplotlib.axes.Axes, optional
    """
    ax, colour, size = canvas.axes(ax, 7.0), canvas.colour(0), len(unsupported)
    line, masses, x = table.iloc[:size], table.iloc[size:], table.index[:size].to_numpy()
    handles: list[canvas.Handle] = [*ax.plot(x, line["estimate"].to_numpy(), color=colour, linewidth=2, zorder=3)]
    for limits, opacity in ((table, 0.28), (band, 0.13)):
        lower, upper = limits[["lower", "upper"]].to_numpy().T
        handles.append(ax.fill_between(x, lower[:size], upper[:size], color=colour, alpha=opacity, linewidth=0))
        if len(masses):
            ax.vlines(masses.index, lower[size:], upper[size:], color=colour, alpha=1.5 * opacity, linewidth=6)
    if len(masses):
        ax.plot(masses.index.to_numpy(), masses["estimate"].to_numpy(), "o", color=colour, zorder=3)
    names = ["Estimate", f"{100 * level:g}% pointwise", f"{100 * level:g}% simultaneous"]
    if unsupported.any():
        foot = np.where(unsupported, 0.015, np.nan)
        handles += ax.plot(x, foot, "s", color=canvas.colour(5), markersize=4, transform=ax.get_xaxis_transform())
        names.append("No support")
    if band["lower"].min() <= 0 <= band["upper"].max():
        ax.axhline(0, linestyle="--", **GUIDE)
    ax.set_xlabel(canvas.label(table.index.name, 70), **PLAIN)
    ax.set_ylabel(canvas.label(ylabel, 45), **PLAIN)
    canvas.legend(ax, handles, names, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4, columnspacing=1.0)
    return canvas.figure_of(ax)
