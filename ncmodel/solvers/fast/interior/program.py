"""The form that the interior engine solves, and a composite problem brought into it:

    minimise F(z)   subject to   c_E(z) = 0,   c_K(z) in K,   lower <= z <= upper

z holds the entries of x that are neither fixed nor mirrored, then slacks and epigraph variables.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.linalg.patterns import Pattern, entries_of, joined_indices, merged, pattern_of, spread, totals
from ncmodel.solvers.fast.interior.cones import Cone, SecondOrder, Semidefinite
from ncmodel.solvers.fast.interior.curved_cones import barrier_for
from ncmodel.solvers.fast.interior.draft import Draft, Terms
from ncmodel.solvers.fast.interior.encode import Unsupported, encode
from ncmodel.solvers.oracles import Composite, Derivatives, Expansion, Extension, HessianParts


class Curvature(NamedTuple):
    """The Lagrangian's Hessian H + B^T diag(weights) B, by the entries of H's lower triangle and of B."""

    lower: Array
    factors: Array
    weights: Array


class Point(ABC):
    """A programme at one z. Matrices are given by their entries, in the programme's patterns."""

    value: float
    rows: Array  # c_E, then c_K

    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def jacobian(self) -> Array: ...

    @abstractmethod
    def hessian(self, weight: float, y: Array) -> Curvature: ...


class Program(ABC):
    lower: Array
    upper: Array
    equalities: int
    cones: Sequence[Cone]
    jacobian: Pattern
    hessian: Pattern
    factors: Pattern
    weight: float = 1.0  # by which the objective is scaled
    edges: tuple[Array, Array]  # slacks of atoms' domains, and the rows c = argument - slack that they close

    @abstractmethod
    def __call__(self, z: Array) -> Point: ...

    def batches(self, first: int = 0) -> Iterator[tuple[Cone, slice]]:
        """Each batch of cones, with its place in a vector where they begin at `first`."""
        for cone in self.cones:
            yield cone, slice(first, first := first + cone.count * cone.width)


class Gather(NamedTuple):
    """A fixed linear map: entry slots[i] of the image gains factors[i] times entry origins[i]."""

    slots: Array
    origins: Array
    factors: Array
    fixed: Array

    def __call__(self, entries: Array) -> Array:
        return np.asarray(
            self.fixed + totals(self.slots, self.factors * entries[self.origins], self.fixed.size)
        )


def extended(derivatives: Derivatives, x: Array) -> Array:
    return derivatives.extended(x) if isinstance(derivatives, Extension) else x


def drafted(problem: Composite, extra: int = 0) -> tuple[Draft, list[Terms]]:
    """With `extra` variables after x, and the equations that define them. Raises `Unsupported`."""
    if problem.saddles:
        raise Unsupported(f"{problem.saddles[0].name} takes an inner solve")
    draft = Draft(problem.rows + extra, problem.h.size + extra)
    cost = encode(draft, problem.h, Terms.of(draft.maps + np.arange(problem.h.size)))
    if extra:
        draft.equations((extra,), [Terms.of(np.arange(problem.rows, draft.maps))])
    for each in problem.couplings:
        u = Terms.of(np.arange(each.rows.start, each.rows.stop))
        if each.is_domain:
            slack, rows = draft.between(u.shape, [u], 0.0, math.inf)
            draft.edges.append((slack.index, rows))
        else:
            cost += encode(draft, each.outer, u)
    return draft, cost


