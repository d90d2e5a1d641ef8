"""Long cumulative sums as variables: u = cumsum(a) has a dense Jacobian, and diff(u) = a a sparse one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.layout import Concatenate, Index, joined
from ncmodel.atoms.sums import Cumsum
from ncmodel.compiler.derivatives.sparse import SparseDerivatives
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import substitute
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape

LONG = 40  # terms; a shorter sum fills in less than its variables would cost


def long_sums(roots: Sequence[Expression]) -> list[Cumsum]:
    nodes = walk(roots, lambda node: not node.degree)
    return [
        node for node in nodes if isinstance(node, Cumsum) and node.degree and node.shape[node.axis] > LONG
    ]


class WithRunningSums(SparseDerivatives):
    """A function of x followed by the sums u, whose maps are g followed by the equations that define u."""

    def __init__(self, roots: Sequence[Expression], sums: Sequence[Cumsum], layout: Layout) -> None:
        new: dict[Expression, Expression] = {node: Variable(node.shape) for node in sums}
        variables = [variable for variable in new.values() if isinstance(variable, Variable)]
        equations = [combine([steps_of(new[node], node.axis), node.args[0]], [1.0, -1.0]) for node in sums]
        smooth, maps = (substitute(root, new) for root in (roots[0], joined([*roots[1:], *equations])))
        super().__init__(smooth, maps, Layout([*layout.variables, *variables]))
        self.layout, self.tape = layout, Tape(sums, layout.variables)

    def extended(self, x: Array) -> Array:
        return np.concatenate([x, *map(np.ravel, self.tape(self.layout.unpack(x)).outputs)])


def steps_of(u: Expression, axis: int) -> Expression:
    """u[t] - u[t - 1] along the axis, from 0."""
    zeros = Constant(np.zeros((*u.shape[:axis], 1, *u.shape[axis + 1 :])))
    earlier = Concatenate([zeros, Index(u, (*[slice(None)] * axis, slice(None, -1)))], axis)
    return combine([u, earlier], [1.0, -1.0])
