"""The forest plot: a table of labels, counts and estimates, with the intervals drawn between its columns."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.report import canvas
from proxyci.report.canvas import GUIDE, PLAIN
from proxyci.report.table import count, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox, Transform

Limits = tuple[float, float] | None
"""The ends of the axis, if the user sets them."""

_FONT, _SMALLEST, _PANEL = 9.0, 5.0, 2.9  # points, points, inches
_ROW, _LINE, _GAP = 1.9, 0.65, 1.2  # a row in ems, each further line of it in rows, between columns in ems


@dataclass
class _Row:
    """A line of the table. ``values`` has an estimate and its limits for each series, and none for a heading."""

    label: str
    values: list[tuple[float, ...]] = field(default_factory=list)
    counts: list[str] = field(default_factory=list)
    overall: bool = False


class _Column(NamedTuple):
    """A header, and in each row a cell or one for each series."""

    header: str
    cells: list[list[str]]


def forest(
    table: pd.DataFrame,
    *,
    xlabel: str,
    alpha: float = 0.05,
    ratio: bool = False,
    stub: str = "",
    counts: pd.DataFrame | None = None,
    overall: str | None = None,
    fitted: str | None = None,
    own: pd.DataFrame | None = None,
    notes: Sequence[str] = (),
    xlim: Limits = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot estimates and their intervals, one a row, with their numbers beside them.

    Parameters
    ----------
    table : DataFrame
        Columns ``estimate``, ``lower`` and ``upper``, indexed by label. Outer levels of the index become headings.
    xlabel : str
    alpha : float
        That of the intervals.
    ratio : bool
        Use a log axis, with no effect at 1.
    stub : str
        The header of the labels.
    counts : DataFrame, optional
        Columns to print, with the rows of ``table``. NaN is left blank.
    overall : str, optional
        The label of the rows that are drawn as diamonds.
    fitted : str, optional
        The legend's words for estimates that a formula fits.
    own : DataFrame, optional
        The subgroups' own effects, each drawn under the fitted one.
    notes : sequence of str
        Printed at the foot.
    xlim : (float, float), optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    rows = _rows(table, own, counts, overall)
    values = np.array([value for row in rows for value in row.values]).reshape(-1, 3)
    limits = _limits(values, ratio) if xlim is None else _checked(xlim, ratio)
    digits = _digits(values, ratio)
    printed = [[_printed(value, digits, ratio) for value in row.values] for row in rows]
    right = [
        _Column(header, [[cells[j] for cells in row] for row in printed])
        for j, header in enumerate(["Estimate", f"{100 * (1 - alpha):g}% CI"])
    ]
    headers = [] if counts is None else [_header(name) for name in counts.columns]
    left = [_Column(header, [row.counts[j : j + 1] for row in rows]) for j, header in enumerate(headers)]
    names = [] if fitted is None else [fitted, *["the subgroup's own"] * (own is not None)]

    is_new, ax = ax is None, canvas.axes(ax)
    if xlim is None and any(other.has_data() for other in ax.get_shared_x_axes().get_siblings(ax) if other is not ax):
        ends = [end for end in (*limits, *ax.get_xlim()) if end > 0 or not ratio]
        limits = min(ends), max(ends)
    layout, xlabel = _Layout(rows, stub, left, right, notes, names, 40), xlabel + " (log scale)" * ratio
    layout = layout.sized(ax, xlabel) if is_new else layout.within(ax)
    _axis(ax, limits, ratio, layout)
    handles = _intervals(ax, layout, limits, ratio)
    ax.axvline(float(ratio), linestyle="--", **GUIDE)
    layout.write(ax, xlabel, handles)
    return canvas.figure_of(ax)


def _header(name: str) -> str:
    """Wrap that of some counts narrowly, but between words."""
    return canvas.label(name, min(max(14, 3 + max(map(len, name.split()))), 36))


def _rows(
    table: pd.DataFrame, own: pd.DataFrame | None, counts: pd.DataFrame | None, overall: str | None
) -> list[_Row]:
    series = [table] if own is None else [table, own.reindex(table.index)]
    values = [one[["estimate", "lower", "upper"]].to_numpy(dtype=float) for one in series]
    sizes = np.empty((len(table), 0)) if counts is None else counts.to_numpy(dtype=float)
    rows, last = [], ()
    for i, key in enumerate(table.index):
        heading, name = (key[:-1], key[-1]) if isinstance(key, tuple) else ((), key)
        if heading != last:
            rows.append(_Row(canvas.label(last := heading, 1000)))
        whole = overall is not None and name == overall
        cells = ["" if math.isnan(n) else count(n) for n in sizes[i]]
        rows.append(_Row(str(name), [tuple(one[i]) for one in values[: 1 if whole else None]], cells, whole))
    return rows


def _checked(xlim: tuple[float, float], ratio: bool) -> tuple[float, float]:
    try:
        low, high = map(float, xlim)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (0 if ratio else -math.inf) < low < high < math.inf:
        raise ProxyCIError(f"xlim={xlim!r} must be two {'positive ' * ratio}numbers, the lower first.")
    return low, high


def _limits(values: Array, ratio: bool) -> tuple[float, float]:
    """Choose an axis that holds the null and the intervals, but for any so wide that they would squeeze the rest."""
    with np.errstate(all="ignore"):
        estimate, lower, upper = (np.log(values) if ratio else values).T
        widths = upper - lower
    known = widths[np.isfinite(widths) & (widths > 0)]
    usual = float(np.sort(known)[(len(known) - 1) // 2]) if len(known) else math.inf
    vague = (widths > 10 * usual) & (lower < 0) & (upper > 0)
    if ratio:
        vague |= (np.abs(estimate) > math.log(1000)) & ~(widths < np.abs(estimate))
    points = np.append(estimate[np.isfinite(estimate) & ~vague], 0.0)
    reach = min(max(3 * usual, float(np.ptp(points))), math.log(100) if ratio else math.inf)
    ends = np.concatenate([points, lower, upper])
    ends = ends[np.isfinite(ends) & (ends >= points.min() - reach) & (ends <= points.max() + reach)]
    margin = 0.07 * float(np.ptp(ends)) or 1.0
    low, high = float(ends.min()) - margin, float(ends.max()) + margin
    return (math.exp(max(low, -230)), math.exp(min(high, 230))) if ratio else (low, high)


def _digits(values: Array, ratio: bool) -> int:
    """Count the decimals that give a typical interval's width two figures."""
    widths = [high - low for _, low, high in values.tolist() if 0 < high - low < math.inf]
    return 2 if ratio or not widths else min(max(math.ceil(-math.log10(np.median(widths) / 2)) + 1, 0), 6)