class Standard(Program):
    """The rows are A_g g(x) + A_z z + b, and the objective is f(x) plus a linear cost in g and z.

    The engine sees them scaled: z = scale * its variables, and `rescale` weighs the rows and the objective.
    """

    def __init__(
        self, problem: Composite, draft: Draft, cost: list[Terms], derivatives: Derivatives, x: Array
    ) -> None:
        self.problem, self.draft, self.derivatives = problem, draft, derivatives
        self.inputs = x.size
        self.number_variables()
        numbers = self.number_rows()
        maps, size = draft.maps, self.lower.size
        terms = Terms(
            *(joined_indices([getattr(t, name) for _, t in draft.entries]) for name in vars(Terms.of(x)))
        )
        rows = numbers[joined_indices([rows for rows, _ in draft.entries])]
        # The objective is the last row.
        index, scale, offset = (
            np.concatenate([whole, *(getattr(t, name).ravel() for t in cost)])
            for name, whole in vars(terms).items()
        )
        rows = np.append(rows, np.full(index.size - rows.size, draft.rows))
        columns = np.append(np.arange(maps), np.where(self.places < 0, -1, self.places + maps))[index]
        self.offsets = totals(
            rows, offset + scale * np.append(np.zeros(maps), self.fixed)[index], draft.rows + 1
        )
        live = (columns >= 0) & (scale != 0)
        linear, slots = merged(rows[live], columns[live], (draft.rows + 1, maps + size))
        self.linear = linear.matrix(totals(slots, scale[live], linear.rows.size))
        self.linear_transposed = self.linear.T
        self.costs = self.linear_transposed @ np.eye(1, draft.rows + 1, draft.rows)[0]
        self.curvatures = np.zeros(size)
        for index, curvatures in draft.squares:
            own = self.places[index - maps]
            self.curvatures[own[own >= 0]] = curvatures[own >= 0]
        self.free = np.flatnonzero(self.places[: x.size] >= 0)
        at = derivatives(x)
        self.plan_jacobian(linear, pattern_of(at.jacobian()))
        self.plan_hessian(parts_of(at, 1.0, np.zeros(maps)))
        self.unscaled = (
            self.lower,
            self.upper,
            self.to_jacobian,
            self.to_hessian,
            self.own_hessian,
            self.to_factors,
        )
        self.reset_scales()
        slacks, rows = (joined_indices([each[k] for each in draft.edges]) for k in (0, 1))
        self.edges = self.places[slacks - maps], numbers[rows]
        # Each new variable that stands in one equation, and that equation.
        count = np.bincount(self.jacobian.columns, minlength=size)
        at = (self.jacobian.rows < self.equalities) & ((self.own >= x.size) & (count == 1))[
            self.jacobian.columns
        ]
        self.slacks = self.jacobian.columns[at], self.jacobian.rows[at]
        is_curved = np.zeros(maps + size)
        for each in problem.couplings:
            is_curved[each.rows] = not each.affine
        self.is_linear = (abs(self.linear) @ is_curved)[:-1] == 0  # of each row

    def number_variables(self) -> None:
        """An equality that pins a variable leaves no interior, so such entries are taken out."""
        draft, size = self.draft, self.problem.h.size
        lower, upper = np.full(draft.size - draft.maps, -math.inf), np.full(draft.size - draft.maps, math.inf)
        for index, low, high in draft.bounds:
            at = index - draft.maps
            lower[at], upper[at] = np.maximum(lower[at], low), np.minimum(upper[at], high)
        twins = np.arange(lower.size)
        if self.problem.symmetrize is not None:
            twins[:size] = np.rint(2 * self.problem.symmetrize(np.arange(size, dtype=float)) - twins[:size])
            lower, upper = np.maximum(lower, lower[twins]), np.minimum(upper, upper[twins])
        is_fixed = upper - lower <= 4 * np.spacing(np.abs(lower))
        is_own = ~is_fixed & (twins >= np.arange(lower.size))
        self.places = np.where(
            is_fixed, -1, (np.cumsum(is_own) - 1)[np.minimum(twins, np.arange(lower.size))]
        )
        self.fixed, self.own = np.where(is_fixed, lower, 0.0), np.flatnonzero(is_own)
        self.lower, self.upper = lower[is_own], upper[is_own]

    def number_rows(self) -> Array:
        """The equations come first, and then the cones, batch by batch."""
        batches = {kind: np.concatenate(rows) for kind, rows in self.draft.cones.items()}
        self.cones = [
            (Semidefinite if is_matrix else SecondOrder)(len(rows), size)
            for (is_matrix, size), rows in batches.items()
        ]
        self.cones = [*self.cones, *(barrier_for(shape) for shape, _ in self.draft.curved)]
        conic = joined_indices(
            [rows.ravel() for rows in (*batches.values(), *(r for _, r in self.draft.curved))]
        )
        numbers = np.ones(self.draft.rows, np.intp)
        self.equalities, numbers[conic] = self.draft.rows - conic.size, 0
        numbers = np.cumsum(numbers) - 1
        numbers[conic] = np.arange(self.equalities, self.draft.rows)
        return numbers

    def plan_jacobian(self, linear: Pattern, inner: Pattern) -> None:
        maps, rows = self.draft.maps, self.draft.rows
        direct = np.flatnonzero((linear.columns >= maps) & (linear.rows < rows))
        nested = np.flatnonzero((linear.columns < maps) & (linear.rows < rows))
        starts = inner.starts()
        owners, origins = spread(starts[linear.columns[nested]], np.diff(starts)[linear.columns[nested]])
        columns = self.places[inner.columns[origins]]
        nested, origins, columns = (each[columns >= 0] for each in (nested[owners], origins, columns))
        self.jacobian, slots = merged(
            linear.rows[np.append(nested, direct)],
            np.append(columns, linear.columns[direct] - maps),
            (rows, self.lower.size),
        )
        fixed = totals(slots[nested.size :], self.linear.data[direct], self.jacobian.rows.size)
        self.to_jacobian = Gather(slots[: nested.size], origins, self.linear.data[nested], fixed)

    def plan_hessian(self, parts: HessianParts) -> None:
        size, upper, curved = self.lower.size, pattern_of(parts.upper), np.flatnonzero(self.curvatures)
        i, j = self.places[upper.rows], self.places[upper.columns]
        origins = np.flatnonzero((i >= 0) & (j >= 0))
        factors = 1.0 + ((i == j) & (upper.rows != upper.columns))[origins]  # an entry and its mirror image
        rows, columns = (np.append(end(i, j)[origins], curved) for end in (np.maximum, np.minimum))
        self.hessian, slots = merged(rows, columns, (size, size))
        self.to_hessian = Gather(slots[: origins.size], origins, factors, np.zeros(self.hessian.rows.size))
        self.own_hessian = totals(slots[origins.size :], self.curvatures[curved], self.hessian.rows.size)
        long = pattern_of(parts.factors)
        origins = np.flatnonzero(self.places[long.columns] >= 0)
        self.factors, slots = merged(
            long.rows[origins], self.places[long.columns[origins]], (long.shape[0], size)
        )
        self.to_factors = Gather(slots, origins, np.ones(origins.size), np.zeros(self.factors.rows.size))

    def reset_scales(self) -> None:
        self.lower, self.upper, self.to_jacobian, self.to_hessian, self.own_hessian, self.to_factors = (
            self.unscaled
        )
        self.scale, self.row_scale, self.weight = np.ones(self.lower.size), np.ones(self.draft.rows), 1.0

    def rescale(self, scale: Array, row_scale: Array, weight: float) -> None:
        """Multiply the present scales by these."""
        self.lower, self.upper = self.lower / scale, self.upper / scale
        self.scale, self.row_scale, self.weight = (
            self.scale * scale,
            self.row_scale * row_scale,
            self.weight * weight,
        )

        def scaled(gather: Gather, factors: Array) -> Gather:
            return gather._replace(
                factors=gather.factors * factors[gather.slots], fixed=gather.fixed * factors
            )

        squares = weight * scale[self.hessian.rows] * scale[self.hessian.columns]
        self.to_jacobian = scaled(
            self.to_jacobian, row_scale[self.jacobian.rows] * scale[self.jacobian.columns]
        )
        self.to_hessian, self.own_hessian = scaled(self.to_hessian, squares), self.own_hessian * squares
        self.to_factors = scaled(self.to_factors, scale[self.factors.columns])

    def extended(self, z: Array) -> Array:
        """What `derivatives` takes."""
        x = self.fixed[: self.inputs].copy()
        x[self.free] = (z * self.scale)[self.free_places]
        return x

    def x(self, z: Array) -> Array:
        return self.extended(z)[: self.problem.h.size]

    @cached_property
    def free_places(self) -> Array:
        return np.asarray(self.places[self.free])

    def placed(self, x: Array) -> Array:
        """The z of a point, with each new variable at 0."""
        x = extended(self.derivatives, x)
        return np.asarray(np.append(x, np.zeros(self.places.size - x.size))[self.own] / self.scale)

    def lifted(self, x: Array) -> Array:
        """The z of a point, with each new variable at the value that it stands for."""
        x = extended(self.derivatives, x)
        maps = self.derivatives(x).maps
        values = np.concatenate([maps, x, np.zeros(self.draft.size - maps.size - x.size)])
        for index, guess in self.draft.guesses:
            values[index] = guess(values)
        return np.asarray(values[maps.size + self.own] / self.scale)

    def multipliers(self, y: Array) -> Array:
        """Those of g, in the user's units."""
        return self.map_weights(y, 1.0)[: self.problem.rows]

    def map_weights(self, y: Array, weight: float) -> Array:
        return np.asarray(self.linear_transposed @ np.append(y * self.row_scale / self.weight, weight))[
            : self.draft.maps
        ]

    def __call__(self, z: Array) -> StandardPoint:
        return StandardPoint(self, z)


