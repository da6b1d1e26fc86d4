"""The fitted law of a continuous hidden outcome."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment, adjusted_rows
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.suite import trait_checks
from proxyci.exceptions import Note, ProxyCIError
from proxyci.frames.index import frame_by_row
from proxyci.laws.classes import Settings
from proxyci.laws.trait import TraitFit
from proxyci.laws.trait.tables import LOADING, RELIABILITY, THRESHOLD, TraitTables, trait_tables
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report.forest import forest
from proxyci.report.table import MISSING, Table, number
from proxyci.results import brief, wording
from proxyci.results.allocation import Predictive
from proxyci.results.base import Fitted
from proxyci.results.fitted_law import LawResults
from proxyci.study import ClassStudy, Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class LatentTraitResults(LawResults):
    """A fitted latent trait model, as `LatentTraitModel.fit` returns it and as ``res.latent`` of a continuous outcome.

    `params` holds the outcome's regression on the formula's columns. Under a flexible shape it is the least-squares
    projection of the outcome's mean. Standard errors come from the sandwich, and allow for the scale's own error.

    Attributes
    ----------
    model : LatentTraitModel
    """

    _title = "Latent trait model"
    _fit: TraitFit

    def __init__(self, model: Fitted[ClassStudy], fit: TraitFit, settings: Settings, notes: list[Note]) -> None:
        self._fit = fit
        super().__init__(model, settings, notes)

    @cached_property
    def _numbers(self) -> TraitTables:
        with numerics():
            return trait_tables(self._study, self._fit.law)

    @property
    def _values(self) -> Array:
        return self._numbers.coefficients

    @property
    def _covariance(self) -> Array:
        return self._numbers.covariance

    @property
    def _coefficient_adjustment(self) -> Adjustment | None:
        return self._numbers.coefficient_adjustment

    @property
    def llf(self) -> float:
        """The log-likelihood given the covariates, without any penalty. Weights are scaled to a mean of one."""
        return self._numbers.llf

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self._numbers.n_parameters

    def _scores(self, study: ClassStudy) -> Array:
        likelihood, theta = self._fit.law.bind(Sample.of(study)), self._fit.law.theta
        scores = likelihood.block(theta).influence(np.eye(len(theta))[likelihood.free], likelihood.weights.sum())
        return scores / np.maximum(scores.std(axis=1, keepdims=True), 1e-300)

    def proxy_laws(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return every parameter of each proxy's law, with standard errors and intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by proxy and term: the loading, a measurement's intercept and residual variance, an item's
            thresholds, the shifts of ``measurement``, and the reliability. A shifted proxy's intercept or thresholds
            are those at its average shift.
        """
        own = self._numbers
        rows = adjusted_rows(own.estimate, own.se, self.df_resid, alpha, own.adjustment)[:, :4]
        return pd.DataFrame(rows, pd.MultiIndex.from_tuples(own.keys, names=["proxy", "term"]), wald.COLUMNS[:4])

    def loadings(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each proxy's slope in the outcome, with standard errors and intervals.

        That is a measurement's in its own units, and an item's on the logit scale. In a block of items it is the log
        odds of one level more, given the other parts. An item with no order has one for each level but the first.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return self.proxy_laws(alpha).xs(LOADING, level="term")

    def thresholds(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each t of the items' ``logit P(X >= level) = loading * Y - t``, by proxy and level.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        table = self.proxy_laws(alpha)
        keys = [(name, term.removeprefix(THRESHOLD)) for name, term in table.index if term.startswith(THRESHOLD)]
        if not keys:
            raise ProxyCIError(
                "Only ordered items outside blocks have thresholds, and there are none. See proxy_laws()."
            )
        table = table[table.index.get_level_values("term").str.startswith(THRESHOLD)]
        names, levels = zip(*keys, strict=True)
        return table.set_axis(pd.MultiIndex.from_arrays([names, wording.as_keys(levels)], names=["proxy", "level"]))

    def reliability(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the share of each proxy's variance that the outcome explains, apart from any shifts.

        An item counts as its level's rank: 0, 1, 2, ...

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return self.proxy_laws(alpha).xs(RELIABILITY, level="term")

    def predict(self, data: Any = None, *, which: str = "posterior", alpha: float = 0.05) -> pd.DataFrame:
        """Return each row's score, with its uncertainty.

        Scores are pulled toward the covariates' prediction, so an effect estimated on them is not the outcome's.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            New rows. By default, those of the fit.
        which : {"posterior", "prior"}
            Given the row's covariates and proxies, or its covariates alone.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The outcome's mean ``estimate`` and its SD ``se``, with the law taken as known. The posterior also has
            ``lower`` and ``upper``. A row that lacks a covariate is left out.
        """
        wald.critical_value(alpha, np.inf)
        study = self._rows_to_predict(data, which, self._scope())
        values = self._predicted(study, which, alpha)
        return frame_by_row(study.origin, values, wald.COLUMNS[: len(values)])

    def _predicted(self, study: ClassStudy, which: str, alpha: float) -> Array:
        """Return the columns of `predict`, by row of the study."""
        law, (offset, factor) = self._fit.law, self._numbers.units
        with numerics():
            if which == "prior":
                mean, variance = law.moments_in(study)(law.theta)
                values = np.array([mean, np.sqrt(variance)])
            else:
                values = law.bind(Sample.of(study)).posterior(law.theta, alpha / 2)
        return factor * values + offset * (np.arange(len(values)) != 1)[:, None]

    def _predictive(self) -> Predictive:
        mean, sd, *_ = self._predicted(self._study, "posterior", 0.05)
        return Predictive(mean[None], sd**2)

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        return trait_checks(self._study, self._fit, self._settings, self._call)

    def _law_facts(self) -> wording.Facts:
        grid = self._fit.law.grid
        shape = "normal for the mean, flexible for the tails" if self._study.flexible else "normal"
        if grid is not None and grid.flexible:
            shape = f"flexible (skewness {number(self._numbers.skewness, 2)})"
        return [
            ("Shape", shape),
            ("Converged", "yes" if self.converged else "NO"),
            ("Log-likelihood", number(self.llf)),
        ]

    def _proxy_tables(self, alpha: float) -> list[Table]:
        """Give each column a line: its family, loading and reliability, and what shifts it."""
        frame, rows = self.proxy_laws(alpha), list[tuple[str, ...]]()
        for proxy, noninvariant in zip(self._study.proxies, self._fit.law.standardiser.noninvariant, strict=True):
            own = [] if proxy.measurement is None else [proxy.measurement.formula.lstrip("~ ")]
            shifted = " + ".join(["outcome model's terms"] * noninvariant + own) or "nothing"
            for part in proxy.parts:
                family = "graded" if part.directed and len(proxy.parts) == 1 else "nominal"
                family = "measurement" if proxy.family.continuous else "binned, " * (part.levels is None) + family
                family = "censored " * (proxy.censored and part.censored) + family
                reliability = number(frame.loc[(part.name, RELIABILITY), "estimate"], 2)
                loading: tuple[str, ...] = (MISSING,) * 2
                if (part.name, LOADING) in self._numbers.keys:
                    estimate, se, lower, upper = frame.loc[(part.name, LOADING)]
                    loading = number(estimate, 3), f"{number(lower, 3)}, {number(upper, 3)}" if se > 0 else "fixed"
                rows.append((part.name, family, *loading, reliability, shifted))
        header: tuple[str, ...] = (
            "",
            "family",
            "loading",
            f"{100 * (1 - alpha):g}% interval",
            "reliability",
            "shifted by",
        )
        if all(row[-1] == "nothing" for row in rows):
            header, rows = header[:-1], [row[:-1] for row in rows]
        return [Table("Proxies", header, rows)]

    def _finding(self, request: brief.Request) -> str:
        name = request.yname or "Y"
        return f"The proxies are taken to measure one quantity, {name}, which is {wording.scale_words(self._study)}."

    def _model_facts(self) -> wording.Facts:
        facts = [("Trait model", self._study.outcome.formula), ("SD of Y", number(self._numbers.sd, 3))]
        return [*facts, *self._law_facts(), *self._criteria()]

    def _caption(self) -> str:
        return "Regression of Y"

    def plot_proxies(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of `reliability`, and return the figure.

        Parameters
        ----------
        alpha : float
        ax : matplotlib.axes.Axes, optional
        """
        return forest(self.reliability(alpha), xlabel="Reliability", alpha=alpha, stub="Proxy", ax=ax)
