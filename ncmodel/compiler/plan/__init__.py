"""The plan: what the compiler found and chose. Bounds are computed when they are first read."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

from ncmodel.atoms.spectral import LogDet, Spectrum
from ncmodel.compiler.curvature import Bound, bound
from ncmodel.compiler.curvature.constants import inner_bounds, part_bounds
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.records import Part, Smooth, listed
from ncmodel.compiler.plan import glossary, overview
from ncmodel.compiler.plan.infinite import Probe, explain
from ncmodel.compiler.plan.layout import MOST_ROWS, Row, Section, as_text
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.text import printable, text
from ncmodel.proximal import OnEigenvalues, OnSingularValues
from ncmodel.solvers.fast import on_manifold
from ncmodel.solvers.oracles import Composite, MapBounds
from ncmodel.solvers.state import Choice

ON_SETS = "Absorbed as spheres or orthonormal frames, on which the iterates stay by projection: {}."
PROBED_TERMS = 10  # finding a remedy for an infinite bound takes a few more bounds
LABEL_WIDTH = 24
OWN_CONSTANTS = ("interior", "splitting")  # engines that use none of the method's parameters


@dataclass(frozen=True)
class PlanTerm:
    """(m, M) is the curvature that the term adds outside h: none for one that is absorbed."""

    text: str
    tag: str
    m: float
    M: float
    basis: str
    note: str = ""  # why a bound is infinite, and what would make it finite


@dataclass(frozen=True)
class PlanConstraint:
    text: str
    role: str
    label: str | None = None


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
        self._options: dict[str, Any] = {}  # the method's own
        self._labelled: dict[str, Constraint | list[Constraint]] = {}

    def _name(self, labelled: Mapping[str, Constraint | list[Constraint]]) -> None:
        self._labelled = dict(labelled)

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
    def size(self) -> str:
        return overview.size(self._lowered.model, self._stated)

    @cached_property
    def kind(self) -> str:
        return overview.kind(self._lowered)

    @cached_property
    def terms(self) -> list[PlanTerm]:
        lowered, model = self._lowered, self._lowered.model
        rows = [(s.term, smooth_row(s, lowered.bound(s.expression))) for s in model.smooth]
        probes = [smooth_probe(s) for s in model.smooth]
        for part in model.parts:
            if part.term is not None:
                rows.append((part.term, part_row(part, lowered)))
                probes.append(map_probe(part.argument, partial(part_bounds, part, part.argument)))
        for inner in model.inner_maxima:
            assert inner.term is not None
            rows.append((inner.term, map_row(inner.term.text, "max", inner_bounds(inner, lowered.domain))))
            probes.append(map_probe(inner.phi, partial(inner_bounds, inner)))
        infinite = [k for k, (_, row) in enumerate(rows) if math.inf in (row.m, row.M)]
        for count, k in enumerate(infinite):
            term, row = rows[k]
            note = explain(probes[k], lowered.domain, row.m, row.M, count < PROBED_TERMS)
            rows[k] = term, replace(row, note=note)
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
        labels = {
            constraint: label
            for label, entry in self._labelled.items()
            for constraint in (entry if isinstance(entry, list) else [entry])
        }
        return [PlanConstraint(text(c), roles[c], labels.get(c)) for c in (*self._stated, *forced)]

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
        ]

    @cached_property
    def parameters(self) -> dict[str, float]:
        return {
            name: float(value) for name, value in self._lowered.parameters(self.solver, self.variant).items()
        }

    @cached_property
    def guarantee(self) -> str:
        return self._lowered.guarantee(self.solver, self.variant, self._options)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: an infinite bound is None."""
        return {
            "solver": self.solver,
            "variant": self.variant,
            "engine": self.engine,
            "engine_reason": self.engine_reason,
            "size": self.size,
            "kind": self.kind,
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

    def _sections(self) -> list[Section]:
        """First for any reader, and then in the thesis's terms."""
        terms = [Row((t.text, t.tag, f"{t.m:.4g}", f"{t.M:.4g}", t.basis), t.note) for t in self.terms]
        constraints = constraint_rows(self.constraints)
        has_labels = any(row.cells[0] for row in constraints)
        method = f"{self.solver} stands for {glossary.METHODS[self.solver]}."
        method += f" Its {self.variant} variant runs here, on the {self.engine} engine."
        curvature = f"Outside h, (m, M) = ({self.m:.4g}, {self.M:.4g})."
        if self.variant == "fast" and math.inf in (self.m, self.M):
            curvature += " The fast variant needs no finite bound."
        sections = [
            Section("Plan", [Row(("size", self.size)), Row(("kind", self.kind)), Row(("engine", self._why))]),
            Section(
                "",
                [Row(row.cells[not has_labels :]) for row in constraints],
                ("label", "constraint", "role")[not has_labels :],
                -2,
            ),
            Section("", terms, ("term", "tag", "m", "M", "basis"), 0),
            Section("Method, in the terms of Kong's thesis", self._prose([method, curvature, *self.reasons])),
            Section("Steps", self._prose(self.steps)),
            Section(
                "Parameters",
                [
                    Row((f"{k} = {v:.4g}", glossary.meaning(k, self.solver)))
                    for k, v in ({} if self.engine in OWN_CONSTANTS else self.parameters).items()
                ],
            ),
            Section("Guarantee", self._prose([self.guarantee])),
        ]
        return [*sections, Section("Words", list(map(Row, glossary.words_in(as_text(sections)))))]

    @property
    def _why(self) -> str:
        reason = "as requested" if self.engine_reason == "requested" else self.engine_reason
        return f"{self.engine}: {reason}."

    def _prose(self, sentences: list[str]) -> list[Row]:
        """With a constraint's label in place of its text."""
        labels = {c.text: c.label for c in self.constraints[:MOST_ROWS] if c.label is not None}
        counts = Counter(c.label for c in self.constraints)
        labels = {words: label for words, label in labels.items() if counts[label] == 1}
        pattern = "|".join(map(re.escape, sorted(labels, key=len, reverse=True))) or "(?!)"
        whole = re.compile(rf"(?<![^ ])(?<![-+*/@] )(?:{pattern})(?=[,;:]|\.(?!\w)| [a-z]|$)")
        return [
            Row([whole.sub(lambda m: f"'{printable(labels[m[0]])}'", each)]) for each in sentences if each
        ]

    def __str__(self) -> str:
        return as_text(self._sections())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from ncmodel.display.html import plan_html

        return plan_html(self._sections())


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


def smooth_probe(term: Smooth) -> Probe:
    return Probe(term.expression, lambda domain: bound(term.expression, domain)[:2], True)


def map_probe(argument: Expression, bounds: Callable[[Domain], MapBounds]) -> Probe:
    return Probe(argument, lambda domain: ((found := bounds(domain)).m, found.M), False)


def constraint_rows(constraints: list[PlanConstraint]) -> list[Row]:
    """The passes of a loop differ only in their numbers, and share a row."""
    rows = []
    for _, group in itertools.groupby(
        constraints, lambda c: (c.label, c.role, re.sub(r"[-+\d.e]+", "", c.text))
    ):
        first, *others = group
        label = printable(first.label or "")
        label = label if len(label) <= LABEL_WIDTH else label[: LABEL_WIDTH - 3] + "..."
        texts = (
            [f"{first.text}, and {len(others):,} more like it"]
            if len(others) > 2
            else [c.text for c in (first, *others)]
        )
        rows += [Row((label, words, first.role)) for words in texts]
    return rows
