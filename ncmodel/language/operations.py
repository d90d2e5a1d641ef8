"""Operators, indexing and members, on plain values and on expressions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.atoms import ATOMS
from ncmodel.errors import NcmodelError, ParseError, ShapeError
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.registry import OPERATORS
from ncmodel.expressions.text import RELATIONS, text
from ncmodel.language.data import Archive, Table
from ncmodel.language.values import COMPARISONS, NUMBERS, Values, describe, require_finite, unboxed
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


def binary(values: Values, symbol: str, left: Any, right: Any) -> Any:
    if symbol in ("//", "%"):
        left, right = (values.fixed(side, f"An operand of {symbol}") for side in (left, right))
        return _arithmetic(values, symbol, left, right)
    left, right = values.numeric(left), values.numeric(right)
    if symbol != "@" and isinstance(left, _DENSE) and isinstance(right, _DENSE):
        return _arithmetic(values, symbol, left, right)
    if symbol == "/" and isinstance(right, NUMBERS) and not right:
        raise ParseError("This divides by zero. Check the divisor.")
    return _build(values, symbol, left, right)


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
        left, right = (np.asarray(side, float) for side in values.broadcastable(symbol, left, right))
        result = _ARITHMETIC[symbol](left, right)
    if not np.isfinite(result).all():
        is_bound = (np.isinf(left) | np.isinf(right)) & np.isinf(result)  # an infinite bound may be scaled
        require_finite(np.where(is_bound, 0.0, result), f"The result of this '{symbol.replace('**', '^')}'")
    return result


def negated(values: Values, value: Any) -> Any:
    value = values.numeric(value)
    if isinstance(value, np.ndarray):
        return _arithmetic(values, "*", -1, value)
    return -value if isinstance(value, NUMBERS) else _build(values, "negate", value)


def related(values: Values, relation: str, left: Any, right: Any) -> Any:
    """A constraint; between plain values, a truth value or a mask."""
    left, right = values.numeric(left), values.numeric(right)
    symbolic = [side for side in (left, right) if isinstance(side, Expression)]
    if relation in RELATIONS and (symbolic or relation not in COMPARISONS):
        return _build(values, relation, left, right)
    if any(side.degree for side in symbolic):
        advice = "Use ==, <= or >=." if relation == "!=" else f"Did you mean '{relation}='?"
        raise ParseError(f"'{relation}' cannot be a constraint. {advice}")
    return values.compare(relation, values.fixed(left, "A condition"), values.fixed(right, "A condition"))


def member(values: Values, owner: Any, name: str) -> Any:
    if isinstance(owner, (Table, Archive)) and name != "T":
        if name != "shape" or name in owner.names:
            return values.read(owner, name)
        return shape_of(values, owner)
    owner = values.numeric(owner)
    if name == "T":
        if isinstance(owner, _DENSE):
            return owner.T if isinstance(owner, np.ndarray) else owner
        return _build(values, "T", owner)
    if name in ("shape", "size", "ndim"):
        shape = shape_of(values, owner)
        return {"shape": shape, "size": math.prod(shape), "ndim": len(shape)}[name]
    if name in ("row", "col", "data") and sp.issparse(owner):
        values.budget.compute(owner.nnz)
        return getattr(owner.tocoo(), name)
    advice = (
        f"Write {name}(...)."
        if name in ATOMS
        else "Only a file with a header, or of several arrays, has names."
    )
    raise ParseError(
        f"There is no {quoted(name)} in {describe(owner)}. {suggestion(name, ['T', 'shape'], advice)}"
    )


def shape_of(values: Values, value: Any) -> tuple[int, ...]:
    """A table has a shape even if some of its columns are text."""
    return tuple(getattr(value if hasattr(value, "shape") else values.numeric(value), "shape", ()))


def indexed(values: Values, owner: Any, key: Any) -> Any:
    if isinstance(key, str):
        if not isinstance(owner, (Table, Archive)):
            raise ParseError(
                f"There is no {quoted(key)} in {describe(owner)}. Index it by position, as in [0]."
            )
        return values.read(owner, key)
    if isinstance(owner, (Table, Archive)) and isinstance(key, list) and key and isinstance(key[0], str):
        return member(values, values.numeric([indexed(values, owner, name) for name in key]), "T")
    given = key if isinstance(key, tuple) else (key,)
    parts = tuple(_index_part(values, part) for part in given)
    # A short list stays one, to be printed as it was written.
    kept = [
        p.tolist() if isinstance(g, list) and 0 < np.size(p) < 100 else p
        for g, p in zip(given, parts, strict=True)
    ]
    key = tuple(kept) if isinstance(key, tuple) else kept[0]
    is_sequence = isinstance(owner, (list, tuple, range)) and type(key) in (int, slice)
    owner = owner if is_sequence or isinstance(owner, Table) else values.numeric(owner)
    try:
        if is_sequence:
            values.budget.step(len(owner) if isinstance(key, slice) and not isinstance(owner, range) else 0)
            return owner[key]
        shape = shape_of(values, owner)
        if any(isinstance(part, np.ndarray) for part in parts):
            size = _selected_size(shape, parts)
            values.budget.check_expression(size)
            values.budget.compute(size if isinstance(owner, (np.ndarray, Table)) else 0)
        if isinstance(owner, Table):
            return unboxed(owner.select(key))
        if isinstance(owner, _DENSE):
            return unboxed(np.asarray(owner)[key])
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
