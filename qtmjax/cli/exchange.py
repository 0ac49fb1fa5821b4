"""A learner that lives in a directory, asks by writing files, and is told by reading them.

All its state is one file, replaced atomically. Every other file in the directory follows from it,
so after a kill at any moment the same command can simply be given again.
"""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from qtmjax.api.learner import Learner
from qtmjax.apparatus import readings
from qtmjax.apparatus.receipts import IN_PYTHON, Receipt, digests_of
from qtmjax.cycles import cycle_csv
from qtmjax.cycles.cycle import Cycle
from qtmjax.files import arrays, atomic
from qtmjax.files.directory import claimed
from qtmjax.files.text import blaming
from qtmjax.support.checks import InputError

STATE = "learner.npz"


class Exchange:
    def __init__(self, directory: Path, learner: Learner) -> None:
        self.directory, self.learner = directory, learner

    def save(self) -> None:
        self.learner.save(self.directory / STATE)

    def ask(self) -> list[Path]:
        """Return the files of the runs that wait. If none does, first learn."""
        if not self.learner.waiting_runs and not self.learner.done:
            self.learner.ask_runs()
            self.save()
        return [
            self._write(f"waveforms/run-{run.number:04}.csv", Cycle(run.u, run.bath))
            for run in self.learner.waiting_runs
        ]

    def results(self, *, write: bool) -> list[list[str]]:
        """Return the scores as a table, if it has any. Also `write` them, and the cycles."""
        learner = self.learner
        for c, cycle in zip(learner.c, learner.cycles(), strict=True) if write else ():
            self._write(f"cycles/c{c:.12g}.csv", cycle)
        try:
            scores = dict(zip(learner.c, learner.scores(), strict=True))
        except InputError as why_none:  # an older learner has only its cycles
            return [[str(why_none)]]
        rows = [{"c": c, **score.as_dict()} for c, score in scores.items()]
        cells = [rows[0], *(["" if v is None else v for v in row.values()] for row in rows)]
        if write:
            text = "".join(",".join(map(str, row)) + "\n" for row in cells)
            atomic.write_text(self.directory / "scores.csv", text)
        names = scores[learner.c[0]].quantities
        return [["c", *names], *([f"{c:g}", *map(s.shown, names)] for c, s in scores.items())]

    def tell(self, files: Sequence[Path], run: int | None = None, *, force: bool = False) -> None:
        """Take the readings of every file that is sound, and then refuse the others."""
        repeated, refused = [], []
        for path in files:
            try:
                if not self._tell(readings.run_named_by(path) if run is None else run, path, force):
                    repeated.append(path)
            except InputError as error:
                refused.append(str(error))
        if taken := len(files) - len(repeated) - len(refused):
            self.save()
        if repeated:
            others = f" and {len(repeated) - 1} more" * (len(repeated) > 1)
            warnings.warn(f"passed over {repeated[0]}{others}: told before", stacklevel=2)
        if refused:
            counts = f" ({len(refused)} refused, {taken} taken)" * (len(files) > 1)
            raise InputError(" | ".join(refused) + counts)

    def lose(self, numbers: Sequence[int]) -> None:
        for number in dict.fromkeys(numbers):
            self.learner.lose_run(number)
        self.save()

    def _tell(self, number: int, path: Path, force: bool) -> bool:
        """Return whether the file had anything new."""
        learner, batch = self.learner, self.learner._campaign.batch
        file = readings.of_a_file(path, learner.problem, learner.run_steps)
        with blaming(path):
            earlier = learner._receipts.get(number)
            if earlier and earlier.readings in digests_of(file.heat_flux, learner._largest):
                return False
            if earlier and earlier.file != IN_PYTHON and not force:
                way = "; --force replaces them" * (number > batch.earlier)
                raise InputError(
                    f"run {number} has already been told other readings, by {earlier.file}{way}"
                )
            row = batch.waiting_row(number, replace=force)
            if not force:
                self._require_own(file, row)
            learner.tell_run(number, *file.heat_flux.T, replace=force)
        learner._receipts[number] = learner._receipts[number]._replace(
            file=path.name, unit=file.unit
        )
        return True

    def _require_own(self, file: readings.File, row: int) -> None:
        """Notice a file that belongs to another run, or is in another unit than the others."""
        learner, batch = self.learner, self.learner._campaign.batch
        problem, unless = learner.problem, "if that is no mistake, give --force"
        if wrong := readings.disagreement(file, batch.run(row, problem), problem):
            runs = (batch.run(other, problem) for other in range(len(batch)))
            fitting = (r.number for r in runs if not readings.disagreement(file, r, problem))
            meant = "".join(f", but it fits run {n}" for n in itertools.islice(fitting, 1))
            raise InputError(f"{wrong}{meant}; {unless}")
        for old in learner._receipts.values():
            if file.unit and old.unit not in ("", file.unit):
                raise InputError(
                    f"it is in {file.unit}, and {old.file} was in {old.unit}; {unless}"
                )
        varies = len(np.unique(np.nan_to_num(file.heat_flux), axis=0)) > 1
        digests = digests_of(file.heat_flux, learner._largest)
        alike = [old for old in learner._receipts.values() if varies and old.readings in digests]
        if any(old.waveform == Receipt.of(batch, row).waveform for old in alike):
            copies = (
                "runs of one waveform have the very same readings: copies, unless free of noise"
            )
            warnings.warn(copies, stacklevel=1)
        elif alike:
            raise InputError(
                f"these are the very readings that {alike[0].file} gave for run {alike[0].run}, "
                f"which has another waveform; {unless}"
            )

    def _write(self, name: str, cycle: Cycle) -> Path:
        path = self.directory / name
        path.parent.mkdir(exist_ok=True)
        atomic.write_text(path, cycle_csv.as_text(cycle, self.learner.problem))
        return path


def start(directory: Path, learner: Learner) -> None:
    with claimed(directory, reuse=True):
        if (directory / STATE).exists():
            raise InputError(
                f"{directory} already holds a learner; go on with it, or choose another"
            )
        Exchange(directory, learner).save()


@contextlib.contextmanager
def opened(directory: Path, device: str | None, *, hold: bool = True) -> Iterator[Exchange]:
    """Hold the directory for one command. One that only reads need not."""
    if not (directory / STATE).exists():
        before = arrays.previous(directory / STATE)
        way = f"copy {before} to it" if before.exists() else "begin with qtmjax learn start"
        raise InputError(f"{directory} holds no {STATE}; {way}")
    with claimed(directory, reuse=True) if hold else contextlib.nullcontext():
        yield Exchange(directory, Learner.load(directory / STATE, device))
