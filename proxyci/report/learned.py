"""The plot of each row's learned accuracy against a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.report import canvas
from proxyci.report.canvas import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 20


def accuracy_by(table: pd.DataFrame, covariate: pd.Series, *, ax: Sequence[Axes] | None = None) -> Figure:
    """Plot the mean of the rows at each level or quantile bin of a covariate, and the middle four fifths of them.

    Parameters
    ----------
    table : DataFrame
        Columns by proxy and measure.
    covariate : Series
        In the same rows.
    ax : pair of matplotlib.axes.Axes, optional
    """
    if ax is None:
        ax = [canvas.bare(own) for own in canvas.new_figure(8.4, 3.8).subplots(1, 2)]
    elif not np.iterable(ax) or len(ax) != 2:
        raise ProxyCIError("ax= must be two matplotlib Axes: for the sensitivities, and for the specificities.")
    numeric, values = pd.api.types.is_numeric_dtype(covariate), pd.Series(covariate.to_numpy())
    keys = pd.qcut(values, _BINS, labels=False, duplicates="drop") if numeric and values.nunique() > _BINS else values
    grouped = table.reset_index(drop=True).groupby(keys)
    mean, low, high = grouped.mean(), grouped.quantile(0.1), grouped.quantile(0.9)
    x, names = values.groupby(keys).median().to_numpy() if numeric else np.arange(len(mean)), table.columns.unique(0)
    for own, measure in zip(map(canvas.axes, ax), ("sensitivity", "specificity"), strict=True):
        handles: list[canvas.Handle] = []
        for i, name in enumerate(names):
            column, colour = (name, measure), canvas.colour(i)
            if numeric:
                handles += own.plot(x, mean[column], "o-", color=colour, markersize=3)
                own.fill_between(x, low[column], high[column], color=colour, alpha=0.15, linewidth=0)
            else:
                places = x + (i - (len(names) - 1) / 2) * 0.5 / len(names)
                handles += own.plot(places, mean[column], "o", color=colour)
                own.vlines(places, low[column], high[column], color=colour, alpha=0.4, linewidth=3)
        if not numeric:
            canvas.categories(own, x, mean.index, canvas.inches(own))
        own.set_xlabel(canvas.label(covariate.name, 45), **PLAIN)
        own.set_ylabel(f"Learned {measure}")
    canvas.legend(own, handles, names, loc="center left", bbox_to_anchor=(1.0, 0.5))
    return canvas.figure_of(own)
