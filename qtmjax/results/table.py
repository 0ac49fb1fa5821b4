"""A front as a table, for terminals and notebooks."""

import html
import math

from qtmjax.problem import MEANS, SCALES, heat_names
from qtmjax.results.record import Record
from qtmjax.results.statistics import Summary
from qtmjax.search.goals import EQUALLY_GOOD


def _return(row: Summary) -> str:
    small = 0 < row.mean < 1e-3 and not row.idle
    text = f"{row.mean:{'.1e' if small else 'z.4f'}}"
    if row.runs > 1:
        text += f" +- {row.spread:{'.0e' if small else '.4f'}}"
    for count, word in ((row.failed, "failed"), (row.idle, "idle")):
        if count:
            text += f" {word}" if row.runs == 1 else f" ({count} {word})"
    return text


def _detail_formats(front: Record) -> dict[str, tuple[str, str]]:
    """Return the header and the format of each quantity of a score that has a column."""
    formats = {
        "power": ("power", ".4e"),
        "entropy_production": ("entropy prod.", ".4e"),
        "efficiency": (front.problem.efficiency_name, ".4f"),
    }
    if front._priced:
        formats["power_variance"] = "variance", ".4e"
        formats["uncertainty_ratio"] = "unc. ratio", ".4f"
    return formats


def _details(row: Summary, formats: dict[str, tuple[str, str]], baths: int) -> list[str]:
    score, cycle = row.best.score, row.best.cycle
    if score is None or cycle is None:
        return ["-"] * (len(formats) + 2 + baths)
    cells = ("-" if score[n] is None else f"{score[n]:{form}}" for n, (_, form) in formats.items())
    duration = f"{cycle.durations(score.machine).sum():.4g}"
    return [*cells, duration, str(len(cycle)), *(f"{flux:z.3e}" for flux in score.fluxes)]


def _against_steady(front: Record) -> list[str]:
    """Say whether driving beats the best steady state, where the front has both."""
    if "steady" not in front.methods or front.best_method == "steady":
        return []
    at_weights = [row for row in front.summary() if not row.best.least_efficiency]
    gains = {
        row.c: row.best.score.weighted_return / steady.mean - 1 if steady.mean > 0 else math.inf
        for row, steady in zip(at_weights, front.summary("steady"), strict=True)
        if row.best.status == "ok" and row.best.score
    }
    if not (better := [c for c, gain in gains.items() if gain > EQUALLY_GOOD]):
        return ["No drive that was found beats the best steady state."]
    most = max(gains.values())
    by = f", by up to {most:.1%}" if math.isfinite(most) else ""
    return [
        f"Driving beats the best steady state at c = {', '.join(f'{c:g}' for c in better)}{by}."
    ]


def _of_the_search(front: Record) -> list[str]:
    notes = []
    if "converged" in front.run:
        state = "converged in" if front.run["converged"] else "was ended after"
        notes.append(f"The search {state} {front.run['settings']['generations']} generations.")
    if left := [point.stationarity for point in front.points if point.stationarity is not None]:
        notes.append(f"The conditions for an optimum hold to {max(left):.0e} or better.")
    return notes


def _title(front: Record) -> str:
    names = SCALES[: MEANS + 1 if front._priced else MEANS]
    *first, last = (f"{name} = {getattr(front.problem, name):.4g}" for name in names)
    return f"{front.machine}: return by method, with {', '.join(first)} and {last}"


def _rows(front: Record) -> list[list[str]]:
    """Return the header, a row for each preference, and the totals."""
    labels, formats = ["c", "b"] if front._priced else ["c"], _detail_formats(front)
    columns = [{row.best.preference: row for row in front.summary(m)} for m in front.methods]
    headers, heats = [header for header, _ in formats.values()], heat_names(front.problem)
    rows = [[*labels, *front.methods, *headers, "period (time)", "steps", *heats]]
    for best in front.summary():
        c, b, least = at = best.best.preference
        returns = (_return(column[at]) if at in column else "-" for column in columns)
        label = f"{front.problem.efficiency_name} >= {least:g}" if least else f"{c:g}"
        cells = [label, f"{b:g}"][: len(labels)]
        rows.append([*cells, *returns, *_details(best, formats, len(heats))])
    totals = {
        "sum": [sum(row.mean for row in column.values()) for column in columns],
        "hypervolume": [front.hypervolume(method) for method in front.methods],
    }
    for name, values in totals.items():
        cells = [name, *[""] * (len(labels) - 1), *(f"{value:z.4f}" for value in values)]
        rows.append(cells + [""] * (len(rows[0]) - len(cells)))
    return rows


def _notes(front: Record) -> list[str]:
    notes = [
        f"From the power on, the columns are those of the best {front.best_method} cycle, in "
        "physical units. Heat counts as it leaves a bath."
    ]
    if front.run.get("noise_cost"):
        notes.append(f"Noise may have cost about {max(front.run['noise_cost']):.1%} of the return.")
    training = front.run.get("settings", {}).get("training")
    if training and not front.run.get("no_agent"):
        place = "identified model" if training["on_surrogate"] else "machine"
        notes.append(f"The agent trained on the {place}.")
    notes += _against_steady(front) + _of_the_search(front)
    reasons = dict.fromkeys((p.status, p.note) for p in front.points if p.note)
    notes += [f"{'note' if status == 'ok' else status}: {note}" for status, note in reasons]
    return notes + [f"warning: {warning}" for warning in front.run.get("warnings", [])]


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_text(front: Record) -> str:
    return "\n".join([_title(front), *aligned(_rows(front)), *_notes(front)])


def as_html(front: Record) -> str:
    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    header, *rows = _rows(front)
    # These classes keep MathJax away from a dollar sign in a machine's name.
    title = f'<caption class="tex2jax_ignore mathjax_ignore">{html.escape(_title(front))}</caption>'
    head = f"<thead><tr>{tagged('th', header)}</tr></thead>"
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    return f"<table>{title}{head}<tbody>{body}</tbody></table>{tagged('p', _notes(front))}"
