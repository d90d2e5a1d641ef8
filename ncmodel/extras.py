"""The optional dependencies."""

from __future__ import annotations

import importlib
from typing import Any

from ncmodel.errors import NcmodelError


class MissingExtra(NcmodelError, ImportError):
    """A feature whose package is not installed."""


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f'{purpose} needs {module}. In a clone of ncmodel, run: pip install ".[{extra}]"'
        ) from error