class StandardPoint(Point):
    def __init__(self, program: Standard, z: Array) -> None:
        self.program, self.z = program, z * program.scale
        self.at = program.derivatives(program.extended(z))
        rows = program.linear @ np.concatenate([self.at.maps, self.z]) + program.offsets
        self.rows = rows[:-1] * program.row_scale
        self.value = program.weight * (
            self.at.value + rows[-1] + float(program.curvatures * self.z @ self.z) / 2
        )

    def gradient(self) -> Array:
        program, maps = self.program, self.program.draft.maps
        slopes = self.at.gradient()
        if program.costs[:maps].any():
            slopes = slopes + program.costs[:maps] @ self.at.jacobian()
        own = totals(program.free_places, slopes[program.free], self.z.size) + program.costs[maps:]
        return np.asarray((own + program.curvatures * self.z) * (program.weight * program.scale))

    def jacobian(self) -> Array:
        return self.program.to_jacobian(entries_of(self.at.jacobian()))

    def hessian(self, weight: float, y: Array) -> Curvature:
        program = self.program
        upper, factors, weights = parts_of(self.at, weight, program.map_weights(y, weight))
        lower = program.to_hessian(upper.data) + weight * program.own_hessian
        return Curvature(lower, program.to_factors(factors.data), program.weight * weights)


def parts_of(at: Expansion, weight: float, multipliers: Array) -> HessianParts:
    if hasattr(at, "hessian_parts"):
        parts: HessianParts = at.hessian_parts(weight, multipliers)
        return parts
    matrix = at.hessian(weight, multipliers)
    rows, columns, shape = pattern_of(matrix)
    kept = rows <= columns
    upper = Pattern(rows[kept], columns[kept], shape).matrix(entries_of(matrix)[kept])
    return HessianParts(upper, sp.csr_array((0, shape[0])), np.zeros(0))
