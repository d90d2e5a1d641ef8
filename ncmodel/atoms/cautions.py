"""Warnings where an expression follows NumPy, and would mean something else in CVXPY."""

from __future__ import annotations

import dis
import sys
import warnings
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
    """The frame that asked for the expression; None if that was an atom or the compiler."""
    frame = sys._getframe(1)
    while (module := frame.f_globals.get("__name__", "")).startswith(ON_THE_WAY) and frame.f_back:
        frame = frame.f_back
    return None if module.startswith("ncmodel.") and not module.startswith("ncmodel.language") else frame


def warn(message: str) -> None:
    if author() is not None:
        warnings.warn(message, NcmodelWarning, stacklevel=caller_level())


def named(x: Expression, otherwise: str) -> str:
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


def check_product(a: Expression, b: Expression) -> None:
    if looks_like_matmul(a, b):
        left, right = (named(side, "x" if side.degree else "A") for side in (a, b))
        warn(
            f"{left} * {right}, of shapes {a.shape} and {b.shape}, multiplies entry by entry. For the matrix "
            f"product, write {left} @ {right}; if this was meant, write multiply({left}, {right})."
        )


def is_spelled_out() -> bool:
    """NumPy hands on `array * x` as it does `numpy.multiply(array, x)`: only the caller's code differs."""
    frame = author()
    return frame is None or dis.opname[frame.f_code.co_code[frame.f_lasti]] != "BINARY_OP"


def check_diagonal(x: Expression) -> None:
    if x.ndim == 2 and min(x.shape) == 1 < x.size:
        warn(
            f"diag of {named(x, 'a matrix')}, of shape {x.shape}, takes one entry, as in NumPy. "
            "For the diagonal matrix, as in CVXPY, write diag(vec(x))."
        )


def check_sum(x: Any = None, axis: Any = None, *rest: Any, **options: Any) -> None:
    """Given the arguments before they become expressions."""
    if isinstance(x, list) and axis is None and any(getattr(item, "size", 1) > 1 for item in x):
        warn(
            "sum of a list of arrays adds all their entries into one number, as in NumPy. To add the arrays, "
            "as in CVXPY, give axis=0; if the number was meant, write sum(stack(...))."
        )
