"""The steps from a call to a study that all models share: choosing the rows, and building the designs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from proxyci.design.clusters import cluster_notes
from proxyci.design.copies import check_copies
from proxyci.design.description import describe
from proxyci.design.roles import Formulas, check_auxiliary, check_roles, left_column
from proxyci.design.sampling import Sampling, table_notes
from proxyci.design.variables import code_arms, note_labelled_numbers
from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.evaluated import Arms
from proxyci.formulas.factors import Factors
from proxyci.formulas.syntax import Formula
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.missing_codes import check_covariate
from proxyci.frames.source import Source
from proxyci.frames.words import as_number, is_formatted_number, is_nearly_number
from proxyci.numerics.arrays import Array
from proxyci.study import Design, EquationStudy, Treatment, needs_shuffling, shuffled, unshuffled
from proxyci.study.design import ArmsRecipe
from proxyci.study.levels import listing
from proxyci.study.studies import S

_FINITE = (
    "With fpc, intervals are for the estimate that a census of the population would give. They leave out the chance "
    "that remains in who was treated, and in the proxies' errors."
)


def _note_formatted(column: Column, notes: list[Note]) -> None:
    """Warn of a category of very many numbers in a cell's format, which a file's reader may have made."""
    if column.numeric or column.kind not in ("category", "ordered"):
        return
    found = list(filter(is_nearly_number, column.labels))
    if len(found) > 2 * FEW_VALUES and (written := [label for label in found if as_number(label) is None]):
        text = (
            f"{column.name!r} is a category of {len(found):,} numbers, written as {listing(written, 3)}, and each is a "
            "level of its own. If it is a measurement, convert it to numbers."
        )
        notes.append(Note.warning(InputWarning, text))


def _note_type(column: Column, as_levels: bool, notes: list[Note]) -> None:
    """Say how a column that stands alone in a formula was taken, where its type leaves that open."""
    note_labelled_numbers(column.occurring(), "a factor", notes)
    _note_formatted(column, notes)
    if column.from_text and as_levels:
        text = f"{column.name!r} holds codes such as {listing(column.texts, 3)}, and is used as a factor."
        text += " If they are numbers, convert the column with pandas.to_numeric. If not, say so with C()."
        notes.append(Note.warning(InputWarning, text) if len(column.texts) > 2 * FEW_VALUES else Note(text))
    elif column.from_text:
        text = f"{column.name!r} holds numbers as text, and is used as a number. For categories, use C()."
        if column.merges_texts:
            text += " Some are different texts for one number, as codes can be."
            notes.append(Note.warning(InputWarning, text))
        elif (coded := column.discrete(FEW_VALUES)) and len(coded.labels) > 2:
            notes.append(Note(text))


def _covariate_notes(assembler: Assembler) -> list[Note]:
    """Remark on the columns that the designs have read."""
    notes = [note for factor in assembler.factors.values() for note in factor.notes()]
    numeric_terms: dict[str, list[str]] = {}
    for code, block in assembler.blocks.items():
        factor, as_levels = assembler.factors[code], block.levels is not None
        is_numeric = not (as_levels and (factor.declared or factor.column_name))
        for name in factor.variables:
            if assembler.arms is None or name != assembler.arms.name:
                numeric_terms.setdefault(name, []).extend([code] * is_numeric)
                if factor.column_name is not None and not factor.expression.as_factor:
                    _note_type(assembler.selection.source.column(name), as_levels, notes)
    for name, terms in numeric_terms.items():
        check_covariate(assembler.selection.covariate(name), terms, notes)
    return notes


class Builder:
    """Chooses the rows, and gathers the notes while the parts of a study are built on them.

    ``parts`` are the proxies' columns and ``by`` those of ``support_by``. ``sites`` says whether the treatment and
    outcome models may have them. ``falling`` is a proxy that falls with the outcome.
    The other keywords are those of ``from_formula``.
    """

    def __init__(
        self,
        source: Source,
        formulas: Formulas,
        parts: Sequence[str] = (),
        by: Sequence[str] = (),
        sites: bool = True,
        falling: str = "",
        /,
        **keywords: Any,
    ) -> None:
        self.sites = sites
        sampling = Sampling(**keywords)
        for name in parts:
            source.column(name, "a proxy")
        self.formulas, self.factors = formulas, Factors(source, formulas.codes)
        for name in by:
            source.column(name, "support_by")
        check_roles(formulas, self.factors, parts, by)
        self.auxiliary = self.factors.variables(formulas.auxiliary.factors)
        check_auxiliary(formulas, self.factors, self.auxiliary)
        self._columns = sampling.read(source)
        for keyword, column in self._columns.items():
            given = getattr(sampling, keyword)
            if column.name not in parts or not (isinstance(given, str) or source.lists_names(given)):
                continue
            if keyword == "strata" and sampling.case_control is None and not {"weights", "fpc"} & self._columns.keys():
                raise ProxyCIError(
                    f"strata= says that the rows were sampled on the proxy {column.name!r}, so they stand for their "
                    f"population only with weights=. Or give case_control={column.name!r} and case_prevalence=."
                )
            if keyword != "strata":
                raise ProxyCIError(f"{column.name!r} is both a proxy and {keyword}=. Give it one role.")
        self.notes: list[Note] = []
        self.selection = selection = sampling.select(source, self._columns, self.notes)
        if formulas.treatment is None and not formulas.equations:  # such rows belong to an estimand's population
            selection.drop(~np.logical_or.reduce([source.column(name).observed for name in parts]), "no proxy")
        # A row that lacks only its observed outcome belongs to the population too.
        optional = formulas.outcome.left if sampling.missing == "drop" else None
        outcome = self.factors.variables([optional])
        needed = [*self.factors.variables(code for code in formulas.codes if code != optional), *by]
        selection.require(needed, sampling.missing)
        self.origin = selection.settle()
        selection.check_kept([*parts, *outcome])
        self.survey = sampling.survey(self._columns, selection, falling, self.notes)
        self.assembler = Assembler(selection, self.factors)
        self.notes += selection.notes()
        self.notes += table_notes(self._columns, selection, [*dict.fromkeys([*parts, *outcome, *needed])])
        for name in (*parts, *outcome):
            _note_formatted(source.column(name), self.notes)
        self.notes += [Note(_FINITE)] * (sampling.fpc is not None)

    def response(self, code: str | None = None, lacking: Array | None = None) -> Column:
        """Evaluate an observed outcome, by default the outcome model's.

        It is missing where a column that it reads is, and in the rows of the input that ``lacking`` marks.
        """
        factor, seen = self.factors[code or self.formulas.outcome.left or ""], self.selection.narrowed()
        seen.require(factor.variables)
        seen.drop(lacking, "no outcome")
        if (factor.column_name is not None and lacking is None) or seen.nobs == self.selection.nobs:
            return left_column(factor, self.selection)
        seen.settle()
        column, rows = left_column(factor, seen), seen.used[self.selection.used]
        values = np.full(len(rows), np.nan) if column.levels is None else np.full(len(rows), -1, column.values.dtype)
        values[rows] = column.values
        return replace(column, values=values, missing=~rows, counts=self.selection.counts)

    def arms(self, code: str, reference: Any, column: Column | None = None) -> Arms:
        """Code the arms of a formula's left side, whose ``column`` is by default that of the data."""
        column = column or left_column(self.factors[code], self.selection)
        # Arms are levels in any case, and doses such as "0.5%" need no order once their control is named.
        if reference is not None and all(map(is_formatted_number, column.labels)):
            column = replace(column, ambiguity=None)
        left, column = self.factors[code], code_arms(column, reference, self.notes)
        name, levels = left.column_name or left.code, column.levels or ()
        recipe = ArmsRecipe(code=left.code, factor=left.recipe(), name=name, levels=list(levels), kind=column.kind)
        return Arms(column.name, column.values.astype(np.int8, copy=False), levels, recipe)

    def treatment(self, reference: Any) -> Treatment:
        """Code the arms and build the treatment model. Later designs can then be evaluated under each arm."""
        formula = cast(Formula, self.formulas.treatment)
        arms = self.arms(formula.left or "", reference)
        self.assembler = Assembler(self.selection, self.factors, arms)
        design = self.assembler.design(formula, sites=self.sites)
        design = replace(design, recipe={**design.recipe, "left": arms.recipe})
        return Treatment(arms.name, arms.arm, tuple(map(str, arms.levels)), design)

    def note_clusters(self, arms: Arms | None) -> None:
        """Warn of too few clusters, in all or in an arm."""
        self.notes += cluster_notes(self._columns, self.survey, arms)

    def note_no_treatment(self, formula: str, name: str) -> None:
        """Warn of an outcome model without the treatment."""
        text = (
            f"The outcome model {formula!r} leaves out the treatment {name!r}, and so assumes "
            "that it has no effect. Add it to outcome= unless that is intended."
        )
        self.notes.append(Note.warning(InputWarning, text))

    def outcome(self) -> Design:
        """Build the outcome model."""
        self.note_clusters(arms := self.assembler.arms)
        model = self.assembler.design(self.formulas.outcome, sites=self.sites)
        if arms is not None and model.recipe["treatment"] is None:
            self.note_no_treatment(model.formula, arms.name)
        return model

    def settle(self, study: S) -> S:
        """Check a study's columns against each other, describe them, and take its rows out of the input's order."""
        codes = [code for _, formula in self.formulas.labelled() for code in formula.factors]
        left = self.factors.variables([self.formulas.treatment_code])
        left = [study.hidden] if isinstance(study, EquationStudy) else left
        names = [name for name in self.factors.variables(codes) if name not in left]
        check_copies(study, map(self.selection.covariate, names))
        return shuffled(replace(study, description=describe(study, self.selection, [self.factors[c] for c in codes])))

    def finish(self, study: S) -> S:
        """Give a study its notes. None has been raised."""
        notes = [*self.notes, *self.assembler.notes, *_covariate_notes(self.assembler)]
        return replace(study if needs_shuffling(study) else unshuffled(study), notes=tuple(dict.fromkeys(notes)))
