"""Short forms for small formulas and names for large ones, at a cost that is always bounded."""

from __future__ import annotations

from collections import Counter
from functools import lru_cache, reduce
from math import comb, prod
from operator import or_
from typing import Any

import sympy as sp
from sympy.polys.rings import ring

from hybridpi.errors import DerivationError
from hybridpi.symbolic.guards import Guard
from hybridpi.symbolic.named import Named, named

# A formula of more nodes than this gets a name.
READABLE = 30
# Factoring is tried only below these sizes, where it takes milliseconds.
_MOST_NODES, _MOST_TERMS, _MOST_KERNELS, _MOST_FACTORED = 160, 150, 12, 8

_Fraction = tuple[Any, Counter[Any]]


def size(expr: sp.Basic) -> int:
    """The number of nodes that a reader sees. A name, or a call such as f′(x), counts as one."""
    if isinstance(expr, Guard):
        return size(expr.formula)
    if isinstance(expr, Named | sp.Derivative | sp.core.function.AppliedUndef):
        return 1
    return 1 + sum(map(size, expr.args))


def fold(label: str, expr: sp.Expr) -> sp.Expr:
    """The tidy form of `expr`, under the name `label` if it is still too large to read inline."""
    expr = tidy(expr)
    return named(label, expr) if size(expr) > READABLE else expr


def folded(expr: sp.Expr) -> sp.Expr:
    """`fold` for an intermediate result, which needs no name of its own."""
    return fold("", expr)


@lru_cache(maxsize=4096)
def tidy(expr: sp.Expr) -> sp.Expr:
    """The shortest of `expr`, its factored form, and the sum of its factored terms.

    Calls, roots and names are opaque kernels, so no identity between them is ever assumed.
    Formulas that are built from names are left alone: their parts were tidied when named.
    """
    if expr.is_Atom or size(expr) > _MOST_NODES or _is_folded(expr):
        return expr
    forms = [_factored(expr), expr]
    if expr.is_Add:
        forms.append(sp.Add(*(min(_factored(term), term, key=size) for term in expr.args)))
    return min(forms, key=size)


def is_identically_zero(expr: sp.Expr) -> bool:
    """True if cheap rational algebra proves it. False means only that it was not proved."""
    return expr == 0 or (size(expr) <= 4 * _MOST_NODES and _factored(expr, 4) == 0)


def _is_folded(expr: sp.Expr) -> bool:
    return sum(isinstance(kernel, Named) for kernel in _kernels(expr)) > 1


def _is_rational_node(expr: sp.Expr) -> bool:
    return bool(expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer))


def _kernels(expr: sp.Expr) -> dict[sp.Expr, None]:
    if _is_rational_node(expr):
        return {kernel: None for arg in expr.args for kernel in _kernels(arg)}
    return {} if expr.is_Rational else {expr: None}


def _expanded_terms(expr: sp.Expr) -> tuple[int, dict[sp.Expr, int]]:
    """A rough count of the numerator's terms once expanded, and the denominator's factors."""
    if not _is_rational_node(expr):
        return 1, {}
    if expr.is_Pow:
        power = abs(int(expr.exp))
        terms, below = _expanded_terms(expr.base)
        if power > 12:
            return 10**9, {}
        if expr.exp < 0:
            return _product_terms(below), {expr.base: power}
        return comb(terms + power - 1, power), {f: k * power for f, k in below.items()}
    parts = [_expanded_terms(arg) for arg in expr.args]
    combine = max if expr.is_Add else sum
    factors = {f: combine(b.get(f, 0) for _, b in parts) for _, below in parts for f in below}
    if expr.is_Mul:
        return prod(terms for terms, _ in parts), factors
    lacking = ({f: k - below.get(f, 0) for f, k in factors.items()} for _, below in parts)
    return sum(t * _product_terms(b) for (t, _), b in zip(parts, lacking, strict=True)), factors


def _product_terms(factors: dict[sp.Expr, int]) -> int:
    return prod(comb(_expanded_terms(f)[0] + k - 1, k) for f, k in factors.items())


