"""A sigmoid loss with the minimax concave penalty. The twin of sparse_classifier.ncm."""

from pathlib import Path

import numpy as np

import ncmodel as nc

DATA = Path(__file__).parent / "data"
samples = [line.split() for line in (DATA / "samples.txt").read_text().splitlines()]
y = np.array([float(sample[0]) for sample in samples])
A = np.zeros((len(samples), 10))
for i, sample in enumerate(samples):
    for pair in sample[1:]:
        index, value = pair.split(":")
        A[i, int(index) - 1] = float(value)
w = nc.Variable(A.shape[1], name="w")

loss = nc.mean(nc.sigmoid(-y * (A @ w)))
problem = nc.Problem(nc.minimize(loss + nc.sum(nc.mcp(w, 0.03, 20)) + 0.005 * nc.sum_squares(w)))

if __name__ == "__main__":
    problem.solve()
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
