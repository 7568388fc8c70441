"""Draws the figures of docs/escape.md."""

from pathlib import Path

from matplotlib.figure import Figure

import hybridpi as hp

HERE = Path(__file__).parent


def pair(name, draw):
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    draw(*figure.subplots(1, 2))
    figure.savefig(HERE / f"escape_{name}.png", dpi=90)


def switch(left, right):
    model = hp.example("switch")
    hp.plot(model, "potential", ax=left)
    hp.plot(hp.escape(model, {"x": 0.1}), ax=right)


def plane(left, right):
    drift = {"x": "x - x^3 - 10*x*y^2", "y": "-(1 + x^2)*y"}
    model = hp.Model(drift=drift, diffusion={"x": "1/2", "y": "1/2"})
    hp.plot(hp.escape(model, {"x": -1, "y": 0}), ax=left)
    toggle = hp.escape(hp.example("toggle"), {"u": 0.1, "w": 1.2})
    hp.plot(toggle, ax=right, limits=(0, 1.4), ylimits=(0, 1.4))


def expansions(left, right):
    model = hp.example("poisson_additive")
    hp.plot(model, "eigenvalue", ax=left, at={"x": 0.8})
    hp.plot(model, "nullclines", ax=right, epsilon=0.05)


def samples(left, right):
    run = hp.simulate(hp.example("binomial"), 8, paths=2000, epsilon=0.1, start={"x": 0}, seed=1)
    hp.plot(run, ax=left, count=3)
    hp.plot(run, "histogram", ax=right, since=5)


if __name__ == "__main__":
    for figure in (switch, plane, expansions, samples):
        pair(figure.__name__, figure)