def _factored(expr: sp.Expr, allowance: int = 1) -> sp.Expr:
    """The factored form. With a larger allowance, only whether it is zero is worked out."""
    kernels = list(_kernels(expr))
    if not kernels or not _is_rational_node(expr) or len(kernels) > allowance * _MOST_KERNELS:
        return expr
    terms, below = _expanded_terms(expr)
    if max(terms, _product_terms(below)) > allowance * _MOST_TERMS:
        return expr
    polynomials, *generators = ring(sp.symbols(f"k:{len(kernels)}"), sp.QQ)
    top, bottom = _fraction(expr, dict(zip(kernels, generators, strict=True)), polynomials)
    if not top or allowance > 1:
        return expr if top else sp.S.Zero
    return _quotient(top, bottom, kernels)


def _fraction(expr: sp.Expr, generators: dict[sp.Expr, Any], polynomials: Any) -> _Fraction:
    """Numerator and denominator. The latter stays in factors, which spares every gcd."""
    if not _is_rational_node(expr):
        return (polynomials(expr) if expr.is_Rational else generators[expr]), Counter()
    if expr.is_Pow:
        top, bottom = _fraction(expr.base, generators, polynomials)
        power = abs(int(expr.exp))
        if expr.exp < 0:
            constant, factors = _factors(top)
            top, bottom = _multiplied(polynomials.one, bottom) / constant, Counter(dict(factors))
        return top**power, Counter({factor: k * power for factor, k in bottom.items()})
    parts = [_fraction(arg, generators, polynomials) for arg in expr.args]
    if expr.is_Mul:
        return prod(top for top, _ in parts), sum((bottom for _, bottom in parts), Counter())
    common = reduce(or_, (bottom for _, bottom in parts))
    return sum(_multiplied(top, common - bottom) for top, bottom in parts), common


def _multiplied(polynomial: Any, factors: Counter[Any]) -> Any:
    return prod((factor**k for factor, k in factors.items()), start=polynomial)


def _factors(polynomial: Any) -> tuple[Any, list[tuple[Any, int]]]:
    """A constant and factors. Short polynomials are split fully, long ones of their monomial."""
    if not polynomial:
        raise DerivationError("A formula divides by zero. Check the model's rates.")
    shared = tuple(map(min, zip(*polynomial.monoms(), strict=True)))
    rest = polynomial.quo_term((shared, polynomial.ring.domain.one))
    factors = [(g, k) for g, k in zip(polynomial.ring.gens, shared, strict=True) if k]
    if 3 <= len(rest) <= _MOST_FACTORED and max(map(sum, rest.monoms())) > 1:
        constant, more = rest.factor_list()
        return constant, factors + more
    constant = rest.content() * (1 if rest.LC > 0 else -1)
    return constant, factors + ([] if rest.is_ground else [(rest / constant, 1)])


def _quotient(top: Any, bottom: Counter[Any], kernels: list[sp.Expr]) -> sp.Expr:
    powers = {}
    for factor, power in bottom.items():
        while power and not (division := divmod(top, factor))[1]:
            top, power = division[0], power - 1
        powers[factor] = -power
    constant, factors = _factors(top)
    product = [top.ring.domain.to_sympy(constant)]
    for factor, power in (*factors, *powers.items()):
        # Most terms should be positive, and a constant too: 1 - x rather than -(x - 1).
        balance = sum(1 if c > 0 else -1 for c in factor.coeffs())
        sign = -1 if (factor.coeff(1) or balance) < 0 else 1
        product += [sp.Integer(sign) ** power, _nested(sign * factor, kernels) ** power]
    return sp.Mul(*product)


def _nested(polynomial: Any, kernels: list[sp.Expr]) -> sp.Expr:
    """The polynomial, with the most common kernel drawn out of its terms where that is shorter."""
    flat = polynomial.as_expr(*kernels)
    if len(polynomial) <= 3:
        return flat
    uses = [sum(map(bool, powers)) for powers in zip(*polynomial.monoms(), strict=True)]
    if max(uses) < 2:
        return flat
    common = polynomial.ring.gens[uses.index(max(uses))]
    inside, rest = divmod(polynomial, common)
    parts = (_quotient(part, Counter(), kernels) for part in (inside * common, rest) if part)
    return min(flat, sp.Add(*parts), key=size)
