"""A model file that worked with a release opens, whole, in every later one."""

from pathlib import Path

import sympy as sp

import hybridpi as hp


def test_format_1():
    model = hp.load(Path(__file__).parent / "released" / "format_1.toml")
    V, c, closed, opened, n, m, N, E, k, D0 = sp.symbols("V c C O n m N E k_off D0")
    g, (alpha, h) = sp.Symbol("g", positive=True), sp.symbols("alpha h", cls=sp.Function)
    assert model.title == "A channel that admits calcium"
    assert (model.continuous, model.counts) == ((V, c), (closed, opened, n, m))
    assert model.drift == (g * opened * (E - V) / N - V, n - c / 2)
    assert model.diffusion == (D0, 0)
    assert [group.size for group in model.populations] == [N, None, 3]
    assert {jump.shift: jump.rate for jump in model.jumps} == {
        (-1, 1, 0, 0): closed * alpha(V),
        (1, -1, 0, 0): opened * k,
        (0, 0, 2, 0): opened,
        (0, 0, -1, 0): n,
        (1, -1, 0, 1): opened * (3 - m) * h(c),
        (0, 0, 0, -1): m,
    }
    assert model.functions == {alpha: sp.Lambda(V, sp.exp(V / 2)), h: None}
    assert model.parameters == {N: 10, g: sp.S(3) / 2, E: 2 * g, k: None, D0: sp.S(1) / 1000}
    assert model.range == {V: (0, 3)}
    assert model.initial == {V: sp.S(1) / 10, closed: N, opened: 0}
    assert model.latex == {"k_off": "k_{-}"}
