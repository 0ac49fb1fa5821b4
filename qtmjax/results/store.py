"""A front as a directory of files. docs/files.md describes each."""

import csv
import io
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtmjax.cycles import cycle_csv
from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.fluctuations import Variance
from qtmjax.cycles.scoring import FLUCTUATIONS, NOT_STORED, Score
from qtmjax.files import arrays, atomic, nested, results
from qtmjax.files.arrays import DamagedFileError
from qtmjax.problem import heat_names, problem_from
from qtmjax.results import agent as agents
from qtmjax.results.points import METHODS, Point
from qtmjax.results.record import Record
from qtmjax.storage import migration
from qtmjax.support.checks import InputError

OPTIONAL = "policy_return", "aperiodicity", "stationarity"


def _labels(front: Record) -> list[str]:
    further = ["b"] * front._priced + ["least_efficiency"] * bool(front.efficiencies)
    return ["method", "c", *further, "seed", "status"]


def _entry(point: Point, labels: list[str]) -> dict[str, Any]:
    entry = {name: getattr(point, name) for name in labels}
    if point.note:
        entry["note"] = point.note
    entry |= {name: value for name in OPTIONAL if (value := getattr(point, name)) is not None}
    if point.score and point.cycle:
        entry |= point.score.as_dict() | _fluctuations(point.score) | point.cycle.as_dict()
    return entry


def _fluctuations(score: Score) -> dict[str, Any]:
    """Return them if they have been counted already. Saving must not make a sweep slower."""
    if callable(score._variance) or score._variance == NOT_STORED:
        return {}
    entry = {name: score[name] for name in FLUCTUATIONS}
    return entry | ({"variance_note": score.variance_note} if score.variance_note else {})


def _variance(entry: dict[str, Any]) -> Variance:
    if "power_variance" not in entry:
        return NOT_STORED
    return Variance(entry["power_variance"], entry.get("variance_note", ""))


def _cycle_file(point: Point) -> str:
    c, b = (f"{x:.2f}" if x == round(x, 2) else repr(x) for x in (point.c, point.b))
    place = f"efficiency{point.least_efficiency!r}" if point.least_efficiency else f"c{c}"
    return f"cycles/{point.method}_{place}{f'_b{b}' if point.b else ''}_seed{point.seed}.csv"


def write(front: Record, directory: Path) -> None:
    """Write every file but the plots, in the place of any results that the directory holds."""
    with results.replacing(directory) as place:
        _write(front, place)


def _write(front: Record, directory: Path) -> None:
    """run.json comes last, and marks the results as complete."""
    labels = _labels(front)
    entries = {
        "cycles": [_entry(point, labels) for point in front.points if point.cycle],
        "unscored": [_entry(point, labels) for point in front.points if not point.cycle],
    }
    head = {"format": arrays.FORMAT, "machine": front.machine, **front.problem.as_dict()}
    head["parameters"] = front.parameters
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in head.items()]
    lines += [
        f'"{name}": [\n  ' + ",\n  ".join(map(json.dumps, rows)) + "]"
        for name, rows in entries.items()
    ]
    atomic.write_text(directory / "cycles.json", "{" + ",\n ".join(lines) + "}\n")

    if front.curves:
        arrays.save(directory / "curves.npz", {}, front.curves)
    if front.agent:
        agents.save(front.agent, directory / "agent.npz")
    write_tables(front, directory)
    atomic.write_text(
        directory / "run.json", json.dumps({"format": arrays.FORMAT, **front.run}, indent=1) + "\n"
    )


def write_tables(front: Record, directory: Path) -> None:
    (directory / "cycles").mkdir(exist_ok=True)
    text = io.StringIO()
    labels = _labels(front)
    columns = [*labels, *front._quantities, "steps", "file"]
    rows = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    rows.writeheader()
    for point in front.points:
        where = {"steps": len(point.cycle), "file": _cycle_file(point)} if point.cycle else {}
        rows.writerow(_entry(point, labels) | where)
        if point.cycle:
            atomic.write_text(
                directory / _cycle_file(point), cycle_csv.as_text(point.cycle, front.problem)
            )
    atomic.write_text(directory / "front.csv", text.getvalue())


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = nested.parsed(json.loads, path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent} holds no results: there is no {path.name}") from None
    except ValueError as error:
        raise DamagedFileError(f"{path} cannot be read as JSON: {error}") from None
    arrays.require_format(content.pop("format", None) if isinstance(content, dict) else None, path)
    return migration.renamed(content)


def read(directory: Path) -> Record:
    stored = read_json(directory / "cycles.json")
    try:
        problem = problem_from(stored)

        def point(entry: dict[str, Any]) -> Point:
            cycle, score, b = None, None, float(entry.get("b", 0))
            if "u" in entry:
                cycle = Cycle(entry["u"], entry.get("bath"), entry.get("dt"))
                fluxes = tuple(entry[name] for name in heat_names(problem))
                score = Score(fluxes, entry["c"], problem, _variance(entry), b)
            labels = METHODS[METHODS.index(entry["method"])], float(entry["c"]), int(entry["seed"])
            optional: dict[str, Any] = {name: entry.get(name) for name in OPTIONAL}
            return Point(
                *labels,
                cycle,
                score,
                entry["status"],
                entry.get("note", ""),
                b,
                least_efficiency=float(entry.get("least_efficiency", 0)),
                **optional,
            )

        points = sorted(map(point, stored["cycles"] + stored["unscored"]), key=Point.order)
        name = stored["machine"]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{directory / 'cycles.json'} is not as qtmjax wrote it: {error!r}"
        ) from None
    run, curves, agent = (directory / name for name in ("run.json", "curves.npz", "agent.npz"))
    return Record(
        name,
        stored["parameters"],
        problem,
        tuple(points),
        _if_whole(run, read_json) or {},
        _if_whole(curves, lambda path: arrays.load(path)[1]) or {},
        _if_whole(agent, agents.load),
    )


def _if_whole(path: Path, reader: Callable[[Path], Any]) -> Any:
    """A damaged file costs only itself."""
    try:
        return reader(path) if path.exists() else None
    except DamagedFileError as error:
        warnings.warn(f"{error}; going on without it", stacklevel=4)
        return None
