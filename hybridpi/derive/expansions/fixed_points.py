"""Stable zeros of the averaged drift: as a formula where it is linear, and else as numbers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from hybridpi.derive.diffusion_approximation import diffusion_approximation
from hybridpi.derive.expansions.rest import at_rest
from hybridpi.derive.memo import per_model
from hybridpi.derive.terms import terms
from hybridpi.errors import ConvergenceError, DerivationError, ModelError
from hybridpi.model.model import Model
from hybridpi.model.values import Values, by_name, numbers, resolved
from hybridpi.symbolic.flow import LinearFlow, Singular
from hybridpi.symbolic.lowering.positional import Positional
from hybridpi.symbolic.named import derivative
from hybridpi.symbolic.tidy import folded

Point = dict[sp.Symbol, sp.Expr]

_SEARCHES = 24


def compiled(model: Model, exprs: Any, arguments: Any, values: Values | None) -> Positional:
    """The formulas as a function of `arguments`, at `values` and the defaults. That of ε is 1."""
    known = {model.epsilon: 1, **model.functions, **numbers(model, values)}
    return Positional(list(exprs), arguments, known, counts={n.name for n in model.counts})


@per_model
def jacobian(model: Model) -> sp.ImmutableMatrix:
    """∂F̄/∂x."""
    drift = diffusion_approximation(model).drift
    return sp.ImmutableMatrix([[folded(derivative(f, x)) for x in model.continuous] for f in drift])


@per_model
def linear_fixed_point(model: Model) -> Point | None:
    """The only zero of F̄, if F̄ is linear and has one."""
    variables, slopes = model.continuous, jacobian(model)
    if slopes.free_symbols & set(variables):
        return None
    origin = dict.fromkeys(variables, sp.S.Zero)
    rows: dict[Any, dict[Any, sp.Expr]] = {None: {}}
    for i, drift in enumerate(diffusion_approximation(model).drift):
        row = {None: drift.subs(origin), **dict(zip(variables, slopes.row(i), strict=True))}
        rows[variables[i]] = {key: value for key, value in row.items() if value != 0}
    try:
        found = at_rest(model, LinearFlow(rows), variables, {None: sp.S.One})
    except Singular:
        return None
    return {x: found[x] for x in variables}


def fixed_point(model: Model, values: Values | None, near: Values | None, option: str) -> Point:
    """The stable fixed point that is nearest to `near`, or else to [initial], or the only one.

    `option` is the keyword by which the caller's user can choose another.
    """
    known = numbers(model, values)
    hints = {**model.initial, **_chosen(model, near)}
    hint = {
        x: float(resolved(model, sp.S(hints[x]), known)) for x in model.continuous if x in hints
    }
    found = _stable_zeros(model, values, hint)
    example = f"{option}={{{model.continuous[0].name!r}: …}}"
    if not found:
        raise DerivationError(
            "No stable fixed point of the averaged drift was found at which the rates are valid. "
            f"Give a [range] that holds one, or pass {example}."
        )
    points = [dict(zip(model.continuous, map(sp.Float, x), strict=True)) for x in found]
    if len(points) > 1 and not hint:
        places = (", ".join(f"{x} = {float(v):.6g}" for x, v in p.items()) for p in points)
        raise DerivationError(
            f"There are several stable fixed points: {'; '.join(places)}. Choose with {example}."
        )
    return min(points, key=lambda point: sum((point[x] - at) ** 2 for x, at in hint.items()))


def _chosen(model: Model, near: Values | None) -> Values:
    if not isinstance(near, Mapping | None):
        raise ModelError(
            f"A point maps names to values, as in {{{model.continuous[0].name!r}: 1}}."
        )
    chosen = by_name(model, near)
    if strays := [name for name in chosen if name not in model.continuous]:
        raise ModelError(f"{strays[0]} is not a continuous variable. Give it under values.")
    return chosen


def _stable_zeros(model: Model, values: Values | None, hint: dict[Any, float]) -> list[list[float]]:
    from scipy.optimize import root

    variables, size = model.continuous, len(model.continuous)
    drift = compiled(model, diffusion_approximation(model).drift, variables, values)
    slopes = compiled(model, jacobian(model), variables, values)
    rates = compiled(model, _least_rates(model), variables, values)
    low, high = _limits(model, values)
    found: list[Any] = []
    for start in _starts(low, high, [hint.get(x, np.nan) for x in variables]):
        try:
            with np.errstate(all="ignore"):
                x = root(lambda x: drift(*x), start, options={"xtol": 1e-13, "factor": 1}).x
                matrix = slopes(*x).reshape(size, size)
                step = np.linalg.solve(matrix, drift(*x))
                decays = np.linalg.eigvals(matrix).real.max() < 0
        except (np.linalg.LinAlgError, ConvergenceError):  # the search left the valid region
            continue
        scale = 1e-9 * (abs(x) + 1e-3 * abs(start))
        x = np.where(abs(x - step) < 1e-5 * scale, 0, x - step)
        is_new = all((abs(x - other) > 1e3 * scale).any() for other in found)
        inside = (low - scale <= x).all() and (x <= high + scale).all()
        if decays and is_new and inside and (abs(step) <= scale).all() and (rates(*x) >= 0).all():
            found.append(x)
    return sorted(x.tolist() for x in found)


def _least_rates(model: Model) -> list[sp.Expr]:
    """Each rate with one unit where the jump takes some away: none may be negative."""
    found = [sp.S.Zero]
    for jump in terms(model).jumps:
        state = {
            n: sp.Integer(max(-step, 0)) for n, step in zip(model.counts, jump.shift, strict=True)
        }
        found.append(jump.rate.subs(state))
    return found


def _limits(model: Model, values: Values | None) -> Any:
    known = numbers(model, values)
    ends = [model._range.get(x, (-sp.oo, sp.oo)) for x in model.continuous]
    return np.array([[float(resolved(model, end, known)) for end in pair] for pair in ends]).T


def _starts(low: Any, high: Any, hint: list[float]) -> Iterator[Any]:
    """Points all over the range. Along an unbounded axis they take sizes from 0.01 to 1000."""
    random = np.random.default_rng(0)
    layers = random.permuted(np.tile(np.arange(_SEARCHES) + 0.5, (len(low), 1)), axis=1) / _SEARCHES
    for k, share in enumerate(layers.T):
        size, sign = 10 ** (5 * share - 2), random.choice([1, 1, -1], len(low))
        with np.errstate(invalid="ignore"):
            options = [low + share * (high - low), low + size, high - size, sign * size]
        start = np.select(list(map(np.isfinite, options)), options)
        yield start if k else np.where(np.isnan(hint), start, hint)
