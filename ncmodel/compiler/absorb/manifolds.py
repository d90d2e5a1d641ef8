"""Equalities that together say "on these spheres" or "orthonormal", however they are spelled.

Each constraint suggests a set. What decides is a test of all the rows at a random point of the product.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.norms import Norm
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.compiler.absorb.assembly import Assembly
from ncmodel.compiler.absorb.recognise import Probe, as_selection, as_spheres, generic, positions
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.records import Part
from ncmodel.compiler.model.terms import substitute, variables_of
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.proximal import ProxFunction, Separable
from ncmodel.solvers.manifolds import Frames, Manifold, Projection, Spheres

ROUNDING = 1e-11  # beside the size of a row's terms


class Recognised(NamedTuple):
    """On the manifold, the gradient of row i is slopes[i] times the unit normal normals[i]."""

    manifold: Manifold
    normals: Array
    slopes: Array
    h: ProxFunction  # without the bounds that the sets imply
    kinks: tuple[Array, Array] | None


def as_manifold(parts: Sequence[Part], maps: Expression, h: Assembly, layout: Layout) -> Recognised | None:
    """`maps` has the arguments of all the parts. None unless the parts say no more than "on the manifold"."""
    if not all(map(is_curved_equality, parts)):
        return None
    spheres, others = list[Spheres](), list[Expression]()
    for part in parts:
        found = spheres_of(part.argument, layout)
        if found is None and part.argument.degree != 2:
            return None
        spheres += [found] if found else []
        others += [] if found else [part.argument]
    factors: list[Spheres | Frames] = []
    taken = np.zeros(layout.size, bool)
    for argument in others:
        probe = Probe(argument, layout)
        if not taken[reached_by(probe)].all():
            if (frames := frames_of(argument, probe, others, spheres, layout)) is None:
                return None
            factors.append(frames)
            taken[frames.entries] = True
    for each in spheres:
        if (new := ~taken[each.entries].any(axis=1)).any():  # the others may be columns of a frame
            factors.append(Spheres(each.entries[new], each.centers[new], each.radii[new]))
            taken[each.entries[new]] = True
    if sum(factor.entries.size for factor in factors) != np.count_nonzero(taken) or not factors:
        return None
    manifold = Manifold(merged(factors))
    rest = beside(manifold, h)
    rows = None if rest is None else rows_on(manifold, Probe(maps, layout), layout.size)
    return None if rest is None or rows is None else Recognised(manifold, *rows, rest, kinks_on(manifold, h))


def is_curved_equality(part: Part) -> bool:
    function, condition = part.function, part.condition
    if condition is None or condition.constraint.tagged is not None or part.argument.degree <= 1:
        return False
    return isinstance(function, Separable) and not (np.any(function.lower) or np.any(function.upper))


def spheres_of(argument: Expression, layout: Layout) -> Spheres | None:
    """x**2 == 1 is left out: no step leads from one of its two points to the other."""
    if argument.degree != 2:
        found = spheres_of_norms(argument, layout)
    elif (squares := as_spheres(argument, layout) or as_spheres(-argument, layout)) is not None:
        found = Spheres(squares.entries, squares.centers, np.sqrt(-squares.offset / squares.weights)[:, None])
    else:
        return None
    return found if found and found.entries.shape[1] > 1 and (found.radii > 0).all() else None


def spheres_of_norms(argument: Expression, layout: Layout) -> Spheres | None:
    """For an affine function of the Euclidean norms of rows."""
    kinks = [node for node in walk([argument]) if isinstance(node, Magnitude)]
    if len(kinks) != 1 or not isinstance(norm := kinks[0].args[0], Norm) or norm.p != 2:
        return None
    lengths = Variable(norm.shape, "lengths")
    outer = substitute(argument, {kinks[0]: lengths})
    if variables_of([outer]) != [lengths]:
        return None
    rows, inner = as_selection(outer, Layout([lengths])), as_selection(norm.args[0], layout)
    if rows is None or inner is None or not (rows.scale.all() and inner.scale.all()):
        return None
    entries, scale, offset = (array.reshape(norm.args[0].shape)[rows.entries] for array in inner)
    return Spheres(entries, -offset / scale, (-rows.offset / rows.scale)[:, None] / np.abs(scale[:, :1]))


def reached_by(probe: Probe) -> Array:
    """The entries on which an expression depends."""
    trace = probe.at(generic(probe.local.size))
    reached: Array = probe.entries[probe.backward(generic(probe.rows), trace) != 0]
    return reached


def frames_of(
    argument: Expression,
    probe: Probe,
    others: Sequence[Expression],
    spheres: Sequence[Spheres],
    layout: Layout,
) -> Frames | None:
    """The first of the matrices in sight on whose orthogonal columns, of one length, the rows vanish."""
    for entries in candidates(argument, others, spheres, layout):
        if not 1 < entries.shape[2] <= entries.shape[1]:
            continue
        x = np.random.default_rng(0).standard_normal(layout.size)
        basis, triangle = np.linalg.qr(x[entries])
        if entries.shape[1] == entries.shape[2]:  # both X.T @ X - I and X @ X.T - I vanish: which is it?
            before, x[entries] = np.copy(probe.at(x[probe.entries]).outputs[0]), triangle
            if not np.allclose(before, probe.at(x[probe.entries]).outputs[0], 1e-6, 0.0):
                continue
        x[entries] = basis
        squares, offset = np.ravel(probe.at(x[probe.entries]).outputs[0]) - probe.offset, probe.offset
        if offset.any():
            radius = np.sqrt(-offset[offset != 0][0] / squares[offset != 0][0])
            size = np.abs(offset).max()
        else:  # right angles alone: other constraints give the length
            radii = (each.radii[np.isin(each.entries[:, 0], entries)] for each in spheres)
            radius = next((own[0, 0] for own in radii if own.size), np.nan)
            size = radius**2 * np.abs(probe.at(generic(probe.local.size)).outputs[0]).max() / entries.shape[1]
        if 0 < radius < np.inf and np.abs(radius**2 * squares + offset).max() <= ROUNDING * size:
            return Frames(entries, np.full((len(entries), 1, 1), radius))
    return None


def candidates(
    argument: Expression, others: Sequence[Expression], spheres: Sequence[Spheres], layout: Layout
) -> Iterator[Array]:
    """Stacks of matrices of entries: factors of products, variables, and spheres side by side."""
    nodes = walk([argument], lambda node: not node.degree)
    factors = [arg for node in nodes if isinstance(node, (MatMul, Einsum)) for arg in node.args]
    for node in dict.fromkeys([*factors, *variables_of([argument])]):
        if node.ndim > 1 and (selection := as_selection(node, layout)) is not None:
            entries = selection.entries.reshape(-1, *node.shape[-2:])
            yield from (entries, entries.mT)
    if spheres:
        reached = np.concatenate([reached_by(Probe(other, layout)) for other in others])
        columns = [
            column for each in spheres for column in each.entries[np.isin(each.entries[:, 0], reached)]
        ]
        if len({column.size for column in columns}) == 1:
            yield np.array(columns).T[None]


def merged(factors: Sequence[Spheres | Frames]) -> list[Spheres | Frames]:
    """One factor for each shape."""
    by_shape: dict[tuple[int, ...], list[Spheres | Frames]] = {}
    for factor in factors:
        by_shape.setdefault(factor.entries.shape[1:], []).append(factor)
    found: list[Spheres | Frames] = []
    for alike in by_shape.values():
        entries, radii = np.concatenate([f.entries for f in alike]), np.concatenate([f.radii for f in alike])
        is_flat = entries.ndim == 2
        found.append(
            Spheres(entries, np.concatenate([f.centers for f in alike]), radii)
            if is_flat
            else Frames(entries, radii)
        )
    return found


def beside(manifold: Manifold, h: Assembly) -> ProxFunction | None:
    """h, if on the sets it has only bounds that they imply, or signs and kinks at a sphere's centre."""
    rest = copy.copy(h)
    rest.fields = {name: array.copy() for name, array in h.fields.items()}
    for factor in manifold.factors:
        entries = factor.entries
        is_tied = h.mirror is not None and (h.mirror[entries] != entries).any()
        if is_tied or h.owners(entries):
            return None
        for name, sign in (("lower", -1.0), ("upper", 1.0)):
            if name in h.fields:
                room = sign * (h.fields[name][entries] - factor.centers)
                if not ((room >= factor.radii) | ((room == 0) & isinstance(factor, Spheres))).all():
                    return None
                rest.fields[name][entries[room > 0]] = sign * np.inf
        own = rest.separable(entries.ravel())
        if not (
            own.is_indicator
            or (own.is_homogeneous and isinstance(factor, Spheres) and not factor.centers.any())
        ):
            return None
    return rest.function()


