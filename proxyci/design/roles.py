"""The formulas of a model, and the check that no column plays two roles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from proxyci.design.proxies import Names, by_proxy
from proxyci.exceptions import ProxyCIError
from proxyci.formulas.factors import Factor
from proxyci.formulas.syntax import Formula, as_code, parse, parse_right
from proxyci.frames.columns import Column
from proxyci.frames.selection import Selection


@dataclass(frozen=True)
class Formulas:
    """Every formula of a model. The left side of ``outcome`` is an observed outcome.

    ``equations`` are those of an estimating equation, by their names in messages.
    """

    treatment: Formula | None
    outcome: Formula
    measurement: list[Formula | None]
    modifiers: Formula | None
    equations: Mapping[str, Formula] = field(default_factory=dict)
    auxiliary: Formula | None = None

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


def _default_outcome(treatment: Formula, modifiers: Formula | None, measurement: list[Formula | None]) -> str:
    default = f"~ {treatment.left}" + ("" if treatment.right == "1" else f" + {treatment.right}")
    if modifiers is not None and modifiers.factors and treatment.left not in modifiers.factors:
        terms = [":".join(term) for term in modifiers.terms if term]
        default += f" + {treatment.left} * " + (terms[0] if len(terms) == 1 else f"({' + '.join(terms)})")
    # What moves a proxy may move the outcome too, and the fit would put all of that down to the proxy.
    wanted = [term for formula in measurement if formula is not None for term in formula.terms if term]
    held = {frozenset(term) for term in parse_right(default, "outcome").terms} if wanted else set()
    for term in wanted:
        if frozenset(term) not in held:
            held.add(frozenset(term))
            default += f" + {':'.join(term)}"
    return default


def measurement_formulas(measurement: Any, names: Names) -> list[Formula | None]:
    """Parse each proxy's measurement model. One that is a constant alone is none."""
    texts = by_proxy(measurement, names, "measurement")
    parsed = [None if text is None else parse_right(text, "measurement") for text in texts]
    return [formula if formula and formula.factors else None for formula in parsed]


def _treatment_formula(formula: Any) -> Formula:
    treatment = parse(formula, "formula")
    if treatment.left is None:
        raise ProxyCIError(f"The formula {formula!r} needs the treatment on its left side, as in 'A ~ C'.")
    return treatment


def hidden_formulas(formula: Any, outcome: Any, measurement: list[Formula | None], modifiers: Any) -> Formulas:
    """Parse the formulas of a hidden outcome, with the default outcome model filled in."""
    varying = None if modifiers is None else parse_right(modifiers, "modifiers")
    treatment = _treatment_formula(formula)
    model = parse_right(_default_outcome(treatment, varying, measurement) if outcome is None else outcome, "outcome")
    return Formulas(treatment, model, measurement, varying)


def observed_formulas(formula: Any, outcome: Any, columns: Iterable[str]) -> Formulas:
    """Parse the formulas of an observed outcome, which may be given by its name alone."""
    treatment = _treatment_formula(formula)
    default = _default_outcome(treatment, None, [])
    if isinstance(outcome, str) and outcome in columns:
        outcome = f"{as_code(outcome)} {default}"
    elif isinstance(outcome, str) and outcome.strip() and "~" not in outcome:
        outcome = f"{outcome} {default}"
    if outcome is None or (model := parse(outcome, "outcome")).left is None:
        raise ProxyCIError("outcome must name the observed outcome, as in outcome='W' or outcome='W ~ A + C'.")
    return Formulas(treatment, model, [], None)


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


def check_auxiliary(formulas: Formulas, factors: dict[str, Factor], names: Sequence[str]) -> None:
    """Refuse an auxiliary column in any formula but those of the hidden variable's law."""
    for label, formula in formulas.labelled():
        if label in ("measurement", "the outcome model", "auxiliary"):
            continue
        read = (name for code in filter(None, [formula.left, *formula.factors]) for name in factors[code].variables)
        if clash := [name for name in read if name in names]:
            raise ProxyCIError(
                f"{clash[0]!r} is both auxiliary and in {label}. An auxiliary column may follow the treatment, and is "
                "never adjusted for. Give it one role. Its products with other columns go in measurement= or outcome=."
            )


def check_roles(formulas: Formulas, factors: dict[str, Factor], proxies: Sequence[str], strata: Sequence[str]) -> None:
    """Refuse a column that is two of treatment, outcome, proxy and covariate."""
    treatment = factors[formulas.treatment.left or ""] if formulas.treatment else None
    response = factors[formulas.outcome.left] if formulas.outcome.left else None
    measures = dict.fromkeys(proxies, "a proxy")
    if response is not None and len(response.variables) == 1:  # a change from baseline may be adjusted for baseline
        measures[response.variables[0]] = "the outcome"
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
