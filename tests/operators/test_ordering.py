"""Normal ordering against a† = z, a = d/dz and p̂ = −i d/dx acting on functions."""

import pickle
from functools import reduce

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from support import need_module
from sympy.physics.quantum import AntiCommutator, Commutator, Dagger, Operator, TensorProduct
from sympy.physics.quantum.boson import BosonOp
from sympy.physics.quantum.cartesian import PxOp, XOp
from sympy.physics.quantum.fermion import FermionOp

import hybridpi as hp
from hybridpi import normal_ordered

a, b = BosonOp("a"), BosonOp("b")
ad, bd = Dagger(a), Dagger(b)
n = ad * a
X, P, Y, Q = XOp("x"), PxOp("p_x"), XOp("y"), PxOp("p_y")
k, lam, mu = sp.symbols("k lambda mu")
f, g = sp.symbols("f g", cls=sp.Function)
z, w, x, y = sp.symbols("z w x y", positive=True)
R = sp.Rational

LETTERS = {
    ad: lambda psi: z * psi,
    bd: lambda psi: w * psi,
    a: lambda psi: psi.diff(z),
    b: lambda psi: psi.diff(w),
    X: lambda psi: x * psi,
    Y: lambda psi: y * psi,
    P: lambda psi: -sp.I * psi.diff(x),
    Q: lambda psi: -sp.I * psi.diff(y),
}
SHIFTS = {a: (z, 1), b: (w, 1), P: (x, -sp.I), Q: (y, -sp.I)}


def acting(operator, psi):
    """The operator applied to a function, one factor at a time."""
    if operator in LETTERS:
        return LETTERS[operator](psi)
    if operator.is_commutative:
        return operator * psi
    if operator.is_Add:
        return sp.Add(*(acting(term, psi) for term in operator.args))
    if operator.is_Mul:
        return reduce(lambda state, factor: acting(factor, state), operator.args[::-1], psi)
    if operator.is_Pow and operator.exp.is_Integer and operator.exp > 0:
        return reduce(lambda state, _: acting(operator.base, state), range(operator.exp), psi)
    if isinstance(operator, Commutator):
        u, v = operator.args
        return acting(u, acting(v, psi)) - acting(v, acting(u, psi))
    if isinstance(operator, sp.exp):
        rate, letter = operator.exp.as_independent(Operator, as_Add=False)
        if letter in SHIFTS:
            variable, step = SHIFTS[letter]
            return psi.subs(variable, variable + step * rate)
        if letter == n:
            return psi.subs(z, sp.exp(rate) * z)
    if not operator.has(a):
        return operator.xreplace({X: x, Y: y, ad: z}).doit() * psi
    # A function of a†a multiplies z^m by its value at m.
    terms = sp.Poly(psi, z).terms()
    return sp.Add(*(c * z**m * operator.xreplace({ad: 1, a: m, X: x}).doit() for (m,), c in terms))


def is_ordered(expr):
    def place(factor):
        if factor.has(P, Q) or (factor.has(ad, bd) and not factor.has(a, b)):
            return 0
        return 2 if factor.has(a, b) and not factor.has(ad, bd) else 1

    for term in sp.Add.make_args(expr):
        factors = term.args_cnc()[1]
        bases = (u.base if u.is_Pow and u.exp.is_Integer and u.exp > 0 else u for u in factors)
        places = list(map(place, factors))
        if places != sorted(places) or any(base.is_Add or base.is_Mul for base in bases):
            return False
    return True


def assert_same(expr, psi):
    result = normal_ordered(expr)
    point = {z: R(3, 7), w: R(5, 11), x: R(2, 3), y: R(4, 5), k: R(7, 13)}
    left, right = (complex(acting(e, psi).subs(point).evalf(30)) for e in (expr, result))
    assert left == pytest.approx(right, rel=1e-13, abs=1e-20)
    assert is_ordered(result)
    assert normal_ordered(result) == result


def operators(leaves, size):
    def grow(parts):
        pairs = st.tuples(parts, parts)
        return st.one_of(
            pairs.map(lambda uv: uv[0] * uv[1]),
            pairs.map(lambda uv: uv[0] * (uv[1] + k)),
            pairs.map(lambda uv: uv[0] - R(2, 3) * uv[1]),
            pairs.map(lambda uv: Commutator(*uv)),
        )

    factor = st.recursive(st.sampled_from(leaves), grow, max_leaves=size)
    return st.lists(factor, min_size=2, max_size=3).map(lambda factors: sp.Mul(*factors))


@given(operators([*LETTERS, (a + ad) ** 2, (X + sp.I * P) ** 2, a**2, bd**2], 3))
def test_polynomials(expr):
    assert_same(expr, z**5 * w**3 * x**4 * y**3 + z * x**6 * w**5)


