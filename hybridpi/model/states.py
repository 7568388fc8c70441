"""A model's discrete states, in the one order that every matrix and vector uses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement, product
from math import comb, prod
from typing import TYPE_CHECKING, Any

from hybridpi.errors import DerivationError, ModelError
from hybridpi.model import limits
from hybridpi.model.arithmetic import exact, is_scalar
from hybridpi.model.discrete import Population
from hybridpi.model.names import unknown
from hybridpi.model.values import Values, find, missing, numbers, size_at

if TYPE_CHECKING:
    from hybridpi.model.model import Model

State = tuple[int, ...]
Cutoff = int | Mapping[Any, int] | None


def states(model: Model, values: Values | None = None, cutoff: Cutoff = None) -> list[State]:
    """Every state as a tuple over `model.counts`. The last population changes fastest.

    Counts ascend, and units start in their first state. `cutoff` is the highest value of each
    unbounded count: one number, or a mapping by name.
    """
    groups = list(zip(model.populations, sizes(model, values, cutoff), strict=True))
    count = prod(state_count(group, size) for group, size in groups)
    if count >= limits.STATES:
        shown = f"{count:,}" if count < 10**15 else "more than 10^15"
        raise DerivationError(
            f"The model has {shown} states, and the limit is below {limits.STATES:,}. Use smaller "
            "sizes or cutoffs, or a result that needs no list of states."
        )
    parts = product(*(states_of(group, size) for group, size in groups))
    return [sum(state, ()) for state in parts]


def sizes(model: Model, values: Values | None = None, cutoff: Cutoff = None) -> list[int]:
    """Each population's size as a number, with its cutoff where it is unbounded."""
    known, tops = numbers(model, values), cutoffs(model, cutoff)
    found = []
    for group in model.populations:
        size = size_at(model, group, known)
        if size is None and group.counts[0] not in tops:
            raise DerivationError(
                f"The count {group.name} is unbounded. Pass cutoff=, its highest value."
            )
        if size is not None and not size.is_Integer:
            raise missing(size.free_symbols or [size])
        found.append(tops[group.counts[0]] if size is None else int(size))
    return found


def cutoffs(model: Model, cutoff: Cutoff) -> dict[Any, int]:
    """The highest value of each unbounded count that `cutoff` covers."""
    unbounded = [group.counts[0] for group in model.populations if group.size is None]
    if not isinstance(cutoff, Mapping):
        return {} if cutoff is None else dict.fromkeys(unbounded, _whole(cutoff))
    for key in cutoff:
        if find(model, key) not in unbounded:
            raise unknown("an unbounded count", str(key), list(map(str, unbounded)))
    return {find(model, key): _whole(top) for key, top in cutoff.items()}


def _whole(top: Any) -> int:
    if not is_scalar(top) or not exact(top).is_Integer or top < 0:
        raise ModelError(f"The cutoff is {top!r}. Give a whole number, 0 or more.")
    return int(top)


def state_count(group: Population, size: int) -> int:
    """How many states a population of this size has."""
    return (
        comb(size + len(group.counts) - 1, len(group.counts) - 1) if group.conserved else size + 1
    )


def states_of(group: Population, size: int) -> Iterator[State]:
    """The states of one population."""
    if not group.conserved:
        return ((count,) for count in range(size + 1))
    return shares(size, len(group.counts))


def shares(total: int, parts: int) -> Iterator[State]:
    """Every way to share `total` among `parts`, starting with all of it in the first."""
    # Each cut says how much lies beyond one part, so the cuts descend along a state.
    for cuts in sorted(c[::-1] for c in combinations_with_replacement(range(total + 1), parts - 1)):
        yield tuple(a - b for a, b in zip((total, *cuts), (*cuts, 0), strict=True))
