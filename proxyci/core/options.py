"""The choices that hold for any estimand and any law."""

from __future__ import annotations

from dataclasses import dataclass

from proxyci.numerics.arrays import Array
from proxyci.study import Sample
from proxyci.study.studies import S

COV_TYPES = ("influence", "stacked", "bootstrap")


@dataclass(frozen=True, kw_only=True)
class Options:
    """See the models' ``fit``. Estimands and laws each add their own.

    Attributes
    ----------
    folds : (repeats, n) integer array or None
    own_folds : bool
        Whether the user gave them.
    """

    cov_type: str = "influence"
    seed: int = 0
    folds: Array | None = None
    own_folds: bool = False
    n_boot: int = 500

    @property
    def has_learner(self) -> bool:
        """Whether some nuisance comes from a learner, and so has no estimating equation."""
        return False

    @property
    def collapsible(self) -> bool:
        """Whether equal rows get equal nuisances."""
        return self.folds is None and not self.has_learner

    def by_row(self) -> dict[str, Array | None]:
        """Return the options that have a value for each row."""
        return {"folds": self.folds}


def collapse(study: S, options: Options) -> tuple[Sample[S], Array | slice]:
    """Set up a study's rows, with equal ones collapsed, and give each row's place in the result."""
    sample = Sample.of(study, {keyword: values for keyword, values in options.by_row().items() if values is not None})
    return sample.collapsed() if options.collapsible else (sample, slice(None))
