"""Respecifications: changes to an analysis that allow for a fault. Its refit and its printed call follow from each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from proxyci.design.auxiliary import written_out
from proxyci.design.proxies import random_effect_refusal
from proxyci.diagnostics.call import Call
from proxyci.formulas.collinear import independent, independent_within
from proxyci.laws.classes import LatentFit, Law
from proxyci.laws.classes.checks.modification_indices import differential_pairs
from proxyci.laws.classes.families import BINNED
from proxyci.methods import prior_keyword
from proxyci.numerics.arrays import Array
from proxyci.study import Anchor, ClassStudy, Design, E, Proxy, Study, Treatment, Variable
from proxyci.study.studies import C, S

Record = TypeVar("Record")
Term = tuple[str, Array, tuple[Array, ...]]
"""A formula's term, one of its columns, and that column under each arm if it involves the treatment."""
_ROWS_PER_COLUMN, _MOST_COLUMNS = 20, 60


@dataclass(frozen=True, eq=False, kw_only=True)
class Respecification(Generic[S]):
    """A changed analysis.

    Attributes
    ----------
    study : Study
        The keywords of ``from_formula`` are read from it, since results keep no data frame to build it from them.
    options : mapping
        The keywords of ``fit`` that change. None takes one out.
    fit : LatentFit or None
        The latent class law of that study, if it has been fitted.
    """

    study: S
    options: Mapping[str, Any] = field(default_factory=dict)
    fit: LatentFit | None = None

    def applied(self, record: Record) -> Record:
        """Set those of the options that are fields of a plan, or of a law's settings."""
        own = {key: value for key, value in self.options.items() if hasattr(record, key)}
        return replace(record, **own)  # type: ignore[type-var]

    def written(self, call: Call, old: Study) -> Call:
        """Change the call that gave the ``old`` study so that it gives this analysis."""
        before, after = _keywords(old), _keywords(self.study)
        changes = {key: value for key, value in after.items() if value != before[key]}
        if "formula" in changes and "outcome" in after:  # by default it would follow the formula
            changes["outcome"] = after["outcome"]
        if "proxies" in changes:
            changes |= {key: after[key] for key in ("measurement", "families", "dependence") if key in call.built}
            call = call.fitting(basis=None, n_basis=None)
            if isinstance(self.study, ClassStudy) and self.study.anchor != Anchor():
                changes["order_by"] = after["order_by"]
            elif "order_by" not in call.built:
                changes.pop("order_by", None)
        if "families" not in call.built:
            changes.pop("families", None)
        return call.building(**changes).fitting(**self.options)


def _keywords(study: Study) -> dict[str, object]:
    """Return those keywords of ``from_formula`` that a respecification can change."""
    treatment = study.treatment
    formula: dict[str, object] = {"formula": treatment and f"{_left(treatment)} {treatment.design.formula}"}
    if not isinstance(study, ClassStudy):
        return formula

    def by_proxy(values: list[str | None]) -> object:
        named = {p.parts[0].name: value for p, value in zip(study.proxies, values, strict=True) if value is not None}
        return values[0] if len(set(values)) == 1 else named

    shared, anchor = [proxy.name for proxy in study.proxies if proxy.random_effect], study.anchor
    return formula | {
        "proxies": [tuple(part.name for part in p.parts) if len(p.parts) > 1 else p.name for p in study.proxies],
        prior_keyword(study): study.outcome.formula,
        "measurement": by_proxy([written_out(p.measurement, study.auxiliary) for p in study.proxies]),
        "families": by_proxy([proxy.family.name for proxy in study.proxies]),
        "order_by": "-" * (anchor.sign < 0) + study.anchor_part.name,
        "dependence": len(shared) == len(study.proxies) or shared or None,
        "equal_loadings": study.equal_loadings or None,
    }


# Larger formulas


def _left(treatment: Treatment) -> str:
    left = treatment.design.recipe.get("left")
    return treatment.name if left is None else left["code"]


def _covariates(design: Design) -> list[Term]:
    """List the columns that do not involve the treatment, but for any sites'."""
    plan = design.recipe.get("columns", ())
    return [
        (":".join(code for code, _, _ in plan[i]), column, ())
        for i, column in design.plain.items()
        if i < len(plan) and plan[i] and i not in design.by_arm
    ]


