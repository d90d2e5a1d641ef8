"""The questions that the compiler asks about resolved expressions."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.reductions import QuadForm
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.curvature.bounds import Bound, Bounder, Duals
from ncmodel.compiler.curvature.bumps import has_bump
from ncmodel.compiler.curvature.chains import slope
from ncmodel.compiler.curvature.forms import fixed, half_widths
from ncmodel.compiler.curvature.matrices import proves_matrix_convex
from ncmodel.compiler.curvature.prover import Prover, curved_nodes, holding, summands
from ncmodel.compiler.curvature.ranges import Ranges, moving
from ncmodel.compiler.curvature.semidefinite import data_is_semidefinite, is_wide
from ncmodel.compiler.curvature.witness import SCALES, Sampler
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.terms import blame, depends_on, variables_of, written_as
from ncmodel.errors import CurvatureError
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.data import is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import ONE
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import text
from ncmodel.solvers.oracles import MapBounds

MOST_SUSPECTS = 50  # terms of a sum that each get a proof of their own
Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def quiet(query: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Infinite bounds and points outside a domain are routine here."""

    @functools.wraps(query)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Answer:
        with np.errstate(all="ignore"):
            return query(*args, **options)

    return call


@quiet
def value_range(expr: Expression, domain: Domain) -> tuple[Array, Array]:
    """Bounds on the entries, which broadcast to the expression's shape."""
    prover = Prover(domain)
    prover.ranges.sharpen = prover.chains.span
    span = prover.ranges(prover.plain(expr))
    return span.lo, span.hi


def slope_signs(root: Expression, domain: Domain) -> Callable[[Atom, int], int]:
    """(node, k) -> 1 if it rises with argument k, -1 if it falls, 2 if that differs by entry, else 0."""
    prover = Prover(domain)

    @quiet
    def sign(node: Atom, k: int) -> int:
        args = [prover.plain(arg) for arg in node.args]
        found = node.monotonicity(k, prover.ranges.known(args))
        if found or moving(node) != [k] or (node.definition() is None and not isinstance(node, Curve)):
            return found
        t, span = Variable(args[k].shape), prover.ranges(args[k])
        own = Prover(Domain({t: (span.lo, span.hi)}))
        chain = own.plain(node.with_args([*args[:k], t, *args[k + 1 :]]))
        return own.chains.fused({chain: ONE}, t, slope).sign() if own.chains.root(chain) is t else 0

    return sign


@quiet
def is_convex(expr: Expression, domain: Domain) -> bool:
    """Whether every entry is proved convex, on the part of the domain where the atoms are defined."""
    if expr.degree <= 1:
        return True
    prover = Prover(domain)
    root = prover.plain(expr)
    return prover.proves(root) and not leans_on_last_digits(root, prover.ranges)


def leans_on_last_digits(root: Expression, ranges: Ranges) -> bool:
    """Whether a quadratic form passed as semidefinite only by a rounding that matters on this domain."""
    weights = summands(root, 1.0)
    for node in curved_nodes([root]):
        if isinstance(node, QuadForm) and (weight := node.convexity() * abs(weights.get(node, 1.0))):
            matrix, radii = fixed(node, node.args[1]), half_widths(node.args[0], ranges)
            matters = not is_operator(matrix) and is_wide(weight * matrix.diagonal(), radii)
            if matters and not data_is_semidefinite(weight * matrix, radii):
                return True
    return False


@quiet
def is_matrix_convex(expr: Expression, domain: Domain) -> bool:
    """Whether a square matrix is proved convex in the order of positive semidefinite matrices."""
    prover = Prover(domain)
    return proves_matrix_convex(prover.plain(expr), prover)


@quiet
def bound(expr: Expression, domain: Domain) -> Bound:
    """The curvature of a scalar on the domain."""
    return Bound(0.0, 0.0, "proved") if expr.degree <= 1 else Bounder(domain).bound(expr)


@quiet
def map_bounds(
    expr: Expression, domain: Domain, duals: tuple[float, float, float, bool] | None = None
) -> MapBounds:
    """Of a smooth array. With `duals`, also (m, M) of <y, expr> for every y that is within those bounds."""
    bounder = Bounder(domain)
    root = bounder.plain(expr)
    size, steepest = bounder.ranges.radius(root), bounder.slope(root) if root.degree else 0.0
    if root.degree <= 1:
        return MapBounds(size, steepest, 0.0, 0.0, 0.0)
    entries = bounder.entries(root)
    m, M = (math.inf, math.inf) if duals is None else bounder.paired(root, Duals(*duals), entries)
    return MapBounds(size, steepest, bounder.bend(root, entries), m, M)


