"""Print the table of saved results, and write their CSV files and plots again."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR")


def run(parsed: argparse.Namespace) -> None:
    from qtmjax.files.directory import claimed
    from qtmjax.reports import plot_files
    from qtmjax.reports.front import load
    from qtmjax.results import store

    of_a_grid = sorted(path.parent for path in parsed.directory.glob("*=*/cycles.json"))
    for directory in of_a_grid or [parsed.directory]:
        front = load(directory)
        print(f"{directory.name}\n{front}\n" if of_a_grid else front)
        with claimed(directory, reuse=True):
            store.write_tables(front, directory)
            plot_files.write(front, directory)
