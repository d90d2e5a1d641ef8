"""Matrix completion: a concave penalty on the singular values shrinks them less than the nuclear norm does.

Run with `--plot FILE` to draw the singular values.
"""

import sys

import numpy as np

import ncmodel as nc

rng = np.random.default_rng(0)
users, items, rank = 80, 60, 3
truth = rng.standard_normal((users, rank)) @ rng.standard_normal((rank, items))
seen = rng.random(truth.shape) < 0.35
ratings = truth[seen] + 0.3 * rng.standard_normal(seen.sum())

X = nc.Variable(truth.shape, name="X")
misfit = nc.sum_squares(X[seen] - ratings) / 2
penalties = {"nuclear norm": 3 * nc.normNuc(X), "log penalty": 30 * nc.sum(nc.log1p(nc.sigma(X) / 10))}

spectra = {}
for name, penalty in penalties.items():
    problem = nc.Problem(nc.minimize(misfit + penalty))
    problem.solve()
    spectra[name] = nc.sigma(X).value
    error = np.sqrt(np.mean((X.value - truth)[~seen] ** 2))
    print(
        f"{name}: {problem.status}, rank {np.sum(spectra[name] > 1e-6)}, error on unseen entries {error:.3f}"
    )

if sys.argv[1:2] == ["--plot"]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
    places = np.arange(1, 7)
    for shift, (name, values) in zip((-0.2, 0.2), spectra.items(), strict=True):
        axes.bar(places + shift, values[:6], 0.4, label=name)
    axes.plot(places, np.linalg.svdvals(truth)[:6], "k_", markersize=40, label="truth")
    axes.set(xlabel="index", ylabel="singular value")
    axes.legend(markerscale=0.4)
    figure.savefig(sys.argv[2])
