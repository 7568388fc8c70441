"""The cost to load a model and find its closed class, at the usual size and at ten times it."""

from collections.abc import Callable
from contextlib import suppress

from sympy.core.cache import clear_cache
from timing import import_sympy_seconds, seconds

import hybridpi as hp
from hybridpi.model.files import example_names, example_text, from_text
from hybridpi.model.states import recurrent_start

DRIFT = '[range]\nv = [-1, 1]\n[drift]\nv = "{}"\n'


def channel(states: int) -> str:
    """N channels, each a line of states with voltage-dependent rates."""
    names = [f"C{k}" for k in range(states)]
    jumps = [
        f'"C{k} <-> C{k + 1}" = ["{k + 1}*exp(v/{k + 2})", "{k + 2} - v"]'
        for k in range(states - 1)
    ]
    discrete = f'[discrete]\nunit = {{ states = {names}, copies = "N" }}'
    return "\n".join([DRIFT.format("C0/N - v"), discrete, "[jumps]", *jumps])


def populations(count: int, size: int = 100) -> str:
    """Independent populations of two-state channels, which share the voltage."""
    lines = [DRIFT.format(" + ".join(f"n{k}/N" for k in range(count)) + " - v"), "[discrete]"]
    lines += [f'n{k} = {{ max = "N" }}' for k in range(count)]
    lines += [f"[parameters]\nN = {size}", "[jumps]"]
    for k in range(count):
        lines += [
            f'"n{k} -> n{k} + 1" = "(N - n{k})*exp({k + 1}v)"',
            f'"n{k} -> n{k} - 1" = "n{k}"',
        ]
    return "\n".join(lines)


def cost(work: Callable[[], object]) -> float:
    """The least time of `work`, with nothing left in SymPy's cache from the run before."""
    return seconds(lambda: (clear_cache(), work()), repeats=3)


def read(text: str) -> float:
    return cost(lambda: recurrent_start(from_text(text)))


def refusal(formula: str) -> float:
    def attempt() -> None:
        with suppress(hp.ModelError):
            hp.Model(drift={"x": formula})

    return cost(attempt)


def main() -> None:
    yardstick = import_sympy_seconds()
    examples = {name: read(example_text(name)) for name in example_names()}
    slowest = max(examples, key=examples.__getitem__)
    print(f"Slowest example ({slowest}): {examples[slowest] / yardstick:.3f} × import sympy")
    for what, usual, large in [
        ("60 states against 6", channel(6), channel(60)),
        ("20 populations against 2", populations(2), populations(20)),
        ("N = 10^6 against 10^5", populations(2, 10**5), populations(2, 10**6)),
    ]:
        before, after = read(usual), read(large)
        print(f"{what}: {after / before:.1f} × the time, {after / yardstick:.3f} × import sympy")
    worst = max(map(refusal, ["9^9^9^9", "(" * 5000 + "x" + ")" * 5000, "x+" * 10**6 + "x"]))
    print(f"Slowest refusal past a limit: {worst / yardstick:.3f} × import sympy")


if __name__ == "__main__":
    main()