@given(operators([a, ad, P, X, n**2 / (2 + n**2), sp.sqrt(n + X), sp.tanh(X), 1 / X, 2**n], 2))
def test_functions_of_counts_and_positions(expr):
    assert_same(expr, z**4 * x**3 + z * x + 1)


@given(
    operators(
        [a, ad, X, P, *map(sp.exp, (a / 2, -ad / 3, n / 5, sp.I * P / 7, X / 2)), sp.sin(X)], 2
    )
)
def test_exponentials(expr):
    assert_same(expr, z**3 * x**2 + z)


def test_agrees_with_pybolano(monkeypatch):
    pybolano = need_module("pybolano")
    monkeypatch.setitem(pybolano.mp_config, "enable", False)  # a fork beside JAX can deadlock
    (own, own_dagger), expr = pybolano.ops(), (k * ad**2 + a**3 + n) ** 3
    theirs = pybolano.normal_ordering(sp.expand(expr).xreplace({a: own, ad: own_dagger}))
    assert sp.expand(theirs.xreplace({own: a, own_dagger: ad}) - normal_ordered(expr)) == 0


def test_powers_of_the_number_operator_give_stirling_numbers():
    stirling = sp.functions.combinatorial.numbers.stirling
    assert normal_ordered(n**32) == sum(stirling(32, j) * ad**j * a**j for j in range(1, 33))


@pytest.mark.parametrize("constant", [sp.sqrt(2) / k, 1 + lam - sp.I])
def test_output_is_in_canonical_form(constant):
    result = normal_ordered((3 * k * a - sp.I * mu * ad / 2 + constant) ** 4)
    for node in sp.preorder_traversal(result):
        assert not node.args or node.func(*node.args) == node


@pytest.mark.parametrize(
    ("expr", "expected"),
    [
        ((a + ad) ** 2, ad**2 + 2 * n + a**2 + 1),
        (a * (ad + a), n + 1 + a**2),
        (a * sp.exp(ad), sp.exp(ad) * a + sp.exp(ad)),
        (ad * a**3 * ad, ad**2 * a**3 + 3 * ad * a**2),
        (X * P, P * X + sp.I),
        (a**300 * ad, ad * a**300 + 300 * a**299),
        (AntiCommutator(a, ad), 2 * n + 1),
        (Dagger(k * a * ad * a), sp.expand(sp.conjugate(k) * (ad**2 * a + ad))),
        (Dagger(a * g(n), evaluate=False), ad * hp.Mode().of(g(x + 1).conjugate(), x)),
        (sp.Sum(a**k * ad, (k, 0, 1)), ad + n + 1),
        (g(n) * ad**2, ad**2 * g(n + 2)),
        (g(a * ad), g(n + 1)),
        (a * f(ad), f(ad) * a + hp.Mode().of(f(x).diff(x), x).xreplace({n: ad})),
        (sp.exp(lam * ad + mu * a), sp.exp(lam * mu / 2) * sp.exp(lam * ad) * sp.exp(mu * a)),
        (f(X) * sp.exp(sp.I * k * P), sp.exp(sp.I * k * P) * f(X - k)),
        (0.5 * a * ad - 0.5 * n, 0.5),
        (((k + 1) ** 2 - k**2 - 2 * k - 1) * a, 0),
        (3, 3),
    ],
    ids=str,
)
def test_known_forms(expr, expected):
    assert normal_ordered(expr) == expected


def test_a_symbolic_power():
    j = sp.Symbol("j", integer=True, nonnegative=True)
    result = normal_ordered(a**2 * ad**j)
    assert result.subs(j, 4) == normal_ordered(a**2 * ad**4)
    assert normal_ordered(result) == result


def test_a_derivative_stays_an_operator():
    slope = sp.expand((normal_ordered(f(X) * P) - P * f(X)) / sp.I)
    assert slope.is_commutative is False
    assert pickle.loads(pickle.dumps(slope)) == slope == slope.doit()
    assert slope.subs(f, sp.sin).doit() == sp.cos(X)
    curvature = normal_ordered(Commutator(slope, P)) / sp.I
    assert curvature.replace(f, sp.Lambda(x, x**3)).doit() == 6 * X


@pytest.mark.parametrize("formula", [f(x).diff(x), sp.Abs(x - 1), sp.IndexedBase("c")[x]], ids=str)
def test_what_sympy_takes_for_a_number(formula):
    line = hp.Coordinate("x")
    assert line.of(formula, x).is_commutative is False
    assert line.of(formula, x) * line.p != line.p * line.of(formula, x)
    with pytest.raises(hp.DerivationError, match="place in the product is lost"):
        normal_ordered(formula.subs(x, X) * P)


