"""The methods paragraph. Each sentence is read off the fit's own study and plan."""

from __future__ import annotations

from ast import literal_eval
from collections.abc import Iterator
from typing import Any

import numpy as np

from proxyci.design.description import software
from proxyci.methods import OWN, Plan
from proxyci.nuisance import learners
from proxyci.report.table import in_words
from proxyci.results import wording
from proxyci.results.base import Results
from proxyci.results.effect import EffectResults
from proxyci.results.estimate import EstimateResults
from proxyci.results.latent import LatentClassResults
from proxyci.results.proxy import ProxyResults
from proxyci.results.reporting.models import model_sentences, terms_of
from proxyci.results.reporting.references import BARNARD, QU, REFERENCES, RUBIN
from proxyci.results.reporting.subject import Subject, units
from proxyci.study import ClassStudy, EquationStudy, ObservedStudy, Study
from proxyci.study.visits import VisitStudy


def _hidden(study: Study) -> Iterator[str]:
    if not isinstance(study, ClassStudy):
        return
    names = in_words(part.name for part in study.measures)
    if isinstance(study, VisitStudy):
        schedule = study.schedule
        first, last, start = map(schedule.label, (*schedule.times[[0, -1]], schedule.baseline))
        yield (
            f"We treated the event as unobserved and lasting, and tested for with error by {names} at up to "
            f"{len(schedule.times)} times ({schedule.name} from {first} to {last})."
        )
        if schedule.grid is not None:
            yield f"Times were rounded to the nearest of {in_words(map(schedule.label, schedule.grid))}."
        entry = "prevalent cases were estimated" if schedule.first else "everyone was taken as free of the event"
        yield f"At the baseline ({schedule.name} = {start}), {entry}."
        return
    name = study.hidden if isinstance(study, EquationStudy) else "the outcome, Y,"
    name = "Y" if study.treatment is None and not isinstance(study, EquationStudy) else name
    if study.trait is not None:
        kind = f"continuous variable ({wording.scale_words(study)})"
    else:
        kind = f"variable with the values {in_words(study.support.labels)}"
    yield f"We treated {name} as an unobserved {kind}, measured with error by {names}."
    if study.support.by:
        yield f"The values that it could take differed by {in_words(study.support.by)}."


def _method(fit: EstimateResults[Any]) -> str:
    study, plan, weight = fit._study, fit._options, fit._estimate.weight
    if not plan.method.reported:
        return plan.method.assumptions(study)
    anchor = study.anchor_part.name if isinstance(study, ClassStudy) else ""
    return plan.method.reported.format(hidden=study.scale.name, anchor=anchor, weight=weight, prior_sd=plan.prior_sd)


def _errors(fit: Results[ClassStudy], plan: Plan[Any] | None) -> Iterator[str]:
    """Describe the model of the proxies' errors."""
    study = fit._study
    visits = isinstance(study, VisitStudy)
    given = study.scale.name
    if visits:
        yield "Results were assumed to err independently given the true state, and alike at every visit."
    elif len(study.proxies) > 1:
        but = []
        if shared := [proxy.name for proxy in study.proxies if proxy.random_effect]:
            equal = ", with the same loading in every class" * study.equal_loadings
            but.append(f"for a random effect that {in_words(shared)} shared{equal} ({QU})")
        if blocks := [proxy.name for proxy in study.proxies if len(proxy.parts) > 1]:
            but.append(f"within the block{'s' * (len(blocks) > 1)} {in_words(blocks)}")
        exceptions = f", except {in_words(but)}" if but else ""
        yield f"The proxies were assumed to err independently given {given} and the observed variables{exceptions}."
    models: dict[str, list[str]] = {}
    for proxy in study.proxies:
        if proxy.measurement is not None:
            models.setdefault(terms_of(proxy.measurement.formula), []).append(proxy.name)
    unless = ", where no accuracy was stated" * (visits and bool(study.accuracy))
    for terms, names in models.items():
        yield f"The errors of {in_words(names)} were allowed to depend on {terms}{unless}."
    own = zip(study.proxies, plan.proxy_learners if plan else (), strict=False)
    learned = {proxy.name: learners.name(learner) for proxy, learner in own if learner is not None}
    if learned:
        by = in_words(dict.fromkeys(learned.values()))
        how = f"how the errors of {in_words(learned)} vary with the observed variables"
        if isinstance(fit, ProxyResults) and fit._learned is not None and not fit._learned.used:
            yield f"We tried {by} to learn {how}, and did not use it, since it predicted held-out rows no better."
            learned = {}
        else:
            yield f"We used {by} to learn {how}."
    alike = [proxy.name for proxy in study.proxies if proxy.measurement is None and proxy.name not in learned]
    if alike and study.trait is None:
        yield f"The errors of {in_words(alike)} were modelled as not varying with the observed variables."
    items = [p.name for p in study.proxies if not p.family.continuous and len(p.parts) == 1 and p.parts[0].directed]
    if items and study.trait is not None:
        yield f"We fitted a graded response model to {in_words(items)}."
    if censored := [proxy.name for proxy in study.proxies if proxy.censored]:
        yield f"The values of {in_words(censored)} were taken as censored at a limit of detection."


