"""The formulas of a model, and the check that no column plays two roles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from proxyci.exceptions import ProxyCIError
from proxyci.formulas.factors import Factor, Factors
from proxyci.formulas.syntax import INTERCEPT, Formula, as_code, parse, parse_right
from proxyci.frames.columns import Column
from proxyci.frames.selection import Selection


@dataclass(frozen=True)
class Formulas:
    """Every formula of a model. The left side of ``outcome`` is an observed outcome.

    ``equations`` are those of an estimating equation, by their names in messages.
    """

    outcome: Formula
    measurement: Sequence[Formula] = ()
    treatment: Formula | None = None
    modifiers: Formula | None = None
    equations: Mapping[str, Formula] = field(default_factory=dict)
    auxiliary: Formula = INTERCEPT

    @property
    def treatment_code(self) -> str | None:
        """The left side of the treatment model."""
        return None if self.treatment is None else self.treatment.left

    @property
    def codes(self) -> list[str]:
        """The codes of every factor, the left sides first."""
        given = [formula for _, formula in self.labelled()]
        return [formula.left for formula in given if formula.left] + [code for own in given for code in own.factors]

    def labelled(self) -> list[tuple[str, Formula]]:
        """List the formulas that were given, each with its name for messages."""
        pairs = [
            *self.equations.items(),
            ("the treatment model", self.treatment),
            ("modifiers", self.modifiers),
            *(("measurement", formula) for formula in self.measurement),
            ("the outcome model", self.outcome),
            ("auxiliary", self.auxiliary),
        ]
        return [(label, formula) for label, formula in pairs if formula is not None]


def _default_outcome(treatment: Formula, modifiers: Formula | None = None) -> str:
    default = f"~ {treatment.left}" + ("" if treatment.right == "1" else f" + {treatment.right}")
    if modifiers is not None and modifiers.factors and treatment.left not in modifiers.factors:
        terms = [":".join(term) for term in modifiers.terms if term]
        default += f" + {treatment.left} * " + (terms[0] if len(terms) == 1 else f"({' + '.join(terms)})")
    return default


def _treatment_formula(formula: Any) -> Formula:
    treatment = parse(formula, "formula")
    if treatment.left is None:
        raise ProxyCIError(f"The formula {formula!r} needs the treatment on its left side, as in 'A ~ C'.")
    return treatment


def hidden_formulas(
    formula: Any, measurement: Sequence[Formula], outcome: Any = None, modifiers: Any = None
) -> Formulas:
    """Parse the formulas of a hidden outcome, with the default outcome model filled in."""
    varying = None if modifiers is None else parse_right(modifiers, "modifiers")
    treatment = _treatment_formula(formula)
    model = parse_right(_default_outcome(treatment, varying) if outcome is None else outcome, "outcome")
    if outcome is None:
        # What moves a proxy may move the outcome too, and the fit would put all of that down to the proxy.
        model = model.plus(term for own in measurement for term in own.terms)
    return Formulas(model, measurement, treatment, varying)


def observed_formulas(formula: Any, outcome: Any, columns: Iterable[str]) -> Formulas:
    """Parse the formulas of an observed outcome, which may be given by its name alone."""
    treatment = _treatment_formula(formula)
    default = _default_outcome(treatment)
    if isinstance(outcome, str) and outcome in columns:
        outcome = f"{as_code(outcome)} {default}"
    elif isinstance(outcome, str) and outcome.strip() and "~" not in outcome:
        outcome = f"{outcome} {default}"
    if outcome is None or (model := parse(outcome, "outcome")).left is None:
        raise ProxyCIError("outcome must name the observed outcome, as in outcome='W' or outcome='W ~ A + C'.")
    return Formulas(model, treatment=treatment)


def left_column(factor: Factor, selection: Selection) -> Column:
    """Evaluate a formula's left side on the rows used."""
    if factor.column_name is not None:
        return selection.single(factor.column_name)
    inputs = factor.read(selection)
    column = factor.evaluate(inputs)
    if factor.declared is not None and (factor.declared.contrast is not None or factor.declared.levels is not None):
        raise ProxyCIError(
            f"{factor.code} sets levels or a contrast, which the left side of a formula does not take. Name the "
            "column alone there. Choose a treatment's control with reference=, and order an outcome by coding it."
        )
    if column.values.ndim > 1:
        raise ProxyCIError(f"{factor.code} has several columns, but the left side of a formula needs one.")
    factor.check_portable(inputs, column)
    return column


def check_auxiliary(formulas: Formulas, factors: Factors, names: Sequence[str]) -> None:
    """Refuse an auxiliary column in any formula but those of the hidden variable's law."""
    for label, formula in formulas.labelled():
        if label in ("measurement", "the outcome model", "auxiliary"):
            continue
        if clash := [name for name in factors.variables(formula.codes) if name in names]:
            raise ProxyCIError(
                f"{clash[0]!r} is both auxiliary and in {label}. An auxiliary column may follow the treatment, and is "
                "never adjusted for. Give it one role. Its products with other columns go in measurement= or outcome=."
            )


def check_roles(formulas: Formulas, factors: Factors, proxies: Sequence[str], strata: Sequence[str]) -> None:
    """Refuse a column that is two of treatment, outcome, proxy and covariate."""
    treatment = factors[formulas.treatment_code] if formulas.treatment_code else None
    measures = dict.fromkeys(proxies, "a proxy")
    if len(response := factors.variables([formulas.outcome.left])) == 1:
        measures[response[0]] = "the outcome"  # but a change from baseline may be adjusted for baseline
    for role, names in (("the treatment", treatment.variables if treatment else []), ("in support_by", strata)):
        if clash := [name for name in names if name in measures]:
            raise ProxyCIError(f"{clash[0]!r} is both {role} and {measures[clash[0]]}. Give it one role.")
    for label, formula in formulas.labelled():
        for factor in (factors[code] for code in formula.factors):
            if clash := [name for name in factor.variables if name in measures]:
                remedy = " Proxies that depend on each other go in one block." if label == "measurement" else ""
                raise ProxyCIError(
                    f"{clash[0]!r} is both {measures[clash[0]]} and a covariate in {label} "
                    f"({formula.text!r}). Take it out of the formula.{remedy}"
                )
            if treatment is None or not set(treatment.variables) & set(factor.variables):
                continue
            if label in ("the treatment model", "modifiers"):
                raise ProxyCIError(
                    f"{factor.code} involves the treatment {treatment.column_name or treatment.code!r}, so it cannot "
                    f"be a covariate in {label} ({formula.text!r}). Take it out of the formula."
                )
            if treatment.column_name is None and factor is not treatment:
                raise ProxyCIError(
                    f"{factor.code} in {label} reads a column that defines the treatment {treatment.code}. "
                    "Compute the treatment as a column of the data, and use that name."
                )
