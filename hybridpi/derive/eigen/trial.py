"""Inserts a trial eigenvector into the eigenvalue equation, and solves for its unknowns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import sympy as sp

from hybridpi.derive.averaging.particles import Move
from hybridpi.symbolic.factoring import kernels
from hybridpi.symbolic.tidy import tidy

Solution = dict[sp.Symbol, sp.Expr]

# Eliminating more nonlinear equations than this can take SymPy hours.
_MOST_NONLINEAR = 4


def inserted(
    counts: Sequence[sp.Symbol], jumps: Iterable[Move], tilt: sp.Expr, trial: sp.Expr, side: str
) -> sp.Expr:
    """(K R)/R or (R̄ᵀK)/R̄ for the trial vector. It is constant for an eigenvector."""
    terms = [tilt]
    for jump in jumps:
        direction = 1 if side == "left" else -1
        steps = zip(counts, jump.shift, strict=True)
        moved = {count: count + direction * step for count, step in steps if step}
        ratio = sp.Mul(*(_ratio(factor, moved) for factor in sp.Mul.make_args(trial)))
        factors = sp.Mul.make_args(jump.rate)
        if side == "left":
            terms.append(sp.Mul(*factors, ratio - 1))
        else:
            # In one product, a factor such as N − n + 1 cancels before a number is spread over it.
            terms += [sp.Mul(*(f.xreplace(moved) for f in factors), ratio), sp.Mul(-1, *factors)]
    return sp.Add(*terms)


def _ratio(factor: sp.Expr, moved: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The factor at the moved counts, over the factor itself."""
    base, exponent = factor.as_base_exp()
    if not base.has(*moved):
        return base ** sp.expand(exponent.xreplace(moved) - exponent)
    if isinstance(base, sp.factorial) and not exponent.has(*moved):
        argument = base.args[0]
        if (step := sp.expand(argument.xreplace(moved) - argument)).is_Integer:
            return sp.rf(argument + 1, step) ** exponent
    return sp.combsimp(factor.xreplace(moved) / factor)


def in_radicals(equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]) -> Iterator[Solution]:
    """The solutions in square roots that fix the last unknown. Any left free is a scale."""
    opaque = (k for e in equations for k in kernels(e) if not k.is_Atom and not k.has(*unknowns))
    hidden = {kernel: sp.Dummy() for kernel in opaque}
    numerators = [sp.fraction(sp.together(e.xreplace(hidden)))[0] for e in equations]
    polynomials = [n.as_poly(*unknowns) for n in numerators if n != 0]
    nonlinear = sum(p is None or p.total_degree() > 1 for p in polynomials)
    if not polynomials or (nonlinear > _MOST_NONLINEAR and len(unknowns) > 2):
        return
    plain = {"simplify": False, "check": False, "cubics": False, "quartics": False}
    try:
        solutions = sp.solve(numerators, unknowns, dict=True, **plain)
    except NotImplementedError:
        return
    shown = {symbol: kernel for kernel, symbol in hidden.items()}
    for solution in (s for s in solutions if unknowns[-1] in s):
        free = {unknown: sp.S.One for unknown in unknowns if unknown not in solution}
        yield free | {k: tidy(v.xreplace(free).xreplace(shown)) for k, v in solution.items()}
