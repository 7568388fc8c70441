"""The eigenpair that follows from the user's own trial eigenvector."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from hybridpi.derive.averaging import averager
from hybridpi.derive.averaging.components import Component, joined
from hybridpi.derive.averaging.polynomials import CountRing
from hybridpi.derive.eigen.pair import Eigenpair
from hybridpi.derive.eigen.trial import inserted
from hybridpi.derive.sampling import Point, is_real, sample
from hybridpi.derive.stationary import listing
from hybridpi.derive.terms import terms
from hybridpi.errors import DerivationError
from hybridpi.model.model import Model
from hybridpi.model.parser import formula
from hybridpi.model.values import scope_for
from hybridpi.symbolic.steps import Equation, Step, say
from hybridpi.symbolic.tidy import folded, tidy

_MOST_UNKNOWNS = 6


def from_ansatz(model: Model, ansatz: str | sp.Expr, general: Eigenpair) -> Eigenpair:
    """Solve for the unknowns of a trial right or left eigenvector.

    `general` is the eigenpair by the library's own route. It supplies what a trial form cannot:
    the other eigenvector and the domain.
    """
    if not model.counts:
        raise DerivationError("This model has no discrete variable, so it needs no ansatz.")
    trial = _read(model, ansatz)
    attempts = [_Attempt(model, trial, side) for side in ("right", "left")]
    for attempt in attempts:
        if (branch := attempt.principal_branch(general)) is not None:
            return attempt.eigenpair(branch, general)
    raise DerivationError(
        f"The ansatz {trial} does not give the principal eigenvector. "
        + " ".join(
            f"As a {a.side} eigenvector it leaves the residual {a.residual}." for a in attempts
        )
        + " No choice of the unknowns, in square roots at most, makes either vanish in every state "
        "with a positive vector. Try another form, or leave out ansatz=."
    )


def _read(model: Model, ansatz: str | sp.Expr) -> sp.Expr:
    if isinstance(ansatz, str):
        scope = scope_for(model)
        scope.takes_unknowns = True
        return formula(ansatz, scope)
    trial = sp.sympify(ansatz, strict=True)
    return trial.xreplace({s: model[s.name] for s in trial.free_symbols if s.name in model})


@dataclass(frozen=True)
class _Attempt:
    model: Model
    trial: sp.Expr
    side: str

    @cached_property
    def _component(self) -> Component:
        return joined(averager(self.model).components)

    @cached_property
    def _value(self) -> sp.Symbol:
        return self.model.symbol("Lambda_0")

    @cached_property
    def _unknowns(self) -> list[sp.Symbol]:
        unknowns = sorted((s for s in self.trial.free_symbols if s.name not in self.model), key=str)
        if len(unknowns) > _MOST_UNKNOWNS:
            raise DerivationError(f"An ansatz may have {_MOST_UNKNOWNS} unknowns at most.")
        return unknowns

    @cached_property
    def residual(self) -> sp.Expr:
        """(K R)/R − Λ, or its twin for a left eigenvector."""
        tilt, chain = terms(self.model).tilt, self._component
        return inserted(chain.counts, chain.jumps, tilt, self.trial, self.side) - self._value

    @cached_property
    def _equations(self) -> list[sp.Expr]:
        """The coefficients that must vanish: one for each power of the counts, or each state."""
        component = self._component
        conserved = (p for p in component.populations if p.conserved)
        residual = self.residual.xreplace(
            {p.counts[0]: p.size - sp.Add(*p.counts[1:]) for p in conserved}
        )
        ring = CountRing(component.populations)
        form = ring.read(residual) or ring.read(sp.fraction(sp.together(residual))[0])
        if component.states is not None and (form is None or len(form) > len(component.states)):
            return [component.at(self.residual, state) for state in component.states]
        return [] if form is None else [form[m] for m in sorted(form, key=sp.default_sort_key)]

    def _solutions(self) -> Iterator[dict[sp.Symbol, sp.Expr]]:
        unknowns, hidden = [*self._unknowns, self._value], {}
        if not self._equations:
            return

        def hide(expr: sp.Expr) -> sp.Expr:
            if expr.has(*unknowns):
                return expr.func(*map(hide, expr.args)) if expr.args else expr
            plain = (
                expr.is_Atom or expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer)
            )
            if plain:
                return expr.func(*map(hide, expr.args)) if expr.args else expr
            return hidden.setdefault(expr, sp.Dummy())

        equations = [sp.fraction(sp.together(hide(equation)))[0] for equation in self._equations]
        options = {
            "dict": True,
            "simplify": False,
            "check": False,
            "cubics": False,
            "quartics": False,
        }
        try:
            solutions = sp.solve(equations, unknowns, **options)
        except NotImplementedError:
            return
        shown = {symbol: expr for expr, symbol in hidden.items()}
        for solution in (s for s in solutions if self._value in s):
            # An unknown that stays free is a factor of scale.
            free = {unknown: sp.S.One for unknown in unknowns if unknown not in solution}
            yield free | {k: tidy(v.xreplace(free).xreplace(shown)) for k, v in solution.items()}

    def principal_branch(self, general: Eigenpair) -> dict[sp.Symbol, sp.Expr] | None:
        """The solution with Λ = 0 at p = 0 whose vector is positive, and right at the edges too."""
        tilt = terms(self.model).tilt
        for solution in self._solutions():
            vector, value = self.trial.xreplace(solution), solution[self._value]

            def verdicts(
                at: Point, vector: sp.Expr = vector, value: sp.Expr = value
            ) -> list[bool] | None:
                if not all(is_real(m := at(margin)) and m > 0 for margin in general.margins):
                    return None
                found = [abs(at.at_zero_momentum(value)) < 1e-20]
                for state in at.states:
                    entry = at(vector, state)
                    sums = (at.forward if self.side == "right" else at.backward)(vector, state)
                    sums += [at(tilt, state) * entry, -at(value) * entry]
                    positive = is_real(entry) and entry * at(vector, at.states[0]).real > 0
                    found.append(positive and abs(sum(sums)) <= 1e-17 * sum(map(abs, sums)))
                return found

            if all(next(sample(self.model, verdicts), [False])):
                return solution
        return None

    def eigenpair(self, solution: dict[sp.Symbol, sp.Expr], general: Eigenpair) -> Eigenpair:
        values = {unknown: folded(solution[unknown]) for unknown in self._unknowns}
        pair = replace(
            general,
            eigenvalue=solution[self._value],
            method=f"the given ansatz, as a {self.side} eigenvector",
            closed_form=True,
            steps=self._steps(solution),
            gammas=tuple(values.values()) or None,
        )
        if general.closed_form and general.gammas is not None:
            return pair
        # Where the library's vector is a numeric node, the user's is the more explicit one.
        vector, total = self.trial.xreplace(values), self._component.chain.total
        if self.side == "right":
            return replace(pair, right=vector / total(vector))
        return replace(pair, left=vector / total(vector * general.right))

    def _steps(self, solution: dict[sp.Symbol, sp.Expr]) -> tuple[Step, ...]:
        vector = self.model.symbol("R" if self.side == "right" else "Rbar")
        solved = [Equation(unknown, solution[unknown]) for unknown in self._unknowns]
        return (
            say(f"We try the {self.side} eigenvector", Equation(vector, self.trial, "∝")),
            say(
                "Inserting it into the eigenvalue equation and dividing by it gives",
                Equation(self._value, self.residual + self._value),
            ),
            say(
                "This must hold for every value of {0}, so that",
                listing(self.model.counts),
                *(Equation(sp.S.Zero, equation) for equation in self._equations),
            ),
            say(
                "We take the positive solution, which has {0} at zero momentum"
                + ".:"[bool(solved)],
                sp.Eq(self._value, 0),
                *solved,
            ),
        )
