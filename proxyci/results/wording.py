"""The counts, facts, tables and sentences of summaries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.exceptions import Note
from proxyci.laws.classes import LatentFit
from proxyci.methods import Plan
from proxyci.nuisance import learners
from proxyci.numerics.arrays import Array
from proxyci.report.table import MISSING, Table, count, joined, number, pvalue
from proxyci.study import ClassStudy, EffectStudy, EquationStudy, Grouping, ObservedStudy, Scale, Study, Variable
from proxyci.study.visits import VisitStudy


@dataclass(frozen=True)
class SampleCounts:
    """Counts of observations, which outlive the rows.

    ``incomplete`` counts those that lack some proxy, and ``clusters`` and ``strata`` the ones that have observations.
    """

    n: int
    by_arm: tuple[int, ...]
    incomplete: int
    clusters: int
    strata: int
    verified: int = 0


def count_sample(study: Study) -> SampleCounts:
    """Count the observations."""
    by_arm = () if (treatment := study.treatment) is None else np.bincount(treatment.arm, study.survey.counts)
    complete = np.ones(study.n, dtype=bool)
    for variable in study.measures:
        complete &= variable.observed
    survey, clusters, strata = study.survey, 0, 0
    if survey.cluster is not None and survey.stratum is not None:
        filled = np.flatnonzero(np.bincount(survey.cluster))
        clusters, strata = len(filled), len(np.unique(survey.stratum[filled]))
    validation = study.validation if isinstance(study, ClassStudy) else None
    verified = 0 if validation is None else study.count(validation.verified)
    return SampleCounts(study.nobs, tuple(map(int, by_arm)), study.count(~complete), clusters, strata, verified)


Facts = list[tuple[str, str]]
_LISTED = 10
_BEYOND = {np.inf: ">37", -np.inf: "<-37"}
"""All that is known of a statistic whose p-value is too small to hold."""
MEASURES = {"RD": "Risk difference", "RR": "Risk ratio", "OR": "Odds ratio", "time free": "Event-free time gained"}
_DESIGN = {
    "freq_weights": "Frequencies",
    "case_control": "Sampled on",
    "case_prevalence": "Its prevalence",
    "weights": "Weights",
    "groups": "Clusters",
    "strata": "Strata",
    "fpc": "Finite population",
    "replicate_weights": "Replicates",
}


def as_keys(labels: Sequence[str]) -> list[str] | list[int] | list[float]:
    """Turn labels that are all numbers back into numbers, so that a table is indexed as the data are."""
    try:
        values = [float(label) for label in labels]
    except ValueError:
        return list(labels)
    if len(set(values)) < len(values) or not np.isfinite(values).all():
        return list(labels)
    return [int(value) for value in values] if all(value.is_integer() for value in values) else values


def class_index(study: Study) -> pd.Index:
    """Index a table by the hidden outcome's classes."""
    return pd.Index(as_keys(study.scale.labels), name="class")


def arm_labels(arms: Grouping, scale: Scale | None, *, versus: bool = True) -> tuple[list[str], list[str]]:
    """Put into words the arms' differences, and then their own values. Without a ``scale`` they are risks."""
    if scale is not None and scale.values is None:
        quantities = [(f"Difference in risk of {label}", f"Risk of {label}") for label in scale.labels]
    elif scale is None or scale.is_risk:
        quantities = [("Risk difference", "Risk")]
    else:
        quantities = [("Mean difference", "Mean")]
    pairs = [f", {arms.name} = {level} vs {arms.levels[0]}" * versus for level in arms.levels[1:]]
    means = [f"{own} if {arms.name} = {level}" for level in arms.levels for _, own in quantities]
    return [difference + pair for pair in pairs for difference, _ in quantities], means


def note_texts(notes: Sequence[Note]) -> list[str]:
    """Return the notes, with the warnings last and marked."""
    return [note.text for note in notes if not note.category] + [f"Warning: {n.text}" for n in notes if n.category]


def _coding(variable: Variable) -> str:
    if variable.levels is None:
        return "continuous"
    levels = variable.levels if len(variable.levels) <= 10 else (*variable.levels[:3], "...", variable.levels[-1])
    return (" < " if variable.directed else ", ").join(levels)


def scale_words(study: ClassStudy) -> str:
    """Say what a continuous outcome is measured in."""
    lead = study.anchor_part.name
    if study.has_units:
        return f"in the units of {lead if study.validation is None else study.validation.outcome.name}"
    of = "" if study.treatment is None else f" under {study.treatment.name} = {study.treatment.levels[0]}"
    return f"in SDs from its mean{of}, {'rising' if study.anchor.sign > 0 else 'falling'} with {lead}"


def sample_facts(study: Study, sample_counts: SampleCounts) -> Facts:
    """Describe the rows, the arms and the survey design."""
    dropped = {reason: rows for reason, rows in study.origin.dropped.items() if rows}
    reasons = "; ".join(f"{reason}: {count(rows)}" for reason, rows in dropped.items())
    unit = "people" if isinstance(study, VisitStudy) else "rows"
    facts = [
        (f"{unit.title()} used", count(sample_counts.n)),
        (f"{unit.title()} dropped", count(sum(dropped.values())) + (reasons and f" ({reasons})")),
    ]
    if study.treatment is not None:
        for a, (level, rows) in enumerate(zip(study.treatment.levels, sample_counts.by_arm, strict=True)):
            role = "Treated arm" if a else "Reference arm"
            facts.append((role, f"{study.treatment.name} = {level} ({count(rows)} {unit})"))
    if isinstance(study, ObservedStudy):
        facts.append(("Outcome", f"{study.response.name} ({_coding(study.response)})"))
    elif isinstance(study, EquationStudy):
        values = f"continuous, {scale_words(study)}" if study.trait else f"in {{{', '.join(study.scale.labels)}}}"
        facts.append(("Hidden variable", f"{study.hidden} {values}"))
    elif isinstance(study, ClassStudy) and study.trait is not None:
        facts.append(("Hidden outcome", f"continuous Y, {scale_words(study)}"))
    elif study.treatment is not None and not isinstance(study, VisitStudy):
        facts.append(("Hidden outcome", f"Y in {{{', '.join(study.scale.labels)}}}"))
    names = study.survey.names
    sizes = {"groups": f" ({count(sample_counts.clusters)})", "strata": f" ({count(sample_counts.strata)})"}
    return facts + [(label, names[key] + sizes.get(key, "")) for key, label in _DESIGN.items() if key in names]


