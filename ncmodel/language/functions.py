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
from ncmodel.errors import ParseError, ShapeError
from ncmodel.expressions.axes import AxisLabels, Repeated
from ncmodel.expressions.constraints import Constraint, as_constraints
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.language import limits
from ncmodel.language.data import Cells
from ncmodel.language.names import Size, as_names, is_word, texts_in, unpacked
from ncmodel.language.operations import indexed, sizes_of
from ncmodel.language.values import Values, describe
from ncmodel.language.wording import choices, quoted, suggestion

METHODS = ("sum", "mean", "prod", "max", "min", "cumsum", "trace", "reshape", "flatten", "ravel", "conj")
_DENSE_EYE = 2000
_OTHER_NAMES = {"ln": "log", "arctan": "atan", "arcsin": "asin", "dot": "vdot", "softplus": "logistic"}
_OTHER_NAMES |= {"relu": "pos", "size": "len", "length": "len", "arange": "range", "pow": "power"}
_OTHER_NAMES |= {"arccos": "acos", "arctan2": "atan2", "arcsinh": "asinh", "arctanh": "atanh"}


def _side(values: Values, x: Any, axis: int) -> int:
    shape = sizes_of(values, x)
    if not shape:
        raise ShapeError(f"{describe(x)} is a scalar: it has no rows or columns. Pass a vector or a matrix.")
    return shape[axis] if axis < len(shape) else 1


def _rows(values: Values, x: Any) -> int:
    if isinstance(x, (list, tuple, range)):
        return Size.of(len(x), functools.partial(as_names, x))
    return _side(values, x, 0)


def _cols(values: Values, x: Any) -> int:
    return _side(values, x, 1)


def labelled_sizes(values: Values, given: list[Any]) -> tuple[int | AxisLabels, ...]:
    """A declared shape, with labels in place of the sizes that have them."""
    items = list(given[0]) if len(given) == 1 and _is_shape(given[0]) else given
    labels = [item.labels() if isinstance(item, Size) else as_names(item) for item in items]
    shape = sizes(values, [tuple(len(x.keys) if x else item for item, x in zip(items, labels, strict=True))])
    return tuple(names or size for size, names in zip(shape, labels, strict=True))


def _is_shape(value: Any) -> bool:
    return isinstance(value, (list, tuple)) and not any(map(is_word, value))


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
    counted = range(ends[0], ends[1], stride)
    if isinstance(size := first if stop is None else stop, Size) and min(ends[0], stride) >= 0:
        values.axes.ranges[id(counted)] = counted, size
    return counted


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


def _unique(values: Values, x: Any) -> Any:
    """Text in the order in which it first comes, or numbers from the smallest."""
    if (words := texts_in(x)) is None or (isinstance(x, Cells) and not x.is_text):
        numbers = dense(values.fixed(x, "The argument of unique"))
        values.budget.compute(numbers.size)
        return np.unique(numbers)
    values.budget.compute(len(words))
    first = {word: k for k, word in reversed(list(enumerate(words)))}
    return (
        Cells(x.table, x.places.ravel()[sorted(first.values())])
        if isinstance(x, Cells)
        else list(dict.fromkeys(words))
    )


def _names(values: Values, names: Any, title: Any = "") -> Size:
    """A size with these names. A saved model keeps a long list among its arrays."""
    words = unpacked(names) if isinstance(names, np.ndarray) else texts_in(names)
    if not words or not isinstance(title, str):
        raise ParseError('Names takes a list of text, and a title if any: Names(["Corn", "Barley"], "feed").')
    values.budget.compute(len(words))
    labels = AxisLabels(words, title)
    return Size.of(len(words), labels.labels)


def _named(values: Values, value: Any, *axes: Any) -> Any:
    """The value with names, or None, for each axis. A list of constraints has one axis."""
    labels = tuple(axis.labels() if isinstance(axis, Size) else as_names(axis) for axis in axes)
    is_list = isinstance(value, list) and any(isinstance(item, Constraint) for item in value)
    if not (is_list or isinstance(value, Constraint)):
        value = values.numeric(value)
    shape = (len(value),) if is_list else getattr(value, "shape", ())
    if len(labels) != len(shape) or any(x and len(x.keys) != n for x, n in zip(labels, shape, strict=True)):
        raise ShapeError(f"Named needs names, or None, for each axis of the shape {shape}.")
    if is_list:
        value = Repeated(value)
        value.labels = labels[0]
    elif isinstance(value, (Expression, Constraint)):
        vars(value)["axis_labels"] = labels
    return values.axes.give(value.view(), labels) if isinstance(value, np.ndarray) else value


BUILTINS: dict[str, Callable[..., Any]] = {
    "rows": _rows,
    "cols": _cols,
    "len": _rows,
    "eye": _eye,
    "ones": functools.partial(_filled, 1.0),
    "zeros": functools.partial(_filled, 0.0),
    "range": _range,
    "stored": _stored,
    "unique": _unique,
    "Constant": _constant,
    "Names": _names,
    "Named": _named,
}


def unknown_name(name: str, known: list[str], defined: Iterable[str], later_line: int | None) -> ParseError:
    advice = suggestion(name, [*known, "pi", "inf", "True", "False", "None"])
    if later_line is not None:
        advice = f"It is declared later, on line {later_line}; move that line up."
    elif name in ("np", "nc", "cp", "numpy"):
        advice = "Call functions with no prefix, as in exp(x)."
    elif name[-1] in "²³":
        advice = f"Did you mean {name[:-1]}^{'²³'.index(name[-1]) + 2}?"
    elif name in ATOMS or name in BUILTINS or name in defined:
        advice = f"{advice} As a function it needs arguments: {name}(...).".lstrip()
    return ParseError(f"Unknown name {quoted(name)}. {advice or 'Declare it with data, param, var or let.'}")


def unknown_function(name: str, defined: Iterable[str], is_value: bool) -> ParseError:
    if is_value:
        return ParseError(f"{quoted(name)} is not a function. Index it with [ ], or multiply with '*'.")
    if name == "read":
        return ParseError('read(...) belongs at the start of a data statement: data A = read("a.csv").')
    if name == "zip":
        return ParseError("Unknown function 'zip'. Loop over positions: a[i] * b[i] for i in range(len(a)).")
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
    if not isinstance(value, (list, tuple, range, Cells)):
        value = values.numeric(value)
    count = _rows(values, value)
    values.budget.step(count)
    if isinstance(value, (list, tuple, range)):
        return value
    return (indexed(values, value, i) for i in range(count))
