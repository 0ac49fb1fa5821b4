"""The quick preset on machines that it was not tuned on, against the gradient search."""

from collections.abc import Iterator

import qtmjax
from experiments import common

QUBIT, OSCILLATOR = qtmjax.QubitFridge(), qtmjax.OscillatorEngine()
CHANGES = (
    (QUBIT, {"beta_hot": 4.0, "beta_cold": 5.5, "g_cold": 0.7}),
    (QUBIT, {"delta": 0.16, "q_hot": 6.0, "q_cold": 3.0}),
    (QUBIT, {"delta": 0.09, "g_hot": 1.4, "u_max": 0.55, "beta_cold": 8.0}),
    (OSCILLATOR, {"gamma_hot": 0.4, "gamma_cold": 0.45}),
    (OSCILLATOR, {"beta_hot": 0.28, "beta_cold": 1.5, "gamma_cold": 0.85}),
    (OSCILLATOR, {"u_min": 0.35, "u_max": 1.2, "omega0": 2.4}),
)


def rows() -> Iterator[list[object]]:
    for i, (original, changes) in enumerate(CHANGES):
        machine = original.replace(**changes)
        front, best = (
            common.swept(f"changed{i}", machine),
            common.ceiling(machine, f"changed{i}-optimize"),
        )
        idle = [sum(row.idle for row in each.summary()) for each in (front, best)]
        named = ", ".join(f"`{name}` {value:g}" for name, value in changes.items())
        shares = (common.share(front, method, best) for method in ("sac", "refined"))
        yield [machine.name, named, *shares, f"{idle[0]} ({idle[1]})"]


if __name__ == "__main__":
    common.set_up()
    common.print_table(
        ["machine", "changes", "sac", "refined", "idle weights (by `optimize`)"], rows()
    )
