"""What the benchmarks share: timing, peak memory, and the row that each reports."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Row:
    """One measured figure, printed as a row of a Markdown table."""

    what: str
    value: float
    unit: str = "×"

    def __str__(self) -> str:
        figure = f"{self.value:.3g} {self.unit}".rstrip()
        return f"| {self.what} | {figure} |"


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several timed calls, after one untimed call that warms the caches."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def peak_megabytes(code: str) -> float:
    """The peak resident memory of a fresh Python process that runs this code, sampled each 2 ms."""
    with subprocess.Popen([sys.executable, "-c", code]) as child:
        watched, peak = psutil.Process(child.pid), 0
        while child.poll() is None:
            try:
                peak = max(peak, watched.memory_info().rss)
            except psutil.NoSuchProcess:
                break
            time.sleep(0.002)
    if child.returncode:
        raise RuntimeError(f"The measured process exited with {child.returncode}.")
    return peak / 1e6
