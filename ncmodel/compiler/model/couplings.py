"""The parts that are not in h, gathered into few couplings: the methods loop over these in every gradient."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.layout import joined
from ncmodel.compiler.model.records import Part
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.proximal import ProxFunction, Separable

LARGE = 1000  # rows; below this, halving them is not worth giving up the cones that AIP.AL's bound needs


@dataclass
class Group:
    parts: Sequence[Part]
    function: ProxFunction
    argument: Expression
    report: Callable[[Array], None]
    row_name: Callable[[int], str] | None = None

    @property
    def kind(self) -> Literal["constraint", "lifted", "max"]:
        kind = self.parts[0].kind
        return "lifted" if kind == "penalty" else kind

    @property
    def name(self) -> str:
        names = list(dict.fromkeys(part.text for part in self.parts))
        return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def grouped(parts: Sequence[Part]) -> list[Group]:
    groups: list[Group] = []
    small: dict[tuple[bool, bool], list[Part]] = {}
    large: dict[Expression, Part] = {}
    for part in parts:
        function = part.function
        if part.kind != "constraint" or not isinstance(function, Separable):
            groups.append(alone(part))
        elif function.size < LARGE:
            affine = part.argument.degree <= 1
            small.setdefault((affine, affine or bool(np.all(function.lower == 0))), []).append(part)
        elif (found := as_bound(part)) is None:
            groups.append(alone(part))
        elif (other := large.pop(found[0], None)) is None:
            large[found[0]] = part
        else:
            groups += two_sided(other, part)
    return groups + [alone(part) for part in large.values()] + [stacked(alike) for alike in small.values()]


def alone(part: Part) -> Group:
    return Group([part], part.function, part.argument, part.report)


def stacked(parts: Sequence[Part]) -> Group:
    if len(parts) == 1:
        return alone(parts[0])
    edges = [0, *itertools.accumulate(part.function.size for part in parts)]
    lower, upper = (
        np.concatenate(ends) for ends in zip(*(part.function.bounds() for part in parts), strict=True)
    )

    def report(multiplier: Array) -> None:
        for part, share in zip(parts, np.split(multiplier, edges[1:-1]), strict=True):
            part.report(share)

    argument = joined([part.argument for part in parts])
    box = Separable(edges[-1], lower, upper)
    return Group(parts, box, argument, report, lambda row: parts[bisect.bisect_right(edges, row) - 1].text)


def as_bound(part: Part) -> tuple[Expression, float, Array] | None:
    """(u, c, b) for the inequality c * (u - b) <= 0."""
    body = part.argument
    if np.any(part.function.bounds()[0][:1] == 0):
        return None
    if not isinstance(body, Combination):
        return body, 1.0, np.zeros(())
    pairs = list(zip(body.coefficients, body.args, strict=True))
    varying = [(c, arg) for c, arg in pairs if arg.degree]
    if len(varying) != 1 or varying[0][1].shape != body.shape:
        return None
    factor, core = varying[0]
    level = np.asarray(sum(c * dense(arg.value) for c, arg in pairs if not arg.degree) / -factor)
    return core, factor, np.broadcast_to(level, body.shape).ravel() if level.ndim else level


def two_sided(first: Part, second: Part) -> list[Group]:
    """A lower and an upper bound on one expression, as one box."""
    found = [(*bound, part) for part in (first, second) if (bound := as_bound(part)) is not None]
    (core, below, lower, floor), (_, above, upper, ceiling) = sorted(found, key=lambda each: each[1])
    if below > 0 or above < 0 or np.any(lower > upper):
        return [alone(first), alone(second)]

    def report(multiplier: Array) -> None:
        floor.report(np.minimum(multiplier, 0.0) / below)
        ceiling.report(np.maximum(multiplier, 0.0) / above)

    return [Group([first, second], Separable(core.size, lower, upper), core, report)]
