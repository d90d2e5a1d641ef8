"""A directed search for points that refute concavity, which random chords miss when the fault is local.

A narrow bump lies where a term that is not concave is extreme, or where the argument of one of its atoms is
extreme or 0. Those points are found by gradient steps, and chords of every length are tried from each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.compiler.curvature.composition import is_linear
from ncmodel.compiler.curvature.prover import curved_nodes
from ncmodel.compiler.curvature.witness import Sampler
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.tape import Tape

MOST_CLIMBS, LEAST_CLIMBS = 36, 3
MOST_WORK = 2e6  # over all climbs, of the entries in the graph: a small model's search takes about 0.2 s
STEPS = 30  # of one climb; they bring a bump of width 1e-5 of the box within reach
HALVINGS = 18  # of a chord


def has_bump(sampler: Sampler, suspects: Sequence[Expression], varied: Sequence[Variable]) -> bool:
    """Whether the sampler's scalar is seen not to be concave in the variables `varied`."""
    if not sampler.is_possible or not sampler.expr.is_smooth:
        return False
    assert sampler.tape is not None
    mask = sampler.mask(varied)
    work = sum(getattr(data, "size", 0) for data in sampler.tape.fixed) + sampler.size
    work += sum(1000 + node.size for _, node, _, _ in sampler.tape.steps)
    count = int(np.clip(MOST_WORK / work, LEAST_CLIMBS, MOST_CLIMBS))
    aims = list(itertools.islice(aims_of(suspects), count))
    for (scale, positive), (node, aim) in zip(sampler.points(count), itertools.cycle(aims)):
        start, other = sampler.draw(scale, positive), sampler.draw(scale, positive)
        top = climbed(sampler, node, aim, start, length(other - start))
        ends = [other]
        for direction in sampler.bent_directions(top, -np.ones(sampler.expr.shape), mask, 8)[:1]:
            reach = length(mask * (other - top))
            ends += [sampler.inside(top + side * reach * direction) for side in (1, -1)]
        if any(sags_near(sampler, top, np.where(mask, end, top)) for end in ends):
            return True
    return False


def aims_of(suspects: Sequence[Expression]) -> Iterator[tuple[Expression, int]]:
    """Nodes, each with 1 to raise the sum of its entries, -1 to lower it, or 0 to bring them all to 0."""
    yield from itertools.product(suspects, (1, -1))
    arguments = (arg for node in curved_nodes(suspects) if not is_linear(node) for arg in node.args)
    yield from itertools.product(dict.fromkeys(arg for arg in arguments if arg.degree), (0, 1, -1))


def climbed(sampler: Sampler, node: Expression, aim: int, point: Array, step: float) -> Array:
    """By steps of a set length along the gradient, so that a bump's faint tail leads to it."""
    tape = Tape([node], sampler.variables)

    def height(at: Array) -> tuple[float, Array]:
        if not np.isfinite(sampler.value(at)).all():
            return -math.inf, at
        trace = tape(sampler.split(at))
        entries = trace.outputs[0]
        seed = np.full(node.shape, float(aim)) if aim else -entries
        return float(np.vdot(seed, entries)), sampler.flat(trace.pullback([seed]))

    best, slope = height(point)
    for _ in range(STEPS):
        if not (math.isfinite(best) and 0 < (largest := np.abs(slope).max()) < math.inf):
            break
        direction = slope / largest
        trial = sampler.inside(point + step / length(direction) * direction)
        value, next_slope = height(trial)
        if value > best:
            point, best, slope, step = trial, value, next_slope, 1.2 * step
        else:
            step /= 3
    return point


def sags_near(sampler: Sampler, top: Array, end: Array) -> bool:
    """Along ever shorter chords from `top`. The middle of each is the end of the next."""
    ends = [top + (end - top) / 2**k for k in range(HALVINGS)]
    first, values = sampler.value(top).item(), [sampler.value(point).item() for point in ends]
    return any(
        2 * middle < first + last and sampler.sags(top, point, -1)
        for point, last, middle in zip(ends, values, values[1:], strict=False)
    )
