"""The check of the modifiers' formula: whether the effects that it fits are the subgroups' own.

An effect's influence values hold each row's pseudo-outcome, whose mean in a subgroup is that subgroup's own effect.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.estimand import Estimate
from proxyci.core.variance import covariance
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import LEVEL, Check, Diagnostic, finding, run_checks
from proxyci.diagnostics.lack_of_fit import LeastSquares, Partition
from proxyci.formulas.syntax import parse_right
from proxyci.frames.columns import code_type
from proxyci.frames.limits import FEW_VALUES, MAX_COLUMNS
from proxyci.methods import estimate, usual_methods
from proxyci.numerics.arrays import Array, first_rows, quantiles
from proxyci.study import HiddenStudy, Modifiers, Variable, project

_FEW_ROWS = 5
"""The observations of an arm under which a subgroup's own effect is not shown."""
_MOST_CELLS = 2 * MAX_COLUMNS


class _Classification(NamedTuple):
    """One variable's part in the labels of subgroups, each row's position among those, and its term in a formula.

    A number that is binned has a spline for its term. ``columns`` are the term's, with the constant.
    """

    code: str
    labels: list[str]
    level: Array
    term: str
    columns: int


def _by_level(code: str, variable: Variable) -> _Classification:
    labels = [f"{variable.name}={level}" for level in variable.levels or ()]
    term = f"C({code})" if variable.scores is not None and len(labels) > 2 else code
    return _Classification(code, labels, variable.values, term, len(labels))


def _terms(splits: Sequence[_Classification]) -> list[str]:
    return [split.term for split in splits]


def _reads(modifiers: Modifiers, factor: str, code: str) -> bool:
    """Tell whether a factor of the formula stands for one of its variables, or is a function of it."""
    name = modifiers.variables[code].name
    return factor == code or name in modifiers.design.recipe["factors"][factor]["variables"]


def _split(modifiers: Modifiers, code: str, counts: Array | None) -> _Classification:
    """Split by level, or a number with many values at its quantiles: into fifths for a line, and more for a curve."""
    variable, factors = modifiers.variables[code], modifiers.design.recipe["factors"]
    if variable.levels is not None and (variable.scores is None or len(variable.levels) <= FEW_VALUES):
        return _by_level(code, variable)
    width = sum(own["width"] for factor, own in factors.items() if _reads(modifiers, factor, code))
    values = variable.numbers()
    # A heap of equal values, such as zeros, takes several quantiles. The rest are then split among themselves.
    cuts = np.unique(quantiles(values, np.arange(1, width + 4) / (width + 4), counts))
    for rest in (values > cuts[-1], values < cuts[0]) if len(cuts) < width + 3 else ():
        if rest.any():
            cuts = np.append(cuts, quantiles(values[rest], [1 / 3, 2 / 3, 1], None if counts is None else counts[rest]))
    ends = np.unique([*cuts, values.max()])
    texts = next(own for k in range(3, 18) if len(set(own := [f"{end:.{k}g}" for end in ends])) == len(ends))
    labels = [f"{variable.name}<={texts[0]}"]
    labels += [f"{low}<{variable.name}<={high}" for low, high in pairwise(texts)]
    if len(ends) > 1:
        labels[-1] = f"{variable.name}>{texts[-2]}"
    return _Classification(code, labels, np.searchsorted(ends, values), f"bs({code}, df={width + 3})", width + 4)


@dataclass(frozen=True, eq=False)
class _Crossed:
    """The subgroups of some variables taken together, in the order of `Modifiers.subgroups`."""

    splits: Sequence[_Classification]
    partition: Partition

    @property
    def codes(self) -> set[str]:
        return {split.code for split in self.splits}

    @property
    def labels(self) -> list[str]:
        rows = first_rows(self.partition.cell, self.partition.count)
        return [", ".join(split.labels[split.level[row]] for split in self.splits) for row in rows]


def _crossed(splits: Sequence[_Classification], projection: LeastSquares) -> _Crossed:
    cell = np.zeros(len(projection.shares), dtype=np.intp)
    for split in splits:
        cell, occurring = pd.factorize(cell * len(split.labels) + split.level, sort=True)
    return _Crossed(splits, Partition(projection, cell.astype(code_type(len(occurring))), len(occurring)))


def _alternatives(splits: Sequence[_Classification], projection: LeastSquares) -> Iterator[_Crossed]:
    """Give the subgroups of each variable, of each pair and of all together, unless most would be too small."""
    most = min(projection.counts.sum() / _FEW_ROWS, _MOST_CELLS)
    for size in sorted({1, 2, len(splits)}):
        for some in combinations(splits, size):
            if (crossed := _crossed(some, projection)).partition.count <= most:
                yield crossed


