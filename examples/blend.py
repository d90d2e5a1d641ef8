"""The cheapest 1000 kg of feed that meets the limits on protein and fibre."""

import numpy as np

import ncmodel as nc

feeds = ["Maize", "Oats", "Rapeseed meal", "Soya meal"]
price, stock = np.array([0.24, 0.17, 0.33, 0.49]), np.array([550, 250, 300, 400])
protein, fibre = np.array([0.09, 0.11, 0.35, 0.46]), np.array([0.025, 0.105, 0.12, 0.035])

kg = nc.Variable(len(feeds), name="kg", nonneg=True)
limits = {"protein": protein @ kg >= 200, "fibre": fibre @ kg <= 60}
problem = nc.Problem(nc.minimize(price @ kg), [nc.sum(kg) == 1000, *limits.values(), kg <= stock])
problem.solve()

print(problem.status, dict(zip(feeds, kg.value.round(1).tolist(), strict=True)))
for label, limit in limits.items():
    found = problem.constraint_report(limit)
    print(f"{label}: {'binds' if found.binds else 'does not bind'}, dual {found.dual:.4g}")