def _fitting(fit: ProxyResults[Any]) -> Iterator[str]:
    """Say how an effect's model of the proxies was fitted, and what its weights were built from."""
    plan, procedure = fit._options, fit._options.settings.procedure
    how = "maximum likelihood" if procedure == "joint" else f"the {procedure} procedure"
    if "Proxy laws" in dict(fit._estimate.facts):
        how += f", and then the errors by equations that a wrong regression of {fit._study.scale.name} cannot bias"
    yield f"The latent class model was fitted by {how}."
    bases: dict[str, list[str]] = {}
    for proxy, basis in zip(fit._study.proxies, plan.bases, strict=False):
        if (basis.kind or basis.size) and len(proxy.parts) == 1 and len(proxy.parts[0].levels or ()) != 2:
            kind = f"the {basis.kind or 'default'}" if isinstance(basis.kind, str | None) else "our own"
            sized = basis.size and basis.takes_size(continuous=proxy.family.continuous)
            bases.setdefault(f"{kind} basis" + f" of {basis.size} functions" * bool(sized), []).append(proxy.name)
    for words, names in bases.items():
        yield f"The correction used {words} for {in_words(names)}."


def _classes(latent: LatentClassResults) -> Iterator[str]:
    """Say how a latent class model took the proxies, and how its classes were told apart."""
    study, law, rule, part = latent._study, latent._fit.law, latent._rule, latent._study.anchor_part
    binned = [
        f"{own.name} ({width})"
        for proxy, coding in zip(study.proxies, law.codings, strict=True)
        for own, width in zip(proxy.parts, coding.widths, strict=True)
        if proxy.family.binned and own.levels is None
    ]
    if binned:
        yield f"Values were cut into bins, whose number is in brackets, for {in_words(binned)}."
    if normal := [proxy.name for proxy in study.proxies if proxy.family.continuous]:
        yield f"The values of {in_words(normal)} were taken as normal given {study.scale.name}."
    if law.penalty:
        yield f"The fit had a penalty of {law.penalty:g}, in pseudo-observations of each class."
    if not study.has_truth and rule.kind == "value":
        yield f"Each class was given the value of {study.scale.name} that {part.name} best matched."
    elif not study.has_truth:
        moves = "rises" if study.anchor.sign > 0 else "falls"
        told = part.levels and len(part.levels) <= 5 and part.levels != ("0", "1")
        order = f" ({' < '.join(part.levels or ())})" if told else ""
        yield f"We assumed that the {rule.name} of {part.name}{order} {moves} with {study.scale.name}."


