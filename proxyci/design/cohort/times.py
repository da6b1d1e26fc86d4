"""The keywords ``time``, ``baseline``, ``grid`` and ``horizon``."""

from __future__ import annotations

import datetime
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.people import People
from proxyci.numerics.arrays import Array
from proxyci.study.levels import listing
from proxyci.study.visits import Schedule

MAX_TIMES = 50
_DAY = pd.Timedelta(days=1)
_OFF_CENTRE = 0.2
"""How far the visits that are rounded to a time may lie from it on average, as a share of the step before it."""


def read_time(value: Any, keyword: str, durations: bool) -> float:
    """Read one time, of the same kind as the time column."""
    number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64) and np.isfinite(float(value))
    if number and (not durations or value == 0):
        return float(value)
    if durations and isinstance(value, str | datetime.timedelta | np.timedelta64):
        try:
            if pd.notna(duration := pd.Timedelta(value)):
                return float(duration / _DAY)
        except ValueError:
            pass
    kind = "a duration, such as '90 days' or a pandas.Timedelta" if durations else "a finite number"
    raise ProxyCIError(f"{keyword} must be {kind}, as the times are, not {value!r}.")


def read_times(column: Column) -> tuple[Array, bool]:
    """Return each row's time, NaN where it is missing, and whether they are durations, which are counted in days."""
    if column.times is not None and len(distinct := column.times.distinct):
        if not isinstance(distinct[0], datetime.timedelta | np.timedelta64):
            raise ProxyCIError(
                f"The time {column.name!r} holds dates or intervals. Give the time since each person's entry, as "
                f"data[{column.name!r}] - data['entry'] does."
            )
        return np.append(pd.to_timedelta(list(distinct)) / _DAY, np.nan)[column.times.values], True
    return column.numbers(f"The time {column.name!r}", ". Give numbers or durations since the baseline."), False


def _read_grid(grid: Any, schedule: Schedule, times: Array) -> Array:
    if isinstance(grid, str) or not np.iterable(grid):
        if not (step := read_time(grid, "grid", schedule.durations)) > 0:
            raise ProxyCIError(f"grid must be a positive step, or list the times, not {grid!r}.")
        return schedule.baseline + step * np.unique(np.ceil((times - schedule.baseline) / step - 0.5).clip(1))
    points = np.unique([read_time(one, "Each time of grid", schedule.durations) for one in grid])
    if not len(points) or points[0] < schedule.baseline or points[-1] == schedule.baseline:
        raise ProxyCIError(f"grid must list times after the baseline, {schedule.label(schedule.baseline)}.")
    return points


def rounded(schedule: Schedule, times: Array) -> Array:
    """Take times to the nearest of any grid. One that is over half a step beyond its end is NaN."""
    if (grid := schedule.grid) is None:
        return times
    step = np.diff(np.union1d(grid, [schedule.baseline]))[-1]
    return np.append(grid, np.nan)[np.searchsorted(np.append((grid[1:] + grid[:-1]) / 2, grid[-1] + step / 2), times)]


def check_times(people: People, schedule: Schedule, times: Array) -> None:
    """Refuse a result whose time is unknown or before the baseline."""
    rows = people.tested
    if (unknown := ~np.isfinite(own := times[rows])).any():
        raise ProxyCIError(
            f"The time {schedule.name!r} is missing or infinite in a row of {people.name_of(rows[unknown.argmax()])} "
            "that has a result. Fill it in, or leave the row out."
        )
    if (early := own < schedule.baseline).any():
        raise ProxyCIError(
            f"{people.name_of(rows[early.argmax()])} has a result at {schedule.name} = "
            f"{schedule.label(own[early.argmax()])}, before the baseline, {schedule.label(schedule.baseline)}. Set "
            "baseline=, correct the time, or leave such rows out with subset=."
        )


def _rounding_notes(schedule: Schedule, times: Array) -> list[Note]:
    nearest, name = rounded(schedule, times), schedule.name
    kept = ~np.isnan(nearest)
    place, gaps = np.searchsorted(schedule.times, nearest[kept]), (times - nearest)[kept]
    texts = [f"Each value of {name} was rounded to the nearest of the grid."] * bool(gaps.any())
    texts += [f"{(~kept).sum():,} visits lie beyond the grid, and were not used."] * (not kept.all())
    sizes = np.bincount(place)
    shifts, errors = np.bincount(place, gaps) / sizes, np.sqrt(np.bincount(place, gaps**2)) / sizes
    steps = np.diff(schedule.follow_up, prepend=schedule.baseline)
    excess = (np.abs(shifts) - 2 * errors)[schedule.first :] / steps
    if excess.max() <= _OFF_CENTRE:
        return [Note(" ".join(texts))] * bool(texts)
    j = schedule.first + int(excess.argmax())
    texts.append(
        f"The visits at {schedule.label(schedule.times[j])} were on average at "
        f"{schedule.label(float(f'{schedule.times[j] + shifts[j]:.3g}'))}, so the risk given there is about that of "
        "this time. Centre grid= on the visits."
    )
    return [Note.warning(InputWarning, " ".join(texts))]


def read_schedule(people: People, time: Any, baseline: Any, grid: Any) -> tuple[Schedule, Array, list[Note]]:
    """Find the times that have results. Also give every row's time, rounded to any grid."""
    column = people.long.given(time, "time")
    times, durations = read_times(column)
    schedule = Schedule(column.name, np.empty(0), read_time(baseline, "baseline", durations), durations)
    check_times(people, schedule, times)
    own = times[people.tested]
    if grid is not None:
        points = _read_grid(grid, schedule, own)
        at_entry = [schedule.baseline] * bool((own == schedule.baseline).any())
        schedule = replace(schedule, grid=np.union1d(points, at_entry))
    times = rounded(schedule, times)
    distinct = np.sort(pd.unique(times[people.tested]))
    schedule = replace(schedule, times=distinct[~np.isnan(distinct)])
    if len(schedule.times) > MAX_TIMES:
        raise ProxyCIError(
            f"The time {column.name!r} has {len(schedule.times):,} distinct values, and the limit is {MAX_TIMES}. Give "
            f"{'a coarser ' * (grid is not None)}grid=: the times to round them to, or the step between those."
        )
    if not len(schedule.times) or not len(schedule.follow_up):
        raise ProxyCIError(
            f"No result has a {column.name!r} after the baseline{' and within grid=' * (grid is not None)}, so there "
            "is no follow-up. For one time, use ProxyOutcomeATE or LatentClassModel."
        )
    return schedule, times, [] if grid is None else _rounding_notes(schedule, own)


def places(schedule: Schedule, times: Array) -> Array:
    """Give each time's position in the schedule, or −1."""
    return pd.Index(schedule.times).get_indexer(times)


def follow_up_place(schedule: Schedule, time: Any, keyword: str) -> int:
    """Find a time among those after the baseline. None is the last."""
    if time is None:
        return len(schedule.follow_up) - 1
    found = np.isclose(schedule.follow_up, read_time(time, keyword, schedule.durations), rtol=1e-12, atol=0)
    if not found.any():
        times = listing(map(schedule.label, schedule.follow_up), 12)
        raise ProxyCIError(f"{keyword}={time!r} is not one of the times of follow-up: {times}.")
    return int(found.argmax())


def time_index(schedule: Schedule, times: Array) -> pd.Index:
    """Index a table by some times, of the kind that the user gave."""
    if schedule.durations:
        return pd.to_timedelta(times, unit="D").round("us").rename(schedule.name)
    return pd.Index(times.astype(np.int64) if not (times % 1).any() else times, name=schedule.name)
