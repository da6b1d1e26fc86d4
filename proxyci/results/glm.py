"""The results of a regression with a hidden variable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
import pandas as pd

from proxyci.arguments import strict
from proxyci.core import wald
from proxyci.estimands.averages import Averaged, Averages
from proxyci.estimands.glm import OFFSETS, Coefficients
from proxyci.exceptions import ProxyCIError, check_choice
from proxyci.frames.source import Scope
from proxyci.numerics.arrays import Array, one_hot
from proxyci.numerics.parallel import numerics
from proxyci.report.forest import Limits
from proxyci.report.table import Table, in_words
from proxyci.results import brief, forests, terms, wording
from proxyci.results.base import Fitted
from proxyci.results.margins import METHODS, PLACES, MarginalEffects, Margins, margins
from proxyci.results.predictions import PredictionResults, Regressors, fitted_rows, numbers_by_row, other_rows
from proxyci.results.proxy import ProxyResults
from proxyci.study import Design, EquationStudy, project
from proxyci.study.family import build_family

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Regression(Fitted[EquationStudy], Protocol):
    _estimand: Coefficients
    _named: tuple[str, ...]
    formula: str

    @property
    def endog_names(self) -> str:
        """The outcome's name."""


class ProxyGLMResults(terms.TermResults, ProxyResults[EquationStudy]):
    """A fitted regression, as `ProxyGLM.fit` returns it. `params` holds its coefficients.

    Their covariance is always robust, so no dispersion is estimated, and there is no likelihood or deviance.
    """

    model: _Regression

    @property
    def _design(self) -> Design:
        return self._study.models["regression"][0]

    def _design_for(self, method: str) -> Design:
        return self._design

    @property
    def family(self) -> Any:
        """The family of statsmodels, with its link."""
        return build_family(self.model._estimand.family)

    @property
    def df_model(self) -> int:
        """The number of coefficients less one, as in statsmodels."""
        return len(self._design.names) - 1

    @property
    def _event(self) -> str | None:
        """The outcome's value that counts as 1, if the other counts as 0."""
        response = self._study.observed.get("response")
        labels = self._study.scale.labels if response is None else response.levels or ()
        values = self.model._estimand.outcome if response is None else response.scores
        return labels[values.argmax()] if values is not None and sorted(values) == [0, 1] else None

    @property
    def _measure(self) -> str | None:
        timed = any(role in self._study.observed for role in OFFSETS)
        return terms.measure(self.model._estimand.family, self._event is not None, timed)

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each term's ratio: its coefficient's exponential. Under the identity link, return its difference.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each of `params` but the intercept, with columns ``estimate``, ``se``, ``lower``, ``upper`` and
            ``pvalue``. ``columns.name`` says what they are: "odds ratio", "risk ratio", "rate ratio", "hazard ratio",
            "mean ratio", "risk difference" or "mean difference". A ratio's interval is made on the log scale.
        """
        if self._measure is None:
            raise ProxyCIError(
                f"Under the {self.model._estimand.family['link']} link a coefficient gives no ratio or difference. "
                "Use get_margeff(), or fit with a logit, log or identity link."
            )
        table = self._table(alpha).loc[terms.comparisons(self._design)].rename_axis(columns=self._measure)
        return terms.exponentiated(table) if terms.holds_ratios(table) else table

    def plot(self, alpha: float = 0.05, *, xlim: Limits = None, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of the terms, without the intercept, and return the figure.

        It shows `effects`, with ratios on a log axis, or the coefficients under a link that gives none. An indicator
        has the number of observations at its level, and any other term that of all. A hidden one has no count.

        Parameters
        ----------
        alpha : float
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        """
        return forests.regression(self, alpha, xlim, ax)

    def _posterior(self) -> Array:
        """Return each row's probability of each class, (T, n), given all that it shows."""
        study = self._study
        verified = np.full(study.n, -1) if study.validation is None else study.validation.outcome.values
        known = one_hot(verified, len(study.scale.labels))
        if verified.min() >= 0:
            return known
        law = replace(self._latent._fit.law, penalty=0.0)
        with numerics():
            return np.where(verified >= 0, known, law.bind(study).posterior(law.theta)[0])

    def _regressors(self, exog: Any, scope: Scope, **offsets: Any) -> Regressors:
        if self.model._estimand.slopes_only:
            self._study.survey.need_population("the intercept, and so any risk")
        given = {keyword: values for keyword, values in offsets.items() if values is not None}
        if "exposure" in given and self.model._estimand.family["link"] != "Log":
            raise ProxyCIError("exposure= needs the log link. With another, give its logarithm as offset=.")
        if exog is None:
            return fitted_rows(self._rows("A prediction without exog"), given)
        return other_rows(self._study, exog, given, self.model._named, scope)

    def predict(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, which: str = "mean", linear: bool = False
    ) -> pd.Series:
        """Return the outcome's mean in each row.

        Parameters
        ----------
        exog : DataFrame or mapping, optional
            New rows. They need no proxy, but must set a hidden regressor, in a column of its name. By default, the
            rows of the fit. In those, a hidden regressor is averaged over its probabilities given all that the row
            shows, the outcome included, so they cannot measure how well the model predicts.
        offset, exposure : float or array_like, optional
            By default those of the fit's rows, or the new rows' column if the fit named one. If the fit was given an
            array, new rows have no offset and an exposure of one, as in statsmodels.
        which : {"mean", "linear"}
            The mean, or the linear predictor.
        linear : bool
            True is ``which="linear"``, as in older statsmodels.

        Returns
        -------
        pandas.Series
            NaN for a new row that lacks a regressor.
        """
        check_choice("which", which, ("mean", "linear"))
        rows = self._regressors(exog, self._scope(), offset=offset, exposure=exposure)
        values = np.vstack([project(self._values[None], design) for design in rows.designs]) + rows.offset
        values = values if linear or which == "linear" else self.family.link.inverse(values)
        if len(values) == 1:
            return rows.series(values[0])
        classes = self._posterior()
        return rows.series(np.where(classes > 0, values * classes, 0.0).sum(axis=0))

    @property
    def fittedvalues(self) -> pd.Series:
        """What `predict` gives for the rows of the fit."""
        return self.predict()

    def get_prediction(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
    ) -> PredictionResults:
        """Return what `predict` does, with standard errors and intervals.

        Parameters
        ----------
        exog, offset, exposure, which
            As in `predict`. With a hidden regressor, ``exog`` is needed.
        average : bool
            Give one prediction, the average of the rows that have one. The rows are taken as fixed.
        agg_weights : array_like, optional
            The weights of that average. By default the fit's rows have their own, and new rows equal ones.

        Returns
        -------
        PredictionResults
        """
        check_choice("which", "mean" if which is None else which, ("mean", "linear"))
        rows = self._regressors(exog, self._scope(), offset=offset, exposure=exposure)
        if len(rows.designs) > 1:
            raise ProxyCIError(f"An interval is for a set value of {self._study.hidden!r}. Pass rows that have one.")
        if agg_weights is not None and not average:
            raise ProxyCIError("agg_weights are the weights of an average, so they need average=True.")
        x, link, df = rows.designs[0].matrix(), None if which == "linear" else self.family.link, self.df_resid
        eta = self._values @ x + rows.offset
        if not average:
            errors = np.where(np.isnan(eta), np.nan, wald.standard_errors(x.T, self._covariance))
            return PredictionResults(rows.series(eta), rows.series(errors).to_numpy(), df, link, which)
        if exog is None:
            self._study.survey.need_population("an average over the source population")
        weights = self._study.survey.row_weights(len(eta)) if exog is None else np.ones(len(eta))
        if agg_weights is not None:
            counts = 1 if rows.origin.counts is None else rows.origin.counts
            weights = np.broadcast_to(numbers_by_row("agg_weights", agg_weights, rows.origin), len(eta)) * counts
        x, eta, weights = (values[..., ~np.isnan(eta)] for values in (x, eta, weights))
        if not (weights.min(initial=0) >= 0 < weights.sum()):
            raise ProxyCIError("The weights of an average cannot be negative or missing, or all zero.")
        means, slopes = (eta, 1.0) if link is None else (link.inverse(eta), link.inverse_deriv(eta))
        errors = wald.standard_errors((x @ (weights * slopes))[None] / weights.sum(), self._covariance)
        return PredictionResults(pd.Series([np.average(means, weights=weights)]), errors, df, None, which or "mean")

    def _average(self, function: Callable[[EquationStudy, int], Array]) -> Averaged:
        plan = self._options if self.cov_type != "bootstrap" else self._options.under(self._options.method)
        plan = replace(plan, equation=Averages(self.model._estimand, function))
        return cast(Averaged, self._estimated(self._study, plan))

    @strict
    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None, dummy: bool = False, count: bool = False
    ) -> MarginalEffects:
        """Return the marginal effect of each column of the design, as statsmodels does.

        Averages use the sampling weights, and ω over a hidden regressor. The standard errors take the regressors as
        fixed, and allow for the noise of ω. Each row keeps its offset, and has an exposure of one.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The average of the rows' effects, the effect at one point, or that in each row.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The slope, or with "ey" that of the mean's logarithm, and with "ex" that in the column's.
        atexog : dict or array_like, optional
            Values at which to hold some columns, by name or position, or whole rows of the design.
        dummy, count : bool
            Give an indicator its change from 0 to 1, and a count half its change from one less to one more.

        Returns
        -------
        MarginalEffects
        """
        at, method = (word.lower() if isinstance(word, str) else word for word in (at, method))
        check_choice("at", at, PLACES)
        check_choice("method", method, METHODS)
        study = self._rows("get_margeff()")
        study.survey.need_population("marginal effects")
        own = Margins.of(study, self.family.link, self._values, method, dummy, count)
        with numerics():
            found = margins(study, own, at, atexog, self._covariance, self._posterior, self._average)
        names = [self._names[j] for j in own.columns]
        return MarginalEffects(*found, names, self.df_resid, self.model.endog_names, method=method, at=at)

    @property
    def _title(self) -> str:
        return "Generalised linear model, hidden " + ("regressor" if "response" in self._study.observed else "outcome")

    @property
    def _meaning(self) -> str:
        hidden, outcome = self._study.hidden, self.model.endog_names
        what = f"the mean of {outcome}" if self._event is None else f"the risk of {outcome} = {self._event}"
        text = f"The coefficients are those of the regression for {what} that {hidden} itself would give."
        if self.model._estimand.slopes_only:
            text += " The sample of cases and controls does not identify its intercept."
        if self._sampled_on_proxy:
            name = self._study.survey.sampled_on
            text += f" They assume that the errors of {name}, on which the rows were sampled, depend on {hidden} alone."
        return text

    def _answer(self, request: brief.Request) -> brief.Answer:
        names, outcome = terms.comparisons(self._design), request.yname or self.model.endog_names
        place = {name: terms.place(self._design, name, self.model.formula, self._study.hidden) for name in names}
        effects = None if self._measure is None else request.frame("effects")
        outcome += "" if self._event is None else f" = {self._event}"
        term = min(names, key=place.__getitem__, default=None)
        text, tables = brief.of_terms(request, effects, term, outcome)
        if others := terms.sharing(self._design, term) if term else []:
            text += f" It shares a variable with {in_words(others, 3)}, so read them together."
        return text, tables

    def _assumed(self) -> list[str]:
        return [self._meaning, *super()._assumed()]

    def _regression_facts(self) -> wording.Facts:
        """Describe the regression. Fits that are pooled must agree in this."""
        family, observed = self.model._estimand.family, self._study.observed

        def shown(name: str, keywords: dict[str, float]) -> str:
            return ", ".join([name, *(f"{keyword} = {value:g}" for keyword, value in keywords.items())])

        return [
            ("Formula", self.model.formula),
            ("Family", shown(family["name"], family["keywords"])),
            ("Link", shown(family["link"], family["link_keywords"])),
            *(
                (role.title(), observed[role].name if role in self.model._named else "as given")
                for role in OFFSETS
                if role in observed
            ),
        ]

    def _model_facts(self) -> wording.Facts:
        return [*self._regression_facts(), ("Given", self._study.outcome.formula)]

    def _ratio_tables(self, request: brief.Request) -> list[Table]:
        """Show the ratios, if there are any."""
        return [] if self._measure is None else request.ratios("effects")

    def _tables(self, request: brief.Request) -> list[Table]:
        first, *rest = super()._tables(request)
        return [first, *self._ratio_tables(request), *rest]
