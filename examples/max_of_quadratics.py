"""The least maximum of several indefinite quadratics on the simplex, from several starts."""

import numpy as np

import ncmodel as nc

rng = np.random.default_rng(0)
n = 12
x = nc.Variable(n, name="x", nonneg=True)


def quadratic():
    C, d, B = rng.standard_normal((4, n)), rng.standard_normal(4), rng.standard_normal((n, n))
    return nc.sum_squares(C @ x - d) - nc.sum_squares(B @ x)


quadratics = nc.hstack([quadratic() for _ in range(5)])
worst = nc.max(quadratics)
problem = nc.Problem(nc.minimize(worst), [nc.sum(x) == 1])
problem.solve(starts=10)

print(problem.result)
print("quadratics:   ", quadratics.value.round(4))
print("their weights:", worst.dual_value.round(4))
for answer in problem.result.distinct:
    print(f"local answer {answer.value:.4f}, reached from {answer.hits} of 10 starts")
