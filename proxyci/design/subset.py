"""The ``subset`` keyword."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.formulas.factors import Factor
from proxyci.frames.columns import Column
from proxyci.frames.index import length
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.frames.words import plain_order
from proxyci.numerics.types import Array


def _as_mask(column: Column) -> Array | None:
    """Read true and false, 1 and 0, or yes and no. A gap is false."""
    if (coded := column.occurring().discrete(2)) is None:
        return None
    levels = coded.levels or ()
    if coded.numeric:
        return coded.floats() == 1 if set(levels) <= {0, 1} else None
    order = plain_order([str(level) for level in levels])
    return None if order is None else coded.values == order[1]


def _truth(source: Source, node: ast.expr) -> tuple[Array, Array]:
    """Mark the rows in which a condition is true, and those in which it is false. A gap may leave it open."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
        return _truth(source, node.operand)[::-1]
    if isinstance(node, ast.Compare) and len(node.ops) > 1:
        pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        node = ast.BoolOp(ast.And(), [ast.Compare(left, [op], [right]) for left, op, right in pairs])
    if isinstance(node, ast.BoolOp):
        true, false = np.array([_truth(source, value) for value in node.values]).swapaxes(0, 1)
        return (true.all(0), false.any(0)) if isinstance(node.op, ast.And) else (true.any(0), false.all(0))
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        among = _truth(source, ast.Call(ast.Attribute(node.left, "isin"), node.comparators, []))
        return among if isinstance(node.ops[0], ast.In) else among[::-1]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in ("isna", "notna"):
        gaps = source.column(ast.unparse(node.func.value), "in subset=").missing
        gaps = np.zeros(source.n, dtype=bool) if gaps is None else gaps
        return (gaps, ~gaps) if node.func.attr == "isna" else (~gaps, gaps)
    factor, selection = Factor(ast.unparse(node), source), Selection(source)
    selection.require(factor.variables)
    selection.settle()
    found, true = _as_mask(factor.evaluate(factor.read(selection))), selection.used
    if found is None or factor.notes():
        cause = factor.notes()[0].text if factor.notes() else f"{factor.code} must be true or false in each row."
        raise ProxyCIError(f"In subset=, {cause}")
    true[true] = found
    return true, selection.used & ~true


def _by_condition(source: Source, text: str) -> Array:
    """Evaluate a condition as ``DataFrame.query`` reads it, in which & and | are "and" and "or"."""
    words = {"&": " and ", "|": " or "}
    code = re.sub(
        r"""'[^']*'|"[^"]*"|`([^`]+)`|[&|]""", lambda m: f"Q({m[1]!r})" if m[1] else words.get(m[0], m[0]), text
    )
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except SyntaxError:
        raise ProxyCIError(f"subset={text!r} is neither a column nor a condition such as 'age >= 60'.") from None
    return _truth(source, tree.body)[0]


def _by_label(source: Source, labels: Any) -> Array:
    rows = pd.Series(np.arange(source.n), source.index)
    try:
        chosen = np.atleast_1d(rows.loc[labels if isinstance(labels, slice | pd.Index) else list(labels)])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ProxyCIError(
            f"subset must be true or false in each of the {source.n:,} rows, or list labels of the data's index "
            f"({str(error)[:80]})."
        ) from None
    if rows.index.is_unique and len(np.unique(chosen)) < len(chosen):
        raise ProxyCIError("subset lists a label more than once. To repeat rows, use freq_weights=.")
    return np.isin(np.arange(source.n), chosen)


def read_subset(source: Source, subset: Any) -> Array:
    """Mark the rows of a mask, of a column or condition such as ``"age >= 60"``, or of a list of index labels."""
    if isinstance(subset, str):
        mask = _as_mask(source.given(subset, "subset")) if subset in source.labels else _by_condition(source, subset)
        if mask is None:
            raise ProxyCIError(f"subset={subset!r} must be true or false in each row, as 'age >= 60' is.")
        return mask
    subset = subset(source.data) if callable(subset) else subset
    by_row = length(subset) == source.n and not isinstance(subset, pd.Index)
    mask = _as_mask(source.given(subset, "subset")) if by_row else None
    return _by_label(source, subset) if mask is None else mask
