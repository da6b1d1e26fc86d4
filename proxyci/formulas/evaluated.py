"""A factor's columns, as observed and under each arm, before they are multiplied into terms."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from patsy import Sum, Treatment
from patsy.contrasts import code_contrast_matrix

from proxyci.exceptions import ProxyCIError
from proxyci.formulas.factors import Factor
from proxyci.formulas.views import same_values
from proxyci.frames.columns import Column, in_known_levels
from proxyci.frames.limits import MAX_SITES
from proxyci.frames.selection import Selection
from proxyci.frames.words import locate
from proxyci.numerics.arrays import Array
from proxyci.study import is_broadcast
from proxyci.study.design import ArmsRecipe, FactorRecipe
from proxyci.study.levels import Level, listing, plain

_FEW_CODES = 20


@dataclass(frozen=True)
class Arms:
    """The coded treatment.

    Attributes
    ----------
    name : str
        The column's name, or the code of the expression that defines the treatment.
    arm : (n,) integer array
    levels : tuple
        The user's own values, the reference first.
    recipe : ArmsRecipe
        It is kept with each design that involves the treatment.
    """

    name: str
    arm: Array
    levels: tuple[Level, ...]
    recipe: ArmsRecipe

    def codes(self, arm: int | None) -> Array:
        """Return the arms as observed, or with every row set to one."""
        return self.arm if arm is None else np.broadcast_to(np.int8(arm), self.arm.shape)

    def column(self, arm: int | None, own_values: bool) -> Column:
        """Show the treatment to an expression: as 0 and 1, or in the user's own values."""
        codes, boolean = self.codes(arm), self.recipe["kind"] == "boolean"
        if len(self.levels) == 2 and not own_values:
            return Column(self.name, codes.astype(np.int64))
        column = Column(self.name, codes, self.levels, "boolean" if boolean else "text")
        return Column(self.name, column.floats()) if column.numeric and not boolean else column


def constant(value: float, n: int) -> Array:
    """Make a column of one number, which takes no memory."""
    return np.broadcast_to(np.float64(value), (n,))


def _respelt(contrast: Any, levels: tuple[Level, ...]) -> Any:
    """Spell the level that ``Treatment`` or ``Sum`` names as the column does."""
    for keyword in ("reference", "omit"):
        if (named := vars(contrast).get(keyword) if isinstance(contrast, Treatment | Sum) else None) is not None:
            position = locate([named], levels)[0]
            return contrast if position < 0 else type(contrast)(levels[position])
    return contrast


@dataclass
class Evaluated:
    """An evaluated factor.

    Attributes
    ----------
    name : str
    values : dict
        Floats of one or two dimensions, or positions in ``levels``. The key None holds them as
        observed. If the factor involves the treatment, each arm is a key too.
    levels : tuple, or None
    contrast : object
        What was given to ``C``. None stands for indicators.
    matrices : dict
        The contrast matrix that was made for all levels (True) or all but one (False).
    """

    name: str
    values: dict[int | None, Array]
    levels: tuple[Level, ...] | None = None
    contrast: Any = None
    matrices: dict[bool, Array] = field(default_factory=dict)

    def width(self) -> int:
        """Count the columns of a numeric factor."""
        return 1 if self.values[None].ndim == 1 else self.values[None].shape[1]

    def names(self, full: bool) -> list[str]:
        """Name the columns as patsy does."""
        if self.levels is None:
            return [self.name] if self.width() == 1 else [f"{self.name}[{j}]" for j in range(self.width())]
        if self.contrast is None:
            return [f"{self.name}[{'' if full else 'T.'}{level}]" for level in self.levels[not full :]]
        try:
            with np.errstate(all="ignore"):
                contrast = _respelt(self.contrast, self.levels)
                coded = code_contrast_matrix(full, list(self.levels), contrast, default=Treatment)
            if len(coded.matrix) != len(self.levels) or not np.isfinite(coded.matrix).all():
                raise ValueError("it needs a row of numbers for each level")
        except Exception as error:  # a contrast may be the user's own code
            raise ProxyCIError(
                f"The contrast in {self.name} does not fit the levels {listing(self.levels)}: "
                f"{getattr(error, 'message', error)}."
            ) from None
        self.matrices[full] = np.array(coded.matrix, dtype=float)
        return [self.name + suffix for suffix in coded.column_suffixes]

    def indicated(self, full: bool) -> Array | None:
        """Return the level that each column is the indicator of, or None if the coding is of another kind."""
        if self.levels is None:
            return None
        if (matrix := self.matrices.get(full)) is None:
            return np.arange(not full, len(self.levels))
        levels = matrix.argmax(axis=0)
        whole = len(set(levels.tolist())) == len(levels) == len(self.levels) - (not full)
        return levels if whole and np.count_nonzero(matrix) == len(levels) and (matrix.max(axis=0) == 1).all() else None

    def column(self, full: bool, j: int, arm: int | None) -> Array:
        """Return one column, as observed or with every row set to an arm."""
        values = self.values.get(arm, self.values[None])
        if self.levels is None:
            return values if values.ndim == 1 else np.ascontiguousarray(values[:, j])
        same = is_broadcast(values)
        codes = values[:1] if same else values
        if full in self.matrices:
            column = self.matrices[full][:, j][codes]
        else:
            column = (codes == (j if full else j + 1)).astype(float)
        return constant(column[0], len(values)) if same else column


