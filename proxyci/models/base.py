"""What all models share."""

from __future__ import annotations

import copy
import inspect
import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Generic, TypeVar

from proxyci.arguments import Remembering
from proxyci.design.clusters import regrouped
from proxyci.diagnostics.call import Call, literal, quoted
from proxyci.exceptions import ProxyCIError, announce, check_choice
from proxyci.frames.source import Scope, caller_scope, formula_scope
from proxyci.laws.classes import Rule
from proxyci.models.reach import Reasons, of_study, reach_notes
from proxyci.results.base import Results, bare_rule, without_rows
from proxyci.results.storage import Stored
from proxyci.study import Study, needs_shuffling, shuffled
from proxyci.study.studies import S

M = TypeVar("M", bound="Model")
R = TypeVar("R", bound=Results[Any])


def called_functions(formula: str, scope: Scope) -> dict[str, Any]:
    """Return the user's functions that a formula calls."""
    return {name: scope[name] for name in re.findall(r"(\w+) *\(", formula) if callable(scope.get(name))}


class Model(Stored, Remembering, Generic[S]):
    """Checked data and the choices that define a model. Fitting never changes it."""

    _study: S
    _rule = Rule()
    _call: Call | None = None
    _functions: Scope = MappingProxyType({})
    """Those of ``eval_env`` that the formulas call, for new rows."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise ProxyCIError(f"Build the model with {type(self).__name__}.from_formula(formula, data, ...).")

    @classmethod
    def _build(cls: type[M], study: Study, **attributes: object) -> M:
        """Make the model of the user's call."""
        model = cls._derive(study, **attributes)
        model._check_sampling()
        announce(study.notes)
        return model

    def _check_sampling(self) -> None:
        """Refuse cases and controls that do not identify the estimand."""
        self._study.survey.need_population("this model's parameters")

    @classmethod
    def _derive(cls: type[M], study: Study, **attributes: object) -> M:
        """Make a model on the rows of another."""
        model = object.__new__(cls)
        vars(model).update(_study=study, **attributes)
        return model

    def _remember(self, arguments: Mapping[str, object]) -> None:
        self._call = Call(type(self).__name__, quoted(arguments, caller_scope(2)))
        if arguments.get("eval_env") is not None:
            scope, text = formula_scope(arguments["eval_env"], 2), " ".join(d.formula for d in self._study.designs())
            self._functions = called_functions(text, scope)

    @property
    def _origins(self) -> dict[str, Any]:
        """What a model that is derived from this one keeps of the user's call."""
        return {"_call": self._call, "_functions": dict(self._functions)}

    def _clustered(self: M, cov_type: str | None, cov_kwds: Any, *, drawn: bool = False) -> tuple[M, str | None]:
        """Take statsmodels' keywords for a robust covariance. Return the model to fit, and its own ``cov_type``.

        ``drawn`` says that the fit has folds or a bootstrap. Formats 1 and 2 hold rows in the input's order.
        """
        study, kind = self._rows(), cov_type.lower() if isinstance(cov_type, str) else None
        if kind in ("nonrobust", "hc1", "hc2", "hc3"):
            raise ProxyCIError(
                f"Leave out cov_type={cov_type!r}: every covariance here is robust, and intervals are corrected for "
                "leverage. Name clusters with groups=."
            )
        if study.origin.in_input_order and (drawn or needs_shuffling(study)):
            study = shuffled(study)
        if cov_kwds is not None or kind == "cluster":
            study = regrouped(study, cov_kwds)
        return self._on(study), None if kind in ("cluster", "hc0") else cov_type

    def _on(self: M, study: Study) -> M:
        """Return this model on another arrangement of its rows."""
        model = self if study is self._study else copy.copy(self)
        model._study = study
        return model

    def _sandwiched(self: M, cov_type: str | None, cov_kwds: Any) -> M:
        """Do the same for a model whose only covariance is the sandwich."""
        model, cov_type = self._clustered(cov_type, cov_kwds)
        check_choice("cov_type", cov_type or "sandwich", ("sandwich", "cluster"))
        return model

    def _announced(self, results: R, reasons: Reasons, **options: object) -> R:
        """Finish a fit: note the keywords that it does not use, of ``from_formula`` and among ``options``, and warn."""
        built = {} if self._call is None else self._call.built
        defaults = inspect.signature(getattr(type(self), "from_formula", type(self))).parameters
        given = [key for key, text in built.items() if key in defaults and text != literal(defaults[key].default)]
        defaults = inspect.signature(type(self).fit).parameters  # type: ignore[attr-defined]
        for key, value in options.items():
            if value is not None and (defaults[key].default is None or value != defaults[key].default):
                given.append(key)
        results._notes += tuple(reach_notes(given, of_study(self._study) | reasons))
        announce(results._notes[len(self._study.notes) :])
        return results

    def _rows(self) -> S:
        if not self._study.n:
            raise ProxyCIError("remove_data() took this model's rows out, so it cannot be fitted. Build it again.")
        return self._study

    def _without_rows(self: M) -> M:
        bare = copy.copy(self)
        bare._study, bare._rule, bare._functions = without_rows(self._study), bare_rule(self._rule), {}
        return bare

    @property
    def nobs(self) -> int:
        """The number of observations that the model holds."""
        return self._study.nobs if self._study.n else 0

    @property
    def endog_names(self) -> str:
        """The outcome's name, under which statsmodels' tables list the results."""
        return self._study.scale.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.endog_names} {self._study.outcome.formula}, nobs={self.nobs}>"
