"""Models of kinds that the bundled examples lack, and a strategy for random ones."""

from hypothesis import strategies as st

import hybridpi as hp


def chain(drift, discrete, jumps, **tables):
    return hp.Model(drift={"x": drift}, discrete=discrete, jumps=jumps, **tables)


ONE, TWO = {"n": {}}, {"n": {}, "m": {}}
GENE = {"promoter": {"states": ["off", "on"]}}
SWITCHING = {"off -> on": "1 + x", "on -> off": "2"}

# Each with whether its principal eigenvalue has a closed form.
UNSEEN = {
    "branching": (chain("n - x", ONE, {"n -> n + 1": "x + n/4", "n -> n - 1": "3*n"}), True),
    "litters": (
        chain("n - x", ONE, {"n -> n + 1": "x", "n -> n + 2": "n/20", "n -> n - 1": "4*n"}),
        True,
    ),
    "large bursts": (chain("n/9 - x", ONE, {"n -> n + 6": "x", "n -> n - 1": "4*n"}), True),
    "conversion": (
        chain(
            "n + 2*m - x",
            TWO,
            {
                "n -> n + 1": "x",
                "n -> n - 1, m -> m + 1": "3*n",
                "m -> m - 1, n -> n + 1": "m",
                "m -> m - 1": "5*m",
            },
        ),
        True,
    ),
    "gene and messenger": (
        chain("n - x", GENE | ONE, SWITCHING | {"n -> n + 1": "2*on", "n -> n - 1": "3*n"}),
        True,
    ),
    "a burst at each opening": (
        chain(
            "n + on - x",
            GENE | ONE,
            {"off -> on, n -> n + 2": "x", "on -> off": "2", "n -> n - 1": "3*n"},
        ),
        True,
    ),
    "two states, any drift": (
        chain(
            "exp(n*x) - 2*x", {"n": {"max": 1}}, {"n -> n + 1": "(1 - n)*x", "n -> n - 1": "n^3"}
        ),
        True,
    ),
    "drift couples two units": (
        chain(
            "on*n - x",
            GENE | {"n": {"max": 2}},
            SWITCHING | {"n -> n + 1": "(2 - n)*x", "n -> n - 1": "n"},
        ),
        False,
    ),
    "quadratic drift, N open": (
        chain(
            "n^2/N^2 - x",
            {"n": {"max": "N"}},
            {"n -> n + 1": "(N - n)*x", "n -> n - 1": "n"},
            parameters={"N": 7},
        ),
        False,
    ),
    "cooperative, N open": (
        chain(
            "n/N - x",
            {"n": {"max": "N"}},
            {"n -> n + 1": "(N - n)*(x + n^2/(4 + n^2))", "n -> n - 1": "n"},
            diffusion={"x": "n/20"},
            parameters={"N": 9},
        ),
        False,
    ),
    "a cycle with a nonlinear rate": (
        chain(
            "B - x",
            {"unit": {"states": ["A", "B", "C"], "copies": 2}},
            {"A -> B": "x + B", "B -> C": "2", "C -> A": "3"},
        ),
        False,
    ),
    "drift ignores the chain": (chain("-x", GENE, SWITCHING, diffusion={"x": "1"}), True),
}


@st.composite
def random_units(draw):
    """One or two copies of a unit with a cycle through all its states, and further jumps."""
    states = [f"S{i}" for i in range(draw(st.integers(2, 4)))]
    pairs = [(a, b) for a in states for b in states if a != b]
    cycle = zip(states, [*states[1:], states[0]], strict=True)
    edges = sorted({*cycle, *draw(st.lists(st.sampled_from(pairs), max_size=3))})
    digit = st.integers(1, 9)
    return chain(
        " + ".join(f"({draw(digit) - 5})*{state}" for state in states) + " + x*S1 - x",
        {"unit": {"states": states, "copies": draw(st.integers(1, 2))}},
        {f"{a} -> {b}": f"{draw(digit)}*x^{draw(digit) % 3}" for a, b in edges},
        diffusion={"x": f"{draw(digit) % 3}*S0"},
    )
