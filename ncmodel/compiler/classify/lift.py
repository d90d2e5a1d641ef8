"""Nonsmooth atoms inside other functions: each becomes a new variable that bounds it from above.

That is exact where the outer function does not fall as the atom rises. Any other kink is marked with the
side from which it is pushed, and `compiler/branch/` takes it piece by piece.
"""

from __future__ import annotations

from collections.abc import Callable, Set

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.counts import Sign
from ncmodel.atoms.custom import CustomProx
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.layout import reshaped
from ncmodel.atoms.maxima import MaxOver, SumLargest
from ncmodel.atoms.norms import Abs, Pos
from ncmodel.atoms.spectral import SingularValues
from ncmodel.atoms.sums import Sum
from ncmodel.compiler import curvature
from ncmodel.compiler.classify.cancel import Hinges
from ncmodel.compiler.model.domain import Domain, product_of
from ncmodel.compiler.model.nodes import Magnitude, Side
from ncmodel.compiler.model.records import Condition, Model
from ncmodel.compiler.model.split import Splitter
from ncmodel.compiler.model.terms import blame, rebuilt, substitute, written_as
from ncmodel.errors import CurvatureError
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import Written, text


class Lifter:
    def __init__(self, model: Model, domain: Callable[[], Domain]) -> None:
        self.model, self.domain = model, domain
        self.bounds: dict[Expression, Variable] = {}
        self.marked: dict[tuple[Expression, Side], Magnitude] = {}
        self.hinges, self.split = Hinges(), Splitter(model.steps)

    def with_smooth_arguments(self, node: Kink, where: str) -> Kink:
        """For an atom that is being minimised."""
        if all(arg.is_smooth for arg in node.args):
            return node
        lifted = self.smoothed(node, 1, where, keep_root=True)
        assert isinstance(lifted, Kink)
        return lifted

    def smoothed(
        self, root: Expression, weights: Array | int, where: str, keep_root: bool = False
    ) -> Expression:
        """The root without kinks, given that <weights, root> is to be small; weights of 0 say neither way."""
        sign = 0 if np.any(weights < 0) == np.any(weights > 0) else 1 if np.any(weights > 0) else -1
        sums = (n for n in walk([root], lambda node: node.is_smooth) if isinstance(n, Sum) and n.size == 1)
        if nuclear := [n for n in sums if isinstance(n.args[0], SingularValues) and not n.is_smooth]:
            root = substitute(root, {n: reshaped(nuclear_norm(n.args[0]), n.shape) for n in nuclear})
        root = root if keep_root else self.unsplit(root, sign)
        while kinks := outermost_kinks(root, keep_root):
            signs = pushes(root, sign, kinks, self.domain())
            # A piece lies below its kink, where the outer function must still fall as it rises.
            if falling := [kink for kink in kinks if signs[kink] < 0]:
                below = pushes(root, sign, kinks, self.domain(), set(falling))
                signs |= {kink: min(below[kink], 0) for kink in falling}
            new = {
                k: self.bound(k)
                if signs[k] > 0 and isinstance(k, Kink)
                else self.in_place(k, "concave" if signs[k] < 0 else "both", where)
                for k in kinks
            }
            root = replaced(root, new)
        return root

    def unsplit(self, root: Expression, sign: int) -> Expression:
        """A split hides that a penalty is >= 0, which a function around it may need in order to rise."""

        def is_monotone(form: Expression) -> bool:
            kinks = outermost_kinks(form, False)
            return not kinks or all(pushes(form, sign, kinks, self.domain()).values())

        if not self.split.pieces or root.is_smooth or is_monotone(root):
            return root
        whole = substitute(root, {node: split.chain for node, split in self.split.pieces.items()})
        return whole if is_monotone(whole) else root

    def bound(self, kink: Expression) -> Variable:
        if kink not in self.bounds:
            t = self.bounds[kink] = self.model.add_auxiliary(kink.shape, kink)
            stated = [Constraint("<=", kink, t)]
            if getattr(kink, "is_magnitude", False):  # keeps the outer function where it is defined
                stated.append(Constraint("<=", 0.0, t))
            self.model.conditions += [Condition(c, c.lhs - c.rhs, "lifting") for c in stated]
            self.model.steps.append(f"Lifted {text(kink, 60)}, which is inside another function, to {t}.")
        return self.bounds[kink]

    def in_place(self, kink: Expression, side: Side, where: str) -> Expression:
        """A kink that cannot be lifted. Hinges of one argument that are pushed both ways share one abs."""
        hinge = self.hinges(kink) if side == "both" or isinstance(kink, (Abs, Pos)) else None
        if hinge is not None:
            u = hinge.kink.args[0]
            lower, upper = curvature.value_range(u, self.domain())
            size: Expression | None = None
            if np.all((lower >= 0) | (upper <= 0)):
                size = u * np.where(np.broadcast_to(lower, u.shape) >= 0, 1.0, -1.0)
            elif side == "both":
                size = self.mark(hinge.kink, side)
            if size is not None:
                rest = [] if hinge.rest is None else [hinge.rest]
                return combine([size, *rest], [hinge.factor, 1.0][: 1 + len(rest)])
        if isinstance(kink, (MaxOver, CustomProx, Sign)):
            raise CurvatureError(refusal(kink, where), written_as(kink))
        return self.mark(kink, side)

    def mark(self, kink: Expression, side: Side) -> Magnitude:
        return self.marked.setdefault((kink, side), Magnitude(kink, flat=False, side=side))


