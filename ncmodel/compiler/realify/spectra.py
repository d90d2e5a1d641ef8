"""Functions of the spectrum of a complex matrix, from that of its embedding, which has each value twice."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Sequence

from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.complex_parts import EachOnce, Embedding
from ncmodel.atoms.layout import Reshape, Transpose
from ncmodel.atoms.maxima import Max, SumLargest
from ncmodel.atoms.norms import Norm, NormInf
from ncmodel.atoms.reductions import LogSumExp, QuadOverLin, SumSquares
from ncmodel.atoms.spectral import SingularValues
from ncmodel.atoms.sums import Sum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.model.terms import additive_terms
from ncmodel.compiler.realify.splits import shaped
from ncmodel.errors import CurvatureError
from ncmodel.expressions.atom import Atom, Elementwise
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Parameter, Variable
from ncmodel.expressions.text import text


def of_doubled(node: Atom, args: Sequence[Expression], doubled: Collection[int]) -> Expression:
    """The node, given that those arguments are vectors with each value twice. An array is doubled too."""
    values = args[min(doubled)]
    if not all(k in doubled or arg.size == 1 for k, arg in enumerate(args)):
        raise asymmetric(node)
    if 2 * node.size == values.size:
        if isinstance(node, (Reshape, Transpose)):
            return values
        if isinstance(node, (Elementwise, Tag)):
            new = node.with_args([arg if k in doubled else shaped(arg, ()) for k, arg in enumerate(args)])
            new.shape = values.shape
            return new
    if node.size > 1:
        raise asymmetric(node)
    row, factor, shift = shaped(values, (1, values.size)), 1.0, 0.0
    whole: Expression
    if isinstance(node, Sum):
        whole, factor = Sum(values, (0,)), 0.5
    elif isinstance(node, (SumSquares, QuadOverLin)):
        whole, factor = node.with_args(args), 0.5
    elif isinstance(node, SumLargest):
        whole, factor = SumLargest(row, (), 2 * node.k), 0.5
    elif isinstance(node, Norm):
        whole, factor = node.with_args([row]), 2 ** (-1 / node.p)
    elif isinstance(node, (NormInf, LogSumExp)):
        whole, shift = node.with_args([row]), -math.log(2) * isinstance(node, LogSumExp)
    elif isinstance(node, Max):
        whole = Max(values)
    else:
        raise asymmetric(node)
    whole.written, whole.origin = node.written, node
    return Combination([whole, Constant(shift)], [factor, 1.0], node.shape)


def asymmetric(node: Expression | Constraint) -> CurvatureError:
    return CurvatureError(
        f"{text(node)} is not a supported function of the spectrum of a complex matrix. Apply one function "
        "to every value, then sum, max, min, norm, sum_largest or log_sum_exp.",
        node,
    )


def nuclear_norm_of(node: Expression) -> Variable | None:
    """Z, if the node is normNuc(Z) of a complex variable."""
    for kind in (Sum, EachOnce, SingularValues, Embedding):
        if not isinstance(node, kind):
            return None
        node = node.args[0]
    return node if isinstance(node, Variable) else None


def unweighted(node: Expression) -> Expression:
    """Without its factors that are nonneg parameters."""
    while isinstance(node, Multiply):
        weights = [isinstance(arg, Parameter) and arg.nonneg for arg in node.args]
        if not any(weights):
            break
        node = node.args[weights[0]]
    return node


def minimised_nuclear_norms(
    objective: Expression, sign: float, constraints: Sequence[Constraint], nodes: Sequence[Expression]
) -> dict[Expression, Variable]:
    """The nodes normNuc(Z) whose only use is as a penalty, or on the small side of <=."""
    norms = {node: Z for node in nodes if (Z := nuclear_norm_of(node)) is not None}
    if not norms:
        return {}
    terms = [term for term in additive_terms(objective, sign, open_tags=True) if term.coefficient > 0]
    small = [term.source for term in terms] + [c.sides[0] for c in constraints if c.relation in ("<=", ">=")]
    uses = Counter([objective, *(side for c in constraints for side in c.args)])
    uses.update(arg for node in nodes for arg in node.args)
    return {
        norm: norms[norm] for norm in map(unweighted, small) if norm in norms and is_sole(norm, nodes, uses)
    }


def is_sole(node: Expression, nodes: Sequence[Expression], uses: Counter[Expression]) -> bool:
    """Whether one way alone leads down to the node."""
    above = {node}
    for other in nodes:
        if not above.isdisjoint(other.args):
            above.add(other)
    return all(uses[each] == 1 for each in above)
