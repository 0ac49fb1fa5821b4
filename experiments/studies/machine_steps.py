"""The return reached against the steps spent on the machine."""

from matplotlib.figure import Figure

from experiments import common
from qtmjax.plots.styles import of_method

BUDGETS = {
    "no agent": {"agent": False},
    "on the model": {"settings": {"training": {"on_surrogate": True, "budget": 1}}},
    "quick": {},
}
PAPER_STEPS = 13 * 500_000


def steps_for(front: common.Front, method: str) -> int:
    """The agent does not need the steps that check the searched cycles."""
    spared = front.run["machine_steps_by_phase"]["refining"] if method == "sac" else 0
    return front.run["machine_steps"] - spared


def main() -> None:
    common.set_up()
    figure, rows = Figure((9, 3.4), layout="constrained"), []
    for axes, machine in zip(figure.subplots(1, 2, sharey=True), common.MACHINES, strict=True):
        best = common.BEST_KNOWN[machine.name]
        fronts = [
            common.swept(label.replace(" ", "-"), machine, **each)
            for label, each in BUDGETS.items()
        ]
        for method in ("sac", "refined"):
            having = [front for front in fronts if method in front.methods]
            steps = [steps_for(front, method) for front in having]
            shares = [common.summed(front, method) / best for front in having]
            axes.semilogx(steps, shares, label=method, **of_method(method))
            cells = [f"{s:.3f} at {n:,}" for s, n in zip(shares, steps, strict=True)]
            rows.append([machine.name, method, *[""] * (len(fronts) - len(having)), *cells])
        axes.axvline(PAPER_STEPS, color="0.5", linestyle=":", label="the paper's budget")
        axes.set(
            title=machine.name,
            xlabel="machine steps for 13 weights",
            ylabel="summed return / best known",
        )
        axes.legend(frameon=False, loc="lower center")
    figure.savefig(common.FIGURES / "machine-steps.png", dpi=100)
    common.print_table(["machine", "method", *BUDGETS], rows)


if __name__ == "__main__":
    main()
