"""Linear and multilinear atoms of complex arguments."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from ncmodel.atoms.arithmetic import Combination, Multiply, expand
from ncmodel.atoms.fourier import Fourier
from ncmodel.atoms.layout import Concatenate, Index, Reshape, stack
from ncmodel.atoms.products import MatMul
from ncmodel.compiler.realify.data import Data
from ncmodel.compiler.realify.operators import dense_real_form, fourier_form
from ncmodel.compiler.realify.splits import Conjugate, Flat, Pair, Part, Split, combination, shaped, total
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant


def twin(node: Atom, args: Sequence[Expression]) -> Expression:
    """The same function of one part of each argument, which no longer prints as the whole does."""
    new = node.with_args(args)
    new.written = None
    return new


def is_real(split: Split) -> bool:
    return isinstance(split, Pair) and split.parts[1] is None


def linear(node: Atom, args: Sequence[Split]) -> Split:
    """A single entry is taken as a pair, which is the form that turns a loop over entries into arrays."""
    first = args[0]
    if len(args) == 1 and isinstance(first, Conjugate):
        return linear(node, [first.inner]).conjugate()
    if isinstance(node, Combination):
        if any(arg.is_flat for arg in args):
            flats = [arg.expanded(node.shape).flat for arg in args]
            return Flat(Combination(flats, node.coefficients, flats[0].shape), node.shape)
        return combination(list(zip(node.coefficients, args, strict=True)), node.shape)
    if isinstance(node, Concatenate):
        wanted = [any(arg.parts[k] is not None for arg in args) for k in (0, 1)]
        return Pair(*(twin(node, [arg.both[k] for arg in args]) if wanted[k] else None for k in (0, 1)))
    if first.is_flat and node.size > 1 and isinstance(node, Reshape):
        return Flat(first.flat, node.shape)
    if first.is_flat and node.size > 1 and isinstance(node, Index):
        return Flat(Index(shaped(first.flat, (*first.shape, 2)), (*node.key, slice(None))), node.shape)
    return first.mapped(lambda part: twin(node, [part]))


def multilinear(node: Atom, args: Sequence[Split]) -> Split:
    """Multiplied out: a product with k imaginary parts has the factor i**k."""
    terms: list[list[tuple[float, Part]]] = [[], []]
    choices = ([(k, part) for k, part in enumerate(arg.parts) if part is not None] for arg in args)
    for choice in itertools.product(*choices):
        power = sum(k for k, _ in choice)
        terms[power % 2].append((-1.0 if power % 4 > 1 else 1.0, twin(node, [part for _, part in choice])))
    return Pair(total(terms[0], node.shape), total(terms[1], node.shape))


def times(a: Split, b: Split) -> Split:
    left, right = (next(part for part in x.parts if part is not None) for x in (a, b))
    return multilinear(Multiply(left, right, warn=False), [a, b])


def entrywise_product(node: Multiply, args: Sequence[Split]) -> Split:
    for factor, other in (args, args[::-1]):
        if isinstance(factor, Conjugate) and factor.inner is other:
            squares = [(1.0, part**2) for part in other.parts if part is not None]
            return Pair(total(squares, node.shape), None)
        if is_real(factor) and other.is_flat and other.shape == node.shape and node.size > 1:
            weights = factor.both[0]
            if weights.size == 1:
                return Flat(shaped(weights, ()) * other.flat, node.shape)
            if not weights.degree:
                repeated = stack([expand(weights, node.shape)] * 2, -1)
                return Flat(shaped(repeated, other.flat.shape) * other.flat, node.shape)
    return multilinear(node, args)


def matrix_product(node: MatMul, args: Sequence[Split]) -> Split:
    left, right = args
    for matrix, other, transposed in ((left, right, False), (right, left, True)):
        if isinstance(matrix, Data) and len(matrix.shape) == 2:
            is_vector = node.size == matrix.shape[transposed]
            if is_vector and (matrix.is_operator or not is_real(other)):
                return matrix_times_vector(matrix, transposed, other, node.shape)
            if matrix.is_operator:
                return operator_times_matrix(matrix, transposed, other)
        if isinstance(matrix, Data) and not node.shape and other.is_flat and not matrix.node.has_parameters:
            return Flat(MatMul(Constant(dense_real_form(matrix.value[None])), other.flat), ())
        if node.size == 1 and isinstance(matrix, Conjugate) and (matrix.inner.is_flat or other.is_flat):
            re = shaped(MatMul(matrix.inner.flat, other.flat), node.shape)
            return Pair(re, multilinear(node, args).parts[1])
        if is_real(matrix) and isinstance(other, Conjugate):
            plain = [matrix, other.inner]
            return multilinear(node, plain[:: -1 if transposed else 1]).conjugate()
    return multilinear(node, args)


def matrix_times_vector(matrix: Data, transposed: bool, vector: Split, shape: tuple[int, ...]) -> Split:
    if is_real(vector):
        x = vector.both[0]
        return Flat(MatMul(matrix.form(transposed, False, real_input=True), shaped(x, (x.size,))), shape)
    if isinstance(vector, Conjugate):
        return Flat(MatMul(matrix.form(transposed, True), vector.inner.flat), shape).conjugate()
    return Flat(MatMul(matrix.form(transposed, False), vector.flat), shape)


def operator_times_matrix(matrix: Data, transposed: bool, other: Split) -> Split:
    """The operator acts on each column, in which the parts alternate."""
    parts = [part.T if transposed else part for part in other.both]
    rows, columns = parts[0].shape
    image = MatMul(matrix.form(transposed, False), shaped(stack(parts, 1), (2 * rows, columns)))
    return Pair(image[0::2], image[1::2]).mapped(lambda part: part.T if transposed else part)


def fourier(node: Fourier, args: Sequence[Split]) -> Split:
    (signal,) = args
    x = shaped(signal.both[0], (node.args[0].size,)) if is_real(signal) else signal.flat
    return Flat(MatMul(Constant(fourier_form(node, is_real(signal)), node.label()), x), node.shape)
