"""A record of results that can also show, plot and save itself."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtmjax.files import paths
from qtmjax.files.directory import claimed, remove_results
from qtmjax.reports import plot_files, table
from qtmjax.results import store
from qtmjax.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Front(Record):
    """Scored cycles for each method, weight and seed. Printing it gives a table."""

    def plot(self, what: str = "front", ax: Any = None, *, kind: str | None = None) -> "Figure":
        """Draw the front, in a new pyplot figure of one column or in your own axes.

        Args:
            what: "front" has the three panels "returns", "trade-off" and "heats", each of which
                can also be drawn alone. The others are "cycles", "learning" and "uncertainty".
            ax: one axes for the main panel, or one for each.
            kind: another name for `what`.

        Returns:
            The figure.

        Raises:
            InputError: if the front lacks what the plot shows.

        Example:
            >>> front.plot("trade-off").savefig("front.pdf")
        """
        from matplotlib import pyplot

        from qtmjax.reports import plots

        return plots.draw(self, kind or what, pyplot.figure, ax)

    def save(self, directory: str | Path, *, overwrite: bool = False) -> None:
        """Write the cycles, tables, plots and agent. `qtmjax.load` reads them back."""
        with claimed(directory := paths.expanded(directory), reuse=overwrite):
            remove_results(directory)
            write(self, directory)

    def __repr__(self) -> str:
        return table.as_text(self)

    def _repr_html_(self) -> str:
        return table.as_html(self)


def write(front: Record, directory: Path) -> None:
    store.write(front, directory)
    plot_files.write(front, directory)


def load(directory: str | Path) -> Front:
    """Read back the results that a command or `Front.save` wrote."""
    return Front(**vars(store.read(paths.expanded(directory))))
