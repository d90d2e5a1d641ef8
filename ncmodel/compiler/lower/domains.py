"""The domains of a model's atoms as constraints, for the engine that keeps strictly inside its constraints.

On the edge of sqrt or entr the slope is infinite. Just inside, the multiplier of such a constraint balances
it, and the distance to the edge is the constraint's residual: so an answer on the edge has a certificate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.layout import joined
from ncmodel.atoms.spectral import Spectrum
from ncmodel.compiler import curvature
from ncmodel.compiler.lower.facts import facts
from ncmodel.compiler.lower.matrices import Matrices
from ncmodel.compiler.lower.oracles import Oracle
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.atom import Atom, Elementwise
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant
from ncmodel.proximal import Separable
from ncmodel.solvers.oracles import Composite, Coupling


def with_domains(problem: Composite, matrices: Matrices, atoms: Sequence[Atom], domain: Domain) -> Composite:
    oracle = matrices.oracle
    with np.errstate(all="ignore"):
        rows = [] if problem.saddles else list(open_gaps(atoms, domain))
    if rows:
        smooth, *maps = oracle.roots
        gaps = joined(rows)
        oracle = Oracle(smooth, joined([*maps, gaps]), oracle.layout, oracle.memo)
        matrices, span = Matrices(oracle), slice(problem.rows, problem.rows + gaps.size)
        last = Coupling(
            "the domains of the atoms",
            "constraint",
            Separable(gaps.size, 0.0),
            span,
            gaps.degree <= 1,
            is_domain=True,
        )
        problem = replace(
            problem,
            evaluate=oracle,
            hessian_product=oracle.hessian_product,
            couplings=[*problem.couplings, last],
            restrict=None,
            facts=replace(
                facts(smooth, oracle.roots[1], domain), objective_floor=problem.facts.objective_floor
            ),
        )
    return replace(problem, derivatives=lambda: matrices.in_parts)


def open_gaps(atoms: Sequence[Atom], domain: Domain) -> Iterator[Expression]:
    """The distances to the edges that the bounds leave within reach.

    An atom that is infinite on its edge keeps the answer away by itself, so it needs a row only to keep
    linear steps from crossing.
    """
    edges: dict[tuple[Expression, float, float], bool] = {}
    for node in atoms:
        for k, lower, upper in node.domain():
            arg, closed = node.args[k], node.defined_on(k)
            for sign, end, last in ((1.0, lower, closed.lo), (-1.0, upper, closed.hi)):
                if arg.degree and np.isfinite(end) and np.all(last == end):  # a pole is no edge
                    edges[arg, sign, end] = edges.get((arg, sign, end), False) or has_value_on_edge(
                        node, sign
                    )
        if sum(node.args[k].degree > 0 for k, _, _ in node.domain()) > 1:
            # At the corner of kl_div the slope depends on the way in, so no entry may go onto its bound.
            for variable in variables_of(node.args):
                for sign, ends in zip((1.0, -1.0), domain.boxes.get(variable, ()), strict=False):
                    if np.ptp(ends) == 0:
                        edges[variable, sign, float(ends.flat[0])] = True
    for (arg, sign, end), has_value in edges.items():
        is_linear = arg.degree <= 1
        if not is_linear and (
            not has_value or any(isinstance(n, (Magnitude, Spectrum)) for n in walk([arg]))
        ):
            continue
        nearest = sign * (curvature.value_range(arg, domain)[sign < 0] - end)
        is_open = np.broadcast_to(nearest <= 0 if has_value and is_linear else nearest < 0, arg.shape)
        if is_open.any():
            gap = combine([arg, Constant(end)], [sign, -sign]) if end or sign < 0 else arg
            yield gap if is_open.all() else gap[is_open]


def has_value_on_edge(node: Atom, sign: float) -> bool:
    if not isinstance(node, Elementwise):
        return False
    ends = {k: lower if sign > 0 else upper for k, lower, upper in node.domain()}
    args = [
        np.asarray(ends.get(k, 1.0)) if arg.degree else dense(arg.value) for k, arg in enumerate(node.args)
    ]
    return bool(np.isfinite(node.evaluate(*args)).any())