def _with_pseudo_outcomes(effect: ChangeInEffect[HiddenStudy]) -> Estimate:
    """Return the fit's estimate, or else one from the same law whose influence values have all that the test needs.

    A method without ω can show in a subgroup only what its outcome model allows, so the pooled one stands in for it.
    """
    plan = effect.plan
    if plan.method.has_omega and effect.influence is not None:
        return effect.own
    side = plan.under(plan.method if plan.method.has_omega else usual_methods(plan.method)[1])
    side = replace(side, cov_type="influence") if side.cov_type == "bootstrap" else side
    return estimate(effect.study, side, effect.fit)


class _OwnEffects:
    """The (effects, n) ``residuals`` of the effects' pseudo-outcomes about their projections, and what follows."""

    def __init__(self, effect: ChangeInEffect[HiddenStudy], modifiers: Modifiers) -> None:
        self.effect, self.projection = effect, LeastSquares(modifiers.design, effect.study.survey)
        self.design, self.source = modifiers.design, _with_pseudo_outcomes(effect)
        self.lines = effect.contrast.reshape(-1, len(self.design.names), effect.contrast.shape[1])
        self.names = ["ATE" + name.removeprefix(self.design.names[0]) for name in effect.names[:: self.lines.shape[1]]]
        # The design spans a constant, so the projection's mean has the influence values of the average effect.
        average = np.array([column @ self.projection.shares for column in self.design.columns]) @ self.lines
        influence = average @ self.source.influence
        if (scale := self.source.scale_influence) is not None:
            # The outcome's spread may differ by subgroup, which is no difference in the effect.
            influence += np.outer(average @ self.source.beta.ravel(), scale)
        self.residuals = self.projection.residuals(influence)

    def test(self, crossed: _Crossed) -> tuple[float, Array]:
        """Return the p-value over all effects, and the (effects, cells) z."""
        pvalues, z = zip(*map(crossed.partition.test, self.residuals), strict=True)
        return float(np.fmin.reduce(wald.holm(np.array(pvalues)))), np.array(z)

    def table(self, crossed: _Crossed, z: Array) -> pd.DataFrame:
        """Set each subgroup's own effect beside the mean of its fitted ones."""
        partition, study, source, tables = crossed.partition, self.effect.study, self.source, {}
        points, arms = partition.means(self.design.matrix()), study.grouping.indicators()
        sizes = np.array([np.bincount(partition.cell, arm * self.projection.counts) for arm in arms])
        # What is in no row's influence, such as the error of a stated accuracy, is taken to be as in the fitted value.
        beyond = source.covariance - covariance(source.influence, study.survey)
        for i, (name, lines, residual) in enumerate(zip(self.names, self.lines, self.residuals, strict=True)):
            values = residual + project((lines @ source.beta.ravel())[None], self.design)[0]
            variance = partition.variances(values) + wald.standard_errors(points, lines @ beyond @ lines.T) ** 2
            arm = 1 + i * (len(arms) - 1) // len(self.names)
            shown = np.where((sizes[[0, arm]].min(axis=0) >= _FEW_ROWS) & (partition.freedom > 0), 1.0, np.nan)
            columns = {
                "rows": sizes.sum(axis=0).astype(np.int64),
                "fitted": points @ (lines @ self.effect.own.beta.ravel()),
                "own": partition.means(values[None])[:, 0] * shown,
                "se": np.sqrt(variance) * shown,
                "df": np.minimum(partition.freedom, sizes.sum(axis=0) - 1),
                "z": z[i],
            }
            tables[name] = pd.DataFrame(columns, pd.Index(crossed.labels, name="subgroup"))
        return tables["ATE"] if len(tables) == 1 else pd.concat(tables)


