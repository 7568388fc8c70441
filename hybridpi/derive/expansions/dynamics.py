"""Closed differential equations for moments or cumulants, as SymPy and for an ODE solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from hybridpi.derive.expansions.fixed_points import Point, compiled, fixed_point
from hybridpi.errors import ModelError
from hybridpi.model.arithmetic import exact
from hybridpi.model.entries import tables_of
from hybridpi.model.model import Model
from hybridpi.model.reader import Reader
from hybridpi.model.values import Values
from hybridpi.model.writer import tables
from hybridpi.symbolic.steps import Derivation, Notation


class Dynamics(Derivation):
    """A result that is a system d state/dt = rates."""

    model: Model

    @property
    def state(self) -> tuple[sp.Symbol, ...]:
        """A plain symbol for each unknown."""
        raise NotImplementedError

    @property
    def rates(self) -> tuple[sp.Expr, ...]:
        """The rate of change of each unknown."""
        raise NotImplementedError

    def _state_at(self, start: Point) -> Sequence[sp.Expr]:
        """The unknowns when every continuous variable, and perhaps some counts, are known."""
        raise NotImplementedError

    def rhs(self, values: Values | None = None, /, **named: Any) -> Callable[[float, Any], Any]:
        """The function f(t, y) for `scipy.integrate.solve_ivp`, with y in the order of `state`.

        Parameters and functions default to the model's, and ε to 1.
        """
        given = {**(values or {}), **named}
        return _RightHandSide(compiled(self.model, self.rates, self.state, given))

    def initial(self, start: Values | None = None, values: Values | None = None) -> Any:
        """The array y(0) for a start such as {"x": 0.1}, which overrides the model's [initial].

        A variable that neither gives starts at the stable fixed point, or is drawn from ρ.
        """
        point = given_start(self.model, start)
        if not point.keys() >= set(self.model.continuous):
            hint = {x: point[x] for x in self.model.continuous if x in point}
            point = fixed_point(self.model, values, hint, "start") | point
        return np.array(compiled(self.model, self._state_at(point), (), values)(), dtype=float)


class _RightHandSide:
    """Unlike a closure, this can be sent to another process."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, time: float, state: Any) -> Any:
        return self._function(*state)


def given_start(model: Model, start: Values | None) -> Point:
    """The model's [initial], with `start` read in the same way and taking precedence."""
    if not isinstance(start, Mapping | None):
        raise ModelError('start maps names to values, as in start={"x": 0.1, "n": 0}.')
    # A symbol of the user's own is a value too, though a model file would have to declare it.
    free = {model[name]: value for name, value in (start or {}).items() if _is_free(model, value)}
    rest = {name: value for name, value in (start or {}).items() if not _is_free(model, value)}
    read = Reader(tables_of(tables(model) | {"initial": rest})).initial if rest else {}
    point = {**model.initial, **read, **free}
    for name, value in point.items():
        if name not in (*model.continuous, *model.counts):
            raise ModelError(f"{name} is not a variable, so it has no start. Leave it out.")
        size = next((group.size for group in model.populations if name in group.counts), None)
        too_many = size is not None and (value - size).is_positive
        if name in model.counts and (too_many or value.is_negative or value.is_integer is False):
            raise ModelError(f"{name} starts at {value}. Give a whole number within its bounds.")
    return point


def _is_free(model: Model, value: Any) -> bool:
    return isinstance(value, sp.Expr) and any(s not in model for s in value.free_symbols)


def read_time(model: Model, time: Any, name: str = "t") -> sp.Expr:
    """A time as SymPy: a number, a formula, or by default the library's own symbol."""
    if time is None:
        return model.symbol(name)
    value = sp.Symbol(time) if isinstance(time, str) and time.isidentifier() else time
    if isinstance(value, bool) or not isinstance(value, sp.Expr | int | float | np.number):
        raise ModelError(f"A time is a number or a symbol, not {time!r}.")
    if (value := sp.sympify(value)).is_negative or value.is_finite is False or value is sp.nan:
        raise ModelError(f"The time is {time}. Give a finite one from 0 up.")
    return value.xreplace({number: exact(number) for number in value.atoms(sp.Float)})


def rate_of(model: Model, value: sp.Expr) -> Notation:
    """d value/dt, for display."""
    latex = r"\frac{\mathrm{d}#1}{\mathrm{d}#2}"
    return Notation(latex, "d#1/d#2", value, model.symbol("t"))


def mean_of(value: sp.Expr) -> sp.Expr:
    """⟨value⟩, for display."""
    return value if value == 1 else Notation(r"\langle #1\rangle", "⟨#1⟩", value)


def labels(model: Model, letters: Sequence[str], parts: Sequence[Sequence[Any]]) -> list[sp.Symbol]:
    """Symbols such as sigma_u_w. They are numbered if underscores in names make two alike."""
    pairs = list(zip(letters, parts, strict=True))
    found = [model.symbol("_".join([letter, *map(str, part)])) for letter, part in pairs]
    if len(set(found)) == len(found):
        return found
    return [model.symbol(f"{letter}_{i}") for i, letter in enumerate(letters, 1)]
