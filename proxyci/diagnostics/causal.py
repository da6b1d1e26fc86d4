"""The checks of the treatment model, in rows that are written out for each class of a hidden variable."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from proxyci.diagnostics.balance import ArmRows
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import Check, run_checks
from proxyci.diagnostics.respecify import Respecification
from proxyci.diagnostics.suite import TREATMENT_CHECKS
from proxyci.estimands.causal import Completed
from proxyci.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class CompletedRows(ArmRows):
    """Their weights have either sign. Other weights leave ω as it is, so they need no new law."""

    completed: Completed

    @staticmethod
    def weighted(rows: Completed) -> CompletedRows:
        """Weight them as the estimate did."""
        return CompletedRows(rows.sample, rows.options, rows.propensity, rows)

    def sizes(self) -> Array:
        rows, counts = self.completed, self.sample.counts
        return np.bincount(self.sample.treatment.arm, rows.omega[rows.kept] * (1 if counts is None else counts))

    def count_below(self, chance: Array, limit: float) -> int:
        return self.completed.counted(chance).count(chance < limit)

    def move(self, effect: ChangeInEffect[Any], respecified: Respecification[Any]) -> Array:
        rows = self.completed
        other = replace(rows, options=respecified.applied(rows.options), study=respecified.study)
        return other.solve()[0] - effect.own.beta


def treatment_checks(effect: ChangeInEffect[Any], rows: Completed) -> dict[str, Check]:
    """Run those that an observed treatment with observed confounders gets."""
    weighted = CompletedRows.weighted(rows)
    checks = [replace(check, run=partial(check.run, rows=weighted)) for check in TREATMENT_CHECKS]  # type: ignore[call-arg]
    return run_checks(checks, replace(effect, study=rows.sample.study))