def test_a_kink_has_its_real_derivative():
    line, t = hp.Coordinate("x"), sp.Symbol("t")
    commutator = Commutator(line.of(sp.Abs(t), t), line.p)
    assert normal_ordered(commutator) == sp.I * line.of(sp.sign(t), t)


def test_a_parameter_may_share_an_operators_name():
    parameter = sp.Symbol("a")
    assert normal_ordered(parameter * a * ad) == parameter * n + parameter


@pytest.mark.parametrize(
    ("position", "momentum"),
    [("X", "Px"), ("x", "p"), ("x", "px"), ("x", "p_x"), ("x1", "p1"), ("q", "p"), ("V", "p")],
)
def test_pairs(position, momentum):
    assert normal_ordered(Commutator(XOp(position), PxOp(momentum))) == sp.I


@pytest.mark.parametrize(("position", "momentum"), [("x1", "p2"), ("y", "px"), ("u", "p_w")])
def test_strangers_commute(position, momentum):
    assert normal_ordered(Commutator(XOp(position), PxOp(momentum))) == 0


@pytest.mark.parametrize(
    "expr",
    [
        XOp("x") * PxOp("k"),
        XOp("u") * XOp("v") * PxOp("p"),
        X * PxOp("p") * P,
        XOp("x") * PxOp("p1"),
        XOp("x1") * PxOp(),
    ],
    ids=str,
)
def test_unclear_pairs_are_refused(expr):
    with pytest.raises(hp.DerivationError, match="unclear"):
        normal_ordered(expr)


def test_the_series_is_exact_on_low_states():
    hill = a * n**2 / (2 + n**2) * ad**2
    series = normal_ordered(hill, order=4)
    assert all(power.exp > 0 for power in series.atoms(sp.Pow))
    errors = [sp.expand(acting(series, z**m) - acting(hill, z**m)) for m in range(6)]
    assert errors[:5] == [0] * 5
    assert errors[5] != 0


@pytest.mark.parametrize(
    ("expr", "cause"),
    [
        (FermionOp("c") * a, "fermion"),
        (1 / a, "no inverse"),
        (ad / (1 + a), "no inverse"),
        (sp.sqrt(ad), "no inverse"),
        (a**k, "no inverse"),
        (Operator("A") * a, "cannot be ordered"),
        (sp.Symbol("A", commutative=False) * a, "commutators are unknown"),
        (f(a) * g(ad), "endless"),
        (sp.exp(a) * g(n), "endless"),
        (sp.sin(a + ad), "do not commute"),
        (sp.exp(X * P), "do not commute"),
        (f(ad * b), "different places"),
        (a * hp.Mode().q, "two ways"),
        (a * hp.Mode().number(1), "resolve"),
        ("a*a", "SymPy expression"),
        ((a + ad) ** 900, "limit"),
        (n**10**9, "limit"),
        (sum(BosonOp(f"c{j}") for j in range(40)) ** 30, "limit"),
        (sp.Mul(*(BosonOp(f"c{j}", side) for side in (1, 0) for j in range(30))), "limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals(expr, cause):
    with pytest.raises(hp.DerivationError, match=cause):
        normal_ordered(expr)


@pytest.mark.parametrize(("expr", "order"), [(g(n), -1), (g(n), 1.5), (g(n), 10**6), (1 / n, 2)])
def test_refused_series(expr, order):
    with pytest.raises(hp.DerivationError):
        normal_ordered(expr, order=order)


def test_sums_and_integrals_are_ordered_term_by_term():
    total = normal_ordered(sp.Sum(k * a, (k, 1, mu)) * ad + sp.Integral(k * X * P, (k, 0, 2)))
    assert sp.expand(total.subs(mu, 3).doit()) == 6 + 6 * n + 2 * P * X + 2 * sp.I
    shifted = normal_ordered(sp.Integral(sp.exp(k * X), (k, 0, 1)) * P)
    assert shifted.has(sp.Integral) and k not in shifted.free_symbols


def test_a_mode_that_follows_an_index_is_refused():
    j = sp.Symbol("j", integer=True)
    with pytest.raises(hp.DerivationError, match="operator's name"):
        normal_ordered(sp.Sum(BosonOp(j) * Dagger(BosonOp(j)), (j, 1, 3)))


def test_a_tensor_product_is_refused():
    with pytest.raises(hp.DerivationError, match="TensorProduct"):
        normal_ordered(TensorProduct(a, a))


def test_a_function_that_is_declared_positive_stays_an_operator():
    rate = hp.Coordinate("x").of(sp.Function("F", positive=True)(x), x)
    assert not rate.is_commutative and normal_ordered(Commutator(rate, P)) != 0
