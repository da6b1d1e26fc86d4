"""What the effect of a dose asks of the data, and its regression with the dose changed.

Each column of the regression that reads the dose is a function of the dose alone, times one of the confounders alone.
So the study holds the regression at other doses as those functions' values. Its models are:

``regression``, ``confounders``
    The two formulas' designs.
``adjusted``
    The confounders, with the regression's terms that do not read the dose.
``modifiers``
    A constant, and then the confounders' part of each column that reads the dose.
``dose``
    The dose, and then its part of each of those columns.
``below``, ``above``, ``shifted``
    The same, with each row's dose moved for a derivative or a shift.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxyci.design.builder import Builder
from proxyci.design.equation import Parts, Roles
from proxyci.design.predict import new_design
from proxyci.design.roles import Formulas, hidden_formulas
from proxyci.exceptions import ProxyCIError
from proxyci.formulas.factors import Factor
from proxyci.formulas.syntax import Formula, as_argument, as_code, parse_right
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.source import Scope, Source
from proxyci.numerics.arrays import Array, quantiles
from proxyci.study import Design, EquationStudy, Support
from proxyci.study.design import FactorRecipe, Pieces

_STEP = 1e-5
"""Half the step of a derivative, as a share of the spread of the distinct doses."""


def _check_dose(column: Column) -> None:
    name = column.name
    column.numbers(f"The dose {name!r}", ". Code it as numbers, or compare its levels as arms with ProxyOutcomeATE.")
    if column.values.ndim > 1:
        raise ProxyCIError(f"The dose {name!r} has several columns, where one is needed.")
    if (few := column.discrete(FEW_VALUES)) is not None and len(few.labels) <= FEW_VALUES:
        raise ProxyCIError(
            f"The dose {name!r} has too few distinct values for a slope or a curve: {len(few.labels)}, where over "
            f"{FEW_VALUES} are needed. Compare them as arms with ProxyOutcomeATE, or fit a trend with ProxyGLM."
        )
    if column.levels is not None:
        raise ProxyCIError(f"The dose {name!r} is a category. Convert it to numbers with .astype(float).")


def _step(observed: Array, at: Array) -> Array:
    return np.maximum(_STEP * np.ptp(quantiles(np.unique(observed), [0.25, 0.75])), 4 * np.spacing(np.abs(at)))


def _evaluated(terms: Design, doses: Array, scope: Scope) -> Design:
    return new_design(terms, {terms.names[0]: doses}, scope)[0]


def _around(terms: Design, doses: Array, scope: Scope) -> tuple[Design, Design]:
    """Evaluate the terms on either side of some doses. Both lie inside the data, and so off any mass at an end."""
    observed = terms.columns[0]
    step = _step(observed, doses)
    middle = doses.clip(observed.min() + 2 * step, observed.max() - 2 * step)
    return _evaluated(terms, middle - step, scope), _evaluated(terms, middle + step, scope)


def terms_at(terms: Design, doses: Array, scope: Scope) -> Design:
    """Evaluate the model ``dose`` at others. Beyond the data, where a term may be undefined, it is a straight line."""
    ends = np.array([terms.columns[0].min(), terms.columns[0].max()])
    lines = _evaluated(terms, doses.clip(*ends), scope).matrix()
    below, above = (design.matrix() for design in _around(terms, ends, scope))
    slopes = (above - below) / (above - below)[0]
    for end, beyond in enumerate((doses < ends[0], doses > ends[1])):
        lines[:, beyond] = below[:, [end]] + slopes[:, [end]] * (doses[beyond] - below[0, end])
    return replace(terms, columns=(doses, *lines[1:]))


def shifted(study: EquationStudy, change: float, scope: Scope) -> EquationStudy:
    """Add the model ``shifted``, in which every dose is raised by so much."""
    (terms,) = study.models["dose"]
    return replace(study, models={**study.models, "shifted": (terms_at(terms, terms.columns[0] + change, scope),)})


@dataclass(frozen=True, kw_only=True)
class DoseRoles(Roles):
    """The left side of ``formula`` is the dose, and its right side has the confounders. No formula reads the outcome.

    Attributes
    ----------
    outcome : Formula or None
        The regression of the hidden outcome. By default it has a spline of the dose, and the confounders.
    """

    hidden: str = "the hidden outcome"
    formula: Formula
    outcome: Formula | None = None

    def _name(self, source: Source) -> str:
        if self.formula.left is None:
            raise ProxyCIError(f"The formula {self.formula.text!r} needs the dose on its left side, as in 'dose ~ C'.")
        if (name := Factor(self.formula.left, source).column_name) is None:
            raise ProxyCIError(
                f"The dose {self.formula.left} is not a column of the data. Compute it as one, so that slopes and "
                "shifts are in its units."
            )
        return name

    def formulas(self, source: Source, measurement: list[Formula]) -> Formulas:
        name = self._name(source)
        _check_dose(source.column(name))
        if own := [code for code in self.formula.factors if name in Factor(code, source).variables]:
            raise ProxyCIError(f"{own[0]} involves the dose {name!r}, so it is no confounder. Move it to outcome=.")
        confounders = "" if self.formula.right == "1" else f" + {self.formula.right}"
        dose = as_argument(self.formula.left or "")
        default = hidden_formulas(f"{self.formula.left} ~ dose_spline({dose}){confounders}", measurement)
        return Roles.formulas(replace(self, outcome=self.outcome or default.outcome), source, measurement)

    def equations(self, source: Source) -> dict[str, Formula]:
        return {"the formula": self.formula} | ({} if self.outcome is None else {"outcome": self.outcome})

    def parts(self, builder: Builder, support: Support) -> Parts:
        assembler, name = builder.assembler, self._name(builder.selection.source)
        if support.values is None:
            raise ProxyCIError(
                "An unordered outcome has no mean, and so no slope. Give support= its values as numbers."
            )
        _check_dose(builder.selection.single(name))
        outcome = builder.formulas.equations["outcome"]
        regression = assembler.design(outcome, sites=builder.sites)
        factors = regression.recipe["factors"]
        own = {code: recipe for code, recipe in factors.items() if name in recipe["variables"]}
        for code, recipe in own.items():
            if len(recipe["variables"]) > 1 or not recipe["portable"]:
                raise ProxyCIError(
                    f"{code} in outcome= must be a function of each row's own {name!r} alone. Write an interaction as "
                    f"a product of factors, as in {name}:age, and centre with center({name})."
                )
        plan = [pieces for pieces in regression.recipe["columns"] if any(code in own for code, _, _ in pieces)]

        def part(columns: list[Pieces], factors: dict[str, FactorRecipe]) -> Design:
            names = tuple(":".join(code for code, _, _ in pieces) for pieces in columns)
            return Design(
                regression.formula, names, (), recipe={"columns": columns, "treatment": None, "factors": factors}
            )

        dose = assembler.design(parse_right(f"~ 0 + {self.formula.left}", "formula"), constant=False)
        functions = [tuple(piece for piece in pieces if piece[0] in own) for pieces in plan]
        terms = assembler.rebuild(part(dose.recipe["columns"] + functions, factors=dose.recipe["factors"] | own))
        terms = replace(terms, names=(name, *terms.names[1:]))
        below, above = _around(terms, terms.columns[0], builder.selection.source.scope)
        _check_smooth(terms, below, above)
        rest = [tuple(piece for piece in pieces if piece[0] not in own) for pieces in plan]
        adjusted = self.formula.plus(term for term in outcome.terms if not own.keys() & term)
        models = {
            "regression": regression,
            "confounders": assembler.design(self.formula, sites=builder.sites),
            "adjusted": assembler.design(adjusted, sites=builder.sites),
            "modifiers": assembler.rebuild(part([(), *rest], factors={})),
            "dose": terms,
            "below": below,
            "above": above,
        }
        return {role: (design,) for role, design in models.items()}, {}

    def fields(self, builder: Builder, support: Support) -> Mapping[str, Any]:
        return {**super().fields(builder, support), "hidden": "Y"}


def _check_smooth(terms: Design, below: Design, above: Design) -> None:
    """Refuse a term that moves in steps, whose derivative would miss all that it explains."""
    for name, low, high in zip(terms.names, below.columns, above.columns, strict=True):
        # Every value of a step function is one at which it is flat.
        if np.ptp(low) and np.isin(low, low[low == high]).all():
            raise ProxyCIError(
                f"{name} in outcome= moves in steps, so it has no slope. Use a smooth function, such as "
                f"{as_code(terms.names[0])} + dose_spline({as_code(terms.names[0])})."
            )