def _truth(fit: Results[Any], plan: Plan[Any] | None) -> Iterator[str]:
    """Describe what was known from outside the proxies."""
    study, by_law = fit._study, plan is None or plan.method.takes_law
    leans = isinstance(fit, ProxyResults) and fit._leans
    if isinstance(study, VisitStudy) and study.visits.truth is not None:
        yield f"At checked visits, {study.visits.truth} was taken as the true state."
    if (validation := study.validation) is not None:
        checked = f"{fit._sample_counts.verified:,} of the {units(study, fit.nobs)}"
        yield f"In {checked}, {study.scale.name} was checked, with {validation.outcome.name} as its true value."
        if plan is None or by_law:
            yield "Who was checked was assumed to depend only on the proxies and the other recorded variables."
        elif not validation.verified.all():
            model = "" if validation.model is None else f" from {terms_of(validation.model.formula)}"
            chances = f"estimated{model}" if validation.probability is None else "given, and taken as known"
            learner = plan.validation_learner
            by = "a penalised regression" if learner is None else learners.name(learner)
            yield f"The chances of a check were {chances}, and the prediction came from {by}."
        if leans:
            yield "Some kinds of row were never checked, and for those the estimate rests on a latent class model."
    stated = []
    for own in study.accuracy:
        amount = f"exactly {own.right:g}" if own.tested is None else f"{own.right:.0f} of {own.tested:.0f}"
        where = "" if own.group is None else f" where {study.grouping.name} = {study.grouping.levels[own.group]}"
        stated.append(f"the {own.measure} of {study.proxies[own.proxy].name}{where} ({amount})")
    if stated and (by_law or leans):
        yield f"From outside this study we took {in_words(stated)}, assumed to hold in this population."
    elif stated:
        yield f"The estimate does not rest on what was stated of {in_words(stated)}."
    elif validation is None and not (isinstance(study, VisitStudy) and study.visits.truth):
        yield "No gold standard or outside estimate of accuracy was used."


def _design(fit: Results[Any]) -> Iterator[str]:
    survey = fit._study.survey
    names = survey.names
    if "freq_weights" in names:
        yield f"Each row of the data stood for as many {units(fit._study)} as {names['freq_weights']} counts."
    if "case_prevalence" in names:
        yield (
            f"Cases ({names['case_control']}) and controls were weighted to a source population in which the share of "
            f"cases is {names['case_prevalence']}, taken as known."
        )
    elif "case_control" in names:
        yield f"Cases ({names['case_control']}) and controls were sampled apart, and not weighted to their population."
    if "weights" in names and names["weights"] != "from case_prevalence":
        yield f"The analysis used sampling weights ({names['weights']})."


def _missing(fit: Results[Any], plan: Plan[Any] | None) -> Iterator[str]:
    study, lacking = fit._study, fit._sample_counts.incomplete
    if subset := fit._call.built.get("subset"):
        where = f"the rows where {literal_eval(subset)}" if subset[0] in "'\"" else "a subset of the rows"
        yield f"The analysis was restricted to {where}."
    if dropped := {reason: n for reason, n in study.origin.dropped.items() if n}:
        reasons = "; ".join(f"{reason}: {n:,}" for reason, n in dropped.items())
        yield f"Of {units(study, fit.nobs + sum(dropped.values()))}, we analysed {fit.nobs:,} ({reasons})."
    else:
        yield f"We analysed all {units(study, fit.nobs)}."
    if isinstance(study, VisitStudy):
        names = study.visits.auxiliary_names
        weighted = f", and on {in_words(names)}, for which visits were weighted" if names else ""
        yield f"Missed visits and drop-out were assumed to depend only on covariates and earlier results{weighted}."
        yield "Death counts as drop-out."
        return
    at_random = "assumed to be missing at random"
    response = study.observed.get("response") if isinstance(study, EquationStudy) else None
    response = study.response if isinstance(study, ObservedStudy) else response
    if response is not None and (gaps := study.count(~response.observed)):
        yield f"Of those, {gaps:,} lacked {response.name}, {at_random}, and we used inverse probability weights."
    if lacking and isinstance(study, ClassStudy):
        few = fit._estimate.n_unbridged if isinstance(fit, EstimateResults) and plan and plan.method.takes_law else 0
        weighted = f" For {few:,} with too few proxies, others were weighted by inverse probabilities." * (few > 0)
        yield f"Of those analysed, {lacking:,} lacked some proxy, {at_random}, and were kept.{weighted}"


