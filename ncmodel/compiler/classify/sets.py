"""What classifying needs to know about sets before `h` exists. `compiler/lookahead.py` finds it out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ncmodel.atoms.maxima import MaxOver
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.records import Part
from ncmodel.compiler.model.terms import written_as
from ncmodel.errors import CurvatureError, DomainError
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import text
from ncmodel.proximal import ProxFunction

Resolve = Callable[[Expression], Expression]


class BadSet(CurvatureError, DomainError):
    """A max_over whose set is empty, unbounded or not convex."""


class Choices(NamedTuple):
    """The set of a max_over: a compact part with a projection, and the constraints that are left."""

    function: ProxFunction
    domain: Domain
    kept: list[Part]


class Lookahead(NamedTuple):
    domain: Callable[
        [Sequence[Variable], Sequence[Part]], Domain
    ]  # where these constraints put the variables
    choices: Callable[[MaxOver, Resolve], Choices]  # the set of a max_over


def bad_set(node: MaxOver, fault: str) -> BadSet:
    user = written_as(node)
    return BadSet(
        f"The set of {text(node.y)} in {text(user)} {fault}. max_over needs a compact convex set that is not "
        "empty, such as bounds, a simplex or a ball.",
        user,
    )
