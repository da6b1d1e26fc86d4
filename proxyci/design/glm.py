"""What a regression with a hidden variable asks of the data."""

from __future__ import annotations

from dataclasses import dataclass

from proxyci.design.builder import Builder
from proxyci.design.equation import Parts, Roles
from proxyci.design.roles import left_column
from proxyci.design.variables import code_response
from proxyci.exceptions import ProxyCIError
from proxyci.formulas.syntax import Formula
from proxyci.frames.source import Source
from proxyci.study import Support


@dataclass(frozen=True, kw_only=True)
class RegressionRoles(Roles):
    """The hidden variable is the left side of ``formula``, or stands in terms on its right."""

    formula: Formula

    def equations(self, source: Source) -> dict[str, Formula]:
        formula = self.formula
        if formula.left is None:
            raise ProxyCIError(f"The formula {formula.text!r} needs the outcome on its left side, as in 'Y ~ age'.")
        if self.reads(formula.left, source) == any(self.reads(code, source) for code in formula.factors):
            raise ProxyCIError(f"The hidden variable {self.hidden!r} must stand on one side of the formula.")
        return {"the formula": formula}

    def parts(self, builder: Builder, support: Support) -> Parts:
        left, observed = builder.assembler.factors[self.formula.left or ""], {}
        if self.hidden not in left.variables:
            observed["response"] = code_response(left_column(left, builder.selection), None, builder.notes)
        return {"regression": self.by_class(builder, support, self.formula)}, observed
