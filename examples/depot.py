"""A min-max choice of a site. The twin of depot.ncm."""

from pathlib import Path

import numpy as np

import ncmodel as nc

DATA = Path(__file__).parent / "data"
east, north = np.loadtxt(DATA / "towns.tsv", skiprows=1, usecols=(1, 2), unpack=True)
site = nc.Variable(2, name="site", value=[5, 5])

squared_distance = (site[0] - east) ** 2 + (site[1] - north) ** 2
problem = nc.Problem(nc.minimize(nc.max(nc.log1p(squared_distance))))

if __name__ == "__main__":
    problem.solve()
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
