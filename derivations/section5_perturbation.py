# %% [markdown]
# # Section 5: perturbation methods
#
# The results of section 5 of P. C. Bressloff, *Construction of stochastic hybrid path integrals
# using "quantum-mechanical" operators* (arXiv:2012.07770), derived and asserted. The paper writes
# A for our Q, and F for our A. Running this writes `figure1.png` and `figure2.png`.

# %%
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import hybridpi as hp


def same(first, second):
    return sp.simplify(sp.S(first - second).doit()) == 0


# %% [markdown]
# ## Small momenta and the diffusion approximation
#
# The hierarchy and its solvability conditions hold for any chain. We test them on two states, with
# every rate, drift and diffusion an undefined function of x.

# %%
general = hp.Model(
    drift={"x": "A0(x)*off + A1(x)*on"},
    diffusion={"x": "D0(x)*off + D1(x)*on"},
    discrete={"gate": {"states": ["off", "on"]}},
    jumps={"off -> on": "alpha(x)", "on -> off": "beta(x)"},
)
series = hp.small_momentum(general, 2)
print(series)


def column(formula):
    """A function of the state, as a vector."""
    return sp.Matrix([general.substitute(formula, off=1 - on, on=on) for on in (0, 1)]).doit()


alpha, beta = (general.substitute(rate) for rate in ("alpha(x)", "beta(x)"))
Q = sp.Matrix([[-alpha, beta], [alpha, -beta]])
A, D, rho, Z = map(column, (*general.drift, *general.diffusion, series.right(0), series.Z))
Fbar = A.dot(rho)
assert same(series.coefficient(1), Fbar)
assert all(same(*sides) for sides in zip(Q * Z, Fbar * rho - sp.diag(*A) * rho, strict=True))
assert same(sum(Z), 0)
assert same(series.coefficient(2), A.dot(Z) + D.dot(rho))

# %% [markdown]
# These two coefficients are the drift and the diffusion of an Itô equation, whose paths have the
# Onsager-Machlup action. At the same order in ε the drift gains a term b, which the paper omits.

# %%
diffusion = hp.diffusion_approximation(general)
assert same(diffusion.drift[0], Fbar)
assert same(diffusion.diffusion[0], series.coefficient(2))
assert not same(diffusion.drift_correction[0], 0)

plain = hp.Model(drift={"x": "F(x)"}, diffusion={"x": "D(x)"})
action = hp.diffusion_approximation(plain).action
(tau,) = action.variables
path = sp.Function("x")(tau)
excess = path.diff(tau) - plain["F"](path)
assert same(action.function, excess**2 / (4 * plain.epsilon * plain["D"](path)))

# %% [markdown]
# ## The loop expansion
#
# The one-loop effective action couples the mean ν to the variance σ. Since σ is itself of order ε,
# the term σF̄″/2 carries no further ε, though the paper prints one.

# %%
loops = hp.loop_expansion(plain)
print(loops)
(nu, sigma), epsilon, F = loops.state, plain.epsilon, plain["F"]
assert same(loops.rates[0], F(nu) + sigma * F(nu).diff(nu, 2) / 2)
assert same(loops.rates[1], 2 * F(nu).diff(nu) * sigma + 2 * epsilon * plain["D"](nu))
assert loops.jacobian[0] == F(nu).diff(nu)  # which drives the linear response G(t, t′)

# %% [markdown]
# The paper's example is a neural population with a Poisson count and constant noise. Its Z, its
# diffusion and its equation for σ are as printed. The equation for ν gains εb.

# %%
neurons = hp.example("poisson_additive")
x, n, f, D0 = (neurons[name] for name in ("x", "n", "f", "D0"))
assert same(hp.small_momentum(neurons).Z, (n - f(x)) * hp.stationary(neurons).distribution)
assert same(hp.diffusion_approximation(neurons).diffusion[0], f(x) + D0)

