"""The steps from a call to a study that all models share: choosing the rows, and building the designs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from proxyci.design.roles import Formulas, check_roles, left_column, left_name
from proxyci.design.sampling import LONELY, build_survey, read_survey, survey_notes, zero_weights
from proxyci.design.treatment import code_arms
from proxyci.exceptions import InputWarning, Note, check_choice
from proxyci.formulas.arms import Arms
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.factors import Factor
from proxyci.formulas.syntax import Formula
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.selection import Selection
from proxyci.frames.sentinels import check_covariate
from proxyci.frames.source import Source
from proxyci.study import Design, Study, Treatment
from proxyci.study.recipes import ArmsRecipe

S = TypeVar("S", bound=Study)


def _bind(formulas: Formulas, source: Source) -> dict[str, Factor]:
    """Look up the names of every factor, the left sides first."""
    given = [formula for _, formula in formulas.labelled()]
    codes = [formula.left for formula in given if formula.left] + [c for f in given for c in f.factors]
    return {code: Factor(code, source) for code in dict.fromkeys(codes)}


def _drop_rows_without_proxies(selection: Selection, parts: Sequence[str]) -> None:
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


class Builder:
    """Chooses the rows, and gathers the notes while the parts of a study are built on them.

    ``parts`` are the proxies' columns and ``by`` those of ``support_by``. The keywords are those of ``from_formula``.
    """

    def __init__(
        self,
        source: Source,
        formulas: Formulas,
        parts: Sequence[str] = (),
        by: Sequence[str] = (),
        *,
        weights: Any = None,
        groups: Any = None,
        strata: Any = None,
        lonely_psu: str = "fail",
        missing: str = "drop",
    ) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        check_choice("lonely_psu", lonely_psu, LONELY)
        for name in parts:
            source.column(name, "a proxy", in_formula=False)
        self.formulas, self._factors = formulas, _bind(formulas, source)
        for name in by:
            source.column(name, "support_by", in_formula=False)
        check_roles(formulas, self._factors, parts, by)
        self._sampling = read_survey(source, weights=weights, groups=groups, strata=strata)

        self.selection = selection = Selection(source)
        selection.drop(zero_weights(self._sampling), "zero weight")
        if formulas.treatment is None:  # with an effect to estimate, such rows belong to its population
            _drop_rows_without_proxies(selection, parts)
        selection.require([*(name for factor in self._factors.values() for name in factor.variables), *by], missing)
        self.origin = selection.settle()
        self.survey = build_survey(self._sampling, selection, lonely_psu)
        self.assembler = Assembler(selection, self._factors, None, None)
        self.notes: list[Note] = []

    def left(self, formula: Formula) -> Column:
        """Evaluate a formula's left side."""
        return left_column(self._factors[formula.left or ""], self.selection)

    def arms(self, formula: Formula, reference: Any) -> Arms:
        """Code the left side of the treatment model."""
        return code_arms(self.left(formula), reference, self.notes)

    def treatment(self, formula: Formula, arms: Arms) -> Treatment:
        """Build the treatment model. Later designs can then be evaluated under each arm."""
        left = self._factors[formula.left or ""]
        recipe = ArmsRecipe(
            code=left.code, factor=left.recipe(), name=left_name(left), levels=list(arms.levels), kind=arms.kind
        )
        self.assembler = Assembler(self.selection, self._factors, arms, recipe)
        design = self.assembler.design(formula)
        design = replace(design, recipe={**design.recipe, "left": recipe})
        return Treatment(arms.name, arms.arm, tuple(map(str, arms.levels)), design)

    def outcome(self) -> Design:
        """Build the outcome model."""
        arms = self.assembler.arms
        self.notes += survey_notes(self._sampling, self.survey, arms)
        model = self.assembler.design(self.formulas.outcome)
        if arms is not None and model.recipe["treatment"] is None:
            text = (
                f"The outcome model {model.formula!r} leaves out the treatment {arms.name!r}, and so assumes "
                "that it has no effect. Add it to outcome= unless that is intended."
            )
            self.notes.append(Note.warning(InputWarning, text))
        return model

    def finish(self, study: S) -> S:
        """Give a study its notes. None has been raised."""
        notes = [*self.notes, *self.assembler.notes, *_covariate_notes(self.assembler)]
        return replace(study, notes=tuple(dict.fromkeys(notes)))
