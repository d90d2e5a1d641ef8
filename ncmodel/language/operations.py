"""Operators, indexing and members, on plain values and on expressions."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.atoms import ATOMS
from ncmodel.errors import NcmodelError, ParseError, ShapeError
from ncmodel.expressions.axes import axis_labels, indexed_axes
from ncmodel.expressions.data import is_complex
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.registry import OPERATORS
from ncmodel.expressions.text import RELATIONS, text
from ncmodel.language.data import Archive, Cells, Table
from ncmodel.language.data.table import matches
from ncmodel.language.names import Size, is_word, positions, same_text, texts_in
from ncmodel.language.values import (
    COMPARISONS,
    NUMBERS,
    Values,
    describe,
    require_finite,
    require_real,
    unboxed,
)
from ncmodel.language.wording import quoted, suggestion

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": operator.pow,
}
_DENSE = (int, float, np.ndarray)
_OF_COMPLEX = {"real": "real", "imag": "imag", "H": "conj"}  # members, and their atoms
_TEXT_WORK = 20  # a cell of text takes as long to compare as this many numbers


def binary(values: Values, symbol: str, left: Any, right: Any) -> Any:
    if symbol in ("//", "%"):
        left, right = (values.fixed(side, f"An operand of {symbol}") for side in (left, right))
        require_real(symbol, left, right)
        return _arithmetic(values, symbol, left, right)
    left, right = values.numeric(left), values.numeric(right)
    if symbol != "@" and _is_real_array(left) and _is_real_array(right):
        return _arithmetic(values, symbol, left, right)
    if symbol == "/" and isinstance(right, NUMBERS) and not right:
        raise ParseError("This divides by zero. Check the divisor.")
    return _build(values, symbol, left, right)


def _is_real_array(value: object) -> bool:
    return isinstance(value, NUMBERS) or (isinstance(value, np.ndarray) and not is_complex(value))


def _build(values: Values, symbol: str, *operands: Any) -> Any:
    nodes = [values.operand(operand) for operand in operands]
    try:
        built = OPERATORS[symbol](*nodes)
    except ShapeError as error:
        error.args = (f"{error} {_shape_advice(symbol, nodes[0], nodes[-1])}".rstrip(),)
        raise
    is_symbolic = symbol in RELATIONS or any(isinstance(operand, Expression) for operand in operands)
    return built if is_symbolic else values.folded(built)


def _shape_advice(symbol: str, a: Expression, b: Expression) -> str:
    if not a.ndim or not b.ndim:
        return ""
    if a.ndim == 2 and (a.shape[0] == b.shape[0] if symbol == "@" else a.shape[::-1] == b.shape != a.shape):
        return f"Did you mean to transpose {text(a, 30)}, with .T?"
    if b.ndim == 2 and symbol == "@" and b.shape[1] == a.shape[-1]:
        return f"Did you mean to transpose {text(b, 30)}, with .T?"
    products = [side.written.args for side in (a, b) if side.written and side.written.name == "*"]
    for left, right in [(a, b)] if symbol == "*" else products:
        if left.ndim == 2 and left.shape[1:] == right.shape[:1]:
            return f"Write {text(left, 30)} @ {text(right, 30)}."
    return "Check the sizes: they can be taken from the data, as in var x[cols(A)]."


def _arithmetic(values: Values, symbol: str, left: Any, right: Any) -> Any:
    if isinstance(left, NUMBERS) and isinstance(right, NUMBERS):
        try:
            # Powers are taken in floating point first: whole numbers would grow without end.
            result = _ARITHMETIC[symbol](float(left) if symbol == "**" else left, right)
        except ArithmeticError:
            result = math.nan
        if isinstance(result, complex):
            result = math.nan
        if abs(result) < 2**62:
            return result
        result = float(result)
    else:
        sides = left, right
        left, right = (np.asarray(side, float) for side in values.broadcastable(symbol, left, right))
        result = values.named_like(_ARITHMETIC[symbol](left, right), *sides)
    if not np.isfinite(result).all():
        is_bound = (np.isinf(left) | np.isinf(right)) & np.isinf(result)  # an infinite bound may be scaled
        require_finite(np.where(is_bound, 0.0, result), f"The result of this '{symbol.replace('**', '^')}'")
    return result


def negated(values: Values, value: Any) -> Any:
    value = values.numeric(value)
    if isinstance(value, np.ndarray) and not is_complex(value):
        return _arithmetic(values, "*", -1, value)
    return -value if isinstance(value, NUMBERS) else _build(values, "negate", value)


def related(values: Values, relation: str, left: Any, right: Any) -> Any:
    """A constraint; between plain values, a truth value or a mask."""
    if relation in ("==", "!=") and (_is_text(left) or _is_text(right)):
        left, right = (side.pick(slice(None)) if isinstance(side, Table) else side for side in (left, right))
        sizes = [shape_of(values, side) if hasattr(side, "shape") else () for side in (left, right)]
        values.budget.compute(0, _TEXT_WORK * math.prod(np.broadcast_shapes(*sizes)))
        same = same_text(left, right)
        return values.named_like(same if relation == "==" else unboxed(np.logical_not(same)), left, right)
    left, right = values.numeric(left), values.numeric(right)
    symbolic = [side for side in (left, right) if isinstance(side, Expression)]
    if relation in RELATIONS and (symbolic or relation not in COMPARISONS):
        return _build(values, relation, left, right)
    if any(side.degree for side in symbolic):
        advice = "Use ==, <= or >=." if relation == "!=" else f"Did you mean '{relation}='?"
        raise ParseError(f"'{relation}' cannot be a constraint. {advice}")
    return values.compare(relation, values.fixed(left, "A condition"), values.fixed(right, "A condition"))


def _is_text(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(map(is_word, value))
    return isinstance(value, (str, Cells))


def member(values: Values, owner: Any, name: str) -> Any:
    if name in _OF_COMPLEX and not (isinstance(owner, (Table, Archive)) and _may_name(owner, name)):
        owner = values.numeric(owner)
        part = ATOMS[_OF_COMPLEX[name]](values.operand(owner))
        part = part.T if name == "H" else part
        return part if isinstance(owner, Expression) else values.folded(part)
    if isinstance(owner, (Table, Archive)) and name != "T":
        if name != "shape" or name in owner.names:
            return _by_name(values, owner, name)
        return sizes_of(values, owner)
    owner = owner if isinstance(owner, Cells) else values.numeric(owner)
    if name == "T":
        if isinstance(owner, (np.ndarray, Cells)):
            return values.axes.give(owner.T, values.axes.own(owner)[::-1])
        return owner if isinstance(owner, NUMBERS) else _build(values, "T", owner)
    if name in ("shape", "size", "ndim"):
        shape = sizes_of(values, owner)
        return {
            "shape": shape,
            "size": shape[0] if len(shape) == 1 else math.prod(shape),
            "ndim": len(shape),
        }[name]
    if name in ("row", "col", "data") and sp.issparse(owner):
        values.budget.compute(owner.nnz)
        return getattr(owner.tocoo(), name)
    if _is_column(values, owner, name):
        return indexed(values, owner, name)
    advice = (
        f"Write {name}(...)."
        if name in ATOMS
        else "Only a file with a header, or of several arrays, has names."
    )
    raise ParseError(
        f"There is no {quoted(name)} in {describe(owner)}. {suggestion(name, ['T', 'shape'], advice)}"
    )


def _may_name(file: Table | Archive, name: str) -> bool:
    """Whether the name is to be looked for among a file's columns or arrays, which come first."""
    return bool(file.names) if isinstance(file, Table) else len(file.names) != 1 or name in file.names


