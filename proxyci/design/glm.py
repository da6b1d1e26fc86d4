"""What a regression with a hidden variable asks of the data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxyci.design.builder import Builder
from proxyci.design.equation import Parts, Roles
from proxyci.design.roles import left_column
from proxyci.design.variables import check_varies, code_response
from proxyci.exceptions import Note, ProxyCIError
from proxyci.formulas.factors import Factor, Factors
from proxyci.formulas.syntax import Formula, as_argument, as_code, parse_right
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.missing_codes import check_levels
from proxyci.frames.source import Source
from proxyci.frames.words import plain_order
from proxyci.numerics.arrays import Array
from proxyci.study import EquationStudy, Proxy, Support, Variable
from proxyci.study.family import FamilyRecipe, allows_zero, build_family, family_recipe, mean_range
from proxyci.study.levels import listing

_EVENT = np.array([0.0, 1.0])


@dataclass(frozen=True, kw_only=True)
class RegressionRoles(Roles):
    """The hidden variable is the left side of ``formula``, or stands in terms on its right.

    Attributes
    ----------
    family : FamilyRecipe or None
        None leaves it to the outcome.
    offsets : dict
        What the user gave for ``offset`` and ``exposure``. Each is an observed variable, in the role of that name.
    """

    formula: Formula
    family: FamilyRecipe | None = None
    offsets: Mapping[str, Any] = field(default_factory=dict)

    def _offset_name(self, keyword: str, source: Source) -> str:
        """Name an offset's column. An array gets the keyword, or a variant if the data have such a column."""
        if isinstance(name := self.offsets[keyword], str):
            return name
        while keyword in source.labels or keyword in source.scope or keyword == self.hidden:
            keyword += "_"
        return keyword

    def _offset_code(self, keyword: str, source: Source) -> str:
        code = as_code(self._offset_name(keyword, source))
        return f"np.log({code})" if keyword == "exposure" else code

    def source(self, source: Source, proxies: Sequence[str]) -> Source:
        source = super().source(source, proxies)
        for keyword, given in self.offsets.items():
            if (name := self._offset_name(keyword, source)) == self.hidden:
                raise ProxyCIError(f"{keyword}= must be observed, and {name!r} is the hidden variable.")
            column = source.given(given, keyword)
            column.numbers(f"{keyword}=", ". Give it as numbers.")
            source = source if isinstance(given, str) else source.setting(replace(column, name=name))
        if clash := [name for name in Factors(source).variables([self.formula.left]) if name in proxies]:
            raise ProxyCIError(
                f"{clash[0]!r} is both the outcome and a proxy of {self.hidden!r}. Give it one role. A hidden outcome "
                "stands on the left side under the name that hidden= gives it."
            )
        return source

    def equations(self, source: Source) -> dict[str, Formula]:
        formula, hidden = self.formula, self.hidden
        if formula.left is None:
            raise ProxyCIError(f"The formula {formula.text!r} needs the outcome on its left side, as in 'Y ~ age'.")
        left, right = self.reads(formula.left, source), any(self.reads(code, source) for code in formula.factors)
        if left == right:
            raise ProxyCIError(
                f"The hidden variable {hidden!r} must stand on one side of the formula, and it is on "
                f"{'both' if left else 'neither'}."
            )
        if left and Factor(formula.left, source).column_name is None:
            raise ProxyCIError(
                f"The left side {formula.left} transforms the hidden variable. Write {as_code(hidden)} alone there, "
                "and give its values in support=. ProxyEquation takes any function of it."
            )
        offsets = {f"{keyword}=": parse_right(self._offset_code(keyword, source), keyword) for keyword in self.offsets}
        return {"the formula": formula, **offsets}

    def _observed_terms(self, formulas: Iterable[Formula], source: Source) -> Iterator[tuple[str, ...]]:
        yield from super()._observed_terms(formulas, source)
        # Where a covariate modifies the hidden regressor's coefficient, it modifies what the outcome says of it too,
        # and its own square enters the classes' log odds.
        for term in self.formula.terms:
            modifiers = tuple(code for code in term if not self.reads(code, source))
            if 0 < len(modifiers) < len(term):
                yield *modifiers, str(self.formula.left)
                yield from ((f"I({as_argument(code)} ** 2)",) for code in modifiers if _is_measurement(code, source))

    def parts(self, builder: Builder, support: Support) -> Parts:
        factors, selection = builder.factors, builder.selection
        observed, left = {}, factors[str(self.formula.left)]
        if self.hidden not in left.variables:
            observed["response"] = _response(left_column(left, selection), self.family, builder.notes)
        for keyword in self.offsets:
            values = left_column(factors[self._offset_code(keyword, selection.source)], selection).floats()
            observed[keyword] = Variable(self._offset_name(keyword, selection.source), values)
        designs = self.by_class(builder, support, self.formula)
        if not designs[0].names:
            raise ProxyCIError(f"The formula {self.formula.text!r} has no term, and so no coefficient. Add one.")
        return {"regression": designs}, observed


def _is_measurement(code: str, source: Source) -> bool:
    """Tell whether a factor is a column of over two numbers, used as it stands."""
    factor = Factor(code, source)
    if factor.column_name is None or factor.declared is not None:
        return False
    column = source.column(factor.column_name)
    return column.levels is None and column.values.ndim == 1 and not column.holds_codes and not column.discrete(2)


