"""What `evaluate` can add to a score: the trajectory, its figure, and the sensitivity."""

import argparse
import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtmjax.files import atomic, paths
from qtmjax.support import checks, defaults

if TYPE_CHECKING:
    from xarray import Dataset

FORMATS = ".pdf", ".svg", ".png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trajectory",
        type=paths.expanded,
        metavar="FILE.csv",
        help="write one period of the limit cycle",
    )
    parser.add_argument(
        "--figure",
        type=paths.expanded,
        metavar="FILE",
        help=f"draw that period, as {', '.join(FORMATS)}",
    )
    parser.add_argument(
        "--samples", type=int, default=defaults.SAMPLES, metavar="N",
        help="of the trajectory, in each step (default: %(default)s)",
    )  # fmt: skip
    parser.add_argument(
        "--sensitivity", type=float, nargs="*", metavar="CHANGE",
        help="print what relative changes of each parameter do (default: -0.05 0.05)",
    )  # fmt: skip


def check(parsed: argparse.Namespace) -> None:
    if parsed.figure:
        checks.one_of("ending of --figure", parsed.figure.suffix.lower(), FORMATS)
    for path in filter(None, (parsed.trajectory, parsed.figure)):
        if path.resolve() == parsed.cycle.resolve():
            raise checks.InputError(f"{path} is the cycle itself; write to another file")


def write(inside: "Dataset", table: Path | None, figure: Path | None) -> None:
    if table:
        table.parent.mkdir(parents=True, exist_ok=True)
        atomic.write_text(table, _as_csv(inside))
    if figure:
        from qtmjax.plots import plot_files, plots

        figure.parent.mkdir(parents=True, exist_ok=True)
        options: Any = {"format": figure.suffix[1:].lower(), "dpi": plot_files.DOTS_PER_INCH}
        with atomic.replacing(figure) as file:
            plots.draw_trajectory(inside, "cycle").savefig(file, **options)


def _as_csv(inside: "Dataset") -> str:
    """A variable with a second dimension has a column for each entry. `state` holds the rest."""
    columns = {"time": inside.time.values}
    for name, variable in inside.data_vars.items():
        if variable.ndim == 1:
            columns[str(name)] = variable.values
        elif variable.ndim == 2:
            labels = variable[variable.dims[1]].values.tolist()
            names = (f"u{k + 1}" if name == "u" else f"{name}_{k}" for k in labels)
            columns |= dict(zip(names, variable.values.T, strict=True))
    text = io.StringIO()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    return text.getvalue()


def sensitivity_table(found: "Dataset") -> str:
    """Return the relative change of each quantity, with a row for each parameter."""
    import numpy as np

    from qtmjax.results.table import aligned

    rows = [["sensitivity"], ["change"], *([name] for name in found.parameter.values.tolist())]
    for name, values in found.data_vars.items():
        with np.errstate(all="ignore"):
            shares = (values.values - values.attrs["nominal"]) / abs(values.attrs["nominal"])
        rows[0] += [str(name), *[""] * (found.sizes["change"] - 1)]
        rows[1] += (f"{100 * change:+g}%" for change in found.change.values)
        for row, own in zip(rows[2:], shares, strict=True):
            row += (f"{share:+z.1%}" if np.isfinite(share) else "-" for share in own)
    return "\n".join(aligned(rows))


def sensitivity_as_dict(found: "Dataset") -> dict[str, Any]:
    """Return it ready for JSON, which has no NaN."""
    values = {name: each.astype(object).where(each.notnull(), None) for name, each in found.items()}
    return {name: each.values.tolist() for name, each in {**found.coords, **values}.items()}  # type: ignore[misc]
