"""Copies of the library's own kernels, for a Python module that has to stand alone."""

from __future__ import annotations

import ast
import inspect
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any


@dataclass
class _Module:
    """A module's top level: where each name is defined, or where it is imported from."""

    lines: list[str]
    definitions: dict[str, ast.stmt] = field(default_factory=dict)
    imports: dict[str, tuple[str | None, ast.alias]] = field(default_factory=dict)

    def text(self, statement: ast.stmt) -> str:
        """The statement as it was written, with its decorators and the comment above it."""
        first = min(node.lineno for node in (statement, *getattr(statement, "decorator_list", ())))
        while self.lines[first - 2].startswith("#"):
            first -= 1
        return "\n".join(self.lines[first - 1 : statement.end_lineno])


@cache
def _parsed(name: str) -> _Module:
    source = inspect.getsource(import_module(name))
    module = _Module(source.splitlines())
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import | ast.ImportFrom):
            origin = getattr(statement, "module", None)
            module.imports |= {a.asname or a.name: (origin, a) for a in statement.names}
        elif isinstance(statement, ast.FunctionDef | ast.ClassDef):
            module.definitions[statement.name] = statement
        else:
            module.definitions |= dict.fromkeys(_names(statement, ast.Store), statement)
    return module


def _names(statement: ast.stmt, use: type) -> list[str]:
    return [n.id for n in ast.walk(statement) if isinstance(n, ast.Name) and isinstance(n.ctx, use)]


class Embedding:
    """The source of some functions and classes, with all that they use and no more.

    `blocks` are the definitions, each after those that it needs, and `names` is what they define.
    """

    def __init__(self, objects: Iterable[Any]) -> None:
        self.names: set[str] = set()
        self.blocks: list[str] = []
        self._copied: set[ast.stmt] = set()
        self._imports: dict[str | None, set[str]] = defaultdict(set)
        for item in objects:
            if item.__module__.startswith("hybridpi."):
                self._copy(item.__module__, item.__name__)

    def _copy(self, home: str, name: str) -> None:
        module = _parsed(home)
        if name in module.imports:
            origin, alias = module.imports[name]
            self.names.add(name)
            if origin and origin.startswith("hybridpi."):
                self._copy(origin, name)
            else:
                self._imports[origin].add(ast.unparse(alias))
        elif (statement := module.definitions.get(name)) and statement not in self._copied:
            self._copied.add(statement)
            self.names.update(n for n, s in module.definitions.items() if s is statement)
            for used in _names(statement, ast.Load):
                self._copy(home, used)
            self.blocks.append(module.text(statement))

    @property
    def imports(self) -> list[str]:
        """The import statements that the blocks need."""
        named = {origin: names for origin, names in self._imports.items() if origin}
        return [
            *(f"import {module}" for module in sorted(self._imports[None])),
            *(
                f"from {origin} import {', '.join(sorted(named[origin]))}"
                for origin in sorted(named)
            ),
        ]
