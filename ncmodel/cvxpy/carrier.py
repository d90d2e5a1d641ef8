"""The walk that carries CVXPY's expressions over, and what the rules may ask of it.

CVXPY's own `variables`, `domain` and `value` are avoided: they recurse, and walk a shared node again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.layout import reshape
from ncmodel.atoms.numpy_layout import broadcast_to
from ncmodel.cvxpy.errors import NotCarried
from ncmodel.cvxpy.leaves import Unknown, as_array, required_value, unknown_for
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Named, Parameter

# A rule takes the carrier, CVXPY's atom, and the atom's arguments as our expressions.
Rule = Callable[..., Expression]

BROADCASTING = ("AddExpression", "multiply", "DivExpression")  # their scalars need not be spread out first
WITH_OWN_WALK = ("indicator", "PartialProblem", "perspective", "SymbolicQuadForm")
JUMPS = "it jumps, and ncmodel solves only continuous problems"
REFUSALS = {
    **dict.fromkeys(("ceil", "floor", "length"), JUMPS),
    "sign": f"{JUMPS}. The nonzero entries of x may be counted, as sum(sign(abs(x)) + 1) / 2",
    **dict.fromkeys(("And", "Or", "Not", "Xor"), "it takes boolean variables"),
    "FiniteSet": "it is discrete, and ncmodel solves only continuous problems",
    "OpRelEntrConeQuad": "it is defined by a quadrature; write the model with quantum_rel_entr",
    "SvecPSD": "its layout belongs to one of CVXPY's solvers; write X >> 0",
}
# The asymmetry, relative to the largest entry, that needs no symmetric part; and that which is only rounding.
SYMMETRIC, ROUNDING = 1e-13, 1e-9


def kind_of(item: object) -> str:
    """The name of CVXPY's class. A user's subclass counts as its base, unless it computes something else."""
    for kind in type(item).__mro__:
        if kind.__module__.startswith("cvxpy."):
            return kind.__name__
        if {"numeric", "residual"} & vars(kind).keys():
            break
    return f"{type(item).__module__}.{type(item).__name__}"


def refusal(item: object) -> NotCarried:
    kind = kind_of(item)
    reason = REFUSALS.get(kind, "ncmodel has no rule for it; write it with CVXPY's other atoms")
    return NotCarried(f"CVXPY's {kind} cannot be carried over to ncmodel: {reason}.")


def operands(node: cp.Expression) -> Sequence[cp.Expression]:
    if not node.args or (kind := kind_of(node)) in WITH_OWN_WALK:
        return ()
    if kind in BROADCASTING:
        return [arg.args[0] if kind_of(arg) == "Promote" else arg for arg in node.args]
    arguments: Sequence[cp.Expression] = node.args
    return arguments


def upward(roots: Sequence[cp.Expression], done: Mapping[int, object]) -> list[cp.Expression]:
    """The nodes that are not done, operands first."""
    order: list[cp.Expression] = []
    seen: set[int] = set()
    stack: list[tuple[cp.Expression, Iterator[cp.Expression]]] = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if id(node) not in seen and id(node) not in done:
                seen.add(id(node))
                stack.append((node, iter(operands(node))))
                break
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def fitted(x: Expression, shape: Shape) -> Expression:
    """CVXPY's shapes differ from NumPy's only by axes of length 1, and by scalars that were not spread."""
    if x.shape == shape:
        return x
    return reshape(x, shape) if x.size == np.prod(shape) else broadcast_to(x, shape)


class Carrier:
    def __init__(self, rules: Mapping[str, Rule], nlp: bool) -> None:
        self.rules, self.nlp = rules, nlp
        self.done: dict[int, tuple[cp.Expression, Expression]] = {}  # holding the node keeps its id taken
        self.unknowns: dict[int, Unknown] = {}  # by CVXPY's id, which a copied variable keeps
        self.parameters: dict[int, tuple[cp.Expression, Parameter]] = {}
        self.settings: list[tuple[cp.Expression, Array]] = []  # parameters on which the form depends
        self.implied: list[Constraint] = []  # by the atoms and attributes
        self.odd_powers: list[Constraint] = []  # those of `implied` that nlp=True would drop
        self.only_bounded: list[str] = []  # the atoms that became a bound, which is exact in a DCP problem
        self.symmetric_parameters: set[Expression] = set()
        self.samples: dict[Expression, Any] = {}
        self.judged: dict[int, object] = {}
        self.rng = np.random.default_rng(0)

    def __call__(self, root: cp.Expression) -> Expression:
        done = self.done
        for node in upward([root], done):
            if id(node) not in done:  # a rule may have walked ahead
                args = [done[id(arg)][1] for arg in operands(node)]
                done[id(node)] = node, self.applied(node, args) if node.args else self.leaf(node)
        return done[id(root)][1]

    def applied(self, node: cp.Expression, args: Sequence[Expression]) -> Expression:
        if 0 in node.shape or (args and not any(arg.size for arg in args)):
            return Constant(
                node.numeric([np.zeros(a.shape) for a in args]) if node.size else np.zeros(node.shape)
            )
        if (rule := self.rules.get(kind_of(node))) is not None:
            return fitted(rule(self, node, *args), node.shape)
        if any(arg.degree for arg in args):
            raise refusal(node)
        return self.parameter(node, id(node), kind_of(node))  # data, which CVXPY works out

    def leaf(self, leaf: cp.Expression) -> Expression:
        if 0 in leaf.shape:
            return Constant(np.zeros(leaf.shape))
        if isinstance(leaf, cp.Constant):
            return Constant(leaf.value)
        if isinstance(leaf, cp.Parameter):
            return self.parameter(leaf, leaf.id, leaf.name())
        if not isinstance(leaf, cp.Variable):
            return self.applied(leaf, [])
        if leaf.id not in self.unknowns:
            self.unknowns[leaf.id] = unknown = unknown_for(leaf, self)
            self.implied += unknown.constraints
        return self.unknowns[leaf.id].node

    def parameter(self, source: cp.Expression, key: int, name: str) -> Parameter:
        """CVXPY has checked the value against the attributes, by its own tolerances."""
        if key not in self.parameters:
            self.parameters[key] = source, Parameter(source.shape, name, complex=source.is_complex())
            if source.is_hermitian():
                self.symmetric_parameters.add(self.parameters[key][1])
        return self.parameters[key][1]

    def setting(self, source: cp.Expression) -> Array:
        """Numbers that decide the model's form. If they change, it is carried over again."""
        self.settings.append((source, as_array(required_value(source)).copy()))
        return self.settings[-1][1]

    def judge(self, root: cp.Expression) -> cp.Expression:
        """The root, once CVXPY has cached each node's sign and curvature, so that asking does not recurse."""
        for node in upward([root], self.judged):
            self.judged[id(node)] = [node.is_constant(), node.sign, node.is_convex(), node.is_concave()]
        return root

    def sample(self, root: Expression) -> Array:
        """The value at one random point, which all the matrices of a problem share."""
        samples = self.samples
        with np.errstate(all="ignore"):
            for node in walk([root], samples.__contains__):
                if node in samples:
                    continue
                if isinstance(node, Named):
                    re, im = self.rng.uniform(0.1, 0.9, (2, *node.shape))
                    drawn = node.structured(re + 1j * im if node.complex_valued else re)
                    is_declared = node in self.symmetric_parameters and node.ndim > 1
                    samples[node] = (drawn + drawn.mT.conj()) / 2 if is_declared else drawn
                else:
                    value = None if node.opaque else node.evaluate_data(*map(samples.__getitem__, node.args))
                    samples[node] = np.full(node.shape, np.nan) if value is None else value
        return as_array(samples[root])

    def symmetric_part(self, X: Expression, enforce: bool = False) -> Expression:
        """Hermitian if X is complex. With `enforce`, X must equal it, as CVXPY asks before eigenvalues."""
        value = self.sample(X)
        gaps, size = np.abs(value - value.T.conj()), np.abs(value).max()
        if (gaps <= SYMMETRIC * size).all():
            return X
        rows, columns = np.nonzero(np.triu(~(gaps <= ROUNDING * size)))
        mirrored = X.H if X.complex_valued else X.T
        if enforce and rows.size:
            self.implied.append(X[rows, columns] == mirrored[rows, columns])
        part: Expression = (X + mirrored) / 2
        return part
