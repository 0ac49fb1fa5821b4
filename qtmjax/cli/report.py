"""Print the table of saved results, and write their CSV files and plots again."""

import argparse
import warnings

from qtmjax.files import paths
from qtmjax.support.checks import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=paths.single, metavar="DIR")


def run(parsed: argparse.Namespace) -> None:
    from qtmjax.api.front import load
    from qtmjax.files.directory import claimed
    from qtmjax.plots import plot_files
    from qtmjax.results import store

    folders = sorted(path.parent for path in parsed.directory.glob("*=*/cycles.json"))
    if not folders or (parsed.directory / "cycles.json").exists():
        folders.insert(0, parsed.directory)
    problems = []
    for directory in folders:
        try:
            front = load(directory)
        except InputError as error:
            problems.append(str(error))
            continue
        print(front if directory == parsed.directory else f"{directory.name}\n{front}\n")
        try:
            with claimed(directory, reuse=True):
                store.write_tables(front, directory)
                plot_files.write(front, directory)
        except InputError as error:
            warnings.warn(f"{error}; its tables and plots stay as they are", stacklevel=1)
    if problems:
        raise InputError("; ".join(problems))