def pushes(
    root: Expression,
    sign: int,
    kinks: list[Expression],
    domain: Domain,
    unbounded: Set[Expression] = frozenset(),
) -> dict[Expression, int]:
    """1 for a kink that raises sign * root, however far it is pushed up; -1 if it lowers it; else 0."""
    if not sign or kinks[0] is root:
        return dict.fromkeys(kinks, sign)
    stand_ins = {kink: Variable(kink.shape) for kink in kinks}
    boxes = {
        t: (np.asarray(curvature.value_range(k, domain)[0]), np.asarray(np.inf))
        for k, t in stand_ins.items()
        if k not in unbounded
    }
    outer = replaced(root, stand_ins)
    slope_sign = curvature.slope_signs(outer, product_of(domain, Domain(boxes)))
    order = walk([outer])
    leads = set[Expression](stand_ins.values())
    for node in order:
        if any(arg in leads for arg in node.args):
            leads.add(node)
    signs = {outer: {sign}}
    for node in reversed(order):
        for k, arg in enumerate(node.args):
            if arg in leads and isinstance(node, Atom):
                step = slope_sign(node, k)
                signs.setdefault(arg, set()).update(s * step if abs(step) == 1 else 0 for s in signs[node])
    return {kink: signs[t].pop() if len(signs[t]) == 1 else 0 for kink, t in stand_ins.items()}


def nuclear_norm(values: Expression) -> Kink:
    """The sum of the singular values as one kink, which can be lifted and has a dual set."""
    total = SumLargest(reshaped(values, (1, values.size)), (), values.size)
    total.written = Written("normNuc", values.args, {})
    return total


def outermost_kinks(root: Expression, keep_root: bool) -> list[Expression]:
    kinks: dict[Expression, None] = {}
    seen, stack = set(), [*root.args] if keep_root else [root]
    while stack:
        node = stack.pop()
        if node.is_smooth or node in seen:
            continue
        seen.add(node)
        if getattr(node, "nonsmooth", False):
            kinks[node] = None
        else:
            stack += node.args[0].args if isinstance(node, Magnitude) else node.args
    return list(kinks)


def replaced(root: Expression, new: dict[Expression, Expression] | dict[Expression, Variable]) -> Expression:
    """As `substitute`, but a kink that is differentiated as it stands stays where it is."""
    done: dict[Expression, Expression] = {}
    for node in walk([root], lambda node: node.is_smooth):
        if isinstance(node, Magnitude) and not node.is_smooth:
            done[node] = node.with_args([rebuilt(node.args[0], done)])
        else:
            done[node] = new[node] if node in new else node if node.is_smooth else rebuilt(node, done)
    return done[root]


def refusal(kink: Expression, where: str) -> str:
    name = blame(kink, where)
    if isinstance(kink, Sign):
        return f"{name} jumps, and a max_over cannot hold a count. Move the count out of it."
    if isinstance(kink, MaxOver):
        return (
            f"{name} is not linear in y, so it can only be a term of the objective, added as it is. "
            "If it is being maximised, maximise over y as an ordinary variable: that is the same model."
        )
    return (
        f"{name} may be maximised there, and a prox does not give the pieces of a concave kink. "
        "Write it with built-in atoms, which may stand anywhere."
    )
