"""Kinks that cancel, as in pos(u) - neg(u) = u or 2 max(x) - max(x), are merged before any is classified."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.atoms.arithmetic import Combination, combine, expand
from ncmodel.atoms.maxima import Maximum
from ncmodel.atoms.norms import Abs, Pos
from ncmodel.compiler.model.terms import rebuilt, variables_of, written_as
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.tape import Tape

Pairs = Sequence[tuple[Array, Expression]]
ROUNDING = 1e-13


class Hinge(NamedTuple):
    """factor * kink + rest, where the kink is an absolute value."""

    factor: float
    kink: Expression
    rest: Expression | None


class Hinges:
    """Writes abs, pos and the maximum of two in one shared abs for all the multiples of one argument."""

    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self.points: dict[Expression, Array] = {}
        self.known: dict[object, list[tuple[Array, Expression]]] = {}

    def __call__(self, node: Expression) -> Hinge | None:
        if isinstance(node, Abs):
            u, factor, rest = node.args[0], 1.0, None
        elif isinstance(node, Pos):
            u, factor, rest = node.args[0], 0.5, combine(node.args, [0.5])
        elif isinstance(node, Maximum) and len(node.args) == 2:
            u, factor, rest = combine(node.args, [1.0, -1.0]), 0.5, combine(node.args, [0.5, 0.5])
        else:
            return None
        variables = variables_of([u])
        while isinstance(u, Combination) and len(u.args) == 1 and u.shape == u.args[0].shape:
            factor, u = factor * abs(u.coefficients[0]), u.args[0]
        # Two polynomials that are proportional at random points are so everywhere. Others must be one node.
        is_polynomial = bool(np.isfinite(u.degree))
        sample = self.sampled(u) if is_polynomial else np.ones(1)
        alike = self.known.setdefault((u.shape, *map(id, variables)) if is_polynomial else u, [])
        for other, kink in alike:
            ratio = float(sample @ other) / (float(other @ other) or 1.0)
            if np.all(np.abs(sample - ratio * other) <= ROUNDING * np.abs(sample).max()):
                return Hinge(factor * abs(ratio), kink, rest)
        kink = node if isinstance(node, Abs) and u is node.args[0] else Abs(u)
        kink.origin = kink.origin if kink is node else written_as(node)
        alike.append((sample, kink))
        return Hinge(factor, kink, rest)

    def sampled(self, u: Expression) -> Array:
        variables = variables_of([u])
        for variable in variables:
            if variable not in self.points:
                self.points[variable] = self.rng.uniform(-2, 2, (2, *variable.shape))
        tape = Tape([u], variables)
        return np.concatenate(
            [np.ravel(tape([self.points[v][k] for v in variables]).outputs) for k in (0, 1)]
        )


def merged(pairs: Pairs, hinges: Hinges) -> tuple[list[tuple[Array, Expression]], list[int]]:
    """The same sum with opposite multiples of each kink added up, and the places of the pairs so merged."""
    kinked = [k for k, (_, node) in enumerate(pairs) if not node.is_smooth]
    if len(kinked) < 2 or not any((pairs[k][0] < 0).any() for k in kinked):
        return list(pairs), []
    groups: dict[Expression, list[tuple[int, Hinge]]] = {}
    for k in kinked:
        hinge = hinges(pairs[k][1]) or Hinge(1.0, pairs[k][1], None)
        groups.setdefault(hinge.kink, []).append((k, hinge))
    places, added = list[int](), list[tuple[Array, Expression]]()
    for kink, members in groups.items():
        shares = [hinge.factor * pairs[k][0] for k, hinge in members]
        net, gross = np.asarray(sum(shares)), np.asarray(sum(map(np.abs, shares)))
        if np.all(np.abs(net) >= (1 - ROUNDING) * gross):
            continue
        places += [k for k, _ in members]
        net = np.where(np.abs(net) <= ROUNDING * gross, 0.0, net)
        added += [(net, kink)] if length(net.ravel()) else []
        added += [(pairs[k][0], expand(h.rest, kink.shape)) for k, h in members if h.rest is not None]
    return [pair for k, pair in enumerate(pairs) if k not in places] + added, places


def without_inner_cancellation(root: Expression, hinges: Hinges) -> Expression:
    """The same expression, with the kinks merged that cancel within one sum of arrays."""
    order = walk([root], lambda node: node.is_smooth or node.opaque)
    if sum(getattr(node, "nonsmooth", False) for node in order) < 2:
        return root
    read_whole = {root, *(arg for node in order if not isinstance(node, Combination) for arg in node.args)}
    new: dict[Expression, Expression] = {}
    for node in order:
        if node.is_smooth or node.opaque:
            continue
        new[node] = same = rebuilt(node, new)
        if isinstance(same, Combination) and node in read_whole:
            pairs, places = merged(summands(same), hinges)
            if places:
                total = expand(combine([part for _, part in pairs], [float(w) for w, _ in pairs]), node.shape)
                if total.args and total.written is None:
                    total.written, total.origin = node.written, written_as(node)
                new[node] = total
    return new.get(root, root)


def summands(root: Expression) -> Pairs:
    """Through nested sums, as far as they hold kinks."""

    def is_summand(node: Expression) -> bool:
        return node.is_smooth or not isinstance(node, Combination)

    weights: dict[Expression, float] = {root: 1.0}
    for node in reversed(walk([root], is_summand)):
        if isinstance(node, Combination) and not node.is_smooth:
            weight = weights.pop(node)
            for coefficient, arg in zip(node.coefficients, node.args, strict=True):
                weights[arg] = weights.get(arg, 0.0) + weight * coefficient
    return [(np.asarray(weight), node) for node, weight in weights.items()]
