"""The largest five equal circles that fit in the unit square. The twin of circle_packing.ncm."""

import numpy as np

import ncmodel as nc

start = [[0.2, 0.2], [0.8, 0.2], [0.5, 0.5], [0.2, 0.8], [0.8, 0.8]]
centre = nc.Variable((5, 2), name="centre", value=start)
radius = nc.Variable(name="radius", nonneg=True, value=0.1)

apart = [nc.sum_squares(centre[i] - centre[j]) >= 4 * radius**2 for i in range(5) for j in range(i)]
problem = nc.Problem(nc.maximize(radius), [radius <= centre, centre <= 1 - radius, *apart])

if __name__ == "__main__":
    problem.solve(starts=8)  # packings have many local optima
    print(problem.status, problem.value)
    for variable in problem.variables():
        print(variable.name, "=", np.round(variable.value, 4))
