"""Matrix and tensor products. Any of their factors may hold variables."""

from __future__ import annotations

import functools
import string
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Multiply, expand
from ncmodel.atoms.layout import Index, Reshape, reshaped
from ncmodel.errors import ShapeError
from ncmodel.expressions.atom import Known, Multilinear, Values
from ncmodel.expressions.calls import atom, operator
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.registry import ATOMS
from ncmodel.expressions.shapes import described, filled
from ncmodel.linalg.contraction import contract, lengths_of
from ncmodel.linalg.lowrank import LowRank


class MatMul(Multilinear):
    """The product of vectors and matrices."""

    takes_operators = True

    def __init__(self, a: Expression, b: Expression) -> None:
        super().__init__([a, b], a.shape[:-1] + b.shape[1:])

    def evaluate(self, *args: Any) -> Array:
        a, b = args
        product: Array = a @ b if isinstance(b, np.ndarray) else (self.transposed(1, b) @ a.T).T
        return product

    def evaluate_data(self, *args: Any) -> Any:
        a, b = (dense(arg) if isinstance(arg, LowRank) else arg for arg in args)
        if (is_operator(a) or is_operator(b)) and self.ndim == 2 and not self.degree:
            from scipy.sparse.linalg import aslinearoperator

            return aslinearoperator(a) @ aslinearoperator(b)
        return self.evaluate(a, b)

    def transposed(self, k: int, value: Any) -> Any:
        factor = self.args[k]
        return factor.transposed if isinstance(factor, Constant) and value is factor.data else value.T

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        other = args[1 - k]
        if other.ndim == 1:
            return np.multiply.outer(other, bar) if k else np.multiply.outer(bar, other)
        if k:
            gradient: Array = self.transposed(0, other) @ bar
        else:
            gradient = bar @ other.T if isinstance(other, np.ndarray) else (other @ bar.T).T
        return gradient

    def simplified(self) -> Expression:
        """x @ x and x @ Q @ x, however bracketed, become the atoms that need one product."""
        form: Expression = self
        for x, other in (self.args, self.args[::-1]) if not self.shape else ():
            if other is x:
                form = ATOMS["sum_squares"](x)
            elif isinstance(other, MatMul):
                for matrix, vector in (other.args, other.args[::-1]):
                    if vector is x and not matrix.degree:
                        form = ATOMS["quad_form"](x, matrix).simplified()
        return form

    def gain(self, k: int, known: Known) -> float:
        return known.norm(1 - k)


class Einsum(Multilinear):
    """No operand repeats a letter, and a letter has one length throughout."""

    def __init__(self, inputs: Sequence[str], output: str, operands: Sequence[Expression]) -> None:
        self.inputs, self.output = tuple(inputs), output
        lengths = lengths_of(inputs, [x.shape for x in operands])
        super().__init__(operands, tuple(lengths[c] for c in output))

    def settings(self) -> Hashable:
        return self.inputs, self.output

    def evaluate(self, *args: Array) -> Array:
        return contract(self.inputs, self.output, args)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        shape = self.args[k].shape
        others, word, spread = adjoint_subscripts(self.inputs, self.output, k, shape)
        part = contract(others, word, [bar, *args[:k], *args[k + 1 :]])
        return filled(part.reshape(spread), shape)


@functools.lru_cache(256)
def adjoint_subscripts(
    inputs: tuple[str, ...], output: str, k: int, shape: Shape
) -> tuple[tuple[str, ...], str, Shape]:
    """The inputs and output of the gradient in operand k, and its shape before it is broadcast."""
    others = (output, *inputs[:k], *inputs[k + 1 :])
    shared = set("".join(others))
    spread = tuple(n if c in shared else 1 for c, n in zip(inputs[k], shape, strict=True))
    return others, "".join(c for c in inputs[k] if c in shared), spread


