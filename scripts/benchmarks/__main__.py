"""Times fanci-torch beside its peers and prints a Markdown table. Every run is a fresh process."""

import argparse
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from benchmarks.cases import CASES, GROUPS
from benchmarks.measure import measure
from benchmarks.operations import STEPS
from benchmarks.system import Answer
from fanci_torch import FanciError
from fanci_torch.evaluation.placement import resolve_device

_COLUMNS = ["case", "side", "seconds", "÷ ours", "peak GB", "energy (Ha)", "residual", "parameters", "determinants"]
_FORMATS = {
    "seconds": ".3g",
    "ratio": ".3g",
    "peak": ".2f",
    "energy": ".8f",
    "residual_norm": ".3e",
    "n_parameters": ",",
    "n_determinants": ",",
}


def _row(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _run(name: str, index: int, device: str, seed: int) -> Answer:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, name, index, device, seed).result()


def _measure_case(name: str, options: argparse.Namespace) -> list[Answer | str]:
    """For each side, the run with the highest energy among the seeds, or else the one with the median time; or the
    module that it lacks. The sides take turns, so that a slow spell of the machine falls on all of them."""
    sides, repeats = CASES[name].sides, CASES[name].rounds * options.repeats
    counts = [options.seeds if side.is_seeded else 1 if side.is_slow else repeats for side in sides]
    runs: list[list[Answer]] = [[] for _ in sides]
    missing = {}
    for turn, (index, side) in itertools.product(range(max(counts)), enumerate(sides)):
        if turn < counts[index] and index not in missing:
            try:
                runs[index].append(_run(name, index, options.device, turn * side.is_seeded))
            except ModuleNotFoundError as error:
                missing[index] = str(error.name)
    return [missing.get(index) or _representative(runs[index], side.is_seeded) for index, side in enumerate(sides)]


def _representative(runs: list[Answer], is_seeded: bool) -> Answer:
    if is_seeded:
        return max(runs, key=lambda run: run["energy"])
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def _print_case(name: str, answers: list[Answer | str]) -> None:
    ours = answers[0]
    assert not isinstance(ours, str)
    for side, answer in zip(CASES[name].sides, answers, strict=True):
        if isinstance(answer, str):
            _row(["", side.name, f"skipped: {answer} is not installed", *[""] * (len(_COLUMNS) - 3)])
            continue
        values = answer | {"ratio": answer["seconds"] / ours["seconds"]}
        cells = [format(values[key], spec) if key in values else "" for key, spec in _FORMATS.items()]
        if answer.get("energy_error"):
            cells[3] = f"{answer['energy']:.4f} ± {answer['energy_error']:.4f}"
        if "first" in answer and answer["first"][1]:
            cells[3] += "; before it {:.4f} ± {:.4f}".format(*answer["first"])
        if answer.get("energy_pt2"):
            cells[3] += f"; with PT2 {answer['energy_pt2']:.6f}"
        if answer.get("energy_pt2_error"):
            cells[3] += f" ± {answer['energy_pt2_error']:.6f}"
        _row([name * (answer is ours), side.name + " (not converged)" * (not answer.get("converged", True)), *cells])


def _print_operations(device: str) -> None:
    _row(["step", "determinants", "operator calls", "host waits"])
    _row(["---"] * 4)
    for name, count in STEPS.items():
        _row(
            [name, *(f"{small:,} → {large:,}" for small, large in zip(count(0, device), count(1, device), strict=True))]
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"all by default, or any of: {', '.join([*GROUPS, *CASES])}")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each quick side; the median is shown")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seeds", type=int, default=3, help="seeds for each network; the worst is shown")
    parser.add_argument("--operations", action="store_true", help="count the operator calls of a step instead")
    options = parser.parse_args()
    if unknown := set(options.cases) - {*CASES, *GROUPS}:
        parser.error(f"there is no case {min(unknown)}; choose from {', '.join(CASES)}")
    try:
        resolve_device(options.device)
    except FanciError as error:
        parser.error(str(error).replace("trainer.device=", "--device "))
    if options.operations:
        _print_operations(options.device)
        return
    _row(_COLUMNS)
    _row(["---"] * len(_COLUMNS))
    for name in [case for chosen in options.cases or CASES for case in GROUPS.get(chosen, [chosen])]:
        _print_case(name, _measure_case(name, options))


if __name__ == "__main__":
    main()
