"""Alternating directions, for a function of singular values in h beside other kinks or sets, with f linear.

The multiplier loop minimises its Lagrangian at every round, with a decomposition at each of many steps. Here
a round is one step. With g(x) = A x + b, for each block of h in turn, and then for the couplings:

    x <- prox of t h at x - t (f' + A.T (p + c (g(x) - z))),    t = 1 / (c |A|^2)
    z <- prox of outer / c at g(x) + p / c,                     p <- p + c (g(x) - z)

That is exact where a block's A.T A is a multiple of I, and loses little where it is a multiple of a
projection, as for a mask. The engine takes no other model.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple, cast

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal import Blocks, OnSingularValues, ProxFunction, Transformed
from ncmodel.solvers.memory import Slot
from ncmodel.solvers.moves import tied
from ncmodel.solvers.oracles import Composite, Linearization
from ncmodel.solvers.state import Iterate, Outcome, Run
from ncmodel.solvers.tolerances import RELATIVE, scrambled, tolerances_at

LEAST_ENTRIES = 400  # of the matrix; below, Newton's method is as cheap, and gives more digits
# The penalty keeps the dual residual at this times sqrt(rows) times the primal one, both relative. Set on
# robust PCA, where the last primal residual is the least outlier: the more entries, the smaller it is.
BALANCE = 0.2
WINDOW, PATIENCE = 100, 2000  # steps over which the rate is measured, and the most that it may foretell
CLOSE = 1e-3  # the relative residual from which a point has the scales of the answer
NEEDS = (
    f"it needs a function of the singular values of a matrix with {LEAST_ENTRIES} entries or more in h, "
    "no curved smooth term, and other terms or constraints on entries of the variables or on their sum"
)

PENALTY = Slot[float]("splitting")


class Block(NamedTuple):
    entries: slice | Array
    function: ProxFunction
    gram: float  # |A|^2 on these entries


def has_singular_values(h: ProxFunction) -> bool:
    if isinstance(h, Blocks):
        return any(has_singular_values(part) for _, part in h.parts)
    if isinstance(h, Transformed):
        return has_singular_values(h.inner)
    return isinstance(h, OnSingularValues) and h.size >= LEAST_ENTRIES


def blocks_of(problem: Composite) -> list[Block]:
    """Empty if the engine does not suit the problem."""
    if not problem.couplings or problem.saddles or not has_singular_values(problem.h):
        return []
    if "splitting" not in problem.prepared:
        problem.prepared["splitting"] = measured_blocks(problem)
    return cast(list[Block], problem.prepared["splitting"])


def measured_blocks(problem: Composite) -> list[Block]:
    h, couplings = problem.h, problem.couplings
    if not all(each.affine and each.kind != "max" for each in couplings):
        return []
    probe = tied(problem, scrambled(np.ones(h.size)))
    with np.errstate(all="ignore"):
        at = problem.evaluate(probe)
        if not np.array_equal(at.pullback(1.0, None), problem.evaluate(scrambled(probe)).pullback(1.0, None)):
            return []
    parts = h.cover if isinstance(h, Blocks) else [(slice(None), h)]
    blocks = [Block(entries, part, only_eigenvalue(at, probe, entries)) for entries, part in parts]
    return blocks if len(blocks) <= 2 and all(block.gram for block in blocks) else []


def only_eigenvalue(at: Linearization, probe: Array, entries: slice | Array) -> float:
    """c, if A.T A on the entries is c times a projection, and else 0."""

    def times(part: Array) -> Array:
        whole = np.zeros(probe.size)
        whole[entries] = part
        return at.pullback(0.0, at.pushforward(whole))[entries]

    image = times(probe[entries])
    again = times(image)
    value = inner(again, image) / (inner(image, image) or 1.0)
    return value if length(again - value * image) <= 1e-9 * length(again) else 0.0


def steps(run: Run[Composite]) -> Generator[Iterate, None, Outcome | None]:
    """None if it is too slow, as where the model has no answer: the multiplier loop is then to go on."""
    problem, tolerances, blocks = run.problem, run.tolerances, blocks_of(run.problem)
    x = problem.h.project(np.asarray(run.start, float))
    at = problem.evaluate(x)
    slope = at.pullback(1.0, None)
    size, gaps, is_measured = max(length(at.maps), length(at.pushforward(x))), list[float](), False
    p, penalty = run.multipliers, run.memory.pop(PENALTY)
    if p is None or penalty is None:
        p, penalty = np.zeros(problem.rows), first_penalty(problem, blocks, size, slope)
    linear, z = slope if slope.any() else None, at.maps
    while True:
        subgradient, value = np.empty(x.size), 0.0
        for entries, function, gram in blocks:
            shifted = at.maps - z
            shifted *= penalty
            shifted += p
            u = at.pullback(0.0, shifted)[entries]
            if linear is not None:
                u += linear[entries]
            u *= -1 / (penalty * gram)
            u += x[entries]
            prox = function.shrink if isinstance(function, OnSingularValues) else function.prox
            near = prox(u, 1 / (penalty * gram))
            if len(blocks) == 1:
                x, subgradient = near.point, near.subgradient
            else:
                x = x.copy()
                x[entries], subgradient[entries] = near.point, near.subgradient
            at, value = problem.evaluate(x), value + near.value
        p, z, terms = outer_step(problem, at.maps, p, penalty)
        q, residual = at.maps - z, at.pullback(1.0, p)
        size, force = max(size, length(at.maps)), max(length(residual), length(subgradient))
        residual += subgradient
        run.counts.prox_calls += 1
        run.counts.gradient_calls += 1
        violation = math.hypot(*(length(q[c.rows]) for c in problem.couplings if c.kind == "constraint"))
        value += at.value + terms
        iterate = Iterate(x, value, length(residual), length(q), 0.0, subgradient, p, q, violation=violation)
        primal, dual = iterate.feasibility / (size or 1.0), iterate.stationarity / (force or 1.0)
        gaps.append(max(primal, dual))
        if tolerances.met_by(iterate) or not (is_measured or gaps[-1] > CLOSE):
            vars(tolerances).update(vars(tolerances_at(run, x, p, value)))
            is_measured = True
            if tolerances.met_by(iterate):
                run.memory[PENALTY] = penalty
                return Outcome(iterate, "converged")
        yield iterate
        if is_slow(gaps):
            run.running = "quasi-newton"
            if gaps[-1] < CLOSE:
                run.start, run.multipliers, run.start_is_given = x, p, True
            return None
        if is_measured and tolerances.tol > 0 and tolerances.feas_tol > 0:
            primal, dual = iterate.feasibility / tolerances.feas_tol, iterate.stationarity / tolerances.tol
        penalty *= min(
            max((BALANCE * math.sqrt(p.size) * primal / dual) ** 0.25 if dual else math.inf, 0.7), 1.5
        )


def first_penalty(problem: Composite, blocks: list[Block], size: float, slope: Array) -> float:
    """A typical slope over a typical move."""
    slopes = [each.function.lipschitz() / math.sqrt(each.gram) for each in blocks]
    slopes += [each.outer.lipschitz() for each in problem.couplings]
    force = min((each for each in slopes if 0 < each < math.inf), default=0.0)
    return (max(force, length(slope) / math.sqrt(blocks[0].gram)) or 1.0) / (size or 1.0)


def outer_step(problem: Composite, g: Array, p: Array, penalty: float) -> tuple[Array, Array, float]:
    """The new p and z, and the lifted terms' value at g."""
    u = p / penalty
    u += g
    found = [each.outer.prox(u[each.rows], 1 / penalty) for each in problem.couplings]
    p, z = (
        parts[0] if len(parts) == 1 else np.concatenate(parts)
        for parts in ([each.subgradient for each in found], [each.point for each in found])
    )
    return p, z, sum(each.outer.value(g[each.rows]) for each in problem.couplings if each.kind == "lifted")


def is_slow(gaps: list[float]) -> bool:
    """Whether the rate of the last steps foretells too many more."""
    if not math.isfinite(gaps[-1]):
        return True
    if len(gaps) % WINDOW or len(gaps) < 2 * WINDOW:
        return False
    now, before = min(gaps[-WINDOW:]), min(gaps[:-WINDOW])
    if not 0 < now < before:
        return True
    return len(gaps) + WINDOW * math.log(max(now / RELATIVE, 10.0)) / math.log(before / now) > PATIENCE
