"""The results beside each proxy's naive ones. `presentation` says, for each kind of results, what its numbers are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import singledispatch
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.parallel import numerics
from proxyci.report.document import Element, Prose
from proxyci.report.table import MISSING, Table, decimals, in_words, joined, pvalue, rounded
from proxyci.results import intervals, terms, wording
from proxyci.results.arms import ArmResults
from proxyci.results.base import Results
from proxyci.results.brief import unit, without_difference
from proxyci.results.dose import DoseResults
from proxyci.results.effect import EffectResults
from proxyci.results.estimate import EstimateResults
from proxyci.results.glm import ProxyGLMResults
from proxyci.results.latent import LatentClassResults
from proxyci.results.onset import LatentOnsetResults
from proxyci.results.reporting.models import terms_of
from proxyci.results.reporting.subject import Subject
from proxyci.results.risks import RiskResults
from proxyci.results.trait import LatentTraitResults
from proxyci.study import ClassStudy, EquationStudy, Grouping, HiddenStudy, Scale, Variable


@dataclass(frozen=True)
class Presentation:
    """How one kind of results is shown.

    Attributes
    ----------
    title, measure : str
        Those of the table, and of its column of estimates.
    labels : dict
        Words for the parameters that have them.
    untested : tuple of str
        The parameters for which a test against zero means nothing.
    kept : list of str or None
        The parameters to show, if not all.
    ratios : bool
        Whether they are shown as their exponentials.
    derived : bool
        Whether the further rows of ``effects()`` follow them.
    others : dict
        Further tables by their titles.
    """

    title: str
    measure: str = "estimate"
    labels: Mapping[str, str] = field(default_factory=dict)
    untested: tuple[str, ...] = ()
    kept: list[str] | None = None
    ratios: bool = False
    derived: bool = False
    others: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put a table of parameters on the scale that is shown."""
        table = table if self.kept is None else table.loc[self.kept]
        return terms.exponentiated(table) if self.ratios else table


@singledispatch
def presentation(fit: Results[Any], subject: Subject) -> Presentation:
    """Lay out the numbers of ``subject.results``, which are of the kind of ``fit``."""
    return Presentation("Estimates")


def _of_arms(fit: EstimateResults[Any], arms: Grouping, scale: Scale | None, title: str) -> Presentation:
    """Label each arm's effects and then its own values."""
    effects, means = wording.arm_labels(arms, scale)
    labels = dict(zip(fit._names, effects + means, strict=True))
    for (kind, words), level in product(wording.MEASURES.items(), arms.levels[1:]):
        labels[kind + f"[{level}]" * (len(arms) > 2)] = f"{words}, {arms.name} = {level} vs {arms.levels[0]}"
    return Presentation(title, labels=labels, untested=tuple(fit._names[len(effects) :]), derived=fit._has_ratios)


def _derived(effects: pd.DataFrame) -> pd.DataFrame:
    """Name the rows of ``effects()`` that are no parameters as those are named: ``RR``, or ``RR[arm]``."""
    table = without_difference(effects)
    return table if table.index.nlevels == 1 else table.set_axis([f"{kind}[{arm}]" for arm, kind in table.index])


@presentation.register(ArmResults)
def _(fit: ArmResults[Any], subject: Subject) -> Presentation:
    study, population = fit._of_arms, fit._options.population
    scale, arms = study.scale, study.grouping
    name = subject.outcome(scale.name)
    if scale.values is None:
        what = f"the risk of each value of {name}"
    elif scale.is_risk:
        what = f"the risk of {name}" + f" = {scale.labels[1]}" * (subject.yname is None or scale.labels[1] != "1")
    else:
        what = f"the mean of {name}"
        what += f" (ratios are for {name} = {scale.labels[1]})" if len(scale.labels) == 2 else ""
        what += unit(study)
    what += "" if population is None else f", among those with {arms.name} = {arms.levels[population]}"
    if study.modifiers is None:
        return _of_arms(fit, arms, scale, f"Effect of {arms.name} on {what}")
    results: Any = subject.results
    pair = f"{arms.levels[1] if len(arms) == 2 else 'each arm'} vs {arms.levels[0]}"
    by = terms_of(study.modifiers.design.formula)
    fitted = "" if study.modifiers.saturated else f", as fitted by {by}"
    others = {f"Effect by subgroup{fitted}": results.subgroups(subject.alpha)} if study.modifiers.subgroups else {}
    title = f"Effect of {arms.name} ({pair}) on {what}: its coefficients on {by}"
    return Presentation(title, others=others)


