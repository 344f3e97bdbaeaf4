"""Trains the presets on H6 and plots each one's error against its number of parameters."""

import argparse
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

import fanci_torch as ft
from benchmarks.curve import draw_curve
from benchmarks.tailored_curve import draw_tailored_curve

SYSTEM = ["system=h_chain", "system.n=6", "system.r=1.5"]
FAMILIES = {
    "CI": ["doci", "hierarchy_ci", "cisd"],
    "coupled cluster": ["ap1rog_sd", "apset1rog", "apg1ro", "seniority_cc", "ccsd", "ccsdt", "excitation_apg"],
    "geminals and quasiparticles": ["ap1rog", "apr2g", "apig", "agp", "apsetg", "apg", "quasiparticle", "tetrets"],
    "tensor networks": ["mps", "tps", "tps_ring", "tps_tree", "tps_creators", "tps_excitations"],
    "determinants and polynomials": [
        "hf",
        "det_ratio",
        "determinant",
        "permanent",
        "immanant",
        "hafnian",
        "hyperhafnian",
    ],
}
_FORMS = {"determinant", "permanent", "immanant", "hafnian", "hyperhafnian"}
_FLOOR = 1e-3


def train(name: str, max_steps: int) -> ft.Result:
    ansatz = ["ansatz=polynomial", f"ansatz.form={name}"] if name in _FORMS else [f"ansatz={name}"]
    with tempfile.TemporaryDirectory() as directory:
        options = ["loss=energy", f"trainer.max_steps={max_steps}", "trainer.progress=false"]
        return ft.run([*SYSTEM, *ansatz, *options, f"hydra.run.dir='{directory}'"])


def label_without_overlap(figure: Figure, points: list[tuple[str, int, float]]) -> None:
    """Put each name at the first place around its point that is clear of the other points and names."""
    (axes,) = figure.axes
    figure.draw_without_rendering()
    taken = [Bbox(axes.transData.transform([(x, y), (x, y)])).padded(4) for _, x, y in points]
    places = [(dx, dy) for dy in (0, 9, -9, 18, -18, 27, -27) for dx in (6, -6)]
    for name, x, y in points:
        for dx, dy in places:
            text = axes.annotate(name, (x, y), (dx, dy), textcoords="offset points", fontsize=8, va="center")
            text.set_horizontalalignment("left" if dx > 0 else "right")
            if not (box := text.get_window_extent()).count_overlaps(taken) or (dx, dy) == places[-1]:
                break
            text.remove()
        if dy:
            axes.annotate("", (x, y), (dx, dy), textcoords="offset points", arrowprops={"arrowstyle": "-", "lw": 0.5})
        taken.append(box)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    parser.add_argument("--curve", action="store_true", help="draw the dissociation of N2 instead")
    parser.add_argument("--tailored", action="store_true", help="draw that of N2 in cc-pVDZ by tailored CCSD instead")
    parser.add_argument("--directory", type=Path, default=Path(__file__).parents[2] / "docs")
    parser.add_argument("--max-steps", type=int, default=100)
    options = parser.parse_args()
    if options.curve:
        draw_curve(options.directory / "n2.png")
        return
    if options.tailored:
        draw_tailored_curve(options.directory / "tailored.png")
        return
    exact = train("fci", 100)
    figure, points = Figure(figsize=(9, 6), layout="constrained"), []
    axes = figure.subplots()
    for index, (family, names) in enumerate(FAMILIES.items()):
        axes.plot([], [], "o", color=f"C{index}", label=family)
        for name in names:
            result = train(name, options.max_steps)
            error = 1000 * (result.energy - exact.energy)
            print(f"{name:16} {result.n_parameters:5} parameters {error:9.4f} mHa {result.seconds:5.1f} s", flush=True)
            points.append((name, result.n_parameters, max(error, _FLOOR)))
            axes.loglog(*points[-1][1:], "o", color=f"C{index}", fillstyle="full" if result.converged else "none")
    axes.plot([], [], "o", color="gray", fillstyle="none", label=f"not converged in {options.max_steps} steps")
    axes.axhline(1.6, color="gray", linestyle=":", linewidth=1, label="chemical accuracy")
    axes.axvline(
        exact.n_parameters, color="gray", linestyle="--", linewidth=1, label=f"FCI: {exact.n_parameters} determinants"
    )
    axes.set(xlabel="parameters", ylabel=f"energy above FCI (mHa); less than {_FLOOR:g} is drawn at {_FLOOR:g}")
    axes.set_title("H6 at 1.5 Å, STO-6G, canonical orbitals, loss=energy")
    axes.margins(0.1)
    axes.legend(loc="lower left", frameon=False)
    label_without_overlap(figure, points)
    figure.savefig(options.directory / "h6.png")


if __name__ == "__main__":
    main()
