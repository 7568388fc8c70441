"""The table of symbols: the model's own names, then those that the derivations introduce."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import sympy as sp

from hybridpi.model.model import Model
from hybridpi.symbolic.printing.pages import LatexPage
from hybridpi.symbolic.steps import Derivation, Step, say

# A tabular cannot break between pages, and longtable does not work in two columns. So the table
# is a stack of short tabulars with nothing between them.
_ROWS_IN_A_PIECE, _SYMBOLS_IN_A_ROW = 4, 8
_COLUMNS = r"@{}p{0.3\linewidth}@{\hspace{0.03\linewidth}}p{0.66\linewidth}@{}"

_Entry = tuple[Sequence[sp.Basic], Step]


def symbol_table(model: Model, results: Sequence[Derivation], page: LatexPage) -> list[str]:
    rows: dict[tuple[str, ...], str] = {}
    for symbols, meaning in (*_own_names(model, page), *_introduced(model, results)):
        for start in range(0, len(symbols), _SYMBOLS_IN_A_ROW):
            boxes = map(page.printer, symbols[start : start + _SYMBOLS_IN_A_ROW])
            names = tuple(f"${page.fitted(box, 0.3 * page.printer.room).code}$" for box in boxes)
            rows.setdefault(names, page.sentence(meaning))
    lines = [
        rf"\raggedright {', '.join(names)} & \raggedright {text}\tabularnewline"
        for names, text in rows.items()
    ]
    lines[0] = f"\\hline Symbol & Meaning \\\\ \\hline\n{lines[0]}"
    lines[-1] += r" \hline"
    pieces = (
        "\n".join((rf"\begin{{tabular}}{{{_COLUMNS}}}", *lines[k : k + _ROWS_IN_A_PIECE]))
        + "\n\\end{tabular}\\par"
        for k in range(0, len(lines), _ROWS_IN_A_PIECE)
    )
    opening = r"\begin{flushleft}\renewcommand{\arraystretch}{1.2}\lineskip=0pt\parskip=0pt"
    return [opening, *pieces, r"\end{flushleft}"]


def _own_names(model: Model, page: LatexPage) -> Iterator[_Entry]:
    for variable in model.continuous:
        if variable in model.range:
            interval = sp.Interval.open(*model.range[variable])
            yield [variable], say("continuous variable, in {0}", interval)
        else:
            yield [variable], say("continuous variable")
    for group in model.populations:
        if group.conserved and group.size == 1:
            yield group.counts, say("1 while “{0}” is in that state, and 0 otherwise", group.name)
        elif group.conserved:
            yield group.counts, say("number of units “{0}” in that state", group.name)
        elif group.size is None:
            yield group.counts, say("count, from 0 with no upper bound")
        else:
            yield group.counts, say("count, from 0 to {0}", group.size)
    calls = [_call(function, body, page) for function, body in model.functions.items()]
    yield calls, say(f"function{'s' * (len(calls) > 1)} of the model")
    parameters = list(model.parameters)
    yield parameters, say(f"parameter{'s' * (len(parameters) > 1)} of the model")


def _call(function: sp.FunctionClass, body: sp.Lambda | None, page: LatexPage) -> sp.Basic:
    """A function with its arguments, if they are known and fit the column."""
    if body is not None and page.printer(function(*body.variables)).width < 0.3 * page.printer.room:
        return function(*body.variables)
    return function


def _introduced(model: Model, results: Sequence[Derivation]) -> Iterator[_Entry]:
    for variable, momentum in zip(model.continuous, model.momenta, strict=True):
        yield [momentum], say("momentum conjugate to {0}", variable)
    if model.continuous:
        yield [model.epsilon], say("book-keeping parameter, 1 in the model as written")
    for result in results:
        for symbol, meaning in result._glossary.items():
            yield [symbol], Step(meaning)
