"""A classifier with a bounded sigmoid loss: far-off wrong labels do not drag it as they drag a hinge.

Run with `--plot FILE` to draw the two boundaries.
"""

import sys

import numpy as np

import ncmodel as nc

rng = np.random.default_rng(0)
labels = rng.choice([-1.0, 1.0], 200)
points = rng.standard_normal((200, 2)) + np.outer(labels, [1.5, 1.0])
wrong = np.arange(200) < 20
points[wrong], labels[wrong] = rng.standard_normal((20, 2)) + [6.0, 8.0], -1.0

w, b = nc.Variable(2, name="w"), nc.Variable(name="b")
margins = labels * (points @ w + b)
losses = {"hinge": nc.pos(1 - margins), "sigmoid": 1 - nc.tanh(margins)}

boundaries = {}
for name, loss in losses.items():
    problem = nc.Problem(nc.minimize(nc.mean(loss) + nc.sum_squares(w) / 400))
    problem.solve(starts=4)
    boundaries[name] = w.value, b.value
    accuracy = np.mean(margins.value[~wrong] > 0)
    print(f"{name}: {problem.status} by {problem.result.solver}, right on {accuracy:.0%} of the clean points")

if sys.argv[1:2] == ["--plot"]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(5, 5), layout="constrained")
    axes.scatter(*points.T, c=np.where(labels > 0, "C0", "C1"), s=12)
    for style, (name, (normal, offset)) in zip(("--", "-"), boundaries.items(), strict=True):
        foot = -offset * normal / (normal @ normal)
        axes.axline(foot, foot + [-normal[1], normal[0]], color="k", linestyle=style, label=name)
    axes.set(xlabel="feature 1", ylabel="feature 2")
    axes.legend()
    figure.savefig(sys.argv[2])
