"""The model object: from the user's own SymPy, by name, with other values, and back to a file."""

import copy
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import CASES

import hybridpi as hp
from hybridpi.model.description import describe
from hybridpi.model.files import from_text
from hybridpi.model.values import by_name, define, numbers
from hybridpi.symbolic.named import named

x, y, n, k, N, D0 = sp.symbols("x y n k N D0")
f, g, alpha, beta = sp.symbols("f g alpha beta", cls=sp.Function)


def test_sympy_input_equals_the_file():
    model = hp.Model(
        title="N two-state ion channels",
        drift={x: n * f(x) / N - g(x)},
        diffusion={x: "D0*n"},
        discrete={n: {"max": N}},
        jumps={"n -> n + 1": (N - n) * alpha(x), "n -> n - 1": n * beta(x)},
        functions={
            f(x): 2 * (1 - x),
            g: sp.Lambda(x, 0.5 * (x + 0.5)),
            "alpha(x)": lambda u: sp.exp(4 * u - 1),
            "beta(x)": 1.3,
        },
        parameters={N: np.int64(5), "D0": np.float32(0.4)},
    )
    assert model == hp.example("binomial")
    assert hash(model) == hash(hp.example("binomial"))


def test_own_symbols_are_kept_and_shared_with_text():
    v, rate = sp.Symbol("v", real=True), sp.Symbol("k", positive=True)
    h = sp.Function("h", positive=True)
    model = hp.Model(drift={v: "-k*v + h(v)"}, diffusion={"v": 0.1 * rate * h(v)})
    assert model.drift == (h(v) - rate * v,)
    assert model.diffusion == (rate * h(v) / 10,)
    assert (model["k"], model["h"], model[sp.Symbol("v")]) == (rate, h, v)
    assert model.substitute(model.drift[0], {k: 2}, v=1, h="v^2") == -1
    assert model.substitute(sp.Symbol("v") * v, v=3) == 9
    assert from_text(model.to_toml()) == model


def test_any_symbol_name_works_but_not_in_a_file():
    odd, count = sp.Symbol(r"\alpha_{m}"), sp.Symbol("n_{A}")
    model = hp.Model(discrete={count: {}}, jumps={"n_{A} -> n_{A} + 1": odd})
    assert model.replace({odd: 2}).parameters == {odd: 2}
    with pytest.raises(hp.ModelError, match="cannot hold the name"):
        model.to_toml()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"drift": {x: sp.Symbol("x", real=True)}}, "different assumptions"),
        ({"drift": {x: sp.I * x}}, "not real"),
        ({"drift": {x: sp.Matrix([x])}}, "number or formula"),
        ({"drift": {x: x > 0}}, "not a scalar formula"),
        ({"drift": {x: k * x}, "parameters": {}}, "k is not declared"),
        ({"drift": {x: f(x)}, "functions": {"f(x)": np.exp}}, "does not work on SymPy symbols"),
        ({"drift": {x: "k"}, "parameters": {"k": -1}, "assumptions": {"k": "positive"}},
         "assumed positive"),
        ({"drift": "-x"}, "must be a table"),
        ({"drift": {x: -x}, "paramters": {}}, "Did you mean parameters"),
        ({}, "no variables"),
    ],
)  # fmt: skip
def test_faulty_keywords(tables, message):
    with pytest.raises(hp.ModelError, match=message):
        hp.Model(**tables)


def test_a_units_rate_is_for_each_unit():
    model = hp.Model(
        discrete={"gate": {"states": ["C", "O"], "copies": "N"}, "n": {}},
        jumps={"n -> n - 1, C -> O": "k*n", "O -> C": "1", "n -> n + 2": "O"},
    )
    C, Open, _ = model.counts
    assert [(jump.label, jump.shift, jump.rate) for jump in model.jumps] == [
        ("C -> O, n -> n - 1", (-1, 1, -1), C * k * n),
        ("O -> C", (1, -1, 0), Open),
        ("n -> n + 2", (0, 0, 2), Open),
    ]


