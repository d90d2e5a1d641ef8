"""Robust sparse regression on a budget. The twin of robust_regression.ncm."""

from pathlib import Path

import numpy as np

import ncmodel as nc

DATA = Path(__file__).parent / "data"
A = np.loadtxt(DATA / "features.csv", delimiter=",")
b = np.loadtxt(DATA / "target.csv")
lam = nc.Parameter(name="lam", value=2)
x = nc.Variable(A.shape[1], name="x")

loss = nc.smooth(nc.sum(nc.log(1 + (A @ x - b) ** 2)))
problem = nc.Problem(nc.minimize(loss + nc.prox(lam * nc.norm1(x))), [nc.sum(x) == 1, x >= -1, x <= 1])

if __name__ == "__main__":
    problem.solve()
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
