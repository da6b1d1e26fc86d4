"""A regression's marginal effects, as statsmodels defines them: by the columns of its design."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.delta import STEP, jacobian
from proxyci.estimands.averages import Averaged
from proxyci.exceptions import ProxyCIError, suggest
from proxyci.numerics.arrays import Array
from proxyci.results import wording
from proxyci.study import EquationStudy

if TYPE_CHECKING:
    from proxyci.report.summary import Summary

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
PLACES = ("overall", "mean", "median", "zero", "all")
Averaging = Callable[[Callable[[EquationStudy, int], Array]], Averaged]
"""Estimates the mean of a function of the regressors, one of which is hidden."""


class MarginalEffects:
    """What `ProxyGLMResults.get_margeff` returns. Its arrays have an entry for each column that is not constant.

    Attributes
    ----------
    margeff : numpy.ndarray
        With ``at="all"`` it has a line for each row, and nothing else can be had.
    margeff_options : dict
    """

    def __init__(
        self, margeff: Array, covariance: Array | None, names: list[str], df: float, outcome: str, **options: str
    ) -> None:
        self.margeff, self.margeff_options = margeff, options
        self._covariance, self._names, self._df, self._outcome = covariance, names, df, outcome

    @property
    def margeff_cov(self) -> Array:
        """The effects' covariance."""
        if self._covariance is None:
            raise ProxyCIError("at='all' gives only margeff. For intervals, choose another at=.")
        return self._covariance

    @property
    def margeff_se(self) -> Array:
        """Their standard errors."""
        return np.sqrt(np.maximum(self.margeff_cov.diagonal(), 0.0))

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors."""
        return wald.ratio(self.margeff, self.margeff_se)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values against zero."""
        return wald.two_sided(self.tvalues, self._df)

    def _table(self, alpha: float) -> pd.DataFrame:
        return pd.DataFrame(wald.rows(self.margeff, self.margeff_se, self._df, alpha), self._names, wald.COLUMNS)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each effect's interval, as a row.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return self._table(alpha)[["lower", "upper"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects, tests and intervals, under statsmodels' own column names.

        Parameters
        ----------
        alpha : float
        """
        first = METHODS[self.margeff_options["method"]]
        columns = [first, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        values = np.column_stack([self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)])
        return pd.DataFrame(values, self._names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the same as a summary, which prints.

        Parameters
        ----------
        alpha : float
        """
        from proxyci.report.summary import Summary

        options, table = self.margeff_options, self._table(alpha)
        facts = [("Dep. variable", self._outcome), ("Method", METHODS[options["method"]]), ("At", options["at"])]
        note = "Each column moves with the others held fixed, even those that are its own powers or products."
        tables = [wording.estimates_table("", table, alpha, bool(np.isfinite(self._df)))]
        return Summary("Marginal effects", facts, tables, [note])


def _positions(atexog: Mapping[Any, Any], names: list[str]) -> dict[int, float]:
    fixed = {}
    for key, value in atexog.items():
        if not (key in names or (isinstance(key, Integral) and -len(names) <= int(key) < len(names))):
            raise ProxyCIError(f"atexog has {key!r}, and the columns are {names}.{suggest(key, names)}")
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ProxyCIError(f"atexog must give a number for {key!r}, not {value!r}.")
        fixed[names.index(key) if key in names else int(key) % len(names)] = float(value)
    return fixed


def _points(atexog: Any, names: list[str]) -> Array:
    """Read whole rows of the design, and give them no offset."""
    try:
        points = np.atleast_2d(np.asarray(atexog[names] if hasattr(atexog, "loc") else atexog, dtype=float))
    except (TypeError, ValueError, KeyError):
        points = np.empty((0, 0))
    if points.shape[1:] != (len(names),) or not points.size or not np.isfinite(points).all():
        raise ProxyCIError(f"atexog must be a dict, or have a number for each of the columns {names}.")
    return np.vstack([points.T, np.zeros(len(points))])


def _median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    return float(values[order[np.searchsorted(below, [0.5 - 1e-10, 0.5 + 1e-10])]].mean())