def test_the_librarys_symbols_step_aside():
    plain = hp.example("poisson")
    assert plain["p"] == plain["p_x"] == plain.momenta[0]
    assert plain["ε"] == plain["epsilon"] == plain.epsilon
    crowded = hp.Model(drift={"x": "p + p_x + ε + Γ + Gammatilde + Lambda0"})
    own = {*crowded.momenta, crowded.epsilon, crowded.symbol("Gamma"), crowded.symbol("Lambda_0")}
    assert set(map(str, own)) == {"ptilde_x", "epsilontilde", "Gammatildetilde", "Lambdatilde_0"}
    assert {crowded["p"], crowded["p_x"], crowded["epsilon"]} <= set(crowded.parameters)
    with pytest.raises(hp.ModelError, match="several momenta"):
        hp.example("toggle")["p"]
    with pytest.raises(KeyError, match="Did you mean gamma"):
        plain["gama"]
    assert {"x", "n", "f", "gamma", "p"} <= set(plain._ipython_key_completions_())


@pytest.mark.parametrize("name", CASES)
def test_a_model_survives_every_copy(name):
    model = hp.example(name)
    copies = [pickle.loads(pickle.dumps(model)), copy.deepcopy(model), model.replace()]
    assert {model, from_text(model.to_toml()), *copies} == {model}
    assert from_text(model.to_toml()).to_toml() == model.to_toml()


def test_a_definition_may_be_any_function_of_symbols():
    model = hp.Model(
        drift={x: f(x) + g(x, k) + alpha(x)},
        functions={f: sp.tanh, g: lambda a, b: a - b, "alpha(w)": "w"},
        parameters={k: np.array(0.5)},
        range={x: np.array([0, 1.5])},
    )
    assert define(model, model.drift[0]) == sp.tanh(x) + 2 * x - k
    assert pickle.loads(pickle.dumps(model)) == from_text(model.to_toml()) == model


def test_a_model_cannot_change():
    model = hp.example("gene")
    with pytest.raises(AttributeError, match="replace"):
        model.title = "other"
    with pytest.raises(TypeError, match="replace"):
        model.parameters[model["k0"]] = 2


def test_replace_gives_a_new_checked_model():
    model = hp.example("binomial")
    other = model.replace({"g(u)": "u^3"}, N=40, D0="?", f="a*x", a=0.1)
    assert other.parameters == {N: 40, D0: None, sp.Symbol("a"): sp.Rational(1, 10)}
    assert (other.functions[f](y), other.functions[g](y)) == (sp.Symbol("a") * y, y**3)
    assert other != model == hp.example("binomial")
    assert other.name == "binomial"
    for change, message in [
        ({"N": 2.5}, "whole number"),
        ({"beta": -1}, "negative"),
        ({"d0": 1}, "Did you mean D0"),
        ({"x": 1}, "x is a variable"),
    ]:
        with pytest.raises(hp.ModelError, match=message):
            model.replace(change)


def test_substitute_is_exact_simultaneous_and_reaches_everywhere():
    model = hp.example("binomial")
    assert model.substitute(x * model["p"], x=0.1, p=Fraction(1, 3)) == sp.Rational(1, 30)
    assert model.substitute(x - n, x="n", n=x) == n - x
    assert model.substitute(sp.Matrix([f(x).diff(x), k]), f="x^3", k=2) == sp.Matrix([3 * x**2, 2])
    assert model.substitute(named("c", f(x) + N), f="x^2", x=2, N=1) == 5
    label = sp.Symbol("x", commutative=False)
    assert model.substitute(x * label, x=2) == 2 * label
    with pytest.raises(hp.ModelError, match="Did you mean N"):
        model.substitute(x, NN=1)


def test_parameters_defined_by_others_follow_them():
    model = hp.Model(
        drift={"x": "c - d*x"},
        functions={"f(u)": "u^2 + a"},
        parameters={"c": "f(b)", "b": "2a", "a": 0.5, "d": "q", "q": "?"},
        range={"x": [0, "c"]},
    )
    c, d = model["c"], model["d"]
    assert numbers(model, None, [c])[c] == model.range[x][1] == sp.Rational(3, 2)
    assert numbers(model, {"a": 1})[c] == model.replace(a=1).range[x][1] == 5
    assert numbers(model, {"a": 1, "b": 3, "q": 0.1}, [d])[c] == 10
    with pytest.raises(hp.ModelError, match="q has no value"):
        numbers(model, {}, [d])
    with pytest.raises(hp.ModelError, match="given twice"):
        by_name(model, {"p": 1}, {"p_x": 2})


