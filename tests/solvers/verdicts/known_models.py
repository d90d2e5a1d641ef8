"""Seeded models whose status and value are known by construction.

`python -m tests.solvers.verdicts.known_models` solves 5000 in every variant. It fails if a status is false,
or if `fast` reaches under 97% of the verdicts.
"""

import argparse
import math
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

import ncmodel as nc

VARIANTS = ("fast", "static", "relaxed")
# The error allowed in a value, as a share of it or of the model's unit. Penalty methods aim lower.
ACCURACY = {"fast": 1e-5, "static": 2e-3, "relaxed": 2e-3}


class Known(NamedTuple):
    objective: object  # to be minimised; it has no stationary point but its minima
    constraints: list
    value: float  # inf if it is infeasible, and -inf if it is unbounded
    unit: float = 0.0  # stands for a value of 0
    clash: tuple = ()  # the constraints without any of which it is feasible


def power(rng, low, high):
    return 10 ** rng.uniform(low, high)


def rotation(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def remote_square(rng):
    n, distance, factor = rng.integers(1, 7), power(rng, -12, 12), power(rng, -6, 6)
    A, centre = rotation(rng, n) * 10 ** rng.uniform(-1, 1, n), distance * rng.standard_normal(n)
    x, size = nc.Variable(n), factor * np.sum((A @ centre) ** 2)
    least = size * rng.choice([0.0, 1e-3, -1.0])
    unit = max(1e-3 * min(size, 1.0), 1e-20 * size)
    return Known(factor * nc.sum_squares(A @ (x - centre)) + least, [], least, unit)


def uneven_columns(rng):
    n = rng.integers(2, 6)
    centre = 10 ** rng.uniform(-12, 12, n) * rng.choice([-1, 1], n)
    return Known(nc.sum_squares(nc.Variable(n) / centre - 1) + 1, [], 1.0)


def faint_slope(rng):
    """A stiff square hides the slope of a direction along which the answer lies far off."""
    width, steep = power(rng, 0, 8), power(rng, 0, 5)
    if rng.random() < 0.5:
        x = nc.Variable(2, bounds=(-width - 1, width + 1))
        return Known(steep * (x[0] - 1) ** 2 + x[1] / (width + 1), [], -1.0)
    y = rotation(rng, 2) @ nc.Variable(2)
    return Known(steep * (y[0] - 1) ** 2 + (y[1] / width**0.5 - 1) ** 2 + 1, [], 1.0)


def remote_bound(rng):
    n, distance = rng.integers(1, 5), power(rng, -12, 12)
    cost, top = power(rng, -6, 6) * rng.uniform(0.5, 2, n), distance * rng.uniform(0.5, 2, n)
    x = nc.Variable(n, nonneg=True)
    if rng.random() < 0.5:
        return Known(-cost @ x, [x <= top], -cost @ top)
    return Known(-cost @ x, [(1 / top) @ x <= 1], -np.max(cost * top))


def flat_start(rng):
    n, kind, height = rng.integers(1, 4), rng.integers(4), power(rng, -6, 6)
    x, centre = nc.Variable(n), rotation(rng, n)[0]
    if kind == 0:
        return Known(-height * nc.exp(-nc.sum_squares(x - rng.uniform(3, 15) * centre)), [], -height)
    if kind == 1:
        return Known(-height / (1 + nc.sum_squares(x - power(rng, 0, 8) * centre)), [], -height)
    if kind == 2:
        return Known(height * nc.sqrt(1 + nc.sum_squares(x - power(rng, 0, 12) * centre)), [], height)
    n = rng.integers(3, 11)
    y = nc.Variable(n, bounds=(0, 1), value=rng.uniform(0.01, 0.1, n))
    return Known(-height * nc.prod(y), [nc.sum(y) <= n / 2], -height * 0.5**n)


def steep_start(rng):
    n, kind, factor = rng.integers(1, 5), rng.integers(4), power(rng, -3, 3)
    centre, turn = rng.standard_normal(n), rotation(rng, n)
    reach = (rng.uniform(2, 12), rng.uniform(10, 200), power(rng, 1, 10), rng.uniform(2, 8))[kind]
    x = nc.Variable(n, value=centre + reach * rotation(rng, n)[0])
    y = turn @ (x - centre)
    if kind == 3:  # the constraint keeps the answer on the slope
        edge = rng.uniform(1, 4)
        return Known(factor * nc.sum(nc.exp(y**2)), [y[0] >= edge], factor * (math.exp(edge**2) + n - 1))
    terms = (nc.exp(y**2), (nc.exp(y) + nc.exp(-y)) / 2, y**4 + y**2 + 1)[kind]
    return Known(factor * nc.sum(terms), [], factor * n)


def start_on_an_edge(rng):
    n, kind = rng.integers(1, 5), rng.integers(5)
    a = power(rng, -4, 4) * rng.uniform(0.5, 2, n)
    x = nc.Variable(n, nonneg=True, value=np.full(n, rng.choice([0.0, 1e-12, 1e-60])))
    if kind == 0:
        return Known(nc.sum(x / a - nc.log(x / a)), [], float(n))
    if kind == 1:
        return Known(nc.sum(x - 2 * nc.sqrt(a * x)), [], -a.sum())
    if kind == 2:
        return Known(nc.sum(-nc.entr(x) - (1 + np.log(a)) * x), [], -a.sum())
    if kind == 3:
        return Known(nc.sum(a / x + x / a), [], 2.0 * n)
    return Known(-nc.sum(nc.sqrt(x)), [a @ x <= 1], -math.sqrt(np.sum(1 / a)))


def start_at_the_answer(rng):
    n, factor = rng.integers(1, 7), power(rng, -6, 6)
    centre, weight = power(rng, -6, 6) * rng.standard_normal(n), 0.0
    if rng.random() < 0.5:
        weight = np.abs(centre).mean()
    answer = np.sign(centre) * np.maximum(np.abs(centre) - weight, 0)
    x = nc.Variable(n, value=answer * (1 + rng.choice([0.0, 1e-15, 1e-10])))
    least = np.sum((answer - centre) ** 2) / 2 + weight * np.abs(answer).sum()
    objective = nc.sum_squares(x - centre) / 2 + weight * nc.norm1(x)
    return Known(factor * objective, [], factor * least, 1e-10 * factor * centre @ centre)


def answer_at_zero(rng):
    n, factor, size = rng.integers(1, 7), power(rng, -6, 6), power(rng, -6, 0)
    x = nc.Variable(n, bounds=(-1.2, 1.2), value=size * rng.uniform(0.1, 1, n))
    objective = (nc.sum_squares(x), nc.sum(x**4), nc.sin(x) @ nc.sin(x), nc.sum(nc.log1p(x**2)))[
        rng.integers(4)
    ]
    return Known(factor * objective, [], 0.0, min(factor * objective.value, 1.0) * 1e-2)


def thin_set(rng):
    n, kind, width = rng.integers(2, 5), rng.integers(4), power(rng, -9, -1)
    x, turn = nc.Variable(n), rotation(rng, n)
    y = turn @ x
    if kind == 0:  # a slab
        level = power(rng, -2, 4)
        return Known(nc.sum_squares(x), [y[0] >= level, y[0] <= level * (1 + width)], level**2)
    if kind == 1:  # a lens
        shift = (1 - width**0.5) * turn[0]
        balls = [nc.sum_squares(x - shift) <= 1, nc.sum_squares(x + shift) <= 1]
        return Known(y[1] + 1, balls, 1 - math.sqrt(1 - shift @ shift))
    if kind == 2:  # a wedge whose tip is far off
        slope = width**0.5
        return Known(y[0], [y[1] >= 1 - slope * y[0], y[1] <= 0], 1 / slope)
    return Known(nc.sum_squares(x - 2 * turn[0]), [y[0] <= 1, y[0] >= 1], 1.0)


def remote_epigraph(rng):
    x, kind = nc.Variable(2, nonneg=bool(rng.integers(2))), rng.integers(3)
    edge = (power(rng, -2, 6), power(rng, 0, 3), rng.uniform(1, 27))[kind]
    curve, least = ((x[0] ** 2, edge**2), (x[0] ** 4, edge**4), (nc.exp(x[0]), math.exp(min(edge, 27))))[kind]
    return Known(x[1], [x[0] >= edge, x[1] >= curve], least)


def scaled_programme(rng):
    """A linear or quadratic programme, built from its optimality conditions."""
    n = rng.integers(2, 7)
    A, answer = rng.standard_normal((2 * n, n)), rng.standard_normal(n)
    A[:n] = rotation(rng, n)
    prices, slack = np.r_[rng.uniform(0.5, 2, n), np.zeros(n)], np.r_[np.zeros(n), rng.uniform(0.5, 2, n)]
    rows, columns, factor = 10 ** rng.uniform(-3, 3, 2 * n), 10 ** rng.uniform(-2, 2, n), power(rng, -6, 6)
    y = nc.Variable(n) / (columns * power(rng, -6, 6))
    objective = -(prices @ A) @ (y - answer) + 1
    if rng.random() < 0.5:
        objective += nc.sum_squares(y - answer)
    return Known(factor * objective, [(rows[:, None] * A) @ y <= rows * (A @ answer + slack)], factor)


def ray(rng, cap=math.inf):
    """With a cap on the way out, the ray is a false one."""
    n, kind, factor = rng.integers(2, 6), rng.integers(4), power(rng, -6, 6)
    x, turn = nc.Variable(n), rotation(rng, n)
    y = turn @ x
    limits = [y[0] <= cap] if cap < math.inf else []
    if kind == 0:
        return Known(-factor * y[0], [*limits, turn[1:] @ x == rng.standard_normal(n - 1)], -factor * cap)
    if kind == 1:
        A = rng.standard_normal((2 * n, n))
        A[:, 0] = -np.abs(A[:, 0])
        return Known(-factor * y[0], [*limits, A @ y <= rng.uniform(0.1, 1, 2 * n)], -factor * cap)
    if kind == 2:
        return Known(factor * (nc.sum_squares(y[1:] - 1) - y[0]), limits, -factor * cap)
    return Known(-factor * y[0], [*limits, nc.norm(y[1:]) <= y[0] + 1], -factor * cap)


def false_ray(rng):
    return ray(rng, power(rng, 2, 12))


def curve_or_pole(rng):
    kind, factor, a = rng.integers(8), power(rng, -4, 4), rng.uniform(0.5, 2)
    x = nc.Variable(2, value=rng.uniform(2.5, 4, 2))
    bowl = (x[1] - a) ** 2
    objective, limits = (
        (-x[0], [x[1] >= a * x[0] ** 2]),
        (bowl - nc.log(x[0]), []),
        (bowl - nc.sqrt(x[0]), []),
        (bowl - nc.exp(a * x[0]), []),
        (bowl - a * x[0] ** 2, []),
        (bowl + nc.log(x[0]), [x[0] >= 0]),
        (bowl + nc.log(x[0] - a), []),
        (-x[0] * x[1], [x[0] >= a * x[1], x >= 1]),
    )[kind]
    return Known(factor * objective, limits, -math.inf)


def fading_slope(rng):
    """The infimum is finite, and not attained."""
    x, factor = nc.Variable(value=2.0), power(rng, -4, 4)
    term = (1 / x, nc.exp(-x), x ** -rng.uniform(0.7, 2), nc.logistic(-x))[rng.integers(4)]
    return Known(factor * (term + 1), [x >= 1], factor)


def clash(rng):
    n, kind, size, gap = rng.integers(2, 6), rng.integers(6), power(rng, -6, 6), power(rng, -3, 1)
    x, turn = nc.Variable(n, name="x"), rotation(rng, n)
    y = turn @ x
    objective = (nc.sum_squares(x), y[0], y[-1])[rng.integers(3)]  # the last may fall without end
    if kind == 0:
        A = np.vstack([turn, -rng.uniform(0.5, 2, n) @ turn])
        b = A @ rng.standard_normal(n) - gap
        needed = [s * A[i] @ x <= s * size * b[i] for i, s in enumerate(10 ** rng.uniform(-3, 3, n + 1))]
    elif kind == 1:
        needed = [y[0] == size, 3 * y[0] == 3 * size * (1 + gap)]
    elif kind == 2:
        needed = [x >= size, nc.sum(x) <= n * size * (1 - gap)]
    elif kind == 3:
        needed = [nc.sum_squares(x - sign * size * (1 + gap) * turn[0]) <= size**2 for sign in (1, -1)]
    elif kind == 4:
        needed = [nc.norm(x) <= size, y[0] >= size * (1 + gap)]
    else:
        needed = [x[1] >= nc.exp(x[0] / size), x[1] <= 1 + x[0] / size - gap]
    harmless = [rng.standard_normal(n) @ x <= 1e3 * (1 + size)] * int(rng.integers(2))
    return Known(objective, [*needed, *harmless], math.inf, clash=tuple(needed))


FAMILIES = (
    remote_square, uneven_columns, faint_slope, remote_bound, flat_start, steep_start, start_on_an_edge,
    start_at_the_answer, answer_at_zero, thin_set, remote_epigraph, scaled_programme, ray, false_ray,
    curve_or_pole, fading_slope, clash,
)  # fmt: skip


def family_of(seed):
    return FAMILIES[seed % len(FAMILIES)]


def trial(seed, variant, max_iters):
    """One of "reached", "false", "undecided" and "refused", with what was seen."""
    known = family_of(seed)(np.random.default_rng(seed))
    problem = nc.Problem(nc.minimize(known.objective), known.constraints)
    problem.constraint_dict = {f"label{k}": each for k, each in enumerate(known.clash)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nc.NcmodelWarning)
        try:
            problem.solve(variant=variant, max_iters=max_iters)
        except nc.SolverError as error:  # the thesis's methods need finite bounds
            return "refused", str(error)
    status, result = problem.status, problem.result
    seen = f"{status} at {problem.value:.9g}, for {known.value:.9g}, in {result.iterations}: {result.message}"
    if status in ("user_limit", "stalled", "locally_infeasible"):
        return "undecided", seen
    if status == "infeasible":
        is_true = known.value == math.inf and all(name in result.message for name in problem.constraint_dict)
    elif status == "unbounded":
        is_true = known.value == -math.inf
    else:
        is_true = abs(problem.value - known.value) <= ACCURACY[variant] * max(abs(known.value), known.unit)
        is_true = is_true and math.isfinite(known.value)
    return "reached" if is_true else "false", seen


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument(
        "--max-iters", type=int, nargs=2, default=(5000, 300), help="for fast, and the others"
    )
    options, has_failed = parser.parse_args(), False
    for variant in options.variants:
        counts = Counter(dict.fromkeys(("reached", "undecided", "refused", "false"), 0))
        for seed in range(options.first, options.first + options.count):
            grade, seen = trial(seed, variant, options.max_iters[variant != "fast"])
            counts[grade] += 1
            if grade == "false" or (variant == "fast" and grade != "reached"):
                print(grade, variant, seed, family_of(seed).__name__, seen[:200], flush=True)
        print(variant, dict(counts), flush=True)
        has_failed |= counts["false"] > 0 or (variant == "fast" and counts["reached"] < 0.97 * options.count)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
