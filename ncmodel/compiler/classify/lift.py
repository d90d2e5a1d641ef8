"""Nonsmooth atoms inside other functions: each becomes a new variable that bounds it from above.

That is exact where the outer function does not fall as the atom rises.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.maxima import MaxOver
from ncmodel.atoms.norms import Abs, Norm
from ncmodel.atoms.spectral import SingularValues
from ncmodel.compiler import curvature
from ncmodel.compiler.model.domain import Domain, product_of
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.records import Condition, Model
from ncmodel.compiler.model.terms import blame, rebuilt, written_as
from ncmodel.errors import CurvatureError
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import text


class Lifter:
    def __init__(self, model: Model, domain: Callable[[], Domain]) -> None:
        self.model, self.domain = model, domain
        self.bounds: dict[Expression, Variable] = {}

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
        while kinks := outermost_kinks(root, keep_root):
            rising = self.rising(root, sign, kinks)
            new = {
                k: self.bound(k) if k in rising else self.in_place(k, sign, k is root, where) for k in kinks
            }
            root = replaced(root, new)
        return root

    def rising(self, root: Expression, sign: int, kinks: list[Expression]) -> set[Expression]:
        """The kinks in which the root is nondecreasing, however far above their values they are pushed."""
        if not sign or (kinks[0] is root and sign < 0):
            return set()
        domain = self.domain()
        stand_ins = {kink: Variable(kink.shape) for kink in kinks}
        boxes = {
            t: (np.asarray(curvature.value_range(k, domain)[0]), np.asarray(np.inf))
            for k, t in stand_ins.items()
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
                    signs.setdefault(arg, set()).update(
                        s * step if abs(step) == 1 else 0 for s in signs[node]
                    )
        liftable = (kink for kink in kinks if isinstance(kink, Kink))
        return {kink for kink in liftable if signs[stand_ins[kink]] == {1}}

    def bound(self, kink: Expression) -> Variable:
        if kink not in self.bounds:
            t = self.bounds[kink] = self.model.add_auxiliary(kink.shape, kink)
            stated = [Constraint("<=", kink, t)]
            if getattr(kink, "is_magnitude", False):  # keeps the outer function where it is defined
                stated.append(Constraint("<=", 0.0, t))
            self.model.conditions += [Condition(c, c.lhs - c.rhs, "lifting") for c in stated]
            self.model.steps.append(f"Lifted {text(kink, 60)}, which is inside another function, to {t}.")
        return self.bounds[kink]

    def in_place(self, kink: Expression, sign: int, is_root: bool, where: str) -> Expression:
        """A kink that cannot be lifted: it must be smooth on the domain, or everywhere but on a thin set."""
        if isinstance(kink, Abs):
            lower, upper = curvature.value_range(kink.args[0], self.domain())
            if np.all((lower >= 0) | (upper <= 0)):
                return kink.args[0] * np.where(np.broadcast_to(lower, kink.shape) >= 0, 1.0, -1.0)
        if isinstance(kink, Norm) or (isinstance(kink, SingularValues) and not is_root):
            self.model.steps.append(
                f"Differentiated {text(kink, 60)} as it stands: it is smooth except at 0."
            )
            return Magnitude(kink, flat=False)
        raise CurvatureError(refusal(kink, sign, is_root, where), written_as(kink))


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


def refusal(kink: Expression, sign: int, is_root: bool, where: str) -> str:
    name = blame(kink, where)
    if isinstance(kink, MaxOver) and not (is_root and sign < 0):
        return f"{name} is not linear in y, so it can only be a term of the objective, added as it is."
    if is_root and sign < 0:
        what = (
            "a maximum" if getattr(kink, "is_maximum", isinstance(kink, MaxOver)) else "convex and nonsmooth"
        )
        return (
            f"{name} is {what} and is being maximised (or bounded from below), so its kinks are concave. "
            "A max or abs can only be minimised or bounded from above, and a min the other way round. "
            "Check the sign, or use a smooth form such as log_sum_exp(x) or sqrt(x**2 + 1e-6)."
        )
    if not sign and is_root:
        return f"{name} is nonsmooth, and is both minimised and maximised. Bound it from above only, with <=."
    return (
        f"{name} is nonsmooth, and the expression around it may fall as it rises, so it is being maximised "
        "there and its kinks may be concave. It can stand only inside nondecreasing functions, and on the "
        "small side of <=. Use a smooth form: sqrt(x**2 + 1e-6) for abs, logistic for pos, "
        "or log_sum_exp for max."
    )
