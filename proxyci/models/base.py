"""What all models share."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from proxyci.arguments import Remembering
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.quoting import quoted
from proxyci.exceptions import ProxyCIError, announce
from proxyci.frames.scope import caller_scope
from proxyci.latent import Rule
from proxyci.results.removal import bare_rule, without_rows
from proxyci.results.storage import Stored
from proxyci.study import Study
from proxyci.study.studies import S

M = TypeVar("M", bound="Model")


class Model(Stored, Remembering, Generic[S]):
    """Checked data and the choices that define a model. Fitting never changes it."""

    _study: S
    _rule = Rule()
    _call: Call | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise ProxyCIError(f"Build the model with {type(self).__name__}.from_formula(formula, data, ...).")

    @classmethod
    def _build(cls: type[M], study: Study, *, quiet: bool = False, **attributes: object) -> M:
        model = object.__new__(cls)
        vars(model).update(_study=study, **attributes)
        announce(() if quiet else study.notes)
        return model

    def _remember(self, arguments: Mapping[str, object]) -> None:
        self._call = Call(type(self).__name__, quoted(arguments, caller_scope(2)))

    def _rows(self) -> S:
        if not self._study.n:
            raise ProxyCIError("remove_data() took this model's rows out, so it cannot be fitted. Build it again.")
        return self._study

    def _without_rows(self: M) -> M:
        bare = copy.copy(self)
        bare._study, bare._rule = without_rows(self._study), bare_rule(self._rule)
        return bare

    @property
    def nobs(self) -> int:
        """The number of rows that the model holds."""
        return self._study.n

    @property
    def endog_names(self) -> str:
        """The outcome's name, under which statsmodels' tables list the results."""
        return self._study.scale.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.endog_names} {self._study.outcome.formula}, nobs={self.nobs}>"
