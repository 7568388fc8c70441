"""A `Notation`, filled in so that lines may break between its parts and inside its arguments."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from hybridpi.symbolic.printing.boxes import Binding, Box, Gap, row
from hybridpi.symbolic.steps import Notation

if TYPE_CHECKING:
    from hybridpi.symbolic.printing.printer import Printer

_TOKEN = re.compile(r"#\(\d+\)|#\d+|\\(?:begin|end)\{\w+\}|\\[A-Za-z]+ *|\\.|\s+|.", re.DOTALL)
_FIXED_SIZE = {r"\left": r"\biggl", r"\right": r"\biggr", r"\middle": r"\biggm"}
_SIGNS = {"+", "-", "−", "=", r"\approx", r"\equiv", r"\to", r"\le", r"\ge"}
_SPACES = {r"\,", r"\;", r"\quad", r"\qquad", "\\ "}
_TALL = re.compile(r"\\(d?frac|sum|prod|o?int|binom|begin)(?![A-Za-z])")


def filled(printer: Printer, notation: Notation) -> Box:
    """The box for a notation, which counts as one factor."""
    style = printer.style
    tokens = _TOKEN.findall(notation.args[0 if style.is_latex else 1].name)
    parts: list[Box | Gap] = []
    whole, run = "", ""
    # For each open group, whether it is a script.
    groups: list[bool] = []
    tall = style.is_latex and bool(_TALL.search("".join(tokens)))

    def close(*following: Box | Gap) -> None:
        nonlocal run
        parts.extend((style.box(run), *following))
        run = ""

    for before, token, after in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
        code, word = token, token.strip() or token
        if len(token) > 1 and token[0] == "#":
            box = _argument(printer, notation, token, (before, after), groups)
            code, tall = box.code, tall or box.tall
            if not groups:
                close(box._replace(code=code))
            run += code if groups else ""
        elif groups or not style.is_latex or token == "{" or token.startswith(r"\begin"):
            run += token
            if style.is_latex:
                _track(groups, before, token)
            elif token.isspace():
                run = run[: -len(token)]
                close(Gap(style.box(token), style.box("")))
        elif word in _SIGNS and whole and before not in ("^", "_", "(", "["):
            close(style.operator(word, word))
        elif word in _SPACES or token == "\\ ":
            close(Gap(style.box(token), style.box("")))
        else:
            run += _FIXED_SIZE[word] + " " if word in _FIXED_SIZE else token
        whole += code
    close()
    is_closed = bool(re.search(r"(\\rangle|[)\]|⟩>])\s*$", whole)) or len(tokens) == 1
    box = style.box(whole, Binding.ATOM if is_closed and not tall else Binding.PRODUCT)
    return box._replace(tall=tall and not printer.is_flat, parts=row(parts).parts)


def _track(groups: list[bool], before: str, token: str) -> None:
    if token == "{" or token.startswith(r"\begin"):
        groups.append(before in ("^", "_"))
    elif token == "}" or token.startswith(r"\end"):
        groups.pop()


def _argument(
    printer: Printer, notation: Notation, token: str, around: tuple[str, str], groups: list[bool]
) -> Box:
    style, (before, after) = printer.style, around
    argument = notation.args[1 + int(token.strip("#()"))]
    if any(groups) or before in ("^", "_"):
        box = printer.script(argument)
    else:
        box = printer.compact(argument, 0.5) if groups else printer(argument)
    if token[1] == "(":
        box = style.at_least(Binding.PRODUCT, box)
    if after in ("^", "_", "'"):
        box = style.at_least(Binding.POWER, box)
    if not style.is_latex:
        return box
    if before in ("^", "_") or (after in ("^", "_", "'") and not box.parts):
        return style.box(f"{{{box.code}}}")
    # A space keeps a command on either side apart from a letter on the other.
    space = style.box(" ")
    leading = [space] if before[-1:].isalpha() else []
    return row((*leading, box, *([space] if after[:1].isalpha() else [])))
