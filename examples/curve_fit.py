"""A drug's absorption and elimination rates. The twin of curve_fit.ncm."""

from pathlib import Path

import numpy as np

import ncmodel as nc

DATA = Path(__file__).parent / "data"
lines = (DATA / "doses.csv").read_text().replace(",", ".").splitlines()
t, concentration = np.loadtxt(lines, delimiter=";", skiprows=3, usecols=(1, 2), unpack=True)
scale = nc.Variable(name="scale", nonneg=True, value=10)
absorption = nc.Variable(name="absorption", nonneg=True, value=1)
elimination = nc.Variable(name="elimination", nonneg=True, value=0.1)

fitted = scale * (nc.exp(-elimination * t) - nc.exp(-absorption * t))
problem = nc.Problem(nc.minimize(nc.sum_squares(fitted - concentration)))

if __name__ == "__main__":
    problem.solve()
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
