"""What each forest plot shows: its rows, their counts and its notes. ``report/forest.py`` draws it."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError, check_choice
from proxyci.methods import CHECKED_ALONE
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report.forest import Limits, forest
from proxyci.report.table import count, p_words
from proxyci.results import brief, terms, wording
from proxyci.study import ClassStudy, EquationStudy, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURES = {key: wording.MEASURES[key] for key in ("RD", "RR", "OR")}
OVERALL = "Overall"


def is_ratio(measure: str | None) -> bool:
    """Check a ``measure=``, and tell whether it is a ratio."""
    if measure is not None:
        check_choice("measure", measure, MEASURES)
    return measure in ("RR", "OR")


def _event(fit: Any, measure: str | None, keywords: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """Keep the keywords of ``effects()`` that were given. With any, the default is its risk difference."""
    is_ratio(measure)
    given = {keyword: value for keyword, value in keywords.items() if value is not None}
    if unknown := sorted(given.keys() - inspect.signature(fit.effects).parameters.keys()):
        raise ProxyCIError(f"{unknown[0]}= does not apply to these results, whose effects() does not take it.")
    return given, measure or ("RD" if given else None)


def _xlabel(fit: Any, measure: str | None, given: dict[str, Any]) -> str:
    """Name the measure, with any event or time, and the population if it is one arm."""
    study, population = getattr(fit, "_of_arms", fit._study), fit._options.population
    of_risks = measure is not None or study.scale.values is None or study.scale.is_risk
    words = [MEASURES[measure or "RD"] if of_risks else "Mean difference" + brief.unit(study)]
    words += [f"above {value}" if key == "above" else f"{key} = {value}" for key, value in given.items()]
    if population is not None:
        words.append(f"among those with {study.grouping.name} = {study.grouping.levels[population]}")
    return ", ".join(words)


def _of_measure(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Take one measure's rows of ``effects()``."""
    chosen = table[table.index.get_level_values(-1) == measure]
    if chosen.empty:
        raise ProxyCIError(f"These results' effects() have no {measure}. Choose another measure=.")
    return chosen.droplevel(-1) if chosen.index.nlevels > 1 else chosen


def _by_arm(study: Study, masks: Sequence[Array]) -> pd.DataFrame:
    """Count the observations in each set of rows, by arm if the arm is observed."""
    arms: dict[str, Array | bool] = {"N": True}
    if (own := study.treatment) is not None:
        arms = {f"N, {own.name} = {level}": own.arm == a for a, level in enumerate(own.levels)}
    elif isinstance(study, EquationStudy) and (seen := study.observed.get("treatment")) is not None and seen.levels:
        arms = {f"N, {seen.name} = {level}": seen.values == a for a, level in enumerate(seen.levels)}
    return pd.DataFrame({name: [study.count(mask & arm) for mask in masks] for name, arm in arms.items()})


def _counted(results: Any, counter: Callable[[Any], pd.DataFrame]) -> tuple[pd.DataFrame | None, list[str]]:
    """Average the fits' counts, if they still have their rows, and give any note on them."""
    if not all(fit._study.n for fit in results._fits):
        return None, [f"N = {count(results.nobs)}."]
    each = [counter(fit._study) for fit in results._fits]
    notes = ["Counts are means over the imputations."] * any(not own.equals(each[0]) for own in each)
    notes += ["Counts are unweighted."] * ("weights" in results._study.survey.names)
    return pd.DataFrame(np.mean(each, axis=0), columns=each[0].columns), notes


def _contrasts(arms: Any) -> list[str]:
    return [f"{arms.name}: {level} vs {arms.levels[0]}" for level in arms.levels[1:]]


def effects(results: Any, alpha: float, measure: str | None, xlim: Limits, ax: Axes | None, **keywords: Any) -> Figure:
    """Draw each arm's effect against the reference."""
    given, measure = _event(first := results._fits[0], measure, keywords)
    study = getattr(first, "_of_arms", first._study)
    if study.modifiers is not None:
        return subgroups(results, alpha, measure, True, xlim, ax, **keywords)
    if measure is None:
        table = results._table(alpha).iloc[: first._parameters.n_effects]
    else:
        table = _of_measure(results.effects(alpha, **given), measure)
    if len(table) == len(names := _contrasts(study.grouping)):
        table = table.set_axis(names)
    elif measure is None:
        table = table.set_axis(wording.arm_labels(study.grouping, study.scale)[0])
    counts, notes = _counted(results, lambda own: _by_arm(own, [np.ones(own.n, dtype=bool)] * len(table)))
    if hasattr(first, "horizon"):
        measure, given = measure or "RD", {study.schedule.name: given.get("time", first.horizon)}
    xlabel, ratio = _xlabel(first, measure, given), is_ratio(measure)
    return forest(table, xlabel=xlabel, alpha=alpha, ratio=ratio, counts=counts, notes=notes, xlim=xlim, ax=ax)