loops = hp.loop_expansion(neurons)
slope, curvature = f(nu).diff(nu), f(nu).diff(nu, 2)
printed = (
    -nu + f(nu) + epsilon * sigma * curvature / 2,
    -2 * (1 - slope) * sigma + 2 * epsilon * (f(nu) + D0),
)
assert same(loops.rates[0], -nu + f(nu) + sigma * curvature / 2 + epsilon * slope * (nu - f(nu)))
assert same(loops.rates[1], printed[1])

# %% [markdown]
# ## Figures 1 and 2
#
# Both figures show nullclines for f = 2 tanh(0.75 x). That rate is negative for x < 0, so we
# simulate max(f, 0). A path that falls to 0 may then stay near it for a long time, and the
# simulated moments depend on the time span: we start at the noiseless fixed point ν₀, and average
# over 6 ≤ t ≤ 12. The ν nullcline does not depend on D0, so figure 1 shows only one.

# %%
SPAN = np.linspace(6, 12, 7)
rectified = neurons.replace(f="max(a*tanh(gamma*x), 0)")
nu0 = loops.initial()[0]
systems = {"printed": printed, "corrected": loops.rates}


def fixed_point(name, values):
    """Where the equations lead from (ν₀, 0), or None if they leave that neighbourhood."""
    rates = hp.lambdify(list(systems[name]), neurons)

    def leaves(time, state):
        return state[0] - nu0 / 2

    leaves.terminal = True
    found = solve_ivp(
        lambda _, y: rates(values, nu=y[0], sigma=y[1]),
        (0, 200),
        [nu0, 0],
        "LSODA",
        events=leaves,
        rtol=1e-9,
        atol=1e-12,
    )
    return None if found.status else found.y[:, -1]


@cache
def simulated(epsilon, D0):
    """The mean and the variance over the time span, and the standard error of that mean."""
    run = hp.simulate(
        rectified.replace(D0=D0),
        SPAN,
        paths=1200,
        epsilon=epsilon,
        start={"x": nu0},
        seed=5,
    )
    means = run["x"].mean(axis=1)
    return means.mean(), run["x"].var(), means.std() / np.sqrt(len(means))


