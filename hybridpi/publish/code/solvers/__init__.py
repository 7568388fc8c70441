"""The solvers that exports in other languages carry with them, one source file for each language.

A file is a run of sections. Each starts at a comment `== name`, and uses only those above it.
"""

from __future__ import annotations

import re
from functools import cache
from importlib.resources import files


@cache
def sections(suffix: str) -> dict[str, str]:
    """The source of each section of a language's file."""
    text = files(__name__).joinpath(f"solvers{suffix}").read_text(encoding="utf-8")
    _, *parts = re.split(r"^\S+ == (\w+)\n", text, flags=re.MULTILINE)
    return {name: source.strip() for name, source in zip(parts[::2], parts[1::2], strict=True)}


def used_by(code: str, suffix: str, marker: str) -> dict[str, str]:
    """The sections that `code` calls, directly or not. Comments start with `marker`."""
    found: dict[str, str] = {}
    for name, source in reversed(sections(suffix).items()):
        callers = re.sub(f"{re.escape(marker)}.*", "", "\n".join([code, *found.values()]))
        if re.search(rf"\b{name}\(", callers):
            found[name] = source
    return dict(reversed(found.items()))
