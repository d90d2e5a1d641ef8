"""The user's own names for the constraints in a clash, those that were absorbed into h included."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.lower.composite import CompositeForm
from ncmodel.compiler.model.couplings import as_bound
from ncmodel.compiler.model.records import Condition, Model, Part
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text
from ncmodel.solvers.state import Clash
from ncmodel.solvers.tolerances import scrambled

Labelled: TypeAlias = Mapping[str, Constraint | Sequence[Constraint]]
PUSH = 1e-7  # of x: far enough to leave the sets that bind, and no others


def clash_message(form: CompositeForm, clash: Clash, labelled: Labelled) -> str:
    with np.errstate(all="ignore"):
        rows = dict(_kept(form, clash)) | dict(_absorbed(form, clash))
    labels = _labels(labelled)
    names = [
        labels.get(id(constraint)) or text(constraint)
        for condition in form.model.conditions
        for part in condition.parts
        if condition.source != "lifting" and part in rows and rows[part].any()
        for constraint in _members(condition, rows[part])
    ]
    return clash.message(names or [part.text for part, own in rows.items() if own.any()])


def contradiction_message(model: Model, labelled: Labelled) -> str:
    """For a constraint with no variable in it."""
    false = next((each.constraint for each in model.conditions if each.text == model.contradiction), None)
    return f"The constraint {_labels(labelled).get(id(false), model.contradiction)} cannot hold."


def _labels(labelled: Labelled) -> dict[int, str]:
    """By the identity of the constraint, which cannot be compared."""
    found = {}
    for label, entry in labelled.items():
        if isinstance(entry, Constraint):
            found[id(entry)] = f"{label} ({text(entry)})"
        else:
            found |= {id(each): f"{label}[{index}] ({text(each)})" for index, each in enumerate(entry)}
    return found


def _members(condition: Condition, rows: Array) -> list[Constraint]:
    """The user's constraints that own the rows. Those of a long loop were stacked into one."""
    members: list[Constraint] = getattr(condition.constraint, "members", [condition.constraint])
    if rows.size != condition.body.size:
        return members
    if condition.finite is not None:
        rows, own = np.zeros(condition.finite.size, bool), rows
        rows[condition.finite.ravel()] = own
    return [each for each, own in zip(members, rows.reshape(len(members), -1), strict=True) if own.any()]


def _kept(form: CompositeForm, clash: Clash) -> Iterator[tuple[Part, Array]]:
    for group, coupling in zip(form.groups, form.problem.couplings, strict=True):
        weights, sizes = clash.weights[coupling.rows], [part.function.size for part in group.parts]
        if sum(sizes) == weights.size:
            yield from zip(group.parts, np.split(weights != 0, np.cumsum(sizes)[:-1]), strict=True)
        else:  # a lower and an upper bound on one expression
            yield from ((part, weights * _side(part) > 0) for part in group.parts)


def _side(part: Part) -> float:
    found = as_bound(part)
    return 0.0 if found is None else found[1]


def _absorbed(form: CompositeForm, clash: Clash) -> Iterator[tuple[Part, Array]]:
    """The rows that are violated once x is pushed out of dom h along the normal.

    The constraints of a simplex or a ball share one normal, so there x is pushed every way.
    """
    parts = [part for part in form.model.parts if part.absorbed and part.kind == "constraint"]
    if not parts or not clash.normal.any():
        return
    layout, x, boxed = form.layout, clash.x, form.h.separable()
    size = PUSH * np.maximum(np.abs(x), np.where(boxed, PUSH, np.abs(x[~boxed]).max(initial=0.0) or 1.0))
    outwards, aside = np.sign(clash.normal), scrambled(np.ones(x.size)) * (clash.normal != 0)
    tape = Tape([part.argument for part in parts], layout.variables)

    def violations(push: Array) -> list[Array]:
        images = map(np.ravel, tape(layout.unpack(layout.tied(x + size * push))).outputs)
        return [np.abs(g - part.function.project(g)) for part, g in zip(parts, images, strict=True)]

    pushes = [outwards, *(np.where(boxed, outwards, sign * aside) for sign in (1, -1) if not boxed.all())]
    for part, before, *after in zip(parts, violations(0 * x), *map(violations, pushes), strict=True):
        yield part, np.max(after, axis=0) > 100 * before
