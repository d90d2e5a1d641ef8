"""Mehrotra's predictor-corrector method, for a convex quadratic objective under linear rows and cones.

The model is exact, so there is no line search, and z need not lie within its bounds until the end.
"""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import EPS, Array, inner, root_mean_square
from ncmodel.solvers.fast.interior.newton import Breakdown, Newton, Residuals, State
from ncmodel.solvers.fast.interior.program import Point
from ncmodel.solvers.fast.interior.progress import Distance, Ending, Stage, Stages, greatest
from ncmodel.solvers.fast.interior.system import SOUND, Accuracy

TO_BOUNDARY = 0.995
FLOOR = 1e-12  # the regularisation of the factors, relative to the ratio of dual to primal sizes
PATIENCE = 25  # steps without a tenth less error
SHORT, MOST_SHORT, MOST_LIFTS = (
    0.2,
    4,
    3,
)  # after so many steps in a row below this length, the state is lifted
# While the landing fails on cones: steps to the central path in a row, and the least share of mu in between.
MOST_CENTRING, LATE_SHARE = 3, 0.05
FAR = 1e4  # a bound this many times further off than the typical one has no say in the start


class PredictorCorrector:
    def __init__(self, newton: Newton, z: Array) -> None:
        self.newton, program = newton, newton.program
        point, self.distance = self.expand_at(z), Distance(newton)
        newton.set_jacobian(point.jacobian())
        self.curvature = point.hessian(1.0, np.zeros(point.rows.size))
        self.lower, self.factors = (
            program.hessian.matrix(self.curvature.lower),
            program.factors.matrix(self.curvature.factors),
        )
        self.upper, self.diagonal = self.lower.T, self.lower.diagonal()
        self.is_linear = not (self.curvature.lower.any() or self.curvature.weights.any())
        self.floor = FLOOR
        self.is_fixed = False  # with no bounds and no cones, the first factors serve every step

    def measure(self, state: State) -> tuple[Residuals, float, Array]:
        """The residuals, the value and the gradient."""
        move, gradient = state.z - self.origin, self.gradient
        if not self.is_linear:
            gradient = gradient + self.lower @ move + self.upper @ move - self.diagonal * move
            if self.curvature.weights.size:
                gradient += (self.curvature.weights * (self.factors @ move)) @ self.factors
        residuals = self.newton.residuals(state, gradient, self.rows + self.newton.matrix @ move)
        return residuals, self.value + inner(gradient + self.gradient, move) / 2, gradient

    def expand_at(self, z: Array) -> Point:
        point = self.newton.program(z)
        self.origin, self.value, self.gradient, self.rows = z, point.value, point.gradient(), point.rows
        return point

    def predictor(self, state: State, residuals: Residuals, accuracy: Accuracy) -> State:
        """Factorise, with more regularisation if the factors prove unsound, and step towards mu = 0."""
        newton = self.newton
        newton.load(state, self.curvature)
        target = newton.target(0.0)
        ratio = newton.balance(state)
        least = math.inf
        is_factorised, self.is_fixed = self.is_fixed, not newton.degree
        while True:
            if is_factorised or newton.system.factorise(
                newton.diagonal, self.floor * ratio, self.floor / ratio
            ):
                step, error = newton.step(residuals, target, accuracy)
                if error < math.inf and (error <= SOUND or error > least / 2 or newton.system.excess() == 0):
                    if not newton.system.turns_to_pivoting(error > SOUND):
                        return step
                    self.floor, self.is_fixed = FLOOR, False
                    return self.predictor(state, residuals, accuracy)
                least = min(least, error)
            if self.floor > 1e-5:
                raise Breakdown
            self.floor, is_factorised = 100 * self.floor, False

    def cold_start(self) -> State:
        """Mehrotra's start: the least gaps and multipliers that meet the equations, moved inside."""
        newton, z = self.newton, self.origin
        gaps = newton.gaps(z, self.rows)
        typical = max(1.0, greatest(self.rows), float(np.quantile(np.abs(gaps), 0.9)) if gaps.size else 0.0)
        is_far = np.zeros(gaps.size, bool)
        is_far[: newton.bounds] = gaps[: newton.bounds] > FAR * typical
        s = np.where(is_far, gaps, newton.identity)
        state = State(z, np.zeros(newton.program.equalities), s, newton.identity / np.maximum(s, 1.0))
        rows = Residuals(np.zeros(z.size), self.rows[: state.y.size], gaps - s)
        accuracy = newton.accuracy(state, rows._replace(dual=self.gradient), 1.0)
        move = self.predictor(state, rows, accuracy)
        state = state._replace(z=z + move.z, s=s + move.s)
        slopes = Residuals(self.measure(state._replace(w=0 * s))[0].dual, 0 * state.y, 0 * s)
        duals = newton.step(slopes, np.zeros(s.size), accuracy)[0]
        state = state._replace(y=duals.y, w=duals.w)
        if not s.size:
            return state._replace(z=state.z + duals.z)
        is_far &= state.s > FAR * typical / 2
        near = newton.identity * ~is_far
        if not near.any():
            return state._replace(w=1 / state.s)
        s, w = (
            v
            + near * max(-1.5 * float(newton.least(v)[~is_far].min()), 1e-2 * max(greatest(v[~is_far]), 1e-2))
            for v in (state.s, state.w)
        )
        if newton.scalings:  # on cones, a start that is too small costs many short steps
            s, w = s + near, w + near
        product = inner(s * ~is_far, w)
        s, w = s + near * product / (2 * inner(near, w)), w + near * product / (2 * inner(near, s))
        return state._replace(s=s, w=np.where(is_far, product / near.sum() / s, w))

    def warm_start(self, last: State) -> State:
        """The last answer, moved inside by about as much as it is now wrong."""
        residuals = self.measure(last)[0]
        primal, dual = max(greatest(residuals.rows), greatest(residuals.gaps)), greatest(residuals.dual)
        sizes = [max(root_mean_square(v), 1e-3) for v in (last.s, last.w)]
        share = max(primal / sizes[0], dual / sizes[1]) / 10
        if share > 1:
            return self.cold_start()
        inwards = min(max(share, 1e-9), 0.1) * self.newton.identity
        return last._replace(s=last.s + sizes[0] * inwards, w=last.w + sizes[1] * inwards)

    def lifted(self, state: State) -> State:
        """Steps stay short when the answer lies far beyond the start, so go on from further inside."""
        inwards = self.newton.identity
        s, w = root_mean_square(state.s), root_mean_square(state.w)
        return state._replace(s=state.s + 10 * s * inwards, w=state.w + 100 * w * inwards)

    def size(self, residuals: Residuals) -> float:
        return max(map(greatest, residuals))

    def stages(self, state: State) -> Stages:
        newton, least, idle = self.newton, math.inf, 0
        short, lifts, centring = 0, 0, 0
        while idle < PATIENCE:
            residuals, value, gradient = self.measure(state)
            move = state.z - self.origin
            # H squares the condition of a least-squares term, so a long way off the expansion loses digits.
            if EPS * (inner(self.diagonal * move, move) + abs(self.value)) > 1e-12 * abs(value):
                self.expand_at(state.z)
                residuals, value, gradient = self.measure(state)
            yield Stage(state, error := self.distance(state, residuals, value, gradient))
            mu, size = newton.mu(state), self.size(residuals)
            merit = max(size, mu)
            least, idle = (merit, 0) if merit < 0.9 * least else (least, idle + 1)
            if error < 1e-9 or merit > 1e15 * least:
                break
            accuracy = newton.accuracy(state, residuals, min(mu, 1e-9))
            step = self.predictor(state, residuals, accuracy)
            is_late = bool(newton.scalings) and error < 1
            is_centring = is_late and centring < MOST_CENTRING
            if is_centring:
                # Off the central path, s and w of a cone are aligned only to sqrt(mu).
                step = newton.step(residuals, newton.target(mu), accuracy)[0]
            elif newton.degree:
                wanted = max(newton.predicted_mu(step), LATE_SHARE * mu * is_late)
                step = self.corrected(residuals, wanted, step, accuracy)
            primal, dual = self.lengths(step, error)
            centring = centring + 1 if is_centring else 0
            if is_centring and primal == 1:  # a whole step has reached the path
                centring = MOST_CENTRING
            state = state.moved(step, primal, dual)
            short = short + 1 if min(primal, dual) < SHORT and error > 1e3 else 0
            if short >= MOST_SHORT and lifts < MOST_LIFTS:
                state, least, short, lifts = self.lifted(state), math.inf, 0, lifts + 1
        return Ending.STALLED

    def lengths(self, step: State, error: float) -> tuple[float, float]:
        """Of the primal and the dual step. Close to a curved boundary, the next steps would be short."""
        newton = self.newton
        if newton.scalings:
            decay = max(newton.decays(step))
            return (min(1.0, (0.9 + (TO_BOUNDARY - 0.9) / max(decay, 1.0)) / max(decay, 0.5)),) * 2
        primal, dual = newton.reach(step, max(TO_BOUNDARY, 1 - min(error * 1e-7, 1) ** 0.5))
        return (primal, dual) if self.is_linear else (min(primal, dual),) * 2

    def corrected(self, residuals: Residuals, mu: float, predictor: State, accuracy: Accuracy) -> State:
        newton = self.newton
        if newton.scalings:  # at a cone's tip, residuals that fall faster than mu blow the multipliers up
            residuals = Residuals(*((1 - mu / newton.mu(newton.state)) * each for each in residuals))
        step = newton.step(residuals, newton.target(mu, predictor), accuracy)[0]
        if (reach := min(newton.reach(step))) < 0.1:  # a predictor that is blocked early foretells nothing
            plain = newton.step(residuals, newton.target(max(mu, 0.3 * newton.mu(newton.state))), accuracy)[0]
            return plain if min(newton.reach(plain)) > 2 * reach else step
        return step
