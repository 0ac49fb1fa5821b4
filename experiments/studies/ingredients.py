"""What each ingredient is worth: the agent's front without it, at a third of the steps."""

from collections.abc import Iterator

from experiments import common

CAUTIOUS = {"twins": 2, "lean": 0.04}  # a sweep's first agent already does without these
WITHOUT = {
    "nothing": {},
    "the slopes": {"agent": {"slope_weight": 0}},
    "relabelling": {"agent": {"relabel": 0}},
    "roaming and restarts": {"training": {"roaming": 0, "restarts": 0}},
    "the lean towards power": {"agent": {"lean": 0}},
    "the second critic": {"agent": {"twins": 1}},
    "SOAP for the agent": {"agent": {"optimizer": "adam"}},
    "SOAP for the filter": {"filter": {"optimizer": "adam"}},
    "the lookahead": {
        "agent": {"critic": "joint", "shaping": True, "n_step": 4, "discount": 0.99},
        "training": {"restarts": 0},
    },
}


def rows() -> Iterator[list[str]]:
    for i, (name, changes) in enumerate(WITHOUT.items()):
        row, settings = [name], changes | {"agent": CAUTIOUS | changes.get("agent", {})}
        for machine in common.MACHINES:
            front = common.swept(
                f"without{i}", machine, steps=6000, refine=False, settings=settings
            )
            row.append(common.share(front, "sac", common.ceiling(machine)))
        yield row


if __name__ == "__main__":
    common.set_up()
    common.print_table(["left out", *(machine.name for machine in common.MACHINES)], rows())
