"""Fronts over a grid of machine parameters."""

import dataclasses
import html
import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from qtmjax.reports.front import Front

if TYPE_CHECKING:
    import xarray


def folder_name(change: Mapping[str, float]) -> str:
    return ",".join(f"{name}={value:.12g}" for name, value in change.items())


@dataclasses.dataclass(frozen=True, repr=False)
class Scan:
    """A front for each point of the grid, with the last parameter changing fastest."""

    grid: dict[str, list[float]]
    fronts: tuple[Front, ...]

    def __iter__(self) -> Iterator[Front]:
        return iter(self.fronts)

    def __len__(self) -> int:
        return len(self.fronts)

    def __getitem__(self, index: int) -> Front:
        return self.fronts[index]

    def _labelled(self) -> Iterator[tuple[dict[str, float], Front]]:
        for point, front in zip(itertools.product(*self.grid.values()), self.fronts, strict=True):
            yield dict(zip(self.grid, point, strict=True)), front

    def to_xarray(self) -> "xarray.Dataset":
        """Return every score, with a dimension for each parameter of the grid."""
        import xarray

        parts = [
            front.to_xarray().expand_dims({name: [value] for name, value in change.items()})
            for change, front in self._labelled()
        ]
        # Weights that were chosen for each machine differ, and leave gaps.
        parts = list(
            xarray.align(*parts, join="outer", exclude=self.grid, fill_value={"status": ""})
        )
        return xarray.combine_by_coords(parts, combine_attrs="drop_conflicts")  # type: ignore[return-value]

    def __repr__(self) -> str:
        return "\n\n".join(f"{folder_name(change)}\n{front}" for change, front in self._labelled())

    def _repr_html_(self) -> str:
        return "".join(
            f"<h4>{html.escape(folder_name(change))}</h4>{front._repr_html_()}"
            for change, front in self._labelled()
        )
