"""The return reached against the steps spent on the machine."""

from matplotlib.figure import Figure

from experiments import common
from qtmjax.reports.styles import of_method

LEAST = {"measuring": {"exploration_runs": 52, "run_length": 256}, "refinement": {"rounds": 1}}
SPARING = {"training": {"on_surrogate": True, "budget": 1}}
BUDGETS = {
    "least": {"settings": SPARING | LEAST},
    "on the surrogate": {"settings": SPARING},
    "quick": {},
}
PAPER_STEPS = 13 * 500_000


def main() -> None:
    common.set_up()
    figure, rows = Figure((9, 3.4), layout="constrained"), []
    for axes, machine in zip(figure.subplots(1, 2, sharey=True), common.MACHINES, strict=True):
        best = common.summed(common.ceiling(machine), "gradient")
        fronts = [
            common.swept(label.replace(" ", "-"), machine, **each)
            for label, each in BUDGETS.items()
        ]
        for method in ("sac", "refined"):
            later = [
                (method == "sac") * f.run["machine_steps_by_phase"]["refining"] for f in fronts
            ]
            steps = [f.run["machine_steps"] - n for f, n in zip(fronts, later, strict=True)]
            shares = [common.summed(front, method) / best for front in fronts]
            axes.semilogx(steps, shares, label=method, **of_method(method))
            rows.append(
                [
                    machine.name,
                    method,
                    *(f"{s:.3f} at {n:,}" for s, n in zip(shares, steps, strict=True)),
                ]
            )
        axes.axvline(PAPER_STEPS, color="0.5", linestyle=":", label="the paper's budget")
        axes.set(
            title=machine.name,
            xlabel="machine steps for 13 weights",
            ylabel="summed return / ceiling",
        )
        axes.legend(frameon=False, loc="lower center")
    figure.savefig(common.FIGURES / "machine-steps.png", dpi=100)
    common.print_table(["machine", "method", *BUDGETS], rows)


if __name__ == "__main__":
    main()
