"""Expressions as the oracles that the methods call."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.lower.kernels import tuned
from ncmodel.compiler.lower.kernels.entries import on_flat_vector
from ncmodel.compiler.lower.kernels.memo import Derived, Memo
from ncmodel.compiler.lower.kernels.subsets import Subsets
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.records import InnerMaximum
from ncmodel.compiler.model.terms import matrix_of
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.hessian import HessianProduct
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text
from ncmodel.proximal import ProxFunction, Separable
from ncmodel.solvers.oracles import NO_MAPS, Composite, Saddle

FEW_VARIABLES = 8  # more than this are read from the flat vector, not unpacked one by one


class Oracle:
    """f and the flat vector g, on one tape so that they share their subexpressions."""

    def __init__(
        self, smooth: Expression, maps: Expression | None, layout: Layout, memo: Memo | None = None
    ) -> None:
        self.memo = memo
        self.roots, self.layout = [smooth] if maps is None else [smooth, maps], layout
        self.is_flat = len(layout.variables) > FEW_VARIABLES

    def kept(self, name: str, derive: Callable[[], Derived]) -> Derived:
        """What follows from the roots and the layout alone, and so may outlast a change of the parameters."""
        if self.memo is None:
            return derive()
        return self.memo.of_graph(name, [*self.roots, *self.layout.variables], derive)

    @cached_property
    def tape(self) -> Tape:
        return self.kept("tape", self.new_tape)

    def new_tape(self) -> Tape:
        if not self.is_flat:
            return Tape(tuned(self.roots, self.memo), self.layout.variables)
        roots, flat = on_flat_vector(self.roots, self.layout)
        return Tape(tuned(roots, self.memo), [flat])

    def unpack(self, x: Array) -> list[Array]:
        return [x] if self.is_flat else self.layout.unpack(x)

    def pack(self, parts: list[Array | None]) -> Array:
        if not self.is_flat:
            return self.layout.pack(parts)
        gradient, mirror = np.zeros(self.layout.size) if parts[0] is None else parts[0], self.layout.mirror
        return gradient.copy() if mirror is None else 0.5 * (gradient + gradient[mirror])

    def __call__(self, x: Array) -> Evaluation:
        return Evaluation(self, x)

    def hessian_product(self, x: Array, weight: float, multipliers: Array | None) -> Callable[[Array], Array]:
        """d -> the Hessian of weight * f + <multipliers, g> at x, times d."""
        seeds: list[Any] = [np.float64(weight) if weight else None, multipliers]
        product = HessianProduct(self(x).trace, seeds[: len(self.roots)])
        return lambda direction: self.pack(product(self.unpack(direction)))


class RememberingOracle(Oracle):
    """Where the data far outweighs x, it recognises the last point, at which the answer is checked."""

    last: RememberedEvaluation | None = None

    @cached_property
    def is_dear(self) -> bool:
        data = (matrix_of(node) for node in walk(self.roots, lambda node: not node.degree))
        return sum(matrix.size for matrix in data if matrix is not None) > 100_000 + 50 * self.layout.size

    def __call__(self, x: Array) -> Evaluation:
        if not self.is_dear:
            return Evaluation(self, x)
        last = self.last
        if last is None or not np.array_equal(last.x, x):
            last = self.last = RememberedEvaluation(self, x.copy())
        return last


class Evaluation:
    __slots__ = ("maps", "oracle", "trace", "value")

    def __init__(self, oracle: Oracle, x: Array) -> None:
        self.oracle, self.trace = oracle, oracle.tape(oracle.unpack(x))
        outputs = self.trace.outputs
        self.value = float(outputs[0])
        self.maps = outputs[1] if len(outputs) > 1 else NO_MAPS

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        seed: Any = np.float64(weight) if weight else None
        return self.oracle.pack(self.trace.pullback([seed] if self.maps is NO_MAPS else [seed, multipliers]))

    def pushforward(self, direction: Array) -> Array:
        if self.maps is NO_MAPS:
            return NO_MAPS
        return self.trace.pushforward(self.oracle.unpack(direction), only=1)[0]


class RememberedEvaluation(Evaluation):
    """It keeps its point, and the gradient of f."""

    def __init__(self, oracle: Oracle, x: Array) -> None:
        super().__init__(oracle, x)
        self.x = x
        self.gradient: Array | None = None

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        if weight != 1 or self.maps is not NO_MAPS:
            return super().pullback(weight, multipliers)
        if self.gradient is None:
            self.gradient = super().pullback(1.0, None)
        return self.gradient.copy()


def restriction(
    smooth: Expression, h: ProxFunction, layout: Layout, memo: Memo | None = None
) -> Callable[[Array], Composite] | None:
    """f + h in a few entries, if h can hold most entries at 0 and f is then much cheaper."""
    if not isinstance(h, Separable) or h.size < 100 or np.any(h.center):
        return None
    holds = (np.asarray(h.left) < h.right) | (np.asarray(h.lower) == 0) | (np.asarray(h.upper) == 0)
    subsets = Subsets(smooth, layout, memo or Memo())
    if np.mean(holds) < 0.5 or not subsets.pays():
        return None

    def restrict(index: Array) -> Composite:
        part, z = subsets(index)
        fields = (h.lower, h.upper, h.left, h.right, 0.0, h.quadratic)
        own = Separable(
            index.size, *(field[index] if isinstance(field, np.ndarray) else field for field in fields)
        )
        oracle = Oracle(part, None, Layout([z]))
        return Composite(oracle, own, hessian_product=oracle.hessian_product)

    return restrict


def saddle(inner: InnerMaximum, layout: Layout) -> Saddle:
    y = inner.node.y
    own = Layout([y])
    joint = Tape(tuned([inner.phi]), [*layout.variables, y])
    # With x fixed, what does not depend on y is computed once.
    fixed = free_of(inner.phi, y)
    outer, in_y = Tape(tuned(fixed), layout.variables), Tape([inner.phi], [y, *fixed])

    def at(x: Array) -> Callable[[Array], tuple[float, Array]]:
        held = outer(layout.unpack(x)).outputs

        def evaluate(point: Array) -> tuple[float, Array]:
            trace = in_y([point.reshape(y.shape), *held])
            return float(trace.outputs[0]), own.pack(trace.pullback([np.ones(())])[:1])

        return evaluate

    def gradient(x: Array, point: Array) -> tuple[float, Array]:
        trace = joint([*layout.unpack(x), point.reshape(y.shape)])
        return float(trace.outputs[0]), layout.pack(trace.pullback([np.ones(())])[:-1])

    start = own.pack([None if y.start is None else dense(y.start)])
    return Saddle(text(inner.node), at, gradient, inner.choices, inner.choices.project(start))


def free_of(root: Expression, variable: Expression) -> list[Expression]:
    """The largest subexpressions that hold other variables, but not this one."""
    holds = {variable}
    for node in (order := walk([root], lambda node: not node.degree)):
        if any(arg in holds for arg in node.args):
            holds.add(node)
    found = (arg for node in order if node in holds for arg in node.args if arg.degree and arg not in holds)
    return list(dict.fromkeys(found))
