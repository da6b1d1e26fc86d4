"""The caller's namespace, in which formulas find functions and variables."""

from __future__ import annotations

import inspect
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

Scope = Mapping[str, Any]
"""Names and their values. Any mapping serves, the empty one too."""


def caller_scope(depth: int = 0) -> Scope:
    """Capture the local and global names of a stack frame.

    Parameters
    ----------
    depth : int
        0 is the function that calls this one, 1 is that function's caller, and so on.
    """
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame is not None else None
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
