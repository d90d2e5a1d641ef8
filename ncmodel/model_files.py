"""Model files. The parser is imported only when one is read."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ncmodel.problem import Problem


def load(path: str | os.PathLike[str], values: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a model file. `values` replaces a `param` or `data` by name."""
    from ncmodel.language import loading

    return loading.load(path, values)


def parse(text: str, values: Mapping[str, Any] | None = None) -> Problem:
    """The problem in the text of a model file. `values` replaces a `param` or `data` by name."""
    from ncmodel.language import loading

    return loading.parse(text, values)
