"""The flags that several commands share."""

import argparse
import dataclasses
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtmjax.files import paths
from qtmjax.files.config import Config, one_entry
from qtmjax.settings.tables import Settings
from qtmjax.support import checks, defaults
from qtmjax.support.checks import InputError

if TYPE_CHECKING:
    from qtmjax.machines.family import Family
    from qtmjax.machines.noisy import Noisy

TABLES = (
    "machine",
    "noise",
    "grid",
    "sweep",
    *(field.name for field in dataclasses.fields(Settings)),
)
SWEEP_KEYS = ("c", "b", "efficiency", "seeds", "seed", "preset")


def add_machine(parser: argparse.ArgumentParser) -> None:
    known = (
        "qubit-fridge, oscillator-engine, two-level-engine, thermoelectric-dot, absorption-fridge, "
        "brownian-engine; or file.py:name"
    )
    parser.add_argument("machine", metavar="MACHINE", help=known)
    parser.add_argument(
        "--config", type=paths.single, metavar="FILE.toml", help="parameters and settings"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="TABLE.NAME=VALUE",
        help="one entry of the config file, such as machine.q_hot=6; may be repeated",
    )  # fmt: skip


def _weight(text: str) -> float | str:
    try:
        return text.lower() if text.lower() == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or auto, got {text!r}") from None


def add_efficiency(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--efficiency", type=float, nargs="+",
        help="find the most power at no less than each of these efficiencies or COPs",
    )  # fmt: skip


def add_front(parser: argparse.ArgumentParser) -> None:
    add_machine(parser)
    weights = "{:.2f}, {:.2f} ... {:.2f}".format(*defaults.WEIGHTS[:2], defaults.WEIGHTS[-1])
    parser.add_argument(
        "--c", type=_weight, nargs="+",
        help=f"weights, or auto to spread them along the whole front (default: {weights})",
    )  # fmt: skip
    parser.add_argument("--b", type=float, nargs="+", help="prices of fluctuations (default: 0)")
    parser.add_argument(
        "--out", type=paths.expanded, metavar="DIR", help="for results (default: under runs/)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the results in DIR")


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", choices=("cpu", "gpu", "tpu"), help="default: the best there is"
    )


def read_config(parsed: argparse.Namespace) -> Config:
    """Return the config file, with the entries of --set and then the flags on top."""
    config = Config(parsed.config)
    with config.locating():
        for name, table in config.tables.items():
            if not isinstance(table, dict):
                raise InputError(
                    f"{name!r} must stand under a table, such as [machine] or [training]"
                )
            checks.one_of("table", name, TABLES)
        for name in config.tables.get("sweep", {}):
            checks.one_of("setting in [sweep]:", name, SWEEP_KEYS)
    for entry in parsed.set:
        parts = re.fullmatch(r"\s*(\w+)\.(\w+)\s*=\s*(.+?)\s*", entry)
        try:
            tables = one_entry(*parts.groups() if parts else ("", "", ""))
        except tomllib.TOMLDecodeError:
            raise InputError(
                f"--set takes TABLE.NAME=VALUE, such as machine.dt=0.5, got {entry!r}"
            ) from None
        for table, values in tables.items():
            if checks.one_of("table", table, TABLES) == "sweep":
                checks.one_of("setting in [sweep]:", next(iter(values)), SWEEP_KEYS)
            for name, value in values.items():
                config.override(table, name, value)
    for name in SWEEP_KEYS:
        if getattr(parsed, name, None) is not None:
            config.override("sweep", name, getattr(parsed, name))
    return config


def learning_tables(config: Config) -> dict[str, Any]:
    return {name: table for name, table in config.tables.items() if name in TABLES[4:]}


def family_of(parsed: argparse.Namespace, config: Config) -> "Family":
    from qtmjax.machines import catalogue
    from qtmjax.machines.family import Family

    source = catalogue.find(parsed.machine)
    with config.locating():
        Settings.require_known(learning_tables(config))
        for name in config.table("noise"):
            checks.one_of("setting in [noise]:", name, ("flux", "control"))
    return Family(source, config.table("machine"), config.table("noise"))


def machine_of(parsed: argparse.Namespace, config: Config) -> "Noisy":
    family = family_of(parsed, config)
    with config.locating():
        return family.member({})


def out_directory(parsed: argparse.Namespace, suffix: str = "") -> Path:
    name = re.sub(r"[^\w-]+", "-", Path(parsed.machine).name.replace(".py:", "-"))
    return parsed.out or Path("runs", name + suffix)
