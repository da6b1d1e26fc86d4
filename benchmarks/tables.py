"""Where the tables go."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parents[1] / "docs" / "results"


def path(name: str) -> Path:
    """Return a table's file."""
    return FOLDER / f"{name}.csv"


def publish(name: str, table: pd.DataFrame, folder: Path = FOLDER) -> None:
    """Print a table, and write it where the manual reads it."""
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv", index=False)
