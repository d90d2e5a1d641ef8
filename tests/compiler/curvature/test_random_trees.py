"""On random expressions and domains, no claim of the calculus is refuted by sampling."""

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.compiler import curvature
from ncmodel.compiler.model.domain import Domain
from ncmodel.errors import CurvatureError, DomainError
from tests.compiler.curvature.sampling import Samples, resolved, split

N = 3
CURVES = [
    nc.square, nc.square, nc.exp, nc.log, nc.log1p, nc.sqrt, nc.sin, nc.cos, nc.tan, nc.asin, nc.atan,
    nc.sinh, nc.cosh, nc.tanh, nc.sigmoid, nc.logistic, nc.erf, nc.entr, nc.inv_pos, nc.huber, nc.abs, nc.pos,
    lambda t: t**3, lambda t: t**4, lambda t: t**-1, lambda t: t**-2, lambda t: t**1.5, lambda t: t**2.5,
    lambda t: 2**t, lambda t: nc.log1p(t**2), lambda t: t / (1 + t**2), lambda t: nc.exp(-(t**2)),
    lambda t: nc.sqrt(1 + t**2), lambda t: t * nc.log(t), lambda t: nc.log(1 + nc.exp(t)),
    lambda t: t * abs(t), lambda t: nc.mcp(t, 0.5, 2), lambda t: nc.scad(t, 0.5, 3), lambda t: nc.pos(t) ** 2,
    lambda t: nc.log1p(abs(t)) - abs(t), lambda t: 1 - nc.sigmoid(t), lambda t: nc.sin(t) * nc.cos(2 * t),
]  # fmt: skip
PAIRINGS = [nc.maximum, nc.kl_div, nc.power, np.divide, np.add]
REDUCTIONS = [
    nc.sum, nc.sum, nc.mean, nc.sum_squares, nc.sum_squares, nc.log_sum_exp, nc.prod, nc.norm, nc.max, nc.min,
    nc.norm_inf, lambda v: v[1], lambda v: nc.norm(v, 3), lambda v: nc.sum_largest(v, 1.5),
    lambda v: nc.log(nc.sum(nc.exp(v))), lambda v: nc.log1p(nc.norm(v)) - nc.norm(v),
]  # fmt: skip
OF_MATRICES = [
    nc.sum_squares, nc.trace, nc.normNuc, nc.sigma_max, lambda A: nc.lambda_max(A + A.T),
    lambda A: nc.log_det(A + A.T + 3 * np.eye(N)), lambda A: nc.sum(nc.tanh(nc.eigenvalues(A + A.T))),
    lambda A: nc.sum(nc.log1p(nc.sigma(A)) - nc.sigma(A)), lambda A: nc.exp(-nc.sum_squares(nc.sigma(A))),
]  # fmt: skip


