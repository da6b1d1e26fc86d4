"""The results of any estimand of a variable that is seen through proxies."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
import pandas as pd

from proxyci.core.estimand import Estimate
from proxyci.diagnostics.call import quoted
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.suite import effect_checks, proxies_against_validation
from proxyci.diagnostics.validation import contradiction_notes, leans_on_classes
from proxyci.exceptions import Note, ProxyCIError, announce
from proxyci.frames.index import frame_by_row
from proxyci.frames.source import caller_scope
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.learned.fit import LearnedLaws
from proxyci.methods import CHECKED_ALONE, Method, Plan, estimate, methods_for
from proxyci.numerics.parallel import numerics
from proxyci.report.forest import Limits
from proxyci.report.learned import accuracy_by
from proxyci.report.table import Table, count
from proxyci.results import accuracy, brief, forests, laws, wording
from proxyci.results.checks import untestable
from proxyci.results.comparison import compare, from_one_source, naive_estimate
from proxyci.results.estimate import EstimateResults
from proxyci.results.latent import LatentClassResults
from proxyci.study import Variable
from proxyci.study.studies import C

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _FitsLatent(Protocol):
    def _fit_latent(self, plan: Plan[Any]) -> Any: ...


class ProxyResults(EstimateResults[C]):
    """What is said of the proxies, their law and the methods, whatever the estimand."""

    _contradictions: tuple[Note, ...] = ()
    _learned: LearnedLaws | None = None

    @cached_property
    def latent(self) -> LatentClassResults:
        """The full-data law, fitted to all rows and any outside truth. Under ``nuisance="projected"``, the joint fit.

        The validated method has no need of it, so there it is fitted when it is first asked for, and warns if the
        checked rows contradict it.
        """
        self._need_population("the proxies' law")
        latent = self._fitted_latent
        announce(self._contradictions)
        return latent

    @cached_property
    def _fitted_latent(self) -> LatentClassResults:
        self._rows("latent")
        latent = cast(_FitsLatent, self.model)._fit_latent(self._options)
        latent._fitted_with = self._fitted_with
        if isinstance(latent, LatentClassResults):
            with numerics():
                self._contradictions = tuple(contradiction_notes(self._study, latent._fit))
            latent._notes += self._contradictions
        return cast(LatentClassResults, latent)

    @property
    def _latent(self) -> LatentClassResults:
        """`latent`, for a step that does not show it, and so need not warn of it."""
        return vars(self).get("latent") or self._fitted_latent

    def _classes_for(self, method: Method[Any]) -> LatentFit | None:
        """Return the latent class fit, if a method rests on it."""
        return self._latent._fit if method.takes_law and self._study.trait is None else None

    def _estimated(self, study: C, plan: Plan[C]) -> Estimate:
        """Make a side estimate from this fit's laws, parametric and learned."""
        return estimate(study, plan, self._classes_for(plan.method), self._learned)

    @property
    def _sampled_on_proxy(self) -> bool:
        """Whether the proxies' law in these rows is not that of their source population."""
        return self._study.survey.sampled_on in [part.name for part in self._study.measures]

    def _need_population(self, what: str) -> None:
        if self._sampled_on_proxy:
            self._study.survey.need_population(what)

    @cached_property
    def _leans(self) -> bool:
        """Whether a validated estimate takes some rows from the latent class model."""
        return not self._options.method.takes_law and self._study.n > 0 and leans_on_classes(self._study)

    @cached_property
    def _accuracy(self) -> pd.DataFrame | None:
        return accuracy.tabulate(self._study) if self._study.n and not accuracy.refusal(self._study) else None

    def accuracy(self, alpha: float = 0.05, *, cutoffs: Any = None, by: Any = None) -> pd.DataFrame:
        """Return each proxy's sensitivity, specificity and predictive values in the checked rows.

        The rows are weighted by one over their chance of a check, and by any sampling weights. No model of the proxies
        enters. A measure is NaN if it involves a kind of row that was never checked.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals, of the score type.
        cutoffs : dict, optional
            By proxy, one or more values from which it counts as positive. By default an ordered proxy is cut at each
            of up to five values, or else at three quantiles.
        by : str or array_like, optional
            The treatment's name, or a group for each row of the data.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, and the ``n`` checked rows of the denominator. It is indexed by
            proxy (as ``"W"``, or ``"codes >= 2"``), by event with over two classes, by any group, and by measure:
            ``sensitivity``, ``specificity``, ``PPV`` and ``NPV``. With two classes, ``attrs["positive"]`` has each
            proxy's positive result.
        """
        self._need_population("the proxies' accuracy")
        if why := accuracy.refusal(self._study):
            raise ProxyCIError(why)
        if cutoffs is not None or by is not None or (table := self._accuracy) is None:
            table = accuracy.tabulate(self._rows("accuracy()"), cutoffs, by)
        return accuracy.frame(self._study, table, alpha)

    def _remember(self, arguments: Mapping[str, object]) -> None:
        self._fitted_with = quoted(arguments, caller_scope(2))
        if "_fitted_latent" in vars(self):
            self._fitted_latent._fitted_with = self._fitted_with

    @property
    def converged(self) -> bool:
        """Whether the latent class fit converged, from the start that was chosen. True if the method needs none."""
        return self._latent.converged if self._options.method.takes_law else True

    @property
    def weight(self) -> float | None:
        """The efficient method's share of an adaptive estimate. The rest is pooled's. None for any other method."""
        return self._estimate.weight

    @property
    def omega_weights(self) -> pd.DataFrame:
        """The weights ω by row and class, whose mean given Y is the indicator of the class.

        With gaps, that mean also runs over who is tested.
        """
        origin = self._rows("omega").origin
        if self._estimate.omega is None:
            raise ProxyCIError(f"method={self.method!r} has no Ω. latent.predict() gives class probabilities.")
        return frame_by_row(origin, self._estimate.omega, wording.class_index(self._study))

    @property
    def omega(self) -> pd.Series:
        """Ω by row: the pseudo-outcome whose mean given Y, the treatment and the covariates is Y."""
        values = self._study.scale.values
        if values is None:
            raise ProxyCIError("An unordered outcome has no mean, and so no Ω. Use omega_weights.")
        return (self.omega_weights @ values).rename("omega")

    def _learned_in(self, what: str) -> tuple[C, LearnedLaws]:
        if self._learned is None:
            raise ProxyCIError(f"{what} needs a fit with proxy_learner=. The parametric laws are in latent.")
        self._need_population("the proxies' law")
        return self._rows(what), self._learned

    def learned_laws(self) -> pd.DataFrame:
        """Return each row's laws, as ``proxy_learner`` found them in other folds, by proxy, class and level."""
        study, found = self._learned_in("learned_laws()")
        return laws.learned_laws(study, self._latent._fit, found)

    def learned_accuracy(self) -> pd.DataFrame:
        """Return each row's learned sensitivity and specificity, in columns by binary proxy and measure."""
        return laws.learned_accuracy(*self._learned_in("learned_accuracy()"))

    def plot_learned(self, covariate: Any, *, ax: Sequence[Axes] | None = None) -> Figure:
        """Plot `learned_accuracy` against a covariate, and return the figure.

        A point is the mean of the rows at a level, or in a twentieth of a number's range of ranks. The band holds the
        middle four fifths of those rows, and is no confidence interval.

        Parameters
        ----------
        covariate : str or array_like
            A column of the formulas, or a value for each row of the data.
        ax : pair of matplotlib.axes.Axes, optional
        """
        study = self._learned_in("plot_learned()")[0]
        return accuracy_by(self.learned_accuracy(), laws.read_covariate(study, covariate), ax=ax)

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """Set every method, and each proxy taken as if it were the outcome, side by side.

        The methods share this fit's law, folds and propensity model. Each other method has its
        default covariance. A proxy stands on its own scale, with a binary one as 0 and 1. With outside truth,
        the rows ``checked rows alone`` and ``proxies alone`` show what each source says by itself.
        With ``dependence``, the row ``if independent`` is the default without it. With ``proxy_learner``, the row
        ``learned`` is this fit, and the methods' rows have the parametric laws.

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
        return compare(self, self._methods("compare()"), lambda own: own._effect_rows(alpha))

    def _methods(self, what: str) -> dict[str, Callable[[], Estimate]]:
        study, plan = self._rows(what), self._options

        def by(method: Method[C]) -> Estimate:
            return estimate(study, plan.under(method), self._classes_for(method))

        methods = {method.name: partial(by, method) for method in methods_for(study) if not method.refusal(study)}
        own = "learned" if plan.proxy_learners else self.method
        return {**methods, **from_one_source(study, plan), own: lambda: self._estimate}

    def _naive_estimators(self) -> dict[str, Callable[[], Any]]:
        def alone(part: Variable) -> ProxyResults[C]:
            return self._with(*naive_estimate(self._study, self._options, part))

        return {part.name: partial(alone, part) for part in self._study.measures}

    def plot_compare(
        self, alpha: float = 0.05, *, measure: str | None = None, xlim: Limits = None, ax: Axes | None = None
    ) -> Figure:
        """Draw a forest plot of `compare`, and return the figure.

        The counts of a naive estimate are the observations that have its proxy, and those of ``checked rows alone``
        the checked ones.

        Parameters
        ----------
        alpha : float
        measure : {"RD", "RR", "OR"}, optional
            For an average effect on a binary outcome, a row of ``effects()``. A ratio has a log axis.
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        """
        names, _, effects = self._parameters
        if measure is None:
            table = self.compare(alpha)
        else:
            table = compare(self, self._methods("plot_compare()"), forests.risk_measure(self, measure, alpha))
        return forests.comparison(self, table, names[0] if effects == 1 else "Effect", alpha, measure, xlim, ax)

    def plot_proxies(self, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot each proxy's law by class, or its reliability for a continuous outcome, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for all proxies, or for classes one for each.
        """
        return self.latent.plot_proxies(ax=ax)

    def _drop_rows(self) -> None:
        self._facts(), self._accuracy, self._leans  # what the summary computes late
        if fitted := vars(self).keys() & {"latent", "_fitted_latent"}:
            (bare := copy.copy(self._latent))._drop_rows()
            vars(self).update(dict.fromkeys(fitted, bare))
        self._learned = self._learned and replace(self._learned, tables=())
        super()._drop_rows()

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        by_law = self._options.method.takes_law or self._leans
        return effect_checks(self._checked_effect(), self._latent._fit if by_law else None, screen, self._learned)

    @cached_property
    def _against_checked(self) -> Check:
        with numerics():
            return proxies_against_validation(self._checked_effect(), lambda: self._latent._fit)

    def _side_checks(self) -> dict[str, Check]:
        shown = self._options.method.takes_law or "validation" in self._checks
        return {} if shown else {"validation": self._against_checked}

    def _facts(self) -> list[tuple[str, str]]:
        facts, unbridged = super()._facts(), self._estimate.n_unbridged
        facts += wording.truth_facts(self._study, self._sample_counts, by_law=self._options.method.takes_law)
        if not self._options.method.takes_law:
            if not np.isnan(self._worth):
                facts.append(("Proxies were worth", f"{count(self._worth)} more checked rows"))
            return [*facts, *self._estimate.facts]
        handled = "by their other proxies" if self._options.method.has_omega else "by full-information likelihood"
        if (bridged := self._sample_counts.incomplete - unbridged) > 0:
            facts.append(("Some proxies missing", f"{count(bridged)} rows, {handled}"))
        if unbridged:
            facts.append(("Too few proxies", f"{count(unbridged)} rows, by inverse probability weights"))
        of_law = [
            fact
            for fact in self._latent._law_facts()
            if not (self._study.survey.sampled_on and fact[0] == "Class shares")
        ]
        return [*facts, *self._estimate.facts, *of_law]

    def _tables(self, request: brief.Request) -> list[Table]:
        tables, alpha = super()._tables(request), request.alpha
        tables += [Table(title, header, rows) for title, (header, *rows) in self._estimate.tables]
        if self._sampled_on_proxy:
            return tables
        if self._options.method.takes_law:
            return tables + self._latent._proxy_tables(alpha)
        # Results that were saved with a table of the checked rows keep it.
        return tables + ([] if self._estimate.tables else accuracy.summary_tables(self._study, self._accuracy, alpha))

    def _method_remarks(self) -> list[str]:
        plan = self._options
        why = f" It is the default here, as the one that assumes least, because {plan.reason}." if plan.reason else ""
        return [plan.method.assumptions(self._study) + why, *self._estimate.remarks, *super()._method_remarks()]

    def _remarks(self, request: brief.Request) -> list[str]:
        own = self._latent._table_remarks() if self._options.method.takes_law else accuracy.remarks(self._accuracy)
        return super()._remarks(request) + own

    def _untestable(self) -> tuple[str, ...]:
        own = untestable(self._study, by_law=self._options.method.takes_law, leans=self._leans)
        return *super()._untestable(), *own

    @cached_property
    def _worth(self) -> float:
        """How many more checked rows would do, without the proxies, what these do with them. NaN if unknown."""
        _, matrix, effects = self._parameters
        try:
            with numerics():
                alone = estimate(self._rows("summary()"), self._options.parametric().under(CHECKED_ALONE))
        except ProxyCIError:
            return np.nan
        before, after = ((matrix[:effects] @ e.covariance * matrix[:effects]).sum() for e in (alone, self._estimate))
        verified = self._sample_counts.verified
        return float(np.clip(verified * (before / after - 1), 0, self.nobs - verified)) if after > 0 else np.nan
