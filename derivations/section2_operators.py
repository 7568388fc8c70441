# %% [markdown]
# # Section 2: bras and kets for stochastic processes
#
# The results of section 2 of P. C. Bressloff, *Construction of stochastic hybrid path integrals
# using "quantum-mechanical" operators*, arXiv:2012.07770, each derived and asserted. Where the
# printed formula differs, the text says how.

# %%
import sympy as sp
from sympy.physics.quantum import Commutator

import hybridpi as hp

n, m, x, y, p, q, phi, size = sp.symbols("n m x y p q phi Nbar")
c, f, g = sp.symbols("c f g", cls=sp.Function)
oo, star = sp.oo, phi.conjugate()


def same(left, right):
    """Assert an identity between operators or states, and show its right side."""
    assert sp.expand(hp.resolve(left - right).doit(sums=False, integrals=False)) == 0
    print(right)


# %% [markdown]
# ## Doi's operators
#
# Everything follows from [a, a†] = 1 and a|0⟩ = 0. The number states are not normalised.

# %%
mode = hp.Mode("a")
a, adag, count, number = mode.a, mode.adag, mode.count, mode.number

same(Commutator(a, adag), 1)
same(a * number(0), 0)
j = sp.Symbol("j", integer=True, nonnegative=True)
same(adag**j * number(0), number(j))
same(a * number(n), n * number(n - 1))
same(count * number(n), n * number(n))
same(number(n).dual * number(m), sp.factorial(n) * sp.KroneckerDelta(n, m))

# %% [markdown]
# A distribution c(n) is a state. The projection state adds up its components, and so gives means.

# %%
psi = sp.Sum(c(n) * number(n), (n, 0, oo))
everything = mode.projection()

same(number(m).completeness() * psi, psi)
same(sp.exp(adag) * number(0), everything)
same(a * everything, everything)
same(everything.dual * number(m), 1)
same(everything.dual * count * psi, sp.Sum(n * c(n), (n, 0, oo)))

# %% [markdown]
# ## The birth-death operator
#
# Births come at the rate f(n) and deaths at the rate n·g(n). The operator holds the death rate
# *per individual*, g. Its components are the master equation, and it conserves probability.

# %%
birth_death = hp.Model(discrete={"n": {}}, jumps={"n -> n + 1": "f(n)", "n -> n - 1": "n*g(n)"})
H = hp.hamiltonian(birth_death)

same(H.operator, (a - count) * g(count) + (adag - 1) * f(count))
same(everything.dual * H.operator, 0)
same(
    number(3).dual * H.operator * psi / sp.factorial(3),
    f(2) * c(2) + 4 * g(4) * c(4) - (f(3) + 3 * g(3)) * c(3),
)
print(H.chapman_kolmogorov)

# %% [markdown]
# ## Coherent states
#
# The symbol ⟨φ|Ĥ|φ⟩ needs the normal order of the whole product. The paper orders each factor by
# itself, which for the death rate n² loses the term (1 − φ*)φ.

# %%
coherent = mode.coherent(phi)
same(sp.exp(-phi * star / 2) * sp.exp(phi * adag) * number(0), coherent)
same(a * coherent, phi * coherent)
same(count**2, count + adag**2 * a**2)

identity = coherent.completeness()
integrand = hp.resolve(number(1).dual * identity.function * number(1))
assert sp.Integral(sp.expand(integrand), *identity.limits).doit() == 1

quadratic = hp.hamiltonian(hp.Model(discrete={"n": {}}, jumps={"n -> n - 1": "n^2"}))
symbol = hp.resolve(coherent.dual * quadratic.operator * coherent)
same(symbol, (1 - star) * (phi + star * phi**2))
same(symbol - (phi - star * phi) * star * phi, (1 - star) * phi)

# %% [markdown]
# ## The eigenvectors of the generator
#
# Ĥ is not Hermitian, so its left and right eigenvectors differ. For two channels they are
# biorthonormal and complete.

# %%
channels = hp.Model(
    discrete={"n": {"max": 2}}, jumps={"n -> n + 1": "alpha*(2 - n)", "n -> n - 1": "beta*n"}
)
operator = hp.hamiltonian(channels).operator
right, values = hp.tilted_generator(channels).matrix().diagonalize()
left = right.inv()
kets = [sum(right[k, mu] * number(k) for k in range(3)) for mu in range(3)]
bras = [sum(left[mu, k] * number(k).dual / sp.factorial(k) for k in range(3)) for mu in range(3)]

for mu in range(3):
    assert hp.resolve((operator - values[mu, mu]) * kets[mu]) == 0
    assert [hp.resolve(bra * kets[mu]) for bra in bras] == list(sp.eye(3)[mu, :])
same(sum(ket * bra for ket, bra in zip(kets, bras, strict=True)) * number(1), number(1))

