"""The functions that a model can call: every registered atom, and a few that make or measure constants."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.atoms import ATOMS
from ncmodel.atoms.cautions import check_sum
from ncmodel.errors import ParseError, ShapeError
from ncmodel.expressions.constraints import Constraint, as_constraints
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.language import limits
from ncmodel.language.operations import indexed, shape_of
from ncmodel.language.values import Values, describe
from ncmodel.language.wording import choices, quoted, suggestion

METHODS = ("sum", "mean", "prod", "max", "min", "cumsum", "trace", "reshape", "flatten", "ravel")
_DENSE_EYE = 2000
_OTHER_NAMES = {"ln": "log", "arctan": "atan", "arcsin": "asin", "dot": "vdot", "softplus": "logistic"}
_OTHER_NAMES |= {"relu": "pos", "size": "len", "length": "len", "arange": "range", "pow": "power"}
_OTHER_NAMES |= {"arccos": "acos", "arctan2": "atan2", "arcsinh": "asinh", "arctanh": "atanh"}


def _side(values: Values, x: Any, axis: int) -> int:
    shape = shape_of(values, x)
    if not shape:
        raise ShapeError(f"{describe(x)} is a scalar: it has no rows or columns. Pass a vector or a matrix.")
    return shape[axis] if axis < len(shape) else 1


def _rows(values: Values, x: Any) -> int:
    return len(x) if isinstance(x, (list, tuple, range)) else _side(values, x, 0)


def _cols(values: Values, x: Any) -> int:
    return _side(values, x, 1)


def sizes(values: Values, given: Iterable[Any]) -> tuple[int, ...]:
    """A shape, from several numbers or from one tuple of them."""
    items = list(given)
    if len(items) == 1 and isinstance(items[0], (list, tuple)):
        items = list(items[0])
    if len(items) > limits.DIMENSIONS:
        raise ShapeError(f"A shape has at most {limits.DIMENSIONS} sizes. Use fewer.")
    shape = tuple(values.whole(item, "A size") for item in items)
    if min(shape, default=1) < 1:
        raise ShapeError(f"Every size must be 1 or more, not {min(shape)}. Check how it is computed.")
    return shape


def _filled(fill: float, values: Values, *shape: Any) -> Any:
    whole = sizes(values, shape)
    values.budget.compute(min(math.prod(whole), 10**300))
    return np.full(whole, fill) if whole else fill


def _eye(values: Values, n: Any, m: Any = None) -> Any:
    rows, columns = sizes(values, [n, n if m is None else m])
    is_dense = max(rows, columns) <= _DENSE_EYE
    values.budget.compute(rows * columns if is_dense else 3 * max(rows, columns))
    if is_dense:
        return np.eye(rows, columns)
    return sp.eye_array(rows, columns, format="csr")


def _range(values: Values, first: Any, stop: Any = None, step: Any = 1) -> range:
    ends = [
        values.whole(end, "The end of a range") for end in ((0, first) if stop is None else (first, stop))
    ]
    stride = values.whole(step, "A step")
    if not stride:
        raise ParseError("The step of a range cannot be 0. Leave it out to count by 1.")
    return range(ends[0], ends[1], stride)


def _stored(values: Values, R: Any) -> tuple[Any, Any]:
    matrix = values.fixed(R, "The argument of stored")
    if not sp.issparse(matrix):
        raise ParseError(
            f"stored needs a sparse matrix, not {describe(R)}. For a dense one, index by R != 0."
        )
    values.budget.compute(2 * matrix.nnz)
    positions = matrix.tocoo()
    return positions.row, positions.col


def _constant(values: Values, value: Any, name: Any = None) -> Expression:
    if name is None:
        return values.operand(value)
    return Constant(values.fixed(value, "A constant"), str(name) if isinstance(name, str) else describe(name))


BUILTINS: dict[str, Callable[..., Any]] = {
    "rows": _rows,
    "cols": _cols,
    "len": _rows,
    "eye": _eye,
    "ones": functools.partial(_filled, 1.0),
    "zeros": functools.partial(_filled, 0.0),
    "range": _range,
    "stored": _stored,
    "Constant": _constant,
}


def unknown_function(name: str, defined: Iterable[str], is_value: bool) -> ParseError:
    if is_value:
        return ParseError(f"{quoted(name)} is not a function. Index it with [ ], or multiply with '*'.")
    if name == "read":
        return ParseError('read(...) belongs at the start of a data statement: data A = read("a.csv").')
    advice = suggestion(_OTHER_NAMES.get(name, name), [*defined, *ATOMS, *BUILTINS], "Define it with def.")
    return ParseError(f"Unknown function {quoted(name)}. {advice}")


_signature = functools.cache(inspect.signature)


def call(values: Values, name: str, args: list[Any], options: dict[str, Any]) -> Any:
    if name in BUILTINS:
        _bind(name, BUILTINS[name], [values, *args], options, hidden=1)
        return BUILTINS[name](values, *args, **options)
    if name == "constraint" and len(args) == 1 and isinstance(args[0], list):  # a chained comparison
        return [ATOMS[name](constraint) for constraint in constraints(values, args[0])]
    parameters = _bind(name, ATOMS[name], args, options)
    if name == "sum":
        check_sum(*args, **options)
    by_position = [p for p in parameters.values() if p.kind is not p.KEYWORD_ONLY]
    arguments = _Arguments(values, name)
    args = [arguments.convert(arg, by_position[min(k, len(by_position) - 1)]) for k, arg in enumerate(args)]
    options = {key: arguments.convert(arg, parameters[key]) for key, arg in options.items()}
    if name == "diff":  # it builds three nodes for each order
        values.budget.step(30 * sum(abs(n) for n in (*args, *options.values()) if isinstance(n, int)))
    built = ATOMS[name](*args, **options)
    return built if arguments.is_symbolic or isinstance(built, Constraint) else values.folded(built)


def call_method(values: Values, name: str, owner: Any, args: list[Any], options: dict[str, Any]) -> Any:
    if name not in METHODS:
        raise ParseError(f"Unknown method {quoted(name)}. {choices(name, METHODS)}")
    if name in ("flatten", "ravel"):
        name, args = "reshape", [-1, *args]
    elif name == "reshape" and len(args) > 1:
        args = [tuple(args)]
    return call(values, name, [owner, *args], options)


def _bind(name: str, function: Any, args: list[Any], options: dict[str, Any], hidden: int = 0) -> Any:
    signature = _signature(function)
    try:
        signature.bind(*args, **options)
    except TypeError as error:
        shown = list(signature.parameters.values())[hidden:]
        form = ", ".join(str(p.replace(annotation=p.empty)) for p in shown)
        unknown = [key for key in options if key not in signature.parameters]
        advice = suggestion(unknown[0], [p.name for p in shown]) if unknown else ""
        raise ParseError(f"{name}: {error}. {advice} Write {name}({form}).".replace("  ", " ")) from None
    return signature.parameters


def constraints(values: Values, value: Any) -> list[Constraint]:
    """A constraint or nested lists of them, as a flat list."""
    found = []
    for item in values.budget.unpack(value) if isinstance(value, (list, tuple)) else [value]:
        if isinstance(item, np.ndarray) and item.dtype == bool:
            item = bool(item.all())
        if not isinstance(item, (Constraint, bool)):
            raise ParseError(f"Expected a constraint, not {describe(item)}. Compare it with ==, <= or >=.")
        found.append(item)
    return as_constraints(found)


class _Arguments:
    """Converts each argument as the atom's signature asks, and notes whether any is more than a constant."""

    def __init__(self, values: Values, atom: str) -> None:
        self.values, self.atom, self.is_symbolic = values, atom, False

    def convert(self, value: Any, parameter: inspect.Parameter) -> Any:
        kind = parameter.annotation
        if kind == "Expression":
            return self.operand(value)
        if kind == "Sequence[Expression]":
            return [self.operand(item) for item in items_of(self.values, value)]
        if kind == "Sequence[Sequence[Expression]]" or parameter.name == "blocks":
            rows = items_of(self.values, value)
            return [[self.operand(item) for item in items_of(self.values, row)] for row in rows]
        if "Constraint" in str(kind):
            self.is_symbolic = True
            return value if kind == "Constraint" else constraints(self.values, value)
        if self.atom in ("max", "min") and parameter.name == "axis" and isinstance(value, Expression):
            return value  # the atom explains max(a, b)
        return self.values.setting(value, f"The {parameter.name} of {self.atom}")

    def operand(self, value: Any) -> Expression:
        value = self.values.numeric(value)
        self.is_symbolic |= isinstance(value, Expression)
        return self.values.operand(value)


def items_of(values: Values, value: Any) -> Iterable[Any]:
    """The items of a list, or the rows of an array."""
    if not isinstance(value, (list, tuple, range)):
        value = values.numeric(value)
    count = _rows(values, value)
    values.budget.step(count)
    if isinstance(value, (list, tuple, range)):
        return value
    return (indexed(values, value, i) for i in range(count))
