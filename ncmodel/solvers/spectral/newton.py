"""The Newton model of a sampled spectral objective in the factors X = L R^T, with the long factor eliminated.

Let g be the penalty, and w its gradient at the singular values s. In the balance L = U sqrt(s w),
R = V sqrt(s / w), g is locally the least value of |L|^2 / 2 + Psi(R^T R) over the factorisations of X, for a
spectral function Psi with slopes w^2 / 2. So the rows of L meet only through R, and each is eliminated by a
small solve. Conjugate gradients run on what is left, as in variable projection.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.linalg.decompose import fresh_eigh
from ncmodel.solvers.spectral.panel import Panel, Tangent
from ncmodel.solvers.spectral.pattern import Pattern

MAX_CG_STEPS = 100
MAX_PATH_NUMBERS = 20_000_000
MOST_CONVEX = 0.9  # Psi exists only while s g'' / w stays below 1


class NewtonModel:
    """`weights` are the loss's second derivatives; `pull` is the ball's multiplier; w / s >= `flattest`."""

    def __init__(self, panel: Panel, tangent: Tangent, pull: float, weights: Array, flattest: float) -> None:
        s, self.V = tangent.piece.s, tangent.piece.Vt.T
        self.pattern, self.weights, self.G, self.Gt = (
            panel.pattern,
            weights,
            tangent.gradient,
            tangent.gradient.T,
        )
        slopes = tangent.slopes + pull * s
        self.w = w = np.maximum(slopes, flattest * s)
        self.ridge_share = slopes / w  # 1, unless the penalty is flat
        self.left, self.right = tangent.piece.U * np.sqrt(s * w), self.V * np.sqrt(s / w)
        self.values, self.penalty_hessian = s, _hessian(panel, s, tangent.slopes)
        self._bend_penalty(s, self.penalty_hessian + pull * np.eye(len(s)))
        self._factorise(np.sqrt(s / w))
        row_gradient = self.G @ self.right + self.left * self.ridge_share
        row_step = -each_times(self.row_inverses, row_gradient)
        self.rows_gain = -inner(row_step, row_gradient) / 2
        self.gradient = self.Gt @ self.left + self.right * (slopes * w) + self._from_rows(row_step, 0.0)
        self.pull, self.normal = pull, np.zeros_like(self.right)
        if pull:  # stay on the sphere: the change in its multiplier is eliminated along with the rows
            row_normal = self.left * (s / w)
            give = each_times(self.row_inverses, row_normal)
            scale = math.sqrt(inner(give, row_normal))
            self.normal = (self.right * (s * w) - self._from_rows(give, 0.0)) / scale
            drift = inner(row_normal, row_step) / scale
            self.gradient += drift * self.normal
            self.rows_gain -= drift**2 / 2

    def _bend_penalty(self, s: Array, hessian: Array) -> None:
        """Second derivatives of 2 Psi: `turning` off the diagonal of R^T R, and `stretching` on it."""
        w, gaps = self.w, np.subtract.outer(s, s)
        tied = np.abs(gaps) <= 1e-6 * np.add.outer(s, s)
        quotient = np.where(
            tied, hessian.diagonal()[:, None] - hessian, np.subtract.outer(w, w) / np.where(tied, 1.0, gaps)
        )
        ratio = np.add.outer(s, s) / np.add.outer(w, w)
        convexity = np.minimum(ratio * (quotient + quotient.T) / 2, MOST_CONVEX)
        self.turning = 2 * np.outer(w, w) * convexity / (1 - convexity) / ratio
        np.fill_diagonal(self.turning, 0.0)
        root = np.sqrt(s / w)
        convexity, axes = fresh_eigh(hessian * np.outer(root, root))
        convexity, axes = np.minimum(convexity, MOST_CONVEX), axes * (w / root)[:, None]
        self.stretching = 2 * (axes * (convexity / (1 - convexity))) @ axes.T

    def _factorise(self, lengths: Array) -> None:
        """Invert the blocks of the rows, and those of the columns after the rows are eliminated."""
        pattern, rank = self.pattern, len(self.w)
        self.row_inverses = np.empty((pattern.shape[0], rank, rank))
        unexplained = np.empty(len(self.weights) + 1)  # 1 - the leverage of each entry in its row
        for rows, places, B in pattern.by_row.batches(self.weights, self.right):
            if B.shape[1] < rank:
                small = _inverses(_plus_one(_grams(B.mT)))
                self.row_inverses[rows] = _plus_one(-B.mT @ (small @ B))
                unexplained[places] = _diagonals(small)
            else:
                self.row_inverses[rows] = inverse = _inverses(_plus_one(_grams(B)))
                unexplained[places] = 1 - np.einsum("kij,kij->ki", B @ inverse, B)
        # Large residuals bend the model either way; the trust region's norm must count them.
        added = pattern.matrix(self.G.data**2).T @ _diagonals(self.row_inverses) + self.w**2
        self.column_inverses, typical = np.empty((pattern.shape[1], rank, rank)), np.zeros(rank)
        for cols, _, B in pattern.by_column.batches(
            self.weights * np.maximum(unexplained[:-1], 0), self.left
        ):
            blocks = _grams(B)
            _diagonals(blocks)[...] += added[cols] + 1e-10 * _diagonals(blocks)
            typical += _diagonals(blocks).sum(axis=0) / pattern.shape[1]
            self.column_inverses[cols] = _inverses(blocks)
        # Rotating both factors changes nothing. These give that null space a typical curvature.
        self.spin = np.outer(lengths, typical)
        self.spin_norms = self.spin * lengths[:, None] + self.spin.T * lengths

    def _from_rows(self, row_move: Array, sampled: Array | float) -> Array:
        change = self.weights * (sampled + self.pattern.sample(row_move, self.right))
        effect: Array = self.pattern.matrix(change).T @ self.left + self.Gt @ row_move
        return effect

    def times(self, move: Array) -> Array:
        """The reduced Hessian applied to a move of R."""
        sampled = self.pattern.sample(self.left, move)
        push = self.pattern.matrix(self.weights * sampled) @ self.right + self.G @ move
        gram = self.right.T @ move
        gram = gram + gram.T
        bend = self.turning * gram + np.diag(self.stretching @ gram.diagonal())
        spin = self.spin * (self.V.T @ move)
        product: Array = self._from_rows(-each_times(self.row_inverses, push), sampled)
        product += (
            move * self.w**2 + self.right @ bend + self.V @ (self.spin * (spin - spin.T) / self.spin_norms)
        )
        return product + inner(self.normal, move) * self.normal if self.pull else product


def solve_rows(pattern: Pattern, weights: Array, right: Array, slopes: Array) -> Array:
    """For each row, (I + sum of weight r r^T over its entries)^-1 slope."""
    steps = np.empty_like(slopes)
    try:
        for rows, _, B in pattern.by_row.batches(weights, right):
            slope = slopes[rows][..., None]
            if B.shape[1] < right.shape[1]:
                steps[rows] = (slope - B.mT @ np.linalg.solve(_plus_one(_grams(B.mT)), B @ slope))[..., 0]
            else:
                steps[rows] = np.linalg.solve(_plus_one(_grams(B)), slope)[..., 0]
    except np.linalg.LinAlgError:
        steps[:] = 0.0
    return steps


class _Leg(NamedTuple):
    direction: Array
    descent: float  # minus the model's slope along the direction
    curvature: float
    along: float  # <start, direction> and <direction, direction>, in the preconditioner's norm
    squared: float


class Path:
    """Steihaug's truncated conjugate gradients. The path is kept, so a smaller radius costs no product."""

    def __init__(self, model: NewtonModel, radius: float, accuracy: float) -> None:
        residual = -model.gradient
        direction = each_times(model.column_inverses, residual)
        first = descent = squared = inner(residual, direction)
        self.radius = radius if radius > 0 else math.sqrt(abs(first))
        self.origin = np.zeros_like(residual)
        self.legs: list[_Leg] = []
        along = reached = 0.0
        while descent > accuracy**2 * first and len(self.legs) < MAX_CG_STEPS:
            product = model.times(direction)
            curvature = inner(direction, product)
            self.legs.append(_Leg(direction, descent, curvature, along, squared))
            if not curvature > 0 or len(self.legs) * direction.size > MAX_PATH_NUMBERS:
                break
            t = descent / curvature
            reached += 2 * t * along + t * t * squared
            if reached >= self.radius**2:
                break
            residual = residual - t * product
            scaled = each_times(model.column_inverses, residual)
            beta, descent = inner(residual, scaled) / descent, inner(residual, scaled)
            along, squared = beta * (along + t * squared), descent + beta * beta * squared
            direction = scaled + beta * direction

    def step(self, radius: float) -> tuple[Array, float, float]:
        """The last point of the path within the radius, the decrease predicted there, and its length."""
        move, predicted, reached = self.origin, 0.0, 0.0
        for direction, descent, curvature, along, squared in self.legs:
            to_edge = (math.sqrt(along * along + squared * max(radius**2 - reached, 0.0)) - along) / squared
            t = min(to_edge, descent / curvature) if curvature > 0 else to_edge
            move = move + t * direction
            predicted += t * descent - t * t * curvature / 2
            reached += 2 * t * along + t * t * squared
            if t == to_edge:
                break
        return move, predicted, math.sqrt(reached)


