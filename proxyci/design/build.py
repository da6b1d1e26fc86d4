"""From the user's call to a ``Study``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from proxyci.design.identify import check_distinct, check_enough, check_not_covariates
from proxyci.design.measures import code_response, note_reversed_coding
from proxyci.design.modifiers import build_modifiers
from proxyci.design.proxies import by_proxy, code_proxy, find_anchor, proxy_names
from proxyci.design.roles import Formulas, check_roles, left_column, left_name, read_formulas
from proxyci.design.sampling import LONELY, build_survey, read_survey, survey_notes, zero_weights
from proxyci.design.support import build_support, class_support, support_columns
from proxyci.design.treatment import code_arms
from proxyci.exceptions import InputWarning, Note, check_choice
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.factors import Factor
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.scope import Scope
from proxyci.frames.selection import Selection
from proxyci.frames.sentinels import check_covariate
from proxyci.frames.source import Source
from proxyci.study import Anchor, Study, Treatment, Variable


def _bind(formulas: Formulas, source: Source) -> dict[str, Factor]:
    """Look up the names of every factor, the left sides first."""
    given = [formula for _, formula in formulas.labelled()]
    codes = [formula.left for formula in given if formula.left] + [c for f in given for c in f.factors]
    return {code: Factor(code, source) for code in dict.fromkeys(codes)}


def _drop_rows_without_proxies(selection: Selection, parts: list[str]) -> None:
    masks = [mask for name in parts if (mask := selection.source.column(name).missing) is not None]
    if len(masks) == len(parts):
        selection.drop(np.logical_and.reduce(masks), "no proxy")


def _covariate_notes(assembler: Assembler) -> list[Note]:
    """Remark on the columns that the designs have read."""
    as_number: dict[str, bool] = {}
    for code, block in assembler.blocks.items():
        factor = assembler.factors[code]
        for name in factor.variables:
            plain_use = block.levels is None and name not in factor.expression.compared
            as_number[name] = as_number.get(name, False) or plain_use
    notes = [note for factor in assembler.factors.values() for note in factor.notes()]
    for name, numeric in as_number.items():
        if assembler.arms is None or name != assembler.arms.name:
            check_covariate(column := assembler.selection.covariate(name), numeric, notes)
            coded = numeric and assembler.selection.source.column(name).from_text and column.discrete(FEW_VALUES)
            if coded and len(coded.levels or ()) > 2:
                notes.append(Note(f"{name!r} holds numbers as text, and is used as a number. For categories, use C()."))
    return notes


def build_study(
    kind: str,
    formula: str,
    data: Any,
    scope: Scope,
    *,
    proxies: Any = None,
    outcome: str | None = None,
    measurement: Any = None,
    families: Any = None,
    support: Any = (0, 1),
    support_by: Any = None,
    n_classes: int | None = None,
    order_by: str | None = None,
    reference: Any = None,
    weights: Any = None,
    groups: Any = None,
    strata: Any = None,
    lonely_psu: str = "fail",
    missing: str = "drop",
    modifiers: str | None = None,
    outcome_type: str | None = None,
    labelling: str = "order",
) -> Study:
    """Check and code all that a model needs from the data.

    Parameters
    ----------
    kind : {"hidden", "observed", "latent"}
        An effect on a hidden outcome, an effect on an observed one, or a latent class model.
    formula : str
        The treatment model, or for "latent" the model of class membership.
    data : DataFrame, mapping or None
    scope : Scope
        Where formulas find functions, and any names that are not in the data.
    proxies, outcome, measurement, families, support, support_by, n_classes, order_by, reference, \
weights, groups, strata, lonely_psu, missing, modifiers, outcome_type, labelling
        As in the models' ``from_formula``.

    Returns
    -------
    Study
        Its ``notes`` hold the warnings. None has been raised.

    Raises
    ------
    ProxyCIError
        If the input is ambiguous or cannot be used.
    """
    check_choice("kind", kind, ("hidden", "observed", "latent"))
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("lonely_psu", lonely_psu, LONELY)
    check_choice("labelling", labelling, ("order", "value"))
    source = Source(data, scope)
    names = [] if kind == "observed" else proxy_names(proxies)
    parts = [part for block in names for part in block]
    anchor = find_anchor(order_by, names) if names else Anchor()
    by = support_columns(support_by) if kind == "hidden" else []
    formulas = read_formulas(kind, formula, outcome, measurement, modifiers, names, source.labels)
    for name in parts:
        source.column(name, "a proxy", in_formula=False)
    factors = _bind(formulas, source)
    for name in by:
        source.column(name, "support_by", in_formula=False)
    check_roles(formulas, factors, parts, by)
    sampling = read_survey(source, weights=weights, groups=groups, strata=strata)

    selection = Selection(source)
    selection.drop(zero_weights(sampling), "zero weight")
    if kind == "latent":
        _drop_rows_without_proxies(selection, parts)
    selection.require([*(name for factor in factors.values() for name in factor.variables), *by], missing)
    origin = selection.settle()
    survey = build_survey(sampling, selection, lonely_psu)

    notes: list[Note] = []
    arms = recipe = treatment = response = None
    if formulas.treatment is not None:
        left = factors[formulas.treatment.left or ""]
        arms = code_arms(left_column(left, selection), reference, notes)
        coding = {"name": left_name(left), "levels": list(arms.levels), "kind": arms.kind}
        recipe = {"code": left.code, "factor": left.recipe(), **coding}
    if formulas.outcome.left is not None:
        response = code_response(left_column(factors[formulas.outcome.left], selection), outcome_type, notes)
    notes += survey_notes(sampling, survey, arms)
    assembler = Assembler(selection, factors, arms, recipe)
    if arms is not None and formulas.treatment is not None:
        design = assembler.design(formulas.treatment)
        design = replace(design, recipe={**design.recipe, "left": recipe})
        treatment = Treatment(arms.name, arms.arm, tuple(map(str, arms.levels)), design)
    model = assembler.design(formulas.outcome)
    if arms is not None and model.recipe["treatment"] is None:
        text = (
            f"The outcome model {model.formula!r} leaves out the treatment {arms.name!r}, and so assumes "
            "that it has no effect. Add it to outcome= unless that is intended."
        )
        notes.append(Note.warning(InputWarning, text))

    classes = None
    if kind != "observed":
        classes = class_support(n_classes) if arms is None else build_support(support, by, labelling, selection, arms)
    # Classes that are named by words are matched to the levels by name. Otherwise the levels' order counts.
    directed = classes is not None and classes.values is not None and (kind == "hidden" or order_by is not None)
    coded = []
    for i, (block, family, given) in enumerate(
        zip(names, by_proxy(families, names, "families"), formulas.measurement, strict=True)
    ):
        part = anchor.part if directed and i == anchor.proxy else None
        columns = [selection.single(name) for name in block]
        coded.append(code_proxy(columns, family, part, assembler.design(given) if given else None, notes))
    if directed and order_by is None and (first := coded[0].parts[0]).levels:
        note_reversed_coding(first.name, first.levels, "the lowest", f"pass order_by={'-' + first.name!r}", notes)
    subgroups = build_modifiers(formulas.modifiers, assembler) if formulas.modifiers else None
    study = Study(model, survey, origin, treatment, tuple(coded), classes, anchor, response, subgroups)
    check_not_covariates(study)
    if coded:
        check_enough(study)
        notes += check_distinct(coded, Variable(treatment.name, treatment.arm, treatment.levels) if treatment else None)
    return replace(study, notes=tuple(dict.fromkeys([*notes, *assembler.notes, *_covariate_notes(assembler)])))