def own_effects(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return the subgroups' own effects in the check's table, with ``wald.COLUMNS``."""
    own, se, df = (table[column].to_numpy(dtype=float) for column in ("own", "se", "df"))
    return pd.DataFrame(wald.rows(own, se, np.maximum(df, 1), alpha), table.index, wald.COLUMNS)


def _worst(table: pd.DataFrame, effect: ChangeInEffect[HiddenStudy]) -> tuple[str, str]:
    """Name the subgroup whose own effect is furthest from the fitted one, and describe it."""
    # Where all differ alike, as the four cells of a square do, it is that in which the difference is largest.
    ranks = table.assign(shown=table["own"].notna(), z=table["z"].abs().round(1), gap=(table.own - table.fitted).abs())
    i = ranks.reset_index(drop=True).sort_values(["shown", "z", "gap"], ascending=False).index[0]
    label, fitted, own = table.index[i], table["fitted"].iloc[i], own_effects(table, 0.05).iloc[i]
    name = label if isinstance(label, str) else f"{label[1]} ({label[0]})"
    if np.isnan(own["estimate"]):
        return name, f"{name}, which has too few rows or clusters for an effect of its own"
    texts = map(replace(effect, errors=np.array([own["se"]])).digits, (fitted, *own[["estimate", "lower", "upper"]]))
    return name, "{}: its fitted effect is {}, and its own is {} (95% interval {} to {})".format(name, *texts)


def _enlarged(modifiers: Modifiers, failed: Sequence[_Crossed]) -> tuple[str, int]:
    """Return the formula that fits the subgroups which failed, and about how many columns it has."""
    terms = [term for term in parse_right(modifiers.design.formula, "modifiers").terms if term]
    products, columns = [], len(modifiers.design.names)
    for crossed in failed:
        others = modifiers.variables.keys() - crossed.codes
        terms = [term for term in terms if any(_reads(modifiers, factor, code) for factor in term for code in others)]
        products.append(" * ".join(_terms(crossed.splits)))
        columns += int(np.prod([split.columns for split in crossed.splits], dtype=float))
    return "~ " + " + ".join([*products, *map(":".join, terms)]), columns


def _advised(check: Check, effect: ChangeInEffect[HiddenStudy], formula: str, columns: int) -> Check:
    study = effect.study
    if columns * len(study.grouping) > MAX_COLUMNS:
        advice = f"modifiers={formula!r} would be too wide, so merge levels, or fit each part of the data with subset=."
        return replace(check, advice=advice)
    call = effect.call.building(modifiers=formula)
    if "outcome" in call.built:
        left = study.treatment.design.recipe["left"]["code"]
        call = call.building(outcome=f"{study.adjusted.formula} + {left} * ({formula.lstrip('~ ')})")
    return replace(check, advice=f"Fit again with modifiers={formula!r}.", calls=(str(call),))


def _mending(failed: Sequence[_Crossed]) -> list[_Crossed]:
    """Keep those of the subgroups that failed whose misfit is not that of some earlier, coarser ones."""
    return [own for i, own in enumerate(failed) if not any(other.codes <= own.codes for other in failed[:i])]


def _run(effect: ChangeInEffect[HiddenStudy], modifiers: Modifiers) -> Check:
    if not modifiers.variables:
        return finding("not testable", "These results do not hold the modifiers' values. Fit them again.", "fit again")
    own = _OwnEffects(effect, modifiers)
    splits = [_split(modifiers, code, effect.study.survey.counts) for code in modifiers.variables]
    levels = [_by_level(*pair) for pair in modifiers.variables.items() if modifiers.subgroups]
    listed = [_crossed(levels, own.projection)] if levels else []
    alternatives = [
        *(one for one in _alternatives(splits, own.projection) if _terms(one.splits) != _terms(levels)),
        *listed,
    ]
    tests = {
        crossed: own.test(crossed) for crossed in alternatives if crossed in listed or crossed.partition.free.any()
    }
    pvalues = np.array([pvalue for pvalue, _ in tests.values()])
    if np.isnan(pvalues).all():
        return finding("not testable", "The subgroups are too many for the rows or clusters.", "too many subgroups")

    worst, pvalues = list(tests)[int(np.nanargmin(pvalues))], wald.holm(pvalues)
    tables = {crossed: own.table(crossed, tests[crossed][1]) for crossed in dict.fromkeys([*listed, worst])}
    table, (name, words) = pd.concat(tables.values()), _worst(tables[worst], effect)
    if (pvalue := float(np.nanmin(pvalues))) >= LEVEL:
        found = f"No subgroup departs from it beyond chance. The furthest is {words}."
        return finding("ok", found, "no misfit found", pvalue, table)
    found = f"The effects do not follow {modifiers.design.formula!r}. The worst subgroup is {words}."
    check = finding("problem", found, f"misfit where {name}", pvalue, table, grave=True)
    failed = [crossed for crossed, adjusted in zip(tests, pvalues, strict=True) if adjusted < LEVEL]
    mending = listed if _terms(splits) == _terms(levels) else _mending(failed)
    return _advised(check, effect, *_enlarged(modifiers, mending))


def modifiers_check(effect: ChangeInEffect[HiddenStudy], modifiers: Modifiers) -> Check:
    """Test a formula that has no coefficient for each subgroup. It needs ``effect.fit`` where the method has one."""
    checked = (
        f"Whether the subgroups' own effects follow {modifiers.design.formula!r}, by each modifier, each pair and all "
        "together (Holm's adjustment)."
    )
    if not effect.plan.method.has_omega:
        checked += " The own effects are the pooled method's, since this one's are bound by the outcome model."
    return run_checks([Diagnostic("modifiers", checked, partial(_run, modifiers=modifiers))], effect)["modifiers"]
