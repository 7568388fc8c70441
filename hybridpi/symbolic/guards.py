"""Nodes that read as a plain formula but take more care when it becomes a number."""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.printing.precedence import PRECEDENCE, precedence

from hybridpi.symbolic.named import Named, Unfolding, derivative, named


class Guard(Unfolding):
    """Prints as its first argument, and `doit()` leaves only that."""

    @property
    def formula(self) -> sp.Expr:
        return self.args[0]

    @property
    def precedence(self) -> int:
        return precedence(self.formula)

    def doit(self, **hints: Any) -> sp.Expr:
        return self.formula.doit(**hints)

    @property
    def _expandable(self) -> sp.Expr:
        return self.formula

    def sort_key(self, order: object = None) -> tuple[Any, ...]:
        return self.formula.sort_key(order)

    def _needs_brackets(self, printer: Any) -> bool:
        return printer._print_level > 1 and self.precedence <= PRECEDENCE["Add"]

    def _sympystr(self, printer: Any) -> str:
        text = printer._print(self.formula)
        # In a sum SymPy moves a leading minus sign out of the brackets that it adds itself.
        return f"({text})" if text.startswith("-") and self._needs_brackets(printer) else text

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = printer._print(self.formula)
        if exp is not None:
            return rf"\left({text}\right)^{{{exp}}}"
        return rf"\left({text}\right)" if self._needs_brackets(printer) else text

    def _pretty(self, printer: Any) -> Any:
        form = printer._print(self.formula)
        return type(form)(*form.parens()) if printer._print_level > 1 else form


class Within(Guard):
    """`value` where `margin` is positive, and nan elsewhere: a formula with its domain."""

    def __new__(cls, value: sp.Expr, margin: sp.Expr) -> sp.Expr:
        value, margin = sp.sympify(value, strict=True), sp.sympify(margin, strict=True)
        if margin.is_number and not margin.has(Unfolding):
            return value if margin.is_extended_positive else sp.nan
        return super().__new__(cls, value, margin)

    def _eval_derivative(self, variable: sp.Basic) -> sp.Expr:
        slope = derivative(self.formula, variable)
        return slope if slope is sp.S.Zero else Within(slope, self.args[1])


class Stable(Guard):
    """`formula` for the reader, and an equal `recipe` for numbers, free of its cancellations."""

    def __new__(cls, formula: sp.Expr, recipe: sp.Expr) -> sp.Expr:
        formula, recipe = sp.sympify(formula, strict=True), sp.sympify(recipe, strict=True)
        undefined = formula.has(sp.nan, sp.zoo)
        if undefined or formula == recipe or (recipe.is_number and formula.is_number):
            return recipe
        return super().__new__(cls, formula, recipe)

    def _eval_derivative(self, variable: sp.Basic) -> sp.Expr:
        return Stable(*(derivative(arg, variable) for arg in self.args))

    def _eval_as_leading_term(self, x: sp.Symbol, logx: Any, cdir: int) -> sp.Expr:
        # SymPy cannot see that sqrt((a + b)²) − a − b is zero, but it can in the conjugate.
        form, recipe = self.args
        if isinstance(recipe, Named) and isinstance(recipe.body, sp.Piecewise):
            form = recipe.body.args[0].expr
        return form.as_leading_term(x, logx=logx, cdir=cdir)


def conjugated(formula: sp.Expr, conjugate: sp.Expr, better: sp.Basic) -> sp.Expr:
    """`formula`, whose numbers come from the equal `conjugate` where that is `better`."""
    # The name keeps SymPy from folding the cases into the top of a larger formula.
    return Stable(formula, named("", sp.Piecewise((conjugate, better), (formula, True))))
