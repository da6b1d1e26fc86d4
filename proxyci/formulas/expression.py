"""The Python expression inside one factor, compiled so that columns cannot hide functions.

A column's dtype and the spelling of its levels must not change a term. pandas adds booleans as "or", has no ``&`` for
floats, and ranks words by the alphabet, so the compiled operators pass their operands through helpers.
"""

from __future__ import annotations

import ast
import keyword
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.words import as_number, is_iso_date, locate, ranks_as_text
from proxyci.study.levels import listing

_MATCHING = ("isin", "map", "eq", "ne", "replace")
_RANKING = ("lt", "le", "gt", "ge", "between")
_TRANSFORMS = ("I", "Q", "center", "standardize", "scale", "bs", "cr", "cc", "te")
_SMOOTH = (*_TRANSFORMS, "log", "log2", "log10", "log1p", "exp", "sqrt")
_ON_INTEGERS = ast.Mod | ast.FloorDiv | ast.BitAnd | ast.BitOr | ast.Invert | ast.LShift | ast.RShift
_NOT_ARITHMETIC = ast.Compare | ast.Subscript | ast.BoolOp | _ON_INTEGERS


@dataclass(frozen=True)
class Expression:
    """A compiled factor.

    Attributes
    ----------
    names : tuple of str
        The values that it reads. The program knows the i-th as ``_value{i}``.
    calls : tuple of str
        The function named at each call. The program knows the i-th as ``_call{i}``.
    program : code object, or None
        None if the factor is one name, alone or as ``C(name)``.
    as_factor : bool
        True for ``C(name)``.
    compared : frozenset of str
        The names whose own levels matter: they are compared, or given to ``C``.
    attributes : frozenset of str
        The attributes that it reads, such as ``log`` or ``mean``.
    smooth : bool
        Whether it is plain arithmetic, to which a column's type can make no difference but rounding or overflow.
    """

    names: tuple[str, ...]
    calls: tuple[str, ...] = ()
    program: CodeType | None = None
    as_factor: bool = False
    compared: frozenset[str] = frozenset()
    attributes: frozenset[str] = frozenset()
    smooth: bool = False


def _through(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    def __init__(self, tree: ast.AST, odd_names: tuple[str, ...]) -> None:
        # Python normalises accented names, and reads a dot as an attribute.
        self.odd = {unicodedata.normalize("NFKC", name): name for name in odd_names}
        self.bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        self.names: list[str] = []
        self.calls: list[str] = []
        self.compared: set[str] = set()
        self.attributes: set[str] = set()

    def name_of(self, node: ast.AST) -> str | None:
        if isinstance(node, ast.Name) and node.id not in self.bound:
            return self.odd.get(node.id, node.id)
        if isinstance(node, ast.Attribute):
            return self.odd.get(ast.unparse(node))
        if _calls(node, "Q") and len(node.args) == 1:
            quoted = node.args[0]
            return str(quoted.value) if isinstance(quoted, ast.Constant) else None
        return None

    def visit(self, node: ast.AST) -> ast.AST:
        name = self.name_of(node)
        if name is not None:
            if name not in self.names:
                self.names.append(name)
            return ast.Name(f"_value{self.names.index(name)}", ast.Load())
        operands: list[ast.expr] = []
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Attribute):
            self.attributes.add(node.attr)
            operands = [node.value] if node.attr in (*_MATCHING, *_RANKING, "str") else []
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id not in self.bound:
            operands = node.args[:1] if node.func.id == "C" else []
            self.calls.append(node.func.id)
            node.func = ast.Name(f"_call{len(self.calls) - 1}", ast.Load())
            self.bound.add(node.func.id)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "np.isin":
            operands = node.args[:1]
        self.compared.update(filter(None, map(self.name_of, operands)))
        subjects = [self.name_of(operand) for operand in operands]
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and not operands:
            subjects = [self.name_of(node.func.value)]
        self.generic_visit(node)
        _route_operands(node, subjects)
        return node


