"""The results of an estimate of an effect on a continuous hidden outcome."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd

from proxyci.arguments import floats, real_number
from proxyci.core import wald
from proxyci.diagnostics.sensitivity import e_values
from proxyci.estimands.arm_means.parameters import arm_lines
from proxyci.estimands.tails import Tails
from proxyci.exceptions import Note, ProxyCIError, announce
from proxyci.frames.index import frame_by_row
from proxyci.methods import Shape, tails_of
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report import plots
from proxyci.results import estimands, wording
from proxyci.results.conditional import ConditionalResults
from proxyci.results.hidden import ProxyOutcomeResults
from proxyci.results.trait import LatentTraitResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _for_classes(step: str, instead: str = "") -> NoReturn:
    raise ProxyCIError(f"{step} is for classes, and the outcome is continuous.{instead}")


def _levels(given: Any) -> Array:
    levels = floats(given)
    if levels.ndim > 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ProxyCIError(f"The quantiles' levels must lie between 0 and 1, as [0.25, 0.5, 0.75] do, not {given!r}.")
    return np.array(list(dict.fromkeys(levels.tolist())))


class ContinuousResults(ProxyOutcomeResults):
    """An estimated effect on a continuous hidden outcome, as ``fit`` returns it under ``support="continuous"``.

    `params` is as in `ProxyOutcomeResults`, in the units of the anchor or of the checks. Without either it is in
    standard deviations of Y(0) over everyone, so ``POM0`` is then zero by definition. The law of the tails is fitted
    when one is first asked for. `effects` and `quantiles` need the rows, so call them before `remove_data`.
    """

    _shape: Shape | None = None

    @cached_property
    def latent(self) -> LatentTraitResults:  # type: ignore[override]
        """The law behind the estimate of the mean.

        Under the efficient and majority methods, all proxies but one have intercepts in the outcome model's terms.
        The validated method has none, and gives that of the pooled one.
        """
        return cast(LatentTraitResults, super().latent)

    @property
    def omega_weights(self) -> pd.DataFrame:
        """Refused: a continuous outcome has only `omega`."""
        _for_classes("omega_weights", " Use omega.")

    @property
    def omega(self) -> pd.Series:
        """Ω by row: the pseudo-outcome whose mean given the treatment and the covariates is that of Y."""
        origin = self._rows("omega").origin
        if self._estimate.omega is None:
            raise ProxyCIError(f"method={self.method!r} has no single Ω. latent.predict() gives each row's score.")
        return frame_by_row(origin, self._estimate.omega[:1], ["omega"])["omega"]

    def _tails(self, step: str) -> Tails:
        self._points()
        study, known = self._rows(step), self._shape or (self.latent._fit if self._options.method.takes_law else None)
        with numerics():
            tails, self._shape = tails_of(study, self._options, self._estimate.propensity, known)
        return tails

    def _announce(self, notes: Iterable[Note]) -> None:
        announce(note for note in notes if note not in self._notes)

    def effects(self, alpha: float = 0.05, *, event: Any = None, above: float | None = None) -> pd.DataFrame:
        """Return the risk difference, risk ratio and odds ratio of the outcome's exceeding a value.

        They are free of the measurement error that widens a single proxy's tails. Each call is a new estimate, with
        this fit's folds, learners and covariance.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        event : None
            It is for classes.
        above : float
            The value, in the units of `params`.

        Returns
        -------
        pandas.DataFrame
            As in `ProxyOutcomeResults.effects`. ``attrs["risks"]`` has each arm's own risk.
        """
        if above is None or event is not None:
            raise ProxyCIError(
                "A continuous outcome has risks only of exceeding a value, so give one, as in effects(above=140). Its "
                "difference in means is in params."
            )
        wald.critical_value(alpha, self.df_resid)
        value, tails = real_number("above", above, -1e100, 1e100), self._tails("effects()")
        with numerics():
            found = tails.exceeding(value)
        subgroups, points = self._points()
        table, notes = estimands.risk_table(found, self._treatment, np.array([0.0, 1.0]), subgroups, points, alpha)
        risks = (found.beta[:, 1] @ points.T).T.tolist()
        by_arm = [dict(zip(wording.as_keys(self._treatment.levels), own, strict=True)) for own in risks]
        table.attrs["risks"] = dict(zip(subgroups, by_arm, strict=True)) if subgroups[0] else by_arm[0]
        self._announce([*found.notes, *notes])
        return table

    def quantiles(self, q: Any = (0.25, 0.5, 0.75), alpha: float = 0.05) -> pd.DataFrame:
        """Return the outcome's quantiles under each arm, and their differences.

        Parameters
        ----------
        q : float or sequence of float
            The levels, between 0 and 1.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by level and parameter, within each subgroup if there are any, with the columns of `effects`. The
            parameters are the difference ``QTE`` and the quantiles ``Q0`` (the reference arm) and ``Q1``. With more
            arms they are ``QTE[arm]`` and ``Q[arm]``.
        """
        wald.critical_value(alpha, self.df_resid)
        levels, tails = _levels(q), self._tails("quantiles()")
        with numerics():
            found = tails.quantiles(levels)
        (subgroups, points), (names, lines) = self._points(), arm_lines(self._treatment.levels, "QTE", "Q")
        matrix = [
            np.kron(line, np.kron(own, point)) for point in points for own in np.eye(len(levels)) for line in lines
        ]
        index = pd.MultiIndex.from_product([subgroups, levels, names], names=["subgroup", "quantile", "parameter"])
        self._announce(found.notes)
        return estimands.linear_table(found, np.array(matrix), index if subgroups[0] else index.droplevel(0), alpha)

    def e_value(self, alpha: float = 0.05, *, event: Any = None, above: float | None = None) -> pd.DataFrame:
        """Return the E-value of the risk ratio of exceeding a value, as `ProxyOutcomeResults.e_value` does.

        Parameters
        ----------
        alpha, event, above
            As in `effects`.
        """
        return e_values(self.effects(alpha, event=event, above=above))

    def density(self) -> pd.DataFrame:
        """Return the outcome's density under each arm, free of measurement error.

        Returns
        -------
        pandas.DataFrame
            Indexed by the outcome's value, with a column for each arm, within each subgroup if there are any.
        """
        curve = (self._shape or self._tails("density()")).curve
        ends, subgroups = curve.quantiles(np.array([0.002, 0.998])), self._points()[0]
        values = np.linspace(ends.min(), ends.max(), 201)
        keys = [subgroups, wording.as_keys(self._treatment.levels)]
        columns = pd.MultiIndex.from_product(keys, names=["subgroup", self._treatment.name])
        table = (curve.density(values) * curve.scale).transpose(2, 1, 0).reshape(len(values), -1)
        index = pd.Index((values - curve.centre) / curve.scale, name="Y")
        return pd.DataFrame(table, index, columns if subgroups[0] else columns.droplevel(0))

    def plot_distribution(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Plot `density`, and return the figure.

        Parameters
        ----------
        alpha : float
            Not used: `quantiles` and `effects` have the intervals.
        ax : matplotlib.axes.Axes, optional
        """
        return plots.densities(self.density(), xlabel=f"Y, {wording.scale_words(self._study)}", ax=ax)

    def distribution(self, alpha: float = 0.05) -> pd.DataFrame:
        """Refuse: a continuous outcome has `quantiles` and `density`."""
        _for_classes("distribution()", " Use quantiles(), density() or effects(above=).")

    def sensitivity(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Refuse: this is for classes. A block allows for two proxies' correlated errors."""
        _for_classes("sensitivity()", " To allow for two proxies' correlated errors, put them in a block.")

    def shared_error(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Refuse: this is for classes."""
        _for_classes("shared_error()")


class ContinuousConditionalResults(ConditionalResults, ContinuousResults):
    """Effects on a continuous hidden outcome that vary with modifiers: `ConditionalResults` and `ContinuousResults`."""
