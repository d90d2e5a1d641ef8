"""Each constraint as indicators of smooth maps, with the way back from their multipliers to its dual."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination, combine, expand
from ncmodel.atoms.cones import ConeGap
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.layout import Concatenate, Reshape, as_rows, joined, reshaped
from ncmodel.atoms.maxima import Max
from ncmodel.atoms.norms import Abs, Norm
from ncmodel.atoms.spectral import Eigenvalues
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.classify.kinks import Nonsmooth, as_spectrum, separate
from ncmodel.compiler.classify.lift import Lifter, refusal
from ncmodel.compiler.classify.symmetry import require_symmetric
from ncmodel.compiler.model.records import Condition, Model, Part, Report
from ncmodel.compiler.model.terms import weighted_sum, written_as
from ncmodel.errors import CurvatureError, DataError
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.text import text
from ncmodel.proximal import (
    Blocks,
    Epigraph,
    NormBall,
    OnEigenvalues,
    OnSingularValues,
    ProxFunction,
    SecondOrderCone,
    Separable,
)


def as_condition(
    constraint: Constraint, resolve: Callable[[Expression], Expression], source: Any
) -> Condition:
    """smaller - larger, without the entries whose bound is infinite."""
    sides, finite = [resolve(side) for side in constraint.sides], None
    for position, never in enumerate((math.inf, -math.inf)):
        side = sides[position]
        if isinstance(side, Constant) and not side.is_finite:
            bound = dense(side.data)
            if constraint.relation not in ("<=", ">=") or (bound == never).any():
                raise DataError(f"{text(constraint)} can never hold: {text(side)} is infinite.", constraint)
            finite = np.broadcast_to(np.isfinite(bound), constraint.shape) & (
                True if finite is None else finite
            )
            sides[position] = Constant(np.where(np.isfinite(bound), bound, 0.0), side.name)
    body: Expression = Combination(sides, (1.0, -1.0), constraint.shape)
    if finite is not None:
        body = body[finite] if finite.any() else Constant(np.zeros(0))
    return Condition(constraint, resolve(body), source, finite)


class Translator:
    """Turns one condition into parts."""

    def __init__(self, condition: Condition, model: Model, lifter: Lifter) -> None:
        self.condition, self.model, self.lifter = condition, model, lifter
        self.pending: list[tuple[Expression, Report]] = []

    def translate(self, body: Expression, of_spectrum: bool) -> None:
        condition, constraint = self.condition, self.condition.constraint
        if constraint.is_semidefinite:
            matrix = self.lifter.smoothed(body, 0, condition.text)
            require_symmetric(matrix, condition.text, constraint)
            self.add_semidefinite(matrix, condition.add_dual)
        elif constraint.relation == "==":
            if of_spectrum:
                raise CurvatureError(
                    f"{condition.text} fixes a spectrum; bound it with <= and >=.", constraint
                )
            smooth = self.lifter.smoothed(body, 0, condition.text)
            self.add(Separable(body.size, 0.0, 0.0), smooth, condition.add_dual)
        else:
            # A bound on each value of a spectrum is a bound on the extreme one, which gets the multiplier.
            spread = partial(report_at_extreme, condition) if of_spectrum else condition.add_dual
            condition.extreme = Max(condition.body) if of_spectrum else None
            self.pending.append((Max(body) if of_spectrum else body, spread))
            while self.pending:
                self.add_inequality(*self.pending.pop(0))

    def add(self, function: ProxFunction, argument: Expression, report: Report) -> None:
        condition = self.condition
        if not argument.degree:
            point = dense(argument.value).ravel()
            if not np.abs(function.project(point) - point).max(initial=0.0) <= 1e-9:
                self.model.contradiction = condition.text
            return
        part = Part("constraint", function, argument, condition.text, report, condition=condition)
        condition.parts.append(part)
        self.model.parts.append(part)

    def add_semidefinite(self, matrix: Expression, report: Report) -> None:
        n = matrix.shape[0]
        self.add(OnEigenvalues(n, Separable(n, upper=0.0)), matrix, report)

    def add_inequality(self, body: Expression, report: Report) -> None:
        """body <= 0."""
        if not body.is_smooth:
            isolated = isolate(body)
            if isolated is not None:
                node, bound, factor = isolated
                if self.add_bounded(node, bound, lambda dual: report(dual / factor)):
                    return
            if body.size == 1:
                self.add_sum(body, report)
                return
            body = self.lifter.smoothed(body, 1, self.condition.text)
        self.add(Separable(body.size, upper=0.0), body, report)

    def add_bounded(self, node: Expression, bound: Expression, report: Report) -> bool:
        """node <= bound, entry by entry, where that has a form of its own."""
        where = self.condition.text
        if isinstance(node, Sum) and isinstance(node.args[0], Abs) and node.size > 1 and is_radius(bound):
            rows = as_rows(self.lifter.with_smooth_arguments(node.args[0], where).args[0], node.axes)[0]
            self.add_ball(rows, bound, 1.0, report)
            return True
        if isinstance(node, ConeGap) and not (bound.degree or np.any(bound.value)):
            shape, rows = node.cone(), self.lifter.smoothed(node.args[0], 0, where)
            prices = self.with_normals(node.size, 0, lambda p: report(-p.reshape(rows.shape) @ shape.axis))
            self.add(shape, rows, prices)
            return True
        if not isinstance(node, Kink):
            return False
        if spectral := next(filter(None, map(as_spectrum, node.args)), None):
            return isinstance(node, Max) and self.add_extreme(*spectral, bound, report)
        if (pieces := node.pieces(bound)) is not None:
            self.pending += [(piece, partial(report_rows, report, node.size)) for piece in pieces]
            return True
        if node.size == 1 and not isinstance(node, Norm):
            return False
        node, bound = self.lifter.with_smooth_arguments(node, where), self.lifter.smoothed(bound, -1, where)
        if isinstance(node, Norm) and is_radius(bound):
            self.add_ball(node.args[0], bound, node.p, report)
            return True
        count, columns = node.args[0].shape
        if isinstance(node, Norm) and node.p == 2:
            cone: ProxFunction = SecondOrderCone(count, columns + 1)
        else:
            row = node.with_args([node.args[0][:1]]).penalty(np.asarray(1.0)).function
            cone = side_by_side([Epigraph(row)] * count)
        cells = Concatenate([reshaped(bound, (count, 1)), node.args[0]], 1)
        self.add(cone, cells, self.with_normals(count, 1, lambda p: report(-p[:: columns + 1])))
        return True

    def add_ball(self, rows: Expression, radius: Expression, p: float, report: Report) -> None:
        count, columns = rows.shape
        dual_exponent = math.inf if p == 1 else p / (p - 1)
        ball = NormBall(count, columns, dense(radius.value).ravel(), p)
        lengths: Callable[[Array], Any] = partial(np.linalg.norm, ord=dual_exponent, axis=1)
        self.add(ball, rows, self.with_normals(count, 0, lambda w: report(lengths(w.reshape(count, -1)))))

    def with_normals(self, count: int, first: int, report: Report) -> Report:
        """Also gives the constraint the multiplier of each row, from its column `first` on."""

        def both(multiplier: Array) -> None:
            self.condition.constraint.set_normals(multiplier.reshape(count, -1)[:, first:])
            report(multiplier)

        return both

    def add_extreme(
        self, spectrum: Expression, scale: float, shift: float, bound: Expression, report: Report
    ) -> bool:
        """max(scale * spectrum + shift) <= bound."""
        where = self.condition.text
        level, shape = reshaped(bound, ()) - shift, spectrum.args[0].shape
        if isinstance(spectrum, Eigenvalues):
            matrix = scale * self.lifter.smoothed(spectrum.args[0], 0, where)
            ceiling = self.lifter.smoothed(level, -1, where) * np.eye(shape[0])
            self.add_semidefinite(matrix - ceiling, lambda p: report(np.trace(p.reshape(shape))))
            return True
        if scale < 0 or not is_radius(level):
            return False
        radius = float(level.value) / scale
        ball = OnSingularValues((shape[0], shape[1]), Separable(spectrum.size, -radius, radius))
        matrix = self.lifter.smoothed(spectrum.args[0], 0, where)
        self.add(ball, matrix, lambda p: report(np.linalg.norm(p.reshape(shape), "nuc") / scale))
        return True

    def add_sum(self, body: Expression, report: Report) -> None:
        """A sum of convex terms and a smooth rest <= 0: one epigraph, or a ball."""
        smooth, nonsmooth, inner_maxima = separate(body, 1.0, self.lifter, self.condition.text, {})
        for _, node in inner_maxima:
            raise CurvatureError(refusal(node, self.condition.text), written_as(node))
        rest = weighted_sum(smooth)
        if not nonsmooth:
            self.add(Separable(1, upper=0.0), rest, report)
        elif len(nonsmooth) > 1 or not is_radius(-rest) or not self.add_l1_ball(nonsmooth[0], -rest, report):
            epigraph = Epigraph(side_by_side([term.function for term in nonsmooth]))
            self.add(
                epigraph, joined([-rest, *(term.argument for term in nonsmooth)]), lambda p: report(-p[0])
            )

    def add_l1_ball(self, term: Nonsmooth, radius: Expression, report: Report) -> bool:
        function = term.function
        l1 = function.inner if isinstance(function, OnSingularValues) else function
        if not (isinstance(l1, Separable) and l1.is_homogeneous and isinstance(l1.right, float)):
            return False
        weight = l1.right
        if np.any(l1.left != -weight):
            return False
        if isinstance(function, OnSingularValues):
            ball = OnSingularValues(function.shape, NormBall(1, l1.size, float(radius.value) / weight, 1.0))
            self.add(
                ball, term.argument, lambda p: report(np.linalg.norm(p.reshape(function.shape), 2) / weight)
            )
        else:
            self.add_ball(
                reshaped(term.argument, (1, l1.size)), radius / weight, 1.0, lambda p: report(p / weight)
            )
        return True


def isolate(body: Expression) -> tuple[Expression, Expression, float] | None:
    """(node, bound, c) with body = c (node - bound) and c > 0, for the one summand that is minimised."""
    rest: list[Expression] = []
    weights: list[float] = []
    node, factor = body, 1.0
    while isinstance(node, (Combination, Reshape)):
        pairs = list(zip(getattr(node, "coefficients", [1.0]), node.args, strict=True))
        kinked = [(c, arg) for c, arg in pairs if not arg.is_smooth]
        if len(kinked) != 1 or kinked[0][1].size != body.size:
            return None
        rest += [reshaped(expand(arg, node.shape), body.shape) for _, arg in pairs if arg.is_smooth]
        weights += [factor * c for c, arg in pairs if arg.is_smooth]
        factor, node = factor * kinked[0][0], kinked[0][1]
    if factor <= 0:
        return None
    bound = expand(combine(rest, [-weight / factor for weight in weights]), body.shape)
    return node, reshaped(bound, node.shape), factor


def is_radius(bound: Expression) -> bool:
    return not bound.degree and bool(np.all(dense(bound.value) > 0))


def side_by_side(functions: list[ProxFunction]) -> ProxFunction:
    if len(functions) == 1:
        return functions[0]
    edges = np.cumsum([0] + [function.size for function in functions]).tolist()
    return Blocks(edges[-1], [(slice(a, b), f) for a, b, f in zip(edges, edges[1:], functions, strict=False)])


def report_rows(report: Report, rows: int, multiplier: Array) -> None:
    report(np.reshape(multiplier, (rows, -1)).sum(axis=1))


def report_at_extreme(condition: Condition, multiplier: Array) -> None:
    """Shared equally by the values at the bound; the variables hold the answer by now."""
    if (value := condition.body.value) is None:  # a search reads multipliers before there is an answer
        return
    slack = dense(value)
    active = slack >= slack.max() - 1e-6 * max(np.ptp(slack), 1.0)
    condition.add_dual(active * np.sum(multiplier) / active.sum())
