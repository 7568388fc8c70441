"""Numbers that are looked up as a model's names are."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

import sympy as sp

from hybridpi.model.model import Model
from hybridpi.model.values import find

T = TypeVar("T")


class ByName(dict[str, T]):
    """A dict whose keys are names. It also answers to their symbols, and to p for a lone p_x."""

    def __init__(self, model: Model, symbols: Iterable[sp.Symbol], values: Iterable[T]) -> None:
        super().__init__(zip(map(str, symbols), values, strict=True))
        self._model = model

    def _name(self, key: object) -> str:
        return str(find(self._model, key) or key)

    def __getitem__(self, key: object) -> T:
        return super().__getitem__(self._name(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._name(key))

    def get(self, key: object, default: Any = None) -> Any:
        return super().get(self._name(key), default)
