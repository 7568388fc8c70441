"""The action of an operator on Doi's kets, factor by factor, so that its formulas keep their form.

An operator O is known by its amplitudes c_s in O|m⟩ = Σ_s c_s(m) |m + s⟩.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import add

import sympy as sp

from hybridpi.operators.functions import put
from hybridpi.operators.reading import Reader
from hybridpi.operators.scalars import is_natural_power

Shift = tuple[int, ...]
Amplitudes = dict[Shift, sp.Expr]


class Counter:
    """Applies operators to |m⟩, where `counts` are the occupations m of the `annihilators`.

    `eigenvalues` replaces each x̂ and p̂ by a number. That gives ⟨p|O|x⟩/⟨p|x⟩, provided that
    every p̂ stands to the left of its x̂.
    """

    def __init__(
        self,
        annihilators: Sequence[sp.Expr],
        counts: Sequence[sp.Symbol],
        eigenvalues: Mapping[sp.Expr, sp.Expr],
    ) -> None:
        self.read = Reader([*annihilators, *(a.adjoint() for a in annihilators), *eigenvalues])
        self.still: Shift = (0,) * len(counts)
        self._counts = counts
        self._values = {self.read.variables[op]: value for op, value in eigenvalues.items()}
        self._known: dict[sp.Expr, Amplitudes] = {}
        for index, (a, m) in enumerate(zip(annihilators, counts, strict=True)):
            self._values[self.read.algebra.owner[self.read.variables[a]].number] = m
            for operator, step, amplitude in ((a, -1, m), (a.adjoint(), 1, sp.S.One)):
                shift = (*self.still[:index], step, *self.still[index + 1 :])
                self._known[operator] = {shift: amplitude}

    def __call__(self, operator: sp.Expr) -> Amplitudes:
        if operator not in self._known:
            self._known[operator] = self._amplitudes(operator)
        return self._known[operator]

    def _amplitudes(self, operator: sp.Expr) -> Amplitudes:
        if operator.is_commutative:
            return {self.still: operator}
        if operator.is_Add:
            return _summed(item for term in operator.args for item in self(term).items())
        if operator.is_Mul:
            return reduce(self._after, map(self, operator.args[::-1]))
        if not is_natural_power(operator):
            return {self.still: put(self.read.function(operator), self._values)}
        base = self(operator.base)
        if set(base) == {self.still}:
            return {self.still: base[self.still] ** operator.exp}
        return reduce(self._after, [base] * int(operator.exp))

    def _after(self, first: Amplitudes, then: Amplitudes) -> Amplitudes:
        terms = []
        for shift, amplitude in first.items():
            moved = {m: m + step for m, step in zip(self._counts, shift, strict=True) if step}
            terms += [
                (tuple(map(add, shift, further)), amplitude * put(factor, moved))
                for further, factor in then.items()
            ]
        return _summed(terms)


def _summed(terms: Iterable[tuple[Shift, sp.Expr]]) -> Amplitudes:
    groups = defaultdict(list)
    for shift, amplitude in terms:
        groups[shift].append(amplitude)
    return {shift: sp.Add(*amplitudes) for shift, amplitudes in groups.items()}
