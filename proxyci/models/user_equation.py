"""The user's own estimating equation, with one variable seen only through proxies."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from proxyci.arguments import extends
from proxyci.design.user_equation import FunctionRoles
from proxyci.estimands.user_equation import UserEquation
from proxyci.exceptions import ProxyCIError, announce
from proxyci.models.equation import NOT_SHARED, EquationModel
from proxyci.models.hidden import ProxyOutcomeATE
from proxyci.models.keywords import read_model
from proxyci.numerics.arrays import Array
from proxyci.results.user_equation import ProxyEquationResults
from proxyci.study import EquationStudy


def _read_start(start: Any) -> tuple[tuple[str, ...], Array]:
    named = isinstance(start, Mapping | pd.Series)
    try:
        values = np.atleast_1d(np.array([value for _, value in start.items()] if named else start, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise ProxyCIError(f"start must give a finite number for each parameter, as a list or a dict, not {start!r}.")
    return tuple(map(str, start.keys())) if named else tuple(f"x{i}" for i in range(len(values))), values


class ProxyEquation(EquationModel[ProxyEquationResults]):
    """Any estimating equation that you would solve if the hidden variable were seen.

    Parameters
    ----------
    psi : callable
        ``psi(theta, frame)`` returns an array with a row for each of the frame's, and a column for each parameter. The
        frame has the hidden column, set to one value, and the columns that ``given`` reads. Each row's values must come
        from that row alone, and be smooth in ``theta``. A continuous hidden variable must enter linearly.
    data : DataFrame or mapping
    hidden : str
        The hidden variable's name in the frame. A column of the data that has this name is not read.
    proxies : list
    given : str
        Every observed variable that ``psi`` reads, as the right side of a formula for the hidden variable. The proxies
        are assumed to be independent given the hidden variable and these.
    start : sequence or dict
        The starting values. A dict also names the parameters.
    **common
        As in `ProxyOutcomeATE.from_formula`.

    Examples
    --------
    >>> from proxyci import ProxyEquation, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(20000, seed=1)
    >>> def psi(theta, frame):
    ...     return frame.Y - theta[0]
    >>> res = ProxyEquation(psi, df, hidden="Y", proxies=["W", "Z", "V"], start={"prevalence": 0.5}).fit()
    >>> print(res.params.round(1).to_dict())
    {'prevalence': 0.5}
    """

    _results_class = _continuous_class = ProxyEquationResults

    @extends(ProxyOutcomeATE.from_formula, without=(*NOT_SHARED, "cls", "formula"))
    def __init__(
        self,
        psi: Callable[[Array, pd.DataFrame], Any],
        data: Any = None,
        *,
        hidden: str,
        proxies: Any,
        given: str = "~ 1",
        start: Any,
        **common: Any,
    ) -> None:
        if not callable(psi):
            raise ProxyCIError(f"psi must be a function of (theta, frame), not {psi!r}.")
        roles = FunctionRoles(hidden=hidden, given=given)
        self._study, self._rule = read_model(EquationStudy, roles, data, proxies=proxies, **common)
        self._estimand = equation = UserEquation(psi, *_read_start(start), roles.types)
        self._check_sampling()
        equation.check(self._study)
        announce(self._study.notes)
