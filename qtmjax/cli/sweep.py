"""Learn the Pareto front of a machine from its heat fluxes alone."""

import argparse

from qtmjax.cli import common, hosts, process
from qtmjax.files.config import Config
from qtmjax.settings import presets
from qtmjax.support import checks, defaults


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_front(parser)
    common.add_efficiency(parser)
    parser.add_argument(
        "--seeds", type=int, metavar="N", help=f"independent seeds (default: {defaults.SEEDS})"
    )
    parser.add_argument(
        "--seed", type=int, metavar="FIRST", help=f"the first seed (default: {defaults.SEED})"
    )
    parser.add_argument(
        "--preset",
        help=f"{', '.join(presets.PRESETS)} (default: {defaults.PRESET}, "
        f"or {defaults.PRESET_ON_AN_ACCELERATOR} on a GPU or a TPU)",
    )
    parser.add_argument("--steps", type=int, metavar="N", help="training steps of one environment")
    parser.add_argument("--no-refine", action="store_true", help="only train the agent")
    parser.add_argument("--no-agent", action="store_true", help="only identify and search")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    parser.add_argument(
        "--checkpoint-every",
        type=float,
        default=defaults.CHECKPOINT_SECONDS,
        metavar="SECONDS",
        help="default: %(default)g",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    common.add_device(parser)
    hosts.add_arguments(parser)


def _use_cores(config: Config) -> None:
    sweep = config.table("sweep")
    tasks = checks.whole_number(
        "seeds", sweep.get("seeds", defaults.SEEDS), least=1, most=checks.MOST_SEEDS
    )
    for values in config.table("grid").values():
        tasks *= len(values) if isinstance(values, list) else 1
    paper = sweep.get("preset") == "paper"
    if not config.table("agent").get("shared", not paper):
        from qtmjax.preferences import Preferences

        tasks *= len(Preferences.checked(sweep.get("c"), sweep.get("b"), None, ()).listed())
    large = config.table("agent").get("observation", "history" if paper else "latent") == "history"
    process.use_cores(tasks, large=large)


def run(parsed: argparse.Namespace) -> None:
    config = common.read_config(parsed)
    process.reuse_compilations()
    if not hosts.join(parsed):
        with config.locating():
            _use_cores(config)

    from qtmjax.api.running import carry_out
    from qtmjax.api.scan import Scan
    from qtmjax.simulator.request import Request
    from qtmjax.training import devices

    family = common.family_of(parsed, config)
    with config.locating():
        request = Request.checked(
            family,
            config.table("grid"),
            **config.table("sweep"),
            steps=parsed.steps,
            refine=not parsed.no_refine,
            agent=not parsed.no_agent,
            settings=common.learning_tables(config),
        )
    out = common.out_directory(parsed)
    fronts = carry_out(
        request, parsed.device, out, parsed.resume, parsed.overwrite, not parsed.quiet,
        parsed.checkpoint_every, parsed.started,
    )  # fmt: skip
    if devices.is_leader():
        print(Scan(request.grid, tuple(fronts)) if request.grid else fronts[0])
        print(f"Results are in {out}")
