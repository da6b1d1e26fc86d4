"""A regression's coefficients by term: as ratios, as an effectiveness, and in joint tests."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.exceptions import InputWarning, Note, ProxyCIError, announce, suggest
from proxyci.formulas.syntax import parse
from proxyci.frames.words import plain_control, plain_order
from proxyci.results.hypotheses import Hypotheses
from proxyci.study import Design
from proxyci.study.family import FamilyRecipe
from proxyci.study.levels import listing

if TYPE_CHECKING:
    from statsmodels.stats.contrast import WaldTestResults

_SCALED = ["estimate", "lower", "upper"]


def measure(family: FamilyRecipe, binary: bool, timed: bool) -> str | None:
    """Name what a coefficient is, or its exponential. ``timed`` says that the model has an offset."""
    link, name = family["link"], family["name"]
    risks = name == "Binomial" or (binary and not timed)
    if link == "Log":
        counts = name in ("Poisson", "NegativeBinomial") or timed
        return "risk ratio" if risks else "rate ratio" if counts else "mean ratio"
    if link == "Identity":
        return "risk difference" if risks else "mean difference"
    return {"Logit": "odds ratio", "CLogLog": "hazard ratio"}.get(link)


def holds_ratios(table: pd.DataFrame) -> bool:
    """Tell whether a table's header names a ratio."""
    return str(table.columns.name).endswith(" ratio")


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the rows of logarithms into those of ratios. The tests stay as they are."""
    table = table.copy()
    with np.errstate(over="ignore"):
        table[_SCALED] = np.exp(table[_SCALED])
    table["se"] *= table["estimate"]
    return table


def comparisons(design: Design) -> list[str]:
    """Name the columns that compare. The intercept does not, nor the indicators that stand in its place."""
    plan = zip(design.names, design.recipe["columns"], strict=True)
    return [name for name, pieces in plan if not all(full for _, full, _ in pieces)]


def place(design: Design, name: str, formula: str, hidden: str) -> tuple[int, bool, int]:
    """Rank a column as a reader would: main effects first, the hidden variable's before others, then as written."""
    pieces, factors = design.recipe["columns"][design.names.index(name)], design.recipe["factors"]
    variables = [variable for code, _, _ in pieces for variable in factors[code]["variables"]]
    found = [re.search(rf"(?<!\w){re.escape(own)}(?!\w)", formula.partition("~")[2]) for own in variables]
    return len(pieces), hidden not in variables, min((own.start() for own in found if own), default=len(formula))


def _find(design: Design, term: str) -> int:
    """Find a column by its name, or by that of a variable which has one column to itself."""
    plan, factors, names = design.recipe["columns"], design.recipe["factors"], comparisons(design)
    if term in names:
        return design.names.index(term)
    own = [
        j
        for j, pieces in enumerate(plan)
        if design.names[j] in names and len(pieces) == 1
        for code, _, _ in pieces
        if term == code or (factors[code]["variables"] == [term] and code.startswith(("C(", "Q(")))
    ]
    if len(own) != 1:
        found = "has several columns" if own else "is not a term that has a ratio"
        choices = [design.names[j] for j in own] or names
        raise ProxyCIError(f"{term!r} {found}. Choose from {listing(choices, 12)}.{suggest(term, names) * (not own)}")
    levels = [str(level) for level in factors[plan[own[0]][0][0]].get("levels") or ()]
    control = order[0] if (order := plain_order(levels)) else plain_control(levels)
    if control is not None and design.names[own[0]].endswith(f"[T.{levels[control]}]"):
        raise ProxyCIError(
            f"The term {design.names[own[0]]} is the ratio of what reads as the control, so its effectiveness would "
            f"run backwards. Write C({term}, Treatment({levels[control]!r})) in the formula, or name the term in full."
        )
    return own[0]


def sharing(design: Design, column: str) -> list[str]:
    """Name the columns of other terms that read some variable of this one."""
    factors, j = design.recipe["factors"], design.names.index(column)
    codes = [{code for code, _, _ in pieces} for pieces in design.recipe["columns"]]
    reads = [{name for code in own for name in factors[code]["variables"]} for own in codes]
    return [
        name for name, own, read in zip(design.names, codes, reads, strict=True) if own != codes[j] and read & reads[j]
    ]


def _terms(design: Design) -> list[str]:
    """Name each column's term. Without a main effect, a product's columns may be those of fewer factors."""
    terms, names = parse(design.formula, "formula").terms, []
    for pieces in design.recipe["columns"]:
        codes = {code for code, _, _ in pieces}
        numeric = {code for code, factor in design.recipe["factors"].items() if not factor.get("levels")} - codes
        own = min((term for term in terms if codes <= set(term) and numeric.isdisjoint(term)), key=len)
        names.append(":".join(own) or "Intercept")
    return names


class TermResults(Hypotheses):
    """What a regression says by term, whether it is one fit or is pooled from several."""

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each term's ratio or difference."""
        raise NotImplementedError

    def _design_for(self, method: str) -> Design:
        """Return the regression's design, or refuse a method if there is none."""
        raise NotImplementedError

    def effectiveness(self, term: str, alpha: float = 0.05) -> pd.Series:
        """Return one less a term's ratio, as a vaccine's effectiveness is given.

        Parameters
        ----------
        term : str
            A name in `params`, or a variable of two levels.
        alpha : float

        Returns
        -------
        pandas.Series
            A row like those of `effects`, named for the term.
        """
        design, ratios = self._design_for("effectiveness"), self.effects(alpha)
        if not holds_ratios(ratios):
            raise ProxyCIError(
                f"Effectiveness is one less a ratio, and these coefficients are each a {ratios.columns.name}. Fit "
                "with a logit or a log link."
            )
        j = _find(design, term)
        if others := sharing(design, design.names[j]):
            text = (
                f"{design.names[j]} shares a variable with {listing(others)}, so one less its ratio is the "
                "effectiveness only where those are zero, if at all. For other rows, combine the terms with t_test()."
            )
            announce([Note.warning(InputWarning, text)])
        row = ratios.loc[design.names[j]].rename_axis(None).copy()
        row[_SCALED] = 1 - row[["estimate", "upper", "lower"]].to_numpy()
        return row

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, with all its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (str, hypothesis), optional
            Further tests, each with its name and what `wald_test` takes.
        combine_terms : list of str, optional
            For each, also test all the terms whose names hold it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        from statsmodels.stats.contrast import WaldTestResults

        design = self._design_for("wald_test_terms")
        terms = np.array([term for name, term in zip(design.names, _terms(design), strict=True) if name in self._names])
        unit = np.eye(len(terms))
        lines = [(term, unit[terms == term]) for term in dict.fromkeys(terms.tolist())]
        lines = [(term, own) for term, own in lines if len(own) > 1 or not skip_single]
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            if not (chosen := unit[[text in term for term in terms]]).size:
                raise ProxyCIError(
                    f"combine_terms has {text!r}, which is in no term ({listing(dict.fromkeys(terms.tolist()))})."
                )
            lines.append((text, chosen))
        lines += extra_constraints or ()
        rows, by_f = [], self.use_t
        for _, own in lines:
            test = self.wald_test(own, scalar=scalar)
            rows.append(
                [test.statistic, float(test.pvalue), *([test.df_num, test.df_denom] if by_f else [test.df_denom])]
            )
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + by_f]
        table = pd.DataFrame(rows, [name for name, _ in lines], columns)
        return WaldTestResults(None, "F" if by_f else "chi2", None, table=table)
