"""What an effect on an observed outcome asks of the data, where the treatment or a confounder is hidden."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from proxyci.design.builder import Builder
from proxyci.design.equation import Parts, Roles, hidden_column
from proxyci.design.roles import Formulas, check_roles, observed_formulas
from proxyci.design.variables import code_response
from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.formulas.evaluated import Arms
from proxyci.formulas.expression import compile_factor
from proxyci.formulas.factors import Factors
from proxyci.formulas.syntax import Formula, as_code, parse, parse_right
from proxyci.frames.columns import Column
from proxyci.frames.source import Source
from proxyci.study import Support, Variable
from proxyci.study.equation import ByClass
from proxyci.study.levels import rows_text


def treatment_name(formula: Any) -> str:
    """Read a hidden treatment's name off its formula."""
    left = parse(formula, "formula").left
    if left is None or (expression := compile_factor(left)).program is not None:
        raise ProxyCIError(f"The formula {formula!r} needs the hidden treatment's name on its left, as in 'A ~ C'.")
    return expression.names[0]


def _filled(column: Column) -> Column:
    """Put a middling value in a column's gaps, whatever the order of its rows."""
    known = column.values[column.observed]
    usual = np.bincount(known).argmax() if column.levels else np.partition(known, len(known) // 2)[len(known) // 2]
    return replace(column, values=np.where(column.observed, column.values, usual), missing=None, native=None)


@dataclass(frozen=True, kw_only=True)
class EffectRoles(Roles):
    """The treatment and outcome models, in the words of ``from_formula``.

    A row that lacks only the outcome belongs to the population. For the hidden variable's working model, its outcome
    is filled in and a further column marks it. That cannot be done if one of the other ``keywords`` reads the outcome.
    """

    formula: Any
    outcome: Any
    outcome_type: str | None = None
    reference: Any = None
    keywords: Mapping[str, Any]

    def _parsed(self, source: Source) -> tuple[Formula, Formula]:
        formulas = observed_formulas(self.formula, self.outcome, source.labels)
        treatment, outcome = (
            replace(formula, terms=formula.terms if () in formula.terms else ((), *formula.terms))
            for formula in (cast(Formula, formulas.treatment), formulas.outcome)
        )
        return treatment, outcome

    def _marker(self, source: Source) -> str:
        """Name the column that marks the rows without an outcome."""
        return f"{Factors(source).variables([self._parsed(source)[1].left])[0]} is missing"

    def _gaps(self, source: Source) -> list[Column]:
        """List the columns that have gaps, and that the outcome alone reads."""
        treatment, outcome = self._parsed(source)
        factors = Factors(source)
        others = factors.variables([*treatment.codes, *outcome.factors])
        columns = (source.column(name) for name in factors.variables([outcome.left]) if name not in others)
        return [column for column in columns if column.missing is not None and not column.missing.all()]

    def _reader(self, name: str) -> str | None:
        """Find a keyword whose text names a column."""
        for keyword in ("measurement", "validation_prob", "case_control", "support_by", "subset"):
            value = self.keywords.get(keyword)
            texts = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else [value]
            if any(isinstance(text, str) and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) for text in texts):
                return keyword
        return None

    def source(self, source: Source, proxies: Sequence[str]) -> Source:
        source = super().source(source, proxies)
        treatment, outcome = self._parsed(source)
        self._check_hidden(treatment, outcome, source)
        check_roles(Formulas(outcome, treatment=treatment), factors := Factors(source), proxies, ())
        if clash := [name for name in factors.variables([outcome.left]) if name in proxies]:
            raise ProxyCIError(f"{clash[0]!r} is both the outcome and a proxy. Give it one role.")
        if self.keywords.get("missing", "drop") != "drop" or not (gaps := self._gaps(source)):
            return source
        if any(self._reader(column.name) for column in gaps):
            return source
        lacking = np.logical_or.reduce([~column.observed for column in gaps])
        for column in (*map(_filled, gaps), Column(self._marker(source), lacking.astype(float))):
            source = source.setting(column)
        return source

    def _check_hidden(self, treatment: Formula, outcome: Formula, source: Source) -> None:
        if self.reads(outcome.left or "", source):
            raise ProxyCIError(f"{self.hidden!r} is both hidden and the outcome. For that, use ProxyOutcomeATE.")

    def equations(self, source: Source) -> dict[str, Formula]:
        treatment, outcome = self._parsed(source)
        formulas = {"the treatment model": treatment, "the outcome model": outcome}
        if source.has(marker := self._marker(source)):
            formulas["the model of who has the outcome"] = parse_right(f"~ {as_code(marker)}", "outcome")
        return formulas

    def _response(self, builder: Builder, outcome: Formula) -> Variable:
        source, marker = builder.selection.source, self._marker(builder.selection.source)
        lacking = source.column(marker).values > 0 if source.has(marker) else None
        dropped = [(column.name, builder.origin.dropped.get(f"missing {column.name}")) for column in self._gaps(source)]
        for name, rows in filter(all, dropped):
            text = (
                f"{self._reader(name)}= reads {name!r}, so the {rows_text(rows or 0)} without it were dropped. The "
                "effect is that in the rest, who may differ. Impute the gaps and use pool() for that in everyone."
            )
            builder.notes.append(Note.warning(InputWarning, text))
        return code_response(builder.response(outcome.left, lacking), self.outcome_type, builder.notes)

    def _treatment_model(self, builder: Builder, support: Support, formula: Formula, arms: Arms) -> ByClass:
        designs = self.by_class(builder, support, formula, sites=True)
        return tuple(replace(design, recipe={**design.recipe, "left": arms.recipe}) for design in designs)


