"""From the user's call to a study. The keywords are those of the models' ``from_formula``.

``scope`` is where formulas find functions, and any names that are not in the data. ``known`` holds the families.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from proxyci.design.accuracy import differs_by_arm, read_accuracy
from proxyci.design.builder import Builder
from proxyci.design.copies import check_distinct
from proxyci.design.derived import check_not_derived
from proxyci.design.identification import check_enough, check_linked, filled_skip_notes
from proxyci.design.markers import allow_for_limits, bin_extremes
from proxyci.design.measures import code_response, note_reversed_coding
from proxyci.design.modifiers import build_modifiers
from proxyci.design.proxies import Names, by_proxy, code_proxy, find_anchor, proxy_names, read_dependence
from proxyci.design.roles import Formulas, hidden_formulas, measurement_formulas, observed_formulas
from proxyci.design.support import build_support, class_support, support_columns
from proxyci.design.trait import (
    CONTINUUM,
    as_measurements,
    check_trait,
    is_continuous,
    read_trait,
    refuse_for_classes,
    refuse_for_trait,
    trait_families,
    with_one_unshifted,
)
from proxyci.design.validation import check_validation, direction_notes, read_validation
from proxyci.exceptions import Note, check_choice
from proxyci.formulas.syntax import Formula, parse, parse_right
from proxyci.frames.source import Scope, Source
from proxyci.study import Anchor, ClassStudy, FamilySpec, HiddenStudy, ObservedStudy, Proxy, Trait
from proxyci.study.studies import C

Known = Mapping[str, FamilySpec]


def _proxies(
    builder: Builder, names: Names, families: Any, known: Known, anchor: Anchor | None, trait: Trait | None = None
) -> tuple[Proxy, ...]:
    """Code the proxies. ``anchor`` is None if no column's direction matters."""
    known = known if trait is None else trait_families(known)
    coded, given = [], zip(names, by_proxy(families, names, "families"), builder.formulas.measurement, strict=True)
    for i, (block, family, formula) in enumerate(given):
        part = anchor.part if anchor is not None and i == anchor.proxy else None
        columns = [builder.selection.single(name) for name in block]
        design = builder.assembler.design(formula) if formula else None
        proxy = code_proxy(columns, family, known, part, design, builder.notes)
        coded.append(proxy if trait is None or family is not None else as_measurements(proxy, known))
    return tuple(coded)


def _finish(
    builder: Builder, study: C, names: Names, known: Known, validation: Any, validation_prob: Any, accuracy: Any
) -> C:
    """Add the outside truth, and check the proxies as a whole."""
    verified = read_validation(builder, study.support, validation, validation_prob)
    study = replace(study, validation=verified, accuracy=read_accuracy(study, accuracy, names))
    check_validation(study)
    check_trait(study)
    study = builder.settle(study)
    study = allow_for_limits(bin_extremes(study, known, builder.notes), known, builder.notes)
    check_enough(study)
    builder.notes += check_distinct(study) + check_not_derived(study)
    builder.notes += check_linked(study) + filled_skip_notes(study) + direction_notes(study)
    return builder.finish(study)


def _measurement(measurement: Any, names: Names, accuracy: Any, formula: str) -> list[Formula | None]:
    """Parse the measurement models. A proxy that has none, and an accuracy by arm, gets the treatment."""
    pairs = zip(measurement_formulas(measurement, names), differs_by_arm(accuracy, names), strict=True)
    left = parse(formula, "formula").left
    return [parse_right(f"~ {left}", "measurement") if left and by_arm and not own else own for own, by_arm in pairs]


