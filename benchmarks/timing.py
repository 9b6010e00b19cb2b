"""Measuring time and memory."""

import subprocess
import sys
import time
from collections.abc import Callable


def best_time(action: Callable[[], object], repeats: int = 3) -> float:
    """The fastest of several tries, which is the one that other processes disturbed least."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def alone(code: str) -> tuple[float, float]:
    """Seconds, and peak memory in MiB, of `code` in a process of its own with pfail imported as pf."""
    script = (
        f"import time, numpy as np, pfail as pf\npf.run\nstart = time.perf_counter()\n{code}\n"
        "seconds = time.perf_counter() - start\n"
        "peak = next(line for line in open('/proc/self/status') if line.startswith('VmHWM'))\n"
        "print(seconds, int(peak.split()[1]) / 1024)"
    )
    seconds, memory = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.split()
    return float(seconds), float(memory)
