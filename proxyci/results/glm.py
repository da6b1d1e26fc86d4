"""The results of a regression with a hidden variable."""

from __future__ import annotations

from proxyci.results.proxy import ProxyResults
from proxyci.study import EquationStudy


class ProxyGLMResults(ProxyResults[EquationStudy]):
    """A fitted regression, as `ProxyGLM.fit` returns it. `params` holds its coefficients."""

    @property
    def _title(self) -> str:
        return "Generalised linear model, hidden " + ("regressor" if "response" in self._study.observed else "outcome")
