"""Parallel work, its progress bar, and the numerical settings of a fit."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any, ClassVar, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
T = TypeVar("T")

# glibc hands free memory back to the kernel once it has twice the largest block that was ever freed. A fit of 100,000
# rows would then spend up to a tenth of its time on page faults. This block is never touched, and raises that limit.
np.empty(30_000_000, dtype=np.uint8)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread:
    """Holds BLAS to one thread from the first fit's start to the last one's end, in any threads."""

    lock = threading.Lock()
    restore: ClassVar[list[Callable[[], None]]] = []
    users = 0


@contextmanager
def numerics() -> Iterator[None]:
    """Run BLAS on one thread, and keep NumPy's warnings in. Both settings are restored.

    The products here are thin, so threads only slow them, and one thread makes the sums the same
    for any ``n_jobs``. Searches pass through overflows, so results are checked instead.
    """
    with _OneThread.lock:
        if not _OneThread.users:
            _OneThread.restore.append(_controller().limit(limits=1, user_api="blas").restore_original_limits)
        _OneThread.users += 1
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _OneThread.lock:
            _OneThread.users -= 1
            if not _OneThread.users:
                _OneThread.restore.pop()()


def _scikit_settings() -> dict[str, Any] | None:
    """Return scikit-learn's settings, which belong to one thread and so do not reach a worker."""
    sklearn = sys.modules.get("sklearn")
    return None if sklearn is None else dict(sklearn.get_config())


def _call(function: Callable[[Item], T], item: Item, settings: dict[str, Any] | None) -> T:
    with numerics(), ExitStack() as stack:
        if settings is not None:
            with suppress(ImportError):  # a cluster's workers need not have it
                stack.enter_context(import_module("sklearn").config_context(**settings))
        return function(item)


def run(
    function: Callable[[Item], T], items: Sequence[Item], n_jobs: int | None, progress: bool | None, label: str
) -> list[T]:
    """Map a function through joblib, in order. By default a bar shows after two seconds, if anyone is watching."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    pool = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    settings = _scikit_settings()
    results = pool(delayed(_call)(function, item, settings) for item in items)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if progress or (progress is None and watched):
        from tqdm import tqdm

        results = tqdm(results, desc=label, total=len(items), delay=0 if progress else 2, leave=False)
    return list(results)
