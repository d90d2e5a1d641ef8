"""The resolved objective and constraints, before any of them is classified."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ncmodel.atoms.layout import reshaped
from ncmodel.compiler.classify.cancel import Hinges, merged, without_inner_cancellation
from ncmodel.compiler.classify.conditions import as_condition
from ncmodel.compiler.classify.sets import Lookahead
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.records import Condition, Part, Term
from ncmodel.compiler.model.terms import linear_split, weighted_sum
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.compiler.resolve.source import Source
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.proximal import Separable


@dataclass(frozen=True)
class Stated:
    variables: Sequence[Variable]
    terms: dict[Term, Expression]  # each without its coefficient
    conditions: Sequence[Condition]
    needs_bounds: bool  # the method needs finite bounds on the curvature
    steps: Sequence[str] = ()


def as_stated(source: Source, resolved: Resolver, needs_bounds: bool) -> Stated:
    terms = {term: reshaped(resolved(term.source), ()) for term in source.terms}
    conditions = [as_condition(constraint, resolved, kind) for constraint, kind in source.constraints]
    return Stated(source.variables, terms, conditions, needs_bounds)


def plain_bounds(
    variables: Sequence[Variable], conditions: Sequence[Condition], lookahead: Lookahead
) -> Domain:
    """What the plain constraints say about the variables, before h is known."""
    plain = [c for c in conditions if c.body.degree == 1 and not c.constraint.is_semidefinite]
    parts = [
        Part(
            "constraint",
            Separable(c.body.size, 0.0 if c.constraint.relation == "==" else -np.inf, 0.0),
            c.body,
            "",
        )
        for c in plain
        if c.source != "lifting" and c.constraint.tagged is None
    ]
    return lookahead.domain(variables, parts) if parts else Domain()


def simplified(stated: Stated) -> Stated:
    """Without the kinks that cancel. A tagged term stays as it is, so that its tag is tested."""
    roots = [*stated.terms.values(), *(condition.body for condition in stated.conditions)]
    if all(root.is_smooth for root in roots):
        return stated
    hinges, changed = Hinges(), list[str]()

    def plain(root: Expression, owner: Term | Condition) -> Expression:
        new = without_inner_cancellation(root, hinges)
        if isinstance(owner, Condition) and new.size == 1 and not new.is_smooth:
            pairs, places = merged(linear_split(new, 1.0), hinges)
            new = reshaped(weighted_sum(pairs), root.shape) if places else new
        if new is not root:
            changed.append(owner.text)
        return new

    terms = {term: root if term.claim else plain(root, term) for term, root in stated.terms.items()}
    conditions = [c if c.body.is_smooth else replace(c, body=plain(c.body, c)) for c in stated.conditions]
    kinked = [term for term, root in terms.items() if not root.is_smooth and not term.claim]
    owned = [(term, pair) for term in kinked for pair in linear_split(terms[term], term.coefficient)]
    if places := merged([pair for _, pair in owned], hinges)[1]:
        fused = list(dict.fromkeys(owned[k][0] for k in sorted(places)))
        pairs = merged([pair for term, pair in owned if term in fused], hinges)[0]
        written = [term.source if term.coefficient == 1 else term.coefficient * term.source for term in fused]
        whole = Term(1.0, sum(written[1:], written[0]))
        terms = {term: root for term, root in terms.items() if term not in fused} | {
            whole: weighted_sum(pairs)
        }
        changed.append(whole.text)
    steps = [f"Merged the kinks that cancel in {name}." for name in changed]
    return replace(stated, terms=terms, conditions=conditions, steps=[*stated.steps, *steps])
