"""What the plots share: figures, colours, and labels that show users' text as it is."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

from proxyci.exceptions import ProxyCIError
from proxyci.report.table import joined, one_line

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
    from matplotlib.figure import Figure

    Handle = Artist | Container

Style = dict[str, Any]
"""Keywords for matplotlib's lines, bars and text."""

PLAIN: Style = {"parse_math": False, "usetex": False}
"""Text properties under which dollar signs and backslashes are ordinary characters."""

GUIDE: Style = {"color": "0.45", "linewidth": 0.9, "zorder": 1}
"""The style of reference lines."""

# Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
_HATCHES = ("", "///", "...", "xxx")


def colour(i: int) -> str:
    """Give the colour of the i-th series."""
    return _COLOURS[i % len(_COLOURS)]


def fill(i: int) -> Style:
    """Give the style of the i-th series of bars, hatched once the colours repeat."""
    return {"color": colour(i), "hatch": _HATCHES[i // len(_COLOURS) % len(_HATCHES)] or None}


def new_figure(width: float, height: float) -> Figure:
    """Open a figure through pyplot, so that ``plt.show()`` shows it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ProxyCIError("Plots need matplotlib. Install it, or install proxyci with its 'plot' extra.") from error
    return plt.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    """Return the user's axes, or new ones of this size in inches."""
    if ax is None:
        return bare(new_figure(width, height).add_subplot())
    if not hasattr(ax, "plot") or not hasattr(ax, "figure"):
        raise ProxyCIError(f"ax= must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def bare(ax: Axes) -> Axes:
    """Remove the top and right of the frame."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure, even if the axes lie in a subfigure."""
    return cast("Figure", ax.figure.figure)


def label(value: object, width: int = 36) -> str:
    """Turn a name, or a MultiIndex's tuple of names, into wrapped text."""
    return textwrap.fill(one_line(joined(value)), width)


def rows(ax: Axes | None, index: Iterable[object]) -> Axes:
    """Return axes with one labelled row for each name, the first on top."""
    labels = [label(name) for name in index]
    lines = max((text.count("\n") + 1 for text in labels), default=1)
    ax = axes(ax, 7.0, 1.3 + len(labels) * (0.12 + 0.17 * lines))
    ax.set_yticks(range(len(labels)), labels, **PLAIN)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    return ax


def categories(ax: Axes, positions: Iterable[float], names: Iterable[object], room: float) -> None:
    """Label categories along x, upright if they would not fit side by side in ``room`` inches."""
    labels = [label(name, 20) for name in names]
    longest = max((len(line) for text in labels for line in text.split("\n")), default=0)
    upright = 0.085 * (longest + 1) * len(labels) > room
    size = min(9.0, max(5.0, 60 * room / max(len(labels), 1)))
    ax.set_xticks(list(positions), labels, rotation=90 * upright, fontsize=size, **PLAIN)


def inches(ax: Axes) -> float:
    """Give the axes' present width."""
    return float(ax.bbox.width / figure_of(ax).dpi)


def legend(owner: Axes | Figure, handles: Sequence[Handle], names: Iterable[object], **options: object) -> None:
    """Add a legend with an entry for every handle."""
    # matplotlib drops labels that start with an underscore, so the real ones go in afterwards.
    # Its stubs do not admit the containers of bars, which it documents as handles.
    box = owner.legend(handles, ["-"] * len(handles), frameon=False, **options)  # type: ignore[call-overload]
    for entry, name in zip(box.get_texts(), names, strict=True):
        entry.set(text=label(name), **PLAIN)
    box.get_title().set(**PLAIN)