def _without_modifiers(fit: Any) -> Any:
    """Estimate the effect in all rows, with a fit's own outcome model, law, folds and covariance."""
    model, plan = copy.copy(fit.model), fit._options
    model._study = study = replace(fit._rows("The overall effect"), modifiers=None)
    with numerics():
        found = fit._estimated(study, plan)
    kind = next(kind for kind in type(fit).__mro__ if not hasattr(kind, "subgroups"))
    whole = kind(model, plan, found, [])
    vars(whole).update({name: vars(fit)[name] for name in vars(fit).keys() & {"latent", "_fitted_latent"}})
    return whole


def _in_subgroups(study: Study) -> pd.DataFrame:
    """Count each subgroup, and then all rows."""
    assert study.modifiers is not None
    cell = np.zeros(study.n, dtype=np.int64)
    for variable in study.modifiers.variables.values():
        cell = np.unique(cell * len(variable.levels or ()) + variable.values, return_inverse=True)[1]
    if not study.modifiers.variables:
        # Results that were saved without the modifiers' values have only the design.
        gaps = [np.abs(study.modifiers.design.matrix().T - point).sum(axis=1) for point in study.modifiers.points]
        cell = np.argmin(gaps, axis=0)
    return _by_arm(study, [*(cell == g for g in range(len(study.modifiers.subgroups))), cell >= 0])


def _interaction(results: Any, first: Any, measure: str | None) -> list[str]:
    """Quote ``modification_test()``, which is of differences. Pooled results take the same test by Rubin's rules."""
    try:
        p = float(type(first).modification_test(results).pvalue)
    except ProxyCIError:
        return []
    if np.isnan(p):
        return []
    scale = ", on the difference scale" * is_ratio(measure) + ", over all arms" * (len(first._study.grouping) > 2)
    return [f"p for interaction{p_words(p)[1:]}{scale}."]


def subgroups(
    results: Any,
    alpha: float,
    measure: str | None,
    overall: bool,
    xlim: Limits,
    ax: Axes | None,
    **keywords: Any,
) -> Figure:
    """Draw each subgroup's effect, and under them the overall one."""
    given, measure = _event(first := results._fits[0], measure, keywords)
    study = first._study
    if measure == "RD" and not given and study.scale.is_risk:
        measure = None
    if measure is None:
        table = results.subgroups(alpha)
    else:
        table = _of_measure(results.effects(alpha, **given), measure)
        table = table if table.index.nlevels == 1 else table.swaplevel()
    keys = list(table.index.unique(0)) if table.index.nlevels > 1 else []
    blocks = [table.xs(key) for key in keys] or [table]
    counts, notes = _counted(results, _in_subgroups)
    if overall and counts is None:
        overall, notes = False, [*notes, "Counts and the overall effect need the rows, which remove_data() took out."]
    if overall:
        try:
            whole = results._from_each(_without_modifiers)
            found = whole._table(alpha) if measure is None else _of_measure(whole.effects(alpha, **given), measure)
        except ProxyCIError as error:
            found, notes = table * np.nan, [*notes, f"There is no overall effect: {error}"]
        blocks = [pd.concat([block, found.iloc[[i]].set_axis([OVERALL])]) for i, block in enumerate(blocks)]
    if counts is not None:
        counts = pd.concat([counts.iloc[: len(blocks[0])]] * len(blocks))
    own = first._own_effects(alpha) if results is first else None
    table = pd.concat(blocks, keys=keys) if keys else blocks[0]
    if keys and len(keys) == len(names := _contrasts(study.grouping)):
        headings = dict(zip(keys, names, strict=True))
        table, own = table.rename(headings, level=0), None if own is None else own.rename(headings, level=0)
    misfits = any(fit._misfit() for fit in results._fits)
    return forest(
        table,
        xlabel=_xlabel(first, measure, given),
        alpha=alpha,
        ratio=is_ratio(measure),
        stub="Subgroup",
        counts=counts,
        overall=OVERALL,
        fitted=first._fitted_by + ", which misfits" * misfits if first._is_projection else None,
        own=own,
        notes=([] if given else _interaction(results, first, measure)) + notes,
        xlim=xlim,
        ax=ax,
    )


