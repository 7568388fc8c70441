# %% [markdown]
# # The paper's errors, by computation
#
# Each cell takes a statement as printed in P. C. Bressloff, *Construction of stochastic hybrid
# path integrals using "quantum-mechanical" operators*, arXiv:2012.07770, and sets it against a
# dense matrix or an exact law. `docs/paper.md` has the list.

# %%
import numpy as np
import sympy as sp
from scipy.integrate import quad, solve_ivp

import hybridpi as hp


def dense(model, cutoff=None, **at):
    """K as a matrix of numbers."""
    return hp.lambdify(hp.tilted_generator(model).matrix(cutoff=cutoff), model)(**at)


def top(matrix):
    return np.linalg.eigvals(matrix).real.max()


def birth_death(up, down, size=None, **tables):
    discrete = {"n": {} if size is None else {"max": size}}
    return hp.Model(discrete=discrete, jumps={"n -> n + 1": up, "n -> n - 1": down}, **tables)


# %% [markdown]
# ## Operators
#
# Ordering the factors of Ĥ one by one loses a term. Here the death rate is n².

# %%
H = hp.hamiltonian(birth_death("k", "n^2"))
star, phi = (sp.flatten(H.coherent_variables)[i] for i in (0, 1))
births = H.model["k"] * (star - 1)
printed = (phi - star * phi) * star * phi + births
assert sp.expand(H.coherent_symbol - printed - (1 - star) * phi) == 0

# %% [markdown]
# With (a − a†a)ω₋ in place of (a − a†a)ω₋/n, the state n would decay at the rate nω₋.

# %%
mode, n = hp.Mode("a"), sp.Symbol("n")
element = mode.number(2).dual * (mode.a - mode.count) * mode.count**2 * mode.number(3)
assert hp.resolve(element) / sp.factorial(2) == 3 * 3**2
assert hp.tilted_generator(H.model).matrix(cutoff=3)[2, 3] == 3**2

# %% [markdown]
# ## The rates of the two examples
#
# The printed death rates, β and 1, do not vanish at n = 0.

# %%
for up, down, size in (("(5 - n)*alpha", "beta", 5), ("f", "1", None)):
    try:
        birth_death(up, down, size)
    except hp.ModelError as error:
        print(error)
    else:
        raise AssertionError("the printed rate was accepted")

# %% [markdown]
# The printed noise √(εnD0) means D = nD0/2. The paper's Γ is that of D = nD0.

# %%
halved = birth_death("f", "n", drift={"x": "n - x"}, diffusion={"x": "n*D0/2"})
f, p, D0 = halved["f"], halved["p"], halved["D0"]
assert sp.simplify(hp.principal(halved).Gamma - f / (1 - p - p**2 * D0 / 2)) == 0

# %% [markdown]
# ## The binomial σ and h
#
# Each lacks a factor N.

# %%
N, p, f, g, alpha, beta, D0 = 5, 0.3, 2, 0.5, 0.7, 1.3, 0.4
channels = hp.example("binomial").replace(f=f, g=g, alpha=alpha, beta=beta)
sigma = p * (2 * g - f - p * D0) + N * (alpha + beta)
h = p * (g * (p * (f - g) + p**2 * D0 - N * (alpha + beta)) + N * alpha * (f + p * D0 * N))
printed = (np.sqrt(sigma**2 + 4 * h) - sigma) / 2
derived = hp.lambdify(hp.principal(channels).eigenvalue, channels)(x=0, p=p)
exact = top(dense(channels, x=0, p=p))
print(f"printed {printed:.12f}, derived {derived:.12f}, dense {exact:.12f}")
assert np.isclose(derived, exact) and abs(printed / exact - 1) > 0.02

# %% [markdown]
# A zero of h with σ < 0 is a zero of the other root, where Λ0 = −σ is positive.

# %%
unknown, p = sp.Symbol("Lambda"), channels["p"]
_, sigma, minus_h = sp.Poly(hp.principal(channels).polynomial, unknown).all_coeffs()
coefficients = hp.lambdify(sp.Poly(minus_h.doit(), p).all_coeffs(), channels)(x=0)
zeros = np.roots(coefficients).real
sigmas = hp.lambdify(sigma, channels)(x=0, p=zeros)
energies = [top(dense(channels, x=0, p=zero)) for zero in zeros]
print(zeros, energies)
assert sigmas.min() < 0 and np.allclose(energies, np.maximum(-sigmas, 0))

# %% [markdown]
# ## The Poisson Λ0
#
# The printed formula belongs to neither kind of noise.

# %%
p, f, x, D0 = 0.3, 1.5, 0.8, 0.4
printed = p * f / (1 - p - p**2 * D0) - p * x
for name in ("poisson", "poisson_additive"):
    model = hp.example(name).replace(f=f, D0=D0)
    derived = hp.lambdify(hp.principal(model).eigenvalue, model)(x=x, p=p)
    exact = top(dense(model, cutoff=40, x=x, p=p))
    print(f"{name}: printed {printed:.9f}, derived {derived:.9f}, dense {exact:.9f}")
    assert np.isclose(derived, exact) and abs(printed - exact) > 1e-3

