"""The average effect on an observed outcome, where the treatment or a confounder is seen only through proxies."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from proxyci.arguments import extends
from proxyci.core.law import HiddenLaw
from proxyci.design.causal import ConfounderRoles, TreatmentRoles, treatment_name
from proxyci.estimands.causal import CompletedMeans, completed
from proxyci.exceptions import ProxyCIError
from proxyci.methods import Plan
from proxyci.models.equation import EquationModel
from proxyci.models.fitting import ProxyModel
from proxyci.models.hidden import ProxyOutcomeATE
from proxyci.models.keywords import read_model
from proxyci.results.causal import ProxyEffectResults
from proxyci.study import EquationStudy


def _check_discrete(support: Any) -> None:
    if isinstance(support, str) and support == "continuous":
        raise ProxyCIError(
            "A hidden treatment or confounder must be discrete: the proxies of a continuous one give its mean, and the "
            "treatment and outcome models need more. Give support= its classes."
        )


class _EffectModel(EquationModel[ProxyEffectResults]):
    _results_class = ProxyEffectResults
    _estimand = CompletedMeans()

    @property
    def endog_names(self) -> str:
        """The outcome's name, under which statsmodels' tables list the results."""
        return self._study.observed["response"].name

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.endog_names} {self._study.models['outcome'][0].formula}, nobs={self.nobs}>"
        )

    @property
    def _arms(self) -> tuple[str, ...]:
        return completed(self._study).treatment.levels

    @extends(ProxyModel.fit, without=("omega",))
    def fit(self, method: str | None = None, **options: Any) -> ProxyEffectResults:
        """Estimate the effect. The model is left as it was.

        The error of the fitted treatment and outcome models is in the covariance, whichever ``cov_type`` is chosen.

        Parameters
        ----------
        method : str, optional
            As in `ProxyOutcomeATE.fit`, with the same default.
        **options
            Any other keyword of `ProxyOutcomeATE.fit`, but ``omega``, ``propensity_learner`` and ``outcome_learner``.
            ``propensity`` is for a hidden treatment alone, and holds the chances of the true one.

        Returns
        -------
        ProxyEffectResults
        """
        for keyword in ("propensity_learner", "outcome_learner"):
            if options.get(keyword) is not None:
                raise ProxyCIError(
                    f"{keyword}= cannot serve {type(self).__name__}: each row enters that model once for each value of "
                    f"{self._study.hidden!r}, with weights of either sign, and a learner needs positive ones. Make the "
                    "formula flexible instead, with splines and products."
                )
        if options.get("propensity") is not None and "treatment" in self._study.observed:
            raise ProxyCIError(
                f"propensity= cannot serve {type(self).__name__}: the chance of treatment depends on "
                f"{self._study.hidden!r}, which no row shows. If it does not, use ObservedOutcomeATE."
            )
        return ProxyModel.fit(self, method, **options)

    def _run(
        self, plan: Plan[EquationStudy], n_jobs: int | None, progress: bool | None, *, keep_cov_type: bool
    ) -> tuple[ProxyEffectResults, HiddenLaw[Any]]:
        plan = replace(plan, equation=CompletedMeans(plan.clip))
        return super()._run(plan, n_jobs, progress, keep_cov_type=keep_cov_type)


class ProxyTreatmentATE(_EffectModel):
    """The average effect, on an observed outcome, of a treatment that is seen through imperfect proxies.

    Build it with `from_formula`.
    """

    @classmethod
    @extends(ProxyOutcomeATE.from_formula)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        proxies: Any,
        outcome: str,
        outcome_type: str | None = None,
        reference: Any = None,
        given: str | None = None,
        **common: Any,
    ) -> ProxyTreatmentATE:
        """Build the model.

        Parameters
        ----------
        formula : str
            The treatment model, as ``"A ~ age"``. Its left side names the hidden treatment, whose arms are the values
            of ``support``. A column of that name is not read.
        outcome, outcome_type
            As in `ObservedOutcomeATE.from_formula`. Rows that lack the outcome are dropped only if another keyword,
            such as ``measurement``, reads it.
        reference : optional
            The control arm, by default 0 or the lowest value.
        given : str, optional
            Further terms for the working model of the hidden variable, which has the outcome and every covariate.
        data, proxies, **common
            As in `ProxyOutcomeATE.from_formula`, of the treatment. ``measurement`` may name the outcome, for recall
            bias.

        Returns
        -------
        ProxyTreatmentATE
        """
        _check_discrete(common.get("support"))
        own = {"outcome": outcome, "outcome_type": outcome_type, "reference": reference, "keywords": common}
        roles = TreatmentRoles(hidden=treatment_name(formula), given=given, formula=formula, **own)
        study, rule = read_model(EquationStudy, roles, data, proxies=proxies, **common)
        return cls._build(study, _rule=rule)


class ProxyConfounderATE(_EffectModel):
    """The average treatment effect on an observed outcome, adjusted for a confounder that is seen through proxies.

    Build it with `from_formula`.
    """

    @classmethod
    @extends(ProxyOutcomeATE.from_formula)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        hidden: str,
        proxies: Any,
        outcome: str,
        outcome_type: str | None = None,
        reference: Any = None,
        given: str | None = None,
        **common: Any,
    ) -> ProxyConfounderATE:
        """Build the model.

        Parameters
        ----------
        formula : str
            The treatment model, as ``"A ~ age + U"``.
        hidden : str
            The confounder's name in the formulas, where it is a number: write ``C(U)`` for over two classes. A column
            of that name is not read.
        outcome, outcome_type, given
            As in `ProxyTreatmentATE.from_formula`.
        reference : optional
            As in `ProxyOutcomeATE.from_formula`.
        data, proxies, **common
            As in `ProxyOutcomeATE.from_formula`, of the confounder. ``measurement`` may name the treatment or the
            outcome.

        Returns
        -------
        ProxyConfounderATE
        """
        _check_discrete(common.get("support"))
        own = {"outcome": outcome, "outcome_type": outcome_type, "reference": reference, "keywords": common}
        roles = ConfounderRoles(hidden=hidden, given=given, formula=formula, **own)
        study, rule = read_model(EquationStudy, roles, data, proxies=proxies, **common)
        return cls._build(study, _rule=rule)
