"""A sample that was drawn on a binary column, and the weights and strata that restore its source population."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from proxyci.design.clusters import identifiers
from proxyci.design.variables import categorical, note_reversed_coding
from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.columns import Column, or_none
from proxyci.frames.source import Source
from proxyci.numerics.arrays import Array
from proxyci.study.levels import listing, rows_text

_ROLE = "The case definition"


@dataclass(frozen=True)
class CaseControl:
    """``case`` is 1 or 0 in each row of the input, and −1 where it is missing. ``positive`` is the cases' level."""

    name: str
    positive: str
    case: Array
    prevalence: float | None

    @staticmethod
    def read(source: Source, name: Any, prevalence: Any, falling: str, notes: list[Note]) -> CaseControl | None:
        """Check the two keywords. ``falling`` names a proxy whose lower level is the positive one."""
        if name is None:
            if prevalence is not None:
                raise ProxyCIError("case_prevalence needs case_control=, the column that the rows were sampled on.")
            return None
        if not isinstance(name, str):
            raise ProxyCIError("case_control must be the name of the column that the rows were sampled on.")
        if prevalence is not None and not (isinstance(prevalence, Real) and 0 < float(prevalence) < 1):
            raise ProxyCIError(
                f"case_prevalence must be the share of the source population that is positive on {name!r}, strictly "
                f"between 0 and 1, not {prevalence!r}."
            )
        column = source.column(name, "case_control=").take(None).unambiguous().discrete(3)
        if column is None or len(column.levels or ()) != 2:
            found = "more" if column is None else listing(column.levels or ()) or "none"
            raise ProxyCIError(f"{_ROLE} {name!r} must have two values, for cases and for controls. It has {found}.")
        coded, high = categorical(column, _ROLE, True, notes), int(name != falling)
        if high and column.numeric:
            note_reversed_coding(name, coded.levels or (), "the controls", "recode it", notes)
        case = np.where(coded.observed, coded.values == high, -1)
        return CaseControl(name, (coded.levels or ())[high], case, None if prevalence is None else float(prevalence))

    @property
    def names(self) -> dict[str, str]:
        """Its lines of a survey's ``names``."""
        names = {"case_control": f"{self.name} = {self.positive}"}
        return names if self.prevalence is None else names | {"case_prevalence": f"{self.prevalence:g}"}

    def restoring(self, columns: Mapping[str, Column], repeats: Array | None, notes: list[Note]) -> dict[str, Column]:
        """Give the design's ``weights`` and ``strata``. Rows that a subset or a gap will leave out count in them."""
        if self.prevalence is None:
            return {}
        own = columns["weights"].floats() if "weights" in columns else np.ones(len(self.case))
        mass = np.nan_to_num(own) * (1 if repeats is None else repeats)
        if unknown := int(((self.case < 0) & (mass > 0)).sum()):
            raise ProxyCIError(
                f"{_ROLE} {self.name!r} is missing in {rows_text(unknown)}. Every row was sampled as a case or as a "
                "control: fill it in, or take those rows out of the data."
            )
        totals = np.bincount(self.case.clip(0), mass, 2)
        if not totals.all():
            raise ProxyCIError(f"{_ROLE} {self.name!r} has one value in all the rows that have a weight.")
        if "weights" not in columns and (share := totals[1] / totals.sum()) < self.prevalence:
            text = (
                f"{self.name} = {self.positive} is rarer in the sample ({share:.1%}) than case_prevalence says that it "
                f"is in the source population ({self.prevalence:.1%}). Check that this level marks the cases."
            )
            notes.append(Note.warning(InputWarning, text))
        weights = own * (np.array([1 - self.prevalence, self.prevalence]) / totals)[self.case.clip(0)]
        name = f"{columns['weights'].name}, scaled to" if "weights" in columns else "from"
        found = {"weights": Column(f"{name} case_prevalence", weights, missing=or_none(np.isnan(own)))}
        # A cluster that has both cases and controls would be split by strata. Without them the variance errs high.
        return found if "groups" in columns else found | {"strata": self._strata(columns.get("strata"))}

    def _strata(self, others: Column | None) -> Column:
        sides = ("controls", "cases")
        if others is None or others.name == self.name:
            return Column(self.name, self.case, sides, "text")
        codes, labels = identifiers(others)
        levels = tuple(f"{label}, {side}" for label in labels for side in sides)
        crossed = np.where((codes < 0) | (self.case < 0), -1, 2 * codes + self.case)
        return Column(f"{others.name} by {self.name}", crossed, levels, "text", others.missing)
