"""The formulas of an equation in which the hidden variable may stand anywhere, and their designs at each class."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxyci.design.builder import Builder
from proxyci.design.roles import Formulas
from proxyci.exceptions import ProxyCIError
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.evaluated import Arms, constant, evaluate
from proxyci.formulas.factors import Factor, Factors
from proxyci.formulas.syntax import INTERCEPT, Formula, as_code, parse_right
from proxyci.frames.columns import Column
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.numerics.arrays import Array
from proxyci.study import Support, Variable
from proxyci.study.equation import ByClass

Parts = tuple[dict[str, ByClass], dict[str, Variable]]
"""The ``models`` and the ``observed`` columns of an `EquationStudy`."""


def hidden_column(name: str, support: Support, classes: Array) -> Column:
    """Show some rows' classes to a formula: as numbers, or as the words of an unordered variable."""
    if support.values is None:
        return Column(name, classes, support.labels, "text")
    return Column(name, support.values[classes])


@dataclass(frozen=True, kw_only=True)
class Roles(ABC):
    """What one kind of model asks of the data, beyond the proxies.

    Attributes
    ----------
    hidden : str
    given : str or None
        The user's further terms for the working model of the hidden variable.
    """

    hidden: str
    given: str | None = None

    @abstractmethod
    def equations(self, source: Source) -> dict[str, Formula]:
        """Give every formula, by its name in messages. A row that lacks one of their columns is left out."""

    @abstractmethod
    def parts(self, builder: Builder, support: Support) -> Parts:
        """Build the equation's designs, and code its other columns."""

    def source(self, source: Source, proxies: Sequence[str]) -> Source:
        """Put the hidden variable among the columns, in place of any that has its name."""
        if not isinstance(self.hidden, str) or not self.hidden.strip():
            raise ProxyCIError(f"hidden must be the hidden variable's name in the formula, not {self.hidden!r}.")
        if self.hidden in proxies:
            raise ProxyCIError(f"{self.hidden!r} is both the hidden variable and a proxy. Give hidden= another name.")
        source.column(proxies[0], "a proxy")  # loose arrays have no length until one is read
        return source.setting(Column(self.hidden, constant(0, source.n)))

    def formulas(self, source: Source, measurement: list[Formula]) -> Formulas:
        """Gather the formulas. The hidden variable's working model has every observed term of the others."""
        equations = self.equations(source)
        given = [] if self.given is None else [parse_right(self.given, "given")]
        for keyword, formulas in (("given", given), ("measurement", measurement)):
            if any(self.reads(code, source) for formula in formulas for code in formula.factors):
                raise ProxyCIError(f"{keyword}= is conditional on {self.hidden!r} as it is. Take that out of it.")
        terms = self._observed_terms([*equations.values(), *given, *measurement], source)
        distinct = {frozenset(term): term for term in reversed(list(terms))}
        return Formulas(INTERCEPT.plus(reversed(distinct.values())), measurement, equations=equations)

    def reads(self, code: str, source: Source) -> bool:
        """Tell whether a factor involves the hidden variable."""
        return self.hidden in Factor(code, source).variables

    def left_sides(self, source: Source) -> list[str]:
        """List those that are observed. The last is the outcome."""
        codes = dict.fromkeys(formula.left for formula in self.equations(source).values())
        return [code for code in codes if code is not None and not self.reads(code, source)]

    def _observed_terms(self, formulas: Iterable[Formula], source: Source) -> Iterator[tuple[str, ...]]:
        for formula in formulas:
            for term in (*formula.terms, *[(formula.left,)] * (formula.left is not None)):
                variables = {code: Factor(code, source).variables for code in map(str, term)}
                yield tuple(code for code, names in variables.items() if self.hidden not in names)
                for names in variables.values():
                    yield from ((as_code(name),) for name in names if name != self.hidden and self.hidden in names)

    def by_class(
        self, builder: Builder, support: Support, formula: Formula, arms: Arms | None = None, *, sites: bool = False
    ) -> ByClass:
        """Build a formula's design, which has an intercept only if it asks for one. With ``arms``, under each too."""
        selection, base = builder.selection, builder.assembler
        own = [code for code in formula.factors if self.hidden in builder.factors[code].variables]
        if not own:
            assembler = base if arms is None else Assembler(selection, base.factors, arms)
            design = assembler.design(formula, sites=sites, constant=False)
            base.notes += [] if arms is None else assembler.notes
            return (design,)
        if not support.labels:
            raise ProxyCIError(
                f"A continuous {self.hidden!r} can stand on the left side alone: its proxies give its mean, and "
                f"{formula.text!r} would need more. Give support= its classes, or use the validated rows by themselves."
            )
        # Rank and levels are those of the rows written out once for each class.
        size, n = len(support.labels), selection.n
        stacked = _Stacked(selection, hidden_column(self.hidden, support, np.repeat(np.arange(size), n)), size)
        factors = builder.factors | Factors(stacked.source, own)
        assembler = Assembler(stacked, factors, arms and replace(arms, arm=np.tile(arms.arm, size)))
        for code in formula.factors:
            if code not in own:  # a spline's knots, for one, are those of the rows as they are
                block = evaluate(factors[code], selection, arms)
                values = {key: np.concatenate([line] * size) for key, line in block.values.items()}
                assembler.blocks[code] = replace(block, values=values)
        design = assembler.design(formula, sites=sites, constant=False)
        if design.recipe.get("sites") in own:  # a row's site must be the same in every class
            design = assembler.design(formula, constant=False)
        base.notes += assembler.notes + [note for code in own for note in factors[code].notes()]
        for code in own:
            if not (recipe := factors[code].recipe())["portable"] or recipe["states"]:
                raise ProxyCIError(
                    f"{code} would depend on the other rows' values of {self.hidden!r}, which are not known. Write it "
                    f"as a function of each row alone, or as a product of factors, such as {self.hidden}:center(age)."
                )
        first, *others = (design.take(slice(n * j, n * (j + 1))) for j in range(size))
        varies = [any(code in own for code, _, _ in pieces) for pieces in design.recipe["columns"]]
        shared = {i: column for i, column in first.plain.items() if not varies[i]}
        return first, *(other.with_columns(shared) for other in others)

    def fields(self, builder: Builder, support: Support) -> Mapping[str, Any]:
        """Give those of an `EquationStudy` that other studies lack."""
        models, observed = self.parts(builder, support)
        # Recall bias comes of the other side of an equation. Without an observed one, any regressor may shift errors.
        tested = self.left_sides(builder.selection.source) or builder.formulas.outcome.factors
        return {"hidden": self.hidden, "models": models, "observed": observed, "tested": tuple(tested)}


class _Stacked(Selection):
    """The rows of a selection, several times over, with the hidden variable's column written out."""

    def __init__(self, selection: Selection, hidden: Column, times: int) -> None:
        typed = replace(hidden, values=np.resize(hidden.values[:: selection.n], selection.source.n))
        super().__init__(selection.source.setting(typed))
        self.kept = np.tile(np.arange(selection.n) if selection.kept is None else selection.kept, times)
        self.nobs, self.repeats = selection.nobs, selection.repeats
        self.counts = None if selection.counts is None else np.tile(selection.counts, times)
        self._hidden = replace(hidden, counts=self.counts)

    def take(self, column: Column) -> Column:
        return self._hidden if column.name == self._hidden.name else super().take(column)
