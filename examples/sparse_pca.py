"""Sparse principal components: a planted sparse direction, found from fewer samples than plain PCA needs.

The projector P lies in the Fantope, and its copy S carries the concave penalty.
Run with `--plot FILE` to draw the loadings.
"""

import sys

import numpy as np

import ncmodel as nc

rng = np.random.default_rng(0)
n, samples, support = 40, 60, 5
planted = np.r_[np.ones(support), np.zeros(n - support)] / np.sqrt(support)
data = 2 * np.outer(rng.standard_normal(samples), planted) + rng.standard_normal((samples, n))
covariance = data.T @ data / samples

P = nc.Variable((n, n), name="P", symmetric=True)
S = nc.Variable((n, n), name="S")
explained = nc.vdot(covariance, P)
penalty = nc.sum(nc.mcp(S, lam=0.3, gamma=0.5))
fantope = [P >> 0, P << np.eye(n), nc.trace(P) == 1]
problem = nc.Problem(nc.maximize(explained - penalty), [P == S, *fantope])
problem.solve()

plain, sparse = (np.linalg.eigh(matrix)[1][:, -1] for matrix in (covariance, S.value))
print(problem.result)
print("variables used:", np.flatnonzero(np.diag(S.value)), "of", n)
print(
    f"cosine with the planted direction: {abs(sparse @ planted):.3f} (plain PCA: {abs(plain @ planted):.3f})"
)

if sys.argv[1:2] == ["--plot"]:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
    for axes, title, loadings in zip(panels, ("plain PCA", "sparse PCA"), (plain, sparse), strict=True):
        axes.bar(range(n), loadings * np.sign(loadings @ planted), label="found")
        axes.plot(planted, "k.", label="planted")
        axes.set(title=title, xlabel="variable")
    panels[0].set_ylabel("loading")
    panels[1].legend()
    figure.savefig(sys.argv[2])
