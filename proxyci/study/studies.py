"""All that a model knows of the data: one record for each kind of model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from proxyci.exceptions import Note
from proxyci.numerics.types import Rows
from proxyci.study.design import Design
from proxyci.study.rows import Origin, Survey
from proxyci.study.variables import Anchor, Modifiers, Proxy, Support, Treatment, Variable


@dataclass(frozen=True)
class Study:
    """All that a model knows of the data.

    ``outcome`` is the design of the outcome model. A model of a hidden outcome has ``proxies``
    and ``support``, one of an observed outcome has ``response``, and a latent class model has
    no ``treatment``.
    """

    outcome: Design
    survey: Survey
    origin: Origin
    treatment: Treatment | None = None
    proxies: tuple[Proxy, ...] = ()
    support: Support | None = None
    anchor: Anchor = field(default_factory=Anchor)
    response: Variable | None = None
    modifiers: Modifiers | None = None
    notes: tuple[Note, ...] = ()

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.outcome.columns[0])

    def take(self, rows: Rows) -> Study:
        """Keep some rows of the variables. ``survey`` and ``origin`` still describe all rows."""
        modifiers = self.modifiers
        return replace(
            self,
            outcome=self.outcome.take(rows),
            treatment=self.treatment and self.treatment.take(rows),
            proxies=tuple(proxy.take(rows) for proxy in self.proxies),
            support=self.support and self.support.take(rows),
            response=self.response and self.response.take(rows),
            modifiers=modifiers and replace(modifiers, design=modifiers.design.take(rows)),
        )
