"""The plan: what the compiler found and chose. Bounds are computed when they are first read."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from ncmodel.atoms.spectral import LogDet, Spectrum
from ncmodel.compiler.curvature import Bound
from ncmodel.compiler.curvature.constants import inner_bounds, part_bounds
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.records import Part, Smooth, listed
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.graph import walk
from ncmodel.expressions.text import text
from ncmodel.proximal import OnEigenvalues, OnSingularValues
from ncmodel.solvers.fast import on_manifold
from ncmodel.solvers.oracles import Composite, MapBounds
from ncmodel.solvers.state import Choice

WIDTH = 80
MOST_ROWS = 30
ON_SETS = "Absorbed as spheres or orthonormal frames, on which the iterates stay by projection: {}."


@dataclass(frozen=True)
class PlanTerm:
    """(m, M) is the curvature that the term adds outside h: none for one that is absorbed."""

    text: str
    tag: str
    m: float
    M: float
    basis: str


@dataclass(frozen=True)
class PlanConstraint:
    text: str
    role: str


class Plan:
    def __init__(
        self,
        lowered: Lowered,
        solver: str,
        variant: str,
        reasons: list[str],
        constraints: Sequence[Constraint],
    ) -> None:
        self._lowered, self._stated = lowered, constraints
        self.solver, self.variant, self.reasons = solver, variant, reasons
        self._requested: Choice | None = None

    def _request(self, engine: str | None) -> None:
        """Raises if the engine cannot take the model."""
        self._requested = None if engine is None else self._choose(engine)

    def _choose(self, engine: str | None) -> Choice:
        return self._lowered.method(self.solver, self.variant).engine(self._lowered.problem, engine)

    @cached_property
    def _choice(self) -> Choice:
        return self._requested or self._choose(None)

    @property
    def engine(self) -> str:
        """The algorithm that starts. Another may take over: `Result.engine` names the one that finished."""
        return self._choice.engine

    @property
    def engine_reason(self) -> str:
        return self._choice.reason

    @cached_property
    def _bound(self) -> Bound:
        return self._lowered.total_bound()

    @property
    def m(self) -> float:
        return float(self._bound.m)

    @property
    def M(self) -> float:
        return float(self._bound.M)

    @property
    def convex(self) -> bool:
        return self._lowered.is_convex()

    @cached_property
    def terms(self) -> list[PlanTerm]:
        lowered, model = self._lowered, self._lowered.model
        rows = [(s.term, smooth_row(s, lowered.bound(s.expression))) for s in model.smooth]
        rows += [(part.term, part_row(part, lowered)) for part in model.parts if part.term is not None]
        for inner in model.inner_maxima:
            assert inner.term is not None
            rows.append((inner.term, map_row(inner.term.text, "max", inner_bounds(inner, lowered.domain))))
        place = {term: position for position, term in enumerate(model.terms)}
        indicators = [c for c in model.conditions if c.source == "indicator"]
        forced = [PlanTerm(f"indicator({c.text})", "prox", 0.0, 0.0, "proved") for c in indicators]
        return [row for _, row in sorted(rows, key=lambda pair: place[pair[0]])] + forced

    @property
    def _stays_on_sets(self) -> bool:
        problem = self._lowered.problem
        return (
            self.variant == "fast"
            and isinstance(problem, Composite)
            and on_manifold.applies(problem, self.engine)
        )

    @cached_property
    def constraints(self) -> list[PlanConstraint]:
        roles = {
            member: "absorbed" if condition.absorbed or self._stays_on_sets else "kept"
            for condition in self._lowered.model.conditions
            for member in getattr(condition.constraint, "members", [condition.constraint])
        }
        forced = [c.constraint for c in self._lowered.model.conditions if c.source == "indicator"]
        return [PlanConstraint(text(c), roles[c]) for c in (*self._stated, *forced)]

    @cached_property
    def steps(self) -> list[str]:
        model = self._lowered.model
        smooth, nonsmooth = len(model.smooth), sum(part.term is not None for part in model.parts)
        counts = f"{smooth} smooth and {nonsmooth + len(model.inner_maxima)} nonsmooth"
        checked = f", and checked {len(model.tags)} tag{'s' * (len(model.tags) > 1)}" if model.tags else ""
        return [
            f"Classified the terms ({counts}){checked}.",
            *dict.fromkeys(model.steps),
            *[ON_SETS.format(listed([part.text for part in model.kept]))] * self._stays_on_sets,
            "Bounded the curvature over the domain of h, with quadratics merged.",
        ]

    @cached_property
    def parameters(self) -> dict[str, float]:
        return {
            name: float(value) for name, value in self._lowered.parameters(self.solver, self.variant).items()
        }

    @cached_property
    def guarantee(self) -> str:
        return self._lowered.method(self.solver, self.variant).guarantee(self._lowered.problem)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: an infinite bound is None."""
        return {
            "solver": self.solver,
            "variant": self.variant,
            "engine": self.engine,
            "engine_reason": self.engine_reason,
            "m": finite_or_none(self.m),
            "M": finite_or_none(self.M),
            "convex": self.convex,
            "terms": [asdict(t) | {"m": finite_or_none(t.m), "M": finite_or_none(t.M)} for t in self.terms],
            "constraints": [asdict(constraint) for constraint in self.constraints],
            "steps": list(self.steps),
            "reasons": list(self.reasons),
            "parameters": {name: finite_or_none(value) for name, value in self.parameters.items()},
            "guarantee": self.guarantee,
        }

    def __str__(self) -> str:
        verdict = "convex" if self.convex else "not proved convex"
        method = f"{self.solver} ({self.variant}, {self.engine})"
        lines = [f"Plan: {method}   (m, M) = ({self.m:.4g}, {self.M:.4g})   {verdict}"]
        terms = [(t.text, t.tag, f"{t.m:.4g}", f"{t.M:.4g}", t.basis) for t in self.terms]
        lines += table(("term", "tag", "m", "M", "basis"), terms)
        lines += table(("constraint", "role"), [(c.text, c.role) for c in self.constraints])
        values = ", ".join(f"{name}\0=\0{value:.4g}" for name, value in self.parameters.items())
        sections = {
            "Steps": self.steps,
            "Method": [*self.reasons, f"Engine {self.engine}: {self.engine_reason}."],
            "Parameters": [values],
            "Guarantee": [self.guarantee],
        }
        for title, items in sections.items():
            lines += ["", title] if any(items) else []
            for item in cut(list(filter(None, items)), lambda count: f"... and {count} more"):
                wrapped = textwrap.wrap(item, WIDTH, initial_indent="  ", subsequent_indent="    ")
                lines += [line.replace("\0", " ") for line in wrapped]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from ncmodel.display.html import plan_html

        return plan_html(self)


