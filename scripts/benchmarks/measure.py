"""One timed run. It is meant for a process of its own, whose peak memory it reports."""

import resource
import time

from benchmarks.cases import CASES
from benchmarks.system import Answer, peak_gb


def measure(name: str, index: int, device: str, seed: int) -> Answer:
    side = CASES[name].sides[index]
    system = side.system or CASES[name].system
    system.device, system.seed = device, seed
    if system.atoms:
        system.prepare()
    timed = side.prepare(system)
    # The threads of the SCF spin for a while, and would take the cores from whichever side comes next.
    time.sleep(0.5)
    started = time.perf_counter()
    answer = timed()
    return {"seconds": time.perf_counter() - started, "peak": peak_gb(resource.RUSAGE_SELF)} | answer
