"""Low-rank completion with a concave spectral penalty. The twin of matrix_completion.ncm."""

from pathlib import Path

import numpy as np
import scipy.io

import ncmodel as nc

DATA = Path(__file__).parent / "data"
R = scipy.io.mmread(DATA / "ratings.mtx", spmatrix=False)
X = nc.Variable(R.shape, name="X")

fit = nc.sum_squares(X[R.row, R.col] - R.data) / 2
problem = nc.Problem(
    nc.minimize(fit + nc.spectral(nc.sum(nc.log1p(nc.sigma(X))))), [nc.norm(X, "fro") <= 100]
)
problem.options["solver"] = "AICG"

if __name__ == "__main__":
    problem.solve()
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