# %% [markdown]
# ## The Perron-Frobenius shift, and the Rayleigh quotient
#
# The printed shift leaves a negative entry, and the plain quotient exceeds Λ0 = 0.

# %%
pair = birth_death("1 - n", "9*n", 1, drift={"x": "n - x"})
K = dense(pair, x=0, p=0)
assert (K + K.diagonal().max() * np.eye(2)).min() < 0
plain = np.linalg.eigvalsh((K + K.T) / 2).max()
symmetrised = hp.lambdify(hp.ritz(pair, ["1", "n"]).lower, pair)(x=0, p=0)
print(f"plain quotient {plain:.3f}, symmetrised {symmetrised:.1e}")
assert plain > 1.4 and symmetrised <= 0

# %% [markdown]
# ## The equation for Z
#
# The printed Z = (n − f)ρ is right. It gives (f − n)ρ, and not (f − 1)ρ.

# %%
model, counts = hp.example("poisson").replace(f=1.5), np.arange(41)
vectors = [hp.small_momentum(model).Z, hp.stationary(model).distribution]
Z, rho = hp.lambdify(vectors, model)(x=0.8, n=counts)
applied = dense(model, cutoff=40, x=0.8, p=0) @ Z
assert np.allclose(applied, (1.5 - counts) * rho) and not np.allclose(applied, 0.5 * rho)

# %% [markdown]
# ## The drift b, and the factor ε in the equation for the mean
#
# The gene's stationary density is known exactly. Its mean falls with ε, where the diffusion
# without b makes it rise. With the printed second factor ε, it would not move at this order.

# %%
gene, epsilon = hp.example("gene"), 1e-3
x, approximation = gene["x"], hp.diffusion_approximation(gene)
series = hp.loop_expansion(gene).stationary.at()
point = float(series.point[x])


def density(at):
    def exponent(y):
        return 2 * np.log(1 - y) + np.log(y) + y**2

    return np.exp((exponent(at) - exponent(point)) / epsilon) / (at * (1 - at))


mass, moment = (quad(lambda y, k=k: y**k * density(y), 0.2, 0.6)[0] for k in (0, 1))
exact = (moment / mass - point) / epsilon
derived = float(series.mean[0].diff(gene.epsilon))
drift = approximation.drift[0]
without_b = drift.diff(x, 2) * approximation.diffusion[0, 0] / (2 * drift.diff(x) ** 2)
without_b = hp.lambdify(without_b, gene)(x=point)
print(f"shift of the mean per ε: exact {exact:.5f}, derived {derived:.5f}, no b {without_b:.5f}")
assert np.isclose(derived, exact, rtol=1e-3) and exact < 0 < without_b

# %% [markdown]
# ## The fixed point under figures 1 and 2
#
# It lies below ν0, even by the printed equations.

# %%
neurons = hp.example("poisson_additive")
f = neurons["f"](neurons["x"])
rate = hp.lambdify([f.diff(neurons["x"], k) for k in range(3)], neurons)


def as_printed(_, state, epsilon):
    (nu, sigma), (value, slope, bend) = state, rate(x=state[0])
    return [
        value - nu + epsilon * sigma * bend / 2,
        2 * (slope - 1) * sigma + 2 * epsilon * (value + 1),
    ]


def settled(rhs, *arguments):
    return solve_ivp(rhs, (0, 60), [2, 0], args=arguments, rtol=1e-8).y[0, -1]


nu0, printed = settled(as_printed, 0), settled(as_printed, 0.1)
derived = settled(hp.loop_expansion(neurons).rhs(epsilon=0.05))
print(f"ν0 = {nu0:.6f}; printed, ε = 0.1: {printed:.6f}; derived, ε = 0.05: {derived:.6f}")
assert derived < printed < nu0

# %% [markdown]
# ## Weak coupling
#
# Here Λ0 has no term that is linear in p beyond −γpx, so its vertices give the mean 0. The vertex b
# gives the exact mean, but only where the decay γ is slow beside the switching.

# %%
gain = hp.Model(
    drift={"x": "-gamma*x + c*Delta*(on - off)*(1 + x)"},
    discrete={"gate": {"states": ["off", "on"]}},
    jumps={"off -> on": "k", "on -> off": "k"},
)
gamma, c, Delta, k, p = (gain[name] for name in ("gamma", "c", "Delta", "k", "p"))
weak = hp.weak_coupling(gain, "c", 2)
assert sp.simplify(weak.series.diff(p).subs(p, 0) + gamma * gain["x"]) == 0
exact = hp.moment_equations(gain, 1).stationary("x").doit()
assert sp.cancel(exact - c**2 * Delta**2 / (gamma * (gamma + 2 * k) - c**2 * Delta**2)) == 0
ratio = sp.cancel(weak.cumulant(1).doit() / exact).subs(c, 0)
assert sp.expand(ratio) == 1 + gamma / (2 * k)
