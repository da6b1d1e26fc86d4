"""The caller's namespace, in which formulas find functions and variables."""

from __future__ import annotations

import inspect
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from proxyci.exceptions import ProxyCIError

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


def formula_scope(eval_env: Any, depth: int) -> Scope:
    """Find the names that ``eval_env`` stands for, as in statsmodels. ``depth`` is that of the user's call."""
    if eval_env is None:
        return caller_scope(depth + 1)
    if isinstance(eval_env, int) and not isinstance(eval_env, bool) and eval_env >= -1:
        # statsmodels documents 0 as the caller, and counts from its own frame. Both readings are served.
        frames = []
        for extra in range(eval_env, -1, -1)[:2]:
            frames.append(dict(caller_scope(depth + 1 + extra)))
        return ChainMap(*frames)
    names = getattr(eval_env, "namespace", eval_env)
    if hasattr(eval_env, "_namespaces"):  # patsy's namespace cannot list its names
        names = ChainMap(*map(dict, eval_env._namespaces))
    if not isinstance(names, Mapping):
        raise ProxyCIError(f"eval_env must be a dict of names, a patsy EvalEnvironment or a depth, not {eval_env!r}.")
    return names