@presentation.register
def _(fit: RiskResults, subject: Subject) -> Presentation:
    arms = fit._study.grouping
    title = f"Effect of {arms.name} on the risk of {subject.outcome('the event')} by {fit._at(fit._curves.horizon)}"
    unit = "days" if fit._study.schedule.durations else f"the units of {fit._study.schedule.name}"
    return _of_arms(fit, arms, None, f"{title} (time gained is in {unit})")


@presentation.register
def _(fit: ProxyGLMResults, subject: Subject) -> Presentation:
    title = f"Regression {fit.model.formula}" + (f", for {fit.model.endog_names} = {fit._event}" if fit._event else "")
    compared, measure = terms.comparisons(fit._design), fit._measure
    compared = [name for name in compared if name in fit._names]
    if compared and measure is not None and measure.endswith(" ratio"):
        return Presentation(title, measure, kept=compared, ratios=True)
    return Presentation(title, "coefficient")


@presentation.register
def _(fit: DoseResults, subject: Subject) -> Presentation:
    results: Any = subject.results
    what, doses = "risk" if fit._is_risk else "mean", np.linspace(*fit.dose_range, 5)
    curve = results.curve(doses, subject.alpha).set_axis([f"{fit._dose} = {dose:.4g}" for dose in doses])
    return Presentation(
        f"Effect of {fit._dose} on the {what} of {subject.outcome('the outcome')}",
        labels={"slope": f"Average change in the {what} for each unit of {fit._dose}"},
        others={f"The outcome's {what}, had everyone had the same dose": curve.drop(columns="pvalue")},
    )


@presentation.register
def _(fit: LatentClassResults, subject: Subject) -> Presentation:
    labels = fit._study.support.labels
    shares = fit.shares(subject.alpha).set_axis([f"Y = {label}" for label in labels])
    title = f"Log odds of each class against Y = {labels[0]}"
    return Presentation(title, "coefficient", others={f"Share of each class{subject.of_first}": shares})


@presentation.register
def _(fit: LatentTraitResults, subject: Subject) -> Presentation:
    centred = not fit._study.has_units and fit._names == ["Intercept"]
    title = f"Regression of Y, {wording.scale_words(fit._study)}"
    return Presentation(title, "coefficient", kept=[] if centred else None)


@presentation.register
def _(fit: LatentOnsetResults, subject: Subject) -> Presentation:
    risks, ratios = fit.risks(subject.alpha), fit.hazard_ratios()
    schedule = fit._study.schedule
    risks = risks.set_axis([f"{schedule.name} = {schedule.label(time)}" for time in schedule.follow_up])
    others = {f"Risk of the event, among those free of it at the baseline{subject.of_first}": risks}
    if ratios.empty:
        return Presentation("Model of the hazard", "coefficient", others=others)
    return Presentation(
        "Model of the hazard", str(ratios.columns.name), kept=list(ratios.index), ratios=True, others=others
    )


def _naive_effects(subject: Subject, name: str) -> pd.DataFrame:
    """Estimate from one proxy alone, pooled as the results are, with the ratios if both are of risks."""

    def alone(fit: EstimateResults[Any]) -> EstimateResults[Any]:
        if (estimator := fit._naive_estimators().get(name)) is None:
            raise ProxyCIError("not every fit has that proxy.")
        return estimator()

    with numerics():
        naive = subject.results._from_each(alone)
        table = naive._table(subject.alpha).iloc[: naive._fits[0]._parameters.n_effects]
        if not all(fit._has_ratios for fit in (*subject.results._fits, *naive._fits)):
            return table
        ratios = _derived(naive._quietly("effects", subject.alpha))
    return pd.concat([table, ratios[ratios.index.str.startswith(("RR", "OR"))]])


