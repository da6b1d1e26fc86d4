"""Saving models and results as built-in types, under a format version.

A method or a family is stored as its name, and any other dataclass as its key and fields. A class can be renamed, and
so can a field that is listed with its key. A new field needs only a default. Any other change is a new format: add a
step to ``migrations``, and keep the older fixtures passing.

An array is stored as its bytes, because NumPy's own pickles name private modules that differ between
its versions. From format 3 on, the state is itself a pickle, with a checksum that is tested before it is read.
"""

from __future__ import annotations

import copy
import hashlib
import pickle
import sys
from dataclasses import dataclass, fields
from types import ModuleType
from typing import IO, Any, ClassVar, Literal, NoReturn, TypeVar

import numpy as np
import pandas as pd

from proxyci import study
from proxyci.core.bias_reduction import Adjustment
from proxyci.core.estimand import Estimate
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.check import Check
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.estimands.arm_means.small_sample import Correction, Subgroups
from proxyci.estimands.causal import CompletedMeans
from proxyci.estimands.dose.estimand import DoseResponse
from proxyci.estimands.glm import Coefficients
from proxyci.estimands.risks import RiskCurves
from proxyci.estimands.tails import Curve
from proxyci.estimands.user_equation import UserEquation
from proxyci.exceptions import Note, ProxyCIError
from proxyci.frames.people import LongRows
from proxyci.laws.classes import LatentFit, Law, Rule, Settings
from proxyci.laws.classes.bridges import Basis
from proxyci.laws.classes.coding import Coding, Trend
from proxyci.laws.classes.families import FAMILIES
from proxyci.laws.classes.learned.fit import LearnedLaws
from proxyci.laws.classes.profile import Profile
from proxyci.laws.classes.tables import LawTables, ProxyTable
from proxyci.laws.onset.fit import OnsetFit
from proxyci.laws.onset.layout import OnsetLayout, Rate
from proxyci.laws.trait import TraitFit, TraitLaw
from proxyci.laws.trait.quadrature.grid import Grid
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.laws.trait.tables import TraitTables
from proxyci.methods import AIPW, METHODS, OWN, Method, Plan, Shape
from proxyci.nuisance.basis import Expansion, Span
from proxyci.nuisance.learners import name as name_of
from proxyci.numerics.arrays import Array
from proxyci.numerics.splines import Spline
from proxyci.results import files
from proxyci.results.migrations import FORMAT_VERSION, TAG, State, migrated
from proxyci.results.wording import SampleCounts
from proxyci.study.description import Characteristic, Description
from proxyci.study.visits import Hazard, Schedule, Visits, VisitStudy

_RECORDS: dict[str, type] = {
    "Accuracy": study.Accuracy,
    "Adjustment": Adjustment,
    "Anchor": study.Anchor,
    "Auxiliary": study.Auxiliary,
    "Basis": Basis,
    "Bend": Expansion,
    "Blueprint": Standardiser,
    "Call": Call,
    "Census": SampleCounts,
    "Characteristic": Characteristic,
    "Check": Check,
    "ClassStudy": study.ClassStudy,
    "Coding": Coding,
    "Coefficients": Coefficients,
    "CompletedMeans": CompletedMeans,
    "Correction": Correction,
    "Curve": Curve,
    "Description": Description,
    "Design": study.Design,
    "DoseResponse": DoseResponse,
    "EquationEstimate": Estimate,
    "EquationStudy": study.EquationStudy,
    "Estimate": ArmEstimate,
    "Grid": Grid,
    "Hazard": Hazard,
    "HiddenStudy": study.HiddenStudy,
    "LatentFit": LatentFit,
    "Law": Law,
    "LawTables": LawTables,
    "LearnedLaws": LearnedLaws,
    "LongRows": LongRows,
    "Modifiers": study.Modifiers,
    "Note": Note,
    "ObservedStudy": study.ObservedStudy,
    "OnsetFit": OnsetFit,
    "OnsetLayout": OnsetLayout,
    "Origin": study.Origin,
    "Plan": Plan,
    "Profile": Profile,
    "Proxy": study.Proxy,
    "ProxyTable": ProxyTable,
    "Rate": Rate,
    "Replicates": study.Replicates,
    "RiskCurves": RiskCurves,
    "Rule": Rule,
    "Schedule": Schedule,
    "Settings": Settings,
    "Shape": Shape,
    "SiteColumns": study.SiteColumns,
    "Span": Span,
    "Spline": Spline,
    "Subgroups": Subgroups,
    "Support": study.Support,
    "Survey": study.Survey,
    "Trait": study.Trait,
    "TraitFit": TraitFit,
    "TraitLaw": TraitLaw,
    "TraitTables": TraitTables,
    "Treatment": study.Treatment,
    "Trend": Trend,
    "UserEquation": UserEquation,
    "Validation": study.Validation,
    "Variable": study.Variable,
    "VisitStudy": VisitStudy,
    "Visits": Visits,
}
"""Each record by the key that it is saved under, which never changes."""
_KEYS = {record: key for key, record in _RECORDS.items()}
_FIELDS = {
    "Proxy": {"shared": "random_effect"},
    "Validation": {"chance": "probability"},
    "Variable": {"says": "polarity"},
    "Accuracy": {"arm": "group"},
    "Bend": {"arms": "n_groups"},
    "Blueprint": {"bend": "expansion", "freed": "noninvariant", "fences": "winsor_limits"},
    "Census": {"checked": "verified"},
    "Correction": {"case": "inverse_size", "wobble": "satterthwaite"},
    "Grid": {"arms": "n_groups", "steadying": "interaction_penalty"},
    "TraitFit": {"unrelated": "uncorrelated"},
    "TraitLaw": {"blueprint": "standardiser"},
    "object": {"_census": "_sample_counts"},
}
"""For a record, and for models and results, the name of each field that is saved under another key."""

