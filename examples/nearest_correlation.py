"""The correlation matrix nearest to contradictory estimates. The twin of nearest_correlation.ncm."""

import numpy as np

import ncmodel as nc

C = np.array([[1, 0.9, -0.6], [0.9, 1, 0.7], [-0.6, 0.7, 1]])
X = nc.Variable((3, 3), name="X", PSD=True)

problem = nc.Problem(nc.minimize(nc.sum_squares(X - C)), [nc.diag(X) == 1])

if __name__ == "__main__":
    problem.solve()
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