@quiet
def saddle_bounds(phi: Expression, y: Variable, domain: Domain) -> MapBounds:
    """(m, M) in the other variables, Ly as `slope`, and the Lipschitz constant in y of the gradient in y."""
    bounder = Bounder(domain)
    root, others = bounder.plain(phi), [x for x in variables_of([phi]) if x is not y]
    in_x, in_y = (bounder.sweep({holding(root, held, bounder.ranges): ONE})[0] for held in ([y], others))
    # A block off the diagonal of a matrix with eigenvalues in [-m, M] has a norm of (m + M) / 2 at most.
    joint = bounder.sweep({root: ONE})[0]
    mixed = float(joint.hi - joint.lo) / 2 if others else 0.0
    return MapBounds(slope=mixed, m=0.0 - float(in_x.lo), M=float(in_x.hi), concavity=float(in_y.magnitude))


@quiet
def concavity_in(phi: Expression, y: Variable, domain: Domain) -> Literal["proved", "refuted", "unknown"]:
    """For every value of the other variables."""
    prover = Prover(domain)
    others = [x for x in variables_of([phi]) if x is not y]
    if prover.proves(holding(prover.plain(phi), others, prover.ranges), -1):
        return "proved"
    sampler = Sampler(phi, prover.ranges)
    if sampler.refutes_convexity(-1, [y], rounds=len(SCALES)):
        return "refuted"
    suspects = [
        part
        for part, weight in itertools.islice(summands(phi, 1.0).items(), MOST_SUSPECTS)
        if depends_on(part, y)
        and not prover.proves(holding(prover.plain(part), others, prover.ranges), -1 if weight > 0 else 1)
    ]
    return "refuted" if has_bump(sampler, suspects or [phi], [y]) else "unknown"


@quiet
def refute_convexity(expr: Expression, domain: Domain) -> bool:
    """Whether sampling finds two points of the domain between which an entry is not convex."""
    if expr.degree <= 1:
        return False
    sampler = Sampler(expr, Ranges(domain))
    return sampler.refutes_convexity(1, sampler.variables, rounds=24)


def worst_curvature(expr: Expression, domain: Domain, sign: int) -> float:
    found = (sign * curvature for curvature in Sampler(expr, Ranges(domain)).curvatures())
    return max(found, default=0.0) if expr.degree > 1 else 0.0


@quiet
def check_declared(node: Atom, domain: Domain) -> None:
    """Raise if two points of the domain refute the m or M that a tag or an atom declares."""
    if node.degree <= 1:
        return
    tested: Any = node
    declared = (node.m, node.M) if isinstance(node, Tag) else node.declared()
    if not isinstance(node, Tag) and not isinstance(node.args[0], Variable):  # it speaks of its own argument
        t, span = Variable(node.args[0].shape), Ranges(domain)(node.args[0])
        tested, domain = node.with_args([t, *node.args[1:]]), Domain({t: (span.lo, span.hi)})
    seen = list(Sampler(tested, Ranges(domain)).curvatures()) if declared != (None, None) else []
    for name, limit, sign in zip("mM", declared, (-1, 1), strict=True):
        worst = max((sign * curvature for curvature in seen), default=0.0)
        if limit is None or worst <= limit * (1 + 1e-6):
            continue
        culprit = tested.args[0] if isinstance(node, Tag) else node
        parts = summands(culprit, 1.0) if isinstance(node, Tag) else {}
        for part, weight in list(parts.items())[:20] if len(parts) > 1 else ():
            if abs(weight) * worst_curvature(part, domain, sign if weight > 0 else -sign) > limit:
                culprit = part
                break
        own = (
            getattr(bound(node.args[0], domain), name)
            if isinstance(node, Tag) and node.size == 1
            else math.inf
        )
        remedy = f"Declare {name}={own * 1.00001:.6g}, which holds" if own < math.inf else f"Raise {name}"
        raise CurvatureError(
            f"{blame(culprit, text(written_as(node)))} curves {'up' if sign > 0 else 'down'} more than the "
            f"declared {name}={limit:g} allows: the curvature must lie in [-m, M], and between two points of "
            f"the domain it is {sign * worst:.6g}. {remedy}, or leave {name} out.",
            written_as(culprit),
            written_as(node),
        )
