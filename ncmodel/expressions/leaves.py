"""Variables, parameters and constants."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape, refuse_masked
from ncmodel.errors import DataError, DomainError, ShapeError, UsageError
from ncmodel.expressions.attributes import check_value, require_square
from ncmodel.expressions.axes import labelled_shape
from ncmodel.expressions.data import dense, describe_first, is_complex, is_operator, read_numbers
from ncmodel.expressions.expression import Expression, as_shape
from ncmodel.expressions.labels import Labels, labels_of
from ncmodel.expressions.partitioned import is_dask, refuse_dask
from ncmodel.expressions.registry import ATOMS
from ncmodel.expressions.text import data_label, printable, text
from ncmodel.linalg.lowrank import LowRank
from ncmodel.spellings import option_message

serials = itertools.count(1)
OBJECT = np.dtype(object)


class Constant(Expression):
    """A number, an array, a sparse matrix, a pandas object or a SciPy `LinearOperator`."""

    labels: Labels | None = None

    def __init__(self, value: Any, name: str | None = None) -> None:
        self.name = name
        self.data, self.is_finite = read_numbers(value, f"The data {name}" if name else "The data")
        self.shape: Shape = tuple(map(int, self.data.shape)) if self.data.shape else ()
        if labels := labels_of(value):
            self.labels = labels
        if type(self.data) is not np.float64 and is_complex(self.data):
            self.complex_valued = self.has_complex = True

    @cached_property
    def transposed(self) -> Any:
        return self.data.T

    def evaluate_data(self, *args: Any) -> Any:
        return self.data

    def label(self) -> str:
        return self.name or data_label(self.data)

    def require_finite(self) -> None:
        if not self.is_finite:
            where = describe_first(self.data, np.isinf, "infinity")
            name = f"The data {self.name}" if self.name else "The data"
            raise DataError(f"{name} {where}; only a bound may be infinite.", self)


class Named(Expression):
    """A leaf whose value can be set."""

    prefix = ""
    hermitian = imaginary = False

    def __init__(self, shape: Any, name: str | None) -> None:
        if name is not None and not isinstance(name, str):
            raise UsageError(f"A name is a string, not {name!r}. A matrix's shape is one tuple: (m, n).")
        shape, self.axis_labels = labelled_shape(shape)
        self.shape = as_shape(shape)
        self.serial = next(serials)
        self.name = name or f"{self.prefix}{self.serial}"
        self.stored: Any = None

    def declare(
        self,
        nonneg: bool,
        nonpos: bool,
        pos: bool,
        neg: bool,
        symmetric: bool,
        PSD: bool,
        NSD: bool,
        diag: bool,
    ) -> None:
        """Set the attributes, with the weaker ones that follow from them."""
        self.pos, self.neg, self.nonneg, self.nonpos = pos, neg, nonneg or pos, nonpos or neg
        self.PSD, self.NSD, self.diag, self.symmetric = PSD, NSD, diag, symmetric or PSD or NSD or diag
        require_square(self, printable(self.name))

    def declare_complex(self, hermitian: bool, imaginary: bool) -> None:
        """After the other attributes. A complex matrix that is semidefinite is Hermitian, not symmetric."""
        self.complex_valued = self.has_complex = True
        self.conjugates = self.hermitian = hermitian or self.PSD or self.NSD
        self.imaginary, self.symmetric = imaginary, self.symmetric and not self.hermitian
        for option in ("nonneg", "nonpos", "bounds", "diag", *["hermitian"] * imaginary):
            if getattr(self, option, None):
                raise DataError(
                    f"{self} is {'imaginary' if imaginary else 'complex'}, so it cannot be given {option}. "
                    "State that by a constraint, on its real, imag or abs."
                )
        require_square(self, printable(self.name))

    def structured(self, value: Any) -> Any:
        """The nearest array with the symmetry that this leaf declares."""
        if self.hermitian or self.symmetric:
            value = (value + (value.T.conj() if self.hermitian else value.T)) / 2
        return (value - value.conj()) / 2 if self.imaginary else value

    def evaluate_data(self, *args: Any) -> Any:
        return self.stored

    def label(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, name={self.name!r})"

    def read(self, value: Any) -> tuple[Any, bool]:
        """A private copy of the value in this leaf's shape, and whether it is finite."""
        what = f"The value of {printable(self.name)}"
        refuse_dask(value, what)
        data, finite = read_numbers(value, what)
        if is_complex(data) and not self.complex_valued:
            raise DataError(f"{what} is complex. Declare it with complex=True, or give the real part.", self)
        if self.complex_valued and not is_operator(data):
            data = data.astype(complex, copy=False)
        if data.shape == self.shape:
            return data.copy() if hasattr(data, "copy") else data, finite
        if data.shape == () or (self.size == 1 and data.size == 1):
            return np.full(self.shape, dense(data).item())[()], finite
        raise ShapeError(f"{what} must have shape {self.shape}, not {data.shape}.", self)


