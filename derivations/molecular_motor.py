# %% [markdown]
# # A three-state molecular motor
#
# A cargo is pulled forward along a track, pauses, and slips back, in a cycle that burns fuel and so
# has no detailed balance. At long times it drifts and diffuses. What are its speed and its spread?

# %%
import numpy as np
import sympy as sp

import hybridpi as hp

motor = hp.Model(
    title="A three-state molecular motor",
    drift={"x": "v*pulling - w*slipping"},
    diffusion={"x": "D0*paused"},
    discrete={"motor": {"states": ["pulling", "paused", "slipping"]}},
    jumps={"pulling -> paused": "k1", "paused -> slipping": "k2", "slipping -> pulling": "k3"},
    parameters={"v": 1, "w": 0.5, "D0": 0.1, "k1": 1, "k2": 4, "k3": 2},
    initial={"x": 0, "motor": "pulling"},
)
v, w, k1, k2, k3 = (motor[name] for name in ("v", "w", "k1", "k2", "k3"))

# %% [markdown]
# ## Speed and diffusion
#
# Nothing depends on x, so Λ0(p) is the scaled cumulant generating function of the distance
# travelled: its k-th cumulant grows at the rate k!Λ_k. The speed is the distance covered in one
# cycle over the time that a cycle takes.

# %%
series = hp.small_momentum(motor, 3)
print(series)
speed = series.coefficient(1)
assert sp.simplify(speed - (v / k1 - w / k3) / (1 / k1 + 1 / k2 + 1 / k3)) == 0

(stall,) = sp.solve(speed.doit(), w)
print("The motor stalls at the slipping speed", stall)
assert stall == v * k3 / k1

# %% [markdown]
# ## Simulation as the referee

# %%
rates = hp.lambdify([series.coefficient(1), 2 * series.coefficient(2)], motor)()
run = hp.simulate(motor, [10, 40], paths=4000, seed=1)
distance = (run["x"][:, 1] - run["x"][:, 0]) / 30
mean, variance = distance.mean(), 30 * distance.var()
print(f"speed {mean:.4f} against {rates[0]:.4f}, 2D {variance:.4f} against {rates[1]:.4f}")
assert abs(mean - rates[0]) < 4 * distance.std() / np.sqrt(4000)
assert abs(variance / rates[1] - 1) < 4 * np.sqrt(2 / 4000)

# %% [markdown]
# ## Rare trips
#
# The chance of a mean speed u over a long time t falls as exp(−t I(u)), where I is the Legendre
# transform of Λ0. Since Λ_3 is negative, a trip that goes nowhere is less rare than the Gaussian
# approximation says.

# %%
eigenvalue = hp.lambdify(hp.principal(motor).eigenvalue, motor)
standing = -eigenvalue(p=np.linspace(-3, 0, 3001)).min()
gaussian = rates[0] ** 2 / (2 * rates[1])
print(f"I(0) = {standing:.4f}, where a Gaussian gives {gaussian:.4f}")
assert standing < gaussian and hp.lambdify(series.coefficient(3), motor)() < 0
