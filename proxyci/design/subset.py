"""The ``subset`` keyword: a mask, index labels, or a condition written as for ``DataFrame.query``.

pandas evaluates a condition's calls and attributes on the whole columns. Its comparisons are those of a formula, which
know a level in any spelling. A row whose gaps leave a part open is neither true nor false there.
"""

from __future__ import annotations

import ast
import copy
import re
from collections import ChainMap
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import InputWarning, Note, ProxyCIError, suggest
from proxyci.formulas.factors import FILLERS, Factor
from proxyci.frames.columns import Column
from proxyci.frames.index import length
from proxyci.frames.reading import read_column
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.frames.tables import as_series, library, with_labels
from proxyci.frames.words import plain_order
from proxyci.numerics.arrays import Array

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`((?:``|[^`])+)`|(@[^\W\d]\w*)|[&|]""")
_WORDS = {"&": " and ", "|": " or "}
_COMPARISONS = ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge")
_SEES_GAPS = FILLERS | {"combine_first", "ffill", "bfill", "interpolate", "isfinite"}
_SEES_TEXT = {"str", "astype", "to_numeric", "isna", "isnull", "notna", "notnull"}
_SUMMARY = re.compile(
    r"\.((?:nan)?(?:mean|median|quantile|percentile|std|var|sum)|average|count|mode|rank|qcut|transform|value_counts)\("
)


def as_mask(column: Column) -> Array | None:
    """Read true and false, 1 and 0, or yes and no. A gap is false."""
    if (coded := column.occurring().discrete(2)) is None:
        return None
    if coded.numeric:
        return coded.floats() == 1 if set(coded.levels or ()) <= {0, 1} else None
    order = plain_order(coded.labels)
    return None if order is None else coded.values == order[1]


def _quoted(name: str) -> ast.expr:
    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])


def _shown(node: ast.AST) -> str:
    """Write a part of the condition for a message."""
    return re.sub(r"""Q\((['"])(.*?)\1\)""", r"\2", ast.unparse(node))


def _attributes(node: ast.AST) -> set[str]:
    return {part.attr for part in ast.walk(node) if isinstance(part, ast.Attribute)}


def _is_as_meant(node: ast.AST, column: Column) -> bool:
    """Tell whether pandas sees a column as a part means it. Text may stand for numbers, unless it is asked for."""
    return column.dated or not (column.ambiguity or column.from_text) or bool(_attributes(node) & _SEES_TEXT)


class Condition:
    """The parts of one condition, and the values that have been computed for them.

    Attributes
    ----------
    notes : list of Note
    """

    def __init__(self, source: Source) -> None:
        self.n, self.notes = source.n, list[Note]()
        self.index = index = source.row_index
        self.values: dict[str, Any] = {"index": index.to_flat_index(), "inf": np.inf, "Inf": np.inf}
        for i, name in enumerate(index.names):
            self.values[f"ilevel_{i}" if name is None else str(name)] = index.get_level_values(i)
        self.source = source.within(ChainMap(self.values, source.scope))  # type: ignore[arg-type]

    def _name(self, node: ast.AST) -> str | None:
        """Give the name of a column or a variable that stands alone."""
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and len(node.args) == 1:
            return str(getattr(node.args[0], "value", ""))
        dotted = isinstance(node, ast.Attribute) and ast.unparse(node) in self.source.labels
        return ast.unparse(node) if dotted or isinstance(node, ast.Name) else None

    def _by_row(self, name: str) -> bool:
        return self.source.has(name) and (name in self.source.labels or np.ndim(self.source.scope[name]) == 1)

    def _is_column(self, node: ast.AST) -> bool:
        return (name := self._name(node)) is not None and self._by_row(name)

    def _value(self, name: str) -> Any:
        if not self._by_row(name):
            return self.source.data[name] if name in self.source.labels else self.source.scope[name]
        values = as_series(self.source.raw(name, "in subset=", in_formula=True), self.index)
        gaps = self.source.column(name).missing  # blank text is a gap too
        return values if gaps is None or values[gaps].isna().all() else values.mask(gaps)

    def _by_pandas(self, node: ast.expr) -> tuple[Any, list[str]]:
        """Evaluate a part on the whole columns, and name those that it reads."""
        names: dict[str, Any] = {}
        columns, condition = list[str](), self

        class Binder(ast.NodeTransformer):
            def visit(self, part: ast.AST) -> Any:
                name, source = condition._name(part), condition.source
                if name is None or not (name in source.labels or name in source.scope):
                    return self.generic_visit(part)
                columns.extend([name] * condition._by_row(name))
                names[key := f"value{len(names)}"] = condition._value(name)
                return ast.Name(key, ast.Load())

        code = ast.unparse(Binder().visit(copy.deepcopy(node)))
        try:
            return pd.eval(code, engine="python", resolvers=[names], local_dict={}, global_dict={}), columns
        except Exception:  # pandas reads less than Python does, and the user's own code may raise anything
            return eval(code, {"np": np, "pd": pd, **names}), columns

    def _keep(self, node: ast.expr, value: Any, columns: list[str]) -> ast.expr:
        """Name a computed value. One for each row has the gaps of the columns behind it, unless it fills them."""
        if length(value) == self.n and np.ndim(value) == 1:
            value = as_series(self.source.aligned(value, _shown(node)), self.index)
            if not _SEES_GAPS & _attributes(node):
                for gaps in (self.source.column(name).missing for name in columns):
                    value = value if gaps is None else value.mask(gaps)
        self.values[name := _shown(node) + " " * (_shown(node) in self.source.labels)] = value
        return _quoted(name)

    def _members(self, node: ast.expr) -> ast.expr:
        """Turn what follows ``in`` into a collection, which is no column even if it is as long as one."""
        if all(isinstance(part, ast.List | ast.Tuple | ast.Set | ast.Constant | ast.Load) for part in ast.walk(node)):
            return ast.List([node], ast.Load()) if isinstance(node, ast.Constant) else node
        name = self._name(node) or ""
        given = self.source.scope.get(name) if name not in self.source.labels else None
        try:
            given = self._by_pandas(node)[0] if given is None else given
        except Exception:  # a formula says what is wrong
            return node
        if isinstance(given, str) or not np.iterable(given):
            given = [given]
        elif not isinstance(given, list | tuple) and (count := length(given)) is not None:
            given = as_series(given, pd.RangeIndex(count)).dropna()
        self.values[name := f"{{{_shown(node)}}}"] = frozenset(given)
        return _quoted(name)

    def _computed(self, node: ast.expr) -> ast.expr:
        """Put a name in the place of each call and attribute that pandas can evaluate."""
        if self._name(node) is not None or isinstance(node, ast.Lambda):
            return node
        if isinstance(node, ast.Call):
            method = node.func.attr if isinstance(node.func, ast.Attribute) else None
            node.args = [self._members(a) if method == "isin" else self._computed(a) for a in node.args]
            if method in _COMPARISONS and isinstance(node.func, ast.Attribute) and ast.unparse(node.func.value) != "np":
                node.func.value = self._computed(node.func.value)
                return node
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            with suppress(Exception):  # a formula may yet read it, and else says what is wrong
                value, columns = self._by_pandas(node)
                if all(_is_as_meant(node, self.source.column(name)) for name in columns):
                    return self._keep(node, value, columns)
            return node
        for field, old in ast.iter_fields(node):
            if isinstance(old, ast.expr):
                setattr(node, field, self._computed(old))
            elif isinstance(old, list):
                setattr(node, field, [self._computed(one) if isinstance(one, ast.expr) else one for one in old])
        return node

    def _is_list(self, node: ast.expr) -> bool:
        name = self._name(node) or ""
        return isinstance(node, ast.List | ast.Tuple) or isinstance(self.values.get(name), list)

    def _as_method(self, node: ast.Compare) -> ast.expr | None:
        """Write ``x in y`` and ``x == [...]`` with ``isin``, and ``x == x`` with ``notna``."""
        left, op, right = node.left, node.ops[0], node.comparators[0]
        if isinstance(op, ast.Eq) and self._is_column(left) and self._name(left) == self._name(right):
            return ast.Call(ast.Attribute(left, "notna", ast.Load()), [], [])
        if not (isinstance(op, ast.In) or (isinstance(op, ast.Eq) and (self._is_list(left) or self._is_list(right)))):
            return None
        by_row = [any(map(self._is_column, ast.walk(side))) for side in (left, right)]
        if self._is_list(left) or by_row == [False, True]:
            left, right = right, left
        return ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])

    def truth(self, node: ast.expr) -> tuple[Array, Array]:
        """Mark the rows in which a condition is true, and those in which it is false."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            return self.truth(node.operand)[::-1]
        if isinstance(node, ast.Compare) and len(node.ops) > 1:
            pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            node = ast.BoolOp(ast.And(), [copy.deepcopy(ast.Compare(a, [op], [b])) for a, op, b in pairs])
        if isinstance(node, ast.BoolOp):
            true, false = np.array([self.truth(value) for value in node.values]).swapaxes(0, 1)
            return (true.all(0), false.any(0)) if isinstance(node.op, ast.And) else (true.any(0), false.all(0))
        if isinstance(node, ast.Compare):
            left, op, right = node.left, node.ops[0], node.comparators[0]
            if isinstance(op, ast.NotIn | ast.NotEq):
                opposite = ast.Compare(left, [ast.In() if isinstance(op, ast.NotIn) else ast.Eq()], [right])
                if self._as_method(opposite) is not None:
                    return self.truth(opposite)[::-1]
            node = self._as_method(node) or node
        true, false = self._simple(node := self._computed(node))
        if isinstance(node, ast.Call) and self._lists_a_gap(node):
            true |= ~false
        return true, false

    def _lists_a_gap(self, call: ast.Call) -> bool:
        """Tell whether a call asks for the missing values too, as ``x.isin([1, None])`` does."""
        if getattr(call.func, "attr", None) != "isin" or len(call.args) != 1:
            return False
        literal = [part.value for part in ast.walk(call.args[0]) if isinstance(part, ast.Constant)]
        members = self.values.get(self._name(call.args[0]) or "", literal)
        return any(pd.isna(member) is True for member in members)

    def _simple(self, node: ast.expr) -> tuple[Array, Array]:
        selection = Selection(self.source)
        try:
            factor = Factor(ast.unparse(node), self.source)
            selection.require(factor.variables)
            if not selection.nobs:
                return selection.used, selection.used
            selection.settle()
            found = as_mask(factor.evaluate(factor.read(selection)))
            # Of values that were computed, many may rightly match nothing.
            if not any(isinstance(self.values.get(name), frozenset) for name in factor.expression.names):
                self._warn(*(note.text for note in factor.notes()))
        except ProxyCIError as refusal:
            found, selection = self._unlike_a_formula(node, refusal)
        if found is None:
            raise ProxyCIError(f"In subset=, {_shown(node)} must be true or false in each row.")
        true = selection.used
        true[true] = found
        return true, selection.used & ~true

    def _unlike_a_formula(self, node: ast.expr, refusal: ProxyCIError) -> tuple[Array | None, Selection]:
        """Evaluate what only pandas reads, such as a constant, or words in the order of the alphabet."""
        try:
            value, names = self._by_pandas(node)
            column = read_column("subset", np.full(self.n, value) if np.isscalar(value) else value)
        except Exception:  # the user's own code may raise anything
            raise refusal from None
        for own in map(self.source.column, names):
            if not (own.dated and own.times):
                own.unambiguous()
            if own.kind == "text" and not own.numeric and not own.times:
                self._warn(f"{_shown(node)} compares {own.name!r} as text, in the order of the alphabet.")
        (selection := Selection(self.source)).require(names)
        return (None if (mask := as_mask(column)) is None else mask[selection.used]), selection

    def _warn(self, *texts: str) -> None:
        self.notes += [Note.warning(InputWarning, f"In subset=, {text}") for text in texts]


def by_condition(source: Source, text: str, notes: list[Note]) -> Array:
    """Mark the rows in which a condition is true. As in ``DataFrame.query``, & and | are "and" and "or"."""
    condition = Condition(source)

    def rewritten(match: re.Match[str]) -> str:
        if local := match[2]:
            if local[1:] not in source.scope:
                raise ProxyCIError(
                    f"subset= reads {local}, and {local[1:]!r} is not defined where the call was made, or in eval_env."
                    + suggest(local[1:], source.scope)
                )
            condition.values[local] = source.scope[local[1:]]
        name = local or (match[1] or "").replace("``", "`")
        return f"Q({name!r})" if name else _WORDS.get(match[0], match[0])

    try:
        tree = ast.parse(f"({_TOKEN.sub(rewritten, text)}\n)", mode="eval")
    except SyntaxError:
        raise ProxyCIError(f"subset={text!r} is neither a column nor a condition such as 'age >= 60'.") from None
    mask = condition.truth(tree.body)[0]
    notes += condition.notes
    return mask


