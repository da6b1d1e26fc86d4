"""What the models share whose estimand is an equation, with the hidden variable anywhere in it."""

from __future__ import annotations

from typing import Any, TypeVar

from proxyci.arguments import extends
from proxyci.core.equation import Equation
from proxyci.models.fitting import ProxyModel, R
from proxyci.study import EquationStudy

M = TypeVar("M", bound="EquationModel[Any]")

OF_ARMS = ("propensity", "propensity_learner", "outcome_learner", "clip", "omega")
"""The keywords of ``fit`` that only an effect of observed arms on a hidden outcome has a use for."""
NOT_SHARED = ("outcome", "reference")
"""The keywords of `ProxyOutcomeATE.from_formula` that a model takes only if it names them itself."""


class EquationModel(ProxyModel[EquationStudy, R]):
    """A subclass gives ``from_formula``, which sets the estimand."""

    _estimand: Equation[EquationStudy]

    def _without_rows(self: M) -> M:
        bare = super()._without_rows()
        bare._estimand = self._estimand.without_rows()
        return bare

    @extends(ProxyModel.fit, without=OF_ARMS)
    def fit(self, method: str | None = None, **options: Any) -> R:
        """Solve the estimating equation. The model is left as it was.

        Parameters
        ----------
        method : str, optional
            As in `ProxyOutcomeATE.fit`, with the same default.
        **options
            Any other keyword of `ProxyOutcomeATE.fit`, but ``omega`` and those of its treatment and outcome models.

        Returns
        -------
        results
        """
        return super().fit(method, **options)