S = TypeVar("S", bound="Stored")
Seen = dict[int, tuple[object, object]]
"""By id, each value that has been converted, and the result. Holding the value keeps its id its own."""


@dataclass(frozen=True)
class Absent:
    """Stands for a learner or function of the user's that could not be saved or loaded."""

    shown_as: str

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise ProxyCIError(f"{self.shown_as} did not survive saving, and this step needs it. Fit the model again.")

    fit = __call__


def _keyed(kind: str, state: State) -> State:
    keys = {name: key for key, name in _FIELDS.get(kind, {}).items()}
    return {keys.get(name, name): value for name, value in state.items()}


def _named(kind: str, state: State) -> State:
    return {_FIELDS.get(kind, {}).get(key, key): value for key, value in state.items()}


def moved(module: str, key: str) -> None:
    """Let a plain pickle find a record under its key, in a module that is no more."""

    class Former:
        def __setstate__(self: Any, state: State) -> None:
            vars(self).update(_named(key, state))
            self.__class__ = _RECORDS[key]

    setattr(sys.modules.setdefault(module, ModuleType(module)), key, Former)


def _encode_array(array: Array) -> State:
    if study.is_broadcast(array) and len(array) > 1:
        return {TAG: "repeat", "value": _encode_array(array[:1].copy()), "n": len(array)}
    # The layout is kept, since it sets the order of sums, and so their last digits.
    order: Literal["C", "F"] = "F" if array.flags.f_contiguous else "C"
    return {TAG: "array", "dtype": array.dtype.str, "shape": array.shape, "order": order, "data": array.tobytes(order)}


def _pickled(value: object) -> bytes | None:
    try:
        return None if isinstance(value, Absent) else pickle.dumps(value, protocol=4)
    except Exception:  # the user's object may raise anything, and the results must be saved all the same
        return None


