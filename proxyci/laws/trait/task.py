"""What a fit of a trait is asked for, and whether it got there."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from proxyci.exceptions import ConvergenceWarning, Note, ProxyCIError
from proxyci.laws.classes import Settings
from proxyci.numerics.optimise import Optimum
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy


@dataclass(frozen=True, eq=False)
class Task:
    """What is to be fitted. Row i stands for ``counts[i]`` equal rows, whose weights it sums.

    Attributes
    ----------
    freed : collection of int
        The proxies that get intercepts in the outcome model's columns.
    strict : bool
        Whether proxies that no trait describes are refused. If not, they are warned of.
    roomy, expanded : bool
        Whether a law on a grid gets the further terms that a bridge needs, and whether any law may get a `Expansion`.
    """

    study: ClassStudy
    weights: Array
    counts: Array | None = None
    settings: Settings = field(default_factory=Settings)
    seed: int = 0
    freed: Collection[int] = ()
    strict: bool = True
    roomy: bool = False
    expanded: bool = False


def all_measured(study: ClassStudy) -> bool:
    """Tell whether every proxy is a measurement that is never censored, and so linear in the trait."""
    return all(proxy.family.continuous for proxy in study.proxies) and not study.censored


def convergence_notes(found: Optimum) -> list[Note]:
    """Warn of a search that stopped short, and refuse one that went astray."""
    if not np.isfinite(found.value):
        raise ProxyCIError("The trait's likelihood is not finite. Look for extreme values in the proxies.")
    text = (
        f"The fit of the trait did not converge in {found.iterations} steps. A proxy may be too weak, or nearly a copy "
        "of another. Raise max_iter, or simplify the model."
    )
    return [] if found.converged else [Note.warning(ConvergenceWarning, text)]
