"""The study of any estimating equation in which a variable is hidden: as the outcome, a regressor or a confounder."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from proxyci.numerics.arrays import Array, Rows
from proxyci.study.design import Design
from proxyci.study.studies import ClassStudy
from proxyci.study.variables import Grouping, Scale, Variable

Q = TypeVar("Q", bound="EquationStudy")
ByClass = tuple[Design, ...]
"""A formula's design with the hidden variable set to each class in turn, or its one design if it does not read that."""


@dataclass(frozen=True, kw_only=True)
class EquationStudy(ClassStudy):
    """A hidden variable with its proxies, and what an equation reads besides.

    ``outcome`` is the working model of the hidden variable given every observed variable of the equation. A law reads
    that, and never ``models`` or ``observed``.

    Attributes
    ----------
    hidden : str
        The hidden variable's name.
    models : dict
        The equation's own formulas, by their roles.
    observed : dict
        Its other columns, such as a response or an offset, by their roles. A "response" of two levels groups the rows.
    tested : tuple of str
        The factors of ``outcome`` on which the proxies' errors are suspected to depend.
    """

    hidden: str
    models: dict[str, ByClass] = field(default_factory=dict)
    observed: dict[str, Variable] = field(default_factory=dict)
    tested: tuple[str, ...] = ()

    @property
    def grouping(self) -> Grouping:
        response = self.observed.get("response")
        if response is None or response.levels is None or len(response.levels) != 2 or not response.observed.all():
            return super().grouping
        return Grouping(response.name, response.values, response.levels)

    def differential(self) -> dict[str, Array]:
        plan, plain = self.outcome.recipe["columns"], self.outcome.plain
        codes = {i: pieces[0][0] for i, pieces in enumerate(plan) if len(pieces) == 1 and i in plain}
        lines = {code: [plain[i] for i, own in codes.items() if own == code] for code in self.tested}
        return {code: np.array(own) for code, own in lines.items() if own}

    def allows(self, measurement: Design | None, name: str) -> bool:
        return measurement is not None and any(own == name or own.startswith(f"{name}[") for own in measurement.names)

    @property
    def scale(self) -> Scale:
        return Scale(self.hidden, self.support.labels, self.support.values)

    def columns(self) -> Iterator[Array]:
        yield from super().columns()
        designs = (design for by_class in self.models.values() for design in by_class)
        yield from {id(column): column for design in designs for column in design.key_columns}.values()
        yield from (variable.values for variable in self.observed.values())

    def with_designs(self: Q, change: Callable[[Design], Design]) -> Q:
        models = {role: tuple(map(change, by_class)) for role, by_class in self.models.items()}
        return replace(super().with_designs(change), models=models)

    def take(self: Q, rows: Rows) -> Q:
        return replace(super().take(rows), observed={role: own.take(rows) for role, own in self.observed.items()})
