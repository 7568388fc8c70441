# %% [markdown]
# # A Morris-Lecar neuron with channel noise
#
# The voltage v is driven by N sodium channels and M potassium channels, each of which opens and
# closes at random. How much does a resting neuron's voltage jitter, and which channels cause it?

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import hybridpi as hp

neuron = hp.example("morris_lecar")
print(neuron)
v, N, M = neuron["v"], neuron["N"], neuron["M"]

# %% [markdown]
# ## The Hamiltonian
#
# The two kinds of channel are independent at fixed v, so Λ0 is a sum of two square roots, for any
# N and M.

# %%
result = hp.principal(neuron)
print(hp.latex(result.eigenvalue, neuron))
assert result.closed_form and {N, M} <= result.eigenvalue.free_symbols

# %% [markdown]
# ## The noise at rest
#
# Each kind of channel adds a diffusion that falls with its number. The potassium channels are slow,
# and that makes their share the larger by far.

# %%
rest = hp.loop_expansion(neuron).stationary.at(near={"v": -0.4})
diffusion = hp.diffusion_approximation(neuron).diffusion[0, 0].doit()
sodium, potassium = (diffusion.subs(other, sp.oo) for other in (M, N))
shares = hp.lambdify([sodium, potassium, diffusion], neuron)(v=rest.point[v])
print(f"at v = {float(rest.point[v]):.4f}: sodium {shares[0]:.2e}, potassium {shares[1]:.2e}")
assert np.isclose(shares[0] + shares[1], shares[2]) and shares[1] > 10 * shares[0]

# %% [markdown]
# ## Simulation as the referee
#
# The expansion needs channels that are fast beside the voltage, and the potassium channels of this
# model are not. So we compare at a small ε.

# %%
epsilon = 0.05
variance = float(rest.covariance[0, 0].subs(neuron.epsilon, epsilon))
run = hp.simulate(neuron, 40, paths=1500, epsilon=epsilon, seed=1, start={"v": rest.point[v]})
simulated, error = (values[-1] for values in run.variance("v"))
print(f"variance of v: {variance:.3e} to first order, {simulated:.3e} ± {error:.0e} simulated")
assert abs(simulated - variance) < 4 * error + 2 * epsilon * variance

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
hp.plot(run, "paths", ax=left)
hp.plot(run, "histogram", ax=right, since=25)
figure.savefig("morris_lecar.png", dpi=150)
