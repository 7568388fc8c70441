"""Rational simplification on a budget. It gives up, at once, where SymPy's would run for minutes.

Calls, roots and names are opaque kernels, so no identity between them is ever assumed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator
from functools import reduce
from operator import or_
from typing import Any

import sympy as sp
from sympy.polys.rings import ring

from hybridpi.errors import DerivationError

_MOST_KERNELS, _MOST_PRODUCTS, _HIGHEST_POWER = 16, 1500, 24
# A polynomial is split into irreducible factors only up to this many terms.
_MOST_FACTORED = 8

_Fraction = tuple[Any, Counter[Any]]  # a polynomial over a product of polynomials


class _TooLarge(Exception):
    pass


def _is_rational_node(expr: sp.Expr) -> bool:
    return bool(expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer))


def _as_power(kernel: sp.Expr) -> tuple[sp.Expr, int]:
    """exp(2v) and exp(−v) as powers of exp(v), which is what SymPy makes of their products."""
    if isinstance(kernel, sp.exp):
        power, rest = kernel.exp.as_coeff_Mul()
        if power.is_Integer and abs(power) <= _MOST_FACTORED:
            return sp.exp(rest), int(power)
    return kernel, 1


def kernels(expr: sp.Expr, whole: Container[sp.Expr] = ()) -> dict[sp.Expr, None]:
    """What `expr` is a rational function of, in order. The sums in `whole` are not opened."""
    if _is_rational_node(expr) and expr not in whole:
        return {kernel: None for arg in expr.args for kernel in kernels(arg, whole)}
    return {} if expr.is_Rational else {_as_power(expr)[0]: None}


def _lone_sums(expr: sp.Expr) -> set[sp.Expr]:
    """The sums such as E − v with a term that stands nowhere else. Opening them gains nothing."""
    sums = {
        a for a in _parts(expr) if a.is_Add and all(t.as_coeff_Mul()[1].is_Atom for t in a.args)
    }
    return {a for a in sums - {expr} if kernels(a).keys() - kernels(expr, [a]).keys()}


def _parts(expr: sp.Expr) -> Iterator[sp.Expr]:
    yield expr
    for arg in expr.args if _is_rational_node(expr) else ():
        yield from _parts(arg)


def factored(expr: sp.Expr, size: Callable[[sp.Expr], int]) -> sp.Expr:
    """`expr` as one quotient of factors, each nested to a small `size`; or `expr` itself."""
    algebra = _Algebra(expr)
    fraction = algebra.fraction()
    return expr if fraction is None else algebra.quotient(*fraction, size)


def cancels(expr: sp.Expr) -> bool:
    """True if `expr` was proved to be zero. False means only that it was not."""
    fraction = _Algebra(expr).fraction()
    return expr == 0 or (fraction is not None and not fraction[0])


class _Algebra:
    """One formula as a fraction. Denominators stay in factors, which spares every gcd."""

    def __init__(self, expr: sp.Expr) -> None:
        self._expr, self._kernels = expr, list(kernels(expr, _lone_sums(expr)))
        self._known: dict[sp.Expr, _Fraction] = {}
        self._budget = _MOST_PRODUCTS
        self._divisors: list[Any] = []

    def fraction(self) -> _Fraction | None:
        if not _is_rational_node(self._expr) or not 0 < len(self._kernels) <= _MOST_KERNELS:
            return None
        self._ring, *generators = ring(sp.symbols(f"k:{len(self._kernels)}"), sp.QQ)
        self._known = {k: (g, Counter()) for k, g in zip(self._kernels, generators, strict=True)}
        try:
            return self._read(self._expr)
        except _TooLarge:
            return None

    def _read(self, expr: sp.Expr) -> _Fraction:
        if expr.is_Rational:
            return self._ring(expr), Counter()
        if expr not in self._known:
            if expr.is_Add or expr.is_Mul:
                self._known[expr] = self._combined(expr)
            else:
                self._known[expr] = self._power(*(expr.args if expr.is_Pow else _as_power(expr)))
        return self._known[expr]

    def _power(self, base: sp.Expr, exponent: int) -> _Fraction:
        if (power := abs(int(exponent))) > _HIGHEST_POWER:
            raise _TooLarge
        top, bottom = self._read(base)
        if exponent < 0:
            constant, factors = _factors(top)
            top, bottom = self._product(bottom.elements()) / constant, Counter(dict(factors))
        return self._product([top] * power), Counter({f: k * power for f, k in bottom.items()})

    def _combined(self, expr: sp.Expr) -> _Fraction:
        tops, bottoms = zip(*map(self._read, expr.args), strict=True)
        if expr.is_Mul:
            return self._product(tops), sum(bottoms, Counter())
        common = reduce(or_, bottoms)
        lacking = ((common - bottom).elements() for bottom in bottoms)
        terms = (self._product([top, *more]) for top, more in zip(tops, lacking, strict=True))
        return _cancelled(sum(terms), common)

    def _product(self, factors: Iterable[Any]) -> Any:
        product = self._ring.one
        for factor in sorted(factors, key=len):
            self._budget -= len(product) * len(factor) - 1
            if self._budget < 0:
                raise _TooLarge
            product = product * factor
        return product

    def quotient(self, top: Any, bottom: Counter[Any], size: Callable[[sp.Expr], int]) -> sp.Expr:
        if not top:
            return sp.S.Zero
        top, bottom = _cancelled(top, bottom)
        self._divisors += [factor for factor in bottom if len(factor) > 1]
        # The sums in the denominator are the likeliest factors of the parts of the numerator.
        trial = Counter(dict.fromkeys(self._divisors, _HIGHEST_POWER))
        top, undivided = _cancelled(top, trial)
        constant, factors = _factors(top)
        factors += (trial - undivided).items()
        product = [sp.QQ.to_sympy(constant)]
        for factor, power in (*factors, *((f, -k) for f, k in bottom.items())):
            # Most terms should be positive, and a constant too: 1 - x rather than -(x - 1).
            balance = sum(1 if c > 0 else -1 for c in factor.coeffs())
            sign = -1 if (factor.coeff(1) or balance) < 0 else 1
            product += [sp.Integer(sign) ** power, self._nested(sign * factor, size) ** power]
        return sp.Mul(*product)

    def _nested(self, polynomial: Any, size: Callable[[sp.Expr], int]) -> sp.Expr:
        """The polynomial, with its most common kernel drawn out where that is shorter."""
        flat = polynomial.as_expr(*self._kernels)
        uses = [sum(map(bool, powers)) for powers in zip(*polynomial.monoms(), strict=True)]
        if not 3 < len(polynomial) <= 5 * _MOST_FACTORED or sorted([0, *uses])[-2] < 2:
            return flat
        outside = [k * all(d.degree(i) == 0 for d in self._divisors) for i, k in enumerate(uses)]
        uses = outside if max(outside) > 1 else uses
        common = self._ring.gens[uses.index(max(uses))]
        inside, rest = divmod(polynomial, common)
        parts = (self.quotient(part, Counter(), size) for part in (inside * common, rest))
        return min(flat, sp.Add(*parts), key=size)


def _cancelled(top: Any, bottom: Counter[Any]) -> _Fraction:
    left = Counter(bottom)
    for factor in bottom if top else ():
        while left[factor] and _may_divide(factor, top) and not (split := divmod(top, factor))[1]:
            top = split[0]
            left[factor] -= 1
    return top, +left


def _may_divide(factor: Any, top: Any) -> bool:
    """A quick test that spares most long divisions: the leading and last terms must divide."""
    divide = top.ring.monomial_div
    return all(divide(end(top), end(factor)) is not None for end in (max, min))


def _factors(polynomial: Any) -> tuple[Any, list[tuple[Any, int]]]:
    """A constant and factors. Short polynomials are split fully, long ones of their monomial."""
    if not polynomial:
        raise DerivationError("A formula divides by zero. Check the model's rates.")
    polynomials = polynomial.ring
    shared = tuple(map(min, zip(*polynomial, strict=True)))
    rest = polynomial.quo_term((shared, sp.QQ.one))
    factors = [(g, k) for g, k in zip(polynomials.gens, shared, strict=True) if k]
    if 3 <= len(rest) <= _MOST_FACTORED and not _is_plainly_irreducible(rest):
        constant, more = _factor_list(rest)
        return constant, factors + more
    constant = rest.content() * (1 if rest.LC > 0 else -1)
    return constant, factors + ([] if rest.is_ground else [(rest / constant, 1)])


def _is_plainly_irreducible(polynomial: Any) -> bool:
    """True if some kernel stands in one term only, and to the first power."""
    return any(sum(powers) == 1 for powers in zip(*polynomial, strict=True))


def _factor_list(polynomial: Any) -> tuple[Any, list[tuple[Any, int]]]:
    # Factoring is slow in each generator of the ring, even in those that do not occur.
    used = [s for s, k in zip(polynomial.ring.symbols, polynomial.degrees(), strict=True) if k]
    constant, factors = polynomial.set_ring(ring(used, sp.QQ)[0]).factor_list()
    return constant, [(factor.set_ring(polynomial.ring), power) for factor, power in factors]