def _encode(value: object, seen: Seen) -> object:
    """Turn a value into built-in types. What is shared stays shared, and so is written once."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if id(value) not in seen:
        seen[id(value)] = value, _encode_anew(value, seen)
    return seen[id(value)][1]


def _encode_anew(value: Any, seen: Seen) -> object:
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OVT":
        return _encode_array(value)
    if type(value) in (tuple, list):
        return type(value)(_encode(item, seen) for item in value)
    if type(value) is dict:
        return {_encode(key, seen): _encode(item, seen) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return {TAG: "frame", "state": _encode(value.to_dict("tight"), seen)}
    if isinstance(value, Stored):
        return {TAG: "object", "name": value._stored_as, "state": _encode(_keyed("object", vars(value)), seen)}
    if isinstance(value, Method):
        return {TAG: "method", "name": value.key}
    if isinstance(value, study.FamilySpec):
        return {TAG: "family", "name": value.name}
    if key := _KEYS.get(type(value)):
        state = {field.name: _encode(getattr(value, field.name), seen) for field in fields(value)}
        return {TAG: "record", "name": key, "state": _keyed(key, state)}
    return {TAG: "foreign", "name": name_of(value), "pickle": _pickled(value)}


def _decode(value: Any, seen: Seen) -> Any:
    if type(value) not in (tuple, list, dict):
        return value
    if id(value) not in seen:
        seen[id(value)] = value, _decode_anew(value, seen)
    return seen[id(value)][1]


def _decode_anew(value: Any, seen: Seen) -> Any:
    if type(value) is not dict:
        return type(value)(_decode(item, seen) for item in value)
    tag = value.get(TAG)
    if tag is None:
        return {key: _decode(item, seen) for key, item in value.items()}
    if tag == "array":
        return np.ndarray(value["shape"], value["dtype"], value["data"], order=value["order"]).copy("K")
    if tag == "repeat":
        return np.broadcast_to(_decode(value["value"], seen), value["n"])
    if tag == "frame":
        return pd.DataFrame.from_dict(_decode(value["state"], seen), orient="tight")
    if tag == "record":
        return _RECORDS[value["name"]](**_named(value["name"], _decode(value["state"], seen)))
    if tag == "method":
        methods: tuple[Method, ...] = (*METHODS, AIPW, OWN)
        return {method.key: method for method in methods}[value["name"]]
    if tag == "family":
        return FAMILIES[value["name"]]
    if tag == "object":
        stored = object.__new__(Stored._classes[value["name"]])
        vars(stored).update(_named("object", _decode(value["state"], seen)))
        return stored
    try:
        return pickle.loads(value["pickle"])
    except Exception:  # the user's code may be missing or changed, and the results must open all the same
        return Absent(value["name"])


def _checksum(version: object, state: bytes) -> bytes:
    digest = hashlib.sha256(f"{version}\n".encode())
    digest.update(state)
    return digest.digest()


def _opened(saved: dict[str, Any]) -> object:
    """Return a saved state in the present format."""
    version, state = saved.get("format_version"), saved.get("state")
    # The version is under the checksum, so the state's type says whether there must be one.
    sound = isinstance(state, dict) or (isinstance(state, bytes) and saved.get("checksum") == _checksum(version, state))
    if not sound or not isinstance(version, int) or version < 1:
        raise ProxyCIError(files.MISMATCH)
    if version > FORMAT_VERSION:
        raise ProxyCIError(
            f"This was saved in format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade proxyci."
        )
    return migrated(pickle.loads(state) if isinstance(state, bytes) else state, version)


class Stored:
    """A model or results whose attributes are all plain values, records or other such objects."""

    _classes: ClassVar[dict[str, type[Stored]]] = {}
    _stored_as: ClassVar[str]

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        # A user's subclass, nested in saved results, comes back as the package's class.
        if cls.__module__.startswith(("proxyci.models", "proxyci.results")):
            cls._classes[cls.__name__], cls._stored_as = cls, cls.__name__

    def __getstate__(self) -> State:
        state = pickle.dumps(_encode(_keyed("object", vars(self)), {}), protocol=4)
        return {"format_version": FORMAT_VERSION, "checksum": _checksum(FORMAT_VERSION, state), "state": state}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        try:
            vars(self).update(_named("object", _decode(_opened(saved), {})))
        except (KeyError, TypeError) as error:
            raise ProxyCIError(
                f"This is damaged, or holds something that a later release added ({error}). Upgrade proxyci."
            ) from error

    def __copy__(self: S) -> S:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self: S, memo: dict[int, object]) -> S:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def save(self, fname: files.Name | IO[bytes]) -> None:
        """Write a pickle that later releases can read, with a checksum.

        Parameters
        ----------
        fname : path or binary file
            A file that exists is replaced only once the new one is whole.
        """
        files.write(self, fname)

    @classmethod
    def load(cls: type[S], fname: files.Name | IO[bytes]) -> S:
        """Read what `save` wrote, unless it has changed since. A pickle can run any code, so load only trusted files.

        Parameters
        ----------
        fname : path or binary file
        """
        stored = files.read(fname)
        if not isinstance(stored, cls):
            raise ProxyCIError(f"The file holds a {type(stored).__name__}, not a {cls.__name__}.")
        return stored
