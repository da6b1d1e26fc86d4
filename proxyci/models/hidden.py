"""The average effect on a hidden outcome, and the fit that all such models share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

from proxyci.arguments import extends, strict
from proxyci.design import hidden_study
from proxyci.design.sampling import Sampling
from proxyci.design.trait import refuse_for_trait
from proxyci.diagnostics.truth import design_notes
from proxyci.exceptions import announce, check_choice
from proxyci.frames.scope import formula_scope
from proxyci.inference.estimator import Estimate, estimate_on
from proxyci.inference.learners import check_learner
from proxyci.inference.outcome_law import OutcomeLaw
from proxyci.inference.whole import whole_sample
from proxyci.latent import PROCEDURES, Functional
from proxyci.latent.families import FAMILIES
from proxyci.methods import LIKELIHOOD, Plan, prepare, trait
from proxyci.methods.classes import ClassLaw, class_law
from proxyci.models import keywords
from proxyci.models.base import Model
from proxyci.models.latent import LatentClassModel
from proxyci.models.trait import LatentTraitModel
from proxyci.numerics.parallel import numerics
from proxyci.results import ContinuousResults, LatentClassResults, LatentTraitResults, ProxyOutcomeResults
from proxyci.results.estimands import parameters
from proxyci.study import HiddenStudy
from proxyci.trait import TraitFit, all_measured

R = TypeVar("R", bound=ProxyOutcomeResults)


class HiddenOutcomeModel(Model[HiddenStudy], Generic[R]):
    """A subclass gives ``from_formula``, and so the estimand."""

    _population: int | None = None
    _results_class: type[R]
    _continuous_class: type[R]

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        return parameters(self._study, self._population)[0]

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
        n_boot: int = 500,
        n_repeats: int = 1,
        folds: Any = None,
        propensity: Any = None,
        propensity_learner: Any = None,
        outcome_learner: Any = None,
        validation_learner: Any = None,
        clip: float | None = None,
        basis: Any = None,
        n_basis: Any = None,
        omega: Any = None,
        nuisance: str = "projected",
        n_starts: int | None = None,
        penalty: float | None = None,
        bins: int | None = None,
        max_iter: int = 500,
        start_params: Any = None,
    ) -> R:
        """Estimate the effect. The model is left as it was.

        Parameters
        ----------
        method : {"validated", "efficient", "majority", "pooled", "likelihood"}, optional
            The proxies corrected by the checked rows, the least-variance bridge, the paper's weights, or one of
            two methods that give narrower intervals by trusting every proxy's model. By default the one that
            assumes least: "validated" with ``validation``, else "pooled" with ``dependence``, else "efficient" with
            three or more proxies, else "pooled" with ``accuracy``. For a continuous outcome, "efficient" trusts the
            anchor alone and is the default if there is one, "majority" takes the median of the proxies' own effects,
            "pooled" trusts them all and is the default otherwise, and "likelihood" is the MIMIC model.
        cov_type : {"influence", "stacked", "bootstrap", "cluster"}, optional
            The variance of φ, the sandwich over all estimating equations, or refits on resampled
            data. By default "influence", or "stacked" for the pooled and likelihood methods, and where some
            rows had almost no chance of a proxy. A continuous outcome has "stacked" where it can. With
            ``replicate_weights``, "bootstrap" refits in each replicate. "cluster" is the default with ``cov_kwds``.
        cov_kwds : dict, optional
            ``{"groups": clusters}``, as in statsmodels. It gives what ``groups`` of ``from_formula`` gives.
        n_folds : int, optional
            Folds for cross-fitting. By default five with a learner, and otherwise one, which is none.
        seed : int or None
            Seeds the starts, folds, learners and bootstrap.
        n_jobs : int, optional
            joblib's workers for folds and bootstrap draws. The result does not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default, for long work in a terminal or notebook.
        n_boot : int
            Draws of the bootstrap.
        n_repeats : int
            Splits into folds. Their estimates are averaged, and their spread adds to the variance.
        folds : array_like, optional
            Your own fold for each row of the data, with one column for each split.
        propensity : float or array_like, optional
            Known chances of the treated arm, as in a trial, or one column for each arm with the
            reference first. A data frame's columns are matched to the arms by name.
        propensity_learner : classifier, optional
            Fits the treatment from the formula's columns, in place of the logit.
        outcome_learner : regressor, optional
            Fits Ω from the outcome formula's columns, in each arm.
        validation_learner : classifier or regressor, optional
            For the validated method: predicts the checked outcome, in five folds, in place of a penalised logit.
            Its columns are the proxies, the arms, the covariates and, with three or more proxies, the
            classes' log odds by the proxies alone.
        clip : float, optional
            Holds propensities within [clip, 1 − clip].
        basis : str, callable, list of callables or dict by proxy, optional
            For the majority method: "indicator", "polynomial", "spline", "fourier", "radon-nikodym", or
            functions of an array of the proxy's values, to which a constant is added. By default
            polynomials for a Gaussian proxy and otherwise indicators, which a block always uses.
        n_basis : int or dict by proxy, optional
            The number of polynomial (by default, as many as classes), spline or Fourier functions (two more).
        omega : array_like or callable, optional
            Your own Ω, in place of ``method``: one value for each row of the data, or a function of a
            data frame of the proxies, in which levels that are words stand as 0, 1, 2, ...
        nuisance : {"projected", "joint", "two-step", "eigen"}
            How the proxies' laws are fitted: by equations that a wrong outcome model cannot bend, by maximum
            likelihood, by the paper's two-step EM, or by its eigendecomposition alone. Under the first,
            ``latent`` and the likelihood method keep the maximum likelihood fit.
        n_starts : int, optional
            Starts of the latent class fit. The default grows with the classes.
        penalty : float, optional
            Pseudo-observations added to each class. By default one if a proxy is binned, or if a fit with
            Gaussian proxies has no finite maximum, half for a block that rests on checked rows, and otherwise none.
        bins : int, optional
            The bins of a continuous proxy. By default they grow with the rows.
        max_iter : int
            The most Newton steps from one start.
        start_params : ignored
            statsmodels' MICE passes it. An effect needs no starting value.

        Returns
        -------
        ProxyOutcomeResults
            For a continuous outcome, its subclass `ContinuousResults`.

        Raises
        ------
        ProxyCIError
            If the options contradict each other, or the data cannot identify the effect.
        """
        model, cov_type = self._clustered(cov_type, cov_kwds)
        study = model._study
        if study.trait is not None:
            procedure = None if nuisance in ("projected", "joint") else nuisance
            refuse_for_trait(basis=basis, n_basis=n_basis, omega=omega, penalty=penalty, nuisance=procedure)
        chosen, reason = keywords.read_method(study, method, omega)
        check_learner("validation_learner", validation_learner, needs="regressor" if study.trait else None)
        check_choice("nuisance", nuisance, ("projected", *PROCEDURES))
        projected = nuisance == "projected"
        settings = keywords.read_settings("joint" if projected else nuisance, n_starts, penalty, bins, max_iter)
        shared = keywords.read_plan(
            study,
            chosen,
            seed=seed,
            n_jobs=n_jobs,
            n_folds=n_folds,
            n_repeats=n_repeats,
            folds=folds,
            propensity=propensity,
            propensity_learner=propensity_learner,
            outcome_learner=outcome_learner,
            clip=clip,
            n_boot=n_boot,
        )
        plan = replace(
            shared,
            cov_type=chosen.default_cov_type(settings) if cov_type is None else cov_type,
            population=self._population,
            rule=self._rule,
            settings=settings,
            bases=keywords.read_bases(study, chosen, basis, n_basis),
            omega=None if omega is None else keywords.read_omega(study, omega),
            projected=projected,
            validation_learner=validation_learner,
            reason=reason,
        )
        plan.check()
        keywords.check_width("validation_learner", validation_learner, self._study.designs())
        results = model._run(plan, n_jobs, progress, keep_cov_type=cov_type is not None)
        announce(results._notes[len(self._study.notes) :])
        return results

    def _run(self, plan: Plan[HiddenStudy], n_jobs: int | None, progress: bool | None, *, keep_cov_type: bool) -> R:
        study = self._study
        with numerics():
            sample, place, law = prepare(study, plan)
            if law.needs_sandwich and not (keep_cov_type or plan.has_learner) and "stacked" in plan.method.covariances:
                plan = replace(plan, cov_type="stacked")
            estimate = estimate_on(sample, place, plan, law, n_jobs, progress)
            if study.trait is not None:
                return self._continuous_results(plan, estimate, law)
            doubts = design_notes(study, plan, estimate) if plan.method.takes_law and plan.omega is None else []
        results = self._results_class(self, plan, estimate, [*study.notes, *doubts])
        if isinstance(law, ClassLaw):
            results.latent = self._latent_results(law)
        elif plan.method.takes_law:
            results.latent = self._fit_classes(plan)
        return results

    def _latent_results(self, law: ClassLaw) -> LatentClassResults:
        model = LatentClassModel._build(self._study, quiet=True, _rule=self._rule, **self._origins)
        return LatentClassResults(
            model,
            law.fit,
            (self._rule, law.plan.settings, law.plan.seed),
            [*self._study.notes, *law.fit.notes, *(law.doubts or ())],
        )

    def _fit_classes(self, plan: Plan[HiddenStudy]) -> LatentClassResults:
        """Fit the latent class law, for results whose method did not."""
        plan = plan.under(LIKELIHOOD)
        with numerics():
            return self._latent_results(class_law(whole_sample(self._rows(), plan)[0], plan, None))

    def _continuous_results(self, plan: Plan[HiddenStudy], estimate: Estimate, law: OutcomeLaw[HiddenStudy]) -> R:
        results = self._continuous_class(self, plan, estimate, list(self._study.notes))
        if isinstance(law, trait.TraitOutcome) and (law.fit.law.grid is not None or all_measured(self._study)):
            vars(results)["latent"] = self._trait_results(plan, law.fit)
        return results

    def _trait_results(self, plan: Plan[HiddenStudy], fit: TraitFit) -> LatentTraitResults:
        model = LatentTraitModel._build(self._study, quiet=True, **self._origins)
        return LatentTraitResults(model, fit, plan.settings, [*self._study.notes, *fit.notes])

    def _fit_trait(self, plan: Plan[HiddenStudy]) -> LatentTraitResults:
        """Fit a trait's whole law, for results whose method did not."""
        plan = plan if plan.method.takes_law else plan.under(trait.POOLED)
        with numerics():
            return self._trait_results(plan, cast("trait.TraitOutcome", prepare(self._rows(), plan)[2]).shaped())