def _route_operands(node: ast.AST, subjects: list[str | None]) -> None:
    """Pass operands through the helpers below, so that no dtype or spelling changes a result."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.BitAnd | ast.BitOr):
        helper = "_number" if isinstance(node.op, ast.Add | ast.Sub) else "_truth"
        node.left, node.right = _through(helper, node.left), _through(helper, node.right)
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert | ast.USub):
        node.operand = _through("_flag" if isinstance(node.op, ast.Invert) else "_number", node.operand)
    elif isinstance(node, ast.Compare) and len(node.ops) == 1:
        ranked = ast.Constant(isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE))
        if subjects[0] is not None:
            node.comparators[0] = _through("_spelt", node.comparators[0], ast.Constant(subjects[0]), ranked)
        if subjects[1] is not None:
            node.left = _through("_spelt", node.left, ast.Constant(subjects[1]), ranked)
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and subjects and subjects[0]:
        method, first = node.func.attr, int(node.func.attr == "isin" and len(node.args) > 1)
        if method in (*_MATCHING, *_RANKING) and node.args:
            given = node.args[first], ast.Constant(subjects[0]), ast.Constant(method in _RANKING)
            node.args[first] = _through("_spelt", *given)


def _calls(node: ast.AST, function: str) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == function


def _is_smooth(tree: ast.AST) -> bool:
    for node in ast.walk(tree):
        name = node.attr if isinstance(node, ast.Attribute) else None
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            name = node.func.id
        joins_text = isinstance(node, ast.BinOp) and any(
            isinstance(getattr(side, "value", 0), str) for side in (node.left, node.right)
        )
        if isinstance(node, _NOT_ARITHMETIC) or joins_text or name not in (None, *_SMOOTH):
            return False
    return True


@lru_cache(maxsize=2048)
def compile_factor(code: str, odd_names: tuple[str, ...] = ()) -> Expression:
    """Compile a factor, given the columns in it whose names Python would misread."""
    if code in odd_names:
        return Expression((code,))
    try:
        tree = ast.parse(code, mode="eval")
    except (SyntaxError, ValueError):
        raise ProxyCIError(
            f"{code!r} in a formula is neither a column nor a Python expression. Join terms with +, "
            'and write a name with spaces or symbols as Q("the name").'
        ) from None
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise ProxyCIError(f"In {code!r}, ^ is not a power. Write a square as I(x**2).")
    rewriter, body = _Rewriter(tree, odd_names), tree.body
    if isinstance(body, ast.BinOp) and isinstance(body.op, ast.BitOr) and isinstance(body.left, ast.Constant):
        raise ProxyCIError(f"({code}) is a random effect, which formulas do not take. Name clusters with groups=.")
    if (name := rewriter.name_of(body)) is not None:
        return Expression((name,))
    if _calls(body, "C") and len(body.args) == 1 and not body.keywords and (name := rewriter.name_of(body.args[0])):
        return Expression((name,), as_factor=True, compared=frozenset([name]))
    smooth = _is_smooth(tree)
    tree.body = rewriter.visit(body)  # type: ignore[assignment]
    return Expression(
        tuple(rewriter.names),
        tuple(rewriter.calls),
        compile(ast.fix_missing_locations(tree), "<formula>", "eval"),
        compared=frozenset(rewriter.compared),
        attributes=frozenset(rewriter.attributes),
        smooth=smooth,
    )


def odd_names_in(code: str, columns: Collection[str]) -> tuple[str, ...]:
    """Find the columns in a factor that have dots, spaces or accents in their names."""
    if code.isascii() and code.isidentifier():
        return (code,) if keyword.iskeyword(code) and code in columns else ()
    return tuple(name for name in columns if name in code and not (name.isascii() and name.isidentifier()))


def _in_order_as_text(operand: Any, words: list[str]) -> bool:
    """Tell whether the alphabet ranks some words against an operand as they are meant, as it does codes and dates."""
    if isinstance(operand, str) and ranks_as_text(words):
        return True
    others = operand.unique() if isinstance(operand, pd.Series) else [operand]
    return all(isinstance(word, str) and is_iso_date(word) for word in (*others, *words))


def number(operand: Any) -> Any:
    """Count booleans as 0 and 1."""
    is_boolean = isinstance(operand, pd.Series | np.ndarray) and operand.dtype.kind == "b"
    return operand.astype(float) if is_boolean else operand


def truth(operand: Any) -> Any:
    """Read 0 and 1 as booleans."""
    is_float = isinstance(operand, pd.Series | np.ndarray) and operand.dtype.kind == "f"
    return operand == 1 if is_float and ((operand == 0) | (operand == 1)).all() else operand


def flag(operand: Any) -> Any:
    """Do the same for integers, of which ``~`` would give -1 and -2."""
    is_integer = isinstance(operand, pd.Series | np.ndarray) and operand.dtype.kind in "iu"
    return operand == 1 if is_integer and ((operand == 0) | (operand == 1)).all() else truth(operand)


class Speller:
    """Spells the values that a column is compared with as the column spells them.

    Attributes
    ----------
    unmatched : dict
        For each column, the values that are none of its levels.
    """

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self._columns = columns
        self.unmatched: dict[str, list[object]] = {}

    def __call__(self, operand: Any, name: str, ranked: bool) -> Any:
        """Respell one value, a collection of them, or the keys of a dict."""
        if (column := self._columns.get(name)) is None or column.values.dtype.kind in "mM" or column.kind == "time":
            return operand
        if ranked and column.kind == "text" and _in_order_as_text(operand, column.labels):
            return operand
        if ranked and not column.unambiguous().numeric and column.kind != "ordered":
            raise ProxyCIError(
                f"{name!r} holds words ({listing(column.levels or ())}) with no order, so they cannot be ranked. "
                "Make it an ordered category, or use .isin([...])."
            )
        if type(operand) is dict:
            return {self._one(key, column, report=False): item for key, item in operand.items()}
        if isinstance(operand, list | tuple | set | frozenset):
            return [self._one(item, column) for item in operand]
        return self._one(operand, column)

    def _one(self, value: Any, column: Column, report: bool = True) -> Any:
        if not isinstance(value, str):
            if column.numeric or not isinstance(value, int | float | np.number):
                return value
            column.unambiguous()
        elif column.numeric and (found := as_number(value.strip())) is not None:
            return found
        levels = (0, 1) if column.levels is None else column.levels
        position = locate([value], levels)[0]
        # Of codes such as 250.0 and 250.00, one does not stand for the other.
        other_code = isinstance(value, str) and "." in value and as_number(value) is not None and value not in levels
        if position >= 0 and not other_code:
            return levels[position]
        if report and value not in self.unmatched.setdefault(column.name, []):
            self.unmatched[column.name].append(value)
        return value
