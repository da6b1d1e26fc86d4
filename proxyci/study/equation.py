"""The study of any estimating equation in which a variable is hidden: as the outcome, a regressor or a confounder."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

from proxyci.numerics.arrays import Array, Rows
from proxyci.study.design import Design
from proxyci.study.studies import ClassStudy
from proxyci.study.variables import Scale, Variable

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
        Its other columns, such as a response or an offset, by their roles.
    """

    hidden: str
    models: dict[str, ByClass] = field(default_factory=dict)
    observed: dict[str, Variable] = field(default_factory=dict)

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
