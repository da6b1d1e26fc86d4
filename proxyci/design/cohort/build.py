"""The study of a call to `ProxyOutcomeRisk` or `LatentOnsetModel`, and new people coded as its own were."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from proxyci.design.auxiliary import add_auxiliary, build_auxiliary, read_auxiliary
from proxyci.design.build import Known, model_formulas
from proxyci.design.builder import Builder
from proxyci.design.cohort import times
from proxyci.design.cohort.hazard import LINKS, build_hazard, of_person, time_factors
from proxyci.design.cohort.results import Cells, check_consistent, check_identified, code_test
from proxyci.design.predict import coded_rows
from proxyci.design.proxies import find_anchor, proxy_names
from proxyci.design.subset import read_subset
from proxyci.design.truth import read_accuracy, verified_classes
from proxyci.exceptions import Note, ProxyCIError, check_choice
from proxyci.formulas.factors import Factors
from proxyci.formulas.syntax import INTERCEPT, Formula, parse_right
from proxyci.frames.columns import Column, in_known_levels
from proxyci.frames.index import store_index
from proxyci.frames.people import LongRows, People
from proxyci.frames.source import Scope, Source
from proxyci.study import Anchor, Origin, Proxy, Support
from proxyci.study.visits import BINARY, Visits, VisitStudy


def _split_auxiliary(formula: Formula, people: People, roles: dict[str, str]) -> tuple[Formula, Formula]:
    """Part the terms that are fixed for a person from those that change over visits."""
    factors = Factors(people.long)
    if clash := [name for name in factors.variables(formula.factors) if name in roles]:
        raise ProxyCIError(
            f"{clash[0]!r} is both auxiliary and {roles[clash[0]]}. Visits that are missed because of the time or of "
            "earlier results need no keyword."
        )
    changing = [term for term in formula.terms if any(map(people.changes, factors.variables(term)))]
    return INTERCEPT.plus(term for term in formula.terms if term not in changing), INTERCEPT.plus(changing)


def visit_study(
    formula: Any,
    data: Any,
    scope: Scope,
    known: Known,
    *,
    effect: bool,
    proxies: Any,
    id: Any,
    time: Any,
    link: str,
    baseline: Any,
    grid: Any,
    hazard: str | None = None,
    measurement: Any = None,
    auxiliary: Any = None,
    order_by: str | None = None,
    validation: Any = None,
    accuracy: Any = None,
    reference: Any = None,
    subset: Any = None,
    **sampling: Any,
) -> tuple[VisitStudy, LongRows]:
    """Check and code the data. For an ``effect``, ``formula`` is the treatment model, and otherwise the hazard's."""
    check_choice("link", link, LINKS)
    long, names, notes = Source(data, scope), proxy_names(proxies), list[Note]()
    if any(len(block) > 1 for block in names):
        raise ProxyCIError(
            "Tests over visits cannot form a block. Combine them into one result, such as either positive."
        )
    tests, leading = [long.column(name, "a proxy") for (name,) in names], find_anchor(order_by, names)
    truth = [] if validation is None else [long.given(validation, "validation")]
    if truth and truth[0].name in [test.name for test in tests]:
        raise ProxyCIError(f"{truth[0].name!r} is both the validation column and a proxy. Take it out of proxies.")
    inside = None if subset is None else read_subset(long, subset, sampling.get("freq_weights") is not None, notes)
    people = People(long, id, tests + truth, inside, sampling.get("missing", "drop"))
    if not len(people.tested):
        raise ProxyCIError(f"No row{' within subset=' * (subset is not None)} has a result of any test.")
    schedule, at, said = times.read_schedule(people, time, baseline, grid)
    place = times.places(schedule, at)
    used = np.flatnonzero((place >= 0) & people.usable)
    cells = Cells(people, used, place[used], len(schedule.times))
    coded = [code_test(c.take(used), k == leading.proxy and leading.sign < 0, notes) for k, c in enumerate(tests)]
    results = [test.values for test in coded] + [verified_classes(c.take(used), BINARY, notes).values for c in truth]

    formulas = model_formulas(formula, names, measurement, accuracy, None, None, effect=effect)
    if any(time_factors(model, long, schedule.name) for model in formulas.measurement):
        raise ProxyCIError(
            f"measurement= cannot read the time {schedule.name!r}. That a test errs alike at every visit is what "
            "identifies its accuracy. If the test itself changed, give each version a column of its own."
        )
    whole = formulas.outcome if hazard is None else parse_right(hazard, "hazard")
    timed, roles = time_factors(whole, long, schedule.name), {c.name: "a test" for c in tests + truth}
    fixed, changing = _split_auxiliary(
        read_auxiliary(auxiliary, long.labels), people, roles | {schedule.name: "the time"}
    )
    formulas = replace(formulas, outcome=of_person(whole, timed), auxiliary=fixed)

    source: Source = people
    for column, own in zip(tests + truth, results, strict=True):
        source = source.setting(cells.ever_positive(column.name, own))
    # An array as long as the input is read by row, even if each row is a person.
    chosen = inside if people.n == long.n else people.inside
    builder = Builder(source, formulas, list(roles), (), False, subset=chosen, **sampling)
    builder.notes += notes + said
    given = {"outcome": hazard, "measurement": measurement, "accuracy": accuracy, "validation": validation}
    add_auxiliary(builder, names, None, Anchor(), **given)
    whole = whole.plus(term for term in builder.formulas.outcome.terms if term not in formulas.outcome.terms)
    treatment, design = builder.treatment(reference) if effect else None, builder.outcome()

    visits = Visits(str(people.index.name), *cells.counts(results), truth[0].name if truth else None)
    if changing.factors:
        variables = Factors(long).variables(changing.factors)
        visits = replace(visits, auxiliary=cells.means(changing, builder.notes), auxiliary_names=tuple(variables))
    kept = builder.origin.positions
    parts = [replace(test, values=source.column(test.name).values[kept]) for test in coded]
    study = VisitStudy(
        outcome=design,
        survey=builder.survey,
        origin=builder.origin,
        treatment=treatment,
        auxiliary=build_auxiliary(builder),
        proxies=tuple(
            Proxy(part.name, (part,), known["categorical"], builder.assembler.design(model) if model.factors else None)
            for part, model in zip(parts, builder.formulas.measurement, strict=True)
        ),
        support=Support((*map(schedule.label, schedule.times), "never"), None),
        schedule=schedule,
        visits=visits.take(kept),
        hazard=build_hazard(builder, whole, timed, design, schedule, link),
    )
    study = replace(study, accuracy=read_accuracy(study.at_one_time, accuracy, names))
    check_consistent(study)
    builder.notes += check_identified(study)
    long_rows = LongRows(Origin(long.n, index=store_index(long.row_index)), people.person)
    return builder.finish(builder.settle(study)), long_rows


