"""Where a model prices or bounds the entries that are not 0: counts, ranks, and powers a**q with q < 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination, Multiply, expand
from ncmodel.atoms.counts import Sign, jump_advice
from ncmodel.atoms.layout import Concatenate, Index, Reshape, Transpose, as_rows, reshaped
from ncmodel.atoms.maxima import Max
from ncmodel.atoms.means import PowerSum
from ncmodel.atoms.norms import Abs, Norm, NormInf, Pos
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.spectral import Eigenvalues, SingularValues
from ncmodel.atoms.sums import Sum
from ncmodel.compiler import curvature
from ncmodel.compiler.classify.lift import pushes
from ncmodel.compiler.classify.stated import Stated
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.split import as_positive_part, is_hinge
from ncmodel.compiler.model.terms import blame, rebuilt, written_as
from ncmodel.errors import CurvatureError
from ncmodel.expressions.atom import Atom, Values
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.interval import NONNEGATIVE, Interval, Jet
from ncmodel.expressions.leaves import Constant, Variable


class Rounded(Curve):
    """a**q from `width` on, and below it the parabola through 0 that joins with the same slope.

    It is concave and nowhere above a**q. So a local minimiser with no entry strictly between 0 and `width`
    is one for a**q itself. With q = 0 it is the minimax concave penalty.
    """

    is_sharp = True

    def __init__(self, a: Expression, q: float, width: float) -> None:
        self.q, self.width = q, width
        self.slope, self.bend = (2 - q) * width ** (q - 1), -2 * (1 - q) * width ** (q - 2)
        super().__init__(a)

    def settings(self) -> Hashable:
        return self.q, self.width

    def derivative(self, a: Any, order: int) -> Array:
        low, q = np.minimum(a, self.width), self.q
        inside = (low * (self.slope + self.bend * low / 2), self.slope + self.bend * low, self.bend)[order]
        beyond = (1, q, q * (q - 1))[order] * np.maximum(a, self.width) ** (q - order)
        return np.asarray(np.where(a < self.width, inside, beyond))

    def evaluate(self, *args: Array) -> Array:
        return self.derivative(args[0], 0)

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        return self.derivative(args[0], 1)

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        return self.derivative(args[0], 2)

    def defined_on(self, k: int) -> Interval:
        return NONNEGATIVE

    def convexity(self) -> int:
        return -1

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        return Jet(NONNEGATIVE, Interval(0.0, self.slope), Interval(self.bend, 0.0))


class Site:
    """The node is size**q, entry by entry, with 0**0 = 0.

    An entry of the size is 0 exactly when its row of `rows` is 0, or is <= 0 if the site is one-sided.
    For singular values there are no rows, but a `matrix`.
    """

    def __init__(self, node: Expression, domain: Domain) -> None:
        self.node, self.size, self.domain = node, node.args[0], domain
        self.q: float = getattr(node, "exponent", 0.0)
        if isinstance(self.size, Abs) and isinstance(self.size.args[0], Eigenvalues):
            self.size = SingularValues(self.size.args[0].args[0])
        self.rows, self.is_one_sided = vanishing(self.size) or (column(self.size), not self.size.is_smooth)
        source = self.rows.args[0] if isinstance(self.rows, Reshape) else self.rows
        self.matrix = source.args[0] if isinstance(source, SingularValues) else None
        # The real form of a complex matrix has each singular value twice.
        self.repeats = 1 + (self.matrix is not None and node.size == 2 * written_as(node).size)
        self.stand_in = Variable(node.shape)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """Bounds on the rows, wherever they count."""
        lower, upper = (
            np.broadcast_to(end, self.rows.shape) for end in curvature.value_range(self.rows, self.domain)
        )
        return (np.maximum(lower, 0.0) if self.is_one_sided else lower), upper

    @cached_property
    def forced(self) -> Array:
        """The entries that the bounds keep off 0."""
        if self.matrix is not None:
            return np.zeros(self.node.size, bool)
        return np.asarray(((self.limits[0] > 0) | (self.limits[1] < 0) & (not self.is_one_sided)).any(axis=1))

    def replacement(self, support: Array | None, width: float) -> Expression:
        """An infinite width makes the entries free of charge."""
        if support is not None and not self.q:
            return Constant(support.reshape(self.node.shape).astype(float))
        if width == math.inf:
            return Constant(np.zeros(self.node.shape))
        rounded = Rounded(self.size, self.q, width)
        rounded.written, rounded.origin = self.node.written, written_as(self.node)
        if support is None or self.matrix is not None or support.all():
            return rounded
        return Multiply(Constant(support.reshape(self.node.shape).astype(float)), rounded)


def column(x: Expression) -> Expression:
    return reshaped(x, (x.size, 1))


def vanishing(size: Expression) -> tuple[Expression, bool] | None:
    """The rows of a size that is plainly >= 0, and whether it is one-sided."""
    x = size.args[0] if size.args else size
    if is_hinge(size) and not np.any(as_positive_part(size).args[1].value):
        return column(expand(max(size.args, key=lambda arg: arg.degree), size.shape)), True
    if isinstance(size, (Abs, Pos)) or (
        isinstance(size, FixedPower) and size.exponent % 2 == 0 < size.exponent
    ):
        return vanishing(x) or (column(x), isinstance(size, Pos))
    if isinstance(size, (Norm, NormInf, SumSquares)):
        return reshaped(x, (size.size, x.size // size.size)), False
    if isinstance(size, SingularValues):
        return column(size), False
    if isinstance(size, Reshape) or (isinstance(size, FixedPower) and size.exponent > 0):
        return vanishing(x)
    if isinstance(size, (Index, Transpose)) and not isinstance(x, SingularValues) and (inner := vanishing(x)):
        return inner[0][np.ravel(size.evaluate(np.arange(x.size).reshape(x.shape)))], inner[1]
    if isinstance(size, (Sum, Max)) and (inner := vanishing(x)) is not None:
        places = np.arange(x.size).reshape(x.shape)
        groups = (
            as_rows(Constant(places), size.axes)[0].value.astype(int) if isinstance(size, Sum) else places
        )
        return reshaped(inner[0][groups], (size.size, inner[0].size // size.size)), inner[1]
    parts = [arg for arg in size.args if arg.degree]
    if isinstance(size, Multiply) and len(parts) == 1:
        is_positive = all(np.all(dense(arg.value) > 0) for arg in size.args if not arg.degree)
    else:
        is_positive = (
            isinstance(size, Combination) and len(parts) == len(size.args) and min(size.coefficients) > 0
        )
    found = [vanishing(part) if is_positive and part.shape == size.shape else None for part in parts]
    known = [each for each in found if each is not None]
    if not known or len(known) < len(found) or len({one_sided for _, one_sided in known}) > 1:
        return None
    return Concatenate([rows for rows, _ in known], 1).simplified(), known[0][1]


def is_site(node: Expression) -> bool:
    if isinstance(node, FixedPower) and 0 < node.exponent < 1 and not node.is_smooth:
        return vanishing(node.args[0]) is not None
    return isinstance(node, Sign) and not node.is_smooth


def exposed(stated: Stated) -> Stated:
    """The same model, with each count or power applied to magnitudes of one kind, where sites are sought."""

    def spelled_out(root: Expression) -> Expression:
        new: dict[Expression, Expression] = {}
        for node in walk([root], lambda node: node.is_smooth or node.opaque):
            new[node] = same = rebuilt(node, new)
            if node.is_smooth or not isinstance(same, (Sign, FixedPower, PowerSum)):
                continue
            if isinstance(same, PowerSum):
                if same.p > 0 and vanishing(same.args[0]) is not None:
                    total = (same.args[0] ** same.p).sum(axis=1) ** (1 / same.p)
                    new[node] = reshaped(total, node.shape)
            elif 0 <= getattr(same, "exponent", 0.0) < 1:
                new[node] = inward([same], same.args[0]) if is_stack(same.args[0]) else same
        return new[root]

    terms = {term: spelled_out(root) for term, root in stated.terms.items()}
    conditions = [c if c.body.is_smooth else replace(c, body=spelled_out(c.body)) for c in stated.conditions]
    return replace(stated, terms=terms, conditions=conditions)


def is_stack(x: Expression) -> bool:
    while isinstance(x, (Abs, Index, Reshape)):
        x = x.args[0]
    return isinstance(x, Concatenate) and not x.is_smooth


def inward(chain: Sequence[Atom], x: Expression) -> Expression:
    """The elementwise chain on each part of a stack, whose groups may differ in length."""
    if isinstance(x, Atom) and is_stack(x):
        if isinstance(x, Abs):
            return inward([x, *chain], x.args[0])
        return x.with_args([inward(chain, arg) for arg in x.args])
    for outer in chain:
        shape, x = x.shape, outer.with_args([x])
        x.shape = shape
    return x


def outermost_sites(root: Expression) -> list[Expression]:
    """Of a power of a sum of such powers, as in norm(x, 0.5), the inner ones count."""
    order = walk([root], lambda node: node.is_smooth or node.opaque or isinstance(node, Sign))
    holding: set[Expression] = set()
    sites = []
    for node in order:
        if any(arg in holding for arg in node.args) and not isinstance(node, Sign):
            holding.add(node)
        elif is_site(node):
            holding.add(node)
            sites.append(node)
    return sites


def sites_of(stated: Stated, bounds: Callable[[], Domain]) -> list[Site]:
    """Those that the model pushes down wherever they stand. Any other power is an ordinary kink."""
    places: list[tuple[Expression, int, Any]] = [
        (root, int(np.sign(term.coefficient)), term)
        for term, root in stated.terms.items()
        if term.coefficient
    ]
    places += [
        (c.body, int(c.constraint.relation != "==" and not c.constraint.is_semidefinite), c)
        for c in stated.conditions
    ]
    falls: dict[Expression, bool] = {}
    for root, sign, owner in places:
        nodes = [] if root.is_smooth else outermost_sites(root)
        for node, push in pushes(root, sign, nodes, bounds()).items() if nodes else ():
            falls[node] = falls.get(node, True) and push > 0
            if isinstance(node, Sign):
                check_count(node, push, owner.text, bounds())
    return [Site(node, bounds()) for node, is_pushed_down in falls.items() if is_pushed_down]


def check_count(node: Sign, push: int, where: str, domain: Domain) -> None:
    (size,) = node.args
    if np.any(curvature.value_range(size, domain)[0] < 0):
        raise CurvatureError(
            f"{blame(node, where)} has no place in a model. {jump_advice(size)}", written_as(node)
        )
    if push <= 0 or any(isinstance(each, Sign) for each in walk([size], lambda each: each.is_smooth)):
        raise CurvatureError(
            f"In {where}, a count or a rank is not simply minimised or bounded from above, so it jumps the "
            "wrong way: values as small as you like would count. For == k write <= k, which has the same "
            "infimum unless other constraints hold entries at 0, though its answer may count fewer. To keep "
            "entries off 0, abs(x) >= 0.01 is allowed, but it changes the answer.",
            written_as(node),
        )


def edges_of(sites: Sequence[Site]) -> list[slice]:
    """Where each site lies among the entries of all."""
    ends = np.cumsum([0, *(site.node.size for site in sites)]).tolist()
    return [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]
