"""The tables through which operators, NumPy and model files reach the atoms. `ncmodel.atoms` fills them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

ATOMS: dict[str, Callable[..., Any]] = {}  # by public name
OPERATORS: dict[str, Callable[..., Any]] = {}  # + - * / @ ** negate [] T, and the relations
NUMPY: dict[str, Callable[..., Any]] = {}  # by the name of the NumPy function
