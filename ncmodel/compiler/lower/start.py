"""Starts: inside dom h, and inside the domain of every atom."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel import solvers
from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.norms import Pos
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.spectral import Eigenvalues, Spectrum
from ncmodel.compiler.lower.oracles import Oracle
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import substitute, written_as
from ncmodel.compiler.resolve.recurrences import Recurrence
from ncmodel.errors import DomainError, NcmodelWarning
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.shapes import caller_level
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text
from ncmodel.proximal import ProxFunction

MARGINS = (1.0, 0.1, 1e-2, 1e-4, 1e-6, 1e-9)


class Starter:
    def __init__(
        self,
        roots: Sequence[Expression],
        layout: Layout,
        h: ProxFunction,
        auxiliaries: Mapping[Variable, Expression | None],
        held: Mapping[Variable, Array],
    ) -> None:
        """`held` gives values to the variables that are maximised over."""
        self.roots, self.layout, self.h, self.auxiliaries, self.held = roots, layout, h, auxiliaries, held
        self.atoms = [node for node in walk(roots, lambda node: node.degree <= 1) if isinstance(node, Atom)]
        self.restricted = [node for node in self.atoms if node.degree > 1 and is_restricted(node)]

    def __call__(self, values: Mapping[Variable, Any], rng: np.random.Generator, scatter: bool) -> Array:
        layout = self.layout
        x = layout.pack([dense(values[v]) if v in values else None for v in layout.variables])
        if scatter:
            x, values = self.scattered(self.h.project(x), rng), {}
        with np.errstate(all="ignore"):
            x = self.completed(x, values)
            if not self.restricted or not (outside := self.undefined(x)):
                return x
            unset = [v for v in layout.variables if v not in values and v not in self.auxiliaries]
            for guess in self.guesses(x, [] if scatter else unset):
                if not self.undefined(guess := self.completed(guess, {})):
                    return guess
            starter = self.unrolled  # a repair needs the atoms themselves
            outside = outside if starter is self else starter.undefined(x)
            if not outside:  # an overflow, not a domain
                return x
            inside = starter.repaired(x, outside, rng)
        if values and not unset and np.abs(x).any():
            message = (
                f"The start is outside the domain of {text(written_as(outside[0]))}, and was moved into it."
            )
            warnings.warn(message, NcmodelWarning, stacklevel=caller_level())
        return inside

    @property
    def unrolled(self) -> Starter:
        steps: dict[Expression, Expression] = {
            node: node.unrolled() for node in self.atoms if isinstance(node, Recurrence)
        }
        if not steps:
            return self
        roots = [substitute(root, steps) for root in self.roots]
        return Starter(roots, self.layout, self.h, self.auxiliaries, self.held)

    def completed(self, x: Array, known: Mapping[Variable, Any]) -> Array:
        """Projected, with each auxiliary variable at the value that it bounds."""
        x = self.h.project(x)
        for variable, meaning in self.auxiliaries.items():
            if meaning is not None and variable not in known:
                x = x.copy()
                value = Tape([meaning], self.layout.variables)(self.layout.unpack(x)).outputs[0]
                x[self.layout.slices[variable]] = np.nan_to_num(np.ravel(value), posinf=0.0, neginf=0.0)
        return x

    def scattered(self, x: Array, rng: np.random.Generator) -> Array:
        """Uniform between finite bounds; elsewhere normal around x, and reflected at a bound."""
        lower, upper = self.h.bounds()
        moved = x + np.maximum(np.abs(x), 1.0) * rng.standard_normal(x.size)
        with np.errstate(invalid="ignore"):
            moved = np.where(
                moved < lower, 2 * lower - moved, np.where(moved > upper, 2 * upper - moved, moved)
            )
            moved = np.where(np.isfinite(upper - lower), lower + (upper - lower) * rng.random(x.size), moved)
        return self.layout.tied(moved)

    def guesses(self, x: Array, unset: Sequence[Variable]) -> list[Array]:
        """Ones, or the identity where spectra count, for the variables that have no start."""
        spectral = any(isinstance(node, Spectrum) or node.inverts is not None for node in self.atoms)
        guess = x.copy()
        for v in unset:
            filling = np.eye(v.shape[-2], v.shape[-1]) if spectral and v.ndim > 1 else 1.0
            guess[self.layout.slices[v]] = np.broadcast_to(filling, v.shape).ravel()
        return [guess, 2 * x - guess] if unset else []  # the second is for the far side of a pole

    @cached_property
    def tape(self) -> Tape:
        watched = [part for node in self.restricted for part in (node, *node.args)]
        return Tape(watched, [*self.layout.variables, *self.held])

    def undefined(self, x: Array) -> list[Atom]:
        """The atoms that have no value or no derivative at x, though their arguments have values."""
        values = iter(self.tape([*self.layout.unpack(x), *self.held.values()]).outputs)
        found = []
        for node in self.restricted:
            value, args = next(values), [next(values) for _ in node.args]
            if all(np.isfinite(arg).all() for arg in args):
                saved, moving = node.forward(*args)[1], [k for k, arg in enumerate(node.args) if arg.degree]
                slopes = (node.pullback(k, np.ones(node.shape), args, saved) for k in moving)
                steep = [(k, ~np.isfinite(slope)) for k, slope in zip(moving, slopes, strict=True)]
                if not np.isfinite(value).all() or any(
                    mask.any() and (mask & self.can_move(node.args[k], x)).any() for k, mask in steep
                ):
                    found.append(node)
        return found

    def can_move(self, argument: Expression, x: Array) -> Array:
        """A mask. An entry that the bounds fix needs no slope, as under entr with x[0] == 0."""
        lower, upper = self.h.bounds()
        probe = np.where(lower == upper, x, np.nan)
        held = [np.full(y.shape, np.nan) for y in self.held]
        tape = Tape([argument], [*self.layout.variables, *self.held])
        return np.isnan(tape([*self.layout.unpack(probe), *held]).outputs[0])

    def repaired(self, x: Array, outside: list[Atom], rng: np.random.Generator) -> Array:
        """Push the arguments a margin inside their domains, by least squares, with ever smaller margins."""
        pushed = dict.fromkeys(outside)
        for margin in MARGINS:
            for _ in range(len(self.restricted) + 1):
                count = len(pushed)
                shortfall = combine([SumSquares(Pos(gap)) for node in pushed for gap in gaps(node, margin)])
                oracle = Oracle(held_at(shortfall, self.held), None, self.layout)
                nearby = self.layout.tied(x + 1e-3 * margin * rng.standard_normal(x.size))
                problem = solvers.Composite(oracle, self.h, symmetrize=self.layout.symmetrize)
                try:
                    x = np.asarray(solvers.solve(problem, nearby, tol=1e-3 * margin, max_iters=300).iterate.x)
                except DomainError:
                    break
                if not (outside := self.undefined(x)):
                    return x
                pushed.update(dict.fromkeys(outside))
                if len(pushed) == count:
                    break
        culprit = written_as(outside[0])
        raise DomainError(
            f"No point was found at which {text(culprit)} is defined, within the bounds. Check its argument, "
            "or give the variables a start inside its domain with value=.",
            culprit,
        )

    def blame(self, x: Array) -> Expression | None:
        """The first node that is not finite at x."""
        atoms = [node for node in self.unrolled.atoms if node.degree]
        with np.errstate(all="ignore"):
            values = Tape(atoms, [*self.layout.variables, *self.held])(
                [*self.layout.unpack(x), *self.held.values()]
            ).outputs
        return next(
            (written_as(n) for n, v in zip(atoms, values, strict=True) if not np.isfinite(v).all()), None
        )


def is_restricted(node: Atom) -> bool:
    return (
        node.is_restricted
        if isinstance(node, Recurrence)
        else bool(node.domain()) or node.inverts is not None
    )


def gaps(node: Atom, margin: float) -> list[Expression]:
    """Expressions that are <= 0 when the node's arguments lie that far inside its domain."""
    if node.inverts is not None:  # where any nonsingular matrix would do, a definite one is looked for
        stack = node.args[node.inverts]
        matrices = [stack[at] for at in np.ndindex(stack.shape[:-2])] if stack.ndim > 2 else [stack]
        return [margin - Eigenvalues(matrix) for matrix in matrices]
    found = []
    for k, lower, upper in node.domain():
        room = min(margin, (upper - lower) / 4)
        found += [lower + room - node.args[k]] if lower > -math.inf else []
        found += [node.args[k] - (upper - room)] if upper < math.inf else []
    return [gap for gap in found if gap.degree]


def held_at(root: Expression, held: Mapping[Variable, Array]) -> Expression:
    return substitute(root, {variable: Constant(value) for variable, value in held.items()}) if held else root
