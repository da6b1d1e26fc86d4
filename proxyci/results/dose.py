"""The results of a dose's effect on a hidden outcome."""

from __future__ import annotations

import math
from numbers import Real
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from proxyci.core import tube, wald
from proxyci.core.law import RARE
from proxyci.design.dose import shifted
from proxyci.estimands.dose.estimand import DoseResponse
from proxyci.estimands.dose.positivity import DoseSupport
from proxyci.exceptions import InputWarning, Note, OverlapWarning, ProxyCIError, announce
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report.dose import dose_response
from proxyci.report.table import Table
from proxyci.results import brief, wording
from proxyci.results.estimands import linear_table, outside, range_note
from proxyci.results.proxy import ProxyResults
from proxyci.study import EquationStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GRID = 101
_LACKING = 0.12
"""The share of the rows that may lack support for a dose. Two strata of twenty may by chance."""
_BY_CHANCE = 10
"""The observations that a shift may take beyond the others' doses, where the sample merely ends."""


def _numbers(keyword: str, given: Any) -> Array:
    listed = list(given) if np.ndim(given) == 1 else [given]
    if not listed or not all(isinstance(x, Real) and not isinstance(x, bool) and math.isfinite(x) for x in listed):
        raise ProxyCIError(f"{keyword} must be a finite number in the dose's units, or a list of them, not {given!r}.")
    return np.array(listed, dtype=float)


def _span(doses: Array) -> str:
    return f"{doses[0]:.6g}" if len(doses) == 1 else f"{len(doses)} doses from {doses.min():.6g} to {doses.max():.6g}"


