"""A learner that lives in a directory, asks by writing files, and is told by reading them.

All its state is one file, replaced atomically. Every other file in the directory follows from it,
so after a kill at any moment the same command can simply be given again.
"""

import contextlib
import hashlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qtmjax.api.learner import Learner
from qtmjax.apparatus import readings
from qtmjax.apparatus.batch import Run
from qtmjax.cycles import cycle_csv
from qtmjax.cycles.cycle import Cycle
from qtmjax.files import arrays, atomic
from qtmjax.files.directory import claimed
from qtmjax.files.table import blaming
from qtmjax.problem import Problem
from qtmjax.support.checks import InputError

STATE = "learner.npz"


class Receipt(NamedTuple):
    """What was told of a run: enough to know the same readings again, however they are saved."""

    run: int
    file: str
    waveform: str  # digests
    readings: str


class Exchange:
    def __init__(self, directory: Path, learner: Learner, receipts: Sequence[Receipt] = ()) -> None:
        self.directory, self.learner = directory, learner
        self._receipts = {receipt.run: receipt for receipt in receipts}

    def save(self) -> None:
        notes, state = self.learner.__getstate__()
        receipts = {"receipts": list(self._receipts.values())}
        arrays.save(self.directory / STATE, notes | receipts, state)

    def ask(self) -> list[Path]:
        """Return the files of the runs that wait. If none does, first learn."""
        if not self.learner.waiting_runs and not self.learner.done:
            self.learner.ask_runs()
            self.save()
        return [
            self._write(f"waveforms/run-{run.number:04}.csv", Cycle(run.u, run.bath))
            for run in self.learner.waiting_runs
        ]

    def write_results(self) -> list[list[str]]:
        """Write the cycles and, if the learner has any, their scores. Return those as a table."""
        learner = self.learner
        for c, cycle in zip(learner.c, learner.cycles(), strict=True):
            self._write(f"cycles/c{c:.12g}.csv", cycle)
        try:
            scores = dict(zip(learner.c, learner.scores(), strict=True))
        except InputError as why_none:  # an older learner has only its cycles
            return [[str(why_none)]]
        rows = [{"c": c, **score.as_dict()} for c, score in scores.items()]
        cells = [rows[0], *(["" if v is None else v for v in row.values()] for row in rows)]
        text = "".join(",".join(map(str, row)) + "\n" for row in cells)
        atomic.write_text(self.directory / "scores.csv", text)
        names = scores[learner.c[0]].quantities
        return [["c", *names], *([f"{c:g}", *map(s.shown, names)] for c, s in scores.items())]

    def tell(self, files: Sequence[tuple[int, Path]], *, force: bool = False) -> None:
        """Take the readings of these runs. If one is refused, none of them is saved."""
        waiting = {run.number: run for run in self.learner.waiting_runs}
        repeated = []
        for number, path in files:
            heat_flux = readings.of_a_file(path, self.learner.problem, self.learner.run_steps)
            with blaming(path):
                if earlier := self._receipts.get(number):
                    if earlier.readings != _digest(heat_flux):
                        raise InputError(
                            f"run {number} has already been told other readings, by {earlier.file}"
                        )
                    repeated.append(path)
                    continue
                self.learner.tell_run(number, *heat_flux.T)
                waveform = _waveform(waiting[number], self.learner.problem)
                receipt = Receipt(number, path.name, waveform, _digest(heat_flux))
                if not force and len(np.unique(np.nan_to_num(heat_flux), axis=0)) > 1:
                    self._require_own_readings(receipt)
            self._receipts[number] = receipt
        if len(repeated) < len(files):
            self.save()
        if repeated:
            others = f" and {len(repeated) - 1} more" * (len(repeated) > 1)
            warnings.warn(f"passed over {repeated[0]}{others}: told before", stacklevel=2)

    def lose(self, numbers: Sequence[int]) -> None:
        for number in dict.fromkeys(numbers):
            self.learner.lose_run(number)
        self.save()

    def _require_own_readings(self, new: Receipt) -> None:
        """Notice a file that is told again under the name of another run."""
        alike = [old for old in self._receipts.values() if old.readings == new.readings]
        if not alike:
            return
        if any(old.waveform == new.waveform for old in alike):
            warning = (
                "runs of one waveform have the very same readings: copies, unless free of noise"
            )
            warnings.warn(warning, stacklevel=1)
        else:
            raise InputError(
                f"these are the very readings that {alike[0].file} gave for run {alike[0].run}, "
                "which has another waveform; if that is no mistake, give --force"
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
def opened(directory: Path) -> Iterator[Exchange]:
    """Hold the directory for one command."""
    path = directory / STATE
    if not path.exists():
        raise InputError(f"{directory} holds no {STATE}; begin with qtmjax learn start")
    with claimed(directory, reuse=True):
        receipts = [Receipt(*each) for each in arrays.load(path)[0].get("receipts", [])]
        yield Exchange(directory, Learner.load(path), receipts)


def _digest(numbers: np.ndarray) -> str:
    plain = np.nan_to_num(numbers, nan=np.inf, posinf=np.inf, neginf=np.inf) + 0.0  # no -0
    return hashlib.sha256(plain.tobytes()).hexdigest()[:16]


def _waveform(run: Run, problem: Problem) -> str:
    return _digest(np.column_stack([run.u, Cycle(run.u, run.bath).bath_indices(problem)]))