def _naive(subject: Subject) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Do so for each proxy. Also say why any has no estimate."""
    tables, reasons = {}, defaultdict[str, list[str]](list)
    for name in subject.fit._naive_estimators() if isinstance(subject.fit, EstimateResults) else ():
        try:
            tables[name] = _naive_effects(subject, name)
        except ProxyCIError as error:
            reasons[str(error)].append(name)
    return tables, [
        f"There is no naive estimate from {in_words(names)}{'. For each,' if names[1:] else ':'} {reason}"
        for reason, names in reasons.items()
    ]


def _own_scale(subject: Subject, part: Variable) -> str:
    """Say what a proxy's naive effect is on, unless it stands for the hidden variable as it is."""
    study = subject.study
    if not isinstance(study, ClassStudy) or not (isinstance(study, HiddenStudy) or study.trait):
        return ""
    if part.levels is not None and len(part.levels) == 2 and isinstance(study, HiddenStudy):
        return f"risk of {part.name} = {part.levels[1]}"
    return f"mean of {part.name}"


def _comparable(subject: Subject, part: Variable) -> bool:
    """Tell whether a proxy's naive effect has the units of the estimate."""
    study, scale = subject.study, _own_scale(subject, part)
    if isinstance(study, ClassStudy) and study.trait:
        return study.anchored and part is study.anchor_part
    return not scale or (scale.startswith("risk") and study.scale.is_risk)


def _falls(study: ClassStudy, part: Variable) -> bool:
    """Tell whether a proxy, as its naive estimate codes it, runs against the checked values or else the first proxy."""
    if isinstance(study, EquationStudy) and study.trait is None and part is study.anchor_part:
        return False
    guide, sign = (study.anchor_part, study.anchor.sign) if study.validation is None else (study.validation.outcome, 1)
    if not (both := part.observed & guide.observed).any() or study.support.values is None:
        return False
    own, other, weights = part.numbers()[both], guide.numbers()[both], study.survey.row_weights(study.n)[both]
    return bool(sign * (weights * own) @ (other - np.average(other, weights=weights)) < 0)


def _cells(row: pd.Series, tested: bool = True, se: float | None = None) -> tuple[str, ...]:
    """Round to the precision of the row's standard error, or of the ``se`` of an estimate in its units."""
    digits = decimals(se if se is not None and se > 0 else row["se"], 2)
    ends = row[["lower", "upper"]]
    interval = MISSING if ends.isna().all() else " to ".join(rounded(end, digits) for end in ends)
    interval = "fixed" if row["se"] == 0 and ends.nunique() == 1 else interval
    test = (pvalue(row["pvalue"]) if tested else "",) if "pvalue" in row else ()
    return rounded(row["estimate"], digits), interval, *test


def _naive_note(subject: Subject, parts: list[Variable]) -> str:
    if isinstance(subject.fit, RiskResults):
        return (
            "A naive estimate is Kaplan and Meier's, weighted by the propensities, with a test's first positive result "
            "as the event. It leaves out those who are positive at the baseline, and takes the weights as known."
        )
    study = subject.study
    what = study.hidden if isinstance(study, EquationStudy) else "the outcome"
    text = f"A naive estimate takes one proxy for {what}, as if it had no error, and has the same adjustment."
    text += " Each is on that proxy's own scale." * (not all(_comparable(subject, part) for part in parts))
    if falling := [part.name for part in parts if isinstance(study, ClassStudy) and _falls(study, part)]:
        text += f" The higher values of {in_words(falling)} go with a lower {study.scale.name}, and were not recoded."
    return text


@dataclass(frozen=True)
class Estimates:
    """The frame of `Report.results`, its section, and the rows that can share an axis, with its ``xlabel``.

    ``words`` has the table's names for the effects, as they stand in a sentence.
    """

    frame: pd.DataFrame
    elements: list[Element]
    drawn: pd.DataFrame
    xlabel: str
    words: Mapping[str, str]


def _beside_naive(rows: list[tuple[str, ...]], header: tuple[str, ...], *, one_contrast: bool) -> Table:
    """Lay out rows by effect and estimator. What all the effects' labels share goes in the title."""
    title = "Table 3. Beside each proxy's naive estimates"
    if not any(row[0] for row in rows[1:]):
        title = f"Table 3. {rows[0][0]}, beside each proxy's naive estimate"
        return Table(title, ("", *header), [row[1:] for row in rows])
    if one_contrast:
        title += f" ({rows[0][0].partition(', ')[2]})"
        rows = [(row[0].partition(", ")[0], *row[1:]) for row in rows]
    return Table(title, ("", "Estimator", *header), rows, 2)