class ProxyOutcomeATE(HiddenOutcomeModel[ProxyOutcomeResults]):
    """The average treatment effect on an outcome that is seen through imperfect proxies.

    Build it with `from_formula`.

    References
    ----------
    Guo, H., Ghassami, A., Shpitser, I. and Ogburn, E. L. Proximal causal inference for hidden
    outcomes. arXiv:2605.09849.

    Examples
    --------
    >>> from proxyci import ProxyOutcomeATE, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(20000, seed=1)
    >>> res = ProxyOutcomeATE.from_formula("A ~ C", data=df, proxies=["W", "Z", "V"]).fit()
    >>> print(res.params.round(1).to_dict())
    {'ATE': 0.6, 'POM0': 0.2, 'POM1': 0.8}
    """

    _results_class, _continuous_class = ProxyOutcomeResults, ContinuousResults

    @classmethod
    @extends(Sampling)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        proxies: Any,
        outcome: str | None = None,
        measurement: Any = None,
        families: Any = None,
        support: Any = (0, 1),
        support_by: Any = None,
        anchor: str | None = None,
        shape: str = "flexible",
        order_by: str | None = None,
        functional: Functional = "mean",
        labelling: str = "order",
        validation: Any = None,
        validation_prob: Any = None,
        accuracy: Any = None,
        dependence: Any = None,
        equal_loadings: bool = False,
        reference: Any = None,
        eval_env: Any = None,
        **sampling: Any,
    ) -> ProxyOutcomeATE:
        """Build the model. The data are copied, and never changed.

        Parameters
        ----------
        formula : str
            The treatment model, as ``"A ~ age + C(race)"``. A formula runs as code.
        data : DataFrame or mapping, optional
            pandas or polars. Without it, all names come from the caller's scope.
        proxies : list
            Column names. A tuple of names is one block, whose parts may depend on each other. Without
            ``validation`` or ``accuracy`` three are needed, or two if the risk varies enough.
        outcome : str, optional
            The hidden outcome's model, as ``"~ A * age"``. By default, the treatment, the formula's
            right side and every term of ``measurement``.
        measurement : str or dict, optional
            What the proxies' laws depend on besides Y: ``"~ A"`` for all, or ``{"V": "~ A + age"}``.
        families : str or dict, optional
            "categorical", "binned" or "gaussian", for all proxies or by proxy. By default categorical
            for words or at most ten values, and otherwise binned, or Gaussian for a continuous outcome.
        support : sequence, dict or "continuous"
            The hidden outcome's values, ascending. Words need ``labelling="value"``. With
            ``support_by``, a dict from each stratum to its values.
        support_by : str or list of str, optional
            The discrete columns, the treatment perhaps among them, by which the support differs.
        anchor : str, optional
            For a continuous outcome, the measurement whose mean it is, and so whose units it has. Without it or
            ``validation``, Y(0) has mean 0 and SD 1, and ``order_by`` gives the sign.
        shape : {"flexible", "normal"}
            A continuous outcome's law given the treatment and the covariates.
        order_by : str, optional
            The proxy that labels the classes, by default the first. Write ``"-W"`` if it falls with Y.
        functional : {"mean", "median", "mode"} or callable
            The summary of that proxy's law in a class. A function takes the law's values and their
            probabilities.
        labelling : {"order", "value"}
            Whether the functional rises with y, or equals it.
        validation : str or array_like, optional
            The true outcome, in the values of ``support``, and blank where a row was not checked.
        validation_prob : float, str or array_like, optional
            Each row's known chance of being checked, or a formula such as ``"~ W * A"`` to estimate it by. By
            default it is estimated from the proxies, the treatment and the covariates.
        accuracy : dict, optional
            What another study found of a binary proxy: ``{"W": {"sensitivity": (85, 100), "specificity": 0.99}}``.
            A pair is (right, tested), and its sampling error enters the intervals. A number is taken as exact.
            Either may be left out, or be a dict by arm.
        dependence : bool or list, optional
            The binary, ordered or binned proxies that share a normal random effect within each class. True is all.
        equal_loadings : bool
            Whether that effect is as strong in every class.
        reference : optional
            The treatment's control level. By default 0, False, the lower number, an ordered category's
            first level, or a plain word such as "no", "control" or "placebo".
        weights, groups, strata : str or array_like, optional
            Sampling weights, clusters and survey strata. Cluster numbers may repeat across strata.
        lonely_psu : {"fail", "adjust", "average", "remove", "certainty"}
            What a stratum with one cluster adds to the variance, as in R's ``survey`` package.
        missing : {"drop", "raise"}
            For rows that lack the treatment or a covariate. A missing proxy never drops a row.
        freq_weights : str or array_like, optional
            The number of equal rows that each row stands for. Results by row repeat its label so many times.
        replicate_weights : list of str or DataFrame, optional
            A survey's replicate columns, in place of ``groups`` and ``strata``.
        replicate_type : {"jk1", "jkn", "jk2", "brr", "fay", "sdr", "bootstrap", "other"}, optional
        replicate_kwds : dict, optional
            ``rho``, ``scale``, ``rscales``, ``mse``, ``degf``, ``combined_weights`` and ``bootstrap_average``, as in
            R's ``svrepdesign``.
        fpc : str, float, dict or array_like, optional
            Each stratum's population size, in clusters, or its sampling fraction.
        subset : array_like or str, optional
            The rows to use: a mask, index labels, or a condition such as ``"age >= 60"``. The design stays whole.
        eval_env : dict, patsy.EvalEnvironment or int, optional
            Where formulas find your functions and variables. By default, where this call is made.

        Returns
        -------
        ProxyOutcomeATE

        Raises
        ------
        ProxyCIError
            If the input is ambiguous or cannot be used.
        """
        rule = keywords.read_rule(functional, labelling)
        study = hidden_study(
            formula,
            data,
            formula_scope(eval_env, 2),
            FAMILIES,
            proxies=proxies,
            outcome=outcome,
            measurement=measurement,
            families=families,
            support=support,
            support_by=support_by,
            anchor=anchor,
            shape=shape,
            order_by=order_by,
            labelling=labelling,
            validation=validation,
            validation_prob=validation_prob,
            accuracy=accuracy,
            dependence=dependence,
            equal_loadings=equal_loadings,
            reference=reference,
            **sampling,
        )
        return cls._build(study, _rule=rule)
