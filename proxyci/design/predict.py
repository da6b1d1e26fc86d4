"""The designs and the coding of a fit, applied to new rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from proxyci.design.roles import left_column
from proxyci.design.support import find_strata
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.evaluated import Arms, constant
from proxyci.formulas.factors import Factor
from proxyci.frames.columns import in_known_levels
from proxyci.frames.selection import Selection
from proxyci.frames.source import Scope, Source
from proxyci.study import ClassStudy, Design, Origin, Proxy, Survey
from proxyci.study.design import ArmsRecipe, Recipe


def _prepare(
    source: Source, designs: Sequence[Design], treatment: ArmsRecipe | None, also: Sequence[str] = ()
) -> tuple[Assembler, Origin]:
    """Choose the rows that have all that the designs read."""
    saved = {} if treatment is None else {treatment["code"]: treatment["factor"]}
    for design in designs:
        saved.update(design.recipe["factors"])
    needed = [*(name for recipe in saved.values() for name in recipe["variables"]), *also]
    for name in needed:
        # A variable of the scope that happens to have the right length is not taken for a column.
        source.column(name, "needed by the model")
    factors = {code: Factor(code, source, recipe) for code, recipe in saved.items()}
    selection = Selection(source)
    selection.require(needed)
    origin = selection.settle()
    if treatment is None:
        return Assembler(selection, factors), origin
    column, levels = left_column(factors[treatment["code"]], selection), tuple(treatment["levels"])
    arms = Arms(treatment["name"], in_known_levels(column, levels), levels, treatment)
    return Assembler(selection, factors, arms), origin


def _recode(proxy: Proxy, assembler: Assembler) -> Proxy:
    parts = []
    for part in proxy.parts:
        column = assembler.selection.single(part.name)
        if part.levels is None:
            values = column.numbers(f"The proxy {part.name!r}", ", but held numbers in the fit.")
        else:
            values = in_known_levels(column, part.levels)
        parts.append(replace(part, values=values))
    return replace(proxy, parts=tuple(parts), measurement=proxy.measurement and assembler.rebuild(proxy.measurement))


def new_design(design: Design, data: Any, scope: Scope) -> tuple[Design, Origin]:
    """Apply one design to new rows, leaving out those that lack one of its columns."""
    assembler, origin = _prepare(Source(data, scope), [design], design.recipe["treatment"])
    return assembler.rebuild(design), origin


def coded_rows(study: ClassStudy, source: Source, *, need_proxies: bool) -> ClassStudy:
    """Code new rows as those of a study were coded.

    Parameters
    ----------
    study : ClassStudy
        Its own rows are not read, so it may have none.
    source : Source
        Its scope is where the user's own functions are found.
    need_proxies : bool
        If False, the proxies and their measurement models are not read, and the result has none.

    Returns
    -------
    ClassStudy
        It has a treatment only if a formula or the support involves it. The treatment model is not
        evaluated: its design is the intercept alone. There is no survey design.
    """
    proxies = study.proxies if need_proxies else ()
    for part in study.measures if need_proxies else ():
        source.column(part.name, "a proxy")
    support, modifiers, treatment = study.support, study.modifiers, study.treatment
    designs = [
        study.outcome,
        *(p.measurement for p in proxies if p.measurement),
        *([modifiers.design] if modifiers else []),
    ]
    by = support.by
    if treatment and treatment.name not in by and not any(d.recipe["treatment"] for d in designs):
        treatment = None
    assembler, origin = _prepare(source, designs, treatment.design.recipe["left"] if treatment else None, by)
    selection, arms = assembler.selection, assembler.arms

    if treatment is not None and arms is not None:
        recipe: Recipe = {"columns": [()], "factors": {}, "treatment": None, "left": arms.recipe}
        intercept = Design("~ 1", ("Intercept",), (constant(1, selection.n),), recipe=recipe)
        treatment = replace(treatment, arm=arms.arm, design=intercept)
    if by:
        support = replace(support, stratum=find_strata(by, support.keys, selection, arms))
    return ClassStudy(
        outcome=assembler.rebuild(study.outcome),
        survey=Survey(),
        origin=origin,
        treatment=treatment,
        proxies=tuple(_recode(proxy, assembler) for proxy in proxies),
        support=support,
        anchor=study.anchor,
        trait=study.trait,
        modifiers=modifiers and replace(modifiers, design=assembler.rebuild(modifiers.design), variables={}),
        auxiliary=study.auxiliary and replace(study.auxiliary, adjusted=assembler.rebuild(study.adjusted)),
    )