class Parameter(Named):
    """Data that may change between solves."""

    prefix = "param"
    has_parameters = True
    labels: Labels | None = None

    def __init__(
        self,
        shape: Any = (),
        name: str | None = None,
        *,
        value: Any = None,
        nonneg: bool = False,
        nonpos: bool = False,
        pos: bool = False,
        neg: bool = False,
        symmetric: bool = False,
        PSD: bool = False,
        NSD: bool = False,
        diag: bool = False,
        complex: bool = False,
        hermitian: bool = False,
        imag: bool = False,
        **unsupported: Any,
    ) -> None:
        super().__init__(shape, name)
        for option in unsupported:
            raise UsageError(option_message("Parameter", option, Parameter))
        self.declare(nonneg, nonpos, pos, neg, symmetric, PSD, NSD, diag)
        if complex or hermitian or imag:
            self.declare_complex(hermitian, imag)
        self.value = value

    @property
    def value(self) -> Any:
        return self.stored

    @value.setter
    def value(self, value: Any) -> None:
        data = None if value is None else self.read(value)[0]
        if data is not None:
            check_value(self, printable(self.name), data)
            data = self.structured(data) if self.complex_valued and not is_operator(data) else data
        self.stored, self.labels = data, labels_of(value)


def discrete_refusal(kind: str) -> str:
    return (
        f"{kind} variables are not supported: all are continuous. Some 0-1 switches have exact rewrites: "
        "count_nonzero(x) for how many entries are in use, cost @ sign(abs(x)) for their fixed costs, and "
        "minimum(f, g) <= 0 for either f <= 0 or g <= 0. Dropping the option changes the answer."
    )


