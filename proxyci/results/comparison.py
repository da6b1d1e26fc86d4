"""Every method and every naive estimate, for one fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core.estimand import Estimate
from proxyci.exceptions import Note, ProxyCIError, ProxyCIWarning, announce
from proxyci.frames.columns import recode
from proxyci.frames.words import locate
from proxyci.methods import AIPW, CHECKED_ALONE, EFFICIENT, Plan, estimate, usual_methods
from proxyci.numerics.parallel import numerics
from proxyci.results.estimate import R
from proxyci.study import ClassStudy, EffectStudy, HiddenStudy, ObservedStudy, Study, Validation, Variable
from proxyci.study.studies import C


def _as_outcome(study: HiddenStudy, part: Variable) -> ObservedStudy:
    if study.support.values is None or not part.directed:
        raise ProxyCIError("its values or the outcome's have no order, so it has no comparable mean.")
    if part.levels is not None and len(part.levels) == 2:
        part = replace(part, scores=np.array([0.0, 1.0]))
    elif part.levels is not None:
        part = Variable(part.name, part.numbers())
    return ObservedStudy(response=part, **{field.name: getattr(study, field.name) for field in fields(EffectStudy)})


def _as_verified(study: C, part: Variable) -> C:
    """Take a proxy's levels for the classes, as if it verified every row that has it."""
    if study.trait is not None:
        return replace(study, validation=Validation(Variable(part.name, part.numbers())))
    support, levels = study.support, part.levels or ()
    sign = study.anchor.sign if part is study.anchor_part else 1
    classes = locate(levels, support.labels) if support.values is None else list(range(len(levels)))[::sign]
    if sorted(classes) != list(range(len(support.labels))) or not (part.directed or support.values is None):
        raise ProxyCIError(f"its values do not stand one for one for those of {study.scale.name!r}.")
    scores = np.arange(len(levels), dtype=float) if support.values is None else support.values
    taken = Variable(part.name, recode(part.values, classes), support.labels, scores, support.values is not None)
    return replace(study, validation=Validation(taken), accuracy=())


def naive_estimate(study: ClassStudy, plan: Plan[Any], part: Variable) -> tuple[Estimate, Study]:
    """Estimate as if one proxy were the hidden variable, and give the study that names the estimate."""
    if isinstance(study, HiddenStudy):
        observed = _as_outcome(study, part)
        return estimate(observed, plan.under(AIPW)), observed
    return estimate(_as_verified(study, part), plan.under(CHECKED_ALONE)), study


def from_one_source(study: C, plan: Plan[C]) -> dict[str, Callable[[], Estimate]]:
    """List the estimates from one source alone, where a study has two, or without its random effect."""
    rows: dict[str, Callable[[], Estimate]] = {}
    if study.validation is not None:
        rows[CHECKED_ALONE.name] = partial(estimate, study, plan.under(CHECKED_ALONE))
    # Without checks, a trait that has no anchor would be in other units.
    if study.has_truth and len(study.proxies) > 2 and (alone := study.without_truth()).has_units:
        method = next(method for method in usual_methods(plan.method) if not method.refusal(alone))
        rows["proxies alone"] = partial(estimate, alone, plan.under(method))
    if study.dependent and not study.has_truth and len(study.proxies) > 2:
        rows["if independent"] = partial(estimate, study.independent(), plan.under(EFFICIENT))
    return rows


def compare(
    results: R,
    methods: Mapping[str, Callable[[], Estimate]],
    tabulate: Callable[[R], pd.DataFrame],
    naive: str = "naive: ",
) -> pd.DataFrame:
    """Tabulate each method's estimate and then each proxy's naive one, and warn of any empty row."""

    def by(label: str) -> R:
        return results._with(methods[label]())

    estimators: dict[str, Callable[[], R]] = {label: partial(by, label) for label in methods}
    estimators |= {naive + name: own for name, own in results._naive_estimators().items()}
    tables, notes, empty = {}, [], tabulate(results) * np.nan
    for label, estimator in estimators.items():
        try:
            with numerics():
                tables[label] = tabulate(estimator())
        except ProxyCIError as error:
            tables[label] = empty
            notes.append(Note.warning(ProxyCIWarning, f"compare() has no estimate for {label!r}: {error}"))
    announce(notes)
    table = pd.concat(tables, names=["estimator", "parameter"])
    return table.droplevel(1) if len(empty) == 1 else table
