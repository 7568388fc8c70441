"""The record of a derivation, which the terminal, the notebook and the appendix all show."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import sympy as sp
from sympy.core.symbol import Str


class Notation(sp.Expr):
    r"""Mathematics that is only shown, such as a path integral's measure.

    `#1`, `#2`, … in the two templates stand for the printed arguments:
    ``Notation(r"\langle #1\rangle", "<#1>", x)``. Templates are the library's own text. Whatever
    comes from a user goes in as an argument.
    """

    is_commutative = True
    is_number = False

    def __new__(cls, latex: str | Str, text: str | Str, *shown: Any) -> Notation:
        templates = (Str(t) if isinstance(t, str) else t for t in (latex, text))
        return super().__new__(cls, *templates, *(sp.sympify(s, strict=True) for s in shown))

    def _fill(self, template: Str, printer: Any) -> str:
        first, *pieces = template.name.split("#")
        return first + "".join(printer._print(self.args[1 + int(p[0])]) + p[1:] for p in pieces)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        filled = self._fill(self.args[0], printer)
        return filled if exp is None else f"{{{filled}}}^{{{exp}}}"

    def _sympystr(self, printer: Any) -> str:
        return self._fill(self.args[1], printer)


@dataclass(frozen=True)
class Equation:
    """One displayed line. `collect` asks for terms grouped by powers of these, lowest first."""

    lhs: sp.Basic
    rhs: sp.Basic
    relation: str = "="  # or one of ≈ ∼ ∝ < ≤ > ≥ ∈ →
    collect: tuple[sp.Basic, ...] = ()


@dataclass(frozen=True)
class Step:
    """A sentence, and the equations that it leads to.

    `text` is plain prose in which `{0}`, `{1}`, … stand for the items of `inline`: SymPy objects
    are set as mathematics, and strings as text. A user's words go in only through `inline`.
    """

    text: str
    equations: tuple[Equation, ...] = ()
    inline: tuple[sp.Basic | str, ...] = ()


def say(text: str, *items: Equation | sp.Basic | str) -> Step:
    """A step from its sentence, its inline items and its equations, each in the order given."""
    equations = tuple(item for item in items if isinstance(item, Equation))
    return Step(text, equations, tuple(item for item in items if not isinstance(item, Equation)))


@dataclass(frozen=True)
class Check:
    """What was verified (a clause with no full stop) and how ("exactly", "at 2 random points…")."""

    claim: Step
    method: str


class Derivation:
    """The base of every result: its formulas, the steps to them, and what was assumed and checked.

    Subclasses are declared with ``@dataclass(frozen=True, repr=False, eq=False)``. They supply the
    four tuples below as fields or, where those are costly, as cached properties.
    """

    title: ClassVar[str]

    @property
    def summary(self) -> tuple[Equation, ...]:
        """The main results."""
        raise NotImplementedError

    @property
    def steps(self) -> tuple[Step, ...]:
        """The derivation, a sentence and its equations at a time."""
        return ()

    @property
    def assumptions(self) -> tuple[Step, ...]:
        """What must hold for the results to be true, as whole sentences."""
        return ()

    @property
    def checks(self) -> tuple[Check, ...]:
        """What was verified before the result was returned, and how."""
        return ()

    @property
    def _symbol_latex(self) -> Mapping[str, str]:
        """The user's own LaTeX for the model's names."""
        return getattr(getattr(self, "model", None), "latex", {})