class Variable(Named):
    """An unknown. `value` is the start before a solve and the answer after; `start` keeps the former."""

    prefix = "var"
    degree = 1

    def __init__(
        self,
        shape: Any = (),
        name: str | None = None,
        *,
        value: Any = None,
        nonneg: bool = False,
        nonpos: bool = False,
        bounds: Any = None,
        symmetric: bool = False,
        PSD: bool = False,
        pos: bool = False,
        neg: bool = False,
        NSD: bool = False,
        diag: bool = False,
        complex: bool = False,
        hermitian: bool = False,
        imag: bool = False,
        **unsupported: Any,
    ) -> None:
        super().__init__(shape, name)
        for option, given in unsupported.items():
            if option not in ("integer", "boolean"):
                raise UsageError(option_message("Variable", option, Variable))
            if np.any(given):
                raise DataError(discrete_refusal(option))
        self.declare(nonneg, nonpos, pos, neg, symmetric, PSD, NSD, diag)
        self.bounds = None if bounds is None else self.read_bounds(bounds)
        if complex or hermitian or imag:
            self.declare_complex(hermitian, imag)
        self.start: Array | None = None
        self.factored: LowRank | None = None
        self.value = value

    def read_bounds(self, bounds: Any) -> tuple[Expression | None, Expression | None]:
        if not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise ShapeError(f"The bounds of {self} must be a pair (lower, upper); either may be None.")
        ends: list[Expression | None] = []
        for end, missing in zip(bounds, (-np.inf, np.inf), strict=True):
            if isinstance(end, (list, tuple)):
                end = [missing if entry is None else entry for entry in end]
            bound = None if end is None else as_expression(end)
            if bound is not None and bound.complex_valued:
                raise DataError(f"A bound of {self} is complex, and complex numbers have no order.", bound)
            if bound is not None and bound.degree:
                raise UsageError(f"The bounds of {self} depend on a variable: write them as constraints.")
            if bound is not None and not fits(bound.shape, self.shape):
                raise ShapeError(f"{self} has shape {self.shape}, but a bound has shape {bound.shape}.")
            ends.append(bound)
        lower, upper = ends
        numeric = isinstance(lower, Constant) and isinstance(upper, Constant)
        if numeric and np.any(dense(lower.data) > dense(upper.data)):  # type: ignore[union-attr]
            raise DomainError(f"A lower bound of {self} is above its upper bound.")
        return lower, upper

    @property
    def value(self) -> Any:
        if self.stored is None and self.factored is not None:
            self.stored = self.factored.dense()
        return self.stored

    @value.setter
    def value(self, value: Any) -> None:
        start = None
        if value is not None:
            data, finite = self.read(value)
            if not finite:
                raise DataError(f"The value of {self} {describe_first(data, np.isinf, 'infinity')}.", self)
            start = dense(data)
        self.start = start
        self.set_answer(None if start is None else start.copy())

    @property
    def factors(self) -> tuple[Array, Array, Array] | None:
        """(U, s, Vt) of an answer that was found in low-rank form, else None."""
        return None if self.factored is None else (self.factored.U, self.factored.s, self.factored.Vt)

    def undeclared_twin(self) -> Variable:
        """A new variable in the same space, with no bounds."""
        field = {"complex": self.complex_valued, "hermitian": self.hermitian, "imag": self.imaginary}
        return Variable(self.shape, self.name, symmetric=self.symmetric, **field)

    def entry_name(self, index: int) -> str:
        """Of the entry at this flat position."""
        return text(self[tuple(map(int, np.unravel_index(index, self.shape)))] if self.shape else self)

    def as_stated(self, value: Array | LowRank) -> Array | LowRank:
        """A value of this variable, in the terms of the one that the user declared."""
        return value

    def set_answer(self, answer: Array | LowRank | None) -> None:
        """Set the value, and leave the user's start alone."""
        if isinstance(answer, LowRank):
            self.stored, self.factored = None, answer
        else:
            self.stored, self.factored = None if answer is None else answer[()], None

    def evaluate_data(self, *args: Any) -> Any:
        return self.factored if self.stored is None else self.stored


def fits(shape: Shape, into: Shape) -> bool:
    return len(shape) <= len(into) and all(a in (1, b) for a, b in zip(shape[::-1], into[::-1], strict=False))


def as_expression(item: Any) -> Expression:
    """An expression as it is, a (nested) list with expressions in it stacked, and other data a constant."""
    if isinstance(item, Expression):
        return item
    if isinstance(item, (float, int)):
        return Constant(item)
    if getattr(item, "dtype", None) == OBJECT and hasattr(item, "tolist") and holds_expression(item.tolist()):
        refuse_masked(item)
        return as_expression(item.tolist())
    if isinstance(item, (list, tuple)) and holds_expression(item):
        stacked: Expression = ATOMS["stack"](item)
        return stacked
    if hasattr(item, "relation"):
        raise UsageError(
            f"{item} is a constraint, not an expression: put it in the list of constraints.", item
        )
    if hasattr(item, "__next__"):
        raise UsageError("A generator is not an expression: make it a list, or add it with Python's sum().")
    return Constant(item)


def holds_expression(item: Any) -> bool:
    if isinstance(item, np.ndarray) and item.dtype == OBJECT:
        item = item.tolist()
    if isinstance(item, (list, tuple)):
        return any(not isinstance(entry, (float, int)) and holds_expression(entry) for entry in item)
    return isinstance(item, Expression) or is_dask(item)


def scalar_of(node: Expression) -> float | None:
    """The number that a real scalar constant holds."""
    if isinstance(node, Constant) and not node.shape and not node.complex_valued:
        return float(node.data)
    return None
