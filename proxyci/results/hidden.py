"""The results of an estimate of an effect on a hidden outcome."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.arguments import floats, whole_number
from proxyci.core import wald
from proxyci.diagnostics.sensitivity import SensitivityCurve
from proxyci.exceptions import AssumptionWarning, ConvergenceWarning, Note, ProxyCIError, announce, check_choice
from proxyci.methods import EFFICIENT, POOLED
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report import plots
from proxyci.results import intervals
from proxyci.results.allocation import plan_validation
from proxyci.results.effect import EffectResults
from proxyci.results.latent import refuse_truth
from proxyci.results.proxy import ProxyResults
from proxyci.study import HiddenStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _pair(study: HiddenStudy, pair: Sequence[str]) -> tuple[int, int]:
    proxies = study.proxies
    if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] == pair[1]:
        raise ProxyCIError(f"pair must name two different proxies, such as ('W', 'Z'), not {pair!r}.")
    ordered = {p.name: k for k, p in enumerate(proxies) if len(p.parts) == 1 and p.parts[0].directed}
    for name in pair:
        if name not in ordered and any(name in (p.name, *(part.name for part in p.parts)) for p in proxies):
            raise ProxyCIError(f"{name!r} is in a block or has no order, so a correlation with it has no meaning.")
        check_choice("pair", name, ordered)
    return ordered[pair[0]], ordered[pair[1]]


def _accuracies(keyword: str, given: Any) -> Array:
    values = floats(given).ravel()
    if not len(values) or not ((values > 0) & (values <= 1)).all():
        raise ProxyCIError(f"{keyword} must be numbers above 0 and at most 1, not {given!r}.")
    return values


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

    def _position(self, parameter: str | None) -> int:
        """Find a name in `params`. None is the first."""
        if parameter is None:
            return 0
        check_choice("parameter", parameter, self._names)
        return self._names.index(parameter)

    @numerics()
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
        study, plan, estimate = self._rows("sensitivity()"), self._options, self._estimate
        refuse_truth(study, "sensitivity()")
        line = self._parameters.matrix[self._position(parameter)]
        wald.critical_value(alpha, self.df_resid)
        if plan.omega is not None:
            raise ProxyCIError("sensitivity() rebuilds Ω under each correlation, which it cannot do for your own.")
        grid = floats(correlations).ravel()
        if not len(grid) or not (np.abs(grid) <= 0.9).all():
            raise ProxyCIError(f"correlations must be numbers from -0.9 to 0.9, not {correlations!r}.")
        given, weight = (self.latent._fit, estimate.propensity, _pair(study, pair), line), estimate.weight
        parts = [(plan, 1.0)] if weight is None else [(plan.under(EFFICIENT), weight), (plan.under(POOLED), 1 - weight)]
        points = np.append(0.0, grid)
        traces = [share * SensitivityCurve(study, own, *given).trace(points) for own, share in parts if share]
        (centre, spread), *rest = np.sum(traces, axis=0)
        values, spreads = np.array(rest).T
        scale = spreads / spread if plan.method.has_omega else np.where(np.isnan(values), np.nan, 1.0)
        table = np.full((len(grid), len(wald.COLUMNS)), np.nan)
        for i in np.flatnonzero(np.isfinite(values + scale)):
            shift = values[i] - centre
            table[i] = intervals.rows(estimate, line[None], alpha, -shift, scale[i])[0]
            table[i, [0, 2, 3]] += shift
        if (failed := np.isnan(table[:, 0])).any():
            text = f"The law could not be fitted with the correlations {grid[failed].tolist()}, whose rows are NaN."
            announce([Note.warning(ConvergenceWarning, text)])
        return pd.DataFrame(table, pd.Index(grid, name="correlation"), wald.COLUMNS)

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
        study, estimate, i = self._study, self._estimate, self._position(parameter)
        line = self._parameters.matrix[i]
        if len(study.scale.labels) != 2:
            raise ProxyCIError("shared_error() needs two classes, since it takes a sensitivity and a specificity.")
        names = ["sensitivity", "specificity"]
        index = pd.MultiIndex.from_product(list(map(_accuracies, names, (sensitivity, specificity))), names=names)
        sensitivity, specificity = np.array(index.tolist()).T
        if (youden := sensitivity + specificity - 1).min() <= 1e-12:
            raise ProxyCIError(
                f"A sensitivity of {sensitivity.min():g} plus a specificity of {specificity.min():g} is at or under "
                "one, so the class would be no better than a coin."
            )
        own = intervals.rows(estimate, line[None], alpha)[0]
        table = np.column_stack([own[:4] / youden[:, None], np.full(len(index), own[4])])
        if i >= self._parameters.n_effects:
            low, high = line.reshape(estimate.beta.shape).sum(axis=(0, 2))
            null = low * (1 - youden) + (high - low) * (1 - specificity)
            table[:, [0, 2, 3]] -= (null / youden)[:, None]
            table[:, 4] = [intervals.rows(estimate, line[None], alpha, value)[0, 4] for value in null]
        risks = estimate.beta[:, 1, 0]
        impossible = (1 - specificity > risks.min()) | (sensitivity < risks.max())
        if study.modifiers is None and (impossible & (youden < 1)).any():
            text = (
                f"The class is seen in {risks.min():.3f} to {risks.max():.3f} of an arm, so a specificity under "
                f"{1 - risks.min():.3f} or a sensitivity under {risks.max():.3f} would put a true risk outside [0, 1]. "
                f"That holds in {impossible.sum()} of these rows."
            )
            announce([Note.warning(AssumptionWarning, text)])
        return pd.DataFrame(table, index, wald.COLUMNS)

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