def estimates(subject: Subject) -> Estimates:
    """Tabulate the fit's own estimates, and then each effect beside its naive ones."""
    fit, own = subject.fit, presentation(subject.fit, subject)
    results: Any = subject.results
    parameters = results._table(subject.alpha)
    whole = pd.concat([parameters, _derived(results.effects(subject.alpha))]) if own.derived else own.shown(parameters)
    naive, notes = _naive(subject)
    header = own.measure.capitalize(), subject.interval, "p"

    def label(name: str) -> str:
        return own.labels.get(name, name)

    # The arms' means and their differences are rounded alike.
    shared = dict.fromkeys(parameters.index, parameters["se"].iloc[0]) if own.untested else {}
    rows: list[tuple[str, ...]] = [
        (label(name), *_cells(whole.loc[name], name not in own.untested, shared.get(name)))
        for name in sorted(whole.index, key=lambda name: name not in own.untested)
    ]
    elements: list[Element] = [Table(f"Table 2. {own.title}", ("", *header), rows)] if rows else []
    if isinstance(fit, EffectResults) and not subject.pooled:
        elements += [Prose(t, "note") for t in intervals.remarks(fit._estimate, fit._names, fit._parameters.matrix)]
    for title, table in own.others.items():
        rows = [(joined(name), *_cells(row)) for name, row in table.iterrows()]
        elements.append(Table(title, ("", "Estimate", *header[1 : 2 + ("pvalue" in table)]), rows))

    method, parts = getattr(fit, "method", "likelihood"), {part.name: part for part in subject.study.measures}
    shown = {name: own.shown(table) for name, table in naive.items()}
    effects = [name for name in whole.index if name in parameters.index and name not in own.untested]
    if subject.study.modifiers is None:  # or else the intercept is an effect too
        effects = [name for name in effects if name != "Intercept"] or effects
    compared = list(effects)
    if own.derived:
        compared += [
            name for name in whole.index if name.startswith("RR") and any(name in t.index for t in naive.values())
        ]
    rows, drawn = [], {}
    for effect in compared:
        se = shared.get(effect, whole.loc[effect, "se"])
        rows.append((label(effect), f"this analysis ({method})", *_cells(whole.loc[effect], se=se)))
        if effect in effects:
            drawn[label(effect), "this analysis"] = parameters.loc[effect]
        for name in (name for name, table in shown.items() if effect in table.index):
            alike = _comparable(subject, parts[name])
            plain = alike and parts[name].levels == ("0", "1")
            estimator = f"naive: {name if plain else _own_scale(subject, parts[name]) or name}"
            rows.append(("", estimator, *_cells(shown[name].loc[effect], se=se if alike else None)))
            if alike and effect in effects:
                drawn[label(effect), estimator] = naive[name].loc[effect]
    if naive:
        elements.append(_beside_naive(rows, header, one_contrast=len(effects) == 1))
        notes.insert(0, _naive_note(subject, [parts[name] for name in naive]))
    elements += [Prose(" ".join(notes), "note")] if notes else []

    frame = pd.concat({method: whole} | {f"naive: {name}": table for name, table in shown.items()})
    frame = frame.rename_axis(["estimator", "parameter"]).rename_axis(columns=own.measure if own.ratios else None)
    xlabel = f"Log {own.measure}" if own.ratios else label(effects[0]) if len(effects) == 1 else header[0]
    # Effects head their estimators, unless there is only one of either.
    keys = [key[0] if not naive else key[1] if len(effects) == 1 else key for key in drawn]
    words = {}
    for name in own.labels.keys() & effects:
        measure, _, pair = label(name).partition(", ")
        words[name] = measure[0].lower() + measure[1:] + f" ({pair})" * (len(effects) > 1)
    return Estimates(frame, elements, pd.DataFrame(list(drawn.values()), pd.Index(keys)), xlabel, words)
