"""Rules for the expressions of CVXPY's that hold a function, a set or a whole problem."""

from __future__ import annotations

import contextlib

import cvxpy as cp
from cvxpy.reductions.dcp2cone.canonicalizers.suppfunc_canon import suppfunc_canon

from ncmodel.atoms.maxima import max_over
from ncmodel.atoms.powers import inv_pos
from ncmodel.atoms.products import vdot
from ncmodel.cvxpy.atoms import RULES, WRAPS, rule
from ncmodel.cvxpy.carrier import Carrier, fitted, kind_of, operands, refusal, upward
from ncmodel.cvxpy.constraints import carried
from ncmodel.cvxpy.errors import NotCarried
from ncmodel.errors import CurvatureError
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.problem import Problem
from ncmodel.statement import Minimize

# f(s x) = s f(x) for s > 0: in all the arguments together, and in any one factor.
HOMOGENEOUS = {
    *WRAPS.split(),
    *[
        "AddExpression",
        "NegExpression",
        "index",
        "special_index",
        "reshape",
        "transpose",
        "Hstack",
        "Vstack",
        "Concatenate",
        "Promote",
        "broadcast_to",
        "Sum",
        "Trace",
        "cumsum",
        "diag_vec",
        "diag_mat",
        "upper_tri",
        "abs",
        "max",
        "min",
        "maximum",
        "minimum",
        "cummax",
        "norm1",
        "norm_inf",
        "Pnorm",
        "PnormApprox",
        "sum_largest",
        "GeoMean",
        "GeoMeanApprox",
        "lambda_max",
        "lambda_sum_largest",
        "sigma_max",
        "normNuc",
        "kl_div",
        "rel_entr",
        "quad_over_lin",
        "MatrixFrac",
    ],
}
PRODUCTS = {"multiply", "MulExpression", "kron", "conv", "convolve", "dotsort"}


def stated(c: Carrier, constraints: list[cp.Constraint]) -> list[Constraint]:
    return [ours for constraint in constraints for ours in carried(c, constraint).ours]


@rule("perspective")
def perspective(c: Carrier, e: cp.Expression) -> Expression:
    """s f(x / s), node by node. A homogeneous node needs no division, and so is defined at s = 0 too."""
    s = fitted(c(e.args[0]), ())

    def applied(node: cp.Expression, args: list[Expression]) -> Expression:
        if kind_of(node) not in RULES:
            raise refusal(node)
        return fitted(RULES[kind_of(node)](c, node, *args), node.shape)

    scaled: dict[int, Expression] = {}  # of each node that has variables
    for node in upward([e.f], {}):
        kind, parts = kind_of(node), operands(node)
        moving = [id(part) in scaled for part in parts]
        if isinstance(node, cp.Variable) or kind == "perspective":
            scaled[id(node)] = c(node)
        elif node.args and not parts:
            raise NotCarried(f"CVXPY's {kind} cannot be carried over to ncmodel inside a perspective.")
        elif not any(moving):
            continue
        elif kind in HOMOGENEOUS:
            args = [scaled[id(part)] if id(part) in scaled else s * c(part) for part in parts]
            scaled[id(node)] = applied(node, args)
        elif (kind in PRODUCTS and sum(moving) == 1) or (kind == "DivExpression" and not moving[1]):
            scaled[id(node)] = applied(node, [scaled[id(p)] if id(p) in scaled else c(p) for p in parts])
        else:
            args = [scaled[id(part)] * inv_pos(s) if id(part) in scaled else c(part) for part in parts]
            scaled[id(node)] = s * applied(node, args)
    return scaled[id(e.f)] if id(e.f) in scaled else s * c(e.f)


@rule("indicator")
def indicator(c: Carrier, e: cp.Expression) -> Expression:
    c.implied.extend(stated(c, e.args))
    return Constant(0.0)


@rule("PartialProblem")
def partial_problem(c: Carrier, e: cp.Expression) -> Expression:
    """Its variables join the problem's."""
    (inner,) = e.args
    c.only_bounded.append("partial_optimize")
    c.implied.extend(stated(c, inner.constraints))
    return c(inner.objective.expr)


@rule("SuppFuncAtom")
def support_function(c: Carrier, e: cp.Expression, direction: Expression) -> Expression:
    """A `max_over` where that takes the set. Otherwise CVXPY's bound on it, from conic duality."""
    inside = Carrier(RULES, c.nlp)  # the set's variable has no meaning outside
    x, constraints = inside(e._parent.x), stated(inside, e._parent.constraints) + inside.implied
    if isinstance(x, Variable):
        with contextlib.suppress(CurvatureError):
            Problem(Minimize(0.0), [max_over(x, vdot(Variable(x.shape), x), constraints) <= 1]).compile()
            return max_over(x, vdot(direction.T, x.T), constraints)
    bound, conditions = suppfunc_canon(e, e.args)
    c.only_bounded.append("suppfunc")
    c.implied.extend(stated(c, conditions))
    return c(bound)
