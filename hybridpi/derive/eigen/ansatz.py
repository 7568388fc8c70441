"""The eigenpair that follows from the user's own trial eigenvector."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import sympy as sp

from hybridpi.derive.averaging import averager
from hybridpi.derive.averaging.components import Component, State, joined
from hybridpi.derive.averaging.polynomials import CountRing
from hybridpi.derive.eigen.pair import Eigenpair
from hybridpi.derive.eigen.trial import Solution, in_radicals, inserted
from hybridpi.derive.sampling import Point, is_real, sample
from hybridpi.derive.stationary import listing
from hybridpi.derive.terms import terms
from hybridpi.errors import DerivationError
from hybridpi.model.model import Model
from hybridpi.model.parser import formula
from hybridpi.model.values import scope_for
from hybridpi.symbolic.chain import is_numeric
from hybridpi.symbolic.guards import Stable
from hybridpi.symbolic.steps import Equation, Step, say
from hybridpi.symbolic.tidy import folded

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
    for attempt in (way for a in attempts for way in (a, replace(a, by_state=True))):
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
    by_state: bool = False  # one equation for each state of a small chain, not for each power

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
        if self.by_state:
            return [self._in_state(state) for state in component.states or ()]
        conserved = (p for p in component.populations if p.conserved)
        residual = self.residual.xreplace(
            {p.counts[0]: p.size - sp.Add(*p.counts[1:]) for p in conserved}
        )
        ring = CountRing(component.populations)
        form = ring.read(residual) or ring.read(sp.fraction(sp.together(residual))[0])
        return [] if form is None else [form[m] for m in sorted(form, key=sp.default_sort_key)]

    def _in_state(self, state: State) -> sp.Expr:
        chain = self._component
        total = chain.at((terms(self.model).tilt - self._value) * self.trial, state)
        for source in chain.states or ():
            for _, target, rate in chain.moves(source):
                if source == state:
                    total -= rate * chain.at(self.trial, state)
                if state == (target if self.side == "right" else source):
                    total += rate * chain.at(self.trial, source if self.side == "right" else target)
        return total

    def principal_branch(self, general: Eigenpair) -> Solution | None:
        """The solution with Λ = 0 at p = 0 whose vector is positive, and right at the edges too."""
        for solution in self._solutions(general):
            verdicts = sample(self.model, partial(self._verdicts, solution, general.margins))
            if (found := list(islice(verdicts, 3))) and all(map(all, found)):
                return solution
        return None

    def _solutions(self, general: Eigenpair) -> Iterator[Solution]:
        if not general.roots or not general.closed_form:
            yield from in_radicals(self._equations, [*self._unknowns, self._value])
        elif general.gammas is not None and self.side == "right":
            # Radicals do not reach a Perron root, so try the values that go with that root.
            bases = {power.exp: power.base for power in self.trial.atoms(sp.Pow)}
            values = {bases.get(count): gamma for count, gamma in general.gammas.items()}
            chosen = {unknown: values.get(unknown, sp.S.One) for unknown in self._unknowns}
            yield chosen | {self._value: general.eigenvalue}

    def _verdicts(
        self, solution: Solution, margins: Sequence[sp.Expr], at: Point
    ) -> list[bool] | None:
        if not all(is_real(value) and value > 0 for value in map(at, margins)):
            return None
        vector, value = self.trial.xreplace(solution), solution[self._value]
        found = [abs(at.at_zero_momentum(value)) < 1e-20]
        for state in at.states:
            entry = at(vector, state)
            sums = (at.forward if self.side == "right" else at.backward)(vector, state)
            sums += [at(terms(self.model).tilt, state) * entry, -at(value) * entry]
            found.append(is_real(entry) and (entry * at(vector, at.states[0])).real > 0)
            found.append(abs(sum(sums)) <= 1e-17 * sum(map(abs, sums)))
        return found

    def eigenpair(self, solution: Solution, general: Eigenpair) -> Eigenpair:
        values = {unknown: folded(solution[unknown]) for unknown in self._unknowns}
        value = solution[self._value]
        pair = replace(
            general,
            # The solver's radicals may cancel at small p, and the general route's never do.
            eigenvalue=Stable(value, general.eigenvalue) if general.closed_form else value,
            method=f"the given ansatz, as a {self.side} eigenvector",
            closed_form=True,
            steps=self._steps(solution),
            gammas=values or None,
        )
        if general.closed_form and general.gammas is not None:
            return pair
        # Where the library's vector is a numeric node, the user's is the more explicit one.
        vector, total = self.trial.xreplace(values), self._component.chain.total
        if not general.closed_form:
            powers = (p for p in sp.ordered(vector.atoms(sp.Pow)) if p.exp.has(*self.model.counts))
            pair = replace(pair, margins=tuple(power.base for power in powers), roots=())
        if self.side == "right":
            return replace(pair, right=vector / total(vector))
        return replace(pair, left=vector / total(vector * general.right))

    def _steps(self, solution: Solution) -> tuple[Step, ...]:
        vector = self.model.symbol("R" if self.side == "right" else "Rbar")
        solved = [Equation(u, solution[u]) for u in self._unknowns if not is_numeric(solution[u])]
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
