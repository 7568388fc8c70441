"""Draws the figures of docs/simulation.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hybridpi as hp

HERE = Path(__file__).parent


def gene():
    model, figure = hp.example("gene"), Figure(figsize=(9, 3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    times, path = hp.simulate(model, 10, paths=1, seed=4, keep_jumps=True).trajectory()
    left.fill_between(times, path["on"], step="post", color="0.88", label="promoter on")
    left.plot(times, path["x"], label="$x$")
    left.set(xlabel="$t$", ylabel="$x$", xlim=(0, 10), ylim=(0, 1))
    left.legend(loc="upper right")
    samples = hp.simulate(model, [20], paths=20_000, epsilon=0.25, seed=1)["x"][:, -1]
    x = np.linspace(0, 1, 400)
    density = (1 - x) ** 7 * x**3 * np.exp(4 * x**2)
    right.hist(samples, 40, range=(0, 1), density=True, color="C0", alpha=0.5, label="20,000 paths")
    right.plot(x, density / np.trapezoid(density, x), "k", label="exact")
    right.set(xlabel="$x$", ylabel=r"density at $\varepsilon = 0.25$", xlim=(0, 1))
    right.legend()
    figure.savefig(HERE / "simulation_gene.png", dpi=90)


def passage():
    start = {"x": 0.0920966414571, "promoter": "on"}
    options = {"epsilon": 0.04, "start": start, "until": "x >= 0.8", "seed": 1}
    run = hp.simulate(hp.example("switch"), [1e5], paths=2000, **options)
    times, figure = np.sort(run.passage_times), Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    label = "mean {:.0f} ± {:.0f}".format(*run.mean_passage_time())
    axes.step(times, np.linspace(1, 0, run.paths, endpoint=False), label=f"simulated, {label}")
    axes.plot(times, np.exp(-times / 513.27), "k--", label="exponential, exact mean 513.27")
    axes.set(xlabel="$t$", ylabel="fraction yet to reach $x = 0.8$", yscale="log")
    axes.legend()
    figure.savefig(HERE / "simulation_passage.png", dpi=90)


if __name__ == "__main__":
    gene()
    passage()
