"""The keywords that choose the rows and describe how they were sampled. Every model takes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from proxyci.design.case_control import CaseControl
from proxyci.design.clusters import LONELY, build_clusters, read_fpc, title
from proxyci.design.replicates import read_replicates
from proxyci.design.subset import read_subset
from proxyci.exceptions import InputWarning, Note, ProxyCIError, check_choice
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES, MAX_COUNT
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.numerics.arrays import Array, groups
from proxyci.study import Survey
from proxyci.study.levels import listing, rows_text

_POPULATION = 50_000_000


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The keywords as the user gave them. `ProxyOutcomeATE.from_formula` describes them."""

    weights: Any = None
    groups: Any = None
    strata: Any = None
    lonely_psu: str = "fail"
    missing: str = "drop"
    freq_weights: Any = None
    replicate_weights: Any = None
    replicate_type: str | None = None
    replicate_kwds: Mapping[str, Any] | None = None
    fpc: Any = None
    subset: Any = None
    case_control: Any = None
    case_prevalence: Any = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("lonely_psu", self.lonely_psu, LONELY)
        if self.replicate_weights is None and (self.replicate_type is not None or self.replicate_kwds is not None):
            raise ProxyCIError("replicate_type and replicate_kwds describe replicate_weights=, which is not given.")
        for keyword in ("groups", "strata", "fpc") if self.replicate_weights is not None else ():
            if getattr(self, keyword) is not None:
                raise ProxyCIError(f"replicate_weights stand for the whole design, so leave out {keyword}=.")
        for keyword in ("replicate_weights", "fpc") if self.case_prevalence is not None else ():
            if getattr(self, keyword) is not None:
                raise ProxyCIError(
                    f"{keyword}= and case_prevalence= each say how the sample stands for its population. Give one."
                )

    def read(self, source: Source) -> dict[str, Column]:
        """Read the columns that were given, by name or as arrays."""
        given = {keyword: getattr(self, keyword) for keyword in ("freq_weights", "weights", "groups", "strata")}
        columns = {
            keyword: source.given(value, keyword, as_text=keyword in ("groups", "strata"))
            for keyword, value in given.items()
            if value is not None
        }
        return columns if self.fpc is None else columns | {"fpc": read_fpc(source, self.fpc, columns.get("strata"))}

    def select(self, source: Source, columns: Mapping[str, Column], notes: list[Note]) -> Selection:
        """Leave out the rows that are outside the sample or the subset."""
        selection = Selection(source)
        if "freq_weights" in columns:
            selection.repeat(_frequencies(columns["freq_weights"]))
        if self.subset is not None:
            selection.drop(~read_subset(source, self.subset, "freq_weights" in columns, notes), "outside subset")
        if "weights" in columns:
            selection.drop(_amounts("weights", columns["weights"]) == 0, "zero weight")
        return selection

    def survey(self, columns: Mapping[str, Column], selection: Selection, falling: str, notes: list[Note]) -> Survey:
        """Make the sampling design of the rows used. ``falling`` names any proxy that is positive at its lowest."""
        for keyword, column in columns.items():
            if count := selection.count(column.missing):
                remedy = "Set the weight to 0 for rows outside the sample" if keyword == "weights" else "Fill it in"
                raise ProxyCIError(
                    f"{title(keyword, column)} is missing in {rows_text(count)} that would be used. "
                    f"{remedy}, or leave those rows out."
                )
        cases = CaseControl.read(selection.source, self.case_control, self.case_prevalence, falling, notes)
        if cases is not None:
            columns = {**columns, **cases.restoring(columns, selection.repeats, notes)}
        names = {keyword: column.name for keyword, column in columns.items()} | (cases.names if cases else {})
        weights = selection.take(columns["weights"]).floats() if "weights" in columns else None
        design, replicates = Survey(lonely=self.lonely_psu), None
        if self.replicate_weights is not None:
            given = self.replicate_weights, self.replicate_type, self.replicate_kwds
            replicates = read_replicates(selection, columns.get("weights"), *given, notes)
            names["replicate_weights"] = f"{len(replicates.scales)}, {replicates.kind}"
        if columns.keys() & {"groups", "strata", "fpc"}:
            design = build_clusters(columns, selection.used, selection.repeats, self.lonely_psu)
        fraction, stratum = design.fraction if weights is None else None, design.stratum
        if fraction is not None and stratum is not None and np.ptp(shares := fraction[stratum][design.cluster]):
            if not shares.all():
                raise ProxyCIError("Without weights=, fpc gives them, so no stratum's sampling fraction can be zero.")
            weights, names["weights"] = 1 / shares, "from fpc"
        if weights is not None:
            with np.errstate(under="ignore"):
                weights /= weights.max()  # the sum of huge weights could overflow
                weights /= np.average(weights, weights=selection.counts)
            if not weights.min() > 0:
                raise ProxyCIError("The weights span over 300 orders of magnitude. Set the smallest to 0.")
        return replace(design, weights=weights, names=names, replicates=replicates, counts=selection.counts)