class DoseResults(ProxyResults[EquationStudy]):
    """A dose's effect, as `ProxyOutcomeDose.fit` returns it. ``params["slope"]`` is the average derivative."""

    _title = "Effect of a dose on a hidden outcome"
    _is_causal = True
    _lacking: Array
    """The share of the rows without support, at each dose of the grid."""

    @property
    def _equation(self) -> DoseResponse:
        return cast(DoseResponse, self._options.equation)

    @property
    def _dose(self) -> str:
        return self._study.models["dose"][0].names[0]

    @property
    def dose_range(self) -> tuple[float, float]:
        """The doses between which the curve is fitted."""
        low, *_, high = self._equation.curve.knots.tolist()
        return low, high

    @property
    def _grid(self) -> Array:
        return np.linspace(*self.dose_range, _GRID)

    @property
    def _is_risk(self) -> bool:
        return self._study.scale.is_risk

    def _own_notes(self) -> list[Note]:
        self._lacking = DoseSupport.of(self._study).lacking(self._grid[:, None])
        notes = []
        for mass in self._equation.spline.masses:
            share = self._study.count(self._study.models["dose"][0].columns[0] == mass) / self.nobs
            text = (
                f"{share:.0%} of the rows have {self._dose} = {mass:g}. The curve may jump there, so the slope is the "
                "average over the other rows alone. The curve and shifts are for all rows, and include the jump."
            )
            notes.append(Note.warning(InputWarning, text))
        if (bare := self._lacking > _LACKING).any():
            text = (
                f"Over {bare.mean():.0%} of dose_range, {self._dose} has no support: up to {self._lacking.max():.0%} "
                "of the rows have none like them at such a dose. The curve there rests on the outcome model. Narrow "
                "dose_range=, or restrict the population."
            )
            # The default range may reach a little too far in a study whose slope is sound.
            serious = bare.mean() > 1 / 3 or "dose_range" in self._call.built
            notes.append(Note.warning(OverlapWarning, text) if serious else Note(text))
        return notes

    def shift(self, change: Any, alpha: float = 0.05) -> pd.Series | pd.DataFrame:
        """Estimate the change in the outcome's mean, had every dose been higher by a given amount.

        Each shift is estimated when it is asked for, by the fit's method and covariance. So it needs the rows, and
        under the bootstrap it makes the fit's draws again.

        Parameters
        ----------
        change : float or list of floats
            In the dose's units. It may be negative.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``. For a list, a row of those for each change.
        """
        changes, study, scope = _numbers("change", change), self._rows("shift()"), self._scope()
        wald.critical_value(alpha, self.df_resid)
        rows, notes = [], []
        with numerics():
            support = DoseSupport.of(study)
            for own in changes:
                found = self._estimated(shifted(study, own, scope), self._options)
                rows.append(linear_table(found, np.eye(len(found.beta))[-1:], pd.Index([own], name="shift"), alpha))
                if (share := float(support.lacking(support.dose + own))) > RARE + _BY_CHANCE / self.nobs:
                    text = (
                        f"A shift of {own:g} leaves the support of {self._dose} in {share:.0%} of the rows: none "
                        "like them have such a dose. The estimate extrapolates for them. Use a smaller shift, or "
                        "restrict the population."
                    )
                    notes.append(Note.warning(OverlapWarning, text))
        announce(notes)
        return pd.concat(rows) if np.ndim(change) else rows[0].iloc[0]

    def _support_notes(self, doses: Array) -> list[Note]:
        low, high = self.dose_range
        texts, beyond = [], np.abs(doses - doses.clip(low, high)) > 1e-9 * (high - low)
        if beyond.any():
            texts.append(
                f"The curve at {_span(doses[beyond])} is extrapolated as a straight line from dose_range, {low:.6g} to "
                f"{high:.6g}, and may have no support. If the data reach so far, fit with a wider dose_range=."
            )
        lacking = np.interp(doses, self._grid, self._lacking)
        if (bare := (lacking > _LACKING) & ~beyond).any():
            texts.append(
                f"{self._dose} has no support at {_span(doses[bare])}: up to {lacking[bare].max():.0%} of the rows "
                "have none like them at such a dose. The curve there rests on the outcome model."
            )
        return [Note.warning(OverlapWarning, text) for text in texts]

    def _curve(self, doses: Array, alpha: float, reference: float | None, simultaneous: bool) -> pd.DataFrame:
        def lines(at: Array) -> Array:
            return self._equation.lines(at) - (0 if reference is None else self._equation.lines(np.array([reference])))

        table = linear_table(self._estimate, lines(doses), pd.Index(doses, name=self._dose), alpha)
        if simultaneous:
            # The knots lie where the doses are, so a grid between them follows every turn of the curve.
            knots = np.unique([*self._equation.curve.knots, doses.min(), doses.max()])
            path = np.append(np.linspace(knots[:-1], knots[1:], 40, endpoint=False).T, knots[-1])
            length = tube.path_length(lines(path), self._estimate.covariance)
            table[:] = tube.rows(table["estimate"].to_numpy(), table["se"].to_numpy(), length, self.df_resid, alpha)
        return table

    def curve(
        self, doses: Any = None, alpha: float = 0.05, *, reference: float | None = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Estimate the outcome's mean, had everyone had a given dose. It needs no rows, so it outlasts `remove_data`.

        Parameters
        ----------
        doses : float or list of floats, optional
            By default 101, evenly over `dose_range`.
        alpha : float
            0.05 gives 95% intervals.
        reference : float, optional
            Give each mean's difference from that at this dose.
        simultaneous : bool
            Widen the intervals so that they hold the whole curve over `dose_range` at once.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, by dose.
        """
        at = self._grid if doses is None else _numbers("doses", doses)
        if reference is not None and len(_numbers("reference", reference)) + np.ndim(reference) > 1:
            raise ProxyCIError(f"reference must be one dose, not {reference!r}.")
        table = self._curve(at, alpha, reference, simultaneous)
        notes = self._support_notes(at if reference is None else np.union1d(at, [reference]))
        if reference is None and self._is_risk and outside(risks := table["estimate"].to_numpy()).any():
            worst = np.abs(risks - 0.5).argmax()
            notes.append(range_note(f"the risk at {self._dose} = {at[worst]:.6g}", risks[worst]))
        announce(notes)
        return table

    def plot_curve(self, alpha: float = 0.05, *, reference: float | None = None, ax: Axes | None = None) -> Figure:
        """Plot `curve` with its pointwise and simultaneous bands, and return the figure.

        Parameters
        ----------
        alpha, reference
            As in `curve`.
        ax : matplotlib.axes.Axes, optional
        """
        masses, grid = self._equation.curve.masses, self._grid
        # The line runs up to a point mass, which is drawn apart.
        grid = np.where(np.isin(grid, masses), grid + 1e-6 * np.sign(grid.mean() - grid) * np.ptp(grid), grid)
        doses = np.append(grid, masses)
        table, band = self.curve(doses, alpha, reference=reference), self._curve(doses, alpha, reference, True)
        what = "Risk" if self._is_risk else "Mean"
        ylabel = f"{what}, had everyone had the dose"
        if reference is not None:
            ylabel = f"{what} difference from {self._dose} = {reference:g}"
        return dose_response(table, band, self._lacking > _LACKING, level=1 - alpha, ylabel=ylabel, ax=ax)

    @property
    def _meaning(self) -> str:
        what = "risk" if self._is_risk else "mean"
        return (
            f"The slope is the change in the outcome's {what} for each unit of {self._dose}, were every dose raised a "
            f"little. The curve is its {what} had everyone had one dose."
        )

    def _answer(self, request: brief.Request) -> brief.Answer:
        change = request.change(request.estimates.iloc[0], self._is_risk)
        text = (
            f"Were everyone's {self._dose} a little higher, the {'risk' if self._is_risk else 'mean'} of "
            f"{brief.outcome_words(self._study, request.yname)} would change by {change} for each unit"
            f"{brief.unit(self._study)}."
        )
        return text, [request.table()]

    def _model_facts(self) -> wording.Facts:
        (confounders,), (regression,) = self._study.models["confounders"], self._study.models["regression"]
        return [
            ("Dose", f"{self._dose} {confounders.formula}"),
            ("Outcome model", regression.formula),
            ("Dose range", "{:.6g} to {:.6g}".format(*self.dose_range)),
        ]

    def _tables(self, request: brief.Request) -> list[Table]:
        (slope, *rest), alpha = super()._tables(request), request.alpha
        doses = np.linspace(*self.dose_range, 5)
        table = linear_table(self._estimate, self._equation.lines(doses), [f"{dose:.6g}" for dose in doses], alpha)
        tested = wording.estimates_table("", table, alpha)
        untested = [(*row[:3], *row[4:]) for row in (tested.header, *tested.rows)]
        return [slope, Table(f"Curve, by {self._dose}", untested[0], untested[1:]), *rest]
