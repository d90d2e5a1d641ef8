"""Complex expressions whose imaginary part vanishes identically, such as z.H @ P @ z for a Hermitian P."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DataError, UsageError
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Named
from ncmodel.expressions.partitioned import any_partitioned
from ncmodel.expressions.registry import ATOMS
from ncmodel.expressions.text import text

PROBES = 4
MOST_DRAWN = 4_000_000  # entries of a parameter; a larger one is probably sparse, and is not probed
ROUNDING = 1e-12  # relative to the real part; the imaginary part of z.H @ P @ z is about 1e-16 of it
# Where a complex value would be an error, data need only be as Hermitian as a computed inverse is.
LOOSE_ROUNDING = 1e-9


class NotReal(UsageError, DataError):
    """A complex expression where only a real one has a meaning."""


def is_unknown(node: Expression) -> bool:
    """Whether a probe draws the node's value: a few points can show an identity only between polynomials."""
    if not (node.degree or node.has_parameters):
        return node.opaque
    return not (node.is_polynomial or (node.args and 0 < node.degree < np.inf))


def drawn(node: Expression, rng: np.random.Generator) -> Array:
    value: Array = rng.standard_normal(node.shape)
    if node.complex_valued:
        value = value + 1j * rng.standard_normal(node.shape)
    return np.asarray(node.structured(value) if isinstance(node, Named) else value)


class Probes:
    """The values of some expressions at a few random values of their variables and parameters."""

    def __init__(self, roots: Sequence[Expression]) -> None:
        order, rng = walk(roots, is_unknown), np.random.default_rng(0)
        self.values: dict[Expression, list[Array]] = {root: [] for root in roots}
        # Only a conjugate makes imaginary parts cancel. Without one, a small part is no rounding error.
        self.conjugated: set[Expression] = set()
        for node in order:
            if node.conjugates or not self.conjugated.isdisjoint(node.args):
                self.conjugated.add(node)
        found: dict[Expression, object] = {}
        is_too_large = any(node.size > MOST_DRAWN and node.has_parameters and not node.args for node in order)
        for _ in range(0 if is_too_large or any_partitioned(order) else PROBES):
            with np.errstate(all="ignore"):
                for node in order:
                    if is_unknown(node):
                        found[node] = drawn(node, rng)
                    elif node.degree or node.has_parameters or node not in found:
                        found[node] = node.evaluate_data(*(found[arg] for arg in node.args))
            for root, values in self.values.items():
                values.append(dense(found[root]))

    def is_real(self, root: Expression, rounding: float) -> Array:
        """Entry by entry. The constant term and the rest are each held against their own real part."""
        if not (values := self.values[root]):
            return np.full(root.shape, not root.complex_valued)
        stack = np.array(values)
        first, second = (
            np.abs(part.imag).max(0) <= rounding * np.abs(part.real).max(0)
            for part in (stack, stack - stack[0])
        )
        return np.asarray(first & second)

    def is_imaginary(self, root: Expression) -> Array:
        values = self.values[root]
        return np.asarray((np.real(values) == 0).all(0)) if values else np.full(root.shape, False)


def as_real(node: Expression, user: str) -> Expression:
    """The node with a real type, if its value is real whatever the variables and parameters are."""
    if not node.complex_valued:
        return node
    probes = Probes([node])
    if not probes.is_real(node, LOOSE_ROUNDING * (node in probes.conjugated or not node.degree)).all():
        raise NotReal(
            f"{user} must be real, but {text(node)} is complex. Take its real, imag or abs first.", node
        )
    if isinstance(node, Constant):
        return Constant(dense(node.data).real, node.name)
    real: Expression = ATOMS["real"](node)
    return real
