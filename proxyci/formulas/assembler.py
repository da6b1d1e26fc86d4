"""Designs assembled from factors. Each factor and each column is computed once for all formulas."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.formulas.collinear import aliases, independent, independent_within, redundant_sites
from proxyci.formulas.evaluated import Arms, Evaluated, constant, evaluate
from proxyci.formulas.factors import Factor
from proxyci.formulas.syntax import Formula, Terms, layout
from proxyci.frames.limits import FEW_VALUES, MANY_SITES, MAX_COLUMNS
from proxyci.frames.selection import Selection
from proxyci.numerics.arrays import Array
from proxyci.study import Design, SiteColumns, is_broadcast
from proxyci.study.design import FactorRecipe, Pieces, Recipe
from proxyci.study.levels import listing, rows_text

Named = list[tuple[str, Pieces]]
"""Columns of a design, each with its name."""


def _multiply(left: Array, right: Array) -> Array:
    for one, other in ((left, right), (right, left)):
        if is_broadcast(one) and one[0] in (0, 1):
            return other if one[0] else one
    return left * right


def _is_level(pieces: Pieces, factor: str | None) -> bool:
    return len(pieces) == 1 and pieces[0][0] == factor


def _run(plan: Sequence[Pieces], factor: str) -> slice:
    """Find a factor's indicators among a design's columns. The first column stands for the constant, and is not one."""
    own = [i for i, pieces in enumerate(plan) if i and _is_level(pieces, factor)]
    return slice(own[0], own[-1] + 1)


def _too_wide(formula: Formula, total: int, terms: dict[str, int], limit: str) -> ProxyCIError:
    widest = max(terms, key=terms.__getitem__)
    return ProxyCIError(
        f"The formula {formula.text!r} has {total:,} columns, {terms[widest]:,} of them from {widest}, "
        f"and {limit}. Use fewer terms, or merge levels."
    )


class Assembler:
    """Builds the designs of one study.

    Parameters
    ----------
    selection : Selection
    factors : dict
        The factors of every formula, by code.
    arms : Arms, or None
    """

    def __init__(self, selection: Selection, factors: dict[str, Factor], arms: Arms | None = None) -> None:
        self.selection, self.factors, self.arms = selection, factors, arms
        self._every_arm = range(0 if arms is None else len(arms.levels))
        self.blocks: dict[str, Evaluated] = {}
        self.notes: list[Note] = []
        self._columns: dict[tuple[Pieces, int | None], Array] = {((), None): constant(1, selection.n)}
        self._designs: dict[tuple[Terms, bool, bool], Design] = {}

    def _varies(self, pieces: Pieces) -> bool:
        return any(len(self.blocks[code].values) > 1 for code, _, _ in pieces)

    def column(self, pieces: Pieces, arm: int | None = None) -> Array:
        """Multiply some pieces, as observed or with every row set to one arm."""
        key = (pieces, arm if self._varies(pieces) else None)
        if key not in self._columns:
            if len(pieces) == 1:
                code, full, j = pieces[0]
                self._columns[key] = self.blocks[code].column(full, j, arm)
            else:
                with np.errstate(all="ignore"):
                    column = _multiply(self.column(pieces[:-1], arm), self.column(pieces[-1:], arm))
                if not is_broadcast(column) and not np.isfinite(column).all():
                    term = ":".join(code for code, _, _ in pieces)
                    raise ProxyCIError(f"The term {term} is too large to compute. Rescale its columns.")
                self._columns[key] = column
        return self._columns[key]

    def _by_arm(self, pieces: Pieces) -> tuple[Array, ...]:
        return tuple(self.column(pieces, arm) for arm in self._every_arm)

    def _finish(self, text: str, names: tuple[str, ...], recipe: Recipe) -> Design:
        plan = recipe["columns"]
        by_arm = {i: self._by_arm(pieces) for i, pieces in enumerate(plan) if self._varies(pieces)}
        if "sites" not in recipe:
            return Design(text, names, tuple(map(self.column, plan)), by_arm, recipe)
        code = recipe["sites"]
        run = _run(plan, code)
        plain = tuple(self.column(pieces) for pieces in (*plan[: run.start], *plan[run.stop :]))
        return Design(text, names, SiteColumns(plain, run.start, *self._sites(code, plan[run])), by_arm, recipe)

    def _sites(self, code: str, indicators: Sequence[Pieces]) -> tuple[Array, str, tuple[str, ...]]:
        """Number the rows by their indicator, from 1. Also gives the factor's code, and the labels of those numbers."""
        block = self.blocks[code]
        own = np.asarray(block.indicated(indicators[0][0][1]))[[pieces[0][2] for pieces in indicators]]
        levels = np.array([str(level) for level in block.levels or ()], dtype=object)
        number = np.zeros(len(levels), dtype=np.intp)
        number[own] = np.arange(1, len(own) + 1)
        return number[block.values[None]], code, (" or ".join(levels[number == 0]), *levels[own])

    def _site_factor(self, formula: Formula, groups: Sequence[Sequence[tuple[str, bool]]]) -> str | None:
        """Choose the factor with most levels, if they are many, among those that are a term of plain indicators."""
        sizes = {
            code: len(block.levels or ())
            for (code, full), *others in (groups if () in formula.terms else groups[:1])
            if not others and len((block := self.blocks[code]).values) == 1 and block.indicated(full) is not None
        }
        return max((code for code in sizes if sizes[code] >= MANY_SITES), key=sizes.__getitem__, default=None)

    def plan(self, formula: Formula, sites: bool) -> tuple[Named, str | None]:
        """List the columns other than the intercept, with their names. With ``sites``, also choose that factor."""
        numeric = frozenset(code for code in formula.factors if self.blocks[code].levels is None)
        groups = [group for group in layout(formula.terms, numeric) if group]
        names = [[self.blocks[code].names(full) for code, full in group] for group in groups]
        widths = [prod(map(len, parts)) for parts in names]
        total, n = sum(widths) + (() in formula.terms), self.selection.nobs
        factor = self._site_factor(formula, groups) if sites else None
        terms = {":".join(code for code, _ in group): width for group, width in zip(groups, widths, strict=True)}
        others = {term: width for term, width in terms.items() if term != factor}
        if total - terms.get(factor or "", 0) > MAX_COLUMNS:
            spared = ", beside the indicators of one factor" * sites
            raise _too_wide(formula, total, others, f"the limit is {MAX_COLUMNS}{spared}")
        if total >= n and groups:
            raise _too_wide(formula, total, terms, f"too few rows for them ({n:,})")
        plan = []
        for group, parts in zip(groups, names, strict=True):
            for backwards in product(*(range(len(part)) for part in reversed(parts))):
                choice = backwards[::-1]  # the first factor runs fastest
                name = ":".join(part[j] for part, j in zip(parts, choice, strict=True))
                plan.append((name, tuple((c, full, j) for (c, full), j in zip(group, choice, strict=True))))
        return plan, factor

    def _independent(self, plan: Sequence[Pieces], intercept: bool, factor: str | None) -> tuple[list[int], bool]:
        """Do as `independent` does, without writing out the indicators of ``factor``."""
        if factor is None:
            return independent([self.column(pieces) for pieces in plan], intercept)
        run = _run([(), *plan] if intercept else plan, factor)
        start, stop = run.start - intercept, run.stop - intercept
        before = independent([self.column(pieces) for pieces in plan[:start]], True)[0] if intercept else []
        earlier = [self.column(plan[i]) for i in before]
        redundant = redundant_sites(earlier, self._sites(factor, plan[start:stop])[0])
        if not (own := [i for i in range(start, stop) if i - start + 1 not in redundant]):
            return self._independent(plan, intercept, None)
        site = self._sites(factor, [plan[i] for i in own])[0]
        later = independent_within([*earlier, *(self.column(pieces) for pieces in plan[stop:])], site)
        after = [stop + i - len(before) for i in later if i >= len(before)]
        return [*(before if intercept else [0]), *own, *after], intercept

    def _rank_over_arms(self, plan: Named, factor: str | None) -> int:
        """Count the columns that would be independent, were each row seen in every arm."""
        stacked = [np.concatenate(self._by_arm(pieces)) for _, pieces in plan if not _is_level(pieces, factor)]
        if factor is None:
            return len(independent(stacked, True)[0])
        site = np.tile(self.blocks[factor].values[None], len(self._every_arm))
        return len(independent_within(stacked, site.astype(np.intp)))

    def _note_dropped(self, formula: Formula, kept: Named, dropped: Named, factor: str | None) -> None:
        single = [code for code in formula.factors if len(self.blocks[code].levels or "..") == 1]
        if names := [*single, *(name for name, _ in dropped)]:
            text = f"Dropped from {formula.text!r} as constant or collinear: {', '.join(names)}."
            treated = any(self._varies(pieces) for _, pieces in dropped)
            if treated and self._rank_over_arms(kept + dropped, factor) > self._rank_over_arms(kept, factor):
                text += " The data do not show the effect of the treatment in such a term."
                self.notes.append(Note.warning(InputWarning, text))
            else:
                self.notes.append(Note(text))
        for code in single:
            if self.factors[code].column_name is None and not self.factors[code].notes():
                text = (
                    f"{code} is {listing(self.blocks[code].levels or ())} in all {rows_text(self.selection.nobs)}. "
                    "Check the values that it is compared with."
                )
                self.notes.append(Note.warning(InputWarning, text))

    def _note_ratios(self, formula: Formula) -> None:
        for outer, inner in formula.nested:
            block = self.blocks.get(outer)
            if block and block.levels is None and len(np.unique(block.values[None])) > FEW_VALUES:
                text = (
                    f"In {formula.text!r}, {outer} / {inner} is no ratio: it stands for {outer} + {outer}:{inner}. "
                    f"For a ratio, write I({outer} / {inner})."
                )
                self.notes.append(Note.warning(InputWarning, text))

    def design(self, formula: Formula, *, sites: bool = False, constant: bool = True) -> Design:
        """Build a formula's design, of full rank. If asked, it may have ``sites``, and need not span a ``constant``."""
        if (key := (formula.terms, sites, constant or () in formula.terms)) in self._designs:
            return self._designs[key]
        for code in formula.factors:
            if code not in self.blocks:
                self.blocks[code] = evaluate(self.factors[code], self.selection, self.arms)
        self._note_ratios(formula)
        plan, factor = self.plan(formula, sites)
        kept, intercept = self._independent([pieces for _, pieces in plan], () in formula.terms, factor)
        plan, dropped = [plan[i] for i in kept], [plan[i] for i in sorted(set(range(len(plan))) - set(kept))]
        self._note_dropped(formula, plan, dropped, factor)
        if intercept and key[2]:
            plan.insert(0, ("Intercept", ()))
            if () not in formula.terms:
                self.notes.append(Note(f"An intercept was added to {formula.text!r}: every model needs one."))
        treated = any(len(self.blocks[code].values) > 1 for code in formula.factors)
        recipe: Recipe = {
            "columns": [pieces for _, pieces in plan],
            "factors": {code: self._factor_recipe(code) for code in formula.factors},
            "treatment": self.arms.recipe if self.arms and treated else None,
        }
        if factor is not None and any(_is_level(pieces, factor) for pieces in recipe["columns"][1:]):
            recipe["sites"] = factor
        design = self._finish(formula.text, tuple(name for name, _ in plan), recipe)
        numbers = {name: self.column(pieces) for name, pieces in dropped if self._is_covariate(pieces)}
        if numbers and design.sites is None:
            others = {name: self.column(pieces) for name, pieces in plan if not pieces or self._is_covariate(pieces)}
            recipe["aliased"] = aliases(numbers, others) if others else {}
        return self._designs.setdefault(key, design)

    def _is_covariate(self, pieces: Pieces) -> bool:
        return len(pieces) == 1 and self.blocks[pieces[0][0]].levels is None and not self._varies(pieces)

    def _factor_recipe(self, code: str) -> FactorRecipe:
        block = self.blocks[code]
        levels = None if block.levels is None else list(block.levels)
        return {**self.factors[code].recipe(), "levels": levels, "matrices": block.matrices, "width": block.width()}

    def rebuild(self, design: Design) -> Design:
        """Apply a design of the fit to these rows."""
        for code, saved in design.recipe["factors"].items():
            if code not in self.blocks:
                self.blocks[code] = evaluate(self.factors[code], self.selection, self.arms, saved)
            self.blocks[code].matrices = {**self.blocks[code].matrices, **saved["matrices"]}
        return self._finish(design.formula, design.names, design.recipe)
