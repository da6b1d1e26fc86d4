"""A regression in which one variable is seen only through proxies."""

from __future__ import annotations

from typing import Any

from proxyci.arguments import extends
from proxyci.design.build import equation_study
from proxyci.design.glm import RegressionRoles
from proxyci.estimands.glm import Coefficients
from proxyci.formulas.syntax import parse
from proxyci.models.equation import NOT_SHARED, EquationModel
from proxyci.models.hidden import ProxyOutcomeATE
from proxyci.models.keywords import read_model
from proxyci.results.glm import ProxyGLMResults


class ProxyGLM(EquationModel[ProxyGLMResults]):
    """A generalised linear model whose outcome, or one of whose regressors, is seen through imperfect proxies.

    Build it with `from_formula`.
    """

    _results_class = _continuous_class = ProxyGLMResults

    @classmethod
    @extends(ProxyOutcomeATE.from_formula, without=NOT_SHARED)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        hidden: str,
        proxies: Any,
        family: Any = None,
        given: str | None = None,
        **common: Any,
    ) -> ProxyGLM:
        """Build the model.

        Parameters
        ----------
        formula : str
            The regression, as ``"Y ~ dose + age"``.
        hidden : str
            The hidden variable's name in the formula. A column of that name is not read.
        family : statsmodels family, optional
            By default binomial for a left side of two values, and otherwise Gaussian.
        given : str, optional
            Further terms for the working model of the hidden variable, which has every observed term of the formula.
        data, proxies, **common
            As in `ProxyOutcomeATE.from_formula`.

        Returns
        -------
        ProxyGLM
        """
        roles = RegressionRoles(hidden=hidden, given=given, formula=parse(formula, "formula"))
        study, rule = read_model(equation_study, roles, data, proxies=proxies, **common)
        if family is None:
            from statsmodels.genmod import families

            response = study.observed.get("response")
            levels = study.support.labels if response is None else response.levels or ()
            family = families.Binomial() if len(levels) == 2 else families.Gaussian()
        return cls._build(study, _rule=rule, _estimand=Coefficients(family))
