"""The LaTeX that a [latex] entry may hold: enough for any symbol, and nothing that can act."""

import re
from itertools import accumulate

from hybridpi.errors import ModelError
from hybridpi.model.names import GREEK, quoted, suggestion

_NO_COMMAND = "omicron Alpha Beta Epsilon Zeta Eta Iota Kappa Mu Nu Omicron Rho Tau Chi"
_OTHERS = """varepsilon vartheta varkappa varpi varrho varsigma varphi ell hbar imath jmath
    mathrm mathit mathbf mathsf mathtt mathcal mathbb mathfrak boldsymbol text textrm textit rm
    operatorname hat widehat tilde widetilde bar overline underline vec dot ddot check breve acute
    grave prime ast star dagger circ bullet infty pm mp cdot times to rightarrow leftarrow uparrow
    downarrow leftrightarrow perp parallel langle rangle partial nabla emptyset max min frac tfrac
    sqrt left right"""
COMMANDS = (frozenset(GREEK.values()) - set(_NO_COMMAND.split())) | set(_OTHERS.split())


def checked_latex(text: object) -> str:
    """The LaTeX of one symbol, without its dollar signs."""
    if not isinstance(text, str) or not text.strip("$ "):
        raise ModelError(r"Give the symbol's LaTeX in single quotes, such as 'k_{\mathrm{on}}'.")
    text = text.strip("$ ")
    for command in re.findall(r"\\([a-zA-Z]+|.?)", text):
        if command not in COMMANDS and command not in (",", ";", "!", " "):
            raise ModelError(
                f"\\{command} is not allowed in a symbol.{suggestion(command, sorted(COMMANDS))} "
                "Use Greek letters, fonts, accents, subscripts and superscripts."
            )
    if stray := re.search(r"[^ -~]|[%#&$]|\^\^|[_^]$", text):
        raise ModelError(
            f"{quoted(stray.group())} is not allowed there in a symbol. Write plain LaTeX in "
            r"single quotes, such as '\alpha_m'."
        )
    depths = list(accumulate((c == "{") - (c == "}") for c in text))
    if min(depths) < 0 or depths[-1]:
        raise ModelError(f"The braces of {quoted(text)} do not match. Close each one.")
    return text
