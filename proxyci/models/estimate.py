"""What the models share that estimate something by a method: the way from the keywords of ``fit`` to an estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from proxyci.core.equation import Equation
from proxyci.core.law import HiddenLaw
from proxyci.laws.classes import Settings
from proxyci.methods import Method, Plan, estimate_means, prepare
from proxyci.models.base import Model
from proxyci.models.keywords import read_plan
from proxyci.numerics.parallel import numerics
from proxyci.results.estimands import parameters
from proxyci.study.studies import S

M = TypeVar("M", bound="EstimateModel[Any]")


class EstimateModel(Model[S]):
    """Its estimand is an equation, or else each arm's mean in the whole population or in that of one arm."""

    _population: int | None = None
    _estimand: Equation[Any] | None = None

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        return parameters(self._study, self._population, self._estimand).names

    @property
    def _arms(self) -> tuple[str, ...]:
        """Those to which ``propensity`` and ``clip`` refer."""
        return self._study.grouping.levels

    def _planned(
        self: M, method: Method[Any], settings: Settings, given: Mapping[str, Any], *, drawn: bool = False
    ) -> tuple[M, Plan[Any]]:
        """Read the keywords that every such model takes. Return the model to fit, whose rows they may rearrange."""
        model, cov_type = self._clustered(given["cov_type"], given["cov_kwds"], drawn=drawn)
        study, plan = read_plan(model._study, method, self._arms, **given)
        cov_type = method.default_cov_type(settings) if cov_type is None else cov_type
        plan = replace(plan, cov_type=cov_type, settings=settings, population=self._population, equation=self._estimand)
        return model._on(study), plan

    def _solved(self, plan: Plan[S], n_jobs: int | None, progress: bool | None) -> tuple[Any, HiddenLaw[Any]]:
        """Check the plan and carry it out. Return the estimate, and the law behind it."""
        plan.check()
        with numerics():
            sample, place, law = prepare(self._study, plan)
            return estimate_means(sample, place, plan, law, n_jobs, progress), law