def spelled_out(subscripts: str, operands: Sequence[Expression]) -> tuple[list[str], str]:
    """Einstein subscripts with letters for the ellipsis, and an explicit output."""
    left, arrow, output = subscripts.replace(" ", "").partition("->")
    inputs = left.split(",")
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)
    hidden = [
        x.ndim - len(word) + 3 if "..." in word else 0 for word, x in zip(inputs, operands, strict=True)
    ]
    dots = spare[: max(hidden)]
    if not arrow:
        output = "..." + "".join(sorted(c for c in set(left) if c.isalpha() and left.count(c) == 1))
    inputs = [word.replace("...", dots[len(dots) - n :]) for word, n in zip(inputs, hidden, strict=True)]
    return inputs, output.replace("...", dots)


@atom("einsum")
def einsum(subscripts: str, *operands: Expression) -> Expression:
    """A sum of products in Einstein's notation, as `numpy.einsum`."""
    try:
        np.einsum(subscripts, *(np.ones((1,) * x.ndim) for x in operands))
        inputs, output = spelled_out(subscripts, operands)
    except (ValueError, TypeError, AttributeError) as error:
        raise ShapeError(f"einsum({subscripts!r}) does not fit {described(operands)}: {error}") from None
    lengths: dict[str, int] = {}
    for word, x in zip(inputs, operands, strict=True):
        for letter, n in zip(word, x.shape, strict=True):
            if n != 1 and lengths.setdefault(letter, n) != n:
                raise ShapeError(
                    f"einsum({subscripts!r}) gives {letter} two lengths: {described(operands)}.", x
                )
    words, factors = [], []
    for word, x in zip(inputs, operands, strict=True):
        factor, distinct = expand(x, tuple(lengths.get(c, 1) for c in word)), "".join(dict.fromkeys(word))
        if distinct != word:  # a repeated letter takes a diagonal
            grids = np.ix_(*(np.arange(lengths.get(c, 1)) for c in distinct))
            factor = Index(factor, tuple(grids[distinct.index(c)] for c in word))
        words.append(distinct)
        factors.append(factor)
    return Einsum(words, output, factors)


@operator("@", "matmul")
def at(a: Expression, b: Expression) -> Expression:
    if not a.ndim or not b.ndim:
        raise ShapeError(f"@ needs vectors or matrices, not {described([a, b])}; scale with *.", a, b)
    if a.shape[-1] != b.shape[max(b.ndim - 2, 0)]:
        raise ShapeError(f"@ cannot multiply {described([a, b])}: the inner lengths differ.", a, b)
    if a.ndim <= 2 and b.ndim <= 2:
        return MatMul(a, b)
    left, right = "...ij" if a.ndim > 1 else "j", "...jk" if b.ndim > 1 else "j"
    return einsum(f"{left},{right}->...{'i' * (a.ndim > 1)}{'k' * (b.ndim > 1)}", a, b)


@atom()
def matmul(a: Expression, b: Expression) -> Expression:
    """The matrix product `a @ b`; `a` may be a `LinearOperator` or a DataFrame."""
    return at(a, b)


@atom("vdot")
def vdot(a: Expression, b: Expression) -> Expression:
    """The sum of the products of corresponding entries."""
    if a.size != b.size:
        raise ShapeError(f"vdot needs equally many entries, not {described([a, b])}.", a, b)
    return MatMul(reshaped(a, (a.size,)), reshaped(b, (b.size,)))


@atom("outer")
def outer(a: Expression, b: Expression) -> Expression:
    """The matrix of all products a[i] * b[j]."""
    return Multiply(reshaped(a, (a.size, 1)), reshaped(b, (1, b.size)))


@atom("kron")
def kron(a: Expression, b: Expression) -> Expression:
    """The Kronecker product."""
    ndim = max(a.ndim, b.ndim)
    pairs = list(zip(*((1,) * (ndim - x.ndim) + x.shape for x in (a, b)), strict=True))
    left = reshaped(a, tuple(n for m, _ in pairs for n in (m, 1)))
    right = reshaped(b, tuple(m for _, n in pairs for m in (1, n)))
    return Reshape(Multiply(left, right), tuple(m * n for m, n in pairs))
