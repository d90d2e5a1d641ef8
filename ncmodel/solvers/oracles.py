"""A problem as the methods see it: plain functions of one flat vector.

    minimise  f(x) + h(x) + sum_j outer_j(g_j(x)) + sum_k max over y in Y_k of phi_k(x, y)

A constraint, a lifted term and a maximum that is linear in y are all a `Coupling`: a prox-friendly
function of a smooth map.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ncmodel.arrays import Array, unmasked
from ncmodel.proximal.base import ProxFunction
from ncmodel.solvers.hessians import Hessian
from ncmodel.solvers.manifolds import Manifold

NO_MAPS = np.empty(0)  # g(x), where nothing is coupled


class Linearization(Protocol):
    """f and g at one point. It outlives later evaluations. Outside the domain, `value` is not finite."""

    @property
    def value(self) -> float:
        """f(x)."""

    @property
    def maps(self) -> Array:
        """g(x): the maps of all couplings, end to end."""

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        """The gradient of weight * f + <multipliers, g>, as a new array."""

    def pushforward(self, direction: Array) -> Array:
        """g'(x) applied to a direction."""


class HessianParts(NamedTuple):
    """A Hessian as a sparse matrix plus factors^T diag(weights) factors, in CSR with fixed patterns."""

    upper: Any  # the upper triangle
    factors: Any  # long rows, whose squares would be dense
    weights: Array


class Work(NamedTuple):
    """Estimates from sizes, not from a clock, so that a solve repeats exactly."""

    gradient: float  # microseconds
    dense: float  # the multiplications in products with dense matrices
    sparse: float  # about the number of other entries in the Jacobians
    is_opaque: bool  # a term is a black box, whose Hessian takes two gradients for each variable


class Expansion(Protocol):
    """f and g at one point, with their derivatives as matrices. Each is worked out when it is asked for."""

    @property
    def value(self) -> float: ...

    @property
    def maps(self) -> Array: ...

    def gradient(self) -> Array:
        """Of f."""

    def jacobian(self) -> Any:
        """Of g: a dense array, or a CSR array with the same pattern at every point. Do not change it."""

    def hessian(self, weight: float, multipliers: Array | None) -> Any:
        """Of weight * f + <multipliers, g>, both triangles: dense, or CSR with one pattern likewise."""


class Derivatives(Protocol):
    def __call__(self, x: Array) -> Expansion: ...


@runtime_checkable
class Extension(Derivatives, Protocol):
    """Derivatives in x followed by more variables. As many more maps follow g, and define them by being 0."""

    def extended(self, x: Array) -> Array: ...


@dataclass(frozen=True)
class Coupling:
    """outer(g(x)[rows]). Its certificate is a pair (p, q) with p in the subdifferential of outer at g - q.

    For a constraint `outer` is an indicator, and for a maximum the `SupportFunction` of the set of y.
    |q| counts towards `max_residual` for a maximum, and towards `feasibility` otherwise.
    """

    name: str
    kind: Literal["constraint", "lifted", "max"]
    outer: ProxFunction
    rows: slice
    affine: bool = False
    convex: Callable[[], bool] = lambda: False  # whether outer(g(x)) is proved convex; may be slow
    matrix: Callable[[], Any] = lambda: None  # the dense or sparse Jacobian of an affine map, if it is cheap
    row_name: Callable[[int], str] | None = None  # where several constraints were merged: the owner of a row
    is_domain: bool = False  # it says g >= 0 for the arguments of atoms, which have no value otherwise


@dataclass(frozen=True)
class Saddle:
    """max over y in `domain` of phi(x, y), with phi concave in y."""

    name: str
    at: Callable[[Array], Callable[[Array], tuple[float, Array]]]  # x -> (y -> phi and its y-gradient)
    gradient: Callable[[Array, Array], tuple[float, Array]]  # (x, y) -> phi and its x-gradient
    domain: ProxFunction
    start: Array


@dataclass(frozen=True)
class MapBounds:
    """Bounds over dom h for one coupling or saddle. An unknown bound is infinite."""

    size: float = math.inf  # B0 = sup |g|
    slope: float = math.inf  # B1 = sup |g'|; for a maximum this is Ly
    bend: float = math.inf  # Lg, the Lipschitz constant of g'
    m: float = math.inf  # for a maximum or a lifted term: the curvature in x, for every y; Lx = max(m, M)
    M: float = math.inf
    concavity: float = math.inf  # for a saddle: the Lipschitz constant of the y-gradient in y


@dataclass(frozen=True)
class Constants:
    """What the static and relaxed variants must know. `unbounded` names the terms with no finite (m, M)."""

    m: float = math.inf
    M: float = math.inf
    couplings: Sequence[MapBounds] = ()
    saddles: Sequence[MapBounds] = ()
    everywhere: bool = False  # the bounds on curvature hold outside dom h too
    unbounded: Sequence[str] = ()


@dataclass(frozen=True)
class LeastSquares:
    """The part sum(weights * r(x)**2) of f, with weights >= 0; `whole` says that f has no other curvature."""

    rows: int
    weights: Array
    linearize: Callable[[Array], tuple[Array, Array]]  # x -> r and its dense Jacobian
    whole: bool


