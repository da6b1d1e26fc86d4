"""From the user's call to a study. The keywords are those of the models' ``from_formula``.

``scope`` is where formulas find functions, and any names that are not in the data. ``known`` holds the families.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from proxyci.design.auxiliary import add_auxiliary, build_auxiliary, drop_out_notes, only_measured, read_auxiliary
from proxyci.design.builder import Builder
from proxyci.design.copies import check_distinct
from proxyci.design.derived import check_not_derived
from proxyci.design.identification import check_enough, check_linked, filled_skip_notes
from proxyci.design.markers import allow_for_limits, bin_extremes
from proxyci.design.modifiers import build_modifiers
from proxyci.design.proxies import Names, by_proxy, code_proxy, find_anchor, proxy_names, read_dependence
from proxyci.design.roles import Formulas, hidden_formulas, observed_formulas
from proxyci.design.support import (
    CONTINUUM,
    build_support,
    check_trait,
    read_trait,
    refuse_for_trait,
    support_columns,
    with_one_unshifted,
)
from proxyci.design.truth import check_validation, differs_by_arm, direction_notes, read_accuracy, read_validation
from proxyci.design.variables import code_response, note_reversed_coding
from proxyci.exceptions import Note, ProxyCIError, check_choice
from proxyci.formulas.syntax import INTERCEPT, Formula, parse, parse_right
from proxyci.frames.source import Scope, Source
from proxyci.study import Anchor, ClassStudy, EquationStudy, FamilySpec, HiddenStudy, ObservedStudy, Proxy, Support
from proxyci.study.studies import C

Known = Mapping[str, FamilySpec]


def _proxies(
    builder: Builder, names: Names, families: Any, known: Known, anchor: Anchor | None, continuous: bool
) -> tuple[Proxy, ...]:
    """Code the proxies. ``anchor`` is None if no column's direction matters."""
    if continuous:  # measurements may then form blocks, as their errors may be correlated
        known = {name: replace(family, blocks=family.blocks or family.continuous) for name, family in known.items()}
    coded, given = [], zip(names, by_proxy(families, names, "families"), builder.formulas.measurement, strict=True)
    for i, (block, family, formula) in enumerate(given):
        part = anchor.part if anchor is not None and i == anchor.proxy else None
        columns = [builder.selection.single(name) for name in block]
        design = builder.assembler.design(formula) if formula.factors else None
        proxy = code_proxy(columns, family, known, part, design, builder.notes)
        if continuous and family is None and all(part.levels is None for part in proxy.parts):
            # Classes would bin it.
            proxy = replace(proxy, family=known["gaussian"])
        coded.append(proxy)
    return tuple(coded)


def _checked(builder: Builder, study: C, known: Known) -> C:
    """Check the proxies and the outside truth as a whole."""
    check_validation(study)
    check_trait(study)
    study = builder.settle(study)
    study = allow_for_limits(bin_extremes(study, known, builder.notes), known, builder.notes)
    check_enough(study)
    builder.notes += check_distinct(study) + check_not_derived(study)
    builder.notes += check_linked(study) + filled_skip_notes(study) + direction_notes(study) + drop_out_notes(study)
    return builder.finish(study)


def _measurement_models(measurement: Any, names: Names, accuracy: Any, left: str | None) -> list[Formula]:
    """Parse the measurement models. A proxy that has none, and an accuracy by group, gets the grouping variable."""
    models = []
    for text, by_arm in zip(by_proxy(measurement, names, "measurement"), differs_by_arm(accuracy, names), strict=True):
        own = INTERCEPT if text is None else parse_right(text, "measurement")
        models.append(own if own.factors else INTERCEPT.plus([(left,)] if left and by_arm else []))
    return models


def model_formulas(
    formula: Any, names: Names, measurement: Any, accuracy: Any, outcome: Any, modifiers: Any, *, effect: bool
) -> Formulas:
    """Parse a call's formulas. For an ``effect``, ``formula`` is the treatment model, and otherwise the outcome's."""
    models = _measurement_models(measurement, names, accuracy, parse(formula, "formula").left if effect else None)
    if effect:
        return hidden_formulas(formula, models, outcome, modifiers)
    return Formulas(parse_right(formula, "formula"), models)


