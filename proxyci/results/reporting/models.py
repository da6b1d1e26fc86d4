"""The sentences of the methods on what each kind of results estimates, and from which models."""

from __future__ import annotations

from collections.abc import Iterator
from functools import singledispatch
from typing import Any

from proxyci.methods import Plan
from proxyci.nuisance import learners
from proxyci.report.table import in_words
from proxyci.results import wording
from proxyci.results.arms import ArmResults
from proxyci.results.base import Results
from proxyci.results.dose import DoseResults
from proxyci.results.fitted_law import LawResults
from proxyci.results.glm import ProxyGLMResults
from proxyci.results.onset import LatentOnsetResults
from proxyci.results.reporting.references import ROBINS
from proxyci.results.risks import RiskResults
from proxyci.results.user_equation import ProxyEquationResults
from proxyci.study import EquationStudy, ObservedStudy, Treatment
from proxyci.study.visits import VisitStudy

_CAUSAL = "A causal reading assumes no unmeasured confounding, positivity and consistency."
_LINKS = {"logit": "logit", "cloglog": "complementary log-log"}


def terms_of(formula: str) -> str:
    """Name a formula's right side."""
    right = formula.partition("~")[2].strip()
    return "a constant alone" if right == "1" else f"the terms {right}" if "+" in right else right


@singledispatch
def model_sentences(fit: Results[Any]) -> Iterator[str]:
    """Say what was estimated."""
    raise NotImplementedError


def _treatment_model(treatment: Treatment, plan: Plan[Any]) -> Iterator[str]:
    terms = terms_of(treatment.design.formula)
    if plan.propensity is not None:
        yield "The propensities were given, and taken as known."
    elif plan.propensity_learner is not None:
        yield f"The propensities were learned by {learners.name(plan.propensity_learner)} from {terms}."
    else:
        kind = "multinomial " * (len(treatment.levels) > 2)
        yield f"The propensities came from a {kind}logistic regression on {terms}."
    if plan.clip is not None:
        yield f"They were clipped at {plan.clip:g}."


def _contrast(treatment: Treatment) -> str:
    first, *others = treatment.levels
    return f"{treatment.name} ({in_words(others)} against {first})"


def _working_model(study: EquationStudy) -> str:
    return f"A working model regressed {study.hidden} on {terms_of(study.outcome.formula)}."


@model_sentences.register(ArmResults)
def _(fit: ArmResults[Any]) -> Iterator[str]:
    study, plan = fit._of_arms, fit._options
    treatment, of_equation = study.treatment, isinstance(fit._study, EquationStudy)
    whom = (
        "" if plan.population is None else f" among those with {treatment.name} = {treatment.levels[plan.population]}"
    )
    weighted = plan.method.has_omega or of_equation
    how = (
        f"augmented inverse probability weighting ({ROBINS})" if weighted else "standardising the fitted outcome model"
    )
    how = f" by {how}" * (weighted or study.auxiliary is None)
    yield f"We estimated the average effect of {_contrast(treatment)} on {study.scale.name}{whom}{how}."
    if isinstance(study, ObservedStudy) and study.scale.values is not None:
        scores = dict(zip(study.scale.labels, study.scale.values, strict=False))
        if wording.as_keys(study.scale.labels) != list(scores.values()):
            yield f"We scored {in_words(f'{label} as {score:g}' for label, score in scores.items())}."
    if study.modifiers is not None:
        how = "in each subgroup" if study.modifiers.saturated else "by least squares"
        yield f"We estimated how it varies with {terms_of(study.modifiers.design.formula)}, {how}."
    if fit._uses_propensity:
        yield from _treatment_model(treatment, plan)
    terms = terms_of(study.adjusted.formula)
    if plan.outcome_learner is not None:
        yield f"The outcome model was learned by {learners.name(plan.outcome_learner)} from {terms}."
    else:
        yield f"The outcome was regressed on {terms}."
    if of_equation:
        yield _working_model(fit._study)
    elif study.auxiliary is not None:
        yield f"Given the auxiliary variables too, it was regressed on {terms_of(study.outcome.formula)}."
    yield _CAUSAL


@model_sentences.register
def _(fit: ProxyGLMResults) -> Iterator[str]:
    facts = dict(fit._regression_facts())
    offsets = "".join(f", {role.lower()} {facts[role]}" for role in ("Offset", "Exposure") if role in facts)
    yield (
        f"We estimated the generalised linear model {fit.model.formula} (family {facts['Family']}, link "
        f"{facts['Link']}{offsets}) that {fit._study.hidden} itself would give."
    )
    yield _working_model(fit._study)
    if fit.model._estimand.slopes_only:
        yield "The sample does not identify the intercept."
    if fit._sampled_on_proxy:
        yield f"The errors of {fit._study.survey.sampled_on} were assumed to depend on {fit._study.hidden} alone."


@model_sentences.register
def _(fit: ProxyEquationResults) -> Iterator[str]:
    yield f"We solved our own estimating equation for {in_words(fit._names)}, averaged over {fit._study.hidden}."
    yield _working_model(fit._study)


@model_sentences.register
def _(fit: DoseResults) -> Iterator[str]:
    (confounders,), (regression,) = fit._study.models["confounders"], fit._study.models["regression"]
    low, high = fit.dose_range
    yield (
        f"We estimated the average derivative of the outcome's {'risk' if fit._is_risk else 'mean'} in {fit._dose}, "
        f"and the dose-response curve from {low:.4g} to {high:.4g}, given {terms_of(confounders.formula)}."
    )
    yield f"The outcome was regressed on {terms_of(regression.formula)}."
    if fit._study.outcome.formula != regression.formula:
        yield _working_model(fit._study)
    yield _CAUSAL


def _hazard(study: VisitStudy) -> str:
    hazard = study.hazard
    by_time = f" and an intercept for each value of {study.schedule.name}" * ("Intercept" not in hazard.names)
    link = _LINKS[hazard.link]
    return f"The discrete-time hazard was regressed on {terms_of(hazard.formula)}, with a {link} link{by_time}."


@model_sentences.register
def _(fit: RiskResults) -> Iterator[str]:
    study, plan = fit._study, fit._options
    if (treatment := study.treatment) is None:
        return
    how = f", by augmented inverse probability weighting ({ROBINS})" * plan.method.has_omega
    yield (
        f"We estimated the effect of {_contrast(treatment)} on the risk of the event by "
        f"{fit._at(fit._curves.horizon)}, among those free of it at the baseline{how}."
    )
    if fit._uses_propensity:
        yield from _treatment_model(treatment, plan)
    yield _hazard(study)
    yield _CAUSAL


@model_sentences.register
def _(fit: LatentOnsetResults) -> Iterator[str]:
    yield "We estimated the event's hazard and the tests' accuracy by maximum likelihood."
    yield _hazard(fit._study)


@model_sentences.register
def _(fit: LawResults) -> Iterator[str]:
    study, procedure = fit._study, getattr(fit._fit, "procedure", "joint")
    kind = "class" if study.trait is None else "trait"
    how = "maximum likelihood" if procedure == "joint" else f"the {procedure} procedure"
    yield f"We fitted a latent {kind} model by {how}, in which Y was regressed on {terms_of(study.outcome.formula)}."
    if study.trait is not None:
        yield f"The distribution of Y about that model was {'estimated' if study.flexible else 'taken as normal'}."