# %% [markdown]
# ## The pair (ŷ, q̂)
#
# With y = n/N̄, the exponential of q̂ adds one individual. The eigenvalue of q̂ on |q⟩ is q/N̄, where
# the paper prints q, and the completeness relation has the measure dq/2πi, where it prints dq/2π.

# %%
density, laplace = mode.density(y, size), mode.laplace(q, size)
profile = sp.Integral(c(y) * density, (y, 0, oo))

same(Commutator(mode.y, mode.q), 1)
same(mode.y * density, size * y * density)
same(mode.density(x, size).dual * mode.q * profile, -c(x).diff(x) / size)
same(sp.exp(mode.q) * density, mode.density(y + 1 / size, size))
same(mode.q * laplace, q / size * laplace)
same(laplace.completeness() * density, density)
print(laplace.completeness())

# %% [markdown]
# The Cole-Hopf map a = exp(−q̂) ŷ, a† = exp(q̂) leads from Ĥ to Ĥ′ and back.

# %%
same(H.cole_hopf, (sp.exp(-mode.q) - 1) * mode.y * g(mode.y) + (sp.exp(mode.q) - 1) * f(mode.y))
same(mode.to_cole_hopf(H.operator), H.cole_hopf)
same(mode.from_cole_hopf(H.cole_hopf), H.operator)

element = hp.resolve(mode.laplace(size * q, size).dual * H.cole_hopf * density)
same(element * sp.exp(-size * q * y), H.cole_hopf_symbol(size))

# %% [markdown]
# ## The Fokker-Planck equation

# %%
line = hp.Coordinate("x")
position, momentum = line.position, line.momentum
wave = sp.Integral(c(x) * position(x), (x, -oo, oo))

same(Commutator(line.x, line.p), sp.I)
same(position(y).dual * position(x), sp.DiracDelta(x - y))
same(position(y).completeness() * wave, wave)
same(position(y).dual * line.p * wave, -sp.I * c(y).diff(y))
same(position(x).dual * momentum(p), sp.exp(sp.I * p * x))
same(line.p * momentum(p), p * momentum(p))
same(momentum(p).completeness() * position(x), position(x))
same(momentum(0).dual * line.x * wave, sp.Integral(x * c(x), (x, -oo, oo)))

sde = hp.hamiltonian(hp.Model(drift={"x": "f(x)"}, diffusion={"x": "g(x)"}))
same(sde.operator, -sp.I * line.p * f(line.x) - line.p**2 * g(line.x))
same(position(y).dual * sde.operator * wave, -(f(y) * c(y)).diff(y) + (g(y) * c(y)).diff(y, 2))

# %% [markdown]
# ## The hybrid system
#
# The completeness relation of |n, x⟩ needs the weight 1/n!. The operator again holds the death rate
# per individual, and the jumps in the Chapman-Kolmogorov equation shift n, not x.

# %%
A, D = sp.symbols("A D", cls=sp.Function)
model = hp.Model(
    drift={"x": "A(n, x)"},
    diffusion={"x": "D(n, x)"},
    discrete={"n": {}},
    jumps={"n -> n + 1": "f(n, x)", "n -> n - 1": "n*g(n, x)"},
)
H, state, at = hp.hamiltonian(model), number(n) @ position(x), (count, line.x)

same(a * line.x * state, n * x * (number(n - 1) @ position(x)))
same(state.completeness() * state, state)
flow = -sp.I * line.p * A(*at) - line.p**2 * D(*at)
same(H.operator, flow + (a - count) * g(*at) + (adag - 1) * f(*at))

# %%
P = H.chapman_kolmogorov.lhs.expr
distribution = sp.Sum(sp.Integral(P * state, (x, -oo, oo)), (n, 0, oo))
motion = -(A(n, x) * P).diff(x) + (D(n, x) * P).diff(x, 2)
gain = (f(n, x) * P).subs(n, n - 1) + (n * g(n, x) * P).subs(n, n + 1)
same(H.chapman_kolmogorov.rhs, motion + gain - (f(n, x) + n * g(n, x)) * P)

component = (number(1) @ position(x)).dual * H.operator * distribution
same(component, H.chapman_kolmogorov.rhs.subs(n, 1))

total = (everything @ momentum(0)).dual
same(total * H.operator, 0)
same(total * line.x * distribution, sp.Sum(sp.Integral(x * P, (x, -oo, oo)), (n, 0, oo)))
same(total * count * distribution, sp.Sum(sp.Integral(n * P, (x, -oo, oo)), (n, 0, oo)))

# %% [markdown]
# In the pair (ŷ, q̂), the diffusion is D(ŷ, x̂).

# %%
at = (mode.y, line.x)
jumps = (sp.exp(-mode.q) - 1) * mode.y * g(*at) + (sp.exp(mode.q) - 1) * f(*at)
same(H.cole_hopf, -sp.I * line.p * A(*at) - line.p**2 * D(*at) + jumps)
