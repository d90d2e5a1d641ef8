"""The pass over a graph that gives each real node a real twin, and each complex node a `Split`."""

from __future__ import annotations

from collections.abc import Sequence

from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.complex_parts import Conj, EachOnce, Embedding, Imag, Parts, Real
from ncmodel.atoms.fourier import Fourier
from ncmodel.atoms.layout import Index
from ncmodel.atoms.maxima import MaxOver
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.spectral import SingularValues
from ncmodel.atoms.tags import Indicator
from ncmodel.compiler.realify import products
from ncmodel.compiler.realify.data import Data
from ncmodel.compiler.realify.functions import FUNCTIONS, named
from ncmodel.compiler.realify.spectra import asymmetric, minimised_nuclear_norms, of_doubled
from ncmodel.compiler.realify.splits import Pair, Split, shaped
from ncmodel.compiler.realify.twins import RealConstraint, RealMaxOver, equality, from_doubled, from_embedding
from ncmodel.compiler.realify.variables import Embedded, StandIn, stand_in
from ncmodel.compiler.resolve.batching.nodes import forwarding
from ncmodel.expressions.atom import Atom, Linear, Multilinear
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable, scalar_of
from ncmodel.expressions.partitioned import any_partitioned
from ncmodel.expressions.realness import NotReal, Probes
from ncmodel.expressions.text import text


def is_data(node: Expression) -> bool:
    """The entries and rows that a loop takes from a parameter stay symbolic, so that it is batched."""
    if node.degree or not node.complex_valued:
        return False
    return not (isinstance(node, Index) and node.has_parameters and node.ndim < 2) and not (
        any_partitioned(walk([node]))
    )


def bounded_matrix(constraint: Constraint) -> Variable | None:
    """The Hermitian variable that a matrix inequality compares with data."""
    for side, other in (constraint.args, constraint.args[::-1]) if constraint.is_semidefinite else ():
        if isinstance(side, Variable) and side.hermitian and not other.degree:
            return side
    return None


class Rewriter:
    """It leaves alone whatever has no complex number below it."""

    def __init__(self, objective: Expression, sign: float, constraints: Sequence[Constraint]) -> None:
        roots = [objective, *(side for constraint in constraints for side in constraint.args)]
        order = walk(roots, lambda node: not node.has_complex or is_data(node))
        self.order = [node for node in order if node.has_complex]
        inner = [c for node in self.order if isinstance(node, (Indicator, MaxOver)) for c in node.constraints]
        stated = [*constraints, *inner]
        self.nuclear = minimised_nuclear_norms(objective, sign, constraints, self.order)
        spectral = {*self.nuclear.values(), *map(bounded_matrix, stated)}
        self.stand_ins: dict[Variable, StandIn] = {
            node: stand_in(node, node in spectral) for node in self.order if isinstance(node, Variable)
        }
        equalities = [c for c in stated if c.relation == "==" and any(x.complex_valued for x in c.args)]
        self.probes = Probes([side for constraint in equalities for side in constraint.args])
        self.reals: dict[Expression, Expression] = {}
        self.splits: dict[Expression, Split] = {}
        self.doubled: set[Expression] = set()  # the real twins of these have each entry twice
        self.twins: dict[Constraint, Constraint] = {}
        for node in self.order:
            if node.complex_valued:
                self.splits[node] = self.of_complex(node)
            else:
                assert isinstance(node, Atom)
                self.reals[node] = self.of_real(node)

    def real(self, node: Expression) -> Expression:
        return self.reals.get(node, node)

    def split(self, node: Expression) -> Split:
        if node in self.doubled:
            raise asymmetric(node)
        if node not in self.splits:
            self.splits[node] = Pair(self.real(node), None)
        return self.splits[node]

    def of_complex(self, node: Expression) -> Split:
        if isinstance(node, Variable):
            return self.stand_ins[node].split()
        if is_data(node):
            return Data(node)
        args = [self.split(arg) for arg in node.args]
        if isinstance(node, Conj):
            return args[0].conjugate()
        if isinstance(node, Fourier):
            return products.fourier(node, args)
        if isinstance(node, Multiply):
            return products.entrywise_product(node, args)
        if isinstance(node, MatMul):
            return products.matrix_product(node, args)
        if isinstance(node, (Linear, Multilinear)):
            return (products.linear if isinstance(node, Linear) else products.multilinear)(node, args)
        if type(node) not in FUNCTIONS:
            culprit = next(arg for arg in node.args if arg.complex_valued)
            raise NotReal(
                f"{text(node)} takes real numbers, but {text(culprit)} is complex. "
                "Take its real, imag or abs first.",
                node,
            )
        return FUNCTIONS[type(node)](node, args)

    def of_real(self, node: Atom) -> Expression:
        if isinstance(node, Real):
            part = self.split(node.args[0]).part(isinstance(node, Imag))
            return named(Combination([part], [1.0], node.shape), node)
        if isinstance(node, Parts):
            return shaped(self.split(node.args[0]).flat, node.shape)
        if isinstance(node, Embedding):
            return self.split(node.args[0]).embedding()
        if isinstance(node, Indicator):
            return named(Indicator([self.constraint(c) for c in node.constraints]), node)
        if isinstance(node, MaxOver):
            constraints = [self.constraint(c) for c in node.constraints]
            return RealMaxOver(node, self.stand_ins.get(node.y, node.y), self.real(node.args[0]), constraints)
        args = [self.real(arg) for arg in node.args]
        if isinstance(node, EachOnce):
            self.doubled.add(node)
            return args[0]
        if node in self.nuclear and isinstance(W := self.stand_ins[self.nuclear[node]], Embedded):
            args = [named(SingularValues(W.relaxed), node.args[0])]
        if doubled := [k for k, arg in enumerate(node.args) if arg in self.doubled]:
            new = of_doubled(node, args, doubled)
            if node.size > 1:
                self.doubled.add(node)
            return new if node.size > 1 else named(new, node)
        return forwarding(node.with_args(args), [node])

    def constraint(self, stated: Constraint) -> Constraint:
        if stated not in self.twins:
            has_complex = stated.lhs.has_complex or stated.rhs.has_complex
            self.twins[stated] = self.of_constraint(stated) if has_complex else stated
        return self.twins[stated]

    def of_constraint(self, stated: Constraint) -> Constraint:
        if not self.doubled.isdisjoint(stated.args):
            if not all(side in self.doubled or side.size == 1 for side in stated.args):
                raise asymmetric(stated)
            lhs, rhs = (self.real(x) if x in self.doubled else shaped(self.real(x), ()) for x in stated.args)
            return RealConstraint(stated, lhs, rhs, from_doubled)
        if not (stated.lhs.complex_valued or stated.rhs.complex_valued):
            return RealConstraint(stated, self.real(stated.lhs), self.real(stated.rhs), None)
        if not stated.is_semidefinite:
            return equality(stated, self.split(stated.lhs), self.split(stated.rhs), self.probes)
        bounded = bounded_matrix(stated)

        def embedding(side: Expression) -> Expression:
            if side is bounded and isinstance(W := self.stand_ins[bounded], Embedded):
                return W.relaxed
            return side if scalar_of(side) == 0 else self.split(side).expanded(stated.shape).embedding()

        return RealConstraint(stated, embedding(stated.lhs), embedding(stated.rhs), from_embedding)