def smooth_row(term: Smooth, bound: Bound) -> PlanTerm:
    spectral = any(isinstance(node, (Spectrum, LogDet)) for node in walk([term.expression]))
    tag = term.term.claim if term.whole and term.term.claim else "spectral" if spectral else "smooth"
    return PlanTerm(term.text, tag, float(bound.m), float(bound.M), bound.basis)


def part_row(part: Part, lowered: Lowered) -> PlanTerm:
    assert part.term is not None
    spectral = isinstance(part.function, (OnEigenvalues, OnSingularValues)) and part.term.claim != "prox"
    tag = "max" if part.kind == "max" else "spectral" if spectral else "prox"
    if part.argument.degree <= 1:
        return PlanTerm(part.text, tag, 0.0, 0.0, "proved")
    return map_row(part.text, tag, part_bounds(part, part.argument, lowered.domain))


def map_row(name: str, tag: str, bounds: MapBounds) -> PlanTerm:
    basis = "none" if bounds.m == bounds.M == math.inf else "computed"
    return PlanTerm(name, tag, float(bounds.m), float(bounds.M), basis)


def finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def cut(items: list[Any], note: Any) -> list[Any]:
    return items if len(items) <= MOST_ROWS else [*items[: MOST_ROWS - 1], note(len(items) - MOST_ROWS + 1)]


def table(header: tuple[str, ...], body: list[Any]) -> list[str]:
    """The first column takes the room that the others leave, and wraps."""
    if not body:
        return []
    rows = [header, *cut(body, lambda count: (f"... and {count} more", *[""] * (len(header) - 1)))]
    widths = [max(len(row[i]) for row in rows) for i in range(len(header))]
    widths[0] = min(widths[0], WIDTH - sum(widths[1:]) - 2 * len(widths))
    lines = [""]
    for first, *others in (rows[0], ["-" * width for width in widths], *rows[1:]):
        head, *tail = textwrap.wrap(first, widths[0], subsequent_indent="  ") or [""]
        cells = (cell.ljust(width) for cell, width in zip([head, *others], widths, strict=True))
        lines += [("  " + "  ".join(cells)).rstrip(), *("  " + line for line in tail)]
    return lines
