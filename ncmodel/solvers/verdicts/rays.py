"""Evidence of an unbounded objective: feasible points ever further out, where it keeps falling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.solvers.moves import tied
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Run
from ncmodel.solvers.tolerances import Scale, scrambled, term_slopes
from ncmodel.solvers.verdicts.descent import Face
from ncmodel.solvers.verdicts.least_norm import is_small
from ncmodel.solvers.verdicts.restoration import EXACT, Restoration
from ncmodel.solvers.verdicts.spots import Spot, has_constraints
from ncmodel.solvers.verdicts.tangency import unseen_entries

HORIZON = 1e40  # times the length of the first point
FURTHEST_HORIZON = 1e100  # a fall that is still steady is followed this far, unless something overflows
NEAREST_HORIZON = 1e10  # where rounding hides the fall sooner, as in a singular quadratic form
OVERFLOW = -1e200  # below this value only the constraints are followed
STRIDES = (100.0, 10.0, 3.0)
STEADY = 0.9  # of the last fall per decade of distance: a logarithm keeps all of it, and 1 / x**0.1 less
FAR = 1e6  # times the start: iterates out there may be running away
WEDGE = 1e-6  # of the objective's terms: what rounding can gain between two nearly parallel constraints
CORRECTIONS = 30  # steps of conjugate gradients, back to the floor of a valley
MOST_FACES = 4  # tried for each such way back


class Walk(NamedTuple):
    is_endless: bool
    lowest: Spot | None = None  # the last feasible point; None if there was none to begin with
    direction: Array | None = None


def is_steady(rates: list[float]) -> bool:
    """Whether the last falls, each for one decade, have not slackened."""
    return len(rates) >= 3 and rates[-1] >= STEADY * rates[-2] >= STEADY**2 * rates[-3] > 0


class Path:
    """What a walk from point to point needs: ways back to the constraints and to the floor of a valley."""

    def __init__(self, run: Run[Composite], x: Array) -> None:
        self.run, self.problem = run, run.problem
        self.first, self.is_constrained = Spot(run.problem, x), has_constraints(run.problem)
        home = Scale(run, run.problem.h.project(np.asarray(run.start, float)))
        floor = np.minimum(home.rows, Scale(run, x).rows) if self.is_constrained else 0.0
        self.restore = Restoration(home.units, np.nan_to_num(floor))

    def corrected(self, spot: Spot, across: Array, frozen: Array | None = None) -> Spot:
        """An inexact direction climbs the side of a valley: go back down, at right angles to it."""
        problem = self.problem
        multipliers = term_slopes(problem, spot.at) if problem.couplings else None
        rounds = 25 if spot.x.size <= CORRECTIONS else 3  # down a quartic, each gains only a factor of 5
        for _ in range(rounds):
            scale = Scale(self.run, spot.x, multipliers, [each.y for each in spot.maxima], spot.at)
            moved = self._newton_point(scale, across, frozen)
            lower = None if moved is None else self.restore(moved, frozen)
            if lower is None or not lower.value < spot.value:
                break
            spot, gain = lower, spot.value - lower.value
            if gain < 1e-3 * abs(spot.value):
                break
        return spot

    def _newton_point(self, scale: Scale, across: Array, frozen: Array | None) -> Spot | None:
        """The rows and bounds that a step would cross are held, as the way back to them climbs again."""
        problem, x, moved = self.problem, scale.x, None
        crossings, boxed = np.zeros(problem.rows), problem.h.separable()
        scale.held = scale.held if frozen is None else scale.held | frozen
        for _ in range(MOST_FACES):
            face = Face(scale, np.zeros(x.size), -crossings)
            steps = [step for step in face.steps(min(x.size - 1, CORRECTIONS), across) if not step.flat]
            if not steps:
                break
            aim = x + (steps[-1].move if frozen is None else steps[-1].move * ~frozen)
            moved = Spot(problem, problem.h.project(aim))
            rows, entries = (moved.violations != 0) & (crossings == 0), boxed & (moved.x != aim) & ~scale.held
            if not (rows.any() or entries.any()):
                break
            crossings = np.where(rows, moved.at.maps - scale.at.maps, crossings)
            scale.held = scale.held | entries
        return moved

    def noise(self, spot: Spot) -> float:
        """The change of the value that rounding explains."""
        shake = tied(self.problem, 4 * EPS * scrambled(spot.x))
        changes = [abs(Spot(self.problem, spot.x + k * shake).value - spot.value) for k in (1.0, -0.6, 2.3)]
        return max((change for change in changes if change < math.inf), default=0.0)

    def is_lower(self, far: Spot, here: Spot) -> bool:
        """By more than rounding explains, in the value or in the constraints."""
        drop = here.value - far.value
        if not drop > 0 or far.value < OVERFLOW:
            return drop > 0
        return (not self.is_constrained or self._beats_wedge(far, drop)) and drop > 10 * self.noise(far)

    def _beats_wedge(self, far: Spot, drop: float) -> bool:
        scale = Scale(self.run, far.x, at=far.at)
        slopes, sizes = np.abs(scale.gradient), WEDGE * np.abs(far.x)
        if drop > inner(slopes, sizes):
            return True
        # On the floor of a valley, the slope across it is only rounding.
        return drop > inner(np.maximum(slopes - 10 * EXACT * scale.bend, 0.0), sizes)


class Ray(Path):
    """It leaps along the secant of its last two points, so it bends with a curved valley or constraint."""

    def looks_downhill(self, direction: Array) -> bool:
        """A cheap first test, with no way back onto the constraints."""
        far = Spot(self.problem, self.problem.h.project(self.first.x + STRIDES[-1] * direction))
        if not (far.value < self.first.value or self.first.value < OVERFLOW):
            return False
        if is_small(self.problem.rows, far.x.size) or not far.violations.any():
            return True
        return length(far.violations) <= 1e-2 * length(far.at.pushforward(scrambled(far.x)))

    def follow(self, direction: Array) -> Walk:
        here = self.restore(self.first)
        if here is None or math.isnan(here.value) or not 0 < length(direction) < math.inf:
            return Walk(False)
        reach = max(length(here.x), 1.0)
        direction = direction * (reach / length(direction))
        base, overflowed = here.x - direction, here.value < OVERFLOW
        rates: list[float] = []
        while (distance := length(here.x - base)) < FURTHEST_HORIZON * reach:
            is_beyond = distance > HORIZON * reach
            if is_beyond and (overflowed or not is_steady(rates)):
                break
            leaps = (self._leap(here, stride * direction, rates, overflowed) for stride in STRIDES)
            if (far := next(filter(None, leaps), None)) is None:
                if not (distance > NEAREST_HORIZON * reach and is_steady(rates)):
                    return Walk(False, here, direction)
                beyond = Spot(self.problem, here.x + STRIDES[0] * direction)
                overflows = is_beyond and not math.isfinite(length(beyond.at.maps) + beyond.value)
                return Walk(overflows or self.noise(beyond) > rates[-1], here, direction)
            decades = math.log10(length(far.x - base) / distance)
            if not decades > 0.1:
                return Walk(False, here if overflowed else far, direction)
            overflowed = overflowed or far.value < OVERFLOW
            rates.append((here.value - far.value) / decades)
            here, direction = far, far.x - here.x
        return Walk(overflowed or is_steady(rates), None if overflowed else here, direction)

    def _leap(self, here: Spot, move: Array, rates: list[float], overflowed: bool) -> Spot | None:
        """A feasible point about that far on, and clearly lower."""
        far = self.restore(Spot(self.problem, self.problem.h.project(here.x + move)))
        if far is None or not length(far.x - here.x) > 1e-2 * length(move):
            return None
        if overflowed:
            return None if OVERFLOW < far.value <= math.inf else far
        expected = STEADY * rates[-1] * math.log10(length(move) / length(here.x) + 1) if rates else 0.0
        if not (here.value - far.value > expected and self.is_lower(far, here)):
            far = self.corrected(far, move) if math.isfinite(far.value) else far
            if not self.is_lower(far, here):
                return None
        unseen = unseen_entries(far) & (far.x != here.x)
        return self._without(unseen, far, here) if unseen.any() else far

    def _without(self, unseen: Array, far: Spot, here: Spot) -> Spot | None:
        """The leap with these entries left where they were, if the fall does not rest on them."""
        problem = self.problem
        found = self.restore(Spot(problem, problem.h.project(np.where(unseen, here.x, far.x))), unseen)
        if found is None or not self.is_lower(found, here):
            return None
        exactly = Spot(problem, np.where(unseen, here.x, found.x))  # a projection's rounding moves them again
        return None if exactly.value > (here.value + found.value) / 2 else found


def home_of(run: Run[Composite]) -> Array:
    """The start; or the origin if the start is far out, as where an earlier solve ran away."""
    start = np.asarray(run.start, float)
    return run.problem.h.project(start if length(start) < FAR else np.zeros(start.size))


def walked(run: Run[Composite], x: Array, direction: Array) -> Walk:
    """From x. If that is so far out that rounding hides the fall, also from home through x."""
    walk, home = Ray(run, x).follow(direction), home_of(run)
    if walk.is_endless or not length(x) > FAR * (1 + length(home)):
        return walk
    whole = Ray(run, home).follow(x - home)
    is_lower = whole.lowest is not None and walk.lowest is not None and whole.lowest.value < walk.lowest.value
    return whole if whole.is_endless or is_lower else walk