class Trees:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.t, self.x, self.y = nc.Variable(), nc.Variable(N), nc.Variable(N)
        self.Z = nc.Variable((N, N), symmetric=bool(self.rng.integers(2)))
        self.made = {(): [self.t], (N,): [self.x, self.x, self.y], (N, N): [self.Z]}
        self.curves = CURVES[:2] + CURVES[22:24] if seed % 4 == 0 else CURVES  # some are polynomials

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def data(self, shape=()):
        values = self.rng.standard_normal(shape)
        return self.pick([values, np.abs(values), np.round(2 * values) + 0.5, np.round(values) + 1])

    def __call__(self, shape, depth):
        if depth <= 0:
            return self.pick(self.made[shape])

        def below(of=shape):
            return self(of, depth - self.rng.integers(1, 3))

        def curve():
            return self.pick(self.curves)(below())

        square, v = self.data((N, N)), (N,)
        options = [
            curve, curve, curve, curve, lambda: below() + self.data() * below(), lambda: below() + below(),
            lambda: self.data(shape) * below() + self.data(self.pick([(), shape])), lambda: below() * below(),
            lambda: self.pick(PAIRINGS)(below(), below(self.pick([(), shape]))),
        ]  # fmt: skip
        options += {
            (): [lambda: self.pick(REDUCTIONS)(below(v))] * 6 + [
                lambda: below(v) @ below(v), lambda: self.data(v) @ below(v),
                lambda: nc.quad_form(below(v), self.pick([square, square @ square.T])),
                lambda: nc.quad_over_lin(below(v), below()), lambda: self.pick(OF_MATRICES)(below((N, N))),
            ],
            v: [
                lambda: self.pick([square, sp.csr_array(square)]) @ below(), lambda: below() @ square,
                lambda: below()[self.rng.integers(N, size=N)], lambda: nc.cumsum(below()),
                lambda: nc.hstack([below(()), below()[1:]]), lambda: below(()) * self.data(v) + below(),
                lambda: below((N, N)) @ below(), lambda: below() ** self.rng.integers(0, 4, N),
                lambda: self.pick([nc.sum, nc.sum_squares, nc.log_sum_exp, nc.norm])(below((N, N)), axis=0),
            ],
            (N, N): [
                lambda: below() @ below(), lambda: square @ below().T, lambda: nc.outer(below(v), below(v)),
                lambda: nc.diag(below(v)) + below(v),
                lambda: nc.einsum("ij,j,i->ji", below(), below(v), below(v)),
            ],
        }[shape]  # fmt: skip
        node = self.pick(options)()
        if self.rng.random() < 0.5:
            self.made[shape].append(node)
        return node

    def domain(self):
        domain = Domain()
        for x in (self.t, self.x, self.y, self.Z):
            shape = self.pick([(), () if x.symmetric else x.shape])
            lo, width = self.data(shape), 0.1 + np.abs(self.data(shape))
            boxes = [
                (lo, lo + width),
                (-width, width),
                (0 * width, width),
                (width, 2 * width),
                (0, np.inf),
                None,
                1,
            ]
            if (chosen := self.pick(boxes)) is not None and not isinstance(chosen, int):
                domain.boxes[x] = tuple(np.asarray(end, float) for end in chosen)
            elif chosen and x.symmetric and self.rng.random() < 0.5:
                domain.spectra[x] = (float(lo), float(lo + width))
            elif chosen:
                domain.radii[x] = float(np.max(width))
        return domain


def check_saddle(phi, trees, domain):
    in_x = Samples(phi, domain, trees.rng, [trees.y])
    in_y = Samples(phi, domain, trees.rng, [trees.t, trees.x, trees.Z])
    bounds = curvature.saddle_bounds(phi, trees.y, domain)
    in_x.check_hessian(bounds.m, bounds.M, count=3)
    in_y.check_hessian(bounds.concavity, bounds.concavity, count=3)
    if curvature.concavity_in(phi, trees.y, domain) == "proved":
        in_y.check_convex(-1, 15)
    return ["saddle"]


def check_tree(seed):
    """Returns the claims that were made, and so tested."""
    trees = Trees(seed)
    shape = (N,) if seed % 5 == 0 else ()
    tree, domain = trees(shape, trees.rng.integers(2, 5)), trees.domain()
    if seed % 3 == 0:
        tree = tree + 3 * nc.sum_squares(trees.x) + 3 * trees.t**2
    try:
        expr = (split if seed % 7 else resolved)(tree)
    except (CurvatureError, DomainError):
        return []
    if not expr.degree:
        return []
    samples, claims = Samples(expr, domain, trees.rng), []
    samples.check_range(8)
    for sign in (1, -1):
        if expr.degree > 1 and curvature.is_convex(resolved(sign * expr), domain):
            samples.check_convex(sign)
            assert not curvature.refute_convexity(resolved(sign * expr), domain)
            claims.append("convex")
    if not shape:
        m, M, basis = curvature.bound(expr, domain)
        assert m >= 0 and M >= 0 and (basis == "none") == (max(m, M) == np.inf)
        claims += ["bound"] * bool(min(m, M) < np.inf and samples.check_bound(m, M))
        samples.check_hessian(m, M)
        if expr.is_smooth and trees.y in set(samples.variables):
            claims += check_saddle(expr, trees, domain)
    elif expr.is_smooth:
        bounds = curvature.map_bounds(expr, domain, (1.0, 1.0, 1.0, True))
        samples.check_map(bounds)
        samples.check_bound(bounds.m, bounds.M, trees.rng.dirichlet(np.full(N, 0.3)))
        samples.check_hessian(bounds.m, bounds.M, np.eye(N)[seed % N])
        samples.check_hessian(bounds.bend, bounds.bend, np.array([0.6, -0.48, 0.64]))
        claims += ["map"] * (bounds.bend < np.inf)
    return claims


@pytest.mark.parametrize("first", range(0, 100, 50))
def test_no_claim_is_false(first):
    with np.errstate(all="ignore"):
        claims = [claim for seed in range(first, first + 50) for claim in check_tree(seed)]
    assert claims.count("bound") >= 15 and claims.count("convex") >= 8 and {"map", "saddle"} <= set(claims)
