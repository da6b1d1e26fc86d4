"""A regression in which one variable is seen only through proxies."""

from __future__ import annotations

from typing import Any

from proxyci.arguments import extends
from proxyci.design.glm import RegressionRoles, sampled_on_outcome, settle_family
from proxyci.estimands.glm import Coefficients
from proxyci.formulas.syntax import parse
from proxyci.models.equation import NOT_SHARED, EquationModel
from proxyci.models.hidden import ProxyOutcomeATE
from proxyci.models.keywords import read_model
from proxyci.results.glm import ProxyGLMResults
from proxyci.study import EquationStudy
from proxyci.study.family import build_family, family_recipe


class ProxyGLM(EquationModel[ProxyGLMResults]):
    """A generalised linear model whose outcome, or one of whose regressors, is seen through imperfect proxies.

    Build it with `from_formula`.

    Examples
    --------
    >>> from proxyci import ProxyGLM, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(20000, seed=1)
    >>> res = ProxyGLM.from_formula("Y ~ A + C", df, hidden="Y", proxies=["W", "Z", "V"]).fit()
    >>> res.effects().columns.name, list(res.effects().index)
    ('odds ratio', ['A', 'C'])
    """

    _estimand: Coefficients
    _named: tuple[str, ...]
    """Those of ``offset`` and ``exposure`` that were given as a column's name."""
    formula: str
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
        offset: Any = None,
        exposure: Any = None,
        given: str | None = None,
        **common: Any,
    ) -> ProxyGLM:
        """Build the model.

        Parameters
        ----------
        formula : str
            The regression, as ``"Y ~ dose + age"``. The hidden variable is the whole left side, or stands in any terms
            on the right. There it is a number, or a factor if ``support`` has words or it is written ``C(U)``.
        hidden : str
            The hidden variable's name in the formula. A column of that name is not read.
        family : statsmodels family, optional
            With any link. By default binomial for a left side of two values, and otherwise Gaussian. Of two values,
            the higher is the binomial's event.
        offset, exposure : str or array_like, optional
            What is added to the linear predictor: ``offset`` as it is, and under the log link the logarithm of
            ``exposure``, such as the time at risk.
        given : str, optional
            Further terms for the working model of the hidden variable, which has every observed term of the formula.
        data, proxies, **common
            As in `ProxyOutcomeATE.from_formula`.

        Returns
        -------
        ProxyGLM
        """
        offsets = {key: value for key, value in (("offset", offset), ("exposure", exposure)) if value is not None}
        asked = None if family is None else family_recipe(family)
        parsed = parse(formula, "formula")
        roles = RegressionRoles(hidden=hidden, given=given, formula=parsed, family=asked, offsets=offsets)
        study, rule = read_model(EquationStudy, roles, data, proxies=proxies, **common)
        chosen, outcome = settle_family(study, asked)
        estimand = Coefficients(chosen, outcome, sampled_on_outcome(study, chosen, parsed))
        named = tuple(keyword for keyword, value in offsets.items() if isinstance(value, str))
        return cls._build(study, _rule=rule, _estimand=estimand, _named=named, formula=f"{parsed.left} {parsed.text}")

    def _check_sampling(self) -> None:
        """`sampled_on_outcome` has refused what the sample does not identify."""

    @property
    def family(self) -> Any:
        """The family of statsmodels, with its link."""
        return build_family(self._estimand.family)

    @property
    def endog_names(self) -> str:
        """The outcome's name, under which statsmodels' tables list the results."""
        response = self._study.observed.get("response")
        return self._study.hidden if response is None else response.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, hidden={self._study.hidden}, nobs={self.nobs}>"
