"""Turns what was built in Python loops into array expressions."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator

from ncmodel.compiler.batching.batcher import Batcher
from ncmodel.compiler.batching.structure import MANY, Structure
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk

__all__ = ["batch"]


def batch(objective: Expression, constraints: list[Constraint]) -> tuple[Expression, list[Constraint]]:
    """The same model, with long sums, long stacks and long lists of like constraints as arrays.

    Parameters stay symbolic. A new constraint has the user's as `members` and hands its dual on to them;
    a new maximum does likewise in `set_maximizer`.
    """
    roots = [objective, *(side for constraint in constraints for side in constraint.args)]
    with collector_paused():
        order = walk(roots, lambda node: node.opaque)
        if len(constraints) < MANY and sum(len(node.args) for node in order) < 2 * MANY:
            return objective, constraints
        batcher = Batcher(Structure(roots, order))
        batched = batcher.run(batcher.stack([objective])).source
        return batched, batcher.run(batcher.constraints(constraints))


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
