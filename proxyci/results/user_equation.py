"""The results of the user's own estimating equation."""

from __future__ import annotations

from proxyci.results import wording
from proxyci.results.proxy import ProxyResults
from proxyci.study import EquationStudy


class ProxyEquationResults(ProxyResults[EquationStudy]):
    """A solved equation, as `ProxyEquation.fit` returns it. `params` holds its root."""

    @property
    def _title(self) -> str:
        return "Estimating equation with a hidden variable"

    def _model_facts(self) -> wording.Facts:
        return [("Given", self._study.outcome.formula)]
