"""Infeasible starts, answers on the edge of a domain, and degenerate or badly scaled models."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize_scalar
from scipy.special import logsumexp

import ncmodel as nc
from tests.solvers.fast.interior.solving import solved

forced_or_not = pytest.mark.parametrize("engine", ["interior", None])


@pytest.mark.parametrize("start", [(-2, 3, 1), (-4, 1, 1), (-1.5, 0.1, 5)])
@pytest.mark.parametrize(("a", "b", "engine"), [(1, 1, "interior"), (-1, 0.5, None)])
def test_the_example_of_waechter_and_biegler(start, a, b, engine):
    """Steps that meet the linearised rows and keep the slacks positive converge to an infeasible point.

    Restoration is enough for a > 0. For a < 0 the l1 violation has a local minimum, so it hands over.
    """
    x = nc.Variable(3, bounds=([-np.inf, 0, 0], None), value=np.array(start, float))
    solved(x[0], [x[0] ** 2 + a == x[1], x[0] - b == x[2]], engine=engine, most=500)
    assert x.value == pytest.approx([1, 1 + a, 1 - b], abs=1e-5)


def test_a_start_where_the_linearised_rows_contradict_each_other():
    x = nc.Variable(2, value=[0.0, 0.1])
    solved(nc.sum_squares(x - [2, 0]), [x[0] ** 2 + x[1] ** 2 == 2, x[0] ** 2 == x[1]])
    assert x.value == pytest.approx([1, 1], abs=1e-6)


@forced_or_not
def test_rows_that_clash_are_named(engine):
    x = nc.Variable(4, name="x")
    rows = [x[0] + x[1] >= 3, x[2] + x[3] <= 7, x[0] + 2 * x[1] <= 1, x[1] - x[0] >= 0]
    problem = nc.Problem(nc.minimize(nc.sum_squares(x)), rows)
    problem.solve(engine=engine)
    assert problem.status == "infeasible"
    assert str(rows[2]) in problem.result.message and str(rows[1]) not in problem.result.message


@forced_or_not
def test_an_answer_on_the_edge_of_sqrt(engine):
    x = nc.Variable(3, value=[0.2, 0.3, 0.5])
    problem = solved([3.0, 2, 1] @ nc.sqrt(x), [nc.sum(x) == 1], engine=engine, most=500)
    assert x.value == pytest.approx([0, 0, 1], abs=1e-8) and problem.value == pytest.approx(1, abs=1e-4)


@forced_or_not
def test_an_unstated_domain_holds_like_a_bound(engine):
    x = nc.Variable(2, value=[1.0, 1.0])
    problem = solved(nc.sum(x**1.5) + x[0] - 3 * x[1], engine=engine, most=500)
    assert x.value == pytest.approx([0, 4], abs=1e-4) and problem.value == pytest.approx(-4)


@forced_or_not
@pytest.mark.parametrize("seed", range(4))
def test_least_entropy_is_at_a_vertex(seed, engine):
    p = nc.Variable(7, nonneg=seed % 2 == 0, value=np.random.default_rng(seed).dirichlet(np.ones(7)))
    problem = solved(nc.sum(nc.entr(p)), [nc.sum(p) == 1], engine=engine, most=500)
    assert problem.value == pytest.approx(0, abs=1e-5) and p.value.max() == pytest.approx(1)


@forced_or_not
def test_greatest_entropy_where_rows_force_zeros(engine):
    p = nc.Variable(5)
    rows = [nc.sum(p) == 1, p[0] + 2 * p[1] == 0]
    problem = solved(nc.maximize(nc.sum(nc.entr(p))), rows, engine=engine, most=500)
    assert problem.value == pytest.approx(np.log(3), rel=1e-5)


@forced_or_not
@pytest.mark.parametrize("atom", ["kl_div", "rel_entr"])
def test_users_who_get_nothing_end_at_the_corner(atom, engine):
    """Each rate is w log(1 + g p / w). The last user has both the best gain and the best price."""
    gains, prices = np.array([1.0, 2, 2.5, 6]), np.array([0.5, 1, 1.2, 2])
    p, w = nc.Variable(4, nonneg=True), nc.Variable(4, nonneg=True)
    rates = gains * p - nc.kl_div(w, w + gains * p) if atom == "kl_div" else -nc.rel_entr(w, w + gains * p)
    problem = solved(nc.maximize(prices @ rates), [nc.sum(p) == 1, nc.sum(w) == 3], engine=engine, most=500)
    assert problem.value == pytest.approx(6 * np.log(3), rel=1e-5)
    assert w.value == pytest.approx([0, 0, 0, 3], abs=1e-4)


def test_entropic_risk_does_not_stick_at_the_corner():
    losses = np.random.default_rng(1).standard_t(5, 200) / 100
    t, z, u = nc.Variable(), nc.Variable(nonneg=True), nc.Variable(200)
    rows = [nc.rel_entr(z * np.ones(200), u) <= t - losses, nc.sum(u) <= z]
    best = minimize_scalar(lambda s: np.exp(s) * (logsumexp(losses / np.exp(s)) - np.log(20)), (-6, -4))
    assert solved(t - np.log(20) * z, rows, engine=None, most=500).value == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_divergence_that_reaches_zero_ends_the_solve(seed):
    rng = np.random.default_rng(seed)
    data, fit = rng.random((14, 2)) @ rng.random((2, 10)), nc.Variable((14, 10))
    W, H = (nc.Variable(shape, nonneg=True, value=rng.random(shape)) for shape in [(14, 2), (2, 10)])
    solved(nc.sum(nc.kl_div(data, fit)), [W @ H == fit], engine=None, most=400)
    assert W.value @ H.value == pytest.approx(data, abs=1e-4)


def test_a_length_that_starts_where_its_square_is_flat():
    """The shortest way round a unit disc is two tangents and an arc."""
    n, ends = 60, np.array([[-2.0, 0], [2, 0]])
    path, length = (
        nc.Variable((n + 1, 2), value=np.linspace(*ends, n + 1) + [0, 0.1]),
        nc.Variable(nonneg=True),
    )
    steps = nc.sum(nc.diff(path, axis=0) ** 2, axis=1)
    rows = [path[[0, n]] == ends, n**2 * steps <= length**2, nc.sum(path**2, axis=1) >= 1]
    assert solved(length, rows, engine=None, most=500).value == pytest.approx(12**0.5 + np.pi / 3, rel=1e-3)


def edges_of_grid(side):
    step, identity = np.diff(np.eye(side), axis=0), np.eye(side)
    return np.vstack([np.kron(step, identity), np.kron(identity, step)])


def test_a_degenerate_linear_programme():
    """Lengthen the shortest path across a grid, within a budget. Many paths end equally short."""
    D = edges_of_grid(9)
    m, yields = len(D), np.random.default_rng(0).uniform(0.05, 1, len(D))
    distance, spent = nc.Variable(81), nc.Variable(m, bounds=(0, 3))
    rows = [D @ distance <= yields * spent, -D @ distance <= yields * spent, nc.sum(spent) <= m]
    problem = solved(distance[0] - distance[80], rows, engine=None, most=40)
    A = np.block([[D, -np.diag(yields)], [-D, -np.diag(yields)], [np.zeros(81), np.ones(m)]])
    cost, bounds = np.eye(81 + m)[0] - np.eye(81 + m)[80], [(None, None)] * 81 + [(0, 3)] * m
    assert problem.value == pytest.approx(linprog(cost, A, [0] * 2 * m + [m], bounds=bounds).fun, rel=1e-6)


def test_a_matrix_inequality_written_with_a_slack_matrix():
    """The least metal for which a grid of wires has a time constant of at most 50."""
    cp, D = pytest.importorskip("cvxpy"), edges_of_grid(4)
    loads, leaks = np.random.default_rng(0).uniform(1, 8, 16), np.diag(np.arange(16) < 4) * 1.0

    def model(lib):
        w, S = lib.Variable(len(D), bounds=[0, 1]), lib.Variable((16, 16), PSD=True)
        G = lib.Variable((16, 16), symmetric=True)
        rows = [G == D.T @ lib.diag(w) @ D + leaks, S == 50 * G - lib.diag(abs(D.T) @ w / 2 + loads)]
        return lib.Minimize(lib.sum(w)), rows

    expected = cp.Problem(*model(cp)).solve(cp.CLARABEL)
    assert solved(*model(nc), engine=None, most=100).value == pytest.approx(expected, rel=1e-5)


def test_power_flow_has_the_same_answer_in_megawatts_as_per_unit():
    """In megawatts, admittances near 1000 multiply voltages near 1."""
    rng, D = np.random.default_rng(0), edges_of_grid(3)
    Y = D.T / (rng.uniform(0.01, 0.03, 12) + 1j * rng.uniform(0.05, 0.2, 12)) @ D
    load, sites = rng.uniform(0.1, 0.6, 9), np.eye(9)[:, [0, 4, 8]]

    def cost(unit):
        v, angle = nc.Variable(9, bounds=(0.9, 1.1)), nc.Variable(9)
        p, q = nc.Variable(3, bounds=(0, 2 * unit)), nc.Variable(3, bounds=(-unit, unit))
        P, Q, across = nc.Variable((9, 9)), nc.Variable((9, 9)), angle[:, None] - angle[None]
        c, s = nc.outer(v, v) * nc.cos(across), nc.outer(v, v) * nc.sin(across)
        rows = [P == unit * Y.real * c + unit * Y.imag * s, Q == unit * Y.real * s - unit * Y.imag * c]
        rows += [P.sum(1) == sites @ p - unit * load, Q.sum(1) == sites @ q - unit * load / 3, angle[0] == 0]
        problem = solved([900.0, 1200, 700] @ (p / unit) ** 2, rows, engine=None, most=200)
        V = v.value * np.exp(1j * angle.value)
        made = sites @ (p.value + 1j * q.value) / unit
        assert V * (Y @ V).conj() == pytest.approx(made - load * (1 + 1j / 3), abs=1e-5)
        return problem.value

    assert cost(100.0) == pytest.approx(cost(1.0), rel=1e-5)


def test_the_least_time_is_a_turn_and_a_straight_line():
    """A car at unit speed heads north, and turns with radius 1 towards a line 5 to the west."""
    n, time = 100, nc.Variable(bounds=(0.1, 50), value=1.0)
    heading, x = nc.Variable(n + 1), nc.Variable(n + 1, value=np.full(n + 1, 5.0))
    turn, middle = nc.Variable(n, bounds=(-1, 1)), (heading[1:] + heading[:-1]) / 2
    rows = [nc.diff(heading) == time / n * turn, nc.diff(x) == -time / n * nc.sin(middle)]
    problem = solved(time, [*rows, heading[0] == 0, x[0] == 5, x[n] <= 0], engine=None, most=500)
    assert problem.value == pytest.approx(np.pi / 2 + 4, rel=1e-4)


def test_curvature_below_the_regularisation_of_unpivoted_factors():
    """COPS's catalyst mixing has a singular arc. The value is the published one."""
    pytest.importorskip("feral")
    n, points = 100, (np.polynomial.legendre.leggauss(3)[0] + 1) / 2
    mix, states, rows = nc.Variable((n, 3), bounds=(0, 1), value=np.zeros((n, 3))), [], []
    powers = np.arange(1, 4)[:, None]
    for first in (1.0, 0.0):
        left, terms = nc.Variable(n, value=np.full(n, first)), nc.Variable((n, 3))
        right = left + terms @ (1 / powers[:, 0]) / n
        rows += [left[0] == first, right[:-1] == left[1:]]
        value, rate = left[:, None] + terms @ (points**powers / powers) / n, terms @ points ** (powers - 1)
        states.append((value, rate, right[-1]))
    (a, a_rate, a_end), (b, b_rate, b_end) = states
    rows += [a_rate == mix * (10 * b - a), b_rate == mix * (a - 10 * b) - (1 - mix) * b]
    assert solved(a_end + b_end - 1, rows).value == pytest.approx(-0.0480556, rel=1e-5)


def test_multipliers_far_beyond_the_start():
    """The nearest convex sequence to a concave one is its least-squares line. The multipliers reach 1e5."""
    t = np.linspace(0, 1, 4000)
    x, y = nc.Variable(t.size), np.sqrt(t)
    solved(nc.sum_squares(x - y), [nc.diff(x, 2) >= 0], most=60)
    assert x.value == pytest.approx(np.polyval(np.polyfit(t, y, 1), t), abs=1e-4)


def test_a_nonconvex_model_does_not_jam_on_its_cones():
    """The shortest way round a unit disc is two tangents and an arc, which short chords cut a little."""
    ends = np.array([[-2.0, 0], [2, 0]])
    path = nc.Variable((51, 2), value=np.linspace(*ends, 51) + [0, 0.1])
    steps = nc.norm(nc.diff(path, axis=0), 2, axis=1)
    rows = [path[[0, 50]] == ends, nc.sum(path**2, axis=1) >= 1, steps <= 0.12]
    problem = solved(nc.sum(steps), rows, engine=None, most=600)
    assert problem.value == pytest.approx(2 * np.sqrt(3) + np.pi / 3, rel=1e-3)
