# %% [markdown]
# # Section 4: principal eigenvalues
#
# The results of section 4 of P. C. Bressloff, *Construction of stochastic hybrid path integrals
# using "quantum-mechanical" operators*, arXiv:2012.07770, each derived and asserted.

# %%
import numpy as np
import sympy as sp

import hybridpi as hp

Lambda = sp.Symbol("Lambda")


def same(left, right):
    """Assert an identity, and show its right side."""
    assert sp.simplify((left - right).doit()) == 0
    print(right)


# %% [markdown]
# ## The stationary law of a birth-death chain
#
# With no flux between neighbours, ρ is a product of ratios of rates.

# %%
general = hp.Model(
    drift={"x": "A(n, x)"},
    discrete={"n": {"max": "N"}},
    jumps={"n -> n + 1": "up(n, x)", "n -> n - 1": "down(n, x)"},
)
x, n, up, down = (general[name] for name in ("x", "n", "up", "down"))
rho = hp.stationary(general).distribution.subs(general["N"], 3)
same(rho.subs(n, 2) / rho.subs(n, 0), up(0, x) * up(1, x) / (down(1, x) * down(2, x)))

# %% [markdown]
# ## Perron-Frobenius
#
# For a finite chain, Λ0 lies above the real part of every other eigenvalue, and its eigenvectors
# are positive.

# %%
channels = hp.example("binomial")
result = hp.principal(channels)
at = {"x": 0.3, "p": -2}
values = np.linalg.eigvals(hp.lambdify(hp.tilted_generator(channels).matrix(), channels)(at))
value, right, left = hp.lambdify([result.eigenvalue, result.right, result.left], channels)(
    at, n=np.arange(6)
)
assert np.allclose(value, values.real.max())
assert np.sort(values.real)[-2] < value[0]
assert (right > 0).all() and (left > 0).all()

# %% [markdown]
# ## The binomial case
#
# The ansatz Γⁿ/(n!(N − n)!) leaves a quadratic for Λ0.

# %%
print(result)
x, p, n, N, D0 = (channels[name] for name in ("x", "p", "n", "N", "D0"))
f, g, alpha, beta = (channels[name](x) for name in ("f", "g", "alpha", "beta"))
opened = alpha / (alpha + beta)
law = hp.stationary(channels).distribution
assert law == sp.binomial(N, n) * opened**n * (beta / (alpha + beta)) ** (N - n)

Gamma = result.Gamma
same(-(1 / Gamma + 1) * (alpha - beta * Gamma), p * f / N + p**2 * D0)
same(result.eigenvalue, -N * (alpha - Gamma * beta) - p * g)

sigma = p * (2 * g - f - p * N * D0) + N * (alpha + beta)
h = p * (g * (p * (f - g) + p**2 * N * D0 - N * (alpha + beta)) + N * alpha * (f + p * N * D0))
same(result.polynomial, Lambda**2 + sigma * Lambda - h)

# %% [markdown]
# Hamilton's equations at zero energy are ẋ = ∂h/∂p / σ and ṗ = −∂h/∂x / σ. Their solution with
# p = 0 is the deterministic rate equation.

# %%
on_path = hp.lambdify(hp.quasipotential(channels).momentum, channels)(x=0.3)
flow = hp.lambdify(hp.path_integral(channels).flow, channels)(x=0.3, p=on_path)
from_h = hp.lambdify([h.diff(p) / sigma, -h.diff(x) / sigma], channels)(x=0.3, p=on_path)
assert np.allclose(flow.ravel(), from_h)
same(hp.small_momentum(channels, 1).coefficient(1), opened * f - g)

# %% [markdown]
# ## The Poisson case
#
# The ansatz Γⁿ/n! gives Λ0 explicitly, between two poles.

# %%
neurons = hp.example("poisson")
result = hp.principal(neurons, ansatz="Gamma^n/factorial(n)")
x, p, n, D0, f = *(neurons[name] for name in ("x", "p", "n", "D0")), neurons["f"](x)
same(hp.stationary(neurons).distribution, f**n * sp.exp(-f) / sp.factorial(n))
same(result.Gamma, f / (1 - p - p**2 * D0))
same(result.eigenvalue, f * (p + p**2 * D0) / (1 - p - p**2 * D0) - p * x)
same(result.domain.start, (-1 - sp.sqrt(1 + 4 * D0)) / (2 * D0))
same(result.domain.end, (-1 + sp.sqrt(1 + 4 * D0)) / (2 * D0))
same(result.eigenvalue.diff(p).subs(p, 0), f - x)

# %% [markdown]
# A chain cut at N_max always has a Perron root. Below the pole (p = 1 for D0 = 0) that root tends
# to the formula. Above it, the root grows without bound, faster than (p − 1) N_max.

# %%
at = {"x": 0.8, "D0": 0, "p": np.array([0.5, 1.5])}
exact = hp.lambdify(result.eigenvalue, neurons)(at)
cut = {t: hp.lambdify(hp.principal(neurons, cutoff=t).eigenvalue, neurons)(at) for t in (50, 100)}
print(exact, cut)
assert np.isclose(cut[100][0], exact[0]) and np.isnan(exact[1])
assert cut[100][1] - cut[50][1] > (1.5 - 1) * 50

# %% [markdown]
# ## The Ritz method
#
# Each further trial vector raises the bound towards Λ0.

# %%
exact = hp.lambdify(hp.principal(channels).eigenvalue, channels)(x=0.3, p=-2)
bases = (["1"], ["1", "n"], ["1", "n", "n^2"])
lower = [hp.lambdify(hp.ritz(channels, b, side="left").lower, channels)(x=0.3, p=-2) for b in bases]
print(lower, exact)
assert lower[0] < lower[1] < lower[2] < exact
