"""Inserts a trial eigenvector into the eigenvalue equation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import sympy as sp

from hybridpi.derive.averaging.particles import Move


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
