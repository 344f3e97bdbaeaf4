"""The picture of a run's energy and residual."""

from typing import TYPE_CHECKING

from fanci_torch.storage.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_convergence(result: Result) -> "Figure":
    # Imported here because it takes half a second, and without pyplot so that no window system is touched.
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(7, 5.5))
    figure.subplots_adjust(left=0.15, right=0.97, top=0.92, bottom=0.1, hspace=0.08)
    top, bottom = figure.subplots(2, sharex=True)
    steps = [step.step for step in result.history]
    marker = "." if len(steps) <= 60 else ""
    top.plot(steps, [step.energy for step in result.history], marker=marker)
    top.axhline(result.reference_energy, color="gray", linestyle="--", linewidth=1, label="reference determinant")
    top.ticklabel_format(axis="y", useOffset=False)
    top.set_ylabel("energy (Ha)")
    top.legend(frameon=False, loc="center right")
    status = "converged" if result.converged else "not converged"
    top.set_title(f"{result.model.display_name}: {result.energy:.8f} Ha, {status}")

    errors = [abs(step.energy - result.energy) for step in result.history]
    for label, values in [
        ("residual norm", [step.residual_norm for step in result.history]),
        ("|energy - final| (Ha)", errors),
    ]:
        bottom.plot(steps, [value or float("nan") for value in values], marker=marker, label=label)
    bottom.set_yscale("log")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    bottom.set_xlabel("step")
    bottom.legend(frameon=False)
    return figure
