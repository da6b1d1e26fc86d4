"""Find the cells whose records are out of date, and run those alone."""

from __future__ import annotations

import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

from benchmarks import fingerprints
from benchmarks.cells import Cell, Row
from benchmarks.fingerprints import SEED, TOLERANCE, Fingerprint
from benchmarks.store import Store, record
from proxyci.numerics import parallel


@dataclass(frozen=True)
class Table:
    """A study, and the number of replicates in each of its cells."""

    study: Callable[[], Iterable[Cell]]
    replicates: int

    @cached_property
    def cells(self) -> dict[str, Cell]:
        """The cells by name, in the table's order."""
        cells = list(self.study())
        if twice := [name for name, count in Counter(cell.name for cell in cells).items() if count > 1]:
            raise ValueError(f"Two cells are named {twice[0]!r}. Give them different labels.")
        return {cell.name: cell for cell in cells}


@dataclass(frozen=True)
class Status:
    """A cell as it is now. ``reason`` is why it must be run again, if it must, and ``seconds`` what that would cost."""

    table: str
    cell: Cell
    fingerprint: Fingerprint
    seconds: float
    reason: str

    def __str__(self) -> str:
        return f"{self.table} | {self.cell.name}: {self.reason} (about {self.seconds:.0f} CPU s)"


def _take(quick: bool, cell: Cell) -> tuple[Fingerprint, float]:
    try:
        return fingerprints.take(cell, quick)
    except Exception as error:
        raise RuntimeError(f"The cell {cell.name!r} raised {error!r}.") from error


def survey(tables: Mapping[str, Table], store: Store, jobs: int, quick: bool = False) -> list[Status]:
    """Take every cell's fingerprint, and compare it with the cell's record."""
    cells = [(name, cell) for name, table in tables.items() for cell in table.cells.values()]
    taken = parallel.run(partial(_take, quick), [cell for _, cell in cells], jobs, None, "Fingerprints")
    records, statuses = {name: store.read(name) for name in tables}, []
    for (name, cell), (fingerprint, seconds) in zip(cells, taken, strict=True):
        old, replicates = records[name].get(cell.name), tables[name].replicates
        if old is None:
            reason = "it has no record"
        elif old["replicates"] != replicates:
            reason = f"its record has {old['replicates']} replicates, not {replicates}"
        else:
            move = fingerprints.largest_move(old["fingerprint"], fingerprint)
            reason = str(move) if move.size > TOLERANCE else ""
        statuses.append(Status(name, cell, fingerprint, seconds * replicates, reason))
    return statuses


def misprints(tables: Mapping[str, Table], store: Store) -> list[str]:
    """Name the records that belong to no cell, and the published tables that are not what their records give."""
    found = []
    for name, table in tables.items():
        found += [f"{name} | {cell}: there is no such cell" for cell in store.read(name) if cell not in table.cells]
        if not store.is_published(name):
            found.append(f"{name}: {store.csv_path(name).name} is not what the records give")
    return found


def run(cell: Cell, replicates: int, jobs: int, seed: int = SEED) -> list[Row]:
    """Run a cell in full."""
    return cell.rows(parallel.run(partial(cell.replicate, seed), range(replicates), jobs, None, "Replicates"))


def update(tables: Mapping[str, Table], store: Store, stale: Iterable[Status], jobs: int) -> list[Status]:
    """Run cells again, the cheapest first, and save each as it ends. Return those that raised an error."""

    def save(name: str, new: dict[str, dict]) -> None:
        records = store.read(name) | new
        store.write(name, {cell: records[cell] for cell in tables[name].cells if cell in records})

    for name in tables:
        save(name, {})
    broken = []
    for status in sorted(stale, key=lambda status: status.seconds):
        print(f"Running {status}", flush=True)
        replicates = tables[status.table].replicates
        try:
            rows = run(status.cell, replicates, jobs)
        except Exception:  # one cell's fault should not cost the hours that the others need
            traceback.print_exc()
            broken.append(status)
        else:
            save(status.table, {status.cell.name: record(replicates, status.fingerprint, rows)})
    return broken
