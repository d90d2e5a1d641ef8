"""Faster nodes with the same values, put in after all analysis.

No choice depends on a clock or on earlier calls, so the same point always gives the same numbers.
"""

from __future__ import annotations

from collections.abc import Sequence

from ncmodel.compiler.lower.kernels.entries import entry_kernel
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.lower.kernels.products import product_kernel
from ncmodel.compiler.lower.kernels.quadratics import merged_squares
from ncmodel.compiler.lower.kernels.residuals import residual_kernel
from ncmodel.compiler.lower.kernels.sums import sum_kernel
from ncmodel.compiler.lower.kernels.tensors import tensor_kernel
from ncmodel.compiler.model.terms import rebuilt
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk

__all__ = ["tuned"]


def tuned(roots: Sequence[Expression], memo: Memo | None = None) -> list[Expression]:
    """Equal expressions, for a tape."""
    order = walk(roots, lambda node: not node.degree)
    uses = dict.fromkeys(order, 0)
    for node in order:
        for arg in node.args if node.degree else ():
            uses[arg] += 1
    for root in roots:
        uses[root] += 1
    merged, memo = merged_squares(order, uses), memo or Memo()
    new: dict[Expression, Expression] = {}
    for node in order:
        if not (node.degree and isinstance(node, Atom)):
            new[node] = node
        elif node in merged:
            new[node] = merged[node](new)
        else:
            kernel = (
                residual_kernel(node, new, uses, memo)
                or product_kernel(node, new, memo)
                or entry_kernel(node, new, uses)
                or tensor_kernel(node, new, uses)
                or sum_kernel(node, new, uses)
            )
            new[node] = kernel[0] if kernel else rebuilt(node, new)
    return [new[root] for root in roots]
