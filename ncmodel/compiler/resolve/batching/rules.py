"""For each kind of atom, the one node that does the work of many like ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from ncmodel.arrays import Shape
from ncmodel.atoms.layout import Concatenate, Index, Reshape, Transpose
from ncmodel.atoms.powers import FixedPower, Power
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.sums import Cumsum, Sum
from ncmodel.compiler.resolve.batching.indices import stack_indices
from ncmodel.compiler.resolve.batching.nodes import forwarding
from ncmodel.compiler.resolve.batching.products import stack_einsums, stack_products, stack_quadratic_forms
from ncmodel.compiler.resolve.batching.stacks import Rule, Stack, reshape
from ncmodel.compiler.resolve.batching.structure import Structure, is_sum_of_picks
from ncmodel.compiler.resolve.batching.sums import stack_picks, stack_sums
from ncmodel.expressions.atom import Atom, RowReduction
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant


def stack_alike(members: Sequence[Expression], structure: Structure) -> Rule:
    """The stack of atoms that have one signature."""
    first, count = members[0], len(members)
    assert isinstance(first, Atom)
    if isinstance(first, Index):
        return (yield from stack_indices(members))
    if is_sum_of_picks(first):
        return (yield from stack_picks(members))
    if structure.terms(first) is not None:
        sums = [terms for member in members if (terms := structure.terms(member)) is not None]
        return (yield from stack_sums(sums, first.shape, structure))
    if isinstance(first, MatMul):
        return (yield from stack_products(members, structure))
    if isinstance(first, QuadForm):
        return (yield from stack_quadratic_forms(*zip(*(member.args for member in members), strict=True)))
    if isinstance(first, Einsum):
        return (yield from stack_einsums(cast(Sequence[Einsum], members)))
    operands = []
    for column in zip(*(member.args for member in members), strict=True):
        operands.append((yield column))
    if isinstance(first, FixedPower):
        exponents = np.array([member.exponent for member in cast(Sequence[FixedPower], members)])
        if np.any(exponents != first.exponent):
            powers = Constant(exponents.reshape(-1, *(1,) * first.ndim))
            return Stack.of(Power(operands[0].array(), powers))
    if all(operand.is_uniform for operand in operands):
        return Stack(
            forwarding(twin(first, [x.source for x in operands], first.shape), members, True), None, count
        )
    return Stack.of(forwarding(with_first_axis(first, operands), members))


def with_first_axis(node: Atom, operands: Sequence[Stack]) -> Expression:
    x = operands[0]
    shape = (x.length, *node.shape)
    if isinstance(node, Reshape):
        return reshape(x.array(), shape)
    if isinstance(node, Transpose):
        return Transpose(x.array(), (0, *shifted(node.axes)))
    if isinstance(node, Sum):
        return reshape(Sum(x.array(), shifted(node.axes)), shape)
    if isinstance(node, Cumsum):
        return Cumsum(x.array(), node.axis + 1)
    if isinstance(node, Concatenate):
        return Concatenate([operand.array() for operand in operands], node.axis + 1)
    if isinstance(node, SumSquares):
        squares = FixedPower(x.array(), 2.0)
        return Sum(squares, tuple(range(1, squares.ndim))) if x.shape else squares
    if isinstance(node, RowReduction):
        return twin(node, [reshape(x.array(), (x.length * x.shape[0], x.shape[1]))], shape)
    return twin(node, [operand.aligned(node.ndim) for operand in operands], shape)


def shifted(axes: Shape) -> Shape:
    return tuple(axis + 1 for axis in axes)


def twin(node: Atom, args: Sequence[Expression], shape: Shape) -> Atom:
    """The same atom of other arguments, in another shape, with no text yet."""
    new = node.with_args(args)
    if shape != node.shape:
        new.shape, new.written, new.origin = shape, None, None
    return new
