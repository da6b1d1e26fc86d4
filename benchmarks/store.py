"""The record of each cell, and the tables that are made of them."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks import tables
from benchmarks.cells import Row
from benchmarks.fingerprints import Fingerprint

Records = dict[str, dict[str, Any]]


def as_csv(rows: Sequence[Row]) -> str:
    """Write rows, with blanks where one lacks a column."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(column for row in rows for column in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _write(path: Path, text: str) -> None:
    """Replace a file whole, so that an interruption leaves the old one or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def record(replicates: int, fingerprint: Fingerprint, rows: Sequence[Row]) -> dict[str, Any]:
    """Make a cell's record."""
    written = [{column: str(value) for column, value in row.items()} for row in rows]
    return {"replicates": replicates, "fingerprint": fingerprint, "rows": written}


@dataclass(frozen=True)
class Store:
    """``folder`` has a file of records for each table, and ``csv_path`` says where a table is published."""

    folder: Path = Path(__file__).parent / "records"
    csv_path: Callable[[str], Path] = tables.path

    def read(self, table: str) -> Records:
        """Return a table's records, by cell."""
        path = self.folder / f"{table}.jsonl"
        lines = map(json.loads, path.read_text(encoding="utf-8").splitlines() if path.exists() else [])
        return {line.pop("cell"): line for line in lines}

    def rows(self, table: str) -> list[Row]:
        """Return the rows of all a table's cells."""
        return [row for own in self.read(table).values() for row in own["rows"]]

    def write(self, table: str, records: Records) -> None:
        """Save a table's records, a line to a cell, and publish their rows."""
        lines = (json.dumps({"cell": name, **own}, ensure_ascii=False) + "\n" for name, own in records.items())
        _write(self.folder / f"{table}.jsonl", "".join(lines))
        _write(self.csv_path(table), as_csv(self.rows(table)))

    def is_published(self, table: str) -> bool:
        """Tell whether a table's CSV file is what its records give."""
        path = self.csv_path(table)
        return path.exists() and path.read_text(encoding="utf-8") == as_csv(self.rows(table))