def _squares(design: Design) -> list[Term]:
    factors = design.recipe.get("factors", {})
    return [
        (f"I({term}**2)", column**2.0, ())
        for term, column, _ in _covariates(design)
        if term in factors and not factors[term].get("levels") and factors[term].get("width") == 1 and "**" not in term
    ]


def _by_arm(treatment: Treatment, columns: Iterable[Term]) -> list[Term]:
    """Multiply columns by each arm but the first. The constant's term is empty."""
    left, arms = _left(treatment), range(len(treatment.levels))
    return [
        (f"{left}:{term}".rstrip(":"), column * (treatment.arm == a), tuple(column * (b == a) for b in arms))
        for term, column, _ in columns
        for a in arms[1:]
    ]


def _extended(design: Design, extra: Sequence[Term]) -> Design:
    """Add those columns that add to the rank. The result is for fitting, and cannot be rebuilt on new rows."""
    old, plain, sites = len(design.columns), tuple(design.plain.values()), design.sites
    every = [*plain, *(column for _, column, _ in extra)]
    kept = independent(every, True)[0] if sites is None else independent_within(every, sites.site)
    new = [extra[i - len(plain)] for i in kept if i >= len(plain)]
    plain += tuple(column for _, column, _ in new)
    terms = dict.fromkeys(term for term, _, _ in new)
    return replace(
        design,
        formula=" + ".join([design.formula, *terms]).replace("~ 1 + ", "~ "),
        names=(*design.names, *(f"{term}[{i}]" for i, (term, _, _) in enumerate(new, old))),
        columns=plain if sites is None else replace(sites, plain=plain),
        by_arm=design.by_arm | {i: arms for i, (_, _, arms) in enumerate(new, old) if arms},
    )


def _with_sites(design: Design, other: Design) -> Design:
    """Give a design that has no sites those of another, in place of the columns that they make needless."""
    if (sites := other.sites) is None or design.sites is not None:
        return design
    kept, plan = independent_within(design.columns, sites.site), design.recipe.get("columns", [])
    plain = (np.ones(len(sites.site)), *(design.columns[i] for i in kept))
    return replace(
        design,
        formula=f"{design.formula} + {sites.name}".replace("~ 1 + ", "~ "),
        names=("Intercept", *(design.names[i] for i in kept), *(other.names[i] for i in sites.run)),
        columns=replace(sites, plain=plain, start=len(plain)),
        by_arm={j: design.by_arm[i] for j, i in enumerate(kept, 1) if i in design.by_arm},
        recipe={**design.recipe, "columns": [(), *(plan[i] for i in kept if i < len(plan))]},
    )


def _has_room(study: Study, design: Design, extra: int) -> bool:
    return len(design.plain) + extra <= min(study.nobs / _ROWS_PER_COLUMN, _MOST_COLUMNS)


def _richer_working(study: C) -> C | None:
    """Give an equation's working model its covariates' squares, and their products with an observed outcome."""
    design, variables = _extended(study.outcome, _squares(study.outcome)), study.differential()
    products: list[Term] = [
        (f"{name}:{term}", line * column, ())
        for name, lines in variables.items()
        for term, column, _ in _covariates(study.outcome)
        for line in lines
        if len(variables) == 1 and name not in term.split(":")
    ]
    design = _extended(design, products) if _has_room(study, design, len(products)) else design
    return replace(study, outcome=design) if len(design.columns) > len(study.outcome.columns) else None


def richer_outcome(study: C) -> C | None:
    """Give the outcome model every confounder, their squares and, if there is room, their products with the arms."""
    if (treatment := study.treatment) is None:
        return _richer_working(study)
    confounders, constant, auxiliary = _covariates(treatment.design), ("", np.ones(study.n), ()), study.auxiliary

    def curved(design: Design) -> Design:
        extra = [*_by_arm(treatment, [constant]), *confounders, *_squares(treatment.design), *_squares(design)]
        return _extended(_with_sites(design, treatment.design), extra)

    design, products = curved(study.outcome), _by_arm(treatment, confounders)
    products = products if _has_room(study, design, len(products)) else []
    if len((design := _extended(design, products)).columns) <= len(study.outcome.columns):
        return None
    auxiliary = auxiliary and replace(auxiliary, adjusted=_extended(curved(auxiliary.adjusted), products))
    return replace(study, outcome=design, auxiliary=auxiliary)


