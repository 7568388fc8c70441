"""A progress bar for long work, shown only where a person is watching."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """`items`, with a bar on a terminal or in a notebook once the work has taken a second."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (on_terminal or "ipykernel" in sys.modules):
        yield from items
        return
    from tqdm import tqdm

    with tqdm(items, desc=description, total=total, delay=1, leave=False) as bar:
        yield from bar
