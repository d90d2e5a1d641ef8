"""One run of the interior engine: the programme, its start, the iteration that suits it, and the landing."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ncmodel.linalg.patterns import TooLarge
from ncmodel.solvers import moves
from ncmodel.solvers.fast.interior import starts
from ncmodel.solvers.fast.interior.barrier import FIRST_MU, FLOOR, Barrier
from ncmodel.solvers.fast.interior.encode import Unsupported
from ncmodel.solvers.fast.interior.landing import Landing, uncertified
from ncmodel.solvers.fast.interior.newton import Breakdown, Newton, State
from ncmodel.solvers.fast.interior.predictor_corrector import PredictorCorrector
from ncmodel.solvers.fast.interior.program import Standard, drafted, extended
from ncmodel.solvers.fast.interior.progress import Ending, Stages
from ncmodel.solvers.fast.interior.restoration import restore
from ncmodel.solvers.fast.nudging import NUDGE
from ncmodel.solvers.memory import Slot
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Run

PUSH = 1e-2  # of a cold start, off its bounds
CLEARLY = 1e-3  # of the largest curvature: a negative one that no rounding or degeneracy explains
ITERATIONS = 25  # that a solve is expected to take
LAST_STATE = Slot[State]("interior")


class Handover(NamedTuple):
    """How a run ended that did not converge."""

    ending: Ending
    best: Iterate  # with its multipliers
    error: float  # of that point, as a `Stage` has it
    last: Iterate


class Interior:
    """All that does not depend on the start. Raises `Unsupported`."""

    def __init__(self, problem: Composite) -> None:
        self.problem = problem
        draft, cost = drafted(problem)
        if (derivatives := problem.derivatives()) is None:
            raise Unsupported("the Jacobian and the Hessian are not at hand as matrices that fit in memory")
        with np.errstate(all="ignore"):
            x = extended(derivatives, np.ones(problem.h.size))
            if x.size > problem.h.size:
                draft, cost = drafted(problem, x.size - problem.h.size)
            self.program = Standard(problem, draft, cost, derivatives, x)
        try:
            self.newton = Newton(self.program, problem.lasting.setdefault("interior", []))
        except TooLarge:
            raise Unsupported("the factors of the Newton matrix would not fit in memory") from None

    def cost(self, gradient: float) -> float:
        """Of a solve, in microseconds, given that of a gradient."""
        program, system = self.program, self.newton.system
        own = getattr(program.derivatives, "cost", lambda: 2 * gradient * self.problem.h.size)
        cones = sum(
            200 + owners.size * cone.width * (cone.order / 500 + 1 / 30)
            for cone, (_, _, owners) in zip(program.cones, system.cone_plans, strict=True)
        )
        vectors = (program.lower.size + self.newton.identity.size) / 8 + system.lower.rows.size / 25
        return ITERATIONS * (500 + 1.5 * system.factoriser.cost + cones + vectors + gradient + own())

    def steps(
        self, run: Run[Composite], is_nudged: bool = False
    ) -> Generator[Iterate, None, Iterate | Handover]:
        """Yields after each factorisation. The answer's multipliers are those of `self.problem`."""
        program, newton = self.program, self.newton
        landing, ending = Landing(replace(run, problem=self.problem), program, newton), Ending.STALLED
        stages, best = self.stages(run), None
        try:
            while True:
                stage = next(stages)
                run.counts.gradient_calls += 1
                if best is None or stage.error <= best.error:
                    best = stage
                if stage.error <= 1 and (answer := landing(stage.state)) is not None:
                    if not is_nudged and stage.may_be_saddle and self.curves_down(stage.state):
                        run.memory.pop(LAST_STATE)
                        rng = np.random.default_rng(run.seed)
                        near = moves.nudged_at_random(self.problem, answer.x, NUDGE, rng)
                        return (yield from self.steps(replace(run, start=near), is_nudged=True))
                    run.memory[LAST_STATE] = starts.in_user_units(program, newton, stage.state)
                    yield replace(answer, multipliers=None, residuals=None)
                    return answer
                yield uncertified(self.problem, program.x(stage.state.z))
        except StopIteration as stop:
            ending = stop.value
        except Breakdown:
            pass
        if best is None:
            start = uncertified(self.problem, run.start)
            return Handover(ending, start, math.inf, start)
        is_given = "tol" not in run.tolerances.automatic  # and so perhaps looser than the engine's own aim
        if 1 < best.error < (math.inf if is_given else 100) and (answer := landing(best.state)) is not None:
            return answer
        return Handover(ending, self.shown(best.state), best.error, self.shown(stage.state))

    def curves_down(self, state: State) -> bool:
        """Clearly, along the constraints. Newton's steps cannot leave such a point, as it has no slope."""
        newton, point = self.newton, self.program(state.z)
        newton.set_jacobian(point.jacobian())
        newton.load(state, point.hessian(1.0, newton.multipliers(state)))
        weight, ratio = CLEARLY * newton.bends().max(initial=0.0), newton.balance(state)
        is_sound = weight > 0 and newton.system.factorise(
            newton.diagonal + weight, FLOOR * ratio, FLOOR / ratio
        )
        return bool(is_sound and newton.system.excess() > 0)

    def shown(self, state: State) -> Iterate:
        found = uncertified(self.problem, self.program.x(state.z))
        found.multipliers = self.program.multipliers(self.newton.multipliers(state))
        return found

    def stages(self, run: Run[Composite]) -> Stages:
        problem, program, newton = self.problem, self.program, self.newton
        x, last = np.asarray(run.start, float), run.memory.get(LAST_STATE)
        program.reset_scales()
        newton.system.forget_errors()
        newton.read_bounds()
        if last is not None and list(map(len, last)) != [
            program.lower.size,
            program.equalities,
            *[newton.identity.size] * 2,
        ]:
            last = None
        is_quadratic = problem.quadratic and all(each.affine for each in problem.couplings)
        is_linear = is_quadratic and not (program.hessian.rows.size or program.factors.rows.size)
        is_convex = is_linear or problem.convex()
        if is_convex and is_quadratic and all(cone.is_symmetric for cone in program.cones):
            starts.equilibrate(program, program(program.placed(x)))
            newton.read_bounds()
            method = PredictorCorrector(newton, starts.pushed(program, program.lifted(x), 0.0))
            first = (
                method.cold_start()
                if last is None
                else method.warm_start(starts.in_own_units(program, newton, last))
            )
            return (yield from method.stages(first))
        if starts.scale_by_slopes(program, *(first_point := starts.first_point(program, x, PUSH))):
            newton.read_bounds()
            first_point = starts.first_point(program, x, PUSH)
        if last is None:
            barrier = Barrier(
                newton,
                starts.centred(newton, *first_point, 0.1),
                first_point[1],
                FIRST_MU,
                restore,
                is_convex,
            )
            barrier.estimate_multipliers()
        else:
            state, point, mu = starts.warm_point(
                program, newton, x, starts.in_own_units(program, newton, last)
            )
            barrier = Barrier(newton, state, point, mu, restore, is_convex)
        return (yield from barrier.stages())
