"""Values that are looked up as a model's names are."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

from hybridpi.model.model import Model
from hybridpi.model.values import find

T = TypeVar("T")


class ByName(dict[Any, T]):
    """A dict whose keys are symbols or names. It answers to either, and to p for a lone p_x."""

    def __init__(self, model: Model, keys: Iterable[Any], values: Iterable[T]) -> None:
        super().__init__(zip(keys, values, strict=True))
        self._model = model

    def _own(self, key: object) -> object:
        name = str(find(self._model, key) or key)
        return next((own for own in self if str(own) == name), name)

    def __getitem__(self, key: object) -> T:
        return super().__getitem__(self._own(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._own(key))

    def get(self, key: object, default: Any = None) -> Any:
        return super().get(self._own(key), default)
