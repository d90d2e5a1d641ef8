"""A nonconvex quadratic of a matrix in the spectraplex, under linear constraints, by three methods.

Run with `--plot FILE` to draw how each converges.
"""

import sys

import numpy as np

import ncmodel as nc

rng = np.random.default_rng(0)
n = 8
A, B, C = (rng.standard_normal((rows, n * n)) / n for rows in (4, n, 2 * n))
d = rng.random(2 * n)
b = A @ np.eye(n).ravel() / n

Z = nc.Variable((n, n), name="Z", symmetric=True)
z = nc.vec(Z)
objective = 5 * nc.sum_squares(C @ z - d) - nc.sum_squares(B @ z)
problem = nc.Problem(nc.minimize(objective), [A @ z == b, Z >> 0, nc.trace(Z) == 1])
print(problem.compile(), end="\n\n")

results = {}
for solver, variant in [("AIP.AL", "fast"), ("AIP.QP", "fast"), ("AIP.AL", "relaxed")]:
    problem.solve(solver, variant=variant, tol=1e-4, feas_tol=1e-4, warm_start=False)
    result = results[f"{solver} ({variant})"] = problem.result
    print(f"{solver} ({variant}): {result.status}, {result.value:.4f} in {result.iterations} iterations")

if sys.argv[1:2] == ["--plot"]:
    first, *others = results.values()
    first.plot(*others, labels=list(results), path=sys.argv[2])
