"""Where the tables go."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

IN_MANUAL = {
    "real_errors",
    "random_effect",
    "checked",
    "paper",
    "precision",
    "adaptive",
    "cohort",
    "learned",
    "learned_sizes",
    "learned_real",
    "estimands",
    "small_samples",
    "trait_means",
    "power",
    "checks",
    "peers",
    "sites",
}
"""The tables that the manual shows. The others stay with the benchmarks."""


def path(name: str) -> Path:
    """Return a table's file."""
    return Path(__file__).parents[1] / ("docs" if name in IN_MANUAL else "benchmarks") / "results" / f"{name}.csv"


def publish(name: str, table: pd.DataFrame, folder: Path | None = None) -> None:
    """Print a table, and write it to its file, or into another folder."""
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
    file = path(name) if folder is None else folder / f"{name}.csv"
    file.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(file, index=False)
