"""The estimate that the checks are about: how far a change moves it, and the calls that would make the change."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from proxyci.diagnostics.call import Call
from proxyci.diagnostics.check import Check
from proxyci.laws.classes import LatentFit
from proxyci.numerics.types import Array
from proxyci.study.studies import S

MATTERS = 0.5
"""The move, in standard errors, that costs a 95% interval three points of its coverage."""
_LARGE = 0.05
"""A move that is large whatever the standard error, as a share of the outcome's range."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeInEstimate(Generic[S]):
    """Some estimates, all (m,), and what is needed to make them again.

    Attributes
    ----------
    influence : (m, n) array or None
        Their whole influence values, the law's term included.
    span : float
        The range of the outcome.
    again : callable
        Makes them from a changed study and, if the method takes one, the law fitted to it.
    suited : callable
        Fits the keywords of ``fit`` to a changed study.
    plans : bool
        Whether the results have ``plan_validation``.
    earlier : (array, str) or None
        The estimates once other faults are allowed for, and those faults in words. A move is measured from there.
    """

    study: S
    call: Call
    names: list[str]
    values: Array
    errors: Array
    again: Callable[[S, LatentFit | None], Array]
    suited: Callable[[Call, S], Call] = lambda call, study: call
    influence: Array | None = None
    span: float = 1.0
    plans: bool = False
    earlier: tuple[Array, str] | None = None

    def standardised(self, moves: Array) -> Array:
        """Return the sizes of moves in standard errors, and zero where there is none."""
        return np.nan_to_num(np.abs(moves) / np.maximum(self.errors, 1e-300))

    def digits(self, value: float, i: int = 0) -> str:
        """Show a value as finely as an estimate's standard error deserves."""
        places = 1 - np.floor(np.log10(self.errors[i])) if self.errors[i] > 0 else 3
        return f"{value:.{int(np.clip(places, 0, 8))}f}"

    def matters(self, blur: Array) -> bool:
        """Tell whether doubt of this half-width is both large, and beyond the estimates' own intervals."""
        return bool(((blur > _LARGE * self.span) & (blur > 1.96 * self.errors)).any())

    def reach(self, moves: Array) -> str:
        """Name the estimate that could move most, and say how far."""
        i = int(self.standardised(moves).argmax())
        return f"{self.names[i]} by {self.digits(moves[i], i)}"

    def sized(self, check: Check, after: Array | None, lead: str = "Allowing for it") -> Check:
        """Add to a problem the estimates ``after`` it is allowed for. None says that they cannot be had."""
        if after is None or not np.isfinite(after).all():
            found = f"{check.found} How far this moves the estimate cannot be told from these data."
            return replace(check, found=found, brief=f"{check.brief}; size unknown", material=True)
        before, given = (self.values, "") if self.earlier is None else self.earlier
        sizes = self.standardised(after - before)
        i = int(sizes.argmax())
        old, new, move = (self.digits(values[i], i) for values in (before, after, np.abs(after - before)))
        size = f", a move of {sizes[i]:.1f} standard errors" if self.errors[i] > 0 else ""
        lead = f"Given {given}, {lead[0].lower()}{lead[1:]}" if given else lead
        return replace(
            check,
            found=f"{check.found} {lead} takes {self.names[i]} from {old} to about {new}{size}.",
            brief=f"{check.brief}; moves {self.names[i]} by {move}",
            estimate=float(after[0]),
            material=check.material or bool(max(sizes[i], self.standardised(after - self.values).max()) >= MATTERS),
        )

    def outside(self, check: Check, lead: str) -> Check:
        """Point to checked rows, for a fault that the proxies cannot mend or whose repair they cannot confirm."""
        if getattr(self.study, "validation", None) is not None and self.plans:
            words = "Use the validated method, which assumes nothing of the proxies."
            dropped = dict.fromkeys(("cov_type", "basis", "n_basis", "omega"))
            calls = [str(self.call.fitting(method="validated", **dropped))]
        else:
            words = "Check the true outcome in some rows, and pass it as validation=."
            rows = max(min(self.study.n // 10, 500), 1)
            calls = [f"{self.call}.plan_validation({rows})"] if self.plans else []
            words += " The last call chooses the rows." * self.plans
        before = "" if check.advice == Check.advice else f"{check.advice} "
        return replace(check, advice=f"{before}{lead} {words}", calls=(*check.calls, *calls), material=True)
