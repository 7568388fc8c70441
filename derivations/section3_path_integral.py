# %% [markdown]
# # Section 3: the hybrid path integral
#
# The results of section 3 of P. C. Bressloff, *Construction of stochastic hybrid path integrals
# using "quantum-mechanical" operators*, arXiv:2012.07770, each derived and asserted.

# %%
import numpy as np
import sympy as sp
from scipy.linalg import expm

import hybridpi as hp

A, D, f, g = sp.symbols("A D f g", cls=sp.Function)
tau = sp.Symbol("tau")


def same(left, right):
    """Assert an identity, and show its right side."""
    assert sp.simplify((left - right).doit()) == 0
    print(right)


def paths(names):
    return [sp.Function(name)(tau) for name in names.split()]


# %% [markdown]
# ## One time slice
#
# Between a momentum bra and a position ket, Ĥ is the matrix K(x, p). After the rotation p → i·p it
# is real: K = Q + diag(pA + p²D).

# %%
general = hp.Model(
    drift={"x": "A(n, x)"},
    diffusion={"x": "D(n, x)"},
    discrete={"n": {}},
    jumps={"n -> n + 1": "f(n, x)", "n -> n - 1": "n*g(n, x)"},
)
H, K = hp.hamiltonian(general), hp.tilted_generator(general)
(mode,), (line,), (n, m) = H.modes, H.coordinates, K.indices
x, p, delta = general["x"], general["p"], sp.KroneckerDelta

bra, ket = (mode.number(n) @ line.momentum(p)).dual, mode.number(m) @ line.position(x)
element = hp.resolve(bra * H.operator * ket) * sp.exp(sp.I * p * x) / sp.factorial(n)
births, deaths = f(m, x), m * g(m, x)
Q = births * delta(n, m + 1) + deaths * delta(n, m - 1) - (births + deaths) * delta(n, m)

same(element, (-sp.I * p * A(m, x) - p**2 * D(m, x)) * delta(n, m) + Q)
same(element.subs(p, sp.I * p), (p * A(m, x) + p**2 * D(m, x)) * delta(n, m) + Q)
same(K.element, element.subs(p, sp.I * p))

# %% [markdown]
# Inserting the momentum states gives the short-time propagator.

# %%
later, dt = sp.symbols("x' dt")
wave = hp.resolve(line.position(later).dual * line.momentum(p)) * sp.exp(-sp.I * p * x)
slice_ = hp.path_integral(general).short_time_propagator
same(slice_.function, wave * (delta(n, m) + dt * element) / (2 * sp.pi))

# %% [markdown]
# ## The eigenvectors of K
#
# For a two-state gene, the kets |R_μ⟩ and the bras ⟨R̄_μ| are biorthonormal and complete. They turn
# a slice into a sum over μ, with the exponents Λ_μ Δt.

# %%
gene = hp.Model(
    drift={"x": "n - x"},
    diffusion={"x": "0.1*n"},
    discrete={"n": {"max": 1}},
    jumps={"n -> n + 1": "(1 - n)*(1 + x)", "n -> n - 1": "2*n"},
)
point = {"x": 0.3, "p": 0.8}
matrix = hp.tilted_generator(gene).matrix(point)
right, values = matrix.diagonalize()
left = right.inv()

q = sp.Symbol("q")
kets = [sum(right[k, mu] * (mode.number(k) @ line.momentum(p)) for k in (0, 1)) for mu in (0, 1)]
bras = [
    sum(left[mu, k] * (mode.number(k) @ line.momentum(q)).dual for k in (0, 1)) for mu in (0, 1)
]
for mu in (0, 1):
    for nu in (0, 1):
        same(hp.resolve(bras[nu] * kets[mu]), 2 * sp.pi * sp.DiracDelta(p - q) * delta(mu, nu))

modes = (right[:, mu] * left[mu, :] * sp.exp(values[mu, mu] * dt) for mu in (0, 1))
spectral = sum(modes, sp.zeros(2))
for step in (0, 0.5):
    exact = expm(np.array(matrix, dtype=float) * step)
    assert np.allclose(np.array(spectral.subs(dt, step), dtype=float), exact)

# %% [markdown]
# ## The action and its boundary eigenvectors
#
# The principal term R exp(Λ0 t) R̄ soon outweighs the others. Hamilton's equations make the action
# stationary, and conserve Λ0.

# %%
integral = hp.path_integral(gene)
print(integral)

