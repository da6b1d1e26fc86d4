"""What the results of every fit by maximum likelihood share: its convergence, and the information criteria."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from proxyci.core.variance import degrees_of_freedom, design_effect
from proxyci.exceptions import Note
from proxyci.laws.classes import LatentFit
from proxyci.laws.onset.fit import OnsetFit
from proxyci.laws.trait import TraitFit
from proxyci.numerics.parallel import numerics
from proxyci.numerics.sites import Lines
from proxyci.results import wording
from proxyci.results.base import Fitted, Results
from proxyci.study.studies import S

_ROWS = 100_000
"""Of independent rows, this many give the design effect. A table keeps all, since a few may hold most of its counts."""


class LikelihoodResults(Results[S]):
    """A subclass gives ``llf``, ``n_parameters`` and the rows' scores."""

    cov_type = "sandwich"
    _fit: LatentFit | TraitFit | OnsetFit
    _by_design = False
    """Results that were saved without it keep the criteria that they had."""

    def __init__(self, model: Fitted[S], notes: Iterable[Note]) -> None:
        self.model, self._notes, self._by_design = model, tuple(notes), True
        self._sample_counts, self._df = wording.count_sample(self._study), degrees_of_freedom(self._study.survey)

    @property
    def converged(self) -> bool:
        """Whether the fit converged, from the start that was chosen."""
        return self._fit.converged

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of tests: clusters less strata, or infinite without either."""
        return self._df

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty. Weights are scaled to a mean of one."""
        raise NotImplementedError

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        raise NotImplementedError

    def _scores(self, study: S) -> Lines:
        """Return each row's score, (parameters, n), on any scale."""
        raise NotImplementedError

    @cached_property
    def design_effect(self) -> float:
        """The parameters' mean design effect (Rao and Scott). It is one for independent rows of equal weight."""
        study = self._study
        if study.survey.simple or not self._by_design:
            return 1.0
        if study.survey.independent and study.survey.counts is None and (stride := study.n // _ROWS) > 1:
            study = replace(study.take(slice(None, None, stride)), survey=study.survey.take(slice(None, None, stride)))
        with numerics():
            return design_effect(self._scores(study), study.survey)

    def _criterion(self, cost: float) -> float:
        return float(-2 * self.llf + self.n_parameters * self.design_effect * cost)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Each parameter counts `design_effect` times (Lumley and Scott, 2015)."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Parameters count as in `aic`, and n is divided by `design_effect`."""
        return self._criterion(np.log(self.nobs / self.design_effect))

    @property
    def adjusted_bic(self) -> float:
        """Sclove's BIC, with (n + 2) / 24 in place of n."""
        return self._criterion(np.log((self.nobs / self.design_effect + 2) / 24))

    def _drop_rows(self) -> None:
        self._covariance, self.design_effect  # noqa: B018  (both are computed late, and then kept)
        super()._drop_rows()
