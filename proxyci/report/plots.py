"""Plots of estimates, checks and plans. They need matplotlib, which is imported on first use."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.report import canvas
from proxyci.report.canvas import GUIDE, PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 60
_BESIDE: dict[str, object] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}  # covers no data


def proxy_laws(laws: Mapping[str, pd.DataFrame], *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """Plot each proxy's distribution within each class of the hidden outcome.

    Parameters
    ----------
    laws : dict of DataFrame
        For each proxy, probabilities with its levels as rows and the classes as columns.
    ax : matplotlib.axes.Axes or sequence of them, optional
        One for each proxy, or a single one that all share. By default each gets a new panel.

    Returns
    -------
    matplotlib.figure.Figure
    """
    classes, title = next(iter(laws.values())).columns, "Hidden outcome"
    if ax is None:
        panels, room = _grid(len(laws), max(map(len, laws.values())), max(map(len, map(str, laws))))
    else:
        panels = [canvas.axes(panel) for panel in np.ravel(np.asarray(ax, dtype=object))]
        if len(panels) != 1 and len(panels) < len(laws):
            raise ProxyCIError(f"ax= has {len(panels)} axes for {len(laws)} proxies. Give one, or one each.")
        room = canvas.inches(panels[0])

    if len(panels) < len(laws):
        handles = _side_by_side(panels[0], laws, room)
    else:
        panels = panels[: len(laws)]
        for panel, (name, law) in zip(panels, laws.items(), strict=True):
            handles = _bars(panel, np.arange(len(law)), law)
            canvas.categories(panel, range(len(law)), law.index, room)
            panel.set_title(canvas.label(name, max(int(11 * room), 10)), fontsize=10, **PLAIN)
    figure = canvas.figure_of(panels[0])
    if ax is None:
        figure.supylabel("Probability within the class", fontsize=10)
        canvas.legend(figure, handles, classes, loc="outside upper center", ncols=min(len(classes), 5), title=title)
    else:
        panels[0].set_ylabel("Probability within the class")
        canvas.legend(panels[-1], handles, classes, title=title, **_BESIDE)
    return figure


def overlap(propensity: pd.DataFrame, arm: Array, weights: Array, *, ax: Axes | None = None) -> Figure:
    """Plot the chance of an arm among those who got it, mirrored by that among those who did not.

    Parameters
    ----------
    propensity : DataFrame
        Each row's probability of each arm, with the arms' labels as columns, the reference first.
        Of two arms only the second is drawn, since it determines the first.
    arm : (n,) integer array
        The position of the arm that each row got.
    weights : (n,) float array
        Sampling weights.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax = canvas.axes(ax, 7.0)
    names = list(propensity.columns)
    edges = np.linspace(0, 1, 41)
    binary = len(names) == 2
    handles = []
    for a in [1] if binary else range(len(names)):
        chance = propensity.iloc[:, a].to_numpy(dtype=float).round(7)  # a fitted half lies on the edge of two bins
        for sign, group in ((1, arm == a), (-1, arm != a)):
            mass = np.histogram(chance[group], edges, weights=weights[group])[0]
            tint = canvas.colour(int(sign > 0) if binary else a)
            steps = ax.stairs(sign * mass / (mass.sum() or 1), edges, fill=binary, color=tint, linewidth=1.6)
            if binary or sign > 0:
                handles.append(steps)
    ax.axhline(0, **GUIDE)
    ax.set_xlim(0, 1)
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(100 * share):.3g}")
    if binary:
        ax.set_xlabel(canvas.label(f"Estimated probability of arm {names[1]}", 60), **PLAIN)
        ax.set_ylabel("Percent of the arm")
    else:
        ax.set_xlabel("Estimated probability of the arm")
        ax.set_ylabel("Percent of those in the arm (above)\nand of all others (below)")
    canvas.legend(ax, handles, names[::-1] if binary else names, title="Arm", **_BESIDE)
    return canvas.figure_of(ax)