def new_people(study: VisitStudy, data: Any, scope: Scope, *, with_results: bool | None) -> VisitStudy:
    """Code new people, by default ``with_results`` if the data have any test. Without the id, each row is a person."""
    long, schedule, names = Source(data, scope), study.schedule, [proxy.name for proxy in study.proxies]
    with_results = any(name in long.labels for name in names) if with_results is None else with_results
    tests = [long.column(name, "a proxy") for name in names] if with_results else []
    source = People(long, study.visits.person, tests) if with_results or study.visits.person in long.labels else long
    tested = positive = np.zeros((len(study.visits.tested), len(schedule.times), source.n), dtype=np.int8)
    if with_results and isinstance(source, People):
        rows, (at, durations) = source.tested, times.read_times(long.given(schedule.name, "time"))
        times.check_times(source, schedule, at)
        place = times.places(schedule, times.rounded(schedule, at[rows]))
        if durations != schedule.durations or (place < 0).any():
            raise ProxyCIError(
                f"{source.name_of(rows[(place < 0).argmax()])} has a result at a {schedule.name!r} that the fit does "
                f"not have. Its times are {', '.join(study.support.labels[:-1])}."
            )
        results = [in_known_levels(c.take(rows), v.levels or ()) for c, v in zip(tests, study.measures, strict=True)]
        results += [np.full(len(rows), -1)] * (study.visits.truth is not None)
        tested, positive = Cells(source, rows, place, len(schedule.times)).counts(results)
    for test, own in zip(study.measures, positive.sum(axis=1) > 0, strict=False):
        source = source.setting(Column(test.name, own.astype(np.int8), test.levels))
    coded = coded_rows(study, source, need_proxies=with_results)
    visits = Visits(study.visits.person, tested, positive, study.visits.truth).take(coded.origin.positions)
    return VisitStudy(**vars(coded), schedule=schedule, visits=visits, hazard=study.hazard)
