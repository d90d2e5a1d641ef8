"""The two kinds of `.value` that take the compiler, which is imported when one is first read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ncmodel.atoms.maxima import MaxOver
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.registry import EVALUATORS


def maximum(node: MaxOver) -> float | None:
    from ncmodel.running.attempt import current_maximum

    return current_maximum(node)


def dask_sums(order: Sequence[Expression]) -> dict[Expression, Any]:
    from ncmodel.compiler.resolve.dask_sums import sum_values

    return sum_values(order)


EVALUATORS.update(max_over=maximum, dask_sums=dask_sums)
