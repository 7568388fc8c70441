"""Any birth-death chain, in finite sums and products. Its rates may be undefined functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from hybridpi.symbolic.chains.chain import Chain
from hybridpi.symbolic.guards import Stable
from hybridpi.symbolic.named import named


@dataclass(frozen=True)
class BirthDeath:
    """A count from 0 to `top` that rises at the rate `up` and falls at the rate `down`.

    No net flux crosses the link from n to n + 1 in the stationary state, and that turns each
    linear system into a running sum. Nested sums are slow to add up and cancel in the tail, so
    their numbers come from `chain`.
    """

    count: sp.Symbol
    top: sp.Expr
    up: sp.Expr
    down: sp.Expr
    chain: Chain
    symbol: Callable[[str], sp.Symbol]
    method: str = "finite sums"

    def _at(self, g: sp.Expr, value: sp.Expr) -> sp.Expr:
        return g.xreplace({self.count: value})

    def _total(self, label: str, g: sp.Expr, last: sp.Expr) -> sp.Expr:
        index = self.symbol("k")
        total = sp.Sum(self._at(g, index), (index, 0, last))
        return named(self.symbol(label).name if label else "", total)

    @cached_property
    def ratio(self) -> sp.Expr:
        """ρ(n)/ρ(n − 1)."""
        return self._at(self.up, self.count - 1) / self.down

    @cached_property
    def distribution(self) -> sp.Expr:
        index = self.symbol("j")
        product = sp.Product(self._at(self.ratio, index), (index, 1, self.count))
        weight = named(self.symbol("W").name, product)
        return Stable(weight / self._total("W_tot", weight, self.top), self.chain.stationary())

    @cached_property
    def _rho(self) -> sp.Expr:
        formula, recipe = self.distribution.args
        return Stable(named(self.symbol("rho").name, formula), recipe)

    def average(self, g: sp.Expr) -> sp.Expr:
        return Stable(self._total("", g * self._rho, self.top), self.chain.average(g))

    def potential(self, g: sp.Expr) -> sp.Expr:
        rho, exact = self._rho, self.chain.potential(g)
        flux = self._total("J", (self.average(g) - g) * rho, self.count)
        rising = self._total("Psi", flux / (self.up * rho), self.count - 1)
        from_zero = Stable(rising, exact - self._at(exact, sp.S.Zero))
        return from_zero - self.average(from_zero)
