"""The results of an estimate of an effect on a hidden outcome."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from proxyci.arguments import whole_number
from proxyci.core import wald
from proxyci.numerics.parallel import numerics
from proxyci.report import plots
from proxyci.results.allocation import plan_validation
from proxyci.results.effect import EffectResults
from proxyci.results.latent import refuse_truth
from proxyci.results.proxy import ProxyResults
from proxyci.results.sensitivity import correlation_table, shared_error_table
from proxyci.study import HiddenStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ProxyOutcomeResults(ProxyResults[HiddenStudy], EffectResults[HiddenStudy]):
    """An estimated effect on a hidden outcome, as `ProxyOutcomeATE.fit` returns it.

    With two arms `params` holds ``ATE`` (or ``ATT`` or ``ATC``) and the potential outcome means
    ``POM0`` (the reference arm) and ``POM1``. With more, it holds ``ATE[arm]`` against the
    reference, and ``POM[arm]``. An unordered outcome has each of these for every value, as in
    ``ATE[Y=viral]``.

    Attributes
    ----------
    model : object
        The model that was fitted.
    """

    def plan_validation(self, n: int, seed: int = 0, by: Any = None) -> pd.DataFrame:
        """Choose whom to check next, for the least standard error of the effect.

        Rows whose outcome is least certain, and that weigh most, get the highest chances. None gets under a
        quarter of the mean chance in this round.

        Parameters
        ----------
        n : int
            The number of rows to check, besides any that have been.
        seed : int
            Seeds the draw. The chances do not depend on it.
        by : str or array_like, optional
            Clusters to draw whole: the name of the model's ``groups``, or a label for each row of the data.
            About ``n`` rows are then chosen.

        Returns
        -------
        pandas.DataFrame
            By row used: ``chosen``, whether to check it now, and ``prob``, its chance over both rounds, to pass
            as ``validation_prob``. ``attrs["std_err"]`` is the standard error to expect of the validated
            effect, or a dict of them if there are several. It trusts the prediction of the outcome, so it tends
            to be a little low.
        """
        study, n, seed = self._rows("plan_validation()"), whole_number("n", n, 1), whole_number("seed", seed, 0)
        with numerics():
            known = self.latent._predictive() if study.validation is None else None
            return plan_validation(study, self._options, known, self._estimate.propensity, n, seed, by)

    def sensitivity(
        self,
        pair: tuple[str, str],
        correlations: Sequence[float] = (-0.2, -0.1, 0.0, 0.1, 0.2, 0.3, 0.4, 0.5),
        *,
        parameter: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the effect under an assumed residual correlation between two proxies.

        Parameters
        ----------
        pair : (str, str)
            Two proxies with ordered values, neither in a block.
        correlations : sequence of float
            From −0.9 to 0.9. Each is the correlation, within every class, of normal variables that
            underlie the two proxies: Pearson's for normal errors, and the tetrachoric one for
            binary tests.
        parameter : str, optional
            A name in `params`, by default the first.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by correlation, with the columns of `effects`. Each interval is approximate: the
            fit's own is scaled by the change in the spread of φ.
        """
        study = self._rows("sensitivity()")
        refuse_truth(study, "sensitivity()")
        line = self._parameters.matrix[self._position(parameter)]
        wald.critical_value(alpha, self.df_resid)
        with numerics():
            fit = self.latent._fit
            return correlation_table(study, self._options, fit, self._estimate, line, pair, correlations, alpha)

    def shared_error(
        self,
        sensitivity: Any = (1.0, 0.9, 0.8),
        specificity: Any = (1.0,),
        *,
        parameter: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the effect if the class that the proxies agree on is itself an imperfect test of the outcome.

        No check can see an error that all the proxies make together. Its rates are taken to be the same in every arm.

        Parameters
        ----------
        sensitivity, specificity : float or sequence of float
            Those of the higher class, for the true outcome. Every combination is tried.
        parameter : str, optional
            A name in `params`, by default the first.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by sensitivity and specificity, with the columns of `effects`. A warning says if some of them
            would put a true risk outside [0, 1].
        """
        (_, matrix, effects), i = self._parameters, self._position(parameter)
        grid = sensitivity, specificity
        return shared_error_table(self._study, self._estimate, matrix[i], i < effects, grid, alpha)

    def plot_sensitivity(
        self,
        pair: tuple[str, str],
        correlations: Sequence[float] = (-0.2, -0.1, 0.0, 0.1, 0.2, 0.3, 0.4, 0.5),
        *,
        parameter: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the curve of `sensitivity`, and return the figure.

        Parameters
        ----------
        pair, correlations, parameter, alpha
            As in `sensitivity`.
        ax : matplotlib.axes.Axes, optional
        """
        table = self.sensitivity(pair, correlations, parameter=parameter, alpha=alpha)
        return plots.sensitivity_curve(table, pair=pair, ylabel=parameter or self._names[0], ax=ax)

    def plot_shared_error(
        self,
        sensitivity: Any = (1.0, 0.9, 0.8, 0.7),
        specificity: Any = (1.0,),
        *,
        parameter: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the table of `shared_error`, and return the figure.

        Parameters
        ----------
        sensitivity, specificity, parameter, alpha
            As in `shared_error`.
        ax : matplotlib.axes.Axes, optional
        """
        table = self.shared_error(sensitivity, specificity, parameter=parameter, alpha=alpha)
        return plots.shared_error(table, ylabel=parameter or self._names[0], ax=ax)
