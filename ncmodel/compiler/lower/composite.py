"""The composite form: min f(x) + h(x) + couplings + inner maxima, over one flat vector."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ncmodel.atoms.layout import joined
from ncmodel.compiler.absorb import Absorbed
from ncmodel.compiler.absorb.entropy import Moved
from ncmodel.compiler.absorb.manifolds import as_manifold
from ncmodel.compiler.curvature import Bound
from ncmodel.compiler.curvature.constants import constants
from ncmodel.compiler.curvature.verdict import part_is_convex
from ncmodel.compiler.derivatives.affine import affine_matrix
from ncmodel.compiler.lower.domains import Edges, with_domains
from ncmodel.compiler.lower.facts import facts
from ncmodel.compiler.lower.form import Features, Lowered
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.lower.matrices import Matrices
from ncmodel.compiler.lower.oracles import Oracle, RememberingOracle, restriction, saddle
from ncmodel.compiler.lower.regression import LinearModels
from ncmodel.compiler.lower.squares import few_squares, least_squares
from ncmodel.compiler.lower.start import Starter
from ncmodel.compiler.lower.work import work_of
from ncmodel.compiler.model.couplings import Group, grouped
from ncmodel.compiler.model.records import Model, Part
from ncmodel.compiler.model.terms import written_as
from ncmodel.compiler.resolve.recurrences import Recurrence
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.proximal import Epigraph
from ncmodel.solvers import registry
from ncmodel.solvers.oracles import Composite, Coupling, OnManifold
from ncmodel.solvers.state import Iterate, Method


class CompositeForm(Lowered):
    problem: Composite

    def __init__(self, model: Model, absorbed: Absorbed, memo: Memo) -> None:
        self.model, self.absorbed = model, absorbed
        self.layout, self.smooth, self.h, self.domain = (
            absorbed.layout,
            absorbed.smooth,
            absorbed.h,
            absorbed.domain,
        )
        self.groups = grouped(model.kept)
        maps = joined([group.argument for group in self.groups]) if self.groups else None
        saddles = [saddle(each, self.layout) for each in model.inner_maxima]
        couplings, rows = [], 0
        for group in self.groups:
            couplings.append(self.coupling(group, slice(rows, rows := rows + group.function.size)))
        arguments = [(group.parts[0], group.argument) for group in self.groups]
        self.oracle = RememberingOracle(self.smooth, maps, self.layout, memo)
        # No closure holds self: a cycle would keep the arrays of each parameter value until a collection.
        smooth, layout, domain = self.smooth, self.layout, self.domain
        self.problem = Composite(
            self.oracle,
            self.h,
            couplings,
            saddles,
            constants=functools.cache(lambda: constants(model, smooth, arguments, domain)),
            least_squares=functools.cache(lambda: least_squares(smooth, layout)),
            convex=self.convexity,
            restrict=None if couplings or saddles else restriction(smooth, self.h, layout, memo),
            few_squares=functools.cache(lambda: None if rows or saddles else few_squares(smooth, layout)),
            entry_name=self.layout.entry_name,
            symmetrize=self.layout.symmetrize,
            facts=facts(model.objective, maps, domain),
            linear_model=(lambda: None) if rows or saddles else LinearModels(smooth, layout, memo),
            hessian_product=self.oracle.hessian_product,
            derivatives=(matrices := Matrices(self.oracle)),
            quadratic=smooth.degree <= 2,
            lasting=memo.of_engines,
            work=functools.cache(functools.partial(work_of, self.oracle.roots)),
            on_manifold=None if maps is None or saddles or absorbed.moved else self.on_manifold(maps, memo),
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
        edges = Edges(self.starter.restricted, domain)
        with_rows = functools.partial(with_domains, self.problem, matrices, edges)
        self.problem = replace(
            self.problem, with_domains=functools.cache(with_rows), has_open_edges=edges.are_open
        )
        recurrences = [node for node in self.starter.atoms if isinstance(node, Recurrence)]
        if any(node.has_kinks for node in recurrences):
            model.steps.append("The kinks inside a long recurrence are differentiated as they stand.")
        if any(node.is_tangled for node in recurrences) or self.problem.on_manifold:
            self.convexity.known = False

    def on_manifold(self, maps: Expression, memo: Memo) -> OnManifold | None:
        layout = self.layout
        found = as_manifold(self.model.kept, maps, self.absorbed.assembly, layout)
        if found is None:
            return None
        oracle = Oracle(self.smooth, None, layout, memo)
        objective = Composite(
            oracle,
            found.h,
            entry_name=layout.entry_name,
            symmetrize=layout.symmetrize,
            hessian_product=oracle.hessian_product,
        )
        return OnManifold(found.manifold, found.normals, found.slopes, objective, found.kinks)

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

    def with_entropy_in_h(self, moved: Moved) -> Composite:
        maps = self.oracle.roots[1] if self.groups else None
        evaluate = Oracle(moved.smooth, maps, self.layout)
        return replace(
            self.problem,
            evaluate=evaluate,
            h=moved.h,
            restrict=None,
            few_squares=lambda: None,
            linear_model=lambda: None,
            hessian_product=evaluate.hessian_product,
            derivatives=Matrices(evaluate),
            quadratic=False,
        )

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
        stated = (c for c in self.model.conditions if c.source in ("constraint", "indicator", "support"))
        if subgradient is not None and any(part.absorbed for c in stated for part in c.parts):
            with np.errstate(all="ignore"):
                self.absorbed.assembly.report(iterate.x, subgradient)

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