eigenvalue = hp.lambdify(integral.eigenvalue, gene)(**point)
R, Rbar = (hp.lambdify(vector, gene)(n=np.arange(2), **point) for vector in integral.boundary)
assert np.allclose(
    expm(10 * np.array(matrix, dtype=float)), np.outer(R, Rbar) * np.exp(10 * eigenvalue)
)

X, P = paths("x p_x")
on_path = integral.eigenvalue.doit().subs({x: X, p: P})
same(integral.action.function, P * X.diff(tau) - on_path)
motion = {equation.lhs: equation.rhs for equation in integral.hamilton_equations}
change = on_path.diff(tau).subs(motion).doit().subs({X: sp.Rational(3, 10), P: sp.Rational(4, 5)})
assert abs(change.evalf(30, chop=1e-25)) < 1e-20

# %% [markdown]
# ## Remark (i): no diffusion
#
# With D = 0 the process is piecewise deterministic, and K is linear in p.

# %%
pdmp = hp.tilted_generator(general).element.replace(D, lambda *_: 0)
same(pdmp, p * A(m, x) * delta(n, m) + Q)

# %% [markdown]
# ## Remark (ii): decoupling
#
# If A and D do not depend on n, every eigenvalue is one of Q's plus pA + p²D. The action is that
# of an Itô equation, and the right eigenvector is the stationary law.

# %%
decoupled = hp.Model(
    drift={"x": "A(x)"},
    diffusion={"x": "D(x)"},
    discrete={"n": {"max": 1}},
    jumps={"n -> n + 1": "(1 - n)*f(x)", "n -> n - 1": "n*g(x)"},
)
generator, tilt = hp.tilted_generator(decoupled), p * A(x) + p**2 * D(x)
shifted = {sp.expand(value - tilt) for value in generator.matrix().eigenvals()}
assert shifted == set(generator.matrix(p=0).eigenvals()) == {0, -f(x) - g(x)}

integral = hp.path_integral(decoupled)
ito = P * X.diff(tau) - P * A(X) - P**2 * D(X)
same(integral.action.function, ito)
same(integral.sde_action.function, ito)
same(hp.path_integral(hp.Model(drift={"x": "A(x)"}, diffusion={"x": "D(x)"})).action.function, ito)
same(integral.boundary[0].subs(n, 1), f(x) / (f(x) + g(x)))

# %% [markdown]
# ## Remark (iii): several continuous variables
#
# Each variable adds its own terms to K and to the action.

# %%
plane = hp.Model(
    drift={"u": "n - u", "w": "u - w"},
    diffusion={"w": "d*n"},
    discrete={"n": {}},
    jumps={"n -> n + 1": "f(w)", "n -> n - 1": "n"},
)
u, w, pu, pw, d = (plane[name] for name in ("u", "w", "p_u", "p_w", "d"))
diagonal = hp.tilted_generator(plane).element.subs(n, m)
same(diagonal, pu * (m - u) + pw * (u - w) + pw**2 * d * m - m - f(w))

U, W, PU, PW = paths("u w p_u p_w")
integral = hp.path_integral(plane)
on_path = integral.eigenvalue.doit().subs({u: U, w: W, pu: PU, pw: PW})
same(integral.action.function, PU * U.diff(tau) + PW * W.diff(tau) - on_path)

# %% [markdown]
# ## Remark (iv): the doubled path integral
#
# The count becomes a path y with its own momentum q. The death term holds the total rate, here
# y·g, where the paper prints one more factor of the count.

# %%
Y, angle = paths("y q")
jumps = (sp.exp(-angle) - 1) * Y * g(Y, X) + (sp.exp(angle) - 1) * f(Y, X)
doubled = P * X.diff(tau) + angle * Y.diff(tau) - P * A(Y, X) - P**2 * D(Y, X) - jumps
same(hp.path_integral(general).doubled_action().function, doubled)

# %% [markdown]
# Where the counts are fast, H′ is stationary in y and q. For a linear model that gives back Λ0.

# %%
H = hp.hamiltonian(plane)
((y, q),), symbol, z = H.cole_hopf_variables, H.cole_hopf_symbol(), sp.Symbol("z")
conditions = [symbol.diff(variable).subs(q, sp.log(z)) for variable in (y, q)]
(saddle,) = sp.solve(conditions, [y, z], dict=True)
same(symbol.subs(q, sp.log(z)).subs(saddle), hp.principal(plane).eigenvalue.doit())