def _printed(value: tuple[float, ...], digits: int, ratio: bool) -> tuple[str, str]:
    """Format an estimate and its interval, with more decimals if the interval is too narrow to show in fewer."""
    estimate, low, high = map(float, value)
    if 0 < high - low < math.inf:
        digits = max(digits, min(math.ceil(-math.log10((high - low) / 2)), 6))

    def text(x: float) -> str:
        if math.isnan(x):
            return "undefined"
        if math.isinf(x):
            return "∞" if x > 0 else "−∞"
        if ratio and 0 < x < 0.1:
            return number(x, max(digits, 3))
        return (f"{x:.{digits}f}" if abs(x) < 1e6 else f"{x:.2e}").replace("-", "−")

    if math.isnan(low) and math.isnan(high):
        return ("–", "–") if math.isnan(estimate) else (text(estimate), "no interval")
    return text(estimate), f"({text(low)} to {text(high)})"


def _width(texts: Sequence[str], bold: bool = False) -> float:
    """Measure the longest line, in ems."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=10, weight="bold" if bold else "normal")
    lines = {line for text in texts for line in text.split("\n") if line}
    return max((text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines), default=0) / 9.7


@dataclass(frozen=True)
class _Inset:
    """Keep margins, in points, inside the place of some axes. Unlike a set position, they outlast ``tight_layout``."""

    ax: Axes
    left: float
    bottom: float
    right: float
    top: float

    def __call__(self, ax: Any, renderer: object) -> Bbox:
        from matplotlib.transforms import Bbox

        x, y = (ax.figure.dpi / 72 / side for side in (ax.figure.bbox.width, ax.figure.bbox.height))
        margins = np.array([[self.left, self.bottom], [-self.right, -self.top]]) * [x, y]
        return Bbox(ax.get_position(original=True).get_points() + margins)

    def get_subplotspec(self) -> object:
        return self.ax.get_subplotspec()


class _Layout:
    """Where the text goes. Widths are in ems, and places down the page in rows."""

    def __init__(
        self,
        rows: list[_Row],
        stub: str,
        left: list[_Column],
        right: list[_Column],
        notes: Sequence[str],
        names: list[str],
        letters: int,
    ) -> None:
        self.rows, self.stub, self.left, self.right, self.notes, self.names = rows, stub, left, right, notes, names
        indent = "  " * any(not row.values for row in rows)
        self.labels = [textwrap.indent(canvas.label(row.label, letters), indent * bool(row.values)) for row in rows]
        self.bold = [row.overall or not row.values for row in rows]
        lines = [max(text.count("\n") + 1, len(row.values)) for text, row in zip(self.labels, rows, strict=True)]
        self.heights = 1 + _LINE * (np.array(lines) - 1)
        self.y = np.cumsum(self.heights) - self.heights / 2 - 0.5
        self.label_width = max(_width([stub], True), self._widest([[text] for text in self.labels]))
        self.widths = [
            [_GAP + max(_width([column.header], True), self._widest(column.cells)) for column in side]
            for side in (left, right)
        ]
        self.before, self.after = self.label_width + sum(self.widths[0]) + _GAP, sum(self.widths[1])
        self.header = 1.0 + 1.2 * max(column.header.count("\n") + 1 for column in left + right)
        self.above = self.header + (1.5 + 1.2 * (canvas.label(names[0]).count("\n") + 1) if names else 0)
        self.body, self.font, self.panel = _ROW * float(self.heights.sum()), _FONT, 72 * _PANEL

    def _widest(self, cells: list[list[str]]) -> float:
        return max(_width(texts, bold) for texts, bold in zip(cells, self.bold, strict=True))

    @property
    def footnote(self) -> str:
        letters = int(1.9 * (self.before + self.after + self.panel / self.font))
        return "\n".join(canvas.label(note, letters) for note in self.notes)

    def places(self, i: int, n: int) -> Array:
        """Give the places of a row's n lines."""
        return self.y[i] + _LINE * (np.arange(n) - (n - 1) / 2)

    def _wrapped(self, xlabel: str) -> str:
        return canvas.label(xlabel, max(int(2.2 * self.panel / self.font), 30))

    def sized(self, ax: Axes, xlabel: str) -> _Layout:
        """Give a new figure the size that the table needs."""
        below = 4.5 + 1.2 * (len(self.footnote.splitlines()) + self._wrapped(xlabel).count("\n"))
        size = self.font * (self.before + self.after + 1) + self.panel, self.font * (self.above + self.body + below)
        canvas.figure_of(ax).set_size_inches(size[0] / 72, size[1] / 72)
        return self

    def within(self, ax: Axes) -> _Layout:
        """Fit the table to the user's axes: by smaller type, then narrower labels, and last without the counts."""
        figure = canvas.figure_of(ax)
        managed, spec = figure.get_layout_engine() is not None, ax.get_subplotspec()
        width, height = (72 * side / figure.dpi for side in (ax.bbox.width, ax.bbox.height))
        # Labels may also take the margin that an ordinary axis's would.
        spare = 0.0 if spec is None else min(0.15 * width, 72 * ax.bbox.x0 / figure.dpi)
        for left, letters, least in [(self.left, 40, 7.5), (self.left, 24, 5.5), ([], 24, 5.5), ([], 16, 0.0)]:
            own = _Layout(self.rows, self.stub, left, self.right, self.notes, self.names, letters)
            if (across := 0.7 * (width + spare) / (own.before + own.after)) >= least:
                break
        own.font = max(min(_FONT, across, height / (0.7 * own.body + own.above)), _SMALLEST)
        own.panel = max(width + spare - own.font * (own.before + own.after), 0.2 * width)
        if not managed:
            foot = own.font * 1.3 * (len(own.footnote.splitlines()) + 1) * bool(own.notes)
            start = min(own.font * own.before - spare, width - own.panel)
            top = min(own.font * own.above, 0.4 * height)
            inset = _Inset(ax, start, min(foot, 0.3 * height), width - start - own.panel, top)
            ax.set_axes_locator(inset)
            ax.apply_aspect(inset(ax, None))
        return own

    def _beside(self, ax: Axes, edge: int, y: Transform | None = None) -> Transform:
        """Give coordinates in ems from the left (0) or right (1) edge of the axes, and in rows."""
        from matplotlib.transforms import Affine2D, ScaledTranslation, blended_transform_factory

        ems = Affine2D().scale(self.font / 72) + canvas.figure_of(ax).dpi_scale_trans
        across = ems + ScaledTranslation(edge, 1, ax.transAxes)  # type: ignore[arg-type]
        return blended_transform_factory(across, y or across)

    def write(self, ax: Axes, xlabel: str, handles: list[canvas.Handle]) -> None:
        """Print the labels, the columns and all that stands above and below them."""
        style = {"fontsize": self.font, **PLAIN}
        ax.set_yticks(self.y, self.labels, ha="left", va="center", **style)
        ax.tick_params(axis="y", length=0, pad=self.font * self.before)
        for text, bold in zip(ax.get_yticklabels(), self.bold, strict=True):
            text.set_fontweight("bold" if bold else "normal")
        ax.set_ylim(self.heights.sum() - 0.4, -0.5)
        head = {"va": "bottom", "fontweight": "bold", **style}
        ax.text(-self.before, 0.5, self.stub, transform=self._beside(ax, 0), **head)
        for edge, columns in enumerate((self.left, self.right)):
            start, along = 0 if edge else self.label_width - self.before, self._beside(ax, edge, ax.transData)
            for column, x in zip(columns, start + np.cumsum(self.widths[edge]), strict=True):
                ax.text(x, 0.5, column.header, transform=self._beside(ax, edge), ha="right", **head)
                for i, cells in enumerate(column.cells):
                    weight = "bold" if self.bold[i] else "normal"
                    for cell, y in zip(cells, self.places(i, len(cells)), strict=True):
                        ax.text(x, y, cell, transform=along, ha="right", va="center", fontweight=weight, **style)
        self._rules(ax)
        ax.set_xlabel(self._wrapped(xlabel), **style)
        if self.notes:
            ax.annotate(
                self.footnote,
                (0, 0),
                (-self.font * self.before, -0.6 * self.font),
                xycoords=("axes fraction", ax.xaxis.label),
                textcoords="offset points",
                va="top",
                annotation_clip=False,
                **style,
            )
        if self.names:
            place = {"bbox_to_anchor": (-self.before, self.header), "bbox_transform": self._beside(ax, 0)}
            options: Mapping[str, object] = {"ncols": 2, "fontsize": self.font, "borderaxespad": 0, **place}
            canvas.legend(ax, handles, self.names, loc="lower left", **options)

    def _rules(self, ax: Axes) -> None:
        """Rule off the headers and shade every other row, across the axes and the text on both sides."""
        from matplotlib.patches import Rectangle

        spans = [
            (-self.before - 0.3, self.before + 0.3, self._beside(ax, 0, ax.transData)),
            (0.0, 1.0, ax.get_yaxis_transform()),
            (0.0, self.after + 0.3, self._beside(ax, 1, ax.transData)),
        ]
        shaded = [i for i, row in enumerate(self.rows) if row.values][1::2]
        bands: list[tuple[float, float, canvas.Style]] = [
            (self.y[i] - self.heights[i] / 2, self.heights[i], {"color": "0.95", "linewidth": 0}) for i in shaded
        ]
        for top, height, style in [*bands, (-0.5, 0.0, {"color": "black", "linewidth": 0.8})]:
            for x, width, along in spans:
                band = Rectangle((x, top), width, height, transform=along, clip_on=False, zorder=0, **style)
                ax.add_artist(band).set_in_layout(False)


