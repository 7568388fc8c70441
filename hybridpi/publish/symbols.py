"""The table of symbols: the model's own names, then those that the derivations introduce."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import sympy as sp

from hybridpi.model.model import Model
from hybridpi.symbolic.printing.pages import LatexPage
from hybridpi.symbolic.steps import Derivation, Step, say

# A tabular cannot break between pages, and longtable does not work in two columns.
_ROWS_IN_A_TABLE = 24


def symbol_tables(model: Model, results: Sequence[Derivation], page: LatexPage) -> list[str]:
    """One table, or several if there are many symbols."""
    meanings: dict[str, str] = {}
    share = 0.18
    for symbol, meaning in _entries(model, results):
        if symbol.is_Function and page.printer(symbol).width > 0.4 * page.printer.room:
            symbol = sp.Symbol(symbol.func.__name__)
        meanings.setdefault(page.math(symbol), page.sentence(meaning))
        share = min(0.6, max(share, page.printer(symbol).width / (page.printer.room + 2)))
    rows = [rf"{symbol} & \raggedright {text}\tabularnewline" for symbol, text in meanings.items()]
    tables = -(-len(rows) // _ROWS_IN_A_TABLE)
    length = -(-len(rows) // tables)
    return [_table(rows[start : start + length], share) for start in range(0, len(rows), length)]


def _table(rows: Sequence[str], share: float) -> str:
    columns = rf"@{{}}p{{{share:.2f}\linewidth}}@{{\quad}}p{{{0.9 - share:.2f}\linewidth}}@{{}}"
    head = rf"\begin{{tabular}}{{{columns}}}", r"\hline", r"Symbol & Meaning \\", r"\hline"
    stretch = r"\renewcommand{\arraystretch}{1.15}"
    foot = r"\hline", r"\end{tabular}", r"\end{center}"
    return "\n".join((r"\begin{center}", stretch, *head, *rows, *foot))


def _entries(model: Model, results: Sequence[Derivation]) -> Iterator[tuple[sp.Basic, Step]]:
    for variable in model.continuous:
        if variable in model.range:
            yield (
                variable,
                say("continuous variable in {0}", sp.Interval.open(*model.range[variable])),
            )
        else:
            yield variable, say("continuous variable")
    yield from _counts(model)
    for function, definition in model.functions.items():
        call = function(*definition.variables) if definition else sp.Symbol(function.__name__)
        yield call, say("function of the model" + ", left arbitrary" * (definition is None))
    sizes = {population.size for population in model.populations}
    for parameter in model.parameters:
        yield parameter, say("number of units" if parameter in sizes else "parameter")
    for variable, momentum in zip(model.continuous, model.momenta, strict=True):
        yield momentum, say("momentum conjugate to {0}", variable)
    if model.continuous:
        yield model.epsilon, say("book-keeping parameter; 1 in the model as written")
    for result in results:
        for symbol, meaning in result._glossary.items():
            yield symbol, meaning if isinstance(meaning, Step) else Step(meaning)


def _counts(model: Model) -> Iterator[tuple[sp.Basic, Step]]:
    for population in model.populations:
        for count in population.counts:
            if population.conserved and population.size == 1:
                yield count, say("1 while “{0}” is in this state, else 0", population.name)
            elif population.conserved:
                yield count, say("number of units “{0}” in this state", population.name)
            elif population.size is None:
                yield count, say("count, from 0 without bound")
            else:
                yield count, say("count, from 0 to {0}", population.size)