def hidden_study(
    formula: str,
    data: Any,
    scope: Scope,
    known: Known,
    *,
    proxies: Any,
    outcome: str | None = None,
    measurement: Any = None,
    families: Any = None,
    support: Any = (0, 1),
    support_by: Any = None,
    order_by: str | None = None,
    labelling: str = "order",
    reference: Any = None,
    modifiers: str | None = None,
    validation: Any = None,
    validation_prob: Any = None,
    accuracy: Any = None,
    dependence: Any = None,
    equal_loadings: Any = False,
    anchor: Any = None,
    shape: Any = "flexible",
    **sampling: Any,
) -> HiddenStudy:
    """Check and code the data of an effect on a hidden outcome."""
    check_choice("labelling", labelling, ("order", "value"))
    source, names = Source(data, scope), proxy_names(proxies)
    trait, by = None, support_columns(support_by)
    if is_continuous(support):
        given = {"support_by": support_by, "accuracy": accuracy, "dependence": dependence or None}
        refuse_for_trait(**given, labelling=None if labelling == "order" else labelling)
        trait, leading = read_trait(shape, anchor, order_by, names)
    else:
        refuse_for_classes(anchor, shape)
        leading = find_anchor(order_by, names)
    assignment, formulas = hidden_formulas(
        formula, outcome, _measurement(measurement, names, accuracy, formula), modifiers
    )
    notes: list[Note] = []
    if trait is not None and validation is None:
        formulas = with_one_unshifted(formulas, measurement, names, trait, leading, notes)
    builder = Builder(source, formulas, [part for block in names for part in block], by, trait is None, **sampling)
    builder.notes += notes
    arms = builder.arms(assignment, reference)
    treatment, model = builder.treatment(assignment, arms), builder.outcome()
    classes = CONTINUUM if trait else build_support(support, by, labelling, builder.selection, arms)
    # Classes that are named by words are matched to the levels by name. Otherwise the levels' order counts.
    # Verified rows name the classes themselves.
    directed = classes.values is not None and validation is None
    coded = _proxies(builder, names, families, known, leading if directed else None, trait)
    if directed and order_by is None and anchor is None and (first := coded[0].parts[0]).levels:
        remedy = f"pass order_by={'-' + first.name!r}"
        note_reversed_coding(first.name, first.levels, "the lowest", remedy, builder.notes)
    study = HiddenStudy(
        outcome=model,
        survey=builder.survey,
        origin=builder.origin,
        treatment=treatment,
        modifiers=build_modifiers(formulas.modifiers, builder.assembler, builder.notes) if formulas.modifiers else None,
        proxies=coded,
        support=classes,
        anchor=leading,
        trait=trait,
    )
    study = read_dependence(study, dependence, equal_loadings)
    return _finish(builder, study, names, known, validation, validation_prob, accuracy)


def class_study(
    formula: str,
    data: Any,
    scope: Scope,
    known: Known,
    *,
    proxies: Any,
    n_classes: int,
    measurement: Any,
    families: Any,
    order_by: str | None,
    validation: Any = None,
    validation_prob: Any = None,
    accuracy: Any = None,
    dependence: Any = None,
    equal_loadings: Any = False,
    **sampling: Any,
) -> ClassStudy:
    """Check and code the data of a latent class model."""
    source, names = Source(data, scope), proxy_names(proxies)
    anchor, by_law = find_anchor(order_by, names), measurement_formulas(measurement, names)
    formulas = Formulas(None, parse_right(formula, "formula"), by_law, None)
    builder = Builder(source, formulas, [part for block in names for part in block], **sampling)
    study = ClassStudy(
        outcome=builder.outcome(),
        survey=builder.survey,
        origin=builder.origin,
        support=class_support(n_classes),
        proxies=_proxies(builder, names, families, known, None if order_by is None else anchor),
        anchor=anchor,
    )
    study = read_dependence(study, dependence, equal_loadings)
    return _finish(builder, study, names, known, validation, validation_prob, accuracy)


def trait_study(
    formula: str,
    data: Any,
    scope: Scope,
    known: Known,
    *,
    proxies: Any,
    shape: Any,
    anchor: Any,
    measurement: Any,
    families: Any,
    order_by: str | None,
    validation: Any,
    **sampling: Any,
) -> ClassStudy:
    """Check and code the data of a latent trait model."""
    source, names, notes = Source(data, scope), proxy_names(proxies), list[Note]()
    trait, leading = read_trait(shape, anchor, order_by, names)
    formulas = Formulas(None, parse_right(formula, "formula"), measurement_formulas(measurement, names), None)
    if validation is None:
        formulas = with_one_unshifted(formulas, measurement, names, trait, leading, notes)
    builder = Builder(source, formulas, [part for block in names for part in block], (), False, **sampling)
    builder.notes += notes
    study = ClassStudy(
        outcome=builder.outcome(),
        survey=builder.survey,
        origin=builder.origin,
        support=CONTINUUM,
        proxies=_proxies(builder, names, families, known, leading if validation is None else None, trait),
        anchor=leading,
        trait=trait,
    )
    return _finish(builder, study, names, known, validation, None, None)


def observed_study(
    formula: str, data: Any, scope: Scope, *, outcome: str, outcome_type: str | None, reference: Any, **sampling: Any
) -> ObservedStudy:
    """Check and code the data of an effect on an observed outcome."""
    source = Source(data, scope)
    assignment, formulas = observed_formulas(formula, outcome, source.labels)
    builder = Builder(source, formulas, **sampling)
    arms = builder.arms(assignment, reference)
    study = ObservedStudy(
        response=code_response(builder.response(formulas.outcome), outcome_type, builder.notes),
        treatment=builder.treatment(assignment, arms),
        outcome=builder.outcome(),
        survey=builder.survey,
        origin=builder.origin,
    )
    return builder.finish(builder.settle(study))
