"""What the results of a latent class model and of a latent trait model share."""

from __future__ import annotations

import numpy as np

from proxyci.report.formats import count, number
from proxyci.results.base import Results
from proxyci.study import ClassStudy


class LawResults(Results[ClassStudy]):
    """A subclass gives ``llf`` and ``n_parameters``."""

    cov_type = "sandwich"
    _df: float

    @property
    def _names(self) -> list[str]:
        return self.model.exog_names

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

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(-2 * self.llf + self.n_parameters * np.log(self.nobs))

    @property
    def adjusted_bic(self) -> float:
        """Sclove's BIC, with (n + 2) / 24 in place of n."""
        return float(-2 * self.llf + self.n_parameters * np.log((self.nobs + 2) / 24))

    def _criteria(self) -> list[tuple[str, str]]:
        values = {"AIC": self.aic, "BIC": self.bic, "Adjusted BIC": self.adjusted_bic}
        return [("Parameters", count(self.n_parameters)), *((name, number(value, 2)) for name, value in values.items())]