def shape_of(values: Values, value: Any) -> tuple[int, ...]:
    """A table has a shape even if some of its columns are text."""
    return tuple(getattr(value if hasattr(value, "shape") else values.numeric(value), "shape", ()))


def sizes_of(values: Values, value: Any) -> tuple[Size, ...]:
    """The shape, as sizes that carry the names along each axis."""
    value = value if hasattr(value, "shape") else values.numeric(value)
    shape = enumerate(shape_of(values, value))
    return tuple(Size.of(length, functools.partial(values.axes.along, value, k)) for k, length in shape)


def _by_name(values: Values, owner: Table | Archive, name: str) -> Any:
    """A column or an array; failing that, the table's own sheet, or the numbers in one of its rows."""
    if isinstance(owner, Table) and not owner.named(name):
        if name == owner.sheet:
            return owner
        rows = axis_labels(owner.axes[0])
        if rows and name in rows.positions:
            return indexed(values, owner, (name, owner.grid.layout.numeric))
    return values.read(owner, name)


def _names_columns(table: Table, key: Any) -> bool:
    if isinstance(key, tuple):
        is_pairwise = all(isinstance(part, Cells) and part.shape for part in key)  # D[trips.from, trips.to]
        return len(key) == 2 and _is_text(key[1]) and not is_pairwise
    return not _names_rows(table, key)


def _names_rows(table: Table, key: Any) -> bool:
    first = (texts_in(key) or [""])[0]
    rows = None if table.named(first) else axis_labels(table.axes[0])
    return rows is not None and (first in rows.positions or isinstance(key, Cells))


def _in_table(values: Values, table: Table, key: Any) -> Any:
    """Where the key names columns: T[["a", "b"]], T[rows, "a"], or T["upper", "lower"] of a tall header."""
    rows, names = key if isinstance(key, tuple) else (slice(None), key)
    if isinstance(rows, str) and isinstance(names, str) and (both := table.named(rows, names)):
        return values.columns(table, both[0] if len(both) == 1 else both)
    if is_word(names):
        picked = values.read(table, (texts_in(names) or [""])[0])
    else:
        found = [table.find(name) for name in texts_in(names) or ()]
        picked = values.columns(table, [j for each in found for j in np.ravel(each).tolist()])
    if _is_text(rows):
        rows = positions(rows, table.axes[0], f"the rows of {table.file}")
    return picked if isinstance(rows, slice) and rows == slice(None) else indexed(values, picked, rows)


