"""Batched maxima and constraints, which hand their duals on to the user's own, and how a batch prints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.maxima import Max, Maximum, MaxTerm
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.text import Written


class Remark(str):
    """Words that stand in printed text as they are."""

    def __repr__(self) -> str:
        return str(self)


def others(members: Sequence[object]) -> Remark:
    return Remark(f"... ({len(members) - 1} more like it)")


class BatchedMaxTerm(MaxTerm):
    members: Sequence[MaxTerm]
    is_repeated: bool  # the members are all equal, and each has the whole maximiser

    def set_maximizer(self, y: Array | None) -> None:
        self.dual_value = y
        count = len(self.members)
        shares = [y] * count if y is None or self.is_repeated else y.reshape(count, -1)
        for member, share in zip(self.members, shares, strict=True):
            member.set_maximizer(share)


class BatchedMax(BatchedMaxTerm, Max):
    def label(self) -> str:
        return "max"


class BatchedMaximum(BatchedMaxTerm, Maximum):
    def label(self) -> str:
        return "maximum"


def forwarding(node: Expression, members: Sequence[Expression], is_repeated: bool = False) -> Expression:
    """The new node; for a maximum, one that passes its maximiser on to the members."""
    if not isinstance(node, (Max, Maximum)):
        return node
    twin = object.__new__(BatchedMax if isinstance(node, Max) else BatchedMaximum)
    twin.__dict__.update(node.__dict__, members=members, is_repeated=is_repeated)
    return twin


class BatchedConstraint(Constraint):
    """Like constraints, stacked along a new first axis. A single member keeps its own shape."""

    def __init__(self, members: Sequence[Constraint], lhs: Expression, rhs: Expression) -> None:
        first = members[0]
        # The members were checked when they were built, and their warnings given.
        self.__dict__.update(first.__dict__, lhs=lhs, rhs=rhs, dual_value=None)
        # A member may stand for one of the user's already, with its recurrences rolled.
        self.members: list[Constraint] = [getattr(member, "members", [member])[0] for member in members]
        if len(members) > 1:
            self.shape = (len(members), *first.shape)
            self.written = Written("each", (first, others(members)), {})

    def set_normals(self, normals: Array) -> None:
        if len(normals) % len(self.members) == 0:
            for member, share in zip(self.members, np.split(normals, len(self.members)), strict=True):
                member.set_normals(share)

    def set_dual(self, dual: Any) -> None:
        self.dual_value = dual
        whole = dual is None or len(self.members) == 1
        shares = [dual] * len(self.members) if whole else np.reshape(dual, self.shape)
        for member, share in zip(self.members, shares, strict=True):
            member.set_dual(share)
