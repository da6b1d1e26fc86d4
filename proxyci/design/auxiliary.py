"""Auxiliary variables: where they enter a study's formulas, and what is said of them and of drop-out."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from proxyci.design.builder import Builder
from proxyci.design.proxies import Names, by_proxy
from proxyci.design.roles import Formulas
from proxyci.exceptions import AssumptionWarning, InputWarning, Note, ProxyCIError
from proxyci.formulas.evaluated import evaluate
from proxyci.formulas.syntax import INTERCEPT, Formula, as_argument, as_code, parse_right
from proxyci.numerics.arrays import Array
from proxyci.study import Anchor, Auxiliary, ClassStudy, Design, EquationStudy, Trait
from proxyci.study.levels import listing, rows_text

_SKEWED = 1.0
"""The skewness beyond which a column that is never negative may enter by its log."""
Term = tuple[str, ...]


def _mentions(text: str, name: str) -> bool:
    """Tell whether a formula names a column, if only to remove it."""
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?!\w|\s*\()", text))


def read_auxiliary(auxiliary: Any, columns: Collection[str]) -> Formula:
    """Parse a list of names and terms, or one formula."""
    given = [auxiliary] if isinstance(auxiliary, str) else [] if auxiliary is None else auxiliary
    listed: list[Any] = list(given) if isinstance(given, list | tuple | pd.Index) else [None]
    if not all(isinstance(item, str) and item.strip(" ~") for item in listed):
        raise ProxyCIError("auxiliary must list column names or terms, such as ['visits'] or ['sqrt(visits)'].")
    terms = [as_code(item) if item in columns else item.strip().removeprefix("~") for item in listed]
    return parse_right("~ " + " + ".join(terms), "auxiliary") if terms else INTERCEPT


def _skewness(values: Array, counts: Array | None) -> float:
    centred = values / np.abs(values).max()
    centred -= np.average(centred, weights=counts)
    return float(np.average(centred**3, weights=counts) / np.average(centred**2, weights=counts) ** 1.5)


def _unskewed(code: str, values: Array, counts: Array | None) -> str:
    """Take the log of a skewed count or amount, whose few large values would otherwise decide every slope."""
    if values.min() < 0:
        return code
    name, logs = ("log", np.log(values)) if values.min() > 0 else ("log1p", np.log1p(values))
    return (
        f"{name}({as_argument(code)})"
        if _skewness(values, counts) > max(_SKEWED, abs(_skewness(logs, counts)))
        else code
    )


class _Term(NamedTuple):
    """An auxiliary term as it is to enter, the columns that it reads, and whether it is a number with many values."""

    codes: Term
    names: list[str]
    continuous: bool

    @classmethod
    def of(cls, builder: Builder, codes: Term) -> _Term:
        factor, selection, names = builder.factors[codes[0]], builder.selection, builder.factors.variables(codes)
        block = evaluate(factor, selection, None)
        values = block.values[None]
        if len(codes) > 1 or block.levels is not None or values.ndim > 1 or len(np.unique(values)) < 3:
            return cls(codes, names, False)
        return cls((_unskewed(factor.code, values, selection.counts),) if factor.column_name else codes, names, True)

    def named_in(self, text: str | None) -> bool:
        """Tell whether the user's own formula says how it enters."""
        return any(_mentions(text or "", name) for name in self.names)


def _missing_notes(builder: Builder) -> list[Note]:
    """Warn of the rows that were left out for lack of an auxiliary value."""
    texts = [
        f"The auxiliary column {name!r} is missing in {rows_text(count)}, which were dropped. Whether it was recorded "
        "may follow the treatment or the outcome, and the rows that are left then give a biased effect. Fill it in, "
        "with zero or a level of its own if a blank means none, or impute it and use pool()."
        for name in builder.auxiliary
        if (count := builder.origin.dropped.get(f"missing {name}"))
    ]
    return [Note.warning(InputWarning, text) for text in texts]


def _without(builder: Builder, formula: Formula, names: Collection[str]) -> Formula:
    """Keep the terms that read none of some columns."""
    return INTERCEPT.plus(term for term in formula.terms if set(names).isdisjoint(builder.factors.variables(term)))


def _unshifted(builder: Builder, models: list[Formula], leading: Anchor, name: str, *, chosen: bool) -> list[Formula]:
    """Keep from a trait's leading proxy each auxiliary variable that would otherwise shift every proxy."""
    read = [builder.factors.variables(model.factors) for model in models]
    others, own = read[: leading.proxy] + read[leading.proxy + 1 :], models[leading.proxy]
    if not (common := [column for column in builder.auxiliary if all(column in names for names in others)]):
        return models
    kept = _without(builder, own, common)
    text = (
        f"A shift of every proxy by {listing(common)} cannot be told from a change in the outcome, so the estimate "
        f"assumes that {name!r} is not shifted by it."
    )
    remedy = " It was taken as the first in the list. Name the proxy that you trust in anchor= or order_by=."
    builder.notes.append(Note(text) if chosen else Note.warning(AssumptionWarning, text + remedy))
    return [kept if k == leading.proxy else model for k, model in enumerate(models)]


