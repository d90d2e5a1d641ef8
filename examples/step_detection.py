"""A signal of flat steps, by a concave penalty on its differences. The twin of step_detection.ncm."""

from pathlib import Path

import numpy as np

import ncmodel as nc

DATA = Path(__file__).parent / "data"
noisy = np.loadtxt(DATA / "signal.txt")
level = nc.Variable(len(noisy), name="level", value=noisy)

problem = nc.Problem(
    nc.minimize(nc.sum_squares(level - noisy) / 2 + nc.sum(nc.scad(nc.diff(level), 0.4, 3.7)))
)

if __name__ == "__main__":
    problem.solve()
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
