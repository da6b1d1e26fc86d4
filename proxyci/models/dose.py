"""The effect of a continuous exposure on a hidden outcome."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from proxyci.arguments import extends
from proxyci.design.dose import DoseRoles, terms_at
from proxyci.estimands.dose.estimand import DoseResponse
from proxyci.estimands.dose.positivity import check_varies
from proxyci.exceptions import ProxyCIError
from proxyci.formulas.syntax import parse, parse_right
from proxyci.frames.source import formula_scope
from proxyci.models.base import called_functions
from proxyci.models.equation import NOT_SHARED, EquationModel
from proxyci.models.hidden import ProxyOutcomeATE
from proxyci.models.keywords import read_model
from proxyci.numerics.arrays import Array, quantiles
from proxyci.numerics.splines import Spline
from proxyci.results.dose import DoseResults
from proxyci.study import EquationStudy
from proxyci.study.counts import value_counts


def _read_range(given: Any, points: Array, counts: Array) -> tuple[float, float]:
    if given is None:
        low, high = quantiles(points, [0.05, 0.95], counts)
        if low == high:
            raise ProxyCIError(
                f"Nine tenths of the doses or more are {low:g}, so the curve has no default range. Give dose_range=, "
                "or choose the other rows with subset=."
            )
        return low, high
    ends = list(given) if np.iterable(given) else []
    if len(ends) != 2 or not all(isinstance(end, Real) and math.isfinite(end) for end in ends) or ends[0] >= ends[1]:
        raise ProxyCIError(f"dose_range must be two finite numbers, the lower first, not {given!r}.")
    if ends[0] >= points[-1] or ends[1] <= points[0]:
        raise ProxyCIError(
            f"dose_range={given!r} lies outside the doses, which run from {points[0]:g} to {points[-1]:g}. Give it in "
            "the dose's own units."
        )
    return float(ends[0]), float(ends[1])


class ProxyOutcomeDose(EquationModel[DoseResults]):
    """The effect of a continuous exposure on an outcome that is seen through imperfect proxies.

    Build it with `from_formula`.
    """

    _results_class = _continuous_class = DoseResults

    @classmethod
    @extends(ProxyOutcomeATE.from_formula, without=NOT_SHARED)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        proxies: Any,
        dose_range: Any = None,
        outcome: str | None = None,
        **common: Any,
    ) -> ProxyOutcomeDose:
        """Build the model.

        Parameters
        ----------
        formula : str
            The dose and its confounders, as ``"dose ~ age + C(race)"``. The Riesz representer is fitted on those
            terms, a spline of the dose, and their products.
        dose_range : pair of floats, optional
            Where the curve is wanted. By default from the 5th to the 95th percentile of the observations.
        outcome : str, optional
            The hidden outcome's regression, as ``"~ dose * sex + age"``. By default ``dose + dose_spline(dose)``, the
            formula's right side and every term of ``measurement``. It is a logit, unless the outcome is continuous.
        data, proxies, **common
            As in `ProxyOutcomeATE.from_formula`.

        Returns
        -------
        ProxyOutcomeDose
        """
        regression = None if outcome is None else parse_right(outcome, "outcome")
        roles = DoseRoles(formula=parse(formula, "formula"), outcome=regression)
        study, rule = read_model(EquationStudy, roles, data, proxies=proxies, **common)
        check_varies(study)
        (terms,) = study.models["dose"]
        doses = value_counts(terms.columns[0], study.survey.counts)
        spline = Spline.place(*doses)
        curve = spline.between(*_read_range(dose_range, *doses))
        scope = formula_scope(common.get("eval_env"), 2)
        estimand = DoseResponse(spline, curve, terms_at(terms, curve.projection()[0], scope).matrix())
        # A shift calls the regression's functions again, perhaps far from where they were defined.
        functions = called_functions(outcome or "", scope)
        return cls._build(study, _rule=rule, _estimand=estimand, _functions=functions)