def proxy_study(
    kind: type[C],
    formula: Any,
    data: Any,
    scope: Scope,
    known: Known,
    *,
    proxies: Any,
    outcome: str | None = None,
    measurement: Any = None,
    auxiliary: Any = None,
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
) -> C:
    """Check and code the data of a hidden outcome.

    ``kind`` is `HiddenStudy` for an effect on it, and ``formula`` is then the treatment model. It is `ClassStudy` for
    its law alone, and ``formula`` is then the outcome model. A latent class model gives a `Support` as ``support``.
    For an `EquationStudy`, ``formula`` is its `Roles`.
    """
    check_choice("labelling", labelling, ("order", "value"))
    source, names, by, notes = Source(data, scope), proxy_names(proxies), support_columns(support_by), list[Note]()
    if isinstance(support, str) and support == "continuous":
        given = {"support_by": support_by, "accuracy": accuracy, "dependence": dependence or None}
        refuse_for_trait(**given, labelling=None if labelling == "order" else labelling)
        (trait, leading), support = read_trait(shape, anchor, order_by, names), CONTINUUM
    elif anchor is not None or shape != "flexible":
        keyword = "shape" if anchor is None else "anchor"
        raise ProxyCIError(f"{keyword}= is for a continuous outcome, so it needs support='continuous'.")
    else:
        trait, leading = None, find_anchor(order_by, names)
    parts = [part for block in names for part in block]
    equation, effect = formula if issubclass(kind, EquationStudy) else None, issubclass(kind, HiddenStudy)
    if equation is not None:
        source = equation.source(source, parts)
        left = next(reversed(equation.left_sides(source)), None)
        formulas = equation.formulas(source, _measurement_models(measurement, names, accuracy, left))
    else:
        formulas = model_formulas(formula, names, measurement, accuracy, outcome, modifiers, effect=effect)
    if trait is not None and validation is None:
        formulas = with_one_unshifted(formulas, measurement, names, trait, leading, notes)
    formulas = replace(formulas, auxiliary=read_auxiliary(auxiliary, source.labels))

    falling = names[leading.proxy][leading.part] * (leading.sign < 0)
    builder = Builder(source, formulas, parts, by, trait is None, falling, **sampling)
    builder.notes += notes
    given = {"outcome": outcome, "measurement": measurement, "accuracy": accuracy, "validation": validation}
    add_auxiliary(builder, names, trait, leading, **given)
    treatment, model = builder.treatment(reference) if effect else None, builder.outcome()
    if not isinstance(support, Support):
        support = build_support(support, by, labelling, builder.selection, builder.assembler.arms)
    # Classes that are named by words are matched to the levels by name, and verified rows name the classes themselves.
    # Otherwise the order of the leading proxy's levels counts, but a latent class model needs one only if asked.
    labelled = kind is not ClassStudy
    directed = (support.values is not None and validation is None) if labelled or trait else order_by is not None
    coded = _proxies(builder, names, families, known, leading if directed else None, trait is not None)
    if labelled and directed and order_by is None and anchor is None and (first := coded[0].parts[0]).levels:
        remedy = f"pass order_by={'-' + first.name!r}"
        note_reversed_coding(first.name, first.levels, "the lowest", remedy, builder.notes)
    study = kind(
        outcome=model,
        survey=builder.survey,
        origin=builder.origin,
        treatment=treatment,
        modifiers=build_modifiers(formulas.modifiers, builder.assembler, builder.notes) if formulas.modifiers else None,
        auxiliary=build_auxiliary(builder),
        only_measured=only_measured(builder, outcome),
        proxies=coded,
        support=support,
        anchor=leading,
        trait=trait,
        validation=read_validation(builder, support, validation, validation_prob),
        **{} if equation is None else equation.fields(builder, support),
    )
    study = read_dependence(study, dependence, equal_loadings)
    return _checked(builder, replace(study, accuracy=read_accuracy(study, accuracy, names)), known)


def observed_study(
    formula: str, data: Any, scope: Scope, *, outcome: str, outcome_type: str | None, reference: Any, **sampling: Any
) -> ObservedStudy:
    """Check and code the data of an effect on an observed outcome."""
    source = Source(data, scope)
    builder = Builder(source, observed_formulas(formula, outcome, source.labels), **sampling)
    study = ObservedStudy(
        treatment=builder.treatment(reference),
        response=code_response(builder.response(), outcome_type, builder.notes),
        outcome=builder.outcome(),
        survey=builder.survey,
        origin=builder.origin,
    )
    return builder.finish(builder.settle(study))
