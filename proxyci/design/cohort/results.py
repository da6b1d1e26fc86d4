"""The tests' results, and any auxiliary variables, by time and person."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from proxyci.design.identification import is_fully_stated
from proxyci.design.variables import categorical, check_varies, note_reversed_coding
from proxyci.exceptions import Note, ProxyCIError, WeakProxyWarning
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.factors import Factors
from proxyci.formulas.syntax import Formula
from proxyci.frames.columns import Column, or_none
from proxyci.frames.index import whole_index
from proxyci.frames.people import People
from proxyci.frames.selection import Selection
from proxyci.numerics.arrays import Array
from proxyci.study import Variable
from proxyci.study.levels import listing, plain
from proxyci.study.visits import VisitStudy

_FEW_RETESTED = 10


def code_test(raw: Column, falls: bool, notes: list[Note]) -> Variable:
    """Code a test's results, with the positive one as the second level."""
    column = raw.unambiguous().discrete(2)
    if column is None:
        raise ProxyCIError(
            f"The test {raw.name!r} has over two values. Over visits a test is positive or negative: cut it at its "
            "threshold, and leave it blank where it was not done."
        )
    check_varies(column, "The test")
    test = categorical(column, "The test", True, notes)
    if not falls:
        note_reversed_coding(raw.name, test.levels or (), "negative", f"pass order_by={'-' + raw.name!r}", notes)
        return test
    return replace(test, values=np.where(test.observed, 1 - test.values, -1), levels=(test.levels or ())[::-1])


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows of the input that are used, and each one's ``time``, as a position among so many ``times``."""

    people: People
    rows: Array
    time: Array
    times: int

    def _cell(self) -> Array:
        return self.time * self.people.n + self.people.person[self.rows]

    def counts(self, results: Sequence[Array]) -> tuple[Array, Array]:
        """Count each test's results and positive ones, (tests, J, people). A result is 0, 1, or −1 for none."""
        cell, size = self._cell(), self.times * self.people.n
        tested, positive = (
            np.array([np.bincount(cell[own >= least], minlength=size) for own in results]) for least in (0, 1)
        )
        kind = np.min_scalar_type(-int(tested.max()) - 1)
        return tuple(own.astype(kind).reshape(len(results), self.times, -1) for own in (tested, positive))  # type: ignore[return-value]

    def ever_positive(self, name: str, results: Array) -> Column:
        """Say of each person whether a test was ever positive."""
        person = self.people.person[self.rows]
        values = np.full(self.people.n, -1, dtype=np.int8)
        values[person[results == 0]] = 0
        values[person[results == 1]] = 1
        return Column(name, values, (0, 1), missing=or_none(values < 0))

    def means(self, formula: Formula, notes: list[Note]) -> Array:
        """Average a formula's columns, but for the intercept, in each cell: (columns, J, people), NaN if unknown."""
        long = self.people.long
        factors, selection = Factors(long), Selection(long)
        selection.drop(np.isin(np.arange(long.n), self.rows, invert=True), "not used")
        selection.require(factors.variables(formula.factors))
        selection.settle()
        assembler, cell = Assembler(selection, factors), self._cell()[selection.used[self.rows]]
        sums = np.array(
            [np.bincount(cell, own, self.times * self.people.n) for own in assembler.design(formula).columns]
        )
        notes += assembler.notes
        return (sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)).reshape(len(sums) - 1, self.times, self.people.n)


def check_consistent(study: VisitStudy) -> None:
    """Refuse a person who is surely free of the event when they have surely had it."""
    visits, group = study.visits, study.grouping.index
    names = [*(proxy.name for proxy in study.proxies), *filter(None, [visits.truth])]
    certain = np.zeros((2, len(names), len(study.grouping)), dtype=bool)
    certain[:, len(study.proxies) :] = True
    for stated in study.accuracy:
        groups = slice(None) if stated.group is None else stated.group
        certain[stated.of_class, stated.proxy, groups] = stated.tested is None and stated.right == 1
    if not certain.any(axis=(1, 2)).all():
        return
    had = (visits.positive > 0) & certain[0][:, None, group]
    free = (visits.tested > visits.positive) & certain[1][:, None, group]
    if (clash := (had.any(axis=0).cumsum(axis=0) > 0) & free.any(axis=0)).any():
        i = int(clash.any(axis=0).argmax())
        (before, first), later = np.argwhere(had[..., i].T)[0], int(clash[:, i].argmax())
        at = [f"{study.schedule.name} = {study.schedule.label(study.schedule.times[j])}" for j in (before, later)]
        person = plain(whole_index(study.origin)[study.origin.positions[i]])
        raise ProxyCIError(
            f"{visits.person} = {person!r} has had the event by {at[0]}, as {names[first]!r} shows, "
            f"and is free of it at {at[1]}, as {names[free[:, later, i].argmax()]!r} shows. The event is taken to "
            "stay, so both cannot be certain. Correct the record, or let the test err: state an accuracy under one, "
            "or none."
        )


def check_identified(study: VisitStudy) -> list[Note]:
    """Refuse a lone test that stops at its first positive, unless its accuracy is known from elsewhere."""
    if not study.lone or is_fully_stated(study):
        return []
    count, name = study.count(study.visits.retested(0)), listing([study.proxies[0].name])
    ways = (
        "State both its sensitivity and its specificity in accuracy=, give the true state at some visits in "
        "validation=, add another test, or include the results after a positive one."
    )
    if not count:
        raise ProxyCIError(
            f"Testing by {name} stops at the first positive result, so its errors cannot be told from events. {ways}"
        )
    text = f"Only {count} people were tested by {name} again after a positive result, and its accuracy rests on them. "
    return [Note.warning(WeakProxyWarning, text + ways)] * (count < _FEW_RETESTED)