def balance(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Plot the covariates' standardised differences between arms, before and after weighting.

    Parameters
    ----------
    table : DataFrame
        Columns ``unweighted`` and ``weighted``, indexed by covariate. Of over 60, the largest in each are shown.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    before, after = table[["unweighted", "weighted"]].to_numpy(dtype=float).T
    first = [np.argsort(-np.abs(gaps), kind="stable")[:_MOST_ROWS] for gaps in (after, before)]
    shown = np.sort(list(dict.fromkeys(np.ravel(first, order="F").tolist()))[:_MOST_ROWS]).astype(int)
    ax, before, after = canvas.rows(ax, table.index[shown]), before[shown], after[shown]
    y = np.arange(len(shown))
    handles = ax.plot(before, y, "o", color=canvas.colour(5), markerfacecolor="white", zorder=3)
    handles += ax.plot(after, y, "o", color=canvas.colour(0), zorder=3)
    ax.hlines(y, before, after, color="0.8", linewidth=1)
    ax.axvline(0, **GUIDE)
    limits = [ax.axvline(x, linestyle=":", **GUIDE) for x in (-0.1, 0.1)]
    some = f" (the {len(shown)} largest of {len(table):,})" * (len(shown) < len(table))
    ax.set_xlabel(f"Standardised difference between arms{some}")
    canvas.legend(ax, [*handles, limits[0]], ["Before weighting", "After weighting", "±0.1"], **_BESIDE)
    return canvas.figure_of(ax)


def distributions(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Plot the outcome's distribution under each arm. Nothing is clipped to [0, 1].

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, indexed by arm and value.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    estimate, lower, upper = _intervals(table)
    arm, arms = pd.factorize(table.index.get_level_values(0))
    value, values = pd.factorize(table.index.get_level_values(1))
    ax = canvas.axes(ax, 7.0)
    width = 0.8 / len(arms)
    x = value + (arm - (len(arms) - 1) / 2) * width
    handles = [ax.bar(x[arm == a], estimate[arm == a], width, **canvas.fill(a)) for a in range(len(arms))]
    ax.vlines(x, lower, upper, color="black", linewidth=1.3)
    ax.axhline(0, **GUIDE)
    if (upper > 1).any() or (estimate > 1).any():
        ax.axhline(1, linestyle=":", **GUIDE)
    canvas.categories(ax, range(len(values)), values, canvas.inches(ax))
    ax.set_xlabel("Value of the outcome")
    ax.set_ylabel("Probability, had everyone been in the arm")
    canvas.legend(ax, handles, arms, title="Arm", **_BESIDE)
    return canvas.figure_of(ax)


def densities(table: pd.DataFrame, *, xlabel: str, ax: Axes | None = None) -> Figure:
    """Plot a continuous outcome's density under each arm.

    Parameters
    ----------
    table : DataFrame
        Indexed by the outcome's value, with a column for each curve.
    xlabel : str
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax, x = canvas.axes(ax, 7.0), table.index.to_numpy(dtype=float)
    handles: list[canvas.Handle] = []
    for i, heights in enumerate(table.to_numpy(dtype=float).T):
        handles += ax.plot(x, heights, color=canvas.colour(i))
        ax.fill_between(x, heights, color=canvas.colour(i), alpha=0.12, linewidth=0)
    ax.set_ylim(bottom=0)
    ax.set_xlabel(canvas.label(xlabel, 70), **PLAIN)
    ax.set_ylabel("Density, had everyone been in the arm")
    canvas.legend(ax, handles, table.columns, title="Arm", **_BESIDE)
    return canvas.figure_of(ax)


def sensitivity_curve(table: pd.DataFrame, *, pair: tuple[str, str], ylabel: str, ax: Axes | None = None) -> Figure:
    """Plot the estimate against an assumed residual correlation between two proxies.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, indexed by the correlation. A row of NaN
        leaves a gap.
    pair : (str, str)
        The proxies' names.
    ylabel : str
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    ax = canvas.axes(ax)
    handles, names = _band(ax, table, canvas.colour(0), 0.2), ["Estimate", "Confidence interval"]
    ax.axhline(0, linestyle="--", **GUIDE)
    ax.axvline(0, linestyle=":", **GUIDE)
    failed = table.index[table["estimate"].isna()]
    if len(failed):
        at_foot = np.full(len(failed), 0.02)
        handles += ax.plot(failed, at_foot, "x", color="0.3", transform=ax.get_xaxis_transform())
        names.append("Not estimated")
    ax.set_xlabel(canvas.label(f"Assumed residual correlation of {pair[0]} and {pair[1]}", 70), **PLAIN)
    ax.set_ylabel(canvas.label(ylabel, 45), **PLAIN)
    canvas.legend(ax, handles, names, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3)
    return canvas.figure_of(ax)


def shared_error(table: pd.DataFrame, *, ylabel: str, ax: Axes | None = None) -> Figure:
    """Plot the estimate against one assumed accuracy of the class, with a line for each value of the other.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, indexed by sensitivity and specificity. That with more values
        runs along the axis.
    ylabel : str
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    along, across = sorted(table.index.names, key=lambda name: -len(table.index.unique(name)))
    ax, values = canvas.axes(ax), sorted(table.index.unique(across), reverse=True)
    lines = (table.xs(value, level=str(across)) for value in values)
    handles = [_band(ax, line, canvas.colour(i), 0.15)[0] for i, line in enumerate(lines)]
    names = [f"{str(across).capitalize()} {value:g}" for value in values]
    ax.axhline(0, linestyle="--", **GUIDE)
    ax.set_xlabel(f"Assumed {along} of the class for the true outcome", **PLAIN)
    ax.set_ylabel(canvas.label(ylabel, 45), **PLAIN)
    canvas.legend(ax, handles, names, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3)
    return canvas.figure_of(ax)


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
    canvas.legend(ax, handles, table.columns, **_BESIDE)
    return canvas.figure_of(ax)


def _intervals(table: pd.DataFrame) -> Array:
    return table[["estimate", "lower", "upper"]].to_numpy(dtype=float).T


def _band(ax: Axes, table: pd.DataFrame, colour: str, alpha: float) -> list[canvas.Handle]:
    """Draw estimates against their index as a line, and their intervals as a band. Return the two."""
    table = table.sort_index()
    x, (estimate, lower, upper) = table.index.to_numpy(dtype=float), _intervals(table)
    line = ax.plot(x, estimate, "o-", color=colour, markersize=4, zorder=3)
    return [*line, ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=1)]


def _grid(n: int, levels: int, letters: int) -> tuple[list[Axes], float]:
    """Open one panel a proxy, and give the inches that each has for its labels."""
    width = max(2.3, 0.6 + 0.17 * levels, 0.6 + min(letters, 30) / 11)
    rows = math.ceil(n / max(min(int(14 / width), max(4, math.ceil(n**0.5))), 1))
    columns = math.ceil(n / rows)
    figure = canvas.new_figure(0.4 + width * columns, 1.0 + (2.5 if rows < 4 else 2.0) * rows)
    return [canvas.bare(figure.add_subplot(rows, columns, i + 1)) for i in range(n)], width - 0.5


def _bars(ax: Axes, x: Array, law: pd.DataFrame) -> list[canvas.Handle]:
    width, centre = 0.8 / law.shape[1], (law.shape[1] - 1) / 2
    return [ax.bar(x + (j - centre) * width, own, width, **canvas.fill(j)) for j, own in enumerate(law.to_numpy().T)]


def _side_by_side(ax: Axes, laws: Mapping[str, pd.DataFrame], room: float) -> list[canvas.Handle]:
    """Draw all proxies on one axes, with levels below and the proxies' names above."""
    sizes = np.array([len(law) for law in laws.values()])
    starts = np.cumsum(sizes + 1) - sizes - 1
    x = np.concatenate([start + np.arange(size) for start, size in zip(starts, sizes, strict=True)])
    stacked = pd.concat(list(laws.values()))
    handles = _bars(ax, x, stacked)
    canvas.categories(ax, x, stacked.index, room * len(x) / (x[-1] + 2))
    shares = [int(12 * room * (size + 1) / (x[-1] + 2)) for size in sizes]  # characters that fit
    upright = min(shares) < 8
    for name, start, size, share in zip(laws, starts, sizes, shares, strict=True):
        title = canvas.label(name, 30 if upright else share)
        heading = ax.text(start + (size - 1) / 2, 1.02, title, transform=ax.get_xaxis_transform(), **PLAIN)
        heading.set(ha="center", va="bottom", rotation=90 * upright, fontsize=9)
        if start:
            ax.axvline(start - 1, color="0.85", linewidth=0.8)
    return handles
