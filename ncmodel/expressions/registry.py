"""The tables through which operators, NumPy and model files reach the atoms. `ncmodel.atoms` fills them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

Builder = TypeVar("Builder", bound=Callable[..., Any])

ATOMS: dict[str, Callable[..., Any]] = {}  # by public name
OPERATORS: dict[str, Callable[..., Any]] = {}  # + - * / @ ** negate [] T, and the relations
NUMPY: dict[str, Callable[..., Any]] = {}  # by the name of the NumPy function
# What an atom or operator means for complex arguments, given the function that builds it for real ones.
COMPLEX_FORMS: dict[str, Callable[..., Any]] = {}
# Values that take the compiler: "max_over" and "dask_sums". `ncmodel.evaluators` fills this one.
EVALUATORS: dict[str, Callable[..., Any]] = {}


def numpy_function(name: str | None = None) -> Callable[[Builder], Builder]:
    """Register a function as the meaning of the NumPy function of its name, or of `name`."""

    def register(build: Builder) -> Builder:
        NUMPY[name or build.__name__] = build
        return build

    return register
