"""Warnings where an expression follows NumPy, and would mean something else in CVXPY."""

from __future__ import annotations

import dis
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

from ncmodel.errors import NcmodelWarning
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.shapes import caller_level
from ncmodel.expressions.text import text

# The frames between a user's `*` or `diag` and the check.
ON_THE_WAY = (
    "ncmodel.expressions.",
    "ncmodel.atoms.cautions",
    "ncmodel.atoms.arithmetic",
    "ncmodel.atoms.layout",
)
MAKES_A_COLUMN = ("[]", "reshape", "T", "transpose")


def author() -> FrameType | None:
    """The frame that asked for the expression; None if it is ours. Model files warn by themselves."""
    frame = sys._getframe(1)
    while (module := frame.f_globals.get("__name__", "")).startswith(ON_THE_WAY) and frame.f_back:
        frame = frame.f_back
    return None if module.startswith("ncmodel.") else frame


def warn(doubt: str) -> None:
    if doubt and author() is not None:
        warnings.warn(doubt, NcmodelWarning, stacklevel=caller_level())


def named(x: object, otherwise: str) -> str:
    """Only a leaf is named, so that the passes of a loop give one message, which Python shows once."""
    return text(x, 40) if getattr(x, "name", None) else otherwise


def looks_like_matmul(a: Expression, b: Expression) -> bool:
    """A constant matrix and a vector with variables. A column made for broadcasting is no such vector."""
    matrix, x = (b, a) if a.degree else (a, b)
    if matrix.degree or not x.degree or matrix.ndim != 2 or matrix.shape[1] == 1:
        return False
    if x.shape == matrix.shape[1:]:
        return True
    if x.shape != (matrix.shape[1], 1) or matrix.shape[0] not in (1, x.size):
        return False
    return x.written is None or not (x.written.name in MAKES_A_COLUMN or "keepdims" in x.written.options)


def is_spelled_out() -> bool:
    """NumPy hands on `array * x` as it does `numpy.multiply(array, x)`: only the caller's code differs."""
    frame = author()
    return frame is None or dis.opname[frame.f_code.co_code[frame.f_lasti]] != "BINARY_OP"


def product_doubt(a: Expression, b: Expression) -> str:
    if not looks_like_matmul(a, b):
        return ""
    left, right = (named(side, "x" if side.degree else "A") for side in (a, b))
    return (
        f"{left} * {right}, of shapes {a.shape} and {b.shape}, multiplies entry by entry. For the matrix "
        f"product, write {left} @ {right}; if this was meant, write multiply({left}, {right})."
    )


def diagonal_doubt(x: Any = None, *rest: Any, **options: Any) -> str:
    shape = getattr(x, "shape", ())
    if len(shape) != 2 or not min(shape) == 1 < max(shape):
        return ""
    return (
        f"diag of {named(x, 'a matrix')}, of shape {shape}, takes one entry, as in NumPy. "
        "For the diagonal matrix, as in CVXPY, write diag(vec(x))."
    )


def sum_doubt(x: Any = None, axis: Any = None, *rest: Any, **options: Any) -> str:
    if not (isinstance(x, list) and axis is None and any(getattr(item, "size", 1) > 1 for item in x)):
        return ""
    return (
        "sum of a list of arrays adds all their entries into one number, as in NumPy. To add the arrays, "
        "as in CVXPY, give axis=0; if the number was meant, write sum(stack(...))."
    )


DOUBTS: dict[str, Callable[..., str]] = {
    "diag": diagonal_doubt,
    "sum": sum_doubt,
}  # of the arguments as given


def check_sum(*args: Any, **options: Any) -> None:
    warn(sum_doubt(*args, **options))
