"""Robust logistic regression: a truncated loss, averaged over the worst half of the samples.

The maximiser puts its weight on the samples that decide the fit.
"""

import numpy as np

import ncmodel as nc

rng = np.random.default_rng(0)
samples, features, alpha = 200, 8, 2.0
truth = rng.standard_normal(features)
A = rng.standard_normal((samples, features))
labels = np.sign(A @ truth + 0.3 * rng.standard_normal(samples))

x, weights = nc.Variable(features, name="x"), nc.Variable(samples, name="weights")
losses = alpha * nc.log1p(nc.logistic(-labels * (A @ x)) / alpha)
tail = nc.max_over(weights, weights @ losses, [weights >= 0, weights <= 2 / samples, nc.sum(weights) == 1])
problem = nc.Problem(nc.minimize(tail), [nc.norm(x) <= 10])
print(problem.compile())
problem.solve()

cosine = x.value @ truth / np.linalg.norm(x.value) / np.linalg.norm(truth)
print(f"\n{problem.result}")
print(f"mean loss of the worst half: {problem.value:.4f}; of all samples: {losses.value.mean():.4f}")
print(f"samples with weight: {np.count_nonzero(weights.value)}; cosine with the true direction: {cosine:.3f}")
