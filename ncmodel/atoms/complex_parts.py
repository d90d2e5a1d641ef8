"""The nodes that take a complex expression apart. They have values only: the compiler replaces them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.atoms.transcendental import Atan2
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.calls import atom
from ncmodel.expressions.data import conjugate
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant


class RealLinear(Atom):
    """A map of one argument that is linear over the real numbers."""

    is_polynomial = True

    def polynomial_degree(self) -> float:
        return self.args[0].degree


class Conj(RealLinear):
    conjugates = True

    def evaluate_data(self, *args: Any) -> Any:
        return conjugate(args[0])


class Real(RealLinear):
    gives_real = conjugates = True

    def evaluate(self, *args: Array) -> Array:
        return args[0].real

    def evaluate_data(self, *args: Any) -> Any:
        return args[0].real if sp.issparse(args[0]) else super().evaluate_data(*args)


class Imag(Real):
    def evaluate(self, *args: Array) -> Array:
        return args[0].imag

    def evaluate_data(self, *args: Any) -> Any:
        return args[0].imag if sp.issparse(args[0]) else super().evaluate_data(*args)


class Parts(RealLinear):
    """The real and the imaginary part of each entry, along a new last axis."""

    gives_real = True

    def __init__(self, z: Expression) -> None:
        super().__init__([z], (*z.shape, 2))

    def evaluate(self, *args: Array) -> Array:
        return np.stack([args[0].real, args[0].imag], -1)


def embedded(matrix: Array) -> Array:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


class Embedding(RealLinear):
    """[[X, -Y], [Y, X]] for X + i Y: it keeps sums, products and inverses, and doubles each eigenvalue."""

    gives_real = True

    def __init__(self, Z: Expression) -> None:
        super().__init__([Z], (*Z.shape[:-2], 2 * Z.shape[-2], 2 * Z.shape[-1]))

    def evaluate(self, *args: Array) -> Array:
        return embedded(args[0])


class EachOnce(Atom):
    """The spectrum of a complex matrix, from that of its embedding."""

    def __init__(self, doubled: Expression) -> None:
        super().__init__([doubled], (doubled.size // 2,))

    def evaluate(self, *args: Array) -> Array:
        return args[0][::2]


@atom("real")
def real(z: Expression) -> Expression:
    """The real part."""
    return Real([z], z.shape) if z.complex_valued else z


@atom("imag")
def imag(z: Expression) -> Expression:
    """The imaginary part."""
    return Imag([z], z.shape) if z.complex_valued else Constant(0.0) * z


@atom("conjugate")
def conj(z: Expression) -> Expression:
    """The complex conjugate."""
    return Conj([z], z.shape) if z.complex_valued else z


@atom("angle")
def angle(z: Expression) -> Expression:
    """The phase, in (-pi, pi]. It is smooth except on the negative real axis and at 0."""
    return Atan2(imag(z), real(z))