def kinks_on(manifold: Manifold, h: Assembly) -> tuple[Array, Array] | None:
    """The slopes of h to the left and to the right of 0 in the sets' entries, and 0 in the others."""
    if "left" not in h.fields:
        return None
    left, right = (
        manifold.filled(np.zeros(h.size), manifold.split(h.field(name))) for name in ("left", "right")
    )
    return (left, right) if left.any() or right.any() else None


def rows_on(manifold: Manifold, probe: Probe, size: int) -> tuple[Array, Array] | None:
    """Each row's normal and slope, if all vanish on the manifold, and each normal has a row."""
    x, count = np.random.default_rng(1).standard_normal(size), manifold.codimension
    for factor in manifold.factors:
        if isinstance(factor, Frames):  # a random square matrix may be too near singular to project on
            x[factor.entries] = factor.radii * np.linalg.qr(x[factor.entries])[0]
    x = Projection(manifold, x).point
    trace = probe.at(x[probe.entries])

    def along(coordinates: Array) -> Array:
        direction = manifold.normal(x, coordinates)[probe.entries]
        return np.ravel(trace.pushforward(probe.local.unpack(direction))[0])

    slopes, mixed = along(np.ones(count)), along(generic(count))
    normals = positions(along(np.arange(count, dtype=float)), slopes, count)
    if normals is None or np.unique(normals[slopes != 0]).size < count:
        return None
    sizes = [
        (f.radii.ravel() + np.abs(f.centers).max()).repeat(f.codimension // len(f.entries))
        for f in manifold.factors
    ]
    vanishes = (
        np.abs(np.ravel(trace.outputs[0])) <= ROUNDING * np.abs(slopes) * np.concatenate(sizes)[normals]
    )
    is_normal = np.abs(mixed - slopes * generic(count)[normals]) <= 1e-8 * np.abs(slopes)
    return (normals, slopes) if vanishes.all() and is_normal.all() else None
