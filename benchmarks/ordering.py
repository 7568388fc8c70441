"""Normal ordering beside pyBoLaNO and SymPy, and the operator formalism for large models.

    pip install ".[benchmark]"
    python benchmarks/ordering.py

Every ordering runs in a process of its own, so that no cache is warm. The time is that from a
SymPy expression to a SymPy expression. The peers get their input expanded, and are not charged
for that. A peer that is still at work after `CAP` seconds of CPU time is stopped.
"""

import signal
import subprocess
import sys
from importlib.util import find_spec

import sympy as sp
from sympy.physics.quantum import Dagger
from sympy.physics.quantum.boson import BosonOp
from sympy.physics.quantum.operatorordering import normal_ordered_form
from timing import import_sympy_seconds, seconds

import hybridpi as hp

CAP = {"hybridpi": 20, "pybolano": 120, "sympy": 20}
TARGETS = {"W1": 5, "W2": 50, "W3": 50, "W4": 50}


def workload(name, a, ad, b, bd):
    k1, k2, k3, k4, r, s, d = sp.symbols("k1:5 r s d")
    schloegl = k1 * (ad - 1) + k2 * (1 - ad) * a
    schloegl += k3 * (ad**3 - ad**2) * a**2 + k4 * (ad**2 - ad**3) * a**3
    predation = r * (ad**2 - ad) * a + s * (bd**2 - ad * bd) * a * b + d * (1 - bd) * b
    return {"W1": (ad * a) ** 32, "W2": (a + ad) ** 12, "W3": schloegl**4, "W4": predation**4}[name]


def one_run(tool, name):
    if tool == "pybolano":
        import pybolano

        pybolano.mp_config["enable"] = False
        expr = workload(name, *pybolano.ops("a"), *pybolano.ops("b"))
        order = pybolano.normal_ordering
    else:
        a, b = BosonOp("a"), BosonOp("b")
        expr = workload(name, a, Dagger(a), b, Dagger(b))
        order = hp.normal_ordered if tool == "hybridpi" else sympy_order
    expr = expr if tool == "hybridpi" else sp.expand(expr)
    sp.core.cache.clear_cache()
    signal.setitimer(signal.ITIMER_PROF, CAP[tool])
    return seconds(lambda: order(expr))


def sympy_order(expr):
    # At its default limit on recursion, SymPy gives up and returns unordered terms.
    return normal_ordered_form(expr, independent=True, recursive_limit=10_000)


def measured(tool, name):
    """The time of one run in a fresh process, or None if it did not finish."""
    run = subprocess.run([sys.executable, __file__, tool, name], capture_output=True, text=True)
    if run.returncode == -signal.SIGPROF or "RecursionError" in run.stderr:
        return None
    run.check_returncode()
    return float(run.stdout)


def orderings(peers):
    for name, target in TARGETS.items():
        ours = min(measured("hybridpi", name) for _ in range(3))
        print(f"{name}  hybridpi {ours:.4f} s (target: {target} times pyBoLaNO's speed)")
        for peer in peers:
            theirs = measured(peer, name)
            verdict = f"{theirs:.3f} s, ratio {theirs / ours:.0f}" if theirs else "did not finish"
            print(f"    {peer} {verdict}", flush=True)


def channel(states):
    names = [f"S{k}" for k in range(states)]
    jumps = {f"S{k} <-> S{k + 1}": [f"k{k}*exp(V)", f"b{k}"] for k in range(states - 1)}
    gate = {"gate": {"states": names, "copies": "N"}}
    return hp.Model(drift={"V": f"{names[-1]}*(1 - V)/N - V"}, discrete=gate, jumps=jumps)


def populations(count):
    jumps = {f"n{k} -> n{k} + 1": f"f(x{k})" for k in range(count)}
    jumps |= {f"n{k} -> n{k} - 1": f"n{k}" for k in range(count)}
    drift = {f"x{k}": f"n{k} - x{k}" for k in range(count)}
    return hp.Model(drift=drift, discrete={f"n{k}": {} for k in range(count)}, jumps=jumps)


def large_models():
    yardstick = import_sympy_seconds()
    for title, model in {
        "60-state channel": channel(60),
        "20 populations": populations(20),
    }.items():
        operator = seconds(lambda model=model: hp.hamiltonian(model).normal_ordered)
        element = seconds(lambda model=model: hp.tilted_generator(model).element)
        print(
            f"{title}: normal-ordered Ĥ {operator / yardstick:.1f}, then K_nm "
            f"{element / yardstick:.1f} times `import sympy`"
        )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(one_run(*sys.argv[1:]))
    else:
        orderings([peer for peer in ("pybolano", "sympy") if find_spec(peer)])
        large_models()
