"""The fit that every model shares that estimates something of a hidden variable."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

from proxyci.arguments import real_number, strict
from proxyci.core.law import HiddenLaw
from proxyci.core.options import collapse
from proxyci.design.support import refuse_for_trait
from proxyci.diagnostics.validation import design_notes
from proxyci.exceptions import check_choice
from proxyci.laws.classes import PROCEDURES
from proxyci.laws.classes.hidden import ClassLaw, class_law
from proxyci.laws.classes.learned.fit import learn_laws
from proxyci.laws.classes.learned.hidden import LearnedLaw
from proxyci.laws.classes.options import PRIOR_SD
from proxyci.laws.trait import TraitFit
from proxyci.laws.trait.fit import all_measured
from proxyci.laws.trait.hidden import TraitOutcome
from proxyci.methods import LIKELIHOOD, Plan, estimate_means, prepare, trait
from proxyci.models import keywords, reach
from proxyci.models.estimate import EstimateModel
from proxyci.models.latent import LatentClassModel
from proxyci.models.trait import LatentTraitModel
from proxyci.nuisance.learners import check_learner
from proxyci.numerics.parallel import numerics
from proxyci.results import ContinuousResults, LatentClassResults, LatentTraitResults, ProxyOutcomeResults
from proxyci.results.precision import advised
from proxyci.results.proxy import ProxyResults
from proxyci.study import Sample
from proxyci.study.studies import C

R = TypeVar("R", bound="ProxyResults[Any]")


class ProxyModel(EstimateModel[C], Generic[C, R]):
    """A subclass gives ``from_formula``, and so the estimand."""

    _results_class: type[ProxyResults[Any]] = ProxyOutcomeResults
    _continuous_class: type[ProxyResults[Any]] = ContinuousResults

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
        outcome_learner: Any = None,
        validation_learner: Any = None,
        proxy_learner: Any = None,
        clip: float | None = None,
        basis: Any = None,
        n_basis: Any = None,
        omega: Any = None,
        prior_sd: float = PRIOR_SD,
        nuisance: str = "projected",
        n_starts: int | None = None,
        penalty: float | None = None,
        bins: int | None = None,
        max_iter: int = 500,
        start_params: Any = None,
    ) -> R:
        """Estimate the effect. The model is left as it was.

        A keyword that cannot reach the estimate is refused, or is named in the results' ``notes``.

        Parameters
        ----------
        method : {"validated", "efficient", "majority", "pooled", "likelihood", "adaptive"}, optional
            The proxies corrected by the checked rows, the least-variance bridge, the paper's weights, or one of
            two methods that give narrower intervals by trusting every proxy's model. By default the one that
            assumes least: "validated" with ``validation``, else "pooled" with ``dependence``, else "efficient" with
            three or more proxies, else "pooled" with ``accuracy``. For a continuous outcome, "efficient" trusts the
            anchor alone and is the default if there is one, "majority" takes the median of the proxies' own effects,
            "pooled" trusts them all and is the default otherwise, and "likelihood" is the MIMIC model.
            For classes, "adaptive" lies between "efficient" and "pooled", and suits a small study with a weak proxy.
        cov_type : {"influence", "stacked", "bootstrap", "cluster"}, optional
            The variance of φ, the sandwich over all estimating equations, or refits on resampled
            data. By default "influence", or "stacked" for pooled, likelihood and adaptive, and where some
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
        n_boot : int, optional
            Draws of the bootstrap, by default 500.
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
        proxy_learner : regressor or dict by proxy, optional
            For the efficient and majority methods: learns how each proxy's errors vary with the columns of all the
            formulas, the treatment among them. It is for large studies, and is fitted up to three times in each fold
            for each class and each level but one.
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
        prior_sd : float
            For the adaptive method: the SD of the difference between two arms in the log odds of each error rate.
            A larger one leans more on the efficient method. Without arms, the difference is between two levels
            of an observed variable, or over two of its SDs.
        nuisance : {"projected", "joint", "two-step", "eigen"}
            How the proxies' laws are fitted: by equations that a wrong outcome model cannot bias, by maximum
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
        given = keywords.arguments(locals())
        study = self._rows()
        if study.trait is not None:
            procedure = None if nuisance in ("projected", "joint") else nuisance
            refuse_for_trait(basis=basis, n_basis=n_basis, omega=omega, penalty=penalty, nuisance=procedure)
            refuse_for_trait(proxy_learner=proxy_learner)
        chosen, reason = keywords.read_method(study, method, omega)
        check_learner("validation_learner", validation_learner, needs="regressor" if study.trait else None)
        check_choice("nuisance", nuisance, ("projected", *PROCEDURES))
        projected = nuisance == "projected"
        settings = keywords.read_settings(max_iter, n_starts, bins, penalty, "joint" if projected else nuisance)
        drawn = cov_type == "bootstrap" or any(x is not None for x in (n_folds, propensity_learner, outcome_learner))
        model, plan = self._planned(chosen, settings, given, drawn=drawn)
        study = model._study
        plan = replace(
            plan,
            rule=self._rule,
            bases=keywords.read_bases(study, chosen, basis, n_basis),
            omega=None if omega is None else keywords.read_omega(study, omega),
            prior_sd=real_number("prior_sd", prior_sd, 0, 1000),
            projected=projected,
            validation_learner=validation_learner,
            proxy_learners=keywords.read_proxy_learners(study, proxy_learner),
            reason=reason,
        )
        plan.check()
        keywords.check_width("validation_learner", validation_learner, self._study.designs())
        results, law = model._run(plan, n_jobs, progress, keep_cov_type=cov_type == plan.cov_type)
        return self._announced(results, reach.of_hidden(study, plan, law), **given)

    def _run(
        self, plan: Plan[C], n_jobs: int | None, progress: bool | None, *, keep_cov_type: bool
    ) -> tuple[R, HiddenLaw[Any]]:
        study = self._study
        with numerics():
            sample: Sample[Any]
            sample, place, law = prepare(study, plan)
            if law.needs_sandwich and not (keep_cov_type or plan.has_learner) and "stacked" in plan.method.covariances:
                plan = replace(plan, cov_type="stacked")
            used, learned = law, None
            if plan.proxy_learners and isinstance(law, ClassLaw):
                start = law.likelihood.bare, law.law.theta
                learned = learn_laws(sample, *start, plan.proxy_learners, plan.seed, n_jobs, progress)
                sample, used = LearnedLaw.of(law, learned)
            estimate = estimate_means(sample, place, plan, used, n_jobs, progress)
            by_classes = study.trait is None and plan.method.takes_law
            notes = design_notes(study, estimate) if by_classes and plan.omega is None else []
            estimate = advised(sample, place, plan, used, estimate)
        kind = self._results_class if study.trait is None else self._continuous_class
        results = kind(self, plan, estimate, [*study.notes, *notes])
        results._learned = learned
        if isinstance(law, TraitOutcome) and (law.fit.law.grid is not None or all_measured(study)):
            vars(results)["_fitted_latent"] = self._trait_results(plan, law.fit)
        elif isinstance(law, ClassLaw):
            results._fitted_latent = self._class_results(law)
        elif by_classes:
            vars(results)["_fitted_latent"] = self._fit_latent(plan)
        return cast(R, results), law

    def _fit_latent(self, plan: Plan[C]) -> LatentClassResults | LatentTraitResults:
        """Fit the whole law of the outcome and its proxies, for results whose method did not."""
        study = self._rows()
        with numerics():
            if study.trait is None:
                plan = plan.under(LIKELIHOOD)
                return self._class_results(class_law(collapse(study, plan)[0], plan, None))
            plan = plan if plan.method.takes_law else plan.under(trait.POOLED)
            return self._trait_results(plan, cast(TraitOutcome, prepare(study, plan)[2]).reported_fit())

    def _class_results(self, law: ClassLaw) -> LatentClassResults:
        model = LatentClassModel._derive(self._study, _rule=self._rule, **self._origins)
        notes = [*self._study.notes, *law.fit.notes, *(law.warnings or ())]
        return LatentClassResults(model, law.fit, self._rule, law.plan.settings, law.plan.seed, notes)

    def _trait_results(self, plan: Plan[C], fit: TraitFit) -> LatentTraitResults:
        model = LatentTraitModel._derive(self._study, **self._origins)
        return LatentTraitResults(model, fit, plan.settings, [*self._study.notes, *fit.notes])
