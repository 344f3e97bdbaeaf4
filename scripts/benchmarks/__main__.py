"""Times fanci-torch beside its peers and prints a Markdown table. Every run is a fresh process."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from benchmarks.cases import CASES, GROUPS
from benchmarks.measure import measure
from benchmarks.operations import STEPS
from benchmarks.system import Answer
from fanci_torch import FanciError
from fanci_torch.training.placement import resolve_device

_COLUMNS = ["case", "side", "seconds", "÷ ours", "peak GB", "energy (Ha)", "residual", "parameters", "determinants"]


def _row(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _run(name: str, index: int, device: str, seed: int) -> Answer:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, name, index, device, seed).result()


def _repeated(name: str, index: int, options: argparse.Namespace) -> Answer:
    """The run with the highest energy among several seeds, or else the one with the median time."""
    side = CASES[name].sides[index]
    if side.is_seeded:
        return max(
            (_run(name, index, options.device, seed) for seed in range(options.seeds)), key=lambda run: run["energy"]
        )
    runs = [_run(name, index, options.device, 0) for _ in range(1 if side.is_slow else options.repeats)]
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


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
        for index, side in enumerate(CASES[name].sides):
            try:
                answer = _repeated(name, index, options)
            except ModuleNotFoundError as error:
                _row(["", side.name, f"skipped: {error.name} is not installed", *[""] * (len(_COLUMNS) - 3)])
                continue
            if index == 0:
                our_seconds = answer["seconds"]
            answer["ratio"] = answer["seconds"] / our_seconds
            formats = {
                "seconds": ".3g",
                "ratio": ".3g",
                "peak": ".2f",
                "energy": ".8f",
                "residual_norm": ".3e",
                "n_parameters": ",",
                "n_determinants": ",",
            }
            cells = [format(answer[key], spec) if key in answer else "" for key, spec in formats.items()]
            label = side.name + ("" if answer.get("converged", True) else " (not converged)")
            if answer.get("energy_error"):
                cells[3] = f"{answer['energy']:.4f} ± {answer['energy_error']:.4f}"
            if answer.get("energy_pt2"):
                cells[3] += f"; with PT2 {answer['energy_pt2']:.6f}"
            _row([name if index == 0 else "", label, *cells])


if __name__ == "__main__":
    main()
