"""10^4 paths of the gene model, beside a loop over `solve_ivp` with an event for each jump.

Both use the Dormand–Prince pair at one tolerance, and the error of each is measured on the time
of the first jump. The loop's cost is linear in the paths, so it runs 200 and is scaled up.
"""

import tracemalloc

import numpy as np
from scipy.integrate import solve_ivp
from timing import seconds

import hybridpi as hp

PATHS, LOOPED, END, TOLERANCE = 10_000, 200, 20.0, 1e-6
GENE, START = hp.example("gene"), {"x": 0.4, "promoter": "off"}


def velocity(_, y, on):
    return [on - y[0], 2.0 if on else 1 + 2 * y[0] ** 2]


def segment(time, x, on, allowance, records=None):
    def jump(_, y, on):
        return y[1] - allowance

    jump.terminal = True
    options = {"events": jump, "args": (on,), "rtol": TOLERANCE, "atol": TOLERANCE}
    return solve_ivp(velocity, (time, END), [x, 0.0], t_eval=records, **options)


def looped(times):
    random = np.random.default_rng(1)
    for _ in range(LOOPED):
        time, x, on = 0.0, START["x"], 0
        while (found := segment(time, x, on, random.exponential(), times[times > time])).status:
            time, x, on = found.t_events[0][0], found.y_events[0][0, 0], 1 - on


def simulated(times, model=GENE, paths=PATHS, **options):
    return hp.simulate(model, times, paths=paths, start=START, seed=1, **options)


def errors():
    """The largest error in the exact hazard at the first jump, for the simulator and the loop."""

    def first_jumps(model):
        return simulated([END], model, LOOPED, until="on == 1").passage_times

    def error(t):
        return abs(t + START["x"] ** 2 * (1 - np.exp(-2 * t)) - allowances).max()

    # At a constant rate of 1, the times are the allowances that the seed gives.
    allowances = first_jumps(GENE.replace(k1=0))
    loop = np.array([segment(0, START["x"], 0, level).t_events[0][0] for level in allowances])
    return error(first_jumps(GENE)), error(loop)


def peak_megabytes(end):
    tracemalloc.start()
    jumps = simulated([end]).jumps.sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.2f} MB for {jumps:.1e} jumps"


def main():
    print("Error at the first jump: simulate {:.1e}, loop {:.1e}".format(*errors()))
    for label, times in (("the end", np.array([END])), ("101 times", np.linspace(0, END, 101))):
        ours = seconds(lambda times=times: simulated(times), repeats=3)
        loop = seconds(lambda times=times: looped(times)) * PATHS / LOOPED
        print(f"Recording {label}: {ours:.2f} s, loop {loop:.0f} s: {loop / ours:.0f} times faster")
    print(f"Peak memory: {peak_megabytes(END)}, {peak_megabytes(10 * END)}")


if __name__ == "__main__":
    main()
