"""The average effect on an observed outcome."""

from __future__ import annotations

from typing import Any

from proxyci.arguments import extends, strict
from proxyci.design.build import observed_study
from proxyci.design.sampling import Sampling
from proxyci.frames.source import formula_scope
from proxyci.laws.classes import Settings
from proxyci.methods import AIPW
from proxyci.models import reach
from proxyci.models.estimate import EstimateModel
from proxyci.models.keywords import arguments
from proxyci.results import EffectResults
from proxyci.study import ObservedStudy


class ObservedOutcomeATE(EstimateModel[ObservedStudy]):
    """The average treatment effect on an observed outcome, by augmented inverse probability weighting.

    On a proxy it is the paper's naive estimator, and on the true outcome its oracle. Build it with
    `from_formula`.

    Examples
    --------
    >>> from proxyci import ObservedOutcomeATE, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(20000, seed=1)
    >>> res = ObservedOutcomeATE.from_formula("A ~ C", df, outcome="W ~ A + C").fit()
    >>> print(res.params["ATE"].round(1))
    0.5
    """

    @classmethod
    @extends(Sampling)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        outcome: str,
        outcome_type: str | None = None,
        reference: Any = None,
        eval_env: Any = None,
        **sampling: Any,
    ) -> ObservedOutcomeATE:
        """Build the model.

        Parameters
        ----------
        formula, data
            As in `ProxyOutcomeATE.from_formula`.
        outcome : str
            The outcome model, as ``"W ~ A + C"``, or a column's name for the treatment and the formula's
            right side. Rows that lack the outcome are kept, and those that have it are weighted to stand for them.
        outcome_type : {"binary", "ordinal", "continuous"}, optional
            Fitted by a logit, a multinomial logit or least squares. By default, ordinal for at most ten
            whole numbers or ordered words.
        reference, eval_env, **sampling
            As in `ProxyOutcomeATE.from_formula`.

        Returns
        -------
        ObservedOutcomeATE
        """
        scope = formula_scope(eval_env, 2)
        study = observed_study(
            formula, data, scope, outcome=outcome, outcome_type=outcome_type, reference=reference, **sampling
        )
        return cls._build(study)

    @strict
    def fit(
        self,
        *,
        cov_type: str | None = None,
        cov_kwds: Any = None,
        n_folds: int | None = None,
        seed: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        n_boot: int | None = None,
        n_repeats: int = 1,
        folds: Any = None,
        propensity: Any = None,
        propensity_learner: Any = None,
        outcome_learner: Any = None,
        clip: float | None = None,
        start_params: Any = None,
    ) -> EffectResults[ObservedStudy]:
        """Estimate the effect. The model is left as it was.

        Parameters
        ----------
        cov_type, cov_kwds, n_folds, seed, n_jobs, progress, n_boot, n_repeats, folds, propensity, propensity_learner
            As in `ProxyOutcomeATE.fit`.
        outcome_learner : regressor or classifier, optional
            Fits the outcome from its formula's columns, in each arm. A classifier needs a discrete outcome.
        clip, start_params
            As in `ProxyOutcomeATE.fit`.

        Returns
        -------
        EffectResults
        """
        given = arguments(locals())
        model, plan = self._planned(AIPW, Settings(), given)
        estimate, _ = model._solved(plan, n_jobs, progress)
        results = EffectResults(model, plan, estimate, list(model._study.notes))
        return self._announced(results, reach.of_plan(model._study, plan), **given)
