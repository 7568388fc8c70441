"""Checked derivations for stochastic hybrid systems.

Write a model once (`Model`, `load`, `example`), then call a derivation on it:

>>> import hybridpi as hp
>>> model = hp.example("poisson")
>>> hp.diffusion_approximation(model).diffusion[0, 0]
(D0 + 1)*f(x)

Operators:      normal_ordered, hamiltonian, tilted_generator, path_integral
Eigenvalues:    stationary, principal, spectrum, ritz
Expansions:     small_momentum, diffusion_approximation, loop_expansion, moment_equations,
                weak_coupling
Rare events:    quasipotential, escape
Referees:       simulate, check
Ways out:       lambdify, latex, appendix, export, plot
"""

from importlib import import_module as _import_module

__version__ = "0.1.0"

# Each name loads on first use, so that a program pays only for what it calls.
_HOMES = {
    "CheckError": "errors",
    "ConvergenceError": "errors",
    "Coordinate": "operators.spaces",
    "DerivationError": "errors",
    "HybridPiError": "errors",
    "Mode": "operators.spaces",
    "Model": "model.model",
    "ModelError": "errors",
    "appendix": "publish.appendix",
    "check": "numeric.check",
    "diffusion_approximation": "derive.diffusion_approximation",
    "escape": "numeric.escape",
    "example": "model.files",
    "export": "publish.export",
    "hamiltonian": "derive.hamiltonian",
    "lambdify": "numeric.lambdify",
    "latex": "publish.latex",
    "load": "model.files",
    "loop_expansion": "derive.loop_expansion",
    "moment_equations": "derive.moment_equations",
    "normal_ordered": "operators.ordering",
    "path_integral": "derive.path_integral",
    "plot": "publish.plot",
    "principal": "derive.principal",
    "quasipotential": "numeric.quasipotential",
    "resolve": "operators.resolving",
    "ritz": "derive.ritz",
    "simulate": "numeric.simulate",
    "small_momentum": "derive.small_momentum",
    "spectrum": "derive.spectrum",
    "stationary": "derive.stationary",
    "tilted_generator": "derive.tilted_generator",
    "weak_coupling": "derive.weak_coupling",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'hybridpi' has no attribute {name!r}")
    return getattr(_import_module(f"hybridpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
