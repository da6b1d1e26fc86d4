"""What all results share beyond their estimates: the checks, the summary, saving, and what ``remove_data`` leaves."""

from __future__ import annotations

import copy
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import IO, TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from proxyci.arguments import Remembering
from proxyci.diagnostics.call import Call, quoted
from proxyci.diagnostics.check import Check
from proxyci.exceptions import Note, ProxyCIError, ProxyCIWarning
from proxyci.formulas.saving import without_lookups
from proxyci.frames.source import Scope, caller_scope
from proxyci.laws.classes import Rule
from proxyci.numerics.parallel import numerics
from proxyci.report.table import Table
from proxyci.results import brief
from proxyci.results.checks import Diagnostics, checks_table, is_screen, named
from proxyci.results.files import Name
from proxyci.results.hypotheses import Hypotheses
from proxyci.results.storage import Absent, Stored
from proxyci.results.wording import (
    Facts,
    SampleCounts,
    estimates_table,
    note_texts,
    sample_facts,
    statistic_remarks,
    with_statistics,
)
from proxyci.study import Origin, Study, Survey
from proxyci.study.studies import S

if TYPE_CHECKING:
    from proxyci.report.frames import FrameSummary
    from proxyci.report.summary import Summary
    from proxyci.results.reporting import Report


S_co = TypeVar("S_co", bound=Study, covariant=True)


class Fitted(Protocol[S_co]):
    """What results know of their model."""

    @property
    def _study(self) -> S_co: ...

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""

    @property
    def _call(self) -> Call | None: ...

    @property
    def _functions(self) -> Scope: ...

    def _without_rows(self) -> Fitted[S_co]: ...


