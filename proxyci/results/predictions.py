"""A regression's predictions: the rows that they are for, and their intervals."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.design.predict import new_design
from proxyci.estimands.glm import OFFSETS
from proxyci.exceptions import ProxyCIError
from proxyci.frames.index import align, length, load_index, restore_index
from proxyci.frames.source import Scope, Source
from proxyci.numerics.arrays import Array
from proxyci.study import EquationStudy, Origin
from proxyci.study.equation import ByClass
from proxyci.study.levels import listing


class Regressors(NamedTuple):
    """The designs and the offset of some rows. ``labels`` are those of new data, incomplete rows included."""

    designs: ByClass
    offset: Array | float
    origin: Origin
    labels: pd.Index | None

    def series(self, values: Array) -> pd.Series:
        """Put (n,) values in the order of the input, under its labels."""
        if self.labels is None:
            return pd.Series(values[self.origin.observations], restore_index(self.origin))
        whole = np.full(len(self.labels), np.nan)
        whole[slice(None) if self.origin.kept is None else self.origin.kept] = values
        return pd.Series(whole, self.labels)


def numbers_by_row(keyword: str, given: Any, origin: Origin) -> Array:
    """Read one number, or one for each row of the input."""
    values = np.asarray(given) if length(given) is None else align(origin, given, keyword)
    if values.dtype.kind not in "biuf" or values.ndim > 1:
        raise ProxyCIError(f"{keyword} must be a number, or have one for each row.")
    return values.astype(float)


def _offset(keyword: str, given: Any, origin: Origin) -> Array:
    values = numbers_by_row(keyword, given, origin)
    if keyword == "exposure" and (values <= 0).any():
        raise ProxyCIError("exposure must be above zero in every row. Correct those rows, or leave them out.")
    return np.log(values) if keyword == "exposure" else values


def fitted_rows(study: EquationStudy, offsets: Mapping[str, Any]) -> Regressors:
    """Take the rows of the fit, each with its own offsets in place of any that are not given."""
    own = {role: study.observed[role].values for role in OFFSETS if role in study.observed}
    own |= {keyword: _offset(keyword, given, study.origin) for keyword, given in offsets.items()}
    return Regressors(study.models["regression"], sum(own.values(), 0.0), study.origin, None)


def _as_table(data: Any) -> Any:
    """Take a series for one row, as statsmodels does, and repeat a dict's single values."""
    data = data.to_dict() if isinstance(data, pd.Series) else data
    if not isinstance(data, Mapping):
        return data
    n = max((length(values) or 1 for values in data.values()), default=1)
    return {name: [values] * n if np.isscalar(values) else values for name, values in data.items()}


def other_rows(
    study: EquationStudy, data: Any, offsets: Mapping[str, Any], named: Collection[str], scope: Scope
) -> Regressors:
    """Code new rows. The offsets that were ``named`` in the fit are read from them, unless they are given."""
    source, designs = Source(data := _as_table(data), scope), study.models["regression"]
    if len(designs) > 1 and study.hidden not in source.labels:
        raise ProxyCIError(
            f"A prediction is for a set value of {study.hidden!r} ({listing(study.scale.labels)}), and these rows have "
            "no such column. Add one that holds the value, as DataFrame.assign does."
        )
    design, origin = new_design(designs[0], source.data, scope)
    given = dict(offsets)
    for keyword in (keyword for keyword in named if keyword not in given):
        if (name := study.observed[keyword].name) not in source.labels:
            raise ProxyCIError(
                f"These rows lack {name!r}, which was the fit's {keyword}. Add it, or pass "
                f"{keyword}={int(keyword == 'exposure')}."
            )
        given[keyword] = name
    offset: Array | float = 0.0
    for keyword, values in given.items():
        offset += _offset(keyword, source.raw(values, f"{keyword}=") if isinstance(values, str) else values, origin)
    return Regressors((design,), offset, origin, load_index(origin.index))


class PredictionResults:
    """What `ProxyGLMResults.get_prediction` returns.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        Each row's prediction and its standard error. They are also ``predicted`` and ``se``.
    row_labels : pandas.Index
    """

    def __init__(self, values: pd.Series, se: Array, df: float, link: Any, which: str | None) -> None:
        """Take values and their errors on the scale of a link, or with None on their own."""
        self._values, self._errors, self._df, self._which = values.to_numpy(), se, df, which
        self._inverse, self.row_labels = np.asarray if link is None else link.inverse, values.index
        self.predicted = self.predicted_mean = self._inverse(self._values)
        self.se = self.se_mean = se if link is None else se * np.abs(link.inverse_deriv(self._values))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each prediction's interval, as a row. That of a row's mean is made on the scale of the link.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        with np.errstate(all="ignore"):
            low, high = self._inverse(wald.rows(self._values, self._errors, self._df, alpha)[:, 2:4].T)
        return np.where(low > high, [high, low], [low, high]).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions, standard errors and intervals, under statsmodels' own column names.

        Parameters
        ----------
        alpha : float
        """
        names = ["predicted", "se", "ci_lower", "ci_upper"]
        columns = ["mean", *(f"mean_{name}" for name in names[1:])] if self._which is None else names
        return pd.DataFrame(np.column_stack([self.predicted, self.se, self.conf_int(alpha)]), self.row_labels, columns)
