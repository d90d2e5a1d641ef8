"""The values of a model's expressions, and the conversions between them.

Numbers, arrays and sparse matrices are *plain*: arithmetic on them is done at once. They become `Constant`s
only where they meet a variable or a parameter.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import starmap
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.errors import DataError, DomainError, ParameterError, ParseError, ShapeError
from ncmodel.expressions.axes import Axis, aligned_axes, merged_axes, paired_axes
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense, is_complex, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Parameter, as_expression
from ncmodel.expressions.shapes import broadcast
from ncmodel.expressions.text import text
from ncmodel.language import limits
from ncmodel.language.budget import Budget
from ncmodel.language.data import Archive, Cells, Table
from ncmodel.language.names import AxisNames, Size, out_of_order
from ncmodel.language.wording import quoted, warn

NUMBERS = (int, float)
COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
# The nodes that leave a sparse constant sparse, if all their matrices are.
_SPARSE_NODES = {"Combination", "Multiply", "MatMul", "Transpose", "Concatenate", "Index", "Scatter", "Sum"}


def describe(value: Any) -> str:
    if isinstance(value, str):
        return f"the text {quoted(value)}"
    if isinstance(value, (Table, Archive)):
        return f"the file {value.file}"
    if isinstance(value, (list, tuple)):
        return f"a list of {len(value)}"
    if isinstance(value, Constraint):
        return f"the constraint {text(value, 60)}"
    if getattr(value, "shape", ()) and not isinstance(value, Expression):
        return f"an array of shape {value.shape}"
    return text(value, 60)


def entries(value: Any) -> int:
    """How many numbers a plain value stores."""
    if sp.issparse(value):
        return int(value.nnz + value.shape[0])
    return value.size if isinstance(value, np.ndarray) else 1


def unboxed(value: Any) -> Any:
    """NumPy's scalars as Python's."""
    return value.item() if isinstance(value, (np.generic, np.ndarray)) and not value.ndim else value


class Values:
    def __init__(self) -> None:
        self.budget = Budget()
        self._constants: dict[
            int, tuple[Any, Constant | str]
        ] = {}  # by id; holding the array keeps that unique
        self.axes = AxisNames()
        self._tables: list[Table] = []
        self._read: dict[tuple[Table | Archive, str | None], Any] = {}

    @property
    def infinities(self) -> list[str]:
        """Where tables have them."""
        return [place for table in self._tables for place in table.grid.infinities]

    def numeric(self, value: Any) -> Any:
        """A plain value or an expression."""
        if (
            isinstance(value, (int, float, complex, Expression, np.ndarray))
            or sp.issparse(value)
            or is_operator(value)
        ):
            return value
        if isinstance(value, (Table, Archive)):
            return self.numeric(self.read(value))
        if isinstance(value, Cells):
            return self.axes.give(value.numbers(), self.axes.own(value))
        if isinstance(value, range):
            self.budget.compute(len(value))
            return np.arange(value.start, value.stop, value.step)
        if isinstance(value, (list, tuple)):
            return self._stacked(value)
        advice = ""
        if isinstance(value, str):
            advice = f' A file is read by: data NAME = "{quoted(value)[1:-1]}".'
        elif isinstance(value, Constraint):
            advice = " Constraints go under 'subject to', or inside indicator(...)."
        raise ParseError(f"Expected a number, an array or an expression, not {describe(value)}.{advice}")

    def read(self, file: Table | Archive, name: str | None = None) -> Any:
        """All of a file, or one of its columns or arrays: the same object every time."""
        if (file, name) not in self._read:
            if isinstance(file, Archive):
                value = unboxed(file.whole() if name is None else file.member(name))
                self.admit(value)
            elif name is None:
                value = self.axes.give(file.whole(), file.axes)
            else:
                value = self.columns(file, file.find(name))
            self._read[file, name] = value
            label = self._constants.get(id(file), (None, None))[1]
            if name is None and isinstance(label, str):
                self.name(value, label)
        return self._read[file, name]

    def columns(self, table: Table, which: int | list[int]) -> Any:
        if isinstance(which, int):
            return self.axes.give(table.columns(which), table.axes[:1])
        self.budget.compute(table.shape[0] * len(which))
        return self.axes.give(table.columns(which), (table.axes[0], table.column_labels(which)))

    def admit(self, data: Any) -> None:
        size = math.prod(getattr(data, "shape", ()))
        self._tables += [data] if isinstance(data, Table) else []
        self.axes.sources += isinstance(data, Table)
        self.budget.admit_data(entries(data) if sp.issparse(data) else 0 if is_operator(data) else size, size)

    def _stacked(self, items: list[Any] | tuple[Any, ...]) -> Any:
        self.budget.step(len(items))
        rows = [self.numeric(item) for item in items]
        if any(isinstance(row, Expression) for row in rows):
            return as_expression([self.operand(row) for row in rows])
        shapes = list(dict.fromkeys(getattr(row, "shape", ()) for row in rows))
        if len(shapes) > 1:
            raise ShapeError(
                f"The items of this list differ in shape: {shapes[0]} and {shapes[1]}. "
                "Give each row the same length, or join them with hstack."
            )
        self.budget.compute(len(rows) * math.prod(shapes[0] if shapes else ()))
        stacked = np.array([row if isinstance(row, (int, float, np.ndarray)) else dense(row) for row in rows])
        return self.axes.give(stacked, (None, *self.axes.own(rows[0]))) if rows else stacked

    def name(self, value: Any, name: str) -> None:
        """Have plans and errors call an array by this name. A declared name, once given, stays."""
        shape: tuple[int, ...] = getattr(value, "shape", ())
        if isinstance(value, Archive) or (shape and not isinstance(value, Expression)):
            known = self._constants.get(id(value), (None, "?"))[1]
            if isinstance(known, str) and known and not known.isidentifier():
                self._constants[id(value)] = value, name

    def operand(self, value: Any) -> Expression:
        """The value as an expression. A named array is one constant, however often it is used."""
        if isinstance(value, (Table, Archive)):
            value = self.read(value)
        known = self._constants.get(id(value), (None, ""))[1]
        if isinstance(known, Constant):
            return known
        data = self.numeric(value)
        if isinstance(data, Expression):
            return data
        if not isinstance(data, NUMBERS):
            self.budget.compute(0, entries(data))
        constant = Constant(data, known or None)
        if constant.shape:
            self.axes.give(constant, self.axes.own(data))
        if id(value) in self._constants:
            self._constants[id(value)] = value, constant
        return constant

    def fixed(self, value: Any, role: str) -> Any:
        """A plain value. A parameter stands for the value that it has now."""
        if isinstance(value, Constraint) and value.relation in COMPARISONS:
            return self.compare(value.relation, *(self.fixed(side, role) for side in value.args))
        value = self.numeric(value)
        if not isinstance(value, Expression):
            return value
        if value.degree:
            raise ParseError(f"{role} cannot depend on a variable, as {text(value, 60)} does. Use a number.")
        return self.folded(value)

    def whole(self, value: Any, role: str) -> int:
        number = value if type(value) is int else self.fixed(value, role)
        if isinstance(number, bool) or not isinstance(number, NUMBERS) or number % 1 or math.isinf(number):
            raise ParseError(f"{role} must be a whole number, not {describe(number)}. To round down, use //.")
        if abs(number) >= 2**62:
            raise ParseError(f"{role} of {number:.3g} is past every limit. Use a smaller number.")
        return int(number)

    def setting(self, value: Any, role: str) -> Any:
        """An argument such as an axis, a shape or a word, as Python code would pass it."""
        if value is None or isinstance(value, (str, bool)):
            return value
        if isinstance(value, (list, tuple)):
            self.budget.step(len(value))
            return type(value)(self.setting(item, role) for item in value)
        value = int(value) if isinstance(value, Size) else self.fixed(value, role)
        if isinstance(value, np.ndarray) and value.ndim == 1 and value.size <= limits.DIMENSIONS:
            return self.setting(tuple(value.tolist()), role)
        return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value

    def compare(self, relation: str, left: Any, right: Any) -> Any:
        if relation not in ("==", "!="):
            require_real(relation, left, right)
        if isinstance(left, NUMBERS) and isinstance(right, NUMBERS):
            return unboxed(COMPARISONS[relation](left, right))
        mask = unboxed(COMPARISONS[relation](*self.broadcastable(relation, left, right)))
        return self.named_like(mask, left, right)

    def named_like(self, result: Any, *operands: Any) -> Any:
        """The result of an entrywise operation, with the names that its operands have."""
        named = [(operand.shape, axes) for operand in operands if (axes := self.axes.own(operand))]
        self._doubt_order(aligned_axes(named))
        return self.axes.give(result, merged_axes(result.shape, named)) if named else result

    def _doubt_order(self, pairs: Iterable[tuple[Axis, Axis]]) -> None:
        if self.axes.may_clash and (message := next(filter(None, starmap(out_of_order, pairs)), "")):
            warn(message)

    def broadcastable(self, symbol: str, *operands: Any) -> list[Any]:
        """Plain operands as dense arrays, once their combination is known to fit and is paid for."""
        shapes = [getattr(operand, "shape", ()) for operand in operands]
        if len(set(shapes) - {()}) > 1:
            shapes = [broadcast(symbol, [self.operand(operand) for operand in operands])]
        self.budget.compute(max(map(math.prod, shapes)))
        return [dense(operand) for operand in operands]

    def folded(self, expression: Expression) -> Any:
        """The value of an expression with no variables, each node paid for before it is computed."""
        computed: dict[Expression, Any] = {}
        for node in walk([expression]):
            args = [computed[arg] for arg in node.args]
            if args:
                self.budget.step(1)
                self.budget.compute(*_cost(node, args))
            computed[node] = node.evaluate_data(*args)
            if computed[node] is None and isinstance(node, Parameter):
                raise ParameterError(f"The parameter {node} has no value. Give it one, or use --set.", node)
        value = computed[expression]
        if value is None:
            raise DataError(f"{text(expression, 60)} has no value.")
        if expression.args and not is_operator(value):
            require_finite(value.data if sp.issparse(value) else value, text(expression, 60))
        self._doubt_order(pair[1:] for pair in paired_axes([expression], self.axes.own))
        if expression.args and isinstance(value, np.ndarray) and value.ndim:
            self.axes.give(value, self.axes.of(expression))
        return unboxed(value)


def require_real(symbol: str, *operands: object) -> None:
    if any(map(is_complex, operands)):
        raise ParseError(
            f"'{symbol}' needs real numbers, and one here is complex. Take its real, imag or abs."
        )


def require_finite(value: Any, what: str) -> None:
    if not np.isfinite(value).all():
        raise DomainError(
            f"{what} is not a finite number: it overflows, divides by zero, or leaves a function's domain. "
            "Check the numbers in it."
        )


def _cost(node: Any, args: list[Any]) -> tuple[float, float]:
    """The entries that computing a node makes, and the further work that it takes."""
    kind, stored = type(node).__name__, [entries(arg) for arg in args]
    sparse = [sp.issparse(arg) or is_operator(arg) for arg in args]
    if kind == "MatMul" and all(map(sp.issparse, args)):
        per_column = np.bincount(args[0].tocsr().indices, minlength=args[0].shape[1]).astype(float)
        products = float(per_column @ np.diff(args[1].tocsr().indptr))
        return min(products, node.size), products
    if kind == "MatMul":
        products = min(stored[0] * math.prod(args[1].shape[1:]), stored[1] * math.prod(args[0].shape[:-1]))
        return node.size, products / limits.PRODUCTS_PER_ENTRY + sum(stored)
    if kind == "Einsum":
        lengths = {
            c: n
            for word, x in zip(node.inputs, args, strict=True)
            for c, n in zip(word, x.shape, strict=True)
        }
        return max(node.size, *(arg.size for arg in node.args)), math.prod(lengths.values()) / 5
    if kind == "Scatter" or (any(sparse) and kind in _SPARSE_NODES and _stays_sparse(kind, node, sparse)):
        return min(node.size, sum(stored) + max(node.shape, default=1)), 0
    made = max(
        [node.size] + [arg.size for arg, is_sparse in zip(node.args, sparse, strict=True) if is_sparse]
    )
    if kind in ("SingularValues", "Eigenvalues"):
        return made, node.args[0].size * min(node.args[0].shape) / 5
    if (inverted := getattr(node, "inverts", None)) is not None:
        return made, sum(arg.size for arg in node.args) * node.args[inverted].shape[-1] / 5
    return made, 0 if kind == "Index" else sum(stored)


def _stays_sparse(kind: str, node: Expression, sparse: list[bool]) -> bool:
    fills = [is_sparse and arg.shape == node.shape for arg, is_sparse in zip(node.args, sparse, strict=True)]
    return all(fills) if kind == "Combination" else any(fills) if kind == "Multiply" else True