def _is_event(family: FamilyRecipe | None, values: Array | None) -> bool:
    """Tell whether two values stand for no and yes. Under a binomial family that was asked for, shares do not."""
    if family is None or values is None:
        return True
    return family["name"] == "Binomial" and not 0 <= values.min() < values.max() <= 1


def _response(column: Column, family: FamilyRecipe | None, notes: list[Note]) -> Variable:
    """Code an observed outcome: as 0 and 1 if it is an event, and otherwise by its own numbers."""
    coded = column.unambiguous().discrete(FEW_VALUES)
    check_varies(coded or column, "The outcome")
    if coded is not None and len(coded.labels) == 2:
        values = np.array(coded.levels, dtype=float) if coded.numeric else None
        if values is None or _is_event(family, values):
            return replace(code_response(column, "binary", notes), scores=_EVENT)
        return Variable(column.name, coded.values, tuple(coded.labels), values)
    if coded is not None and (family is None or family["name"] == "Binomial" or not coded.numeric):
        check_levels(coded, "The outcome", True, notes)  # a code for a missing answer would pass for a third value
    remedy = ", and a regression's outcome is a number or has two values. Recode it."
    return Variable(column.name, column.numbers(f"The outcome {column.name!r}", remedy))


def _hidden_values(study: EquationStudy, family: FamilyRecipe | None) -> Array | None:
    """Return the number that a hidden outcome has in each class. None if it is continuous."""
    labels, values = study.scale.labels, study.scale.values
    if not labels:
        return None
    if len(labels) == 2 and _is_event(family, values):
        return _EVENT[plain_order(labels) or [0, 1]] if values is None else _EVENT
    if values is None or (family is not None and family["name"] == "Binomial" and values.max() > 1):
        why = "words have no mean" if values is None else "the binomial family is for two"
        raise ProxyCIError(
            f"The hidden outcome {study.hidden!r} has {len(labels)} classes ({listing(labels)}), and {why}. Regress "
            "numbers with another family, or the indicator of some classes with ProxyEquation."
        )
    return values


def _check_range(name: str, values: Array, recipe: FamilyRecipe) -> None:
    family = build_family(recipe)
    (low, high), closed = mean_range(family), allows_zero(family)
    if values.min() < low or values.max() > high or (values.min() == low and not closed):
        allowed = "from 0 to 1" if high == 1 else "of 0 or more" if closed else "above 0"
        raise ProxyCIError(
            f"The outcome {name!r} runs from {values.min():g} to {values.max():g}, and the {recipe['name']} family "
            f"takes values {allowed}. Recode it, or choose another family."
        )


def settle_family(study: EquationStudy, family: FamilyRecipe | None) -> tuple[FamilyRecipe, Array | None]:
    """Choose the family if the user did not, and check it against the data. Also give a hidden outcome's numbers."""
    from statsmodels.genmod import families

    response = study.observed.get("response")
    values = _hidden_values(study, family) if response is None else None
    if family is None:
        two = len(study.scale.labels if response is None else response.levels or ()) == 2
        family = family_recipe(families.Binomial if two else families.Gaussian)
    if "exposure" in study.observed and family["link"] != "Log":
        raise ProxyCIError(
            f"exposure= needs the log link, as in family=sm.families.Poisson(), and this is {family['link']}. With "
            "another, give the exposure's logarithm as offset=."
        )
    if response is not None:
        _check_range(response.name, response.numbers(), family)
    elif values is not None:
        _check_range(study.hidden, values, family)
    return family, values


def _check_defining_proxy(study: EquationStudy, proxy: Proxy, name: str) -> None:
    """Refuse whatever would let sampling on a proxy depend on more than the hidden variable."""
    reasons = {
        "a stated accuracy is that of the source population": study.accuracy,
        f"measurement= or auxiliary= lets the errors of {name!r} vary from row to row": proxy.measurement,
        f"{name!r} shares its errors with other proxies": proxy.random_effect,
        "the hidden variable is continuous": study.trait,
    }
    for reason, holds in reasons.items():
        if holds:
            raise ProxyCIError(
                f"The rows were sampled on the proxy {name!r}, and {reason}. The coefficients then need "
                "case_prevalence=, the share of the source population that is positive on it."
            )


def sampled_on_outcome(study: EquationStudy, family: FamilyRecipe, formula: Formula) -> bool:
    """Tell whether unweighted cases and controls leave only a logit's slopes, and refuse what they do not identify.

    Sampling on a regressor, or on the proxy of a hidden one, leaves the regression as it is.
    """
    if (name := study.survey.sampled_on) is None:
        return False
    design, response = study.models["regression"][0], study.observed.get("response")
    if proxy := next((own for own in study.proxies if name in [part.name for part in own.parts]), None):
        _check_defining_proxy(study, proxy, name)
        if response is not None:
            return False
    elif response is None or study.outcome.recipe["factors"][str(formula.left)]["variables"] != [name]:
        if not any(factor["variables"] == [name] for factor in design.recipe["factors"].values()):
            study.survey.need_population("a regression of which it is no outcome, regressor or proxy")
        return False
    two = len(study.scale.labels if response is None else response.levels or ()) == 2
    if not two or (family["name"], family["link"]) != ("Binomial", "Logit"):
        study.survey.need_population("the coefficients of any regression but a logistic one")
    if design.names[0] != "Intercept" or len(design.names) == 1:
        raise ProxyCIError(
            f"The rows were sampled on {name!r}, which moves the intercept and leaves the other coefficients. Write "
            "the formula with an intercept and other terms, or give case_prevalence=."
        )
    return True
