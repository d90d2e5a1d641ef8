"""A portfolio with a concave cost of holdings, by the penalty method. The twin of portfolio.ncm."""

from pathlib import Path

import numpy as np

import ncmodel as nc

DATA = Path(__file__).parent / "data"
R = np.loadtxt(DATA / "returns.csv", delimiter=",", skiprows=1, usecols=range(1, 6))
w = nc.Variable(R.shape[1], name="w", nonneg=True, value=0.2)

expected = R.mean(axis=0)
risk = nc.sum_squares((R - expected) @ w) / len(R)
problem = nc.Problem(
    nc.minimize(risk + 0.05 * nc.sum(nc.log1p(w / 0.1))), [nc.sum(w) == 1, expected @ w >= 0.6]
)
problem.options["solver"] = "AIP.QP"

if __name__ == "__main__":
    problem.solve()
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
