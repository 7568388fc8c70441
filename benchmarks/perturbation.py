"""High orders of the small-momentum series, beside plain SymPy.

Each job runs in a fresh process, and its time leaves out the imports.
"""

import json
import resource
import subprocess
import sys

import sympy as sp
from timing import import_sympy_seconds, seconds

import hybridpi as hp

CAP = 30


def symbolic_unit(states, edges):
    """One unit in which every rate, and the drift in every state, is a symbol of its own."""
    return hp.Model(
        drift={"x": " + ".join(f"a{i}*S{i}" for i in range(states))},
        discrete={"unit": {"states": [f"S{i}" for i in range(states)]}},
        jumps={f"S{i} -> S{j}": f"k{i}{j}" for i, j in edges},
    )


MODELS = {
    "three-state cycle": (lambda: symbolic_unit(3, [(0, 1), (1, 2), (2, 0)]), 8),
    "four-state line": (
        lambda: symbolic_unit(4, [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)]),
        8,
    ),
    "binomial, N symbolic": (lambda: hp.example("binomial"), 12),
    "sodium": (lambda: hp.example("sodium"), 4),
}


def with_hybridpi(model, order):
    for name in ("small_momentum", "lambdify", "latex"):
        getattr(hp, name)
    result = hp.small_momentum(model, order)
    return {
        "derive and check": seconds(lambda: result.series),
        "lambdify": seconds(lambda: hp.lambdify(result.series, model)),
        "LaTeX": seconds(lambda: hp.latex(result.series, model)),
    }


def with_eigenvals(model, order):
    matrix, p = hp.tilted_generator(model).matrix(), model["p"]
    return {"all": seconds(lambda: [sp.series(v, p, 0, order + 1) for v in matrix.eigenvals()])}


def with_lusolve(model, order):
    matrix, p = hp.tilted_generator(model).matrix().as_mutable(), model["p"]
    bordered, drift = matrix.subs(p, 0), matrix.diff(p)
    bordered[0, :] = sp.ones(1, matrix.cols)

    def solve(source, total):
        return bordered.LUsolve(sp.Matrix([total, *source[1:]])).applyfunc(sp.cancel)

    def hierarchy():
        vectors, values = [solve(sp.zeros(matrix.rows, 1), 1)], [0]
        for k in range(1, order + 1):
            values.append(sp.cancel(sum(drift * vectors[-1])))
            lower = (values[j] * vectors[k - j] for j in range(1, k + 1))
            vectors.append(solve(sum(lower, -drift * vectors[-1]), 0))

    return {"all": seconds(hierarchy)}


def in_fresh_process(route, name, order):
    command = [sys.executable, __file__, route.__name__, name, str(order)]
    try:
        done = subprocess.run(command, capture_output=True, check=True, timeout=CAP)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout)


def main():
    unit = import_sympy_seconds()
    print(f"In units of `import sympy`, {unit:.2f} s")
    for name, (_, order) in MODELS.items():
        times, megabytes = in_fresh_process(with_hybridpi, name, order)
        ratios = ", ".join(f"{job} {time / unit:.1f}" for job, time in times.items())
        print(f"{name}, order {order}: {ratios}; {megabytes:.0f} MB")
    for name in list(MODELS)[:2] if "--no-peers" not in sys.argv else ():
        for route in (with_eigenvals, with_lusolve):
            found = in_fresh_process(route, name, 4)
            outcome = f"{found[0]['all'] / unit:.1f}" if found else f"not done in {CAP} s"
            print(f"{name}, order 4, SymPy {route.__name__.replace('_', ' ')}: {outcome}")


if __name__ == "__main__":
    if len(sys.argv) == 4:
        route, name, order = sys.argv[1:]
        times = globals()[route](MODELS[name][0](), int(order))
        print(json.dumps([times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))
    else:
        main()
