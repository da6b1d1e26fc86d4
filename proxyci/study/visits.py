"""The study of a hidden event that stays, tested for at visits. Its rows are people, and J counts the times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from proxyci.numerics.arrays import Array, Rows, select
from proxyci.study.studies import ClassStudy
from proxyci.study.variables import Support

V = TypeVar("V", bound="VisitStudy")
BINARY = Support(("0", "1"), np.array([0.0, 1.0]))


@dataclass(frozen=True)
class Schedule:
    """The times of the visits.

    Attributes
    ----------
    name : str
        Their column.
    times : (J,) float array
        Ascending. Durations are in days.
    baseline : float
    durations : bool
    grid : float array or None
        The times to which the recorded ones were rounded. Some may have had no test.
    """

    name: str
    times: Array
    baseline: float
    durations: bool = False
    grid: Array | None = None

    @property
    def first(self) -> int:
        """The position of the first time after the baseline: one if there are tests at the baseline, else zero."""
        return int(self.times[0] == self.baseline)

    @property
    def follow_up(self) -> Array:
        """The times after the baseline."""
        return self.times[self.first :]

    def label(self, time: float) -> str:
        """Write a time."""
        return f"{time:.10g}" + " days" * self.durations


@dataclass(frozen=True)
class Visits:
    """What the visits showed.

    Attributes
    ----------
    person : str
        The column that names each person.
    tested, positive : (tests, J, n) integer arrays
        The number of results, and of positive ones. The tests are the study's proxies, and then any ``truth``.
    truth : str or None
        The column of the true state at checked visits.
    auxiliary : (columns, J, n) float array or None
        The auxiliary variables that change over visits, NaN where they were not recorded.
    auxiliary_names : tuple of str
    """

    person: str
    tested: Array
    positive: Array
    truth: str | None = None
    auxiliary: Array | None = None
    auxiliary_names: tuple[str, ...] = ()

    @property
    def attended(self) -> Array:
        """Whether there is any result, (J, n)."""
        return np.asarray(self.tested.any(axis=0))

    def retested(self, test: int) -> Array:
        """Mark the people who have a result of a test beside or after its first positive one."""
        return (self.tested[test] * (self.positive[test].cumsum(axis=0) > 0)).sum(axis=0) > 1

    def take(self, rows: Rows) -> Visits:
        """Keep some people."""
        auxiliary = None if self.auxiliary is None else select(self.auxiliary, rows)
        return replace(
            self, tested=select(self.tested, rows), positive=select(self.positive, rows), auxiliary=auxiliary
        )


@dataclass(frozen=True)
class Hazard:
    """The hazard's formula. Each of its P columns is a function of the time, times one of the person.

    Attributes
    ----------
    link : {"logit", "cloglog"}
    by_time : (J, P) array
    by_person : (q, P) array
        Each column's coefficients on those of the study's ``outcome`` design.
    compares : (P,) boolean array
        The columns whose exponentials are ratios of hazards after the baseline.
    """

    formula: str
    link: str
    names: tuple[str, ...]
    by_time: Array
    by_person: Array
    compares: Array


@dataclass(frozen=True, kw_only=True)
class VisitStudy(ClassStudy):
    """A class is the first time by which the event has happened, and the last class is never.

    ``outcome`` has the hazard's functions of the person. A proxy's one part says whether it was ever positive.
    """

    schedule: Schedule
    visits: Visits
    hazard: Hazard

    @property
    def at_one_time(self) -> ClassStudy:
        """The study with the two states of any one time for its classes."""
        return replace(self, support=BINARY)

    @property
    def lone(self) -> bool:
        """Whether there is one test, and no checked visit."""
        return len(self.visits.tested) == 1

    def columns(self) -> Iterator[Array]:
        yield from super().columns()
        for values in (self.visits.tested, self.visits.positive, self.visits.auxiliary):
            yield from () if values is None else values.reshape(-1, self.n)

    def take(self: V, rows: Rows) -> V:
        return replace(super().take(rows), visits=self.visits.take(rows))
