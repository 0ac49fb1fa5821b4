"""A front as a table, for terminals and notebooks."""

import html
import math

from qtmjax.periodic.search import EQUALLY_GOOD
from qtmjax.problem import MEANS, SCALES, heat_names
from qtmjax.results.record import Record
from qtmjax.results.statistics import Summary


def _return(row: Summary) -> str:
    text = f"{row.mean:z.4f}" + (f" +- {row.spread:.4f}" if row.runs > 1 else "")
    for count, word in ((row.failed, "failed"), (row.idle, "idle")):
        if count:
            text += f" {word}" if row.runs == 1 else f" ({count} {word})"
    return text


def _detail_formats(front: Record) -> dict[str, tuple[str, str]]:
    """Return the header and the format of each quantity of a score that has a column."""
    formats = {
        "power": ("power", ".4e"),
        "entropy_production": ("entropy prod.", ".4e"),
        "efficiency": ("efficiency" if front.problem.mode == "engine" else "COP", ".4f"),
    }
    if front._priced:
        formats["power_variance"] = "variance", ".4e"
        formats["uncertainty_ratio"] = "unc. ratio", ".4f"
    return formats


def _details(row: Summary, formats: dict[str, tuple[str, str]], baths: int) -> list[str]:
    score, cycle = row.best.score, row.best.cycle
    if score is None or cycle is None:
        return ["-"] * (len(formats) + 1 + baths)
    cells = ("-" if score[n] is None else f"{score[n]:{form}}" for n, (_, form) in formats.items())
    period = f"{cycle.durations(score.machine).sum():.4g}"
    return [*cells, period, *(f"{flux:z.3e}" for flux in score.fluxes)]


def _against_steady(front: Record) -> list[str]:
    """Say whether driving beats the best steady state, where the front has both."""
    if "steady" not in front.methods or front.best_method == "steady":
        return []
    gains = {
        row.c: row.best.score.weighted_return / steady.mean - 1 if steady.mean > 0 else math.inf
        for row, steady in zip(front.summary(), front.summary("steady"), strict=True)
        if row.best.status == "ok" and row.best.score
    }
    if not (better := [c for c, gain in gains.items() if gain > EQUALLY_GOOD]):
        return ["No drive that was found beats the best steady state."]
    most = max(gains.values())
    by = f", by up to {most:.1%}" if math.isfinite(most) else ""
    return [
        f"Driving beats the best steady state at c = {', '.join(f'{c:g}' for c in better)}{by}."
    ]


def _parts(front: Record) -> tuple[str, list[list[str]], list[str]]:
    """Return the title, the rows with their header, and the notes below."""
    labels, formats = ["c", "b"] if front._priced else ["c"], _detail_formats(front)
    columns = [{(row.c, row.b): row for row in front.summary(method)} for method in front.methods]
    headers, heats = [header for header, _ in formats.values()], heat_names(front.problem)
    rows = [[*labels, *front.methods, *headers, "period", *heats]]
    for best in front.summary():
        returns = (_return(column[best.c, best.b]) for column in columns)
        rows.append(
            [
                *(f"{getattr(best, n):g}" for n in labels),
                *returns,
                *_details(best, formats, len(heats)),
            ]
        )
    totals = {
        "sum": [sum(row.mean for row in column.values()) for column in columns],
        "hypervolume": [front.hypervolume(method) for method in front.methods],
    }
    for name, values in totals.items():
        cells = [name, *[""] * (len(labels) - 1), *(f"{value:z.4f}" for value in values)]
        rows.append(cells + [""] * (len(rows[0]) - len(cells)))

    notes = [
        f"From the power on, the columns are those of the best {front.best_method} cycle, in "
        "physical units. Heat counts as it leaves a bath."
    ]
    if training := front.run.get("settings", {}).get("training"):
        place = "trained on its surrogate" if training["rehearse"] else "trained on the machine"
        notes.append(f"The agent {place}.")
    notes += _against_steady(front)
    reasons = dict.fromkeys((p.status, p.note) for p in front.points if p.note)
    notes += [f"{'note' if status == 'ok' else status}: {note}" for status, note in reasons]
    notes += [f"warning: {warning}" for warning in front.run.get("warnings", [])]
    *first, last = (
        f"{n} = {getattr(front.problem, n):.4g}" for n in SCALES[: MEANS + front._priced]
    )
    scales = f"{', '.join(first)} and {last}"
    title = f"{front.machine}: return by method, with {scales}"
    return title, rows, notes


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_text(front: Record) -> str:
    title, rows, notes = _parts(front)
    return "\n".join([title, *aligned(rows), *notes])


def as_html(front: Record) -> str:
    title, (header, *rows), notes = _parts(front)

    def tagged(tag: str, *texts: str) -> str:
        # These classes keep MathJax away from a dollar sign in a machine's name.
        plain = 'class="tex2jax_ignore mathjax_ignore"' if tag == "caption" else ""
        return "".join(f"<{f'{tag} {plain}'.strip()}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', *row)}</tr>" for row in rows)
    head = f"{tagged('caption', title)}<thead><tr>{tagged('th', *header)}</tr></thead>"
    return f"<table>{head}<tbody>{body}</tbody></table>{tagged('p', *notes)}"