def _uncertainty(fit: Results[Any], pooled: bool) -> Iterator[str]:
    survey, counts, how = fit._study.survey, fit._sample_counts, "the sandwich estimator"
    if isinstance(fit, EstimateResults):
        (folds, splits), draws = fit._folds, fit._estimate.draws
        if folds:
            given = " that we gave" * fit._options.own_folds
            yield f"Models were cross-fitted in {folds} folds{given}{f', over {splits} splits' * (splits > 1)}."
        how = {"influence": "the influence function", "stacked": "the sandwich estimator of the stacked equations"}.get(
            fit.cov_type, "the bootstrap"
        )
        if draws is not None:
            failed = f", of which {n:,} failed" if (n := int(np.isnan(draws[:, 0]).sum())) else ""
            how = f"{len(draws):,} {'bootstrap draws' if survey.replicates is None else 'refits'}{failed}"
        if (folds and not fit._options.own_folds) or (draws is not None and survey.replicates is None):
            yield f"The seed was {fit._options.seed}."
    names, design = survey.names, []
    if "groups" in names:
        design.append(f"{counts.clusters:,} clusters ({names['groups']})")
    if "strata" in names:
        design.append(f"{counts.strata:,} strata ({names['strata']})")
    if "fpc" in names:
        design.append("a finite population")
    if survey.replicates is not None:
        design.append(f"the survey's {len(survey.replicates.scales)} replicate weights ({survey.replicates.kind})")
    yield f"Standard errors came from {how}" + (f", allowing for {in_words(design)}." if design else ".")
    if survey.lonely != "fail" and survey.stratum is not None and 1 in np.bincount(survey.stratum, survey.copies):
        yield f"A stratum with one cluster followed the rule {survey.lonely!r}."
    if isinstance(fit, EffectResults) and (correction := fit._estimate.correction) is not None and not pooled:
        kind = "corrected for leverage" if correction.inverse_size is None else "of the score type"
        yield f"Confidence intervals were {kind}."


def _sentences(fit: Results[Any], pooled: bool) -> Iterator[str]:
    study = fit._study
    plan = fit._options if isinstance(fit, EstimateResults) else None
    yield from _hidden(study)
    yield from model_sentences(fit)
    if study.auxiliary is not None:
        yield f"Auxiliary variables ({in_words(study.auxiliary.names)}) entered the model, and were not adjusted for."
    if isinstance(fit, EstimateResults):
        yield _method(fit)
    if isinstance(study, ClassStudy) and not (plan and plan.method is OWN):
        if plan is None or plan.method.takes_law:
            yield from _errors(fit, plan)
            if isinstance(fit, LatentClassResults):
                yield from _classes(fit)
            elif isinstance(fit, ProxyResults) and study.trait is None:
                yield from (*_fitting(fit), *_classes(fit._latent))
        yield from _truth(fit, plan)
    yield from _design(fit)
    yield from _missing(fit, plan)
    yield from _uncertainty(fit, pooled)
    if not getattr(fit, "converged", True):
        yield "The fit did not converge."


def methods(subject: Subject) -> tuple[str, tuple[str, ...]]:
    """Write the paragraph, and list what it cites."""
    text, *others = (" ".join(_sentences(fit, subject.pooled)) for fit in subject.fits)
    if subject.pooled:
        differ = set(others) != {text}
        text += (
            f" This analysis was made in each of {len(subject.fits)} imputed data sets, and combined by Rubin's rules "
            f"({RUBIN}), with small-sample degrees of freedom ({BARNARD})."
        )
        text += " The fits differed in some of the details above, which are the first one's." * differ
    text = f"The outcome was {subject.yname}. " * (subject.yname is not None) + text
    running, description = software(), subject.study.description
    if description is not None and description.software == running:
        text += f" We used {running}."
    else:
        built = "an earlier release of proxyci" if description is None else description.software
        text += f" The model was built with {built}, and this report with {running}."
    return text, tuple(reference for cited, reference in REFERENCES.items() if cited in text)
