"""Notes on the keywords that were given, and that do not reach the estimate. Each says why, and what it does reach."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from proxyci.core.law import HiddenLaw
from proxyci.exceptions import Note
from proxyci.laws.classes import Settings
from proxyci.methods import Plan
from proxyci.report.table import in_words
from proxyci.study import ClassStudy, Study
from proxyci.study.studies import C
from proxyci.study.visits import VisitStudy

Reasons = dict[str, str]
"""For each keyword that would go unused, why. One that is used in part has "only" and what it does."""


def reach_notes(given: Iterable[str], reasons: Mapping[str, str]) -> list[Note]:
    """Write one note for each reason, on those of the keywords given that it holds for."""
    grouped: dict[str, list[str]] = {}
    for keyword in given:
        if keyword in reasons:
            grouped.setdefault(reasons[keyword], []).append(f"{keyword}=")
    notes = []
    for reason, keywords in grouped.items():
        subject, several = in_words(keywords), len(keywords) > 1
        if reason.startswith("only "):
            notes.append(Note(f"{subject} {'reach' if several else 'reaches'} this estimate {reason}."))
        else:
            notes.append(Note(f"{subject} {'do' if several else 'does'} not reach this estimate: {reason}."))
    return notes


def of_study(study: Study) -> Reasons:
    """Give the reasons that hold for every model."""
    reasons = {"start_params": "the fit finds its own starting values"}
    if "strata" not in study.survey.names:
        reasons["lonely_psu"] = "no strata= are given"
    return reasons


def of_plan(study: Study, plan: Plan) -> Reasons:
    """Give those that hold for every effect."""
    reasons: Reasons = {}
    if plan.cov_type != "bootstrap":
        reasons["n_boot"] = "draws are made under cov_type='bootstrap' alone"
    elif study.survey.replicates is not None:
        reasons["n_boot"] = "the bootstrap refits in each of the survey's own replicates"
    if not plan.method.uses_propensity(study):
        reason = f"the {plan.method.name} method uses no propensity, which serves only res.propensity and compare()"
        reasons |= dict.fromkeys(("propensity", "clip"), reason)
    return reasons


def of_law(study: ClassStudy, settings: Settings, *, bridged: bool = False) -> Reasons:
    """Give those that hold wherever the proxies' law is fitted. A bridge reads a Gaussian proxy's bins too."""
    reasons: Reasons = {}
    if not any(proxy.family.numeric if bridged else proxy.family.binned for proxy in study.proxies):
        reasons["bins"] = "it bins no proxy"
    if study.trait is not None:
        reasons |= dict.fromkeys(("functional", "nuisance"), "a continuous outcome has no latent classes")
        if study.validation is not None and not study.anchored:
            reasons["order_by"] = "the checked rows give the outcome its sign"
    elif study.has_truth:
        reason = "the checked rows, or the stated accuracy, say which class is which"
        # A proxy that falls with the outcome is positive at its lowest level, and words are matched by their value.
        reasons |= dict.fromkeys(("functional", *["labelling"] * (study.support.values is not None)), reason)
        stated = any(accuracy.proxy == study.anchor.proxy for accuracy in study.accuracy)
        if study.anchor.sign > 0 or not (stated or len(study.proxies) == 1):
            reasons["order_by"] = reason
        if len(study.proxies) < 3 and not study.dependent:
            reasons["n_starts"] = "with so few proxies, the fit starts from the outside truth"
    if settings.procedure == "eigen":
        reasons["n_starts"] = "the eigendecomposition needs no start"
    return reasons


def of_visits(study: VisitStudy) -> Reasons:
    """Give those of an event over visits."""
    for k, proxy in enumerate(study.proxies):
        stated = {own.of_class for own in study.accuracy if own.proxy == k and own.group is None}
        if proxy.measurement and len(stated) == 2:
            return {"measurement": "only where no accuracy is stated, and by the covariates that it adds"}
    return {}


def of_hidden(study: C, plan: Plan[C], law: HiddenLaw[C]) -> Reasons:
    """Give all those of an effect on a hidden outcome."""
    reasons = of_law(study, plan.settings, bridged=plan.method.bridge is not None) | of_plan(study, plan)
    if study.trait is None and plan.settings.procedure == "joint":
        if plan.method.bridge is None:
            reasons["nuisance"] = "this method always has the joint fit, and the choice serves only compare()"
        elif len(study.proxies) == 1 and study.validation is None:
            reasons["nuisance"] = "a lone proxy's law is the stated one"
    if not plan.method.takes_prior:
        reasons["prior_sd"] = "it sets the weight of method='adaptive', which is for classes, here or in compare()"
    if plan.method.takes_law:
        reasons["validation_prob"] = (
            "the likelihood needs no chances of a check, which serve only method='validated', compare() and the checks"
        )
    if plan.omega is not None and plan.outcome_learner is not None:
        reason = "omega= and outcome_learner= leave the latent class model to serve only res.latent and compare()"
        keywords = ["validation", "accuracy", "dependence", "equal_loadings", "order_by", "functional", "labelling"]
        reasons |= dict.fromkeys([*keywords, "families", "nuisance", "n_starts", "penalty", "bins", "max_iter"], reason)
        reasons["measurement"] = "only by the covariates that it adds"
    if plan.omega is not None:
        reasons["auxiliary"] = "only through the model of which rows have omega="
    if plan.bases:
        pairs = list(zip(study.proxies, plan.bases, strict=True))
        free = [(p, b) for p, b in pairs if len(p.parts) == 1 and len(p.parts[0].levels or ()) != 2]
        if all(basis.kind is None for _, basis in free):
            reasons["basis"] = "a binary proxy or a block has its indicators for a basis"
        if not any(basis.size and basis.takes_size(continuous=p.family.continuous) for p, basis in free):
            reasons["n_basis"] = "it counts the polynomials, splines or Fourier functions of a proxy with many values"
    return reasons | law.unreached()