def test_define_takes_derivatives_of_nested_definitions():
    model = hp.Model(drift={"x": "f(x)"}, functions={"f(u)": "u*g(2u)", "g(x)": "sin(x)"})
    direct = x**2 * sp.sin(2 * x**2)
    assert sp.expand(define(model, f(x**2).diff(x, 2)) - direct.diff(x, 2)) == 0
    assert sp.expand(define(model, named("c", f(x**2) + 1).diff(x)).doit() - direct.diff(x)) == 0


def test_define_is_right_at_a_removable_singularity():
    model = hp.example("potassium")
    V, rate = model["V"], model["alpha"]
    assert float(define(model, rate(V)).subs(V, -55)) == pytest.approx(0.1, rel=1e-14)
    assert float(define(model, rate(V).diff(V)).subs(V, -55)) == pytest.approx(0.005, rel=1e-14)


def test_the_summary_lists_what_is_free():
    model = hp.Model(drift={"x": "n*f(x) - k"}, discrete={"n": {}}, jumps={"n -> n+1": "w(n, x)"})
    lines = [" ".join(line.split()) for line in repr(model).splitlines()]
    assert {"free symbols k", "free functions f(x), w(n, x)"} <= set(lines)
    assert "k, f(x) and w(n, x) are left free" in str(describe(model))


def test_a_notebook_shows_the_users_latex():
    model = hp.Model(drift={"x": "-kon*x"}, diffusion={"x": 1}, latex={"kon": r"\kappa^{+}"})
    assert r"\kappa^{+}" in model._repr_latex_()
    assert r"\mathrm{d}W" in model._repr_markdown_()
    assert from_text(model.to_toml()).latex == model.latex


ATOMS = st.sampled_from([x, y, k, *sp.symbols("e pi α lambda"), sp.pi, sp.E]) | st.sampled_from(
    [sp.Integer(2), sp.Integer(-3), sp.Rational(1, 3), sp.Float(0.25), sp.Float(1.5e-9)]
)
OPERATIONS = [
    *(sp.Add, sp.Mul, sp.Max),
    lambda a, b: a - b,
    lambda a, b: a / (b + x) / 2,
    lambda a, b: (a + y) ** b,
    lambda a, b: sp.exp(a) * sp.sqrt(b + x),
    lambda a, b: f(a, b) + sp.Heaviside(x - k),
    lambda a, b: sp.Piecewise((a, (x > 0) & (y <= 1)), (b, True)),
]


def _applied(choice):
    operation, a, b = choice
    try:
        return operation(a, b)
    except (ValueError, TypeError):
        return a


FORMULAS = st.recursive(
    ATOMS,
    lambda inner: st.tuples(st.sampled_from(OPERATIONS), inner, inner).map(_applied),
    max_leaves=7,
)


@settings(max_examples=120, derandomize=True, deadline=None)
@given(FORMULAS, st.text(max_size=12), st.floats(-1e30, 1e30).filter(lambda v: abs(v) > 1e-30))
def test_any_model_writes_itself_back(drift, title, value):
    try:
        free = hp.Model(title=title, drift={x: drift, y: k})
    except hp.ModelError:
        assume(False)
    model = free.replace(k=value)
    with warnings.catch_warnings(action="error"):
        assert from_text(model.to_toml()) == model
    assert float(model.parameters[k]) == value


def test_values_need_names_and_are_given_once():
    model = hp.example("binomial")
    for call in (model.replace, hp.tilted_generator(model).matrix):
        with pytest.raises(hp.ModelError, match="by name"):
            call(3)
    with pytest.raises(hp.ModelError, match="twice"):
        model.replace({"N": 3}, N=4)
    with pytest.raises(hp.ModelError, match="twice"):
        model.substitute("N", {"N": 3}, N=4)