def truth_facts(study: ClassStudy, sample_counts: SampleCounts, *, by_law: bool = True) -> Facts:
    """Describe the verified rows and the stated accuracies. ``by_law`` says if the method fits the proxies' law."""
    facts = []
    if study.validation is not None:
        facts.append(("Checked rows", f"{count(sample_counts.verified)} ({study.validation.outcome.name})"))
    for stated in study.accuracy:
        amount = f"{stated.right:g} (exact)" if stated.tested is None else f"{stated.right:.0f} of {stated.tested:.0f}"
        if stated.group is not None:
            amount += f", where {study.grouping.name} = {study.grouping.levels[stated.group]}"
        amount += "" if by_law else ", for the latent class model only"
        facts.append((f"Stated {stated.measure}", f"{study.proxies[stated.proxy].name}: {amount}"))
    return facts


def hazard_words(study: VisitStudy) -> str:
    """Describe the hazard's model."""
    hazard = study.hazard
    by_time = f", with an intercept for each value of {study.schedule.name}" * ("Intercept" not in hazard.names)
    return f"{hazard.link} {hazard.formula}{by_time}"


def nuisance_facts(study: EffectStudy, plan: Plan) -> Facts:
    """Describe the treatment and outcome models."""
    treatment, outcome = study.treatment.design.formula, study.adjusted.formula
    if plan.propensity is not None:
        treatment = "known propensities"
    elif plan.propensity_learner is not None:
        treatment = f"{learners.name(plan.propensity_learner)} on {treatment}"
    if plan.outcome_learner is not None:
        outcome = f"{learners.name(plan.outcome_learner)} on {outcome}"
    return [("Treatment model", treatment), ("Outcome model", outcome)]


def proxies_table(study: ClassStudy, fit: LatentFit) -> Table:
    """Show how each proxy was coded and modelled."""
    rows: list[tuple[str, ...]] = []
    for proxy, coding in zip(study.proxies, fit.law.codings, strict=True):
        parts = (
            f"{width} bins" if proxy.family.binned and part.levels is None else _coding(part)
            for part, width in zip(proxy.parts, coding.widths, strict=True)
        )
        depends = study.scale.name + (
            "" if proxy.measurement is None else f", {proxy.measurement.formula.lstrip('~ ')}"
        )
        rows.append((proxy.name, proxy.family.name, "; ".join(parts), depends))
    return Table("Proxies", ("", "family", "coding", "depends on"), rows)


def with_statistics(table: pd.DataFrame, df: Array | float) -> pd.DataFrame:
    """Add to a table of ``wald.COLUMNS`` the statistics that its p-values follow from, on ``df`` degrees of freedom."""
    estimate, se, p = table[["estimate", "se", "pvalue"]].to_numpy(dtype=float).T
    return table.assign(statistic=wald.statistics(estimate, se, p, df))


def statistic_remarks(table: pd.DataFrame, df: Array, design: float) -> list[str]:
    """Say what the statistics of a table are, unless they are Wald's on the ``design``'s degrees of freedom."""
    remarks, plain = [], wald.ratio(*table[["estimate", "se"]].to_numpy(dtype=float).T)
    letter = "t" if np.isfinite(df).any() else "z"
    if not np.allclose(with_statistics(table, df)["statistic"], plain, equal_nan=True):
        remarks.append(
            f"{letter} is the statistic of the test that gives p, and not the estimate over its standard error."
        )
    if (df < design).any():
        each = ", ".join(f"{own:.1f} for {joined(name)}" for name, own in zip(table.index, df, strict=True))
        each = each if len(df) <= _LISTED else f"{df.min():.1f} to {df.max():.1f}, and t_test() has each as df_denom"
        remarks.append(f"The degrees of freedom of t are {each}.")
    return remarks and [" ".join(remarks)]


def estimates_table(
    title: str, table: pd.DataFrame, alpha: float, use_t: bool | None = None, df: Array | float = np.inf
) -> Table:
    """Format estimates and intervals, with the test statistic on ``df`` degrees of freedom unless ``use_t`` is None."""
    letter = "t" if use_t else "z"
    p_label = "p" if use_t is None else f"P>|{letter}|"
    header = ["", "estimate", "std err", letter, p_label, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = []
    for name, (estimate, se, lower, upper, p, value) in with_statistics(table, df).iterrows():
        statistic = MISSING if np.isnan(value) else _BEYOND.get(value, f"{value:.2f}")
        rows.append([joined(name), number(estimate), number(se), statistic, pvalue(p), number(lower), number(upper)])
    if use_t is None:
        for row in [header, *rows]:
            del row[3]
    return Table(title, tuple(header), [tuple(row) for row in rows])
