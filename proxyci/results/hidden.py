"""The results of an estimate of an effect on a hidden outcome."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from proxyci.diagnostics.agreement import leave_one_out_check, pooled_check
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.sensitivity import Curve
from proxyci.exceptions import ConvergenceWarning, Note, ProxyCIError, announce, check_choice
from proxyci.inference import wald
from proxyci.inference.estimator import Estimate
from proxyci.methods import Plan
from proxyci.numerics.parallel import numerics
from proxyci.report import plots
from proxyci.report.formats import count
from proxyci.report.table import Table
from proxyci.results import intervals, wording
from proxyci.results.base import Fitted
from proxyci.results.comparison import compare
from proxyci.results.effect import EffectResults
from proxyci.results.latent import LatentClassResults
from proxyci.study import HiddenStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ProxyOutcomeResults(EffectResults[HiddenStudy]):
    """An estimated effect on a hidden outcome, as `ProxyOutcomeATE.fit` returns it.

    With two arms `params` holds ``ATE`` (or ``ATT`` or ``ATC``) and the potential outcome means
    ``POM0`` (the reference arm) and ``POM1``. With more, it holds ``ATE[arm]`` against the
    reference, and ``POM[arm]``. An unordered outcome has each of these for every value, as in
    ``ATE[Y=viral]``.

    Attributes
    ----------
    model : object
        The model that was fitted.
    latent : LatentClassResults
        The full-data law, fitted to all rows. Under ``nuisance="projected"`` it is the joint fit.
    """

    def __init__(
        self,
        model: Fitted[HiddenStudy],
        options: Plan[HiddenStudy],
        estimate: Estimate,
        latent: LatentClassResults,
        notes: list[Note],
    ) -> None:
        super().__init__(model, options, estimate, notes)
        self.latent = latent

    @property
    def converged(self) -> bool:
        """Whether the latent class fit converged, from the start that was chosen."""
        return self.latent.converged

    @property
    def omega_weights(self) -> pd.DataFrame:
        """The weights ω by row and class, whose mean given Y is the indicator of the class.

        With gaps, that mean also runs over who is tested.
        """
        index = self._index("omega")
        if self._estimate.omega is None:
            raise ProxyCIError(f"method={self.method!r} has no Ω. latent.predict() gives class probabilities.")
        return pd.DataFrame(self._estimate.omega.T, index, self.latent.class_shares.index, copy=True)

    @property
    def omega(self) -> pd.Series:
        """Ω by row: the stand-in whose mean given Y, the treatment and the covariates is Y."""
        values = self._study.scale.values
        if values is None:
            raise ProxyCIError("An unordered outcome has no mean, and so no Ω. Use omega_weights.")
        return (self.omega_weights @ values).rename("omega")

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """Set every method, and each proxy taken as if it were the outcome, side by side.

        The methods share this fit's law, folds and propensity model. Each other method has its
        default covariance. A proxy stands on its own scale, with a binary one as 0 and 1.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by estimator, and by parameter if there are several effects, with the columns of
            `effects`. An estimator that cannot serve these data has NaN, and a warning says why.
        """
        study = self._rows("compare()")
        with numerics():
            table, notes = compare(study, self._options, self.latent._fit, self._estimate, alpha)
        announce(notes)
        return table

    def _checks(self) -> dict[str, Check]:
        study, (_, matrix, effects) = self._rows("diagnostics()"), self._parameters
        checks, given = self.latent._checks(), (study, self._options, self.latent._fit, matrix[:effects])
        agreement = {"pooled": pooled_check(*given), "leave_one_out": leave_one_out_check(*given)}
        starts = checks.pop("starts")
        return {**checks, **agreement, **super()._checks(), "starts": starts}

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
        study, (names, matrix, _) = self._rows("sensitivity()"), self._parameters
        parameter = names[0] if parameter is None else parameter
        check_choice("parameter", parameter, names)
        wald.critical_value(alpha, self.df_resid)
        if self._options.omega is not None:
            raise ProxyCIError("sensitivity() rebuilds Ω under each correlation, which it cannot do for your own.")
        grid = pd.to_numeric(pd.Series(np.ravel(correlations)), errors="coerce").to_numpy(dtype=float)
        if not len(grid) or not (np.abs(grid) <= 0.9).all():
            raise ProxyCIError(f"correlations must be numbers from -0.9 to 0.9, not {correlations!r}.")
        line, positions = matrix[names.index(parameter)], self._pair(pair)
        with numerics():
            curve = Curve(study, self._options, self.latent._fit, self._estimate.propensity, positions, line)
            (centre, spread), *rest = curve.trace(np.append(0.0, grid))
            values, spreads = np.array(rest).T
            scale = spreads / spread if self._options.method.has_omega else np.where(np.isnan(values), np.nan, 1.0)
            table = np.full((len(grid), len(wald.COLUMNS)), np.nan)
            for i in np.flatnonzero(np.isfinite(values + scale)):
                shift = values[i] - centre
                table[i] = intervals.rows(self._estimate, line[None], alpha, -shift, scale[i])[0]
                table[i, [0, 2, 3]] += shift
        if (failed := np.isnan(table[:, 0])).any():
            text = f"The law could not be fitted with the correlations {grid[failed].tolist()}, whose rows are NaN."
            announce([Note.warning(ConvergenceWarning, text)])
        return pd.DataFrame(table, pd.Index(grid, name="correlation"), wald.COLUMNS)

    def _pair(self, pair: Sequence[str]) -> tuple[int, int]:
        proxies = self._study.proxies
        if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] == pair[1]:
            raise ProxyCIError(f"pair must name two different proxies, such as ('W', 'Z'), not {pair!r}.")
        ordered = {p.name: k for k, p in enumerate(proxies) if len(p.parts) == 1 and p.parts[0].directed}
        for name in pair:
            if name not in ordered and any(name in (p.name, *(part.name for part in p.parts)) for p in proxies):
                raise ProxyCIError(f"{name!r} is in a block or has no order, so a correlation with it has no meaning.")
            check_choice("pair", name, ordered)
        return ordered[pair[0]], ordered[pair[1]]

    def _facts(self) -> list[tuple[str, str]]:
        facts, unbridged = super()._facts(), self._estimate.n_unbridged
        handled = "bridged from the rest" if self._options.method.has_omega else "by full-information likelihood"
        if self._census.incomplete > unbridged:
            facts.append(("Some proxies missing", f"{count(self._census.incomplete - unbridged)} rows, {handled}"))
        if unbridged:
            facts.append(("Too few proxies", f"{count(unbridged)} rows, by inverse probability weights"))
        return [*facts, *self._estimate.facts, *wording.law_facts(self.latent._fit)]

    def _tables(self, alpha: float) -> list[Table]:
        return super()._tables(alpha) + self.latent._proxy_tables(alpha)

    def _remarks(self) -> list[str]:
        first, *rest = super()._remarks()
        return [first, self._options.method.assumes, *self._estimate.remarks, *rest, *self.latent._table_remarks()]

    def plot_compare(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of `compare`, and return the figure.

        Parameters
        ----------
        alpha : float
        ax : matplotlib.axes.Axes, optional
        """
        names, _, effects = self._parameters
        return plots.forest(wording.flat(self.compare(alpha)), xlabel=names[0] if effects == 1 else "Effect", ax=ax)

    def plot_proxies(self, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot each proxy's law by class, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for all proxies, or one for each.
        """
        return self.latent.plot_proxies(ax=ax)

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

    def remove_data(self) -> None:
        """Drop every row of the data, and all that is kept by row. The model that was fitted keeps its own.

        The estimates, tests, effects, distribution and summary remain.
        """
        self.latent = copy.copy(self.latent)
        self.latent.remove_data()
        super().remove_data()
