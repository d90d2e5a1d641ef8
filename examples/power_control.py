"""Power control: links that share channels maximise their total rate under the worst jamming.

Run with `--plot FILE` to draw the powers.
"""

import sys

import numpy as np

import ncmodel as nc

rng = np.random.default_rng(0)
links, channels, noise = 4, 6, 0.5
direct = 0.2 + rng.exponential(size=(links, channels))
cross = 0.3 * rng.exponential(size=(links, links, channels)) * (1 - np.eye(links))[:, :, None]
exposure = rng.exponential(size=(links, channels))

power = nc.Variable((links, channels), name="power", nonneg=True)
jamming = nc.Variable(channels, name="jamming")
interference = noise + nc.multiply(exposure, jamming) + nc.einsum("jkn,jn->kn", cross, power)
rate = nc.sum(nc.log1p(direct * power / interference))
worst_loss = nc.max_over(jamming, -rate, [jamming >= 0, nc.sum(jamming) == 3])

problem = nc.Problem(nc.minimize(worst_loss), [nc.sum(power, axis=1) <= 3])
power.value = 3 / channels
evenly = -worst_loss.value
problem.solve()

print(problem.result)
print(f"total rate under the worst jamming: {-problem.value:.3f} (with power spread evenly: {evenly:.3f})")
print("jamming by channel:", jamming.value.round(2))

if sys.argv[1:2] == ["--plot"]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6.5, 3.5), layout="constrained")
    for link, (row, top) in enumerate(zip(power.value, power.value.cumsum(axis=0), strict=True)):
        axes.bar(range(channels), row, bottom=top - row, label=f"link {link}")
    axes.plot(jamming.value, "kx", label="jammer")
    axes.set(xlabel="channel", ylabel="power")
    figure.legend(loc="outside right upper")
    figure.savefig(sys.argv[2])