def _treatment_block(code: str, arms: Arms, as_factor: bool) -> Evaluated:
    """Code the treatment itself: two arms as 0 and 1, more as a factor."""
    every = range(len(arms.levels))
    if as_factor or len(every) > 2:
        return Evaluated(code, {arm: arms.codes(arm) for arm in (None, *every)}, arms.levels)
    name = code if arms.levels == (0, 1) else f"{code}[T.{arms.levels[1]}]"
    n = len(arms.arm)
    return Evaluated(name, {None: arms.arm.astype(float), 0: constant(0, n), 1: constant(1, n)})


def _levels(factor: Factor, column: Column) -> Column:
    """Give a categorical factor its levels, before any memory is spent on its columns."""
    declared = factor.declared
    if declared is None or len(column.levels or ()) > _FEW_CODES:
        column.unambiguous()
    coded = column.discrete(MAX_SITES)
    if coded is None:
        raise ProxyCIError(
            f"{factor.code} has over {MAX_SITES:,} levels, which is the limit. "
            "If it is an identifier, take it out of the formula (clusters go in groups=); else merge levels."
        )
    if declared is None or declared.levels is None:
        return coded
    if not np.iterable(declared.levels):
        raise ProxyCIError(f"The levels in {factor.code} must be a list.")
    levels = tuple(map(plain, declared.levels))
    return Column(column.name, in_known_levels(coded, levels), levels).occurring()


def _by_arm(factor: Factor, inputs: dict[str, Column], arms: Arms) -> list[Column]:
    own_values = arms.name in factor.expression.compared
    return [
        factor.evaluate({**inputs, arms.name: arms.column(arm, own_values)}) for arm in (None, *range(len(arms.levels)))
    ]


def _check_arms(factor: Factor, results: list[Column], arms: Arms) -> None:
    observed, *settings = results
    for arm, setting in enumerate(settings):
        rows = np.flatnonzero(arms.arm == arm)
        if not same_values(setting.take(rows), observed.take(rows)):
            raise ProxyCIError(
                f"{factor.code} depends on the treatment of other rows, so it has no value under a set "
                f"treatment. Use center({arms.name}), or a function of each row alone."
            )
    if all(same_values(setting, observed) for setting in settings):
        raise ProxyCIError(
            f"{factor.code} is the same in every arm of {arms.name!r} ({listing(arms.levels)}). Correct the term."
        )


def evaluate(factor: Factor, selection: Selection, arms: Arms | None, saved: FactorRecipe | None = None) -> Evaluated:
    """Evaluate a factor on the rows used, and under each arm if it involves the treatment.

    With ``saved``, the levels and contrasts are those of the fit.
    """
    if arms is not None and arms.name in (factor.code, factor.column_name):
        return _treatment_block(factor.code, arms, factor.expression.as_factor)
    treated = arms if arms is not None and arms.name in factor.variables else None
    given = {} if treated is None else {treated.name: treated.column(None, treated.name in factor.expression.compared)}
    inputs = factor.read(selection, given)
    results = _by_arm(factor, inputs, treated) if treated else [factor.evaluate(inputs)]
    observed, levels = results[0], None
    if saved is not None:
        levels = None if saved["levels"] is None else tuple(saved["levels"])
    else:
        if treated:
            _check_arms(factor, results, treated)
        factor.check_portable(inputs | given, observed)
        if observed.levels is not None or factor.declared is not None:
            levels = _levels(factor, observed).levels

    if levels is not None:
        arrays = [r.values if r.levels == levels else in_known_levels(r, levels) for r in results]
    else:
        arrays = [result.numbers(factor.code, ", but held numbers in the fit.") for result in results]
    values: dict[int | None, Array] = {None: arrays[0]}
    values.update(enumerate(arrays[1:]))
    block = Evaluated(factor.code, values, levels, factor.declared and factor.declared.contrast)
    if saved is not None:
        block.matrices = saved["matrices"]
        if block.width() != saved["width"]:
            raise ProxyCIError(f"{factor.code} has {block.width()} columns, but had {saved['width']} in the fit.")
    return block
