"""The stationary cumulants of X as series in ε, about a stable fixed point of F̄."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mpmath
import sympy as sp

from hybridpi.derive.expansions.cumulants import CumulantEquations, Product, order_of
from hybridpi.derive.expansions.fixed_points import fixed_point, linear_fixed_point
from hybridpi.derive.expansions.identities import vanishes_identically
from hybridpi.derive.expansions.indices import (
    factorials,
    moved,
    of_degrees,
    plus,
    positions_in,
    read_index,
)
from hybridpi.derive.expansions.inputs import Point, compiled, read_time
from hybridpi.derive.expansions.notation import cumulant_symbols
from hybridpi.derive.expansions.rest import at_rest, never_settles, terms_where_stable
from hybridpi.derive.hierarchy import HIGHEST_ORDER, Index
from hybridpi.derive.small_momentum import index_of
from hybridpi.errors import DerivationError
from hybridpi.model.model import Model
from hybridpi.model.values import Values, by_name
from hybridpi.symbolic.flow import LinearFlow, Singular
from hybridpi.symbolic.steps import Check, Derivation, Equation, Step, say
from hybridpi.symbolic.tidy import folded

# So many that the solution stays accurate even if a pivot is mere rounding error.
_DIGITS = 50

_Slope = tuple[int, Index, Index]  # the arguments of `CumulantEquations.slope`
_Expanded = list[tuple[sp.Expr, _Slope, Product]]


class _Place(Point):
    """A value for each continuous variable, which answers to its symbol and to its name."""

    def __missing__(self, name: object) -> sp.Expr:
        return {x.name: value for x, value in self.items()}[str(name)]

    def __contains__(self, name: object) -> bool:
        return any(x.name == str(name) for x in self)

    def get(self, name: object, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


@dataclass(frozen=True, repr=False, eq=False)
class StationarySeries(Derivation):
    """The stationary cumulants through ε^order, about the fixed point `point`.

    `point` maps each variable, or its name, to a formula if F̄ is linear, and else to a symbol such
    as x*. `at` gives the same series in numbers.
    """

    title = "The stationary cumulants"

    model: Model
    point: Point
    _equations: CumulantEquations
    _numbers: dict[_Slope, sp.Expr] = field(default_factory=dict)  # empty until `at` is called
    _at_point: dict[_Slope, sp.Expr] = field(default_factory=dict)

    def at(
        self, values: Values | None = None, *, near: Values | None = None, **named: Any
    ) -> StationarySeries:
        """The series in numbers, at the model's defaults and `values`. ε stays a symbol.

        It is about the stable fixed point that is nearest to `near`, or else to [initial]. If
        there are several and neither is given, the error lists them.
        """
        values = by_name(self.model, values, named)
        if self.model.epsilon in values:
            raise DerivationError("This is a series in ε. Give ε its value in the result.")
        point = fixed_point(self.model, values, near, "near")
        needed = list({key: None for terms in self._expanded.values() for _, key, _ in terms})
        slopes = [self._equations.slope(*key) for key in needed]
        found = compiled(self.model, slopes, list(point), values)(*map(float, point.values()))
        if not all(map(mpmath.isfinite, found)):
            raise DerivationError(
                "The drift or the diffusion has no finite derivative at the fixed point "
                f"{point}, so there is no series about it. Choose another with near=."
            )
        numbers = {k: sp.Float(v, _DIGITS) for k, v in zip(needed, found, strict=True) if v}
        return StationarySeries(self.model, _Place(point), self._equations, numbers)

    def cumulant(self, k: int | Index) -> sp.Expr:
        """The cumulant of degree k. For several variables, k is a tuple of powers."""
        index = read_index(k, self.model.continuous, HIGHEST_ORDER)
        order = self._equations.order
        if sum(index) > order + 1:
            raise DerivationError(
                f"A cumulant of degree {sum(index)} starts at order {sum(index) - 1}, and this "
                f"expansion ends at {order}. Ask loop_expansion for that order."
            )
        series = [self._term(index, j) * self.model.epsilon**j for j in range(1, order + 1)]
        if sum(index) == 1:
            series.append(self.point[self.model.continuous[index.index(1)]])
        return sp.Add(*series)

    @property
    def mean(self) -> sp.ImmutableMatrix:
        """The column of means."""
        return sp.ImmutableMatrix([self.cumulant(k) for k in of_degrees(len(self.point), 1, 1)])

    @property
    def covariance(self) -> sp.ImmutableMatrix:
        """The covariance matrix."""
        size = len(self.point)
        return sp.ImmutableMatrix(size, size, lambda a, c: self.cumulant(index_of(size, a, c)))

    def response(self, lag: Any = None) -> sp.ImmutableMatrix:
        """δ⟨X_a(t + τ)⟩/δh_c(t) for a force h added to the drift, at leading order and τ > 0."""
        return self._propagated(sp.eye(len(self.point)), lag)

    def autocovariance(self, lag: Any = None) -> sp.ImmutableMatrix:
        """The covariance of X_a(t + τ) with X_c(t), at order ε and for τ ≥ 0."""
        size = len(self.point)
        leading = sp.Matrix(size, size, lambda a, c: self._term(index_of(size, a, c), 1))
        return self.model.epsilon * self._propagated(leading, lag)

    def _propagated(self, start: sp.Matrix, lag: Any) -> sp.ImmutableMatrix:
        flow, time = LinearFlow(self._rows(1)), read_time(self.model, lag, "tau")
        units = of_degrees(len(self.point), 1, 1)

        def entry(a: int, c: int) -> sp.Expr:
            return flow.in_time({units[a]: sp.S.One}, lambda k: start[k.index(1), c], time)

        matrix = sp.ImmutableMatrix(*start.shape, lambda a, c: entry(int(a), int(c)))
        return _rounded(matrix) if self._numbers else matrix

    def _term(self, index: Index, order: int) -> sp.Expr:
        value = self._solution[0].get((index, order), sp.S.Zero)
        if self._numbers:
            return _rounded(value)
        return terms_where_stable(self.model, [value], self._margins)[0]

    @cached_property
    def _margins(self) -> list[sp.Expr]:
        rows = self._rows(1)
        return LinearFlow(rows).margins(rows)

    def _value(self, key: _Slope) -> sp.Expr:
        """A derivative of the generator at the point, where each averaged drift is zero."""
        if self._numbers:
            return self._numbers.get(key, sp.S.Zero)
        if key not in self._at_point:
            drifts = self._equations.generator[0].values()
            zeros = {sign * drift: 0 for drift in drifts if drift.is_Add for sign in (1, -1)}
            value = sp.S(self._equations.slope(*key).xreplace(zeros))
            self._at_point[key] = folded(value.subs(self.point))
        return self._at_point[key]

    @cached_property
    def _expanded(self) -> dict[Index, _Expanded]:
        """The equations about the point. A cumulant of degree 1 now stands for ν − x*."""
        equations, size = self._equations, len(self.point)
        found = defaultdict(list)
        for cumulant in equations.indices:
            for weight, power, index, slope, product in equations.terms(cumulant):
                for shift in of_degrees(size, 0, equations.order - power - order_of(product)):
                    key = power, index, plus(slope, shift)
                    if equations.slope(*key) != 0:
                        means = (index_of(size, i) for i in positions_in(shift))
                        found[cumulant].append(
                            (weight / factorials(shift), key, (*product, *means))
                        )
        return found

    def _rows(self, degree: int) -> dict[Any, dict[Any, sp.Expr]]:
        """How the Jacobian acts on the cumulants of one degree."""
        size, rows = len(self.point), {}
        for index in of_degrees(size, degree, degree):
            row: dict[Index, sp.Expr] = defaultdict(lambda: sp.S.Zero)
            for a in positions_in(index):
                for c in range(size):
                    entry = self._value((0, index_of(size, a), index_of(size, c)))
                    row[moved(moved(index, a, -1), c)] += entry
            rows[index] = {key: value for key, value in row.items() if value != 0}
        return rows

    @cached_property
    def _solution(self) -> tuple[dict[tuple[Index, int], sp.Expr], tuple[Check, ...]]:
        """Each order needs the higher cumulants of that order, and all of the lower orders."""
        if never_settles(self._margins):
            raise _unsettled()
        known: dict[tuple[Index, int], sp.Expr] = {}
        for order in range(1, self._equations.order + 1):
            for degree in range(order + 1, 0, -1):
                rows = self._rows(degree)
                rows = {k: row | {None: self._rate(k, order, known)} for k, row in rows.items()}
                found = self._at_rest(LinearFlow(rows | {None: {}}), list(rows))
                known |= {(index, order): found[index] for index in rows}
        if self._numbers:
            return known, ()
        residuals = [self._rate(index, order, known) for index, order in known]
        claim = say("the series makes the cumulants stationary, order by order")
        return known, (vanishes_identically(self.model, claim, residuals),)

    def _at_rest(self, flow: LinearFlow[Any], keys: list[Index]) -> dict[Any, sp.Expr]:
        try:
            if self._numbers:
                return flow.at_rest(keys, {None: sp.S.One}, lambda entry: entry)
            return at_rest(self.model, flow, keys, {None: sp.S.One})
        except Singular:
            raise _unsettled() from None

    def _rate(self, index: Index, order: int, known: dict[tuple[Index, int], sp.Expr]) -> sp.Expr:
        """The coefficient of ε^order in one equation. A term that is not yet known counts as 0."""

        def products(factors: Product, left: int) -> Iterator[sp.Expr]:
            if not factors:
                yield from [sp.S.One] * (left == 0)
                return
            for j in range(1, left + 1):
                if (factors[0], j) in known:
                    yield from (known[factors[0], j] * p for p in products(factors[1:], left - j))

        return sp.Add(
            *(
                weight * self._value(key) * product
                for weight, key, factors in self._expanded[index]
                for product in products(factors, order - key[0])
            )
        )

    @property
    def summary(self) -> tuple[Equation, ...]:
        indices, powers = self._equations.indices, (self.model.epsilon,)
        pairs = zip(cumulant_symbols(self.model, indices), map(self.cumulant, indices), strict=True)
        return tuple(Equation(symbol, value, "≈", powers) for symbol, value in pairs)

    @property
    def steps(self) -> tuple[Step, ...]:
        places = zip(_stars(self.model).values(), self.point.values(), strict=True)
        place = [Equation(star, value) for star, value in places if star != value]
        drifts = (drift.subs(self.point) for drift in self._equations.generator[0].values())
        return (
            say(
                "We expand about a stable fixed point of the averaged drift, where",
                *(place or (Equation(drift, sp.S.Zero) for drift in drifts)),
            ),
            say(
                "At each order in {0} the stationary equations are linear in the new terms, and "
                "give",
                self.model.epsilon,
                *self.summary,
            ),
        )

    @property
    def assumptions(self) -> tuple[Step, ...]:
        text = "The series describes one well: it holds for times that are short against an escape."
        return (say(text),)

    @property
    def checks(self) -> tuple[Check, ...]:
        return self._solution[1]


def _rounded(expr: Any) -> Any:
    return expr.xreplace({number: sp.Float(float(number)) for number in expr.atoms(sp.Float)})


def _unsettled() -> DerivationError:
    return DerivationError(
        "The averaged drift does not pull every direction back to a fixed point, so the "
        "cumulants do not settle. Integrate them in time with rhs()."
    )


def _stars(model: Model) -> Point:
    if len(model.continuous) == 1:
        return {model.continuous[0]: model.symbol("xstar")}
    return {x: model.symbol(f"xstar_{x.name}") for x in model.continuous}


def stationary_series(model: Model, equations: CumulantEquations) -> StationarySeries:
    """The series about the zero of a linear F̄, or about a symbol for a zero of any other."""
    return StationarySeries(model, _Place(linear_fixed_point(model) or _stars(model)), equations)
