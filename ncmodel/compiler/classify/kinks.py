"""A weighted sum of nonsmooth atoms, as prox-friendly functions of smooth maps plus a smooth rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination, combine, expand
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.layout import Reshape, joined
from ncmodel.atoms.maxima import Max, MaxOver, MaxTerm, SumLargest, Support
from ncmodel.atoms.norms import Pos
from ncmodel.atoms.spectral import Eigenvalues, SingularValues, Spectrum
from ncmodel.compiler.classify.lift import Lifter, nuclear_norm
from ncmodel.compiler.model.split import Split, as_positive_part, is_hinge, split_step
from ncmodel.compiler.model.terms import linear_split, substitute, uniform, written_as
from ncmodel.expressions.atom import Elementwise, RowReduction
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.shapes import unbroadcast
from ncmodel.proximal import (
    GroupNorm,
    NormBall,
    OnEigenvalues,
    OnSingularValues,
    ProxFunction,
    Separable,
    Simplex,
    SupportFunction,
    Transformed,
)


class Nonsmooth(NamedTuple):
    """function(argument) = <weights, node>. For a max term, `maximizer` reads y from a subgradient."""

    node: Expression
    function: ProxFunction
    argument: Expression
    maximizer: Callable[[Array], Array] | None = None


class Separated(NamedTuple):
    smooth: list[tuple[Array, Expression]]
    nonsmooth: list[Nonsmooth]
    inner_maxima: list[tuple[float, MaxOver]]


def separate(
    root: Expression, weight: float, lifter: Lifter, where: str, splits: Mapping[Expression, Split]
) -> Separated:
    """weight * sum(root), for a root whose penalties are split. Concave `splits` are joined again."""
    found = Separated([], [], [])
    pairs = linear_split(root, weight, lambda node: not node.is_smooth and node not in splits)[::-1]
    while pairs:
        weights, node = pairs.pop()
        if node in splits:
            pairs += rejoined(weights, node, splits[node], lifter, where)[::-1]
        elif isinstance(node, MaxOver) and weights > 0:
            found.inner_maxima.append((float(weights), node))
        elif isinstance(node, Kink) and (weights < 0).any() and (weights > 0).any():
            pairs += [entries_of(node, weights, weights < 0), entries_of(node, weights, weights > 0)]
        elif isinstance(node, SingularValues) and (weights < 0).all():
            pairs.append((uniform(weights), nuclear_norm(node)))
        elif (weights < 0).all() and (capped := as_difference(node)) is not None:
            pairs += linear_split(capped, weights)[::-1]
        elif not isinstance(node, (Kink, SingularValues)) or (weights < 0).any():
            found.smooth.append((weights, lifter.smoothed(node, weights, where)))
        elif is_hinge(node) and any(map(as_spectrum, node.args)):
            excess, level = as_positive_part(node).args
            pairs += [(weights, excess), (np.asarray(weights.sum() / level.size), level)]
        else:
            found.nonsmooth.append(as_function(node, uniform(weights), lifter, where))
    return found


def as_difference(node: Expression) -> Expression | None:
    """max(-a, c) as pos(a + c) - a, for a cap on a magnitude: a then keeps its prox, and is not lifted."""
    if not is_hinge(node):
        return None
    level, u = sorted(node.args, key=lambda arg: arg.degree)
    kinked = [(w, part) for w, part in linear_split(u, 1.0) if not part.is_smooth]
    if len(kinked) != 1 or not getattr(kinked[0][1], "is_magnitude", False) or (kinked[0][0] > 0).any():
        return None
    excess = Pos(combine([level, u], [1.0, -1.0]))
    excess.written, excess.origin = node.written, written_as(node)
    return combine([excess, u])


def rejoined(
    weights: Array, node: Expression, split: Split, lifter: Lifter, where: str
) -> list[tuple[Array, Expression]]:
    """Only a convex kink gains by the split. (abs(u) - b)**2 is cheaper whole, and stays a sum of squares."""
    chain, base, slope = split
    at_kink = unbroadcast(weights * slope, base.shape)
    if not (at_kink < 0).any():
        return linear_split(node, weights)
    standing, convex = lifter.in_place(base, "concave", where), np.maximum(at_kink, 0.0)
    pairs = [(weights, substitute(chain, {base: standing}))]
    if convex.any():
        return [*pairs, (-convex, standing), entries_of(base, convex, convex > 0)]
    if (step := split_step(chain, base)) in lifter.model.steps:
        lifter.model.steps.remove(step)
    return pairs


def entries_of(kink: Expression, weights: Array, chosen: Array) -> tuple[Array, Expression]:
    """The weighted kink in the chosen entries alone."""
    if isinstance(kink, Elementwise):
        args = [expand(arg, kink.shape)[chosen] if arg.shape else arg for arg in kink.args]
        args = [arg if arg.degree else Constant(arg.value) for arg in args]
    elif isinstance(kink, RowReduction):
        args = [kink.args[0][chosen.ravel()]]
    else:
        return weights * chosen, kink
    part = kink.with_args(args)
    part.shape = (int(chosen.sum()),)
    if isinstance(part, MaxTerm):
        part.origin = None  # the maximiser of a few rows is not that of the user's node
    return weights[chosen], part


def dual_set(function: ProxFunction) -> ProxFunction | None:
    """The indicator of the set whose support function this is."""
    if isinstance(function, Separable):
        return Separable(function.size, function.left, function.right)
    if isinstance(function, GroupNorm):
        return NormBall(function.rows, function.columns, function.weight, function.p / (function.p - 1))
    return function.set if isinstance(function, SupportFunction) else None


def as_function(node: Expression, weights: Array, lifter: Lifter, where: str) -> Nonsmooth:
    if isinstance(node, SingularValues):
        l1 = Separable(node.size, left=-weights, right=weights)
        return Nonsmooth(node, of_matrix(node, l1), lifter.smoothed(node.args[0], 0, where))
    assert isinstance(node, Kink)
    if len(node.args) == 1 and (spectral := as_spectrum(node.args[0])) is not None:
        inner = of_values(node, node.penalty(weights).function, *spectral)
        if inner is not None:
            return Nonsmooth(
                node, of_matrix(spectral[0], inner), lifter.smoothed(spectral[0].args[0], 0, where)
            )
    flat, copies = flattened(node)
    function, argument = lifter.with_smooth_arguments(flat, where).penalty(weights)
    if not node.is_maximum:
        return Nonsmooth(node, function, argument)

    def maximizer(multiplier: Array) -> Array:
        if flat is not node:
            multiplier = multiplier.reshape(copies, node.args[0].size).sum(axis=0)
        if isinstance(node, Support):
            return multiplier
        rows = multiplier.reshape(node.size, -1)
        return np.asarray(rows / np.where(weights > 0, weights, 1.0).reshape(-1, 1)).ravel()

    return Nonsmooth(node, function, argument, maximizer)


def flattened(node: Kink) -> tuple[Kink, int]:
    """A maximum of maxima as one maximum: max(abs(r)) is over r and -r."""
    if not isinstance(node, Max) or node.size > 1:
        return node, 1
    inner = node.args[0]
    while isinstance(inner, Reshape):
        inner = inner.args[0]
    is_piecewise = isinstance(inner, Kink) and isinstance(inner, Elementwise)
    pieces = inner.pieces(Constant(np.zeros(inner.shape))) if is_piecewise else None  # type: ignore[attr-defined]
    if pieces is None or any(as_spectrum(arg) for arg in inner.args):
        return node, 1
    flat = Max(joined(pieces))
    flat.written, flat.origin = node.written, node
    return flat, len(pieces)


def as_spectrum(x: Expression) -> tuple[Spectrum, float, float] | None:
    """(s, a, b) with x = a s + b, for the spectrum s of a matrix."""
    scale, shift = 1.0, 0.0
    while not isinstance(x, Spectrum):
        varying = [arg for arg in x.args if arg.degree]
        if not isinstance(x, (Reshape, Combination)) or len(varying) != 1 or varying[0].size != x.size:
            return None
        if isinstance(x, Combination):
            pairs = list(zip(x.coefficients, x.args, strict=True))
            shift += scale * sum(c * float(dense(arg.value).flat[0]) for c, arg in pairs if not arg.degree)
            scale *= next(c for c, arg in pairs if arg.degree)
        x = varying[0]
    return x, scale, shift


def of_values(
    node: Kink, function: ProxFunction, spectrum: Spectrum, scale: float, shift: float
) -> ProxFunction | None:
    """The function of the values themselves, if that makes a convex function of the matrix."""
    if isinstance(spectrum, SingularValues):
        if isinstance(node, (Max, SumLargest)) and scale > 0 and not shift:
            # Weights that add up to at most the total give the same maximum, and keep the prox nonnegative.
            assert isinstance(function, SupportFunction) and isinstance(function.set, Simplex)
            total, caps = function.set.total, function.set.upper
            function = SupportFunction(Simplex(1, spectrum.size, total, upper=caps, equality=False))
        elif isinstance(node, Pos) and scale > 0 and shift <= 0:
            assert isinstance(function, Separable)
            return Separable(spectrum.size, right=scale * function.right, center=-shift / scale)
        elif shift or isinstance(node, (Max, SumLargest, Pos)):
            return None
    return function if (scale, shift) == (1, 0) else Transformed(function, 1.0, scale, shift)


def of_matrix(spectrum: Spectrum, inner: ProxFunction) -> ProxFunction:
    rows, columns = spectrum.args[0].shape
    return (
        OnEigenvalues(rows, inner)
        if isinstance(spectrum, Eigenvalues)
        else OnSingularValues((rows, columns), inner)
    )
