"""One timed run. It is meant for a process of its own, whose peak memory it reports."""

import resource
import sys
import time

from benchmarks.cases import CASES
from benchmarks.solvers import Answer


def measure(name: str, index: int, device: str, seed: int) -> Answer:
    system, sides = CASES[name]
    system.device, system.seed = device, seed
    if system.atoms:
        system.prepare()
    timed = sides[index].prepare(system)
    started = time.perf_counter()
    answer = timed()
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return {"seconds": seconds, "peak": peak} | answer
