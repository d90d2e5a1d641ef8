"""Equal expressions, spelled so that the rules of the calculus lose less on them."""

from __future__ import annotations

from ncmodel.atoms.arithmetic import Combination, Multiply, combine, expand
from ncmodel.atoms.elementwise import Cosh, Exp, Log, Log1p, Logistic, Sigmoid
from ncmodel.atoms.layout import as_rows, joined, stack
from ncmodel.atoms.norms import Abs, Pos
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import LogSumExp, SumSquares
from ncmodel.atoms.spectral import SingularValues
from ncmodel.atoms.sums import Sum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.curvature.chains import Chains
from ncmodel.compiler.curvature.ranges import moving
from ncmodel.compiler.model.identities import is_square
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import rebuilt, total
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, scalar_of


def bare(node: Expression) -> Expression:
    return node.args[0] if isinstance(node, Magnitude) else node


def one_plus(node: Expression, coefficient: float) -> Expression | None:
    """u, if the node is 1 + coefficient * u."""
    if isinstance(node, Combination) and len(node.args) == 2 and len(moving(node)) == 1:
        (k,) = moving(node)
        offset = node.coefficients[1 - k] * (scalar_of(node.args[1 - k]) or 0.0)
        if offset == 1 and node.coefficients[k] == coefficient and node.args[k].shape == node.shape:
            return node.args[k]
    return None


def is_inverse(node: Expression) -> bool:
    return type(node) is FixedPower and node.exponent == -1


class Plain:
    """Without `for_bounds`, declared bounds are dropped, and atoms that know their convexity are kept."""

    def __init__(self, chains: Chains, for_bounds: bool) -> None:
        self.chains, self.for_bounds = chains, for_bounds
        self.new: dict[Expression, Expression] = {}

    def __call__(self, root: Expression) -> Expression:
        new = self.new
        for node in walk([root], lambda node: node in new or node.degree <= 1):
            if node.degree > 1 and node not in new:
                same = rebuilt(node, new)
                assert isinstance(same, Atom)
                plainer = self.rewritten(same)
                new[node] = same if plainer is None else self(plainer)
                new[new[node]] = new[node]
        return new.get(root, root)

    def rewritten(self, node: Atom) -> Expression | None:
        x = node.args[0]
        if hasattr(node, "is_beyond_rules") and node.is_beyond_rules(self.for_bounds):  # a long recurrence
            return None
        if (definition := node.definition()) is not None and (self.for_bounds or not node.convexity()):
            return definition
        if isinstance(node, Tag) and not self.for_bounds:
            return x
        if isinstance(node, SumSquares) or (isinstance(node, Sum) and not node.shape and is_square(x)):
            entries = x if isinstance(node, SumSquares) else x.args[0]
            if isinstance(bare(entries), SingularValues):
                return SumSquares(bare(entries).args[0])
            if entries is x and x.degree > 1 and self.chains.root(x) is not x:
                return total(FixedPower(x, 2.0))
        if isinstance(node, MatMul) and not node.shape and len(moving(node)) == 2 and node.degree > 2:
            return total(Multiply(x, node.args[1], warn=False))
        if isinstance(node, Multiply) and len(moving(node)) == 2:
            return plain_product(node)
        if isinstance(node, Log) and isinstance(x, Sum) and isinstance(x.args[0], Exp):
            return LogSumExp(as_rows(x.args[0].args[0], x.axes)[0], node.shape)
        if isinstance(node, Log) and isinstance(x, Cosh) and self.for_bounds:  # here nothing cancels far out
            return combine([x.args[0], Logistic(-2 * x.args[0]), Log(Constant(0.5))])
        if is_inverse(node) and isinstance(rest := one_plus(x, 1.0), Exp):
            return Sigmoid(-rest.args[0])
        if isinstance(rest := one_plus(node, -1.0), Sigmoid):
            return Sigmoid(-rest.args[0])
        if (
            self.for_bounds
            and isinstance(node, (Log, Log1p))
            and (split := self.split_logarithm(node)) is not None
        ):
            return split
        if self.for_bounds and isinstance(node, Curve) and (radial := self.as_radial(x)) is not None:
            return node.with_args([radial, *node.args[1:]])
        return None

    def split_logarithm(self, node: Expression) -> Expression | None:
        """log(a / b) = log(a) - log(b), and log(1 + a / b) = log(a + b) - log(b), where b > 0."""
        (x,) = node.args
        ratio = x if isinstance(node, Log1p) else one_plus(x, 1.0)
        product = x if ratio is None else ratio
        if isinstance(product, Multiply) and self.chains.root(product) is product:
            for a, b in (product.args, product.args[::-1]):
                if self.chains.ranges(b).sign() != 1:
                    continue
                if is_inverse(b):
                    above = a if ratio is None else combine([a, b.args[0]])
                    return combine([Log(above), Log(b.args[0])], [1.0, -1.0])
                if ratio is None and not is_inverse(a):
                    return combine([Log(a), Log(b)])
        return None

    def as_radial(self, x: Expression) -> Expression | None:
        """A sum of squares of several nodes as one such sum, of which a chain is a radial function."""
        if not isinstance(x, Combination) or len(moving(x)) < 2 or self.chains.root(x) is not x:
            return None
        pairs = list(zip(x.coefficients, x.args, strict=True))
        squares = [(c, arg) for c, arg in pairs if arg.degree]
        sign = 1.0 if squares[0][0] > 0 else -1.0
        if not all(
            sign * c > 0 and (is_square(a) or (isinstance(a, SumSquares) and not x.shape)) for c, a in squares
        ):
            return None
        parts = [combine([arg.args[0]], [(sign * c) ** 0.5]) for c, arg in squares]
        if x.shape:
            whole: Expression = Sum(
                FixedPower(stack([expand(p, x.shape) for p in parts], -1), 2.0), (x.ndim,)
            )
        else:
            whole = SumSquares(joined(parts))
        coefficients, args = zip(
            (sign, whole), *((c, arg) for c, arg in pairs if not arg.degree), strict=True
        )
        return Combination(args, coefficients, x.shape)


def plain_product(node: Multiply) -> Expression | None:
    """Numbers come out in front; u * pos(u) = pos(u)**2, and u * abs(u) = pos(u)**2 - pos(-u)**2."""
    factors = [
        (a.coefficients[0], a.args[0]) if isinstance(a, Combination) and len(a.args) == 1 else (1.0, a)
        for a in node.args
    ]
    for (c, u), (d, other) in (factors, factors[::-1]):
        if isinstance(kink := bare(other), (Abs, Pos)) and kink.args[0] is u:
            sides = [u, -u] if isinstance(kink, Abs) else [u]
            squares = [FixedPower(Magnitude(Pos(side), flat=True), 2.0) for side in sides]
            return Combination(squares, [c * d, -c * d][: len(sides)], node.shape)
    (c, a), (d, b) = factors
    if node.degree > 2 and c * d < 0:
        return Combination([Multiply(a, b, warn=False)], [c * d], node.shape)
    return None
