"""What every section is written from, and the words and cells that they share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from proxyci.results.base import Results
from proxyci.study import Study
from proxyci.study.visits import VisitStudy


@dataclass(frozen=True)
class Subject:
    """The results that are reported, which may be pooled, their intervals' level, and any name for the outcome."""

    results: Results[Any]
    alpha: float
    yname: str | None = None

    @property
    def fits(self) -> tuple[Results[Any], ...]:
        """The fit to each imputed data set, or the one fit."""
        return self.results._fits

    @property
    def fit(self) -> Results[Any]:
        """The first of those, whose kind says what the numbers are."""
        return self.fits[0]

    @property
    def study(self) -> Study:
        """Its study."""
        return self.fit._study

    def outcome(self, usual: str) -> str:
        """Name the outcome as the user did, or as usual."""
        return usual if self.yname is None else self.yname

    @property
    def pooled(self) -> bool:
        """Whether there are several fits."""
        return len(self.fits) > 1

    @property
    def interval(self) -> str:
        """The header of a column of intervals."""
        return f"{100 * (1 - self.alpha):g}% CI"

    @property
    def of_first(self) -> str:
        """What the title adds of a table that is not pooled."""
        return ", in the first imputed data set" * self.pooled


def units(study: Study, n: int | None = None) -> str:
    """Name what a study counts, after any number of them."""
    one, many = ("person", "people") if isinstance(study, VisitStudy) else ("observation", "observations")
    return many if n is None else f"{n:,} {one if n == 1 else many}"