def _is_column(values: Values, owner: Any, name: str) -> bool:
    """Whether the name is that of a column of a matrix, such as some rows of a table, and not of a row."""
    axes = values.axes.of(owner)
    if len(axes) != 2 or (columns := axis_labels(axes[1])) is None or not matches(name, columns.names):
        return False
    return (rows := axis_labels(axes[0])) is None or name not in rows.positions


def _by_position(values: Values, owner: Any, key: Any) -> Any:
    """The key, with the place of each name in it."""
    parts, rank = list(key) if isinstance(key, tuple) else [key], len(shape_of(values, owner))
    axes, k = values.axes.of(owner), 0
    for place, part in enumerate(parts):
        if _is_text(part):
            axis = axes[k] if k < len(axes) else None
            parts[place] = positions(part, axis, describe(owner))
        k = (
            rank - sum(p is not None for p in parts[place + 1 :])
            if part is Ellipsis
            else k + (part is not None)
        )
    return tuple(parts) if isinstance(key, tuple) else parts[0]


def indexed(values: Values, owner: Any, key: Any) -> Any:
    if type(key) is not int and any(map(_is_text, key if isinstance(key, tuple) else [key])):
        if isinstance(owner, (Table, Archive)) and is_word(key):
            return _by_name(values, owner, "".join(texts_in(key) or ()))
        if isinstance(owner, Archive) and isinstance(key, list):
            return member(values, values.numeric([indexed(values, owner, name) for name in key]), "T")
        if isinstance(owner, Table) and _names_columns(owner, key):
            return _in_table(values, owner, key)
        owner = owner if hasattr(owner, "shape") else values.numeric(owner)
        is_column = isinstance(key, str) and _is_column(values, owner, key)
        key = _by_position(values, owner, (slice(None), key) if is_column else key)
    given = key if isinstance(key, tuple) else (key,)
    parts = tuple(_index_part(values, part) for part in given)
    # A short list stays one, to be printed as it was written.
    kept = [
        p.tolist() if isinstance(g, list) and 0 < np.size(p) < 100 else p
        for g, p in zip(given, parts, strict=True)
    ]
    key = tuple(kept) if isinstance(key, tuple) else kept[0]
    is_sequence = isinstance(owner, (list, tuple, range)) and type(key) in (int, slice)
    owner = owner if is_sequence or isinstance(owner, (Table, Cells)) else values.numeric(owner)
    try:
        if is_sequence:
            values.budget.step(len(owner) if isinstance(key, slice) and not isinstance(owner, range) else 0)
            return owner[key]
        shape = shape_of(values, owner)
        if any(isinstance(part, np.ndarray) for part in parts):
            size = _selected_size(shape, parts)
            values.budget.check_expression(size)
            values.budget.compute(size if isinstance(owner, (np.ndarray, Table, Cells)) else 0)
        if isinstance(owner, (Table, Cells, *_DENSE)):
            entries = np.asarray(owner) if isinstance(owner, NUMBERS) else owner
            picked = unboxed(entries.pick(key) if isinstance(entries, Table) else entries[key])
            axes = values.axes.own(owner) if getattr(picked, "shape", ()) else ()
            return values.axes.give(picked, indexed_axes(axes, key)) if axes else picked
        built = OPERATORS["[]"](values.operand(owner), key)
    except (IndexError, ValueError) as error:
        advice = (
            "Indices count from 0." if "range" in str(error) or "bounds" in str(error) else "Check the shape."
        )
        if not isinstance(error, NcmodelError):
            raise ShapeError(f"This index does not fit {describe(owner)}: {error}. {advice}") from None
        if isinstance(error, ShapeError):
            error.args = (f"{error} {advice}",)
        raise
    return built if isinstance(owner, Expression) else values.folded(built)


def _index_part(values: Values, part: Any) -> Any:
    if part is None or part is Ellipsis or isinstance(part, slice) or type(part) is int:
        return part
    part = values.fixed(part, "An index")
    require_real("[ ]", part)
    if isinstance(part, NUMBERS):
        return np.array(part) if isinstance(part, bool) else values.whole(part, "An index")
    if not isinstance(part, np.ndarray):
        raise ParseError("A sparse matrix is not an index. For its stored positions, write stored(R).")
    if part.dtype.kind == "f":
        values.budget.compute(part.size)
        if not (np.abs(part) < 2**62).all() or (part % 1).any():
            raise ParseError("An index must be whole numbers. To round down, use //.")
        return part.astype(np.intp)
    return part


def _selected_size(shape: tuple[int, ...], parts: tuple[Any, ...]) -> int:
    """Of a fancy index's result, found without making it."""
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    picked = np.broadcast_shapes(*((int(a.sum()),) if a.dtype == bool else a.shape for a in arrays))
    basic: list[Any] = []
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        basic += [0] * (part.ndim if part.dtype == bool else 1) if is_array else [part]
    phantom = np.broadcast_to(False, [max(side, 1) for side in shape])
    return math.prod(picked) * int(np.size(phantom[tuple(basic)]))
