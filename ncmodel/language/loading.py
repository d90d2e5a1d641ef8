"""The ways in: a model's file, or its text."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ncmodel.errors import DataError, ParseError, UsageError
from ncmodel.language import limits
from ncmodel.language.builder import Model, build
from ncmodel.language.disk import read_text, shown, unix_lines
from ncmodel.language.source import Source
from ncmodel.problem import Problem


def load(path: str | os.PathLike[str], values: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a model file. `values` replaces a `param` or `data` by name, with numbers or a file."""
    return read_model(Path(path), values or {}).problem


def parse(text: str, values: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a model's text. Its data files are found from the working directory."""
    if not isinstance(text, str):
        raise UsageError(f"parse takes a model's text, not a {type(text).__name__}; for a file, use load.")
    return build(Source("<model>", unix_lines(text)), Path(), values or {}).problem


def read_model(path: Path, values: Mapping[str, Any]) -> Model:
    try:
        text = read_text(path, limits.MODEL_BYTES)
    except DataError as error:
        raise ParseError(str(error)) from None
    return build(Source(shown(path), text), path.parent, values)
