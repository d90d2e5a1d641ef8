"""Each solver and variant as a `Method`: what it accepts, its defaults, and the loop that it runs."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ncmodel.errors import SolverError
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Method, Run, Steps
from ncmodel.solvers.thesis import aip_al, aip_qp, aipp, cg, penalty, relaxed_aipp, smoothing
from ncmodel.solvers.thesis.bounds import gather
from ncmodel.solvers.thesis.defaults import LOOSE, LOOSEST, Defaults, suit_small_slopes
from ncmodel.solvers.thesis.envelope import Position
from ncmodel.solvers.thesis.guarantees import guarantee
from ncmodel.solvers.thesis.passes import Passes
from ncmodel.solvers.thesis.settings import Flag, Option, Settings, read_settings

TAKEN_BY = {"constraint": ("AIP.AL", "AIP.QP", "AIP.QP.S"), "lifted": ("AIP.AL", "AIP.QP.S")}


@dataclasses.dataclass(frozen=True)
class Recipe:
    solver: str
    variant: str

    @property
    def relaxed(self) -> bool:
        return self.variant == "relaxed"

    @property
    def penalises(self) -> bool:
        return self.solver.startswith("AIP.QP")

    @property
    def smooths(self) -> bool:
        return self.solver.endswith(".S")

    @property
    def options(self) -> Mapping[str, Option | Flag]:
        if self.solver in ("CG", "AIP.AL"):
            return cg.OPTIONS if self.solver == "CG" else aip_al.OPTIONS
        options: dict[str, Option | Flag] = dict(relaxed_aipp.OPTIONS if self.relaxed else aipp.OPTIONS)
        if self.penalises:
            options["penalty"] = penalty.OPTION
        if self.smooths:
            options["directional"] = smoothing.DIRECTIONAL
        return options

    def method(self) -> Method:
        meanings = {name: option.meaning for name, option in self.options.items()}
        method = Method(self.steps, meanings, self.parameters, self.guarantee, assumes=self.assumes)
        return dataclasses.replace(method, engine=cg.ENGINE) if self.solver == "CG" else method

    def guarantee(self, problem: Composite, options: Mapping[str, Any]) -> str:
        return guarantee(problem, self.solver, self.variant, read_settings(self.options, options))

    def assumes(self, options: Mapping[str, Any]) -> list[str]:
        grows = "grow" in self.options and read_settings(self.options, options).grow
        return ["the prox step does not grow (only grow=False ensures that)"] if grows else []

    def parameters(self, problem: Composite) -> dict[str, float]:
        """The values used when no option or tolerance is given."""
        self._check_eligible(problem)
        bounds, settings = gather(problem), Settings()
        found, xi, c = {"m": bounds.m, "M": bounds.M}, 1.0, 0.0
        if self.solver == "CG":
            return found | {"step": cg.step_length(bounds, settings)}
        if self.solver == "AIP.AL":
            return found | aip_al.parameters(bounds, settings)._asdict()
        if smoothing.has_maxima(problem):
            xi = smoothing.smoothing_parameter(problem, bounds, smoothing.default_max_tol(problem, bounds))
            found |= {"Lx": max(bounds.m, bounds.M), "Ly": bounds.Ly, "diameter": bounds.diameter, "xi": xi}
        if self.penalises:
            found["penalty"] = c = aip_qp.first_penalty(bounds, settings, self.relaxed, xi)
        if self.relaxed:
            M = bounds.curvature(np.zeros(problem.rows), c, xi)[1]
            return found | relaxed_aipp.parameters(bounds, settings, M)
        return found | aipp.parameters(bounds, settings)

    def steps(self, run: Run[Composite]) -> Steps:
        problem, settings = run.problem, read_settings(self.options, run.options)
        self._check_eligible(problem)
        bounds = suit_small_slopes(run, gather(problem))
        if settings.directional is not None:
            smoothing.aim_at_directional(run, settings.directional)
        defaults = Defaults()
        if self.solver != "AIP.AL" and (problem.couplings or problem.saddles):
            defaults = Defaults(LOOSE, LOOSE) if self.relaxed else Defaults(LOOSEST, LOOSEST)
        return (yield from Passes(run, bounds, defaults, functools.partial(self._loop, settings)).steps())

    def _loop(self, settings: Settings, start: Position, defaults: Defaults) -> Steps:
        if self.solver == "AIP.AL":
            return (yield from aip_al.aip_al(start, settings, self.relaxed))
        if self.penalises:
            return (yield from aip_qp.aip_qp(start, settings, self.relaxed, defaults))
        descend = cg.cg if self.solver == "CG" else relaxed_aipp.relaxed_aipp if self.relaxed else aipp.aipp
        return (yield from descend(start, settings)).outcome()

    def _check_eligible(self, problem: Composite) -> None:
        name = f"{self.solver} ({self.variant})"
        maxima = [each.name for each in problem.couplings if each.kind == "max"]
        maxima += [saddle.name for saddle in problem.saddles]
        if maxima and not self.smooths:
            raise SolverError(f"{name} cannot take the maximum {maxima[0]}; use AIPP.S or AIP.QP.S.")
        for each in problem.couplings:
            if each.kind != "max" and self.solver not in TAKEN_BY[each.kind]:
                other = "AIP.QP.S" if maxima else "AIP.AL"
                raise SolverError(f"{name} cannot take {each.name}, which needs a multiplier; use {other}.")
            if each.kind == "constraint" and self.penalises and not each.affine:
                other = 'variant="fast"' if maxima else "AIP.AL"
                raise SolverError(
                    f"{name} takes only linear constraints, and {each.name} is not; use {other}."
                )


METHODS: dict[tuple[str, str], Method] = {
    (solver, variant): Recipe(solver, variant).method()
    for solver in ("AIPP", "AIP.QP", "AIP.AL", "AIPP.S", "AIP.QP.S")
    for variant in ("static", "relaxed")
} | {("CG", "static"): Recipe("CG", "static").method()}
