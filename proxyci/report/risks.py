"""The plot of risk curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from proxyci.report import canvas
from proxyci.report.canvas import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def risk_curves(
    curves: Mapping[str, pd.DataFrame], baseline: float, *, level: float, xlabel: str, ax: Axes | None = None
) -> Figure:
    """Plot each curve from zero at the baseline, with its pointwise band. Nothing is clipped to [0, 1].

    Parameters
    ----------
    curves : dict of DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, indexed by time as a number.
    baseline, level : float
    xlabel : str
    ax : matplotlib.axes.Axes, optional
    """
    ax = canvas.axes(ax, 7.0)
    handles: list[canvas.Handle] = []
    for i, table in enumerate(curves.values()):
        x = np.append(baseline, table.index)
        estimate, lower, upper = np.pad(table[["estimate", "lower", "upper"]].to_numpy().T, ((0, 0), (1, 0)))
        style: canvas.Style = {
            "color": canvas.colour(i),
            "linestyle": ("-", "--", "-.", ":")[i % 4],
            "marker": "osD^"[i % 4],
        }
        handles += ax.plot(x, estimate, markersize=4, markevery=slice(1, None), zorder=3, **style)
        ax.fill_between(x, lower, upper, color=canvas.colour(i), alpha=0.2, linewidth=0)
    ax.set_xlabel(canvas.label(xlabel, 70), **PLAIN)
    ax.set_ylabel(f"Risk, with {100 * level:g}% pointwise intervals", **PLAIN)
    ax.margins(x=0.02)
    if len(curves) > 1:
        canvas.legend(ax, handles, curves, loc="upper left")
    return canvas.figure_of(ax)
