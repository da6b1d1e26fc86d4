"""What the user's own estimating function asks of the data: the columns that ``given`` reads, as they are."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from proxyci.design.builder import Builder
from proxyci.design.equation import Parts, Roles
from proxyci.exceptions import ProxyCIError
from proxyci.formulas.syntax import Formula, parse_right
from proxyci.frames.source import Source
from proxyci.study import Support, Variable
from proxyci.study.levels import Level


@dataclass(frozen=True, kw_only=True)
class FunctionRoles(Roles):
    """``types`` comes to hold each column's levels, if it has any, and its kind."""

    types: dict[str, tuple[tuple[Level, ...] | None, str]] = field(default_factory=dict)

    def equations(self, source: Source) -> dict[str, Formula]:
        return {"given": parse_right(self.given, "given")}

    def parts(self, builder: Builder, support: Support) -> Parts:
        observed = {}
        for name in builder.factors.variables(builder.formulas.equations["given"].factors):
            column = builder.selection.single(name)
            if column.dated or builder.selection.source.column(name).times is not None:
                raise ProxyCIError(f"{name!r} holds dates or times, which psi is not given. Compute a number from it.")
            whole = column.levels is None and np.issubdtype(builder.selection.native(name).values.dtype, np.integer)
            self.types[name] = column.levels, "integer" if whole else column.kind
            levels = None if column.levels is None else tuple(column.labels)
            observed[f"column {name}"] = Variable(name, column.floats() if levels is None else column.values, levels)
        return {}, observed
