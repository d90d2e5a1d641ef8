"""Which supports to try next, by a quadratic model of the Lagrangian in the entries that might change.

For least squares under equalities the model is exact, so that thousands of supports cost no solve.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, length
from ncmodel.atoms.layout import joined
from ncmodel.atoms.reductions import QuadForm
from ncmodel.compiler.branch.form import Found
from ncmodel.compiler.branch.sparse import Sparse
from ncmodel.compiler.derivatives.affine import affine_matrix
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import matrix_of, variables_of
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.hessian import HessianProduct
from ncmodel.expressions.tape import Tape
from ncmodel.running.search.runner import Trial

MOST_COLUMNS = 40  # of the entries that may change; half of them inside the support
MOST_COORDINATES = 400  # each costs a Hessian product
WORK = 3e6  # supports times the square of their columns: all those of 5 among 12, 1900 among 40
STIFF, RIDGE = 1e5, 1e-6  # for constraints and flat directions, where the Hessian's diagonal is 1
REWEIGHTINGS = 3  # of least squares, for powers
MOST_HOPEFUL, MOST_DOUBTFUL = 12, 32  # solves without a gain: that the model expects, and that it may miss


class Quadratic(NamedTuple):
    """u Q u / 2 - b u + sum of price * |u_i|**q, where column j belongs to the candidate owners[j]."""

    Q: Array
    b: Array
    owners: Array
    lower: Array
    upper: Array
    prices: Array
    powers: Array
    is_exact: bool  # no support is much better than the model says

    def values(self, supports: Array) -> Array:
        used = supports[:, self.owners]
        matrices = np.where(used[:, :, None] & used[:, None, :], self.Q, np.eye(self.b.size))
        u = np.linalg.solve(matrices, (used * self.b)[:, :, None])[:, :, 0]
        members = self.owners[:, None] == np.arange(self.prices.size)
        for _ in range(REWEIGHTINGS if self.powers.any() else 0):  # each lowers the value
            ridge = self.prices * self.powers * (u**2 @ members + 1e-200) ** (self.powers / 2 - 1)
            shrunk = matrices + np.maximum(ridge, 0.0)[:, self.owners, None] * np.eye(self.b.size)
            u = np.linalg.solve(shrunk, (used * self.b)[:, :, None])[:, :, 0]
        values = np.einsum("ij,ij->i", 0.5 * u @ self.Q - self.b, u)
        outside = used * np.maximum(np.maximum(self.lower - u, u - self.upper), 0.0)
        if (rows := np.flatnonzero(outside.any(axis=1))).size:  # the cost of meeting the worst bound
            worst = outside[rows].argmax(axis=1)
            units = np.eye(self.b.size)[worst]
            give = (np.linalg.solve(matrices[rows], units[:, :, None])[:, :, 0] * units).sum(axis=1)
            values[rows] += 0.5 * outside[rows, worst] ** 2 / give
        return np.asarray(values + (supports * (u**2 @ members) ** (self.powers / 2)) @ self.prices)


class Swaps:
    def __init__(self, form: Sparse) -> None:
        self.form, self.layout = form, Layout(form.variables)
        self.sites = [(s, where) for s, where in zip(form.sites, form.edges, strict=True) if s.matrix is None]
        self.is_entry = np.concatenate([np.full(s.node.size, s.matrix is None) for s in form.sites])
        # The entry to which each column of the sites' rows belongs.
        self.owners = np.concatenate(
            [
                np.zeros(0, int),
                *(np.repeat(np.arange(w.start, w.stop), s.rows.shape[1]) for s, w in self.sites),
            ]
        )
        self.lower, self.upper = (
            np.concatenate([np.zeros(0), *(s.limits[k].ravel() for s, _ in self.sites)]) for k in (0, 1)
        )

    @cached_property
    def rows(self) -> Expression:
        return joined([site.rows for site, _ in self.sites])

    @cached_property
    def matrix(self) -> sp.csr_array | None:
        matrix = affine_matrix(self.rows, self.layout) if self.sites and self.rows.degree == 1 else None
        return None if matrix is None else sp.csr_array(matrix)

    @cached_property
    def picked(self) -> Array | None:
        """The coordinate of x in each column, if the rows only pick coordinates."""
        matrix = self.matrix
        return matrix.indices if matrix is not None and (np.diff(matrix.indptr) == 1).all() else None

    @cached_property
    def weights(self) -> Array:
        """For each entry, the squared length of its columns in the objective's data: a rough curvature."""
        weights, total = np.ones(self.is_entry.size), np.zeros(self.layout.size)
        nodes = (
            walk(self.form.terms.values(), lambda node: node.degree <= 1) if self.picked is not None else []
        )
        for node in (node for node in nodes if node.degree > 1):
            for arg in node.args:
                if arg.degree != 1 or not self.layout.slices.keys() >= set(variables_of([arg])):
                    continue
                if arg.size > 1 and (J := affine_matrix(arg, self.layout)) is not None:
                    form = matrix_of(node.args[1]) if isinstance(node, QuadForm) else None
                    rows = np.ones(arg.size) if form is None else np.abs(form.diagonal())
                    total += rows @ J**2 if sp.issparse(J) else np.einsum("i,ij,ij->j", rows, J, J)
        if total.any():
            columns = np.maximum(total, 1e-12 * total.max())[self.picked]
            weights[self.is_entry] = np.bincount(self.owners, columns, weights.size)[self.is_entry]
        return weights

    def forces(self, trial: Trial, duals: Sequence[Array | None]) -> Array:
        """The multiplier that holds each column at 0."""
        pins, support = self.form.built(trial.choice).pins, trial.choice.support
        parts = [np.zeros(site.rows.shape) for site, _ in self.sites]
        for part, (site, where) in zip(parts, self.sites, strict=True):
            if site in pins and (dual := duals[pins[site]]) is not None:
                part[~support[where]] = dual
        return np.concatenate([np.zeros(0), *map(np.ravel, parts)])

    def pulls(self, trial: Trial, duals: Sequence[Array | None]) -> Array:
        """How much each entry outside the support promises, up to a common factor."""
        forces = self.forces(trial, duals)
        is_blocked = np.where(forces > 0, self.upper <= 0, self.lower >= 0)
        return np.bincount(self.owners, (forces * ~is_blocked) ** 2, self.is_entry.size) / self.weights

    def proposals(self, trial: Trial, origin: Array) -> Iterator[Array]:
        """Supports within the budgets and near `origin`, the most promising first."""
        form, support = self.form, trial.choice.support
        assert isinstance(trial.solution.iterate, Found)
        duals, sizes = form.duals(trial.solution.iterate), form.sizes(trial.values)
        candidates = self.candidates(support, self.weights * sizes**2, self.pulls(trial, duals))
        if not candidates.size:
            return
        costs = form.costs[:, candidates].toarray()
        room = form.limits - form.costs @ origin + costs @ origin[candidates]
        room, costs = room[costs.any(axis=1)], costs[costs.any(axis=1)]
        first = origin[candidates]
        near = neighbours(first, costs, room)
        with np.errstate(all="ignore"):
            model = self.model(trial, duals, sizes, candidates)
        share = min(1.0, MOST_COORDINATES / self.layout.size)  # the solves of a large model are costly
        ranked = list(near[: int(share * (MOST_HOPEFUL + MOST_DOUBTFUL)) + 4])
        if model is not None:
            supports, values = best_first(model, first, costs, room)
            level = model.values(first[None])[0] - 1e-7 * abs(trial.value) - trial.noise
            is_origin = np.array_equal(origin, support)  # else the origin has failed, and any other may do
            hopeful = [k for k in np.argsort(values)[:MOST_HOPEFUL] if values[k] < level or not is_origin]
            ranked = list(supports[hopeful])
            if near.size and not (model.is_exact and len(hopeful) < MOST_HOPEFUL):
                ranked += list(
                    near[np.argsort(values[1 : 1 + len(near)])[: int(share**0.5 * MOST_DOUBTFUL) + 1]]
                )
        for chosen in ranked:
            proposal = origin.copy()
            proposal[candidates] = chosen
            yield proposal

    def candidates(self, support: Array, merits: Array, pulls: Array) -> Array:
        """The weakest entries inside and the strongest outside, each in that order."""
        movable = self.is_entry & ~self.form.forced
        inside, outside = np.flatnonzero(movable & support), np.flatnonzero(movable & ~support)
        inside, outside = (
            inside[np.argsort(merits[inside])],
            outside[np.argsort(-pulls[outside], kind="stable")],
        )
        most = max(MOST_COLUMNS // max(site.rows.shape[1] for site, _ in self.sites), 8)
        inside = inside[: max(most // 2, most - outside.size)]
        # A jump or a knot gains most by moving to the next place, though the pull there is weak.
        beside = outside[self.touching(inside)[outside]][: (most - inside.size) // 2]
        outside = np.concatenate([beside, outside[~np.isin(outside, beside)]])
        return np.concatenate([inside, outside[: most - inside.size]])

    def touching(self, entries: Array) -> Array:
        """The entries whose rows share a coordinate of x with those of the given ones."""
        if self.matrix is None or self.picked is not None:
            return np.zeros(self.is_entry.size, bool)
        reach = abs(self.matrix) @ (np.isin(self.owners, entries) @ abs(self.matrix))
        return np.bincount(self.owners, reach, self.is_entry.size) > 0

    def model(
        self, trial: Trial, duals: Sequence[Array | None], sizes: Array, candidates: Array
    ) -> Quadratic | None:
        form, layout, support = self.form, self.layout, trial.choice.support
        columns = np.flatnonzero(np.isin(self.owners, candidates))
        held = np.flatnonzero(~support[self.owners] & ~np.isin(self.owners, candidates))
        coordinates = np.arange(layout.size)
        if self.picked is not None and not any(site.is_one_sided for site, _ in self.sites):
            coordinates, held = np.setdiff1d(coordinates, self.picked[held]), held[:0]
        roots = [*form.terms.values(), *form.bodies.values()]
        if max(coordinates.size, columns.size) > MOST_COORDINATES or any(node.opaque for node in walk(roots)):
            return None
        powers = np.concatenate([np.full(site.node.size, site.q) for site in form.sites])
        point = [dense(trial.values[variable]) for variable in layout.variables]
        point += form.charges(trial.values, support).values()
        inputs = [*layout.variables, *(site.stand_in for site in form.sites)]
        stated = dict(zip(form.stated.conditions, duals, strict=False))
        seeds = [*(np.asarray(term.coefficient) for term in form.terms), *(stated[c] for c in form.bodies)]
        trace = Tape(roots, inputs)(point)
        slopes = zip(trace.pullback(seeds)[len(layout.variables) :], form.sites, strict=True)
        prices = np.concatenate(
            [np.zeros(s.node.size) if slope is None else np.ravel(slope) for slope, s in slopes]
        )
        ruled = {c: body for c, body in form.bodies.items() if not c.constraint.is_semidefinite}
        maps, product = Tape([self.rows, *ruled.values()], inputs)(point), HessianProduct(trace, seeds)
        binds = [
            np.full(c.body.size, True) if c.constraint.relation == "==" else binding(stated[c], c.body.size)
            for c in ruled
        ]
        hessian, jacobian, normals = [], [], []
        for coordinate in coordinates:
            unit = layout.unpack(layout.tied(1.0 * (np.arange(layout.size) == coordinate)))
            hessian.append(layout.pack(product(unit)[: len(unit)])[coordinates])
            own, *others = maps.pushforward(unit)
            jacobian.append(own[columns])
            normals.append(
                np.concatenate([own[held], *(np.ravel(g)[b] for g, b in zip(others, binds, strict=True))])
            )
        H, J, A = np.array(hessian), np.array(jacobian).T, np.array(normals).T
        if not all(np.isfinite(each).all() for each in (H, J, A, prices)):
            return None
        is_equal = [
            np.full(b.sum(), c.constraint.relation == "==") for c, b in zip(ruled, binds, strict=True)
        ]
        # A bound on one coordinate is left to `lower` and `upper`: made stiff, it would forbid a drop.
        is_loose = ~np.concatenate([np.full(held.size, True), *is_equal])
        is_stiff = ~is_loose | (np.count_nonzero(A, axis=1) > 1)
        u = maps.outputs[0][columns]
        flat = (
            1e-3
            * (abs(trial.value) or 1.0)
            / (length(np.concatenate([np.ravel(x) for x in point])) or 1.0) ** 2
        )
        Q, is_convex = reduced(H, J, A[is_stiff], flat)
        owners = self.owners[columns]
        forces = self.forces(trial, duals)[columns]
        lengths = np.sqrt(np.bincount(owners, u**2, support.size))
        prices = prices * np.where(support & (lengths > 0), sizes / lengths, 1.0) ** powers
        shrinks = np.where(support & (lengths > 0), prices * powers * lengths ** (powers - 2), 0.0)
        is_quadratic = all(root.degree <= 2 for root in form.terms.values())
        is_linear = all(body.degree <= 1 for body in ruled.values()) and len(ruled) == len(form.bodies)
        is_plain = len(self.sites) == len(form.sites) and not any(site.is_one_sided for site, _ in self.sites)
        return Quadratic(
            Q,
            Q @ u + forces + shrinks[owners] * u,
            np.argsort(candidates)[np.searchsorted(np.sort(candidates), owners)],
            self.lower[columns],
            self.upper[columns],
            prices[candidates],
            powers[candidates],
            is_convex and is_quadratic and is_linear and is_plain and not bool((is_loose & is_stiff).any()),
        )


def binding(dual: Array | None, size: int) -> Array:
    return np.zeros(size, bool) if dual is None else np.ravel(dual) > 1e-6 * np.abs(dual).max(initial=0.0)


def reduced(H: Array, J: Array, A: Array, flat: float) -> tuple[Array, bool]:
    """The curvature in J x when x is otherwise free and keeps A x, and whether H is convex and not 0."""
    diagonal = np.abs(H.diagonal())
    is_curved = bool(diagonal.any())
    scale = np.where(diagonal > 0, diagonal, np.median(diagonal[diagonal > 0]) if is_curved else flat) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * (H + H.T) / 2 * scale if is_curved else np.eye(len(H)))
    J, A = J * scale, A * scale
    spans, lengths = (np.linalg.norm(each, axis=1, keepdims=True) for each in (J, A))
    spans, lengths = np.where(spans > 0, spans, 1.0), np.where(lengths > 0, lengths, 1.0)
    K = (vectors * (np.abs(values) + RIDGE)) @ vectors.T + STIFF * (A / lengths).T @ (A / lengths)
    gives = (J / spans) @ np.linalg.solve(K, (J / spans).T) + np.eye(len(J)) / (100 * STIFF)
    Q = np.linalg.inv((gives + gives.T) / 2) / (spans * spans.T)
    return (Q + Q.T) / 2, is_curved and bool(values[0] > -RIDGE)


def neighbours(support: Array, costs: Array, room: Array) -> Array:
    """Within the budgets: one entry dropped or added, and then one of each, the early candidates first."""
    flips = np.eye(support.size, dtype=bool)
    first, second = np.nonzero(np.ones((support.sum(), (~support).sum())))
    order = np.argsort(first + second, kind="stable")
    swaps = flips[support][first[order]] | flips[~support][second[order]]
    singles = np.concatenate([flips[support][:2], flips[~support][:2]])
    found = support ^ np.concatenate([singles, swaps, flips[support][2:], flips[~support][2:]])
    return np.asarray(found[(found @ costs.T <= room).all(axis=1)])


def best_first(model: Quadratic, first: Array, costs: Array, room: Array) -> tuple[Array, Array]:
    """Supports with their values: `first`, its neighbours, then those of the best one left, and so on."""
    work = model.b.size**2 * (1 + REWEIGHTINGS * model.powers.any())
    bits = 1 << np.arange(first.size)
    supports, values, is_open = first[None], model.values(first[None]), np.ones(1, bool)
    for _ in range(MOST_COLUMNS):
        if not is_open.any() or (len(supports) > 1 and len(supports) * work > WORK):
            break
        best = np.flatnonzero(is_open)[values[is_open].argmin()]
        is_open[best] = False
        near = neighbours(supports[best], costs, room)
        near = near[~np.isin(near @ bits, supports @ bits)]
        supports, values = np.concatenate([supports, near]), np.concatenate([values, model.values(near)])
        is_open = np.concatenate([is_open, np.ones(len(near), bool)])
    return supports, values
