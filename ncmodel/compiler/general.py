"""The general form: min f(x) + h(x) + couplings + inner maxima, over one flat vector."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.layout import joined
from ncmodel.atoms.spectral import LogDet
from ncmodel.compiler.absorb import Absorber
from ncmodel.compiler.constants import constants
from ncmodel.compiler.convexity import part_is_convex
from ncmodel.compiler.couplings import Group, grouped
from ncmodel.compiler.curvature import Bound
from ncmodel.compiler.design import design_matrix
from ncmodel.compiler.dispatch import Features
from ncmodel.compiler.edges import needs_bounds, steep_edges
from ncmodel.compiler.entropy import Moved, move_entropy
from ncmodel.compiler.jacobians import affine_matrix
from ncmodel.compiler.kernels.memo import Memo
from ncmodel.compiler.layout import Layout
from ncmodel.compiler.lower import Oracle, RememberingOracle, restriction, saddle
from ncmodel.compiler.lowered import Lowered
from ncmodel.compiler.model import Model, Part
from ncmodel.compiler.nodes import Magnitude
from ncmodel.compiler.regions import domain_of
from ncmodel.compiler.squares import few_squares, least_squares
from ncmodel.compiler.start import Starter
from ncmodel.compiler.terms import written_as
from ncmodel.errors import DomainError
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import text
from ncmodel.proximal import Epigraph
from ncmodel.solvers import registry
from ncmodel.solvers.driver import Limits, Solution
from ncmodel.solvers.oracles import Composite, Coupling
from ncmodel.solvers.state import Iterate, Method, Run


class General(Lowered):
    problem: Composite

    def __init__(self, model: Model, memo: Memo | None = None) -> None:
        self.model, self.layout = model, Layout(model.variables)
        self.smooth = combine([term.expression for term in model.smooth])
        self.absorb()
        self.groups = grouped(model.kept)
        maps = joined([group.argument for group in self.groups]) if self.groups else None
        saddles = [saddle(each, self.layout) for each in model.inner_maxima]
        couplings, rows = [], 0
        for group in self.groups:
            couplings.append(self.coupling(group, slice(rows, rows := rows + group.function.size)))
        arguments = [(group.parts[0], group.argument) for group in self.groups]
        self.oracle = RememberingOracle(self.smooth, maps, self.layout, memo)
        # No closure holds self: a cycle would keep the arrays of each parameter value until a collection.
        smooth, layout, domain, groups = self.smooth, self.layout, self.domain, self.groups
        self.problem = Composite(
            self.oracle,
            self.h,
            couplings,
            saddles,
            constants=functools.cache(lambda: constants(model, smooth, arguments, domain)),
            least_squares=functools.cache(lambda: least_squares(smooth, layout)),
            convex=self.convexity,
            restrict=None if couplings or saddles else restriction(smooth, self.h, layout, memo),
            design=lambda: design_matrix(smooth, groups, layout),
            few_squares=functools.cache(lambda: None if rows or saddles else few_squares(smooth, layout)),
            entry_name=self.layout.entry_name,
            symmetrize=self.layout.symmetrize,
        )
        self.signature = (
            self.layout.size,
            [(group.kind, group.function.size) for group in self.groups],
            len(saddles),
        )
        roots = [
            self.smooth,
            *(group.argument for group in self.groups),
            *(i.phi for i in model.inner_maxima),
        ]
        held = {
            i.node.y: s.start.reshape(i.node.y.shape)
            for i, s in zip(model.inner_maxima, saddles, strict=True)
        }
        self.starter = Starter(roots, self.layout, self.h, model.auxiliaries, held)

    def absorb(self) -> None:
        model, self.absorber = self.model, Absorber(self.layout)
        roots = [self.smooth, *(part.argument for part in model.parts)]
        nodes = walk(roots, lambda node: node.degree <= 2 or isinstance(node, Magnitude))
        positive = {node.args[0] for node in nodes if isinstance(node, LogDet)}
        self.absorber.edges = steep_edges(nodes, self.layout)
        self.absorber.absorb(model.parts, needs_bounds(nodes), positive)
        for power in self.absorber.add_edges(nodes):
            model.steps.append(f"Absorbed the domain of {text(power, 60)}, outside which it has no value.")
        self.h = self.absorber.h.function()
        self.domain = domain_of(self.h, self.layout, self.absorber.h)
        if absorbed := dict.fromkeys(part.text for part in model.parts if part.absorbed):
            model.steps.append(f"Absorbed into h, with an exact prox: {listed(list(absorbed))}.")
        for part in model.kept:
            if part.kind == "penalty":
                model.steps.append(f"Lifted {part.text}: it gets a multiplier, as a constraint does.")
            elif part.condition is not None and part.condition.source == "indicator":
                model.steps.append(
                    f"Lifted the indicator of {part.text}: with it, h would have no exact prox."
                )
        if steep := dict.fromkeys(part.text for part in self.absorber.too_steep):
            model.steps.append(
                f"Left out of h: {listed(list(steep))}. A projection would land on the edge of an atom's "
                "domain, where the slope is infinite."
            )
        self.moved = move_entropy(self.smooth, self.absorber.h, self.layout) if self.absorber.edges else None
        if self.moved:
            model.steps.append("The fast variant takes the terms x log x into h, by their prox.")
        if outranked := dict.fromkeys(part.text for part in self.absorber.outranked):
            model.steps.append(
                f"Left out of h: {listed(list(outranked))}. No exact chain joins that to what h holds, "
                "and this choice of the two is the faster."
            )

    def coupling(self, group: Group, rows: slice) -> Coupling:
        affine, domain, layout = group.argument.degree <= 1, self.domain, self.layout
        return Coupling(
            group.name,
            group.kind,
            group.function,
            rows,
            affine,
            functools.cache(lambda: all(part_is_convex(part, domain) for part in group.parts)),
            functools.cache(lambda: affine_matrix(group.argument, layout) if affine else None),
            group.row_name,
        )

    @functools.cached_property
    def features(self) -> Features:  # type: ignore[override]
        def first(parts: list[Part]) -> str:
            return parts[0].text if parts else ""

        kept = self.model.kept
        lifted = [p for p in kept if p.kind == "penalty" or isinstance(p.function, Epigraph) or is_lifting(p)]
        stated = [part for part in kept if part.kind == "constraint" and part not in lifted]
        maxima = [p.text for p in kept if p.kind == "max"] + [saddle.name for saddle in self.problem.saddles]
        return Features(
            linear=first([part for part in stated if part.argument.degree <= 1]),
            nonlinear=first([part for part in stated if part.argument.degree > 1]),
            lifted=first(lifted),
            maximum=maxima[0] if maxima else "",
            not_a_cone=next(
                (g.name for g in self.groups if g.kind == "constraint" and not g.function.is_cone), ""
            ),
            bounded=not self.h.is_zero and self.h.radius() < math.inf,
        )

    def method(self, solver: str, variant: str) -> Method:
        return registry.method(solver, variant)

    def run(self, solver: str, variant: str, run: Run[Any], limits: Limits) -> Solution:
        try:
            if variant == "fast" and self.moved:
                return self.run_moved(self.moved, solver, run, limits)
            solution = registry.run_method(solver, variant, run, limits)
            if self.convexity.known is None and solution.status == "converged" and solution.iterations >= 5:
                self.convexity.known = False if self.dips(run.start, solution.iterate.x) else None
            return solution
        except DomainError as error:
            culprit = None if error.culprits else self.starter.blame(run.start)
            if culprit is None:
                raise
            message = (
                f"{text(culprit)} is not finite at the start. Rescale it, or give another start with value=."
            )
            raise DomainError(message, culprit) from None
        finally:
            self.oracle.last = None

    def run_moved(self, moved: Moved, solver: str, run: Run[Any], limits: Limits) -> Solution:
        """Solve with the entropy in h. Its gradient then goes back to f, which leaves the bounds' duals."""
        maps = self.oracle.roots[1] if self.groups else None
        problem = replace(
            self.problem,
            evaluate=Oracle(moved.smooth, maps, self.layout),
            h=moved.h,
            restrict=None,
            few_squares=lambda: None,
        )
        solution = registry.run_method(solver, "fast", replace(run, problem=problem), limits)
        iterate = solution.iterate
        if iterate.subgradient is not None:
            iterate.subgradient = iterate.subgradient.copy()
            iterate.subgradient[moved.entries] -= moved.entropy.gradient(iterate.x[moved.entries])
        return solution

    def dips(self, start: Array, answer: Array) -> bool:
        """Whether a plain f falls below its tangent at the start, on the side away from the answer.

        Robust losses do, and two evaluations then spare the search for a proof of convexity.
        """
        if self.groups or self.problem.saddles or not self.h.is_zero:
            return False
        if self.smooth.degree <= 2 or self.starter.restricted:
            return False
        if any(hasattr(node, "verify") for node in self.starter.atoms):  # the user's code may raise out there
            return False
        with np.errstate(all="ignore"):
            here = self.oracle(start)
            rise = inner(here.pullback(1.0, None), start - answer)
            gap = self.oracle(2 * start - answer).value - here.value - rise
        return -math.inf < gap < -0.01 * abs(rise) - 1e-6 * abs(here.value)

    def start(self, values: Mapping[Variable, Any], rng: np.random.Generator, scatter: bool) -> Any:
        return self.starter(values, rng, scatter)

    def admits(self, x: Any) -> bool:
        return not (self.starter.restricted and self.starter.undefined(x))

    def point(self, iterate: Iterate) -> dict[Variable, Any]:
        layout = self.layout
        return dict(zip(layout.variables, layout.unpack(layout.tied(iterate.x)), strict=True))

    def report(self, iterate: Iterate) -> None:
        subgradient, multipliers = iterate.subgradient, iterate.multipliers
        if multipliers is not None:
            for group, coupling in zip(self.groups, self.problem.couplings, strict=True):
                group.report(multipliers[coupling.rows])
        for each, y in zip(self.model.inner_maxima, iterate.maximizers, strict=False):
            written_as(each.node).set_maximizer(y.copy())  # type: ignore[attr-defined]
        stated = (c for c in self.model.conditions if c.source in ("constraint", "indicator"))
        if subgradient is not None and any(part.absorbed for c in stated for part in c.parts):
            with np.errstate(all="ignore"):
                self.absorber.h.report(iterate.x, subgradient)

    def total_bound(self) -> Bound:
        m, M, basis = self.bound(self.smooth)
        if self.features.maximum or self.features.lifted:
            known = self.problem.constants()
            terms = [b for b, g in zip(known.couplings, self.groups, strict=True) if g.kind != "constraint"]
            m, M = (
                m + sum(b.m for b in (*terms, *known.saddles)),
                M + sum(b.M for b in (*terms, *known.saddles)),
            )
        return Bound(m, M, basis)

    def parameters(self, solver: str, variant: str) -> dict[str, float]:
        found = super().parameters(solver, variant)
        if not self.groups and not self.problem.saddles:
            return found
        known = self.problem.constants()
        pairs = list(zip(known.couplings, self.groups, strict=True))
        maps = [bounds for bounds, group in pairs if group.kind != "max"]
        maxima = [(b, g.function.set) for b, g in pairs if g.kind == "max"]  # type: ignore[attr-defined]
        maxima += [(b, s.domain) for b, s in zip(known.saddles, self.problem.saddles, strict=True)]
        shown = {}
        if maxima:
            m, M, _ = self.total_bound()
            shown = {"m": m, "Lx": max(m, M), "Ly": math.hypot(*(bounds.slope for bounds, _ in maxima))}
            shown["diameter"] = math.hypot(*(choices.diameter() for _, choices in maxima))
        for name, field in (("B0", "size"), ("B1", "slope"), ("Lg", "bend")) if maps else ():
            shown[name] = math.hypot(*(getattr(bounds, field) for bounds in maps))
        return shown | found


def is_lifting(part: Part) -> bool:
    return part.condition is not None and part.condition.source == "lifting"


def listed(names: list[str]) -> str:
    return "; ".join(names[:6]) + (f"; and {len(names) - 6} more" if len(names) > 6 else "")