def _log_ticks(low: float, high: float, most: int) -> list[float]:
    """Choose round ratios, as many as fit."""
    from matplotlib.ticker import MaxNLocator

    if high / low < 3:
        ticks = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
        return [float(x) for x in ticks if low <= x <= high]
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in [(1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)]:
        found = [x for power in powers for step in steps if low <= (x := step * 10.0**power) <= high]
        if len(found) <= most:
            return found
    return [x for x in found if round(math.log10(x)) % math.ceil(len(found) / most) == 0]


def _axis(ax: Axes, limits: tuple[float, float], ratio: bool, layout: _Layout) -> None:
    most = min(max(int(layout.panel / layout.font / 3.6), 3), 7)
    if ratio:
        ax.set_xscale("log")
        ax.set_xticks(_log_ticks(*limits, most))
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}")
        ax.minorticks_off()
    else:
        ax.locator_params(axis="x", nbins=min(most, 5), steps=[1, 2, 5, 10])
    ax.set_xlim(limits)
    ax.tick_params(axis="x", labelsize=layout.font, labelbottom=True)
    ax.spines[["left", "top", "right"]].set_visible(False)


def _intervals(ax: Axes, layout: _Layout, limits: tuple[float, float], ratio: bool) -> list[canvas.Handle]:
    """Draw each series' points and intervals, and return its handle. Arrows and words stand for what cannot be."""
    (low, high), size, handles = limits, layout.font * 0.6, list["canvas.Handle"]()
    row_height = 72 * ax.bbox.height / canvas.figure_of(ax).dpi / layout.heights.sum()
    half = min(0.3, 0.7 * layout.font / row_height)
    drawn = [
        (k, row.overall, y, value[0], value[1], value[2])
        for i, row in enumerate(layout.rows)
        for k, (y, value) in enumerate(zip(layout.places(i, len(row.values)), row.values, strict=True))
    ]
    for k in range(max(len(layout.names), 1)):
        places, estimate = np.array([own[2:4] for own in drawn if own[:2] == (k, False)]).reshape(-1, 2).T
        estimate = np.where((low <= estimate) & (estimate <= high), estimate, np.nan)
        handles += ax.plot(estimate, places, "so"[k], color=canvas.colour(k), markersize=size, zorder=3)
    for k, overall, at, point, lower, upper in drawn:
        colour, (start, middle, end) = "0.15" if overall else canvas.colour(k), np.clip([lower, point, upper], *limits)
        if overall and np.isfinite([start, middle, end]).all():
            ax.fill([start, middle, end, middle], at + half * np.array([0, -1, 0, 1]), color=colour, lw=0.5, zorder=3)
        else:
            ends = np.where(np.isnan([start, end]), middle, [start, end])
            ax.hlines(at, ends[0], ends[1], color=colour, linewidth=1.4)
            if overall and middle == point:
                ax.plot(point, at, "D", color=colour, markersize=size)
        for edge, arrow, beyond in ((low, "<", lower < low or point < low), (high, ">", upper > high or point > high)):
            if beyond:
                ax.plot(edge, at, arrow, color=colour, markersize=size, clip_on=False, zorder=3)
        if np.isnan([point, lower, upper]).all():
            box = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
            style: canvas.Style = {"ha": "center", "va": "center", "fontsize": layout.font, "bbox": box}
            ax.text(0.5, at, "not estimated", transform=ax.get_yaxis_transform(), color="0.35", **style)
    return handles
