"""The dissociation of N2 by CCSD, a geminal, a hybrid and FCI."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import fanci_torch as ft

DISTANCES = [1.0, 1.1, 1.3, 1.6, 1.8, 2.0]
HYBRID_STEPS = 40


def _energy(name: str, distance: float) -> float:
    with tempfile.TemporaryDirectory() as directory:
        options = [f"trainer.max_steps={HYBRID_STEPS}"] if name == "neural_cc" else []
        options += ["trainer.progress=false", f"hydra.run.dir='{directory}'"]
        result = ft.run(["system=n2", f"system.r={distance}", f"ansatz={name}", *options])
    # An unconverged variational energy is still a bound, and an unconverged projected one means nothing.
    return result.energy if result.converged or result.energy_kind == "variational" else float("nan")


def draw_curve(output: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    totals, errors = figure.subplots(1, 2)
    exact = [_energy("fci", distance) for distance in DISTANCES]
    totals.plot(DISTANCES, exact, "k-", label="fci")
    for name, label in [("ccsd", "ccsd"), ("ap1rog", "ap1rog"), ("neural_cc", f"neural_cc, {HYBRID_STEPS} steps")]:
        energies = [_energy(name, distance) for distance in DISTANCES]
        totals.plot(DISTANCES, energies, "o--", label=label)
        errors.semilogy(DISTANCES, [1000 * abs(a - b) for a, b in zip(energies, exact, strict=True)], "o--")
    errors.axhline(1.6, color="gray", linestyle=":", linewidth=1, label="chemical accuracy")
    totals.set(xlabel="distance (Å)", ylabel="energy (Ha)", title="N2, STO-3G, canonical orbitals")
    errors.set(xlabel="distance (Å)", ylabel="|energy - FCI| (mHa)")
    for axes in (totals, errors):
        axes.legend(frameon=False)
    figure.savefig(output)