class Results(Hypotheses, Stored, Remembering, Generic[S_co]):
    """A subclass gives ``_values``, ``_covariance`` and ``df_resid``, its checks, and the parts of its summary."""

    model: Fitted[S_co]
    _sample_counts: SampleCounts
    _notes: tuple[Note, ...]
    _fitted_with: Mapping[str, str] = {}
    scale = 1.0

    def _remember(self, arguments: Mapping[str, object]) -> None:
        self._fitted_with = quoted(arguments, caller_scope(2))

    @property
    def _call(self) -> Call:
        """The user's call, as far as it is known."""
        return replace(self.model._call or Call(type(self.model).__name__), fitted=dict(self._fitted_with))

    def _scope(self) -> Scope:
        """Return the names of the user's call of a method, behind the functions that ``eval_env`` gave."""
        given = {name: function for name, function in self.model._functions.items() if not isinstance(function, Absent)}
        return ChainMap(given, dict(caller_scope(2)))

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        """Run the checks that bear on the estimates. To ``screen`` is to leave out a large study's refits."""
        raise NotImplementedError

    def _checked(self, screen: bool) -> dict[str, Check]:
        self._rows("diagnostics()")
        with numerics():
            return named(self._run_checks(screen))

    @cached_property
    def _screened(self) -> dict[str, Check]:
        return self._checked(screen=True)

    @cached_property
    def _checks(self) -> dict[str, Check]:
        screened = vars(self).get("_screened")
        return self._checked(screen=False) if screened is None or is_screen(screened) else screened

    def _side_checks(self) -> dict[str, Check]:
        """Give the checks that do not bear on the estimate, and so are in no summary."""
        return {}

    def _untestable(self) -> tuple[str, ...]:
        """List the assumptions that no data can check."""
        return ()

    def diagnostics(self) -> Diagnostics:
        """Check the assumptions that data can check, and list those that they cannot. The checks are run once.

        A latent model's are of the proxies' strength and independence, and of the search for the maximum or a trait's
        shape. Over visits they are that the event stays, that errors do not last within a person, and of the hazard's
        formula. Pooled results show a check as failed if it failed in any fit.

        Returns
        -------
        Diagnostics
        """
        return Diagnostics(self._checks | self._side_checks(), self._untestable())

    def _known_checks(self) -> dict[str, Check] | None:
        """Give the checks of a summary: those of ``diagnostics()`` if it has run, and None if the rows went first."""
        known: dict[str, Check] | None = vars(self).get("_checks", vars(self).get("_screened"))
        return self._screened if known is None and self._study.n else known

    @property
    def _results(self) -> Results[S_co]:
        """What statsmodels' MICE takes for the results inside a wrapper."""
        return self

    @property
    def _study(self) -> S_co:
        return self.model._study

    @property
    def _fits(self) -> tuple[Any, ...]:
        """The fit to each imputed data set, or the one fit."""
        return (self,)

    @property
    def _uses_propensity(self) -> bool:
        """Whether any treatment model reaches the estimate."""
        return False

    def _from_each(self, other: Callable[[Any], Results[Any]]) -> Any:
        """Make another estimate from each of those, and pool them if these results are pooled."""
        return other(self)

    def _quietly(self, method: str, alpha: float) -> pd.DataFrame:
        """Give a method's table without its warnings."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ProxyCIWarning)
            return getattr(self, method)(alpha)

    def _rows(self, what: str) -> S_co:
        """Return the study, for something that needs its rows."""
        if not self._study.n:
            raise ProxyCIError(f"{what} needs the rows of the data, which remove_data() took out. Fit the model again.")
        return self._study

    def __repr__(self) -> str:
        shown = [f"{name}={value:.4g}" for name, value in zip(self._names[:4], self._values, strict=False)]
        return f"<{type(self).__name__}: {', '.join([*shown, f'nobs={self.nobs}'])}>"

    @property
    def _names(self) -> list[str]:
        return self.model.exog_names

    @property
    def nobs(self) -> int:
        """The number of observations used: the rows, or the sum of their ``freq_weights``."""
        return self._sample_counts.n

    @property
    def notes(self) -> list[str]:
        """The fit's remarks and warnings, as the summary prints them."""
        return [note.text for note in self._notes]

    @property
    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> Facts:
        return sample_facts(self._study, self._sample_counts)

    def _tables(self, request: brief.Request) -> list[Table]:
        return [estimates_table("", request.estimates, request.alpha, self.use_t, self._test_freedom)]

    def _remarks(self, request: brief.Request) -> list[str]:
        return [*statistic_remarks(request.estimates, self._test_freedom, self.df_resid), *note_texts(self._notes)]

    def _alerts(self) -> list[str]:
        """Say if nothing else in the summary should be believed."""
        return []

    def _answer(self, request: brief.Request) -> brief.Answer:
        """Say what was found, in a sentence or two, with the tables behind them."""
        table = request.table()
        return f"The estimate of {table.rows[0][0]} is {request.interval(request.estimates.iloc[0])}.", [table]

    def _assumed(self) -> list[str]:
        """Say what that answer rests on."""
        return []

    def summary(
        self,
        alpha: float = 0.05,
        *,
        full: bool = False,
        checks: bool = True,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
    ) -> Summary:
        """Summarise the fit: the answer in words, the estimates, what the checks found, and what is assumed.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        full : bool
            Show every fact, table and check, with the estimates under their names in `params`. The ``tables`` and the
            CSV are the same either way.
        checks : bool
            Whether to show the checks that bear on the estimates. They take a few times as long as the fit, once. In
            a large study, a failed test is sized to first order until ``diagnostics()`` has looked for its cause.
        yname, xname, title : optional
            As in statsmodels: a name for the outcome, one for each of `params`, and a title.

        Returns
        -------
        Summary
            It prints, and has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        from proxyci.report.summary import Summary

        if xname is not None and (isinstance(xname, str) or not np.iterable(xname) or len(xname) != len(self._names)):
            raise ProxyCIError(f"xname must list one name for each of the parameters {self._names}.")
        for keyword, value in {"full": full, "checks": checks}.items():
            if not isinstance(value, bool | np.bool_):
                raise ProxyCIError(f"{keyword} must be True or False, not {value!r}.")

        names = None if xname is None or not self._names else list(xname)
        frame = cache(partial(self._quietly, alpha=alpha))  # the summary's notes have the warnings
        request = brief.Request(self._table(alpha), frame, alpha, None if yname is None else str(yname), names)
        tables, known = self._tables(request), self._known_checks() if checks else {}
        checked = None if known == {} else checks_table(known)
        summary = Summary(self._title, self._facts(), tables, self._remarks(request), checked, self._alerts())
        summary = summary.renamed(title, yname, names)
        if full:
            return summary
        answer, notes = self._answer(request), [*self._assumed(), *note_texts(self._notes)]
        return brief.shortened(summary, self._study, answer, known, notes, weighted=self._fits[0]._uses_propensity)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        checks: bool = True,
    ) -> FrameSummary:
        """Give the full `summary` in statsmodels' other form. Its ``tables`` are data frames, the second of numbers.

        Parameters
        ----------
        yname, xname, title, alpha, checks
            As in `summary`.
        float_format : str
        """
        from proxyci.report.frames import FrameSummary

        summary = self.summary(alpha, full=True, checks=checks, yname=yname, xname=xname, title=title)
        table, letter = with_statistics(self._table(alpha), self._test_freedom), "t" if self.use_t else "z"
        table = table[["estimate", "se", "statistic", "pvalue", "lower", "upper"]].set_axis(
            ["Coef.", "Std.Err.", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
        )
        return FrameSummary(summary, table if xname is None else table.set_axis(list(xname)), float_format)

    def report(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Report:
        """Write the fit up for a paper. It runs the checks and the naive estimates, so call it before `remove_data`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        title, yname : str, optional
            A title, and a name for the outcome.
        labels : dict, optional
            Words for the variables of the printed Table 1, by their columns' names.

        Returns
        -------
        Report
            It shows in a notebook, and saves to HTML, Word and LaTeX.
        """
        from proxyci.results.reporting.assembly import assemble

        return assemble(self, alpha, title, yname, {} if labels is None else labels)

    def remove_data(self) -> None:
        """Drop every row of the data, and all that is kept by row. The model that was fitted keeps its own.

        The estimates, tests, effects, distribution, curves, summary and predictions for new rows remain, so the checks
        are run first. Fits that were pooled keep their own rows too.
        """
        self._known_checks()
        self._drop_rows()

    def _drop_rows(self) -> None:
        """Compute whatever is computed late and must outlast the rows, and then drop them."""
        self.model = self.model._without_rows()

    def save(self, fname: Name | IO[bytes], remove_data: bool = False) -> None:
        """Write a pickle that later releases can read, with a checksum.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Leave the rows of the data out of the file. These results keep them.
        """
        saved = self
        if remove_data:
            saved = copy.copy(self)
            saved.remove_data()
        Stored.save(saved, fname)


def without_rows(study: S) -> S:
    """Return a study's description alone: its names, levels and recipes."""
    return replace(
        study.take(np.empty(0, dtype=int)).with_designs(without_lookups),
        survey=Survey(lonely=study.survey.lonely, names=study.survey.names),
        origin=Origin(study.origin.n_input, dropped=study.origin.dropped),
        description=None,
    )


def bare_rule(rule: Rule) -> Rule:
    """Forget a function of the user's, which may close over the data."""
    return replace(rule, functional=Absent("The labelling functional")) if callable(rule.functional) else rule