@dataclass(frozen=True, kw_only=True)
class ConfounderRoles(EffectRoles):
    """The hidden variable stands on the right of either model."""

    def _check_hidden(self, treatment: Formula, outcome: Formula, source: Source) -> None:
        super()._check_hidden(treatment, outcome, source)
        if self.reads(treatment.left or "", source):
            raise ProxyCIError(f"{self.hidden!r} is both hidden and the treatment. For that, use ProxyTreatmentATE.")
        if self.hidden not in Factors(source).variables([*treatment.factors, *outcome.factors]):
            raise ProxyCIError(
                f"The hidden confounder {self.hidden!r} is in neither model. Add it to the formula, as in "
                f"'{treatment.left} {treatment.text} + {as_code(self.hidden)}'."
            )

    def parts(self, builder: Builder, support: Support) -> Parts:
        treatment, outcome = self._parsed(builder.selection.source)
        arms = builder.arms(treatment.left or "", self.reference)
        models = {
            "treatment": self._treatment_model(builder, support, treatment, arms),
            "outcome": self.by_class(builder, support, outcome, arms, sites=True),
        }
        builder.note_clusters(arms)
        if not models["outcome"][0].by_arm:
            builder.note_no_treatment(outcome.text, arms.name)
        observed = Variable(arms.name, arms.arm, tuple(map(str, arms.levels)))
        return models, {"treatment": observed, "response": self._response(builder, outcome)}


@dataclass(frozen=True, kw_only=True)
class TreatmentRoles(EffectRoles):
    """The hidden variable's classes are the arms."""

    def _as_factor(self, builder: Builder, formula: Formula) -> Formula:
        """Give each arm a coefficient of its own, as an observed treatment has."""
        code = f"C({as_code(self.hidden)})"
        bare = [own for own in formula.factors if builder.factors[own].column_name == self.hidden]
        terms = (tuple(dict.fromkeys(code if own in bare else own for own in term)) for term in formula.terms)
        return replace(formula, terms=tuple(dict.fromkeys(terms)))

    def parts(self, builder: Builder, support: Support) -> Parts:
        (treatment, outcome), size = self._parsed(builder.selection.source), len(support.labels)
        # The reference is chosen as from a column in which every class occurs.
        arms = builder.arms(
            treatment.left or "", self.reference, hidden_column(self.hidden, support, np.tile(range(size), 2))
        )
        order = np.argsort(arms.arm[:size])
        arms = replace(arms, recipe={**arms.recipe, "levels": [support.labels[j] for j in order]})
        designs = self.by_class(
            builder, support, self._as_factor(builder, outcome) if size > 2 else outcome, sites=True
        )
        if len(designs) == 1:
            builder.note_no_treatment(outcome.text, self.hidden)
        columns = {i: tuple(designs[j % len(designs)].columns[i] for j in order) for i in designs[0].plain}
        by_arm = {i: own for i, own in columns.items() if own[0] is not own[1]}
        models = {
            "treatment": self._treatment_model(builder, support, treatment, arms),
            "outcome": tuple(replace(design, by_arm=by_arm) for design in designs),
        }
        return models, {"response": self._response(builder, outcome)}
