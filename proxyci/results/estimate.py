"""The results of any estimand that the core has solved."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from proxyci.core.estimand import Estimate, Parameters
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.suite import effect_checks
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.exceptions import Note
from proxyci.frames.index import frame_by_row
from proxyci.methods import Plan
from proxyci.nuisance import learners
from proxyci.numerics.arrays import Array
from proxyci.report.table import count
from proxyci.results import brief, estimands, wording
from proxyci.results.base import Fitted, Results, bare_rule
from proxyci.results.checks import UNTESTABLE
from proxyci.results.storage import Absent
from proxyci.study import ObservedStudy, Study
from proxyci.study.studies import S

R = TypeVar("R", bound="EstimateResults[Any]")


class EstimateResults(Results[S]):
    """A subclass gives the title and the words of its summary, and what is particular to its estimand."""

    _is_causal = False
    """Whether the estimates are effects, which assume that no confounder is left out."""

    def __init__(self, model: Fitted[S], options: Plan[S], estimate: Estimate, notes: list[Note]) -> None:
        self.model, self._options, self._estimate = model, options, estimate
        self._sample_counts = wording.count_sample(self._study)
        self._folds = (0, 0) if options.folds is None else (len(np.unique(options.folds[0])), len(options.folds))
        self._notes = (*notes, *estimate.notes, *self._own_notes())

    def _own_notes(self) -> list[Note]:
        """Warn of the estimates' values."""
        return []

    def _with(self: R, estimate: Estimate, study: Study | None = None) -> R:
        """Stand another estimate in this one's place, for its tables alone. A ``study`` names its outcome otherwise."""
        other: Any = copy.copy(self)
        other.model, other._estimate = copy.copy(self.model), estimate
        other.model._study = study or self._study
        return other

    def _naive_estimators(self: R) -> dict[str, Callable[[], R]]:
        """By proxy, give what estimates as if that proxy had no error."""
        return {}

    @property
    def _has_ratios(self) -> bool:
        """Whether ``effects()`` has each arm's risk ratio, with no more said."""
        return False

    @property
    def _uses_propensity(self) -> bool:
        return self._options.method.uses_propensity(self._study)

    def _effect_rows(self, alpha: float) -> pd.DataFrame:
        return self._table(alpha).iloc[: self._parameters.n_effects]

    @property
    def _bare_estimate(self) -> Any:
        """The estimate without what it has by row."""
        empty = np.empty((0, 0))
        bare = replace(self._estimate, influence=empty, omega=None, scale_influence=None)
        return replace(bare, propensity=empty) if isinstance(bare, ArmEstimate) else bare

    @property
    def _parameters(self) -> Parameters:
        return estimands.parameters(self._study, self._options.population, self._options.equation)

    @property
    def _values(self) -> Array:
        return self._parameters.matrix @ self._estimate.beta.ravel()

    @property
    def _covariance(self) -> Array:
        matrix = self._parameters.matrix
        return matrix @ self._estimate.covariance @ matrix.T

    @property
    def df_resid(self) -> float:
        """The design's degrees of freedom: clusters less strata, or infinite without either."""
        return self._estimate.df

    def _table(self, alpha: float) -> pd.DataFrame:
        return estimands.linear_table(self._estimate, self._parameters.matrix, self._names, alpha)

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self._options.method.name

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated."""
        return self._options.cov_type

    @property
    def influence(self) -> pd.DataFrame:
        """The influence values φ by row and parameter, on the input's index.

        Their weighted mean is zero, and they are not multiplied by the sampling weights. Under
        ``cov_type="stacked"`` they include the terms for the fitted nuisances.
        """
        names, matrix, _ = self._parameters
        return frame_by_row(self._rows("influence").origin, matrix @ self._estimate.influence, names)

    @property
    def bootstrap_draws(self) -> pd.DataFrame | None:
        """The parameters in each bootstrap draw, NaN for a failed one. None without the bootstrap."""
        draws = self._estimate.draws
        return None if draws is None else pd.DataFrame(draws @ self._parameters.matrix.T, columns=self._names)

    def _checked_effect(self) -> ChangeInEffect[S]:
        """Give the effects, as the checks take them."""
        study, (names, matrix, effects) = self._rows("diagnostics()"), self._parameters
        # Findings quote the first, which should not be an intercept.
        order = sorted(range(effects), key=lambda i: self._options.equation is not None and names[i] == "Intercept")
        names = [names[i] for i in order]
        return ChangeInEffect.of(study, self._options, self._estimate, names, matrix[order], self._call)

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        return effect_checks(self._checked_effect())

    def _untestable(self) -> tuple[str, ...]:
        return UNTESTABLE[:2] if self._is_causal else ()

    @property
    def _meaning(self) -> str:
        """What the parameters are, in a sentence."""
        return "The parameters solve the estimating equation that the hidden variable itself would give."

    def _model_facts(self) -> wording.Facts:
        """Describe the formulas."""
        return []

    def _method_facts(self) -> wording.Facts:
        """Describe the estimator and its models."""
        study, plan, (folds, splits), df = self._study, self._options, self._folds, self.df_resid
        failed = 0 if self._estimate.draws is None else int(np.isnan(self._estimate.draws[:, 0]).sum())
        covariance = plan.cov_type
        if covariance == "bootstrap" and "replicate_weights" in study.survey.names:
            covariance = f"refitted in each replicate ({count(failed)} failed)"
        elif covariance == "bootstrap":
            covariance += f" ({count(plan.n_boot)} draws, {count(failed)} failed)"
        facts = [
            ("Method", plan.method.shown or plan.method.name),
            ("Covariance", covariance + (f", {count(df)} design df" if np.isfinite(df) else "")),
            *self._model_facts(),
        ]
        if study.auxiliary is not None:
            facts.append(("Auxiliary", f"{', '.join(study.auxiliary.names)}; given them, Y {study.outcome.formula}"))
        if names := dict.fromkeys(learners.name(own) for own in plan.proxy_learners if own is not None):
            facts.append(("Proxy laws", f"learned by {', '.join(names)}"))
        if folds:
            facts.append(("Cross-fitting", f"{folds} folds" + (f", {splits} splits" if splits > 1 else "")))
        return facts + ([] if plan.clip is None else [("Propensities clipped", f"at {plan.clip:g}")])

    def _facts(self) -> wording.Facts:
        gaps = self._sample_counts.incomplete * isinstance(self._study, ObservedStudy)
        return [
            *super()._facts(),
            *[("Outcome missing", f"{count(gaps)} rows, by inverse probability weights")] * (gaps > 0),
            *self._method_facts(),
        ]

    def _method_remarks(self) -> list[str]:
        """Say what the method assumes, and how its intervals are made."""
        return []

    def _remarks(self, request: brief.Request) -> list[str]:
        return [self._meaning, *self._method_remarks(), *super()._remarks(request)]

    def _assumed(self) -> list[str]:
        text = self._options.method.assumptions(self._study, whole=False)
        return [text + " No confounder may be left out." * self._is_causal]

    def _drop_rows(self) -> None:
        super()._drop_rows()
        self._estimate, self._options = self._bare_estimate, _bare_plan(self._options)


def _bare_plan(plan: Plan[S]) -> Plan[S]:
    """Forget what is given by row, and the user's learners and functions, which may hold the data."""

    def emptied(values: Array | None) -> Array | None:
        return None if values is None else np.empty((0, 0))

    def named(learner: object) -> Absent | None:
        return None if learner is None else Absent(learners.name(learner))

    return replace(
        plan,
        rule=bare_rule(plan.rule),
        equation=plan.equation and plan.equation.without_rows(),
        bases=(),
        folds=emptied(plan.folds),
        propensity=emptied(plan.propensity),
        omega=emptied(plan.omega),
        propensity_learner=named(plan.propensity_learner),
        outcome_learner=named(plan.outcome_learner),
        validation_learner=named(plan.validation_learner),
        proxy_learners=tuple(map(named, plan.proxy_learners)),
    )