def _hessian(panel: Panel, s: Array, gradient: Array) -> Array:
    """Of the penalty, by differences."""
    if panel.block.f2 is None:
        return panel.ridge * np.eye(len(s))
    nudges = 1e-6 * s
    columns = [panel.penalty(s + nudge)[1] for nudge in np.diag(nudges)]
    hessian = (np.array(columns) - gradient) / nudges[:, None]
    upper = np.triu(hessian)  # row i is more exact than the rows of smaller values
    return np.asarray(np.nan_to_num(upper + np.triu(hessian, 1).T))


def each_times(blocks: Array, rows: Array) -> Array:
    product: Array = (blocks @ rows[..., None])[..., 0]
    return product


def _grams(blocks: Array) -> Array:
    """B^T B for each block. The copy keeps NumPy from a symmetric kernel that is slow on small blocks."""
    grams: Array = blocks.mT @ (blocks.copy("K") if blocks.shape[1] < 100 else blocks)
    return grams


def _inverses(blocks: Array) -> Array:
    """Of positive definite blocks. Substituting in all of them at once takes half the time of `inv`."""
    lower = np.linalg.cholesky(blocks)
    root = np.zeros_like(lower)
    _diagonals(root)[...] = 1 / _diagonals(lower)
    lower *= -_diagonals(root)[..., None]
    for i in range(1, blocks.shape[1]):
        np.matmul(lower[:, i : i + 1, :i], root[:, :i, :i], out=root[:, i : i + 1, :i])
    return _grams(root)


def _diagonals(blocks: Array) -> Array:
    """A view that can be written to."""
    view: Array = np.einsum("kii->ki", blocks)
    return view


def _plus_one(blocks: Array) -> Array:
    _diagonals(blocks)[...] += 1.0
    return blocks
