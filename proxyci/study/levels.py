"""A level as a built-in value, and as a message shows it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

Level = str | int | float | bool


def plain(value: object) -> Level:
    """Turn a level into a built-in value. Whole numbers become integers."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating):
        number = float(value)
        return int(number) if number.is_integer() and abs(number) < 2**53 else number
    return str(value)


def listing(values: Iterable[object], most: int = 6) -> str:
    """Show the first few values in a message."""
    items = list(values)
    shown = ", ".join(repr(plain(item)) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def rows_text(count: int) -> str:
    """Return ``"1 row"`` or ``"1,200 rows"``."""
    return f"{count:,} row{'' if count == 1 else 's'}"
