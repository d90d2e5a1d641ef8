"""Discrete Fourier transforms, with NumPy's conventions."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.complex_parts import RealLinear, conj, real
from ncmodel.atoms.layout import concatenate
from ncmodel.atoms.numpy_layout import roll
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.calls import as_operand, atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.registry import NUMPY, numpy_function
from ncmodel.expressions.shapes import as_axes, described
from ncmodel.expressions.text import text

# The adjoint of a transform is the opposite transform, with the scaling on the other side.
ADJOINT_NORM = {"backward": "forward", "forward": "backward", "ortho": "ortho"}


class Fourier(RealLinear):
    """Along `axes`, which are first cut or padded with zeros to their lengths in `shape`."""

    gives_complex = has_complex = conjugates = True

    def __init__(self, x: Expression, lengths: Any, axes: Any, norm: Any, inverse: bool) -> None:
        self.axes, self.norm, self.inverse = as_axes(axes, x), norm or "backward", inverse
        if not isinstance(self.norm, str) or self.norm not in ADJOINT_NORM:
            raise DomainError(
                f'The norm of a transform is "backward", "ortho" or "forward", not {norm!r}.', x
            )
        sizes = [x.shape[axis] for axis in self.axes] if lengths is None else np.ravel(lengths).tolist()
        if len(sizes) != len(self.axes) or not all(isinstance(n, int) and n > 0 for n in sizes):
            raise ShapeError(f"A transform of {described([x])} cannot have the length {text(lengths)}.", x)
        given = dict(zip(self.axes, sizes, strict=True))
        super().__init__([x], tuple(given.get(axis, n) for axis, n in enumerate(x.shape)))

    def settings(self) -> Hashable:
        return self.axes, self.norm, self.inverse

    def evaluate(self, *args: Array) -> Array:
        return transformed(
            args[0], [self.shape[axis] for axis in self.axes], self.axes, self.norm, self.inverse
        )

    def adjoint(self, spectrum: Array) -> Array:
        whole = transformed(spectrum, None, self.axes, ADJOINT_NORM[self.norm], not self.inverse)
        shape = self.args[0].shape
        if shape == self.shape:
            return whole
        common, signal = tuple(map(slice, map(min, shape, self.shape))), np.zeros(shape, complex)
        signal[common] = whole[common]
        return signal


def transformed(x: Array, lengths: list[int] | None, axes: Shape, norm: str, inverse: bool) -> Array:
    import scipy.fft

    spectrum: Array = (scipy.fft.ifftn if inverse else scipy.fft.fftn)(x, lengths, axes, norm)
    return spectrum


@atom("fft")
def fft(x: Expression, n: int | None = None, axis: int = -1, norm: str | None = None) -> Expression:
    """The discrete Fourier transform along an axis, as `numpy.fft.fft`."""
    return Fourier(x, n, axis, norm, inverse=False)


@atom("ifft")
def ifft(x: Expression, n: int | None = None, axis: int = -1, norm: str | None = None) -> Expression:
    """The inverse of `fft`."""
    return Fourier(x, n, axis, norm, inverse=True)


@atom("fft2")
def fft2(x: Expression, s: Any = None, axes: Any = (-2, -1), norm: str | None = None) -> Expression:
    """The discrete Fourier transform along several axes, as `numpy.fft.fft2`."""
    return Fourier(x, s, axes, norm, inverse=False)


@atom("ifft2")
def ifft2(x: Expression, s: Any = None, axes: Any = (-2, -1), norm: str | None = None) -> Expression:
    """The inverse of `fft2`."""
    return Fourier(x, s, axes, norm, inverse=True)


def on_every_axis(transform: Callable[..., Expression]) -> Callable[..., Expression]:
    def build(x: Expression, s: Any = None, axes: Any = None, norm: str | None = None) -> Expression:
        last = tuple(range(x.ndim - (x.ndim if s is None else len(s)), x.ndim))
        return transform(x, s, last if axes is None else axes, norm)

    return build


def along(x: Expression, axis: int, entries: slice) -> Expression:
    return x[(*[slice(None)] * as_axes(axis, x)[0], entries)]


@numpy_function()
def rfft(x: Expression, n: int | None = None, axis: int = -1, norm: str | None = None) -> Expression:
    spectrum = fft(real(x), n, axis, norm)
    return along(spectrum, axis, slice(spectrum.shape[axis] // 2 + 1))


@numpy_function()
def irfft(x: Expression, n: int | None = None, axis: int = -1, norm: str | None = None) -> Expression:
    length = x.shape[as_axes(axis, x)[0]]
    n = 2 * (length - 1) if n is None else n
    if length <= n // 2:
        missing = list(x.shape)
        missing[axis] = n // 2 + 1 - length
        x = concatenate([x, np.zeros(missing)], axis)
    halves = [along(x, axis, slice(n // 2 + 1)), conj(along(x, axis, slice((n - 1) // 2, 0, -1)))]
    return real(ifft(concatenate(halves, axis), n, axis, norm))


def shift(sign: int) -> Callable[..., Expression]:
    def build(x: Any, axes: Any = None) -> Expression:
        x = as_operand(x)
        moved = as_axes(axes, x)
        return roll(x, [sign * (x.shape[axis] // 2) for axis in moved], moved)

    return build


NUMPY.update(fftn=on_every_axis(fft2), ifftn=on_every_axis(ifft2), fftshift=shift(1), ifftshift=shift(-1))
