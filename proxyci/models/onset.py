"""A hidden event that stays, seen through imperfect tests at visits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from proxyci.arguments import extends, strict
from proxyci.design.cohort.build import visit_study
from proxyci.design.cohort.times import follow_up_place
from proxyci.design.sampling import Sampling
from proxyci.estimands.risks import RiskCurves
from proxyci.frames.people import LongRows
from proxyci.frames.source import formula_scope
from proxyci.laws.classes.families import FAMILIES
from proxyci.laws.onset.hidden import OnsetLaw
from proxyci.methods import Plan, prepare
from proxyci.methods.onset import LIKELIHOOD
from proxyci.models import reach
from proxyci.models.base import Model
from proxyci.models.estimate import EstimateModel
from proxyci.models.keywords import arguments, read_method, read_settings
from proxyci.numerics.parallel import numerics
from proxyci.results.onset import LatentOnsetResults
from proxyci.results.risks import RiskResults
from proxyci.study.visits import VisitStudy

M = TypeVar("M", bound="_VisitModel")


class _VisitModel(Model[VisitStudy]):
    _long: LongRows | None = None

    def _by_person(self, values: Any, keyword: str) -> Any:
        """Read a keyword of ``fit`` that may have a value for each row of the data, or a dict of such."""
        if isinstance(values, Mapping):
            return {key: self._by_person(own, keyword) for key, own in values.items()}
        return values if self._long is None else self._long.by_person(values, self._study.origin, keyword)

    def _without_rows(self: M) -> M:
        bare = super()._without_rows()
        bare._long = None
        return bare

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: hazard {self._study.hazard.formula}, nobs={self.nobs}>"


class ProxyOutcomeRisk(_VisitModel, EstimateModel[VisitStudy]):
    """A treatment's effect on the risk of an event that begins unseen, and is tested for at visits.

    Build it with `from_formula`.
    """

    @classmethod
    @extends(Sampling)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        proxies: Any,
        id: Any = "id",
        time: Any = "visit",
        hazard: str | None = None,
        link: str = "logit",
        baseline: Any = 0,
        horizon: Any = None,
        grid: Any = None,
        measurement: Any = None,
        auxiliary: Any = None,
        order_by: str | None = None,
        validation: Any = None,
        accuracy: Any = None,
        reference: Any = None,
        eval_env: Any = None,
        **sampling: Any,
    ) -> ProxyOutcomeRisk:
        """Build the model. The data are copied, and never changed.

        Parameters
        ----------
        formula : str
            The treatment model, as ``"A ~ age"``. The treatment and the covariates are fixed for each person, and need
            be given in only one of their rows.
        data : DataFrame or mapping, optional
            A row for each person and visit, in any order. A missed visit has no row, or blank results. Two rows at one
            time are two tests.
        proxies : list of str
            The columns of one binary test or more.
        id, time : str or array_like
            The person, and the time as numbers or durations.
        hazard : str, optional
            The hazard's formula, as ``"~ A * visit + age"``. By default the treatment, the formula's right side and
            every term of ``measurement``. Each time has its own intercept, unless the formula reads the time.
        link : {"logit", "cloglog"}
            The second gives proportional hazards.
        baseline : number or duration
            Results at this time are of prevalent cases. If there are none, everyone is taken as free of the event then.
        horizon : number or duration, optional
            The time of the risks in ``params``, by default the last. Later results still inform them.
        grid : list, number or duration, optional
            The times to which irregular ones are rounded, or the step between them. A result that is over half a step
            beyond the last is not used.
        measurement : str or dict, optional
            What the tests' accuracy depends on, of the treatment and the covariates. A stated accuracy does not vary.
        auxiliary : str or list of str, optional
            Columns or terms that may follow the treatment, and that explain missed visits and drop-out. They are never
            adjusted for. One that is fixed for a person enters the hazard and the tests' errors. One that changes over
            visits enters inverse probability weights of attendance.
        order_by : str, optional
            ``"-W"`` says that the lower value of that test is its positive result.
        validation : str or array_like, optional
            The true state at the visits where it was checked, as 0 and 1, and blank elsewhere.
        accuracy, reference, eval_env, **sampling
            As in `ProxyOutcomeATE.from_formula`, with the person as the unit. ``subset`` may also choose visits.

        Returns
        -------
        ProxyOutcomeRisk
        """
        given = arguments(locals())
        del given["formula"], given["data"], given["horizon"], given["eval_env"]
        study, long = visit_study(formula, data, formula_scope(eval_env, 2), FAMILIES, effect=True, **given)
        return cls._build(study, _long=long, _estimand=RiskCurves(follow_up_place(study.schedule, horizon, "horizon")))

    @strict
    def fit(
        self,
        method: str | None = None,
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
        clip: float | None = None,
        max_iter: int = 500,
        start_params: Any = None,
    ) -> RiskResults:
        """Estimate the risks. The model is left as it was.

        Parameters
        ----------
        method : {"pooled", "likelihood"}, optional
            The first, which is the default, survives a wrong hazard or a wrong treatment model. The second standardises
            the fitted hazard.
        cov_type : {"stacked", "bootstrap", "cluster"}, optional
        cov_kwds, n_folds, seed, n_jobs, progress, n_boot, n_repeats, folds, propensity, propensity_learner
            As in `ProxyOutcomeATE.fit`. What is given by row has a value for each row of the data, or for each person
            in the order of their ids. The bootstrap draws people.
        clip, max_iter, start_params
            As in `ProxyOutcomeATE.fit`.

        Returns
        -------
        RiskResults
        """
        given = arguments(locals())
        by_person = {key: self._by_person(given[key], key) for key in ("cov_kwds", "folds", "propensity")}
        model, plan = self._planned(read_method(self._study, method)[0], read_settings(max_iter), given | by_person)
        study, (estimate, law) = model._study, model._solved(plan, n_jobs, progress)
        assert isinstance(law, OnsetLaw)
        results = RiskResults(model, plan, estimate, list(study.notes))
        latent = LatentOnsetModel._derive(study, **self._origins)
        results.latent = LatentOnsetResults(latent, law.fit, list(study.notes))
        return self._announced(results, reach.of_visits(study) | reach.of_plan(study, plan), **given)


class LatentOnsetModel(_VisitModel):
    """A discrete-time hazard of an event that is seen through imperfect tests at visits.

    Build it with `from_formula`.
    """

    @classmethod
    @extends(ProxyOutcomeRisk.from_formula, without=("hazard", "horizon", "auxiliary", "reference"))
    def from_formula(cls, formula: str, data: Any = None, *, proxies: Any, **common: Any) -> LatentOnsetModel:
        """Build the model.

        Parameters
        ----------
        formula : str
            The hazard's covariates, as ``"~ age"``, or ``"~ 1"`` for none. Each time has its own intercept, unless the
            formula reads the time. A prevalence at the baseline has coefficients of its own.
        data, proxies, **common
            As in `ProxyOutcomeRisk.from_formula`. A person with no result at all is dropped.

        Returns
        -------
        LatentOnsetModel
        """
        scope = formula_scope(common.pop("eval_env", None), 2)
        given: dict[str, Any] = {"id": "id", "time": "visit", "link": "logit", "baseline": 0, "grid": None} | common
        study, long = visit_study(formula, data, scope, FAMILIES, effect=False, proxies=proxies, **given)
        return cls._build(study, _long=long)

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        return list(self._study.hazard.names)

    @strict
    def fit(
        self, *, max_iter: int = 500, start_params: Any = None, cov_type: str | None = None, cov_kwds: Any = None
    ) -> LatentOnsetResults:
        """Maximise the likelihood.

        Parameters
        ----------
        max_iter, start_params, cov_kwds
            As in `ProxyOutcomeRisk.fit`.
        cov_type : {"sandwich", "cluster"}, optional

        Returns
        -------
        LatentOnsetResults
        """
        model = self._sandwiched(cov_type, self._by_person(cov_kwds, "cov_kwds"))
        study, settings = model._study, read_settings(max_iter)
        with numerics():
            law = prepare(study, Plan(method=LIKELIHOOD, settings=settings))[2]
        assert isinstance(law, OnsetLaw)
        results = LatentOnsetResults(model, law.fit, list(study.notes))
        return self._announced(results, reach.of_visits(study), start_params=start_params)
