"""What ``remove_data`` leaves of a study and a plan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.formulas.lookups import without_lookups
from proxyci.laws.classes import Rule
from proxyci.methods import Plan
from proxyci.nuisance import learners
from proxyci.numerics.types import Array
from proxyci.results.storage import Absent
from proxyci.study import E, Origin, Survey
from proxyci.study.studies import S


def without_rows(study: S) -> S:
    """Return a study's description alone: its names, levels and recipes."""
    return replace(
        study.take(np.empty(0, dtype=int)).with_designs(without_lookups),
        survey=Survey(lonely=study.survey.lonely, names=study.survey.names),
        origin=Origin(study.origin.n_input, dropped=study.origin.dropped),
    )


def bare_rule(rule: Rule) -> Rule:
    """Forget a function of the user's, which may close over the data."""
    return replace(rule, functional=Absent("The labelling functional")) if callable(rule.functional) else rule


def bare_plan(plan: Plan[E]) -> Plan[E]:
    """Forget what is given by row, and the user's learners and functions, which may hold the data."""

    def emptied(values: Array | None) -> Array | None:
        return None if values is None else np.empty((0, 0))

    def named(learner: object) -> Absent | None:
        return None if learner is None else Absent(learners.name(learner))

    return replace(
        plan,
        rule=bare_rule(plan.rule),
        bases=(),
        folds=emptied(plan.folds),
        propensity=emptied(plan.propensity),
        omega=emptied(plan.omega),
        propensity_learner=named(plan.propensity_learner),
        outcome_learner=named(plan.outcome_learner),
        validation_learner=named(plan.validation_learner),
    )