def _by_label(source: Source, labels: Any) -> Array:
    rows = pd.Series(np.arange(source.n), source.index)
    try:
        if library(labels) in ("pyarrow", "polars"):
            labels = as_series(labels, pd.RangeIndex(len(labels)))
        chosen = np.atleast_1d(rows.loc[labels if isinstance(labels, slice | pd.Index) else list(labels)])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ProxyCIError(
            f"subset must be true or false in each of the {source.n:,} rows, or list labels of the data's index "
            f"({str(error)[:80]})."
        ) from None
    if rows.index.is_unique and len(np.unique(chosen)) < len(chosen):
        raise ProxyCIError("subset lists a label more than once. To repeat rows, use freq_weights=.")
    return np.isin(np.arange(source.n), chosen)


def read_subset(source: Source, subset: Any, counted: bool, notes: list[Note]) -> Array:
    """Mark the rows of a mask, of a column or condition such as ``"age >= 60"``, or of a list of index labels.

    ``counted`` says that the rows have ``freq_weights``.
    """
    if isinstance(subset, str):
        if subset not in source.labels:
            if counted and (found := _SUMMARY.search(subset)):
                text = (
                    f"In subset=, {found[1]}() reads each row of the table once, as DataFrame.query does, whatever its "
                    "freq_weights. For that of the rows which they count, compute it beforehand."
                )
                notes.append(Note.warning(InputWarning, text))
            return by_condition(source, subset, notes)
        if (mask := as_mask(source.given(subset, "subset"))) is None:
            raise ProxyCIError(f"subset={subset!r} must be true or false in each row, as 'age >= 60' is.")
        return mask
    subset = with_labels(subset(source.data) if callable(subset) else subset)
    by_row = length(subset) == source.n and not isinstance(subset, pd.Index)
    mask = as_mask(source.given(subset, "subset")) if by_row else None
    return _by_label(source, subset) if mask is None else mask
