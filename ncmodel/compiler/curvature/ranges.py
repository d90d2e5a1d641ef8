"""The range of every entry of a node, and a bound on its norm, over a domain."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import EPS, Shape, length
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.layout import Transpose
from ncmodel.atoms.products import MatMul
from ncmodel.compiler.model.domain import Domain
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.interval import WHOLE, Interval, scaled
from ncmodel.expressions.interval_maps import range_of_data
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.linalg.extremes import EXACT_UP_TO, largest_eigenvalue, operator_norm


class Held(Expression):
    """Stands for a node that is held fixed, somewhere in its range."""

    has_parameters = True

    def __init__(self, shape: Shape, bounds: Interval, reach: float = math.inf) -> None:
        self.shape, self.bounds, self.reach = shape, bounds, reach

    def evaluate_data(self, *args: Any) -> Any:
        return np.zeros(self.shape)


def moving(node: Expression) -> list[int]:
    """The places of the arguments that hold variables."""
    return [k for k, arg in enumerate(node.args) if arg.degree]


def compact(end: Any) -> Any:
    """One number if all entries are equal."""
    array = np.asarray(end, float)
    same = array.size and (not any(array.strides) or array.min() == array.max())
    return array.flat[0] if same else array


class Ranges:
    """With `certain`, no bound rests on a random start."""

    def __init__(self, domain: Domain, certain: bool = False) -> None:
        self.domain, self.certain = domain, certain
        self.spans: dict[Expression, Interval] = {}
        self.radii: dict[Expression, float] = {}
        self.gains: dict[Expression, float] = {}
        self.sharpen: Callable[[Expression], Interval] = lambda node: WHOLE
        self.computed = False  # an eigenvalue has entered some bound

    def __call__(self, node: Expression) -> Interval:
        if node not in self.spans:
            for part in walk([node], lambda part: part in self.spans or part.opaque):
                if part not in self.spans:
                    self.spans[part] = self.span(part)
        return self.spans[node]

    def known(self, args: Iterable[Expression]) -> Arguments:
        return Arguments(self, tuple(args))

    def span(self, node: Expression) -> Interval:
        if isinstance(node, Constant):
            return range_of_data(node.data)
        if isinstance(node, Variable):
            box, reach = self.domain.boxes.get(node), self.domain.radii.get(node, math.inf)
            lower, upper = self.domain.spectra.get(node, (-math.inf, math.inf))
            reach = min(reach, max(-lower, upper))
            return (WHOLE if box is None else Interval(*map(compact, box))) & Interval(-reach, reach)
        if isinstance(node, Held):
            return node.bounds
        if not isinstance(node, Atom) or node.opaque:
            return WHOLE
        span = node.span(self.known(node.args))
        if self.domain.radii and isinstance(node, MatMul):
            for k, other in enumerate(node.args[::-1]):
                if isinstance(other, Constant) and math.isfinite(reach := self.radius(node.args[k])):
                    lengths = Interval(0.0, factor_lengths(node, 1 - k)) * reach
                    span &= lengths | -lengths
        return span & self.sharpen(node)

    def radius(self, node: Expression) -> float:
        if node not in self.radii:
            self(node)
            for part in walk([node], lambda part: part in self.radii or part.opaque):
                if part not in self.radii:
                    self.radii[part] = self.reach(part)
        return self.radii[node]

    def reach(self, node: Expression) -> float:
        if isinstance(node, Constant):
            data = node.data.data if sp.issparse(node.data) else node.data
            return math.inf if is_operator(data) else length(data) * (1 + data.size * EPS)
        own = node.reach if isinstance(node, Held) else math.inf
        if isinstance(node, Variable):
            lower, upper = self.domain.spectra.get(node, (-math.inf, math.inf))
            by_spectrum = scaled(max(-lower, upper), node.size**0.25)
            own = min(self.domain.radii.get(node, math.inf), by_spectrum)
        elif isinstance(node, Atom) and not node.opaque:
            inputs = [arg for arg in node.args if not isinstance(arg, Constant)]
            if not inputs or any(math.isfinite(self.radii[arg]) for arg in inputs):
                own = node.radius(self.known(node.args))
        return min(own, self(node).length(node.shape))

    def norm(self, node: Expression) -> float:
        """A bound on the largest singular value."""
        if isinstance(node, Transpose) and node.ndim == 2:
            node = node.args[0]
        if isinstance(node, Variable) and node in self.domain.spectra:
            return min(max(map(abs, self.domain.spectra[node])), self.radius(node))
        if (
            not isinstance(node, Constant)
            or node.ndim < 2
            or (self.certain and min(node.shape) > EXACT_UP_TO)
        ):
            return self.radius(node)
        return self.remembered("norm", [node], lambda: operator_norm(node.data))

    def remembered(self, name: Hashable, nodes: Sequence[Expression], compute: Callable[[], float]) -> float:
        """An eigenvalue bound, computed once for a domain. The memo keeps the nodes, and so their ids."""
        key, memo, self.computed = (name, *map(id, nodes)), self.domain.memo, True
        if key not in memo or any(a is not b for a, b in zip(memo[key][1], nodes, strict=True)):
            memo[key] = compute(), nodes
        return float(memo[key][0])

    def eigenvalues(self, node: Expression) -> Interval:
        """Of the symmetric part; Weyl's inequalities open a sum."""
        if isinstance(node, Combination) and all(arg.shape == node.shape for arg in node.args):
            parts = map(Interval.__mul__, map(self.own_eigenvalues, node.args), node.coefficients)
            return sum(parts, Interval(0.0, 0.0))
        return self.own_eigenvalues(node)

    def own_eigenvalues(self, node: Expression) -> Interval:
        size = node.shape[0]
        if isinstance(node, Constant) and size <= 5 * EXACT_UP_TO:
            matrix, self.computed = dense(node.data), True
            values = np.linalg.eigvalsh((matrix + matrix.T) / 2)
            diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
            margin = 0.0 if diagonal else 4 * (size + 4) * EPS * np.abs(values).max()
            return Interval(values[0] - margin, values[-1] + margin)
        if isinstance(node, Constant) and not self.certain:
            data, transposed, self.computed = node.data, node.transposed, True
            ends = (largest_eigenvalue(lambda v: s * (data @ v + transposed @ v), size) for s in (-0.5, 0.5))
            return Interval(-next(ends), next(ends))
        bounds = Interval(-self.norm(node), self.norm(node))
        if isinstance(node, Variable) and node in self.domain.spectra:
            bounds &= Interval(*self.domain.spectra[node])
        return bounds

    def gain(self, node: Expression) -> float:
        """A Lipschitz constant in the variables, by the chain rule."""
        for part in walk([node], lambda part: part in self.gains or part.opaque or not part.degree):
            if part in self.gains:
                continue
            if isinstance(part, Atom) and part.degree:
                known = self.known(part.args)
                terms = (scaled(part.gain(k, known), self.gains[part.args[k]]) for k in moving(part))
                self.gains[part] = math.inf if part.opaque else sum(terms)
            else:
                self.gains[part] = float(bool(part.degree))
        return self.gains[node]


def factor_lengths(node: MatMul, k: int) -> Any:
    """For each entry of a product, the norm of the row or column of its constant factor k that makes it."""
    factor = node.args[k]
    assert isinstance(factor, Constant)
    data, axis = factor.data, 0 if k else factor.ndim - 1
    if is_operator(data):
        return np.float64(operator_norm(data))
    squares = data.multiply(data) if sp.issparse(data) else data * data
    lengths = np.sqrt(squares.sum(axis)) * (1 + data.shape[axis] * EPS)
    return lengths[:, None] if not k and node.ndim == 2 else lengths


class Arguments:
    """The facts that an atom's rules may ask for."""

    def __init__(self, ranges: Ranges, args: tuple[Expression, ...]) -> None:
        self.ranges, self.args = ranges, args

    def __getitem__(self, k: int) -> Interval:
        return self.ranges(self.args[k])

    def radius(self, k: int) -> float:
        return self.ranges.radius(self.args[k])

    def norm(self, k: int) -> float:
        return self.ranges.norm(self.args[k])

    def eigenvalues(self, k: int) -> Interval:
        return self.ranges.eigenvalues(self.args[k])