def richer_treatment(study: E) -> E:
    """Give the treatment model the outcome model's covariates, but for auxiliary ones, and the squares of all."""
    design = study.treatment.design
    extra = [*_covariates(study.adjusted), *_squares(design), *_squares(study.adjusted)]
    design = _extended(_with_sites(design, study.adjusted), extra)
    return replace(study, treatment=replace(study.treatment, design=design))


def differential(study: C, labels: Sequence[str]) -> C:
    """Let some proxies' laws differ by arm, or with other variables, as `differential_pairs` labels them."""
    ones, proxies, pairs = np.ones(study.n), list(study.proxies), differential_pairs(study)
    plain = Design("~ 1", ("Intercept",), (ones,))
    for k, name, lines in (pairs[label] for label in labels):
        terms = _by_arm(study.treatment, [("", ones, ())]) if study.treatment else [(name, line, ()) for line in lines]
        proxies[k] = replace(proxies[k], measurement=_extended(proxies[k].measurement or plain, terms))
    return replace(study, proxies=tuple(proxies))


# Other proxies


def _with_proxies(study: C, proxies: Sequence[Proxy], anchor: Variable, sign: int) -> C:
    """Put other proxies in place, and keep pointing at the right ones."""
    where = {part.name: (k, i) for k, proxy in enumerate(proxies) for i, part in enumerate(proxy.parts)}
    stated = [(statement, study.proxies[statement.proxy].name) for statement in study.accuracy]
    accuracy = tuple(replace(statement, proxy=where[name][0]) for statement, name in stated)
    return replace(study, proxies=tuple(proxies), anchor=Anchor(*where[anchor.name], sign), accuracy=accuracy)


def _is_free(study: ClassStudy, k: int) -> bool:
    return not study.proxies[k].random_effect and all(statement.proxy != k for statement in study.accuracy)


def joined(study: C, first: int, second: int) -> C | None:
    """Make one block of two proxies, if they can be one."""
    one, other = study.proxies[first], study.proxies[second]
    formulas = {proxy.measurement.formula for proxy in (one, other) if proxy.measurement is not None}
    if len(formulas) > 1 or not (_is_free(study, first) and _is_free(study, second)):
        return None
    measured = study.trait is not None and one.family.continuous and other.family.continuous
    family = BINNED if (one.family.numeric or other.family.numeric) and not measured else one.family
    block = Proxy(f"{one.name} + {other.name}", one.parts + other.parts, family, one.measurement or other.measurement)
    proxies = [block if k == first else proxy for k, proxy in enumerate(study.proxies) if k != second]
    return _with_proxies(study, proxies, study.anchor_part, study.anchor.sign)


def sharing(study: C, names: Sequence[str] | None = None) -> C | None:
    """Let some proxies, or all that can, share a random effect, if that is a change."""
    able = [not random_effect_refusal(proxy) and (names is None or proxy.name in names) for proxy in study.proxies]
    if sum(able) <= max(sum(proxy.random_effect for proxy in study.proxies), 1):
        return None
    proxies = (replace(proxy, random_effect=own) for proxy, own in zip(study.proxies, able, strict=True))
    return replace(study, proxies=tuple(proxies))


def without(study: C, k: int, law: Law) -> C | None:
    """Leave a proxy out. If it labels the classes, that falls to the ordered one that ``law`` separates best."""
    rest, anchor, sign = study.proxies[:k] + study.proxies[k + 1 :], study.anchor_part, study.anchor.sign
    if any(statement.proxy == k for statement in study.accuracy) or sum(proxy.random_effect for proxy in rest) == 1:
        return None
    if study.anchor.proxy == k:
        rises = np.zeros(len(study.proxies))
        for i, (family, own) in enumerate(law.bind(study.take(slice(0, 1))).split(law.theta)):
            means = family.coding.digits[0] / (family.coding.widths[0] - 1) @ family.tables(own)[..., 0].T
            steps = np.diff(means)
            rises[i] = steps.mean() * (i != k and study.proxies[i].parts[0].directed and np.ptp(np.sign(steps)) == 0)
        if not rises.any() or study.support.values is None:
            return None
        anchor, sign = study.proxies[np.abs(rises).argmax()].parts[0], int(np.sign(rises[np.abs(rises).argmax()]))
    return _with_proxies(study, rest, anchor, sign)
