"""The user's own estimating function, which is called on a data frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core.equation import Equation, NoRootError
from proxyci.core.estimand import Parameters
from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.study import EquationStudy, Sample, Variable
from proxyci.study.levels import Level, listing, rows_text

_TRIED = 50
"""The rows in which ψ is tried apart from the rest."""


def _typed(variable: Variable, levels: tuple[Level, ...] | None, kind: str) -> Any:
    """Give a column back the type that it came in."""
    if levels is None:
        return variable.values.astype({"integer": np.int64, "boolean": bool}.get(kind, float))
    if kind in ("category", "ordered"):
        return pd.Categorical.from_codes(variable.values, list(levels), ordered=kind == "ordered")
    return np.array(levels, dtype=bool if kind == "boolean" else object)[variable.values]


@dataclass(frozen=True, eq=False)
class UserEquation(Equation[EquationStudy]):
    """``psi(theta, frame)`` gives rows × parameters.

    Attributes
    ----------
    first : (P,) array
        The starting value.
    types : dict
        Each column's levels, if it has any, and its kind.
    """

    psi: Callable[[Array, pd.DataFrame], Any] | None
    names: tuple[str, ...]
    first: Array
    types: dict[str, tuple[tuple[Level, ...] | None, str]]

    def parameters(self, study: EquationStudy) -> Parameters:
        return Parameters.of(self.names)

    def start(self, study: EquationStudy) -> Array:
        return self.first

    def without_rows(self) -> UserEquation:
        return replace(self, psi=None)

    def _frame(self, study: EquationStudy, value: Any) -> pd.DataFrame:
        columns = {own.name: _typed(own, *self.types[own.name]) for own in study.observed.values()}
        return pd.DataFrame({study.hidden: np.full(study.n, value), **columns})

    def _frames(self, study: EquationStudy) -> list[pd.DataFrame]:
        if (values := self.values(study)) is None:
            return [self._frame(study, label) for label in study.support.labels]
        whole = bool(study.support.labels) and not (values % 1).any()
        return [self._frame(study, value) for value in (values.astype(np.int64) if whole else values)]

    def _call(self, beta: Array, frame: pd.DataFrame) -> Array:
        """Return the (P, n) values. The function is given copies, which it may change."""
        assert self.psi is not None  # it goes only with the rows
        try:
            given = self.psi(beta.copy(), frame.copy())
            if isinstance(given, pd.Series | pd.DataFrame) and not given.index.equals(frame.index):
                given = given.loc[frame.index] if len(given) == len(frame) else given
            values = np.asarray(given, dtype=float)
        except ProxyCIError:
            raise
        except Exception as error:
            hint = f" Its frame has the columns {listing(frame.columns, 12)}: name any other in given=."
            text = f"psi failed: {error!r}." + hint * isinstance(error, KeyError | AttributeError)
            raise ProxyCIError(text) from error
        if values.shape != (len(frame), len(beta)) and not (values.shape == (len(frame),) and len(beta) == 1):
            turn = " Transpose it." * (values.shape == (len(beta), len(frame)))
            raise ProxyCIError(
                f"psi returned the shape {values.shape}, where a row for each of the frame's and a column for each "
                f"parameter of start is {(len(frame), len(beta))}.{turn}"
            )
        return values.reshape(len(frame), -1).T

    def on(self, study: EquationStudy) -> Callable[[Array], list[Array]]:
        frames = self._frames(study)
        return lambda beta: [self._call(beta, frame) for frame in frames]

    def _is_linear_at(self, beta: Array, study: EquationStudy) -> bool:
        """Hold ψ to the line through two far values: at the values that were seen in its units, and at some others."""
        seen = [study.anchor_part, *([] if study.validation is None else [study.validation.outcome])]
        tried = [*(np.nan_to_num(own.numbers()) for own in seen), 0.0, 1.0, -37.3, 0.41]
        far = 10 * max(np.abs(own).max() for own in (*tried, beta))
        low, high = (self._call(beta, self._frame(study, value)) for value in (-far, far))
        for value in tried:
            gap = self._call(beta, self._frame(study, value)) - (low + (value + far) / (2 * far) * (high - low))
            if not (np.abs(gap) <= 1e-10 * (np.abs(low) + np.abs(high)).max(axis=1, keepdims=True)).all():
                return False
        return True

    def is_linear(self, study: EquationStudy) -> bool:
        # A start of zeros would hide a term that is multiplied by a parameter.
        with np.errstate(all="ignore"):
            return self._is_linear_at(self.first + 0.01 * (self.first == 0), study)

    def check(self, study: EquationStudy) -> None:
        """Refuse a function that is not finite at the start, or whose value in a row depends on other rows."""
        with np.errstate(all="ignore"):
            found = self.on(study)(self.first)
        for values, frame in zip(found, self._frames(study.take(slice(0, 1))), strict=True):
            if (bad := ~np.isfinite(values)).any():
                raise ProxyCIError(
                    f"psi returned NaN or infinity at the start, for {listing(np.array(self.names)[bad.any(axis=1)])}, "
                    f"in {rows_text(study.count(bad.any(axis=0)))} with {study.hidden} = {frame.iloc[0, 0]}. Give "
                    "another start, or correct the function."
                )
        self._check_by_row(self.first, study, found)

    def _check_by_row(self, beta: Array, study: EquationStudy, found: list[Array]) -> None:
        rows = np.arange(min(study.n // 2, _TRIED), 0, -1)
        try:
            pairs = zip(found, self.on(study.take(rows))(beta), strict=True)
            same = all(np.allclose(few, every[:, rows], 1e-9, 1e-12 * np.abs(every).max()) for every, few in pairs)
            cause = ""
        except ProxyCIError as error:
            same, cause = False, f" On a few rows alone: {error}"
        if len(rows) and not same:
            raise ProxyCIError(
                "psi must compute each row's values from that row of its frame alone. The frame's rows are in an order "
                f"of their own, so an array from outside, or a column's mean, would give a wrong result.{cause}"
            )

    def root(self, sample: Sample[EquationStudy], weights: Array) -> tuple[Array, Array]:
        try:
            beta, inverse = super().root(sample, weights)
        except NoRootError as error:
            raise NoRootError(
                f"{error} Or the cause is in psi: try another start, and see that it is smooth in the parameters and "
                "that its equations determine them all."
            ) from None
        if sample.rows is None:  # terms that vanished at the start are now in play
            self._check_by_row(beta, sample.study, self.on(sample.study)(beta))
        return beta, inverse