def _outcome_model(formulas: Formulas, terms: Sequence[_Term]) -> Formula:
    """Add the terms, with their squares and their products with the treatment.

    The outcome's law given what it causes is seldom as plain as its law given its causes.
    """
    model, left = formulas.outcome, formulas.treatment_code
    wanted = [term.codes for term in terms] + [
        (f"I({as_argument(term.codes[0])}**2)",) for term in terms if term.continuous
    ]
    wanted += [(left, *term.codes) for term in terms if left and left in model.factors]
    return model.plus(wanted)


def add_auxiliary(
    builder: Builder,
    names: Names,
    trait: Trait | None,
    leading: Anchor,
    *,
    outcome: str | None,
    measurement: Any,
    accuracy: Any,
    validation: Any,
) -> None:
    """Add the auxiliary terms to the outcome model and to each proxy's. The keywords are as the user gave them."""
    if not (formulas := builder.formulas).auxiliary.factors:
        return
    builder.notes += _missing_notes(builder)
    terms = [_Term.of(builder, codes) for codes in formulas.auxiliary.terms if codes]
    texts, models = by_proxy(measurement, names, "measurement"), list(formulas.measurement)
    fixed = {k: "has a stated accuracy" for k, given in enumerate(by_proxy(accuracy, names, "accuracy")) if given}
    fixed |= {leading.proxy: "is the anchor"} if trait is not None and trait.anchored else {}
    for k, text in enumerate(texts):
        lacking = [term for term in terms if not term.named_in(text) and (text or "").strip(" ~") != "1"]
        if k not in fixed:
            models[k] = models[k].plus(term.codes for term in lacking)
        elif columns := dict.fromkeys(name for term in lacking for name in term.names):
            proxy = " + ".join(names[k])
            builder.notes.append(Note(f"{proxy!r} {fixed[k]}, so its errors are taken as free of {listing(columns)}."))
    model = _outcome_model(formulas, [term for term in terms if not term.named_in(outcome)])
    if trait is not None and not trait.anchored and validation is None:
        chosen = trait.oriented or (isinstance(measurement, Mapping) and texts[leading.proxy] is not None)
        models = _unshifted(builder, models, leading, names[leading.proxy][leading.part], chosen=chosen)
    builder.formulas = replace(formulas, outcome=model, measurement=models)


def build_auxiliary(builder: Builder) -> Auxiliary | None:
    """Build the outcome model without the auxiliary terms."""
    if not (names := builder.auxiliary):
        return None
    formula = _without(builder, builder.formulas.outcome, names)
    return Auxiliary(tuple(names), builder.assembler.design(formula, sites=builder.sites))


def only_measured(builder: Builder, outcome: Any) -> tuple[str, ...]:
    """List the columns that ``measurement=`` names, and no other keyword. ``outcome`` is as the user gave it."""
    formulas, named = builder.formulas, {*builder.auxiliary}
    if formulas.treatment is None:
        return ()
    for formula in filter(None, [formulas.treatment, formulas.modifiers, outcome and formulas.outcome]):
        named.update(builder.factors.variables(formula.codes))
    read = builder.factors.variables(code for model in formulas.measurement for code in model.factors)
    return tuple(name for name in read if name not in named)


def written_out(measurement: Design | None, auxiliary: Auxiliary | None) -> str | None:
    """Write a proxy's model so that `add_auxiliary` leaves it as it is."""
    text = None if measurement is None else measurement.formula
    if auxiliary is None:
        return text
    if text is None:
        return "~ 1"
    lacking = [as_code(name) for name in auxiliary.names if not _mentions(text, name)]
    return text + "".join(f" + {code} - {code}" for code in lacking)


def drop_out_notes(study: ClassStudy) -> list[Note]:
    """Name the rows that show nothing of their outcome, and say what is assumed of them."""
    if not (count := study.count(study.lost)):
        return []
    what, given = "outcomes", "treatment and covariates" if study.treatment else "covariates"
    if isinstance(study, EquationStudy):
        what, given = f"values of {study.hidden}", "observed variables"
    if study.auxiliary is None:
        remedy = " If it depends on something later, such as visits or an earlier test, name that in auxiliary=."
    else:
        given, remedy = f"{given}, and the same {listing(study.auxiliary.names)}", ""
    share = f"{count / study.nobs:.0%}" if 200 * count > study.nobs else "under 1%"
    text = (
        f"Drop-out: every proxy is missing in {count:,} of the rows ({share}). They stay in the population, and are "
        f"assumed to be lost at random, with {what} like those of other rows with the same {given}. No data can "
        f"check that.{remedy}"
    )
    return [Note(text)]