@dataclass(frozen=True, eq=False)
class Margins:
    """The effects of some columns, as functions of the rows. ``x`` is (p + 1, n), with the offset last.

    Attributes
    ----------
    link : statsmodels link
    beta : (p,) array
    method : str
    columns : list of int
        Those that are reported.
    steps : dict
        For each whose effect is a difference, "dummy" or "count".
    fixed : dict
        The columns that are set to one value.
    """

    link: Any
    beta: Array
    method: str
    columns: list[int]
    steps: dict[int, str]
    fixed: dict[int, float]

    @classmethod
    def of(cls, study: EquationStudy, link: Any, beta: Array, method: str, dummy: bool, count: bool) -> Margins:
        """Find the columns that vary, and if asked those that are indicators or counts."""
        if (dummy or count) and method.endswith("ex"):
            raise ProxyCIError(f"method={method!r} is an elasticity in x, which dummy= and count= do not have.")
        columns, steps = [], dict[int, str]()
        for j, parts in enumerate(zip(*(design.columns for design in study.models["regression"]), strict=True)):
            if np.ptp(values := np.concatenate(parts)):
                columns.append(j)
                kind = "" if values.min() < 0 or (values % 1).any() else "dummy" if values.max() == 1 else "count"
                steps |= {j: kind} if {"dummy": dummy, "count": count}.get(kind) else {}
        if not columns:
            raise ProxyCIError("The formula has only a constant, so there is no marginal effect. Use predict().")
        return cls(link, beta, method, columns, steps, {})

    def rows(self, study: EquationStudy, level: int) -> Array:
        """Return ``x`` in one class. As in statsmodels, the exposure is one."""
        offset = study.observed.get("offset")
        x = np.vstack(
            [study.models["regression"][level].matrix(), np.zeros(study.n) if offset is None else offset.values]
        )
        for j, value in self.fixed.items():
            x[j] = value
        return x

    def _scale(self, eta: Array) -> Array:
        """Return the mean, or its logarithm."""
        return np.log(self.link.inverse(eta)) if self.method.startswith("ey") else self.link.inverse(eta)

    def _slope(self, eta: Array) -> Array:
        return self.link.inverse_deriv(eta) / (self.link.inverse(eta) if self.method.startswith("ey") else 1.0)

    def _ends(self, j: int, x: Array) -> list[tuple[Array, float]]:
        """Give the moves in a column between which its difference is taken, each with its coefficient."""
        one = np.ones(x.shape[1])
        return [(1 - x[j], 1.0), (-x[j], -1.0)] if self.steps[j] == "dummy" else [(one, 0.5), (-one, -0.5)]

    def effects(self, x: Array) -> Array:
        """Return them in each row, (columns, n)."""
        beta, eta = self.beta, self.beta @ x[:-1] + x[-1]
        lines = beta[:, None] * self._slope(eta) * (x[:-1] if self.method.endswith("ex") else 1.0)
        for j in self.steps:
            lines[j] = sum(sign * self._scale(eta + beta[j] * move) for move, sign in self._ends(j, x))
        return lines[self.columns]

    def slopes(self, x: Array, weights: Array) -> Array:
        """Return the slopes in β of the effects' weighted sums, (columns, p)."""
        beta, eta, x = self.beta, self.beta @ x[:-1] + x[-1], x[:-1]
        slope, bend = self._slope(eta), self.link.inverse_deriv2(eta)
        if self.method.startswith("ey"):
            bend = bend / self.link.inverse(eta) - slope**2
        by = x * weights if self.method.endswith("ex") else np.broadcast_to(weights, x.shape)
        lines = np.diag(by @ slope) + beta[:, None] * ((by * bend) @ x.T)
        for j in self.steps:
            lines[j] = 0.0
            for move, sign in self._ends(j, x):
                there = sign * weights * self._slope(eta + beta[j] * move)
                lines[j] += x @ there
                lines[j, j] += move @ there
        return lines[self.columns]


def margins(
    study: EquationStudy,
    terms: Margins,
    at: str,
    atexog: Any,
    covariance: Array,
    classes: Callable[[], Array],
    average: Averaging,
) -> tuple[Array, Array | None]:
    """Return the effects and their covariance, given that of β. ``classes`` gives each row's (T, n) probabilities."""
    names, levels = list(study.models["regression"][0].names), range(len(study.models["regression"]))
    own_rows = atexog is None or isinstance(atexog, Mapping)
    if own_rows:
        terms = replace(terms, fixed=_positions(atexog or {}, names))
        xs, weights = [terms.rows(study, level) for level in levels], study.survey.row_weights(study.n)
    else:
        xs = [_points(atexog, names)]
        weights = np.ones(xs[0].shape[1])
    weights, hidden, averaged = weights[None] / weights.sum(), len(xs) > 1, None
    if at == "all":
        shares = classes() if hidden else [1.0]
        lines = np.add.reduce([terms.effects(x) * share for x, share in zip(xs, shares, strict=True)])
        return lines.T[study.origin.observations if own_rows else slice(None)], None
    if hidden and at in ("overall", "mean"):
        averaged = average(terms.rows if at == "mean" else lambda *rows: terms.effects(terms.rows(*rows)))
        weights = averaged.weights
    if at != "overall":
        x, each = np.hstack(xs), (weights * classes() if hidden and at == "median" else weights).ravel()
        if at == "zero":
            point = np.append(np.isin(np.arange(len(names)), terms.columns, invert=True), 0.0)
        else:
            point = x @ each if at == "mean" else np.array([_median(line, each) for line in x])
        spreads, xs, weights = np.ptp(x, axis=1), [point[:, None]], np.ones((1, 1))
    pairs = list(zip(xs, weights, strict=True))
    values = np.add.reduce([terms.effects(x) @ w for x, w in pairs])
    slopes = np.add.reduce([terms.slopes(x, w) for x, w in pairs])
    if averaged is None:
        return values, slopes @ covariance @ slopes.T
    by_means = np.eye(len(values))
    if at == "mean":
        by_means = jacobian(terms.effects, xs[0], STEP * np.where(spreads > 0, spreads, 1.0))
    return values, _carried(slopes, by_means, averaged.covariance, covariance)


def _carried(by_beta: Array, by_means: Array, joint: Array, of_beta: Array) -> Array:
    """Apply the delta method to β and some means, where β's own covariance may be another, such as a bootstrap's."""
    size, scale = len(of_beta), np.sqrt(joint.diagonal()[: len(of_beta)])
    cross = by_means @ joint[size:, :size] / scale
    regression = cross @ np.linalg.pinv(joint[:size, :size] / scale / scale[:, None], 1e-12)
    rest = by_means @ joint[size:, size:] @ by_means.T - regression @ cross.T
    lines, positive = by_beta + regression / scale, rest.diagonal() > 0
    return lines @ of_beta @ lines.T + rest * np.outer(positive, positive)
