# %% [markdown]
# # A bistable gene switch, and its switching time
#
# A protein x turns on its own promoter. With a fast promoter the cell rests at a low or a high
# level of x, and only rarely flips. How long does that take?

# %%
import matplotlib.pyplot as plt
import numpy as np

import hybridpi as hp

switch = hp.Model(
    title="A bistable gene switch",
    drift={"x": "on - x"},
    discrete={"promoter": {"states": ["off", "on"]}},
    jumps={"off -> on": "k0 + k1*x^4", "on -> off": "k2"},
    parameters={"k0": 0.1, "k1": 20, "k2": 1},
    range={"x": [0, 1]},
)

# %% [markdown]
# ## The landscape
#
# With two states and no diffusion, the quasipotential has a closed form and its density is exact.

# %%
landscape = hp.quasipotential(switch)
print(landscape.potential.doit())
assert landscape.closed_form and landscape.exact

# %% [markdown]
# ## The barriers
#
# The diffusion approximation overestimates both, and so the switching times by far more.

# %%
up, down = hp.escape(switch, {"x": 0.1}), hp.escape(switch, {"x": 0.9})
for name, flip in (("low to high", up), ("high to low", down)):
    print(f"{name}: barrier {flip.barrier:.4f}, by diffusion {flip.diffusion_barrier:.4f}")
    assert flip.diffusion_barrier > 1.3 * flip.barrier

# %% [markdown]
# ## Simulation as the referee
#
# The formula's relative error is of order ε. These values of ε are large, to keep the run short.

# %%
epsilons = np.array([0.2, 0.12, 0.08])
start = {"x": up.well.point["x"], "promoter": "on"}
runs = [
    hp.simulate(switch, 1e4, paths=400, epsilon=e, seed=1, start=start, until="x >= 0.8")
    for e in epsilons
]
means, errors = np.transpose([run.mean_passage_time() for run in runs])
print(means, up.mean_time(epsilons))
assert np.all(np.abs(up.mean_time(epsilons) / means - 1) < 2 * epsilons + 3 * errors / means)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
hp.plot(landscape, ax=left)
grid = np.linspace(4, 25, 50)
right.semilogy(grid, up.mean_time(1 / grid), label="from the barrier and its prefactor")
right.errorbar(1 / epsilons, means, errors, fmt="o", label="simulated")
right.set(xlabel=r"$1/\epsilon$", ylabel="mean time to switch on")
right.legend()
figure.savefig("gene_switch.png", dpi=150)