def _amounts(keyword: str, column: Column) -> Array:
    name = title(keyword, column)
    weights = column.numbers(name, ". Weights must be numbers.")
    if (negative := weights < 0).any():
        raise ProxyCIError(
            f"{name} is negative in {rows_text(int(negative.sum()))} ({listing(pd.unique(weights[negative]))}). "
            "Weights must be positive, or zero for a row outside the sample."
        )
    return weights


def _frequencies(column: Column) -> Array:
    counts, name = _amounts("freq_weights", column), title("freq_weights", column)
    counts = np.where(np.isnan(counts), 1, counts)  # refused later, if the row is used
    whole = np.isfinite(counts) & np.isclose(counts, np.round(counts), rtol=1e-9, atol=1e-9)
    if not whole.all():
        raise ProxyCIError(
            f"{name} must count rows, and is not a whole number in {rows_text(int((~whole).sum()))} "
            f"({listing(pd.unique(counts[~whole]))}). Sampling weights go in weights=."
        )
    if not 0 < counts.sum() <= MAX_COUNT:
        raise ProxyCIError(
            f"{name} counts {counts.sum():,.0f} rows, and from 1 to {MAX_COUNT:,} can be used. Sampling weights, "
            "which add up to a population, go in weights=."
        )
    return np.round(counts).astype(np.int64)


def _population_notes(column: Column, counts: Array) -> list[Note]:
    """Warn of counts that add up to a nation. A true table of many cells has some that are nearly empty."""
    if len(counts) < 1000 or counts.min() <= 10 or counts.sum() <= _POPULATION:
        return []
    text = (
        f"{title('freq_weights', column)} counts {counts.sum():,} rows, and over ten in each of {len(counts):,}, as a "
        "survey's sampling weights do. If it holds those, the standard errors are far too small: give it in weights=."
    )
    return [Note.warning(InputWarning, text)]


def table_notes(columns: Mapping[str, Column], selection: Selection, names: Sequence[str]) -> list[Note]:
    """Warn of sampling weights that look like counts, being whole numbers on distinct patterns, or the converse."""
    if selection.counts is not None:
        return _population_notes(columns["freq_weights"], selection.counts)
    if columns.keys() != {"weights"} or selection.n > 100_000:
        return []
    counts = columns["weights"].take(selection.kept).floats()
    if counts.max() < 2 or (counts % 1).any():
        return []
    read = [selection.source.column(name).take(selection.kept).discrete(10 * FEW_VALUES) for name in names]
    cells = [column for column in read if column is not None]
    distinct = len(cells) == len(read) and len(groups([c.values for c in cells], selection.n)[0]) == selection.n
    crowded = prod(len(column.levels or ()) for column in cells) < selection.n**2 / 10 + selection.n + 1
    named = columns["weights"].name.lower() in ("n", "freq", "_freq", "frequency", "count", "counts", "size")
    if not (named or (distinct and crowded)):
        return []
    text = (
        f"{title('weights', columns['weights'])} looks like the counts of a table, but is taken as sampling weights of "
        f"{rows_text(selection.n)}, so the standard errors are too large. Give frequencies in freq_weights=."
    )
    return [Note.warning(InputWarning, text)]
