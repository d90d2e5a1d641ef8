"""The base of every node, with NumPy's operators."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from ncmodel.arrays import Array, Shape, refuse_masked
from ncmodel.errors import ShapeError, UsageError
from ncmodel.expressions.axes import Axes, value_as_pandas
from ncmodel.expressions.data import COPY_BELOW, dense
from ncmodel.expressions.foreign import YieldedTo
from ncmodel.expressions.graph import DEEP, store_first, walk
from ncmodel.expressions.latex import notebook_latex
from ncmodel.expressions.numpy_calls import NOT_EQUAL, STRICT, as_object_array, by_numpy_names, call_numpy
from ncmodel.expressions.partitioned import any_partitioned, refuse_dask
from ncmodel.expressions.registry import ATOMS, EVALUATORS, OPERATORS
from ncmodel.expressions.text import Written, text
from ncmodel.linalg.lowrank import LowRank
from ncmodel.spellings import EXPRESSION, explains


def forward_operator(symbol: str) -> Callable[[Any, Any], Expression]:
    return lambda self, other: OPERATORS[symbol](self, other)


def reflected_operator(symbol: str) -> Callable[[Any, Any], Expression]:
    return lambda self, other: OPERATORS[symbol](other, self)


def relation(symbol: str) -> Callable[[Any, Any], Any]:
    return forward_operator(symbol)


def atom_method(name: str) -> Callable[..., Expression]:
    return lambda self, *args, **options: ATOMS[name](self, *args, **options)


def numpy_method(name: str) -> Callable[..., Expression]:
    return lambda self, *args, **options: getattr(np, name)(self, *args, **options)


def refusal(message: str) -> Callable[..., Any]:
    def refuse(self: Any, *args: Any) -> None:
        raise UsageError(message, self)

    return refuse


@explains(EXPRESSION)
class Expression:
    """A real or complex array that depends on variables and parameters."""

    shape: Shape
    args: tuple[Expression, ...] = ()
    degree: float = 0  # as a polynomial in the variables; infinite if it is none
    depth: int = 0
    is_smooth: bool = True  # no nonsmooth atom of a variable lies below
    has_parameters: bool = False
    complex_valued: bool = False
    has_complex: bool = False  # it, or a node below it, is complex-valued
    conjugates: bool = False  # it relates numbers to their conjugates
    is_polynomial: ClassVar[bool] = False  # in the real and imaginary parts of its arguments
    written: Written | None = None
    axis_labels: Axes = ()  # names that were given to its positions
    origin: Expression | None = None  # the user's node, on one that the compiler rebuilt
    opaque: ClassVar[bool] = False  # its value does not follow from its arguments' values

    __array_priority__ = 100
    __pandas_priority__ = 5000

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def value(self) -> Any:
        """The value at the variables' current values; None while one of them has none."""
        values: dict[Expression, Any] = {}
        order = walk([self], lambda node: node.opaque)
        if any_partitioned(order):
            values = EVALUATORS["dask_sums"](order)
            order = walk([self], lambda node: node.opaque or node in values)
        with np.errstate(all="ignore"):
            for node in order:
                if node in values:
                    data = values[node]
                else:
                    data = node.evaluate_data(*(() if node.opaque else (values[arg] for arg in node.args)))
                if data is None:
                    return None
                values[node] = data
        data = values[self]
        return dense(data) if isinstance(data, LowRank) else data if self.shape else dense(data)[()]

    to_pandas = value_as_pandas

    def evaluate_data(self, *args: Any) -> Any:
        """The value from the arguments' values, which may be sparse, factored or linear operators."""
        raise NotImplementedError

    def label(self) -> str:
        return type(self).__name__.lower()

    def __str__(self) -> str:
        return text(self, 2000)

    def __repr__(self) -> str:
        return f"Expression({text(self)}, shape={self.shape})"

    def _repr_latex_(self) -> str:
        return notebook_latex(self)

    __add__, __radd__ = forward_operator("+"), reflected_operator("+")
    __sub__, __rsub__ = forward_operator("-"), reflected_operator("-")
    __mul__, __rmul__ = forward_operator("*"), reflected_operator("*")
    __truediv__, __rtruediv__ = forward_operator("/"), reflected_operator("/")
    __matmul__, __rmatmul__ = forward_operator("@"), reflected_operator("@")
    __pow__, __rpow__ = forward_operator("**"), reflected_operator("**")
    __rshift__ = __rlshift__ = relation(">>")
    __lshift__ = __rrshift__ = relation("<<")
    __le__, __ge__, __eq__ = relation("<="), relation(">="), relation("==")
    __abs__ = atom_method("abs")
    __hash__ = object.__hash__
    sum, mean, prod = atom_method("sum"), atom_method("mean"), atom_method("prod")
    max, min, cumsum = atom_method("max"), atom_method("min"), atom_method("cumsum")
    trace, diagonal, dot = numpy_method("trace"), numpy_method("diagonal"), numpy_method("dot")
    var, std, clip = numpy_method("var"), numpy_method("std"), numpy_method("clip")
    squeeze, swapaxes = numpy_method("squeeze"), numpy_method("swapaxes")
    take, repeat = numpy_method("take"), numpy_method("repeat")

    __lt__ = __gt__ = refusal(STRICT)
    __ne__ = refusal(NOT_EQUAL)
    __xor__ = __rxor__ = refusal("^ is not a power in Python: write x**2.")
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __round__ = refusal(
        "//, % and round jump, and a model must be continuous. After a solve, apply them to .value."
    )
    __setitem__ = refusal("Expressions cannot be assigned to: fix entries by a constraint, x[0] == 1.")

    def __getitem__(self, key: Any) -> Expression:
        if type(key) is not int:
            key = tuple(map(own_index, key)) if isinstance(key, tuple) else own_index(key)
        entries: Expression = OPERATORS["[]"](self, key)
        return entries

    def __neg__(self) -> Any:
        return OPERATORS["negate"](self)

    def __pos__(self) -> Expression:
        return self

    @property
    def T(self) -> Any:
        return OPERATORS["T"](self)

    @property
    def H(self) -> Any:
        return ATOMS["conj"](self).T

    real, imag = property(atom_method("real")), property(atom_method("imag"))
    conj = conjugate = atom_method("conj")

    def transpose(self, *axes: Any) -> Any:
        return ATOMS["transpose"](self, axes[0] if len(axes) == 1 else axes) if axes else self.T

    def reshape(self, *shape: Any, order: str = "C") -> Any:
        options = {} if order == "C" else {"order": order}
        return ATOMS["reshape"](self, shape[0] if len(shape) == 1 else shape, **options)

    def flatten(self, order: str = "C") -> Any:
        return self.reshape(-1, order=order)

    ravel = flatten

    def __len__(self) -> int:
        if not self.shape:
            raise UsageError(f"{text(self)} is a scalar: it has no length and no entries.", self)
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        raise UsageError(f"{text(self)} has no truth value; its .value has, after a solve.", self)

    def __float__(self) -> float:
        raise UsageError(
            f"{text(self)} is an expression, not a number. Use ncmodel's or NumPy's functions on it "
            "(not math's), hstack to collect expressions, and .value to read it after a solve.",
            self,
        )

    def __int__(self) -> int:
        return int(float(self))  # raises

    def __format__(self, spec: str) -> str:
        return format(float(self) if spec.endswith((*"deEfFgG%",)) else str(self), spec)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if dtype is not None and np.dtype(dtype) != object:
            float(self)  # raises
        return as_object_array(self)

    @YieldedTo
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if options and options.get("out", [None])[0] is inputs[0]:  # array += expression
            del options["out"]
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return call_numpy(name, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call_numpy(function.__name__, *by_numpy_names(function, args, options))

    def __getstate__(self) -> Any:
        return store_first(self) if self.depth > DEEP else None, self.__dict__

    def __setstate__(self, state: Any) -> None:
        self.__dict__.update(state[1])


def own_index(part: Any) -> Any:
    """A copy, since the index is printed and saved as it was written, and its buffer may be reused."""
    if type(part) is int:
        return part
    refuse_dask(part, "An index")
    refuse_masked(part, "An index")
    is_small = isinstance(part, list) or (isinstance(part, np.ndarray) and part.size < COPY_BELOW)
    return part.copy() if is_small else part


def as_shape(shape: Any) -> Shape:
    sizes = tuple(shape) if isinstance(shape, (tuple, list)) else (shape,)
    if not all(isinstance(n, (int, np.integer)) and not isinstance(n, bool) and n > 0 for n in sizes):
        given = repr(shape) if isinstance(shape, float) else text(shape)
        raise ShapeError(f"A shape is a positive integer or a tuple of them, not {given}.")
    return tuple(int(n) for n in sizes)
