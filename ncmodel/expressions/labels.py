"""The labels of pandas data, which are kept only to warn when entries are paired against them."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Sequence
from typing import Any

ALIVE: weakref.WeakSet[Labels] = weakref.WeakSet()  # while it is empty, no model needs the check


class Labels:
    """One `pandas.Index` for each axis."""

    def __init__(self, axes: Sequence[Any]) -> None:
        self.axes = tuple(axes)
        ALIVE.add(self)


def is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, (pandas.Series, pandas.DataFrame))


def labels_of(data: Any) -> Labels | None:
    return Labels(data.axes) if is_pandas(data) else None
