"""What all models share."""

from __future__ import annotations

from typing import Any, TypeVar

from proxyci.exceptions import ProxyCIError, announce
from proxyci.results.storage import Stored
from proxyci.study import Study

M = TypeVar("M", bound="Model")


class Model(Stored):
    """Checked data and the choices that define a model. Fitting never changes it."""

    _study: Study

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise ProxyCIError(f"Build the model with {type(self).__name__}.from_formula(formula, data, ...).")

    @classmethod
    def _build(cls: type[M], study: Study, *, quiet: bool = False, **attributes: Any) -> M:
        model = object.__new__(cls)
        vars(model).update(_study=study, **attributes)
        announce(() if quiet else study.notes)
        return model

    def _rows(self) -> Study:
        if not self._study.n:
            raise ProxyCIError("remove_data() took this model's rows out, so it cannot be fitted. Build it again.")
        return self._study

    @property
    def nobs(self) -> int:
        """The number of rows that the model holds."""
        return self._study.n

    @property
    def endog_names(self) -> str:
        """The outcome's name, under which statsmodels' tables list the results."""
        return "Y" if self._study.response is None else self._study.response.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.endog_names} {self._study.outcome.formula}, nobs={self.nobs}>"
