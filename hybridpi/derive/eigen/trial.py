"""Inserts a trial eigenvector into the eigenvalue equation, and collects powers of the counts."""

from __future__ import annotations

import sympy as sp

from hybridpi.derive.averaging.components import Component


def inserted(component: Component, tilt: sp.Expr, trial: sp.Expr, side: str) -> sp.Expr:
    """(K R)/R or (R̄ᵀK)/R̄ for the trial vector. It is constant for an eigenvector."""
    terms = [tilt]
    for jump in component.jumps:
        direction = 1 if side == "left" else -1
        steps = zip(component.counts, jump.shift, strict=True)
        moved = {count: count + direction * step for count, step in steps if step}
        rate = jump.rate if side == "left" else jump.rate.xreplace(moved)
        ratio = sp.Mul(*(_ratio(factor, moved) for factor in sp.Mul.make_args(trial)))
        terms += [rate * (ratio - 1)] if side == "left" else [rate * ratio, -jump.rate]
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
