"""The domains of a model's atoms as constraints, for the engine that keeps strictly inside its constraints.

On the edge of sqrt or entr the slope is infinite. Just inside, the multiplier of such a constraint balances
it, and the distance to the edge is the constraint's residual: so an answer on the edge has a certificate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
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
from ncmodel.proximal.common import quietly
from ncmodel.solvers.oracles import Composite, Coupling


class Edge(NamedTuple):
    """The atoms over `argument` have no value unless sign * (argument - end) >= 0."""

    argument: Expression
    sign: float
    end: float


class Edges:
    def __init__(self, atoms: Sequence[Atom], domain: Domain) -> None:
        self.atoms, self.domain = atoms, domain
        self.known: dict[Edge, tuple[Array, Array]] = {}

    @cached_property
    def has_value(self) -> dict[Edge, bool]:
        """For each edge, whether an atom is finite on it, as sqrt is and log is not."""
        edges: dict[Edge, bool] = {}
        for node in self.atoms:
            for k, lower, upper in node.domain():
                arg, closed = node.args[k], node.defined_on(k)
                for edge, last in ((Edge(arg, 1.0, lower), closed.lo), (Edge(arg, -1.0, upper), closed.hi)):
                    if arg.degree and np.isfinite(edge.end) and np.all(last == edge.end):  # a pole is no edge
                        edges[edge] = edges.get(edge, False) or has_value_on_edge(node, edge.sign)
            if sum(node.args[k].degree > 0 for k, _, _ in node.domain()) > 1:
                # At the corner of kl_div the slope depends on the way in, so no entry may go onto its bound.
                for variable in variables_of(node.args):
                    for sign, ends in zip((1.0, -1.0), self.domain.boxes.get(variable, ()), strict=False):
                        if np.isfinite(ends.flat[0]) and (ends == ends.flat[0]).all():
                            edges[Edge(variable, sign, float(ends.flat[0]))] = True
        return {
            edge: finite
            for edge, finite in edges.items()
            if edge.argument.degree <= 1 or (finite and is_plain(edge.argument))
        }

    def distances(self, edge: Edge) -> tuple[Array, Array]:
        """The least and the greatest that the bounds allow."""
        if edge not in self.known:
            ends = curvature.value_range(edge.argument, self.domain)[:: int(edge.sign)]
            self.known[edge] = edge.sign * (ends[0] - edge.end), edge.sign * (ends[1] - edge.end)
        return self.known[edge]

    @quietly
    def are_open(self) -> bool:
        """Whether the answer may lie on an edge that no bound stands for."""
        return any(finite and (self.distances(edge)[0] < 0).any() for edge, finite in self.has_value.items())

    @quietly
    def gaps(self) -> list[Expression]:
        """The distances to the edges that are within reach.

        An atom that is infinite on its edge keeps the answer away by itself, so it needs a row only to keep
        linear steps from crossing.
        """
        found = []
        for edge, has_value in self.has_value.items():
            (arg, sign, end), (nearest, furthest) = edge, self.distances(edge)
            is_reached = nearest <= 0 if has_value and arg.degree <= 1 else nearest < 0
            is_open = np.broadcast_to(is_reached & (furthest > 0), arg.shape)
            if is_open.any():
                gap = combine([arg, Constant(end)], [sign, -sign]) if end or sign < 0 else arg
                found.append(gap if is_open.all() else gap[is_open])
        return found


def is_plain(argument: Expression) -> bool:
    return not any(isinstance(node, (Magnitude, Spectrum)) for node in walk([argument]))


def with_domains(problem: Composite, matrices: Matrices, edges: Edges) -> Composite:
    oracle, domain, rows = matrices.oracle, edges.domain, [] if problem.saddles else edges.gaps()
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
    return replace(problem, derivatives=matrices.for_interior)


def has_value_on_edge(node: Atom, sign: float) -> bool:
    if not isinstance(node, Elementwise):
        return False
    ends = {k: lower if sign > 0 else upper for k, lower, upper in node.domain()}
    args = [
        np.asarray(ends.get(k, 1.0)) if arg.degree else dense(arg.value) for k, arg in enumerate(node.args)
    ]
    return bool(np.isfinite(node.evaluate(*args)).any())
