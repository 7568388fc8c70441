"""Timing that the benchmarks share. CPU time, so that a busy machine moves the ratios little."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least CPU time of `work` in this process."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def process_seconds(*arguments: str) -> float:
    """The CPU time of a fresh Python process with these arguments."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def import_sympy_seconds() -> float:
    """The yardstick for most targets: `python -c "import sympy"`, best of three."""
    return min(process_seconds("-c", "import sympy") for _ in range(3))
