"""Turns what was built in Python loops into array expressions."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator, Sequence

from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.layout import Concatenate, Reshape
from ncmodel.atoms.maxima import Maximum
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.resolve.batching.batcher import Batcher
from ncmodel.compiler.resolve.batching.structure import MANY, Structure
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.partitioned import any_partitioned

__all__ = ["batch"]


def batch(objective: Expression, constraints: list[Constraint]) -> tuple[Expression, list[Constraint]]:
    """The same model, with long sums, long stacks and long lists of like constraints as arrays.

    Parameters stay symbolic. A new constraint has the user's as `members` and hands its dual on to them;
    a new maximum does likewise in `set_maximizer`.
    """
    roots = [objective, *(side for constraint in constraints for side in constraint.args)]
    with collector_paused():
        order = walk(roots, lambda node: node.opaque)
        if len(constraints) < MANY and not has_long_list(order):
            return objective, constraints
        if any_partitioned(order):  # stacking would gather a Dask array
            return objective, constraints
        batcher = Batcher(Structure(roots, order))
        batched = batcher.run(batcher.stack([objective])).source
        return batched, batcher.run(batcher.constraints(constraints))


def has_long_list(order: Sequence[Expression]) -> bool:
    """Whether some sum, stack or maximum may have many members. Most models have none, and skip the pass."""
    members: dict[Expression, int] = {}
    for node in order:
        if node.depth > 2 * MANY:
            return True
        if isinstance(node, (Combination, Multiply, Sum, Concatenate, Reshape, Maximum)):
            members[node] = sum([members.get(arg, 1) for arg in node.args if not isinstance(arg, Constant)])
            if members[node] >= MANY:
                return True
    return False


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """The pass makes many containers and no cycles; Python would rescan the whole graph for them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