def draw(settings, varied, file):
    """One panel for each pair of equations. Returns what each setting gives."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    grid = np.meshgrid(np.linspace(1.1, 2.0, 150), np.linspace(0, 1.2, 150))
    results = []
    for i, values in enumerate(settings):
        found, colour = {"simulated": simulated(**values)}, f"C{i}"
        for panel, (name, rates) in zip(panels, systems.items(), strict=True):
            fields = hp.lambdify(list(rates), neurons)(values, nu=grid[0], sigma=grid[1])
            for field, style in zip(fields, ("solid", "dashed"), strict=True):
                panel.contour(*grid, field, [0], colors=colour, linestyles=style, linewidths=1)
            found[name] = fixed_point(name, values)
            if found[name] is not None:
                panel.plot(*found[name], "o", color=colour)
            mean, variance, error = found["simulated"]
            label = f"{varied} = {values[varied]}".replace("epsilon", "ε")
            panel.errorbar(mean, variance, xerr=2 * error, fmt="x", color=colour, label=label)
        results.append(found)
    for panel, name in zip(panels, systems, strict=True):
        panel.plot(nu0, 0, "k*", clip_on=False)
        panel.set(title=f"The {name} equations", xlabel="mean ν")
    panels[0].set_ylabel("variance σ")
    panels[1].legend(title="simulated, 6 ≤ t ≤ 12", loc="upper right")
    key = "solid: ν nullcline     dashed: σ nullcline     dot: fixed point     star: ν₀"
    figure.supxlabel(key, size=9)
    figure.savefig(file, dpi=120)
    return results


first = draw([{"epsilon": 0.1, "D0": noise} for noise in (0, 0.5, 1)], "D0", "figure1.png")
second = draw([{"epsilon": e, "D0": 1} for e in (0.02, 0.05, 0.1)], "epsilon", "figure2.png")

# %% [markdown]
# Noise lowers the mean, by either pair of equations: the paper's text has ν* > ν₀. The printed
# equations miss nearly all of the shift. The corrected ones follow the simulation while ε is small,
# and at ε = 0.1 and D0 ≥ 0.5 they have no fixed point near ν₀: the well is then too shallow.

# %%
for found in (*first, *second):
    print({name: value if value is None else np.round(value, 3) for name, value in found.items()})
    assert found["simulated"][0] < found["printed"][0] < nu0
assert abs(nu0 - 1.717119) < 1e-6
assert abs(second[2]["printed"][0] - 1.697491) < 1e-6
assert abs(second[1]["corrected"][0] - 1.588369) < 1e-6
assert second[2]["corrected"] is None
for found in second[:2]:
    mean, _, error = found["simulated"]
    assert abs(found["corrected"][0] - mean) < 4 * error < abs(found["printed"][0] - mean)

# %% [markdown]
# ## Weak coupling
#
# We call the coupling c, since ε is taken. For a perturbed Ornstein-Uhlenbeck process the moments
# are sums of products of the free propagator, which vanishes at equal times.

# %%
process = hp.Model(drift={"x": "-gamma*x + c*(b - lambda*x^2)"}, diffusion={"x": "c*D"})
weak = hp.weak_coupling(process, "c", 3)
print(weak)
t, earlier, gamma = sp.Symbol("t"), sp.Symbol("t'"), process["gamma"]
assert weak.propagator == sp.Heaviside(t - earlier, 0) * sp.exp(-gamma * (t - earlier))
mean = "b*c/gamma - lambda*D*c^2/gamma^2 - lambda*b^2*c^3/gamma^3"
assert same(weak.cumulant(1), process.substitute(mean))
assert same(weak.cumulant(2), process.substitute("D*c/gamma - 2*lambda*b*D*c^3/gamma^3"))

# %% [markdown]
# For a hybrid system, the terms of the principal eigenvalue follow from a hierarchy in c.

# %%
hybrid = hp.Model(
    drift={"x": "-gamma*x + c*(A0(x)*off + A1(x)*on)"},
    diffusion={"x": "c*(D0(x)*off + D1(x)*on)"},
    discrete={"gate": {"states": ["off", "on"]}},
    jumps={"off -> on": "alpha(x)", "on -> off": "beta(x)"},
)
weak, (p,) = hp.weak_coupling(hybrid, "c", 2), hybrid.momenta
V, R1 = p * A + p**2 * D, column(weak.right(1))
assert weak.coefficient(0) == -gamma * p * x
assert same(weak.coefficient(1), V.dot(rho))
assert all(same(*sides) for sides in zip(Q * R1, V.dot(rho) * rho - sp.diag(*V) * rho, strict=True))
assert same(weak.coefficient(2), V.dot(R1))

# %% [markdown]
# The paper takes its vertices from this eigenvalue. That is not enough: here the eigenvalue has no
# term linear in p, and would give the mean 0. The vertex b gives the right mean, and only where the
# decay γ is much less than the gap 2k.

# %%
gain = hp.Model(
    drift={"x": "-gamma*x + c*Delta*(on - off)*(1 + x)"},
    discrete={"gate": {"states": ["off", "on"]}},
    jumps={"off -> on": "k", "on -> off": "k"},
)
weak, c, k = hp.weak_coupling(gain, "c", 2), gain["c"], gain["k"]
exact = hp.moment_equations(gain, 1).stationary("x").doit()
assert same(exact, gain.substitute("c^2*Delta^2/(gamma*(gamma + 2*k) - c^2*Delta^2)"))
assert weak.coefficient(2).diff(p).subs(p, 0) == 0
assert same(weak.cumulant(1, exact=True), sp.series(exact, c, 0, 3).removeO())
assert sp.limit((weak.cumulant(1) / weak.cumulant(1, exact=True)).doit(), k, sp.oo) == 1
