"""Any birth-death chain, in finite sums and products. Its rates may be undefined functions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from hybridpi.symbolic.guards import Stable
from hybridpi.symbolic.named import named


@dataclass(frozen=True)
class BirthDeath:
    """A count from 0 to `top` that rises at the rate `up` and falls at the rate `down`.

    No net flux crosses the link from n to n + 1 in the stationary state, and that turns each
    linear system into a running sum. `index` is the variable that sums run over.
    """

    count: sp.Symbol
    top: sp.Expr
    up: sp.Expr
    down: sp.Expr
    index: sp.Symbol
    method: str = "finite sums"

    @property
    def rates(self) -> list[sp.Expr]:
        return [self.up, self.down]

    def at(self, g: sp.Expr, value: sp.Expr) -> sp.Expr:
        """The function `g` of the count, at another value of it."""
        return g.xreplace({self.count: value})

    def _total(self, g: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        return named("", sp.Sum(self.at(g, self.index), (self.index, low, high)))

    @cached_property
    def ratio(self) -> sp.Expr:
        """ρ(n)/ρ(n − 1)."""
        return self.at(self.up, self.count - 1) / self.down

    @cached_property
    def distribution(self) -> sp.Expr:
        weight = sp.Product(self.at(self.ratio, self.index), (self.index, 1, self.count))
        weight = named("", weight)
        return weight / self._total(weight, 0, self.top)

    def average(self, g: sp.Expr) -> sp.Expr:
        return self._total(g * self.distribution, 0, self.top)

    def _rise(self, g: sp.Expr) -> sp.Expr:
        """φ(n + 1) − φ(n)."""
        n, rho = self.count, self.distribution
        flux = self._total((self.average(g) - g) * rho, 0, n)
        # That sum cancels to nothing in the tail, so its numbers come from the two sides apart.
        mass, reward = (
            (self._total(h, 0, n), self._total(h, n + 1, self.top)) for h in (rho, g * rho)
        )
        return Stable(flux, mass[0] * reward[1] - mass[1] * reward[0]) / (self.up * rho)

    def potential(self, g: sp.Expr) -> sp.Expr:
        solution = self._total(self._rise(g), 0, self.count - 1)
        return solution - self.average(solution)

    def increments(self, g: sp.Expr) -> list[sp.Expr]:
        n, rise = self.count, named("", self._rise(g))
        below_top = sp.true if self.top is sp.oo else n < self.top
        sides = ((rise, below_top), (-self.at(rise, n - 1), n > 0))
        return [named("", sp.Piecewise(side, (0, True))) for side in sides]

    def fold(self, g: sp.Expr) -> sp.Expr:
        return named("", g)