@dataclass(frozen=True)
class FewSquares:
    """f = rest + sum(weights * r(x)**2), with weights > 0 and an affine r that is shorter than x."""

    evaluate: Callable[[Array], Linearization]  # `value` is the rest, and `maps` is r
    weights: Array
    matrix: Any  # the Jacobian of r, dense or sparse
    hessian_product: Callable[[Array, float, Array | None], Callable[[Array], Array]] | None = (
        None  # as below
    )


class LinearModel(Protocol):
    """f as a sum of losses, each of which treats the rows of one affine map apart, as in regression."""

    @property
    def is_quadratic(self) -> bool: ...

    @property
    def saturates(self) -> bool:
        """Whether a loss of the data levels off, so that a long step from afar may land on a plateau."""

    @property
    def product_cost(self) -> float:
        """Of a gradient, in microseconds."""

    def __call__(self, x: Array) -> Linearization: ...

    def hessian(self, x: Array) -> Hessian: ...

    def restricted(self, index: Array) -> LinearModel:
        """f in the entries `index` alone, the others being 0."""


@dataclass(frozen=True)
class OnManifold:
    """The couplings say only that x is on the manifold. There row i rises by slopes[i] along normals[i]."""

    manifold: Manifold
    normals: Array
    slopes: Array
    objective: Composite  # f and h alone
    kinks: tuple[Array, Array] | None = None  # the slopes of h left and right of 0, where it acts on a sphere


@dataclass(frozen=True)
class Facts:
    """What only the compiler can prove, over all of dom h. Each answer may be slow."""

    objective_floor: Callable[[], float] = lambda: -math.inf
    floor: Callable[[Array], float] = lambda weights: -math.inf  # of <weights, g>
    is_convex: Callable[[Array], bool] = lambda weights: False  # likewise


NO_FACTS = Facts()


@dataclass(frozen=True)
class Composite:
    evaluate: Callable[[Array], Linearization]
    h: ProxFunction
    couplings: Sequence[Coupling] = ()
    saddles: Sequence[Saddle] = ()
    constants: Callable[[], Constants] = Constants  # may be slow: the fast variant never calls it
    least_squares: Callable[[], LeastSquares | None] = lambda: None
    convex: Callable[[], bool] = lambda: False  # whether the whole problem is proved convex; may be slow
    # The same problem in the entries `index` alone, the others being 0, where that is cheaper to evaluate.
    restrict: Callable[[Array], Composite] | None = None
    # The affine maps under the terms of f, as one dense matrix. It is accepted, but no engine reads it.
    design: Callable[[], Array | None] = lambda: None
    few_squares: Callable[[], FewSquares | None] = lambda: None  # only with nothing coupled; may be slow
    entry_name: Callable[[int], str] = lambda index: f"x[{index}]"
    # Averages the entries of a vector that a symmetric variable ties together; None if there are none.
    symmetrize: Callable[[Array], Array] | None = None
    # (x, weight, multipliers) -> (d -> the Hessian of weight * f + <multipliers, g> at x, times d).
    hessian_product: Callable[[Array, float, Array | None], Callable[[Array], Array]] | None = None
    # The Jacobian and the Hessian as matrices; None if they would not fit. The first call may be slow.
    derivatives: Callable[[], Derivatives | None] = lambda: None
    on_manifold: OnManifold | None = None
    facts: Facts = NO_FACTS
    work: Callable[[], Work | None] = lambda: None
    quadratic: bool = False  # f is a polynomial of degree at most 2
    has_open_edges: Callable[[], bool] = lambda: False  # the answer may be on the edge of an atom's domain
    # For the interior engine: the same problem with the domains of its atoms as one more coupling. Its
    # `derivatives` may keep long rows of the Hessian as factors, and may be those of an `Extension`.
    with_domains: Callable[[], Composite | None] = lambda: None
    # Only with nothing coupled. Each call gives a new one, which keeps its Gram matrices for one solve.
    linear_model: Callable[[], LinearModel | None] = lambda: None
    # Where an engine may keep what suits the same model at other parameter values, by the engine's name.
    lasting: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def prepared(self) -> dict[str, object]:
        """What an engine has worked out for this problem, whatever the start, by the engine's name."""
        return {}

    @property
    def rows(self) -> int:
        return self.couplings[-1].rows.stop if self.couplings else 0


@dataclass(frozen=True)
class PlainLinearization:
    value: float
    gradient: Array
    maps: Array
    jacobian: Any

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        gradient = weight * self.gradient
        if multipliers is not None and multipliers.size:
            gradient += self.jacobian.T @ multipliers
        return gradient

    def pushforward(self, direction: Array) -> Array:
        return np.asarray(self.jacobian @ direction)


def from_functions(
    value_and_gradient: Callable[[Array], tuple[float, Array]],
    maps_and_jacobian: Callable[[Array], tuple[Array, Any]] | None = None,
) -> Callable[[Array], Linearization]:
    """`Composite.evaluate` from plain functions. The Jacobian is a matrix or a `LinearOperator`."""

    def evaluate(x: Array) -> Linearization:
        value, gradient = value_and_gradient(x)
        maps, jacobian = maps_and_jacobian(x) if maps_and_jacobian else (np.empty(0), np.empty((0, x.size)))
        return PlainLinearization(
            float(value), np.asarray(unmasked(gradient), float), np.asarray(unmasked(maps), float), jacobian
        )

    return evaluate
