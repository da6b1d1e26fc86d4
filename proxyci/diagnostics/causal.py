"""The checks of the treatment model, in rows that are written out for each class of a hidden variable."""

from typing import Any

from proxyci.diagnostics import balance
from proxyci.diagnostics.balance import CompletedRows
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import Check
from proxyci.estimands.causal import Completed

__all__ = ["CompletedRows", "treatment_checks"]


def treatment_checks(effect: ChangeInEffect[Any], rows: Completed) -> dict[str, Check]:
    """Run those that an observed treatment with observed confounders gets."""
    return balance.treatment_checks(effect, CompletedRows.weighted(rows))