def risk_measure(results: Any, measure: str, alpha: float) -> Callable[[Any], pd.DataFrame]:
    """Return what tabulates one measure of any estimate of a binary outcome's risks."""
    check_choice("measure", measure, MEASURES)
    if not results._has_ratios:
        raise ProxyCIError("measure= needs the average effect of a treatment on a binary outcome. Leave it out.")

    def tabulate(other: Any) -> pd.DataFrame:
        if not other._has_ratios:
            raise ProxyCIError("it is not binary, so it has no risk.")
        return _of_measure(other.effects(alpha), measure).set_axis(_contrasts(other._treatment))

    return tabulate


def _used_by(study: ClassStudy, estimators: Sequence[str]) -> pd.DataFrame:
    """Count the rows that each estimator of ``compare()`` has an outcome or a proxy for."""
    masks = {f"naive: {part.name}": part.observed for part in study.measures}
    if study.validation is not None:
        masks[CHECKED_ALONE.name] = study.validation.verified
    return _by_arm(study, [masks.get(name, np.ones(study.n, dtype=bool)) for name in estimators])


def comparison(
    results: Any, table: pd.DataFrame, xlabel: str, alpha: float, measure: str | None, xlim: Limits, ax: Axes | None
) -> Figure:
    """Draw the table of ``compare()``, with the estimators of each parameter together."""
    if table.index.nlevels > 1:
        table = pd.concat({name: table.xs(name, level=1) for name in table.index.unique(1)})
    counts, notes = None, list[str]()
    if not hasattr(results, "horizon"):
        counts, notes = _counted(results, lambda study: _used_by(study, list(table.index.get_level_values(-1))))
    xlabel, ratio = MEASURES[measure] if measure else xlabel, is_ratio(measure)
    return forest(
        table, xlabel=xlabel, alpha=alpha, ratio=ratio, stub="Estimator", counts=counts, notes=notes, xlim=xlim, ax=ax
    )


def _in_terms(study: EquationStudy, names: Sequence[str]) -> pd.DataFrame:
    """Count the ones of each indicator, and all rows for any other column. A hidden column has no count."""
    first, *others = study.models["regression"]
    counts = []
    for j in map(first.names.index, names):
        column = first.columns[j]
        hidden = any(not np.array_equal(column, other.columns[j]) for other in others)
        counts.append(np.nan if hidden else study.count(column == 1) if np.isin(column, (0, 1)).all() else study.nobs)
    return pd.DataFrame({"N": counts})


def regression(results: Any, alpha: float, xlim: Limits, ax: Axes | None) -> Figure:
    """Draw a regression's terms."""
    if (first := results._fits[0])._measure is None:
        table = results._table(alpha).loc[terms.comparisons(first._design)].rename_axis(columns="coefficient")
    else:
        table = results.effects(alpha)
    counts, notes = _counted(results, lambda study: _in_terms(study, list(table.index)))
    if counts is not None:
        notes = [f"N counts those at a term's level, or all {count(results.nobs)} for a continuous term.", *notes]
    return by_term(table, alpha, notes, xlim, ax, counts)


def by_term(
    table: pd.DataFrame,
    alpha: float,
    notes: list[str],
    xlim: Limits,
    ax: Axes | None,
    counts: pd.DataFrame | None = None,
) -> Figure:
    """Draw a table of terms whose header says what they are."""
    if table.empty:
        raise ProxyCIError("The formula has no term but the intercept, so there is nothing to plot.")
    xlabel, ratio = str(table.columns.name).capitalize(), terms.holds_ratios(table)
    return forest(
        table, xlabel=xlabel, alpha=alpha, ratio=ratio, stub="Term", counts=counts, notes=notes, xlim=xlim, ax=ax
    )


def parameters(results: Any, alpha: float, xlim: Limits, ax: Axes | None) -> Figure:
    """Draw ``params``."""
    notes = [f"N = {count(results.nobs)}."]
    return forest(
        results._table(alpha), xlabel="Estimate", alpha=alpha, stub="Parameter", notes=notes, xlim=xlim, ax=ax
    )
