"""A front as a table, for terminals and notebooks."""

import html

from qtmjax.results.record import Record
from qtmjax.results.statistics import Summary


def _return(row: Summary) -> str:
    text = f"{row.mean:z.4f}" + (f" +- {row.spread:.4f}" if row.runs > 1 else "")
    for count, word in ((row.failed, "failed"), (row.idle, "idle")):
        if count:
            text += f" {word}" if row.runs == 1 else f" ({count} {word})"
    return text


def _details(row: Summary) -> list[str]:
    score, cycle = row.best.score, row.best.cycle
    if score is None or cycle is None:
        return ["-"] * 4
    efficiency = "-" if score.efficiency is None else f"{score.efficiency:.4f}"
    period = cycle.durations(score.machine).sum()
    return [f"{score.power:.4e}", f"{score.entropy_production:.4e}", efficiency, f"{period:.4g}"]


def _parts(front: Record) -> tuple[str, list[list[str]], list[str]]:
    """Return the title, the rows with their header, and the notes below."""
    efficiency = "efficiency" if front.terms.mode == "engine" else "COP"
    columns = [{row.c: row for row in front.summary(method)} for method in front.methods]
    rows = [["c", *front.methods, "power", "entropy prod.", efficiency, "period"]]
    for best in front.summary():
        rows.append(
            [f"{best.c:g}", *(_return(column[best.c]) for column in columns), *_details(best)]
        )
    sums = (f"{sum(row.mean for row in column.values()):z.4f}" for column in columns)
    rows.append(["sum", *sums, *[""] * 4])
    rows.append(["hypervolume", *(f"{front.hypervolume(m):.4f}" for m in front.methods), *[""] * 4])

    notes = [
        f"The last four columns are those of the best {front.best_method} cycle, in physical units."
    ]
    if training := front.run.get("settings", {}).get("training"):
        place = "rehearsed on its filter" if training["rehearse"] else "trained on the machine"
        notes.append(f"The agent {place}.")
    reasons = dict.fromkeys((p.status, p.note) for p in front.points if p.note)
    notes += [f"{'note' if status == 'ok' else status}: {note}" for status, note in reasons]
    notes += [f"warning: {doubt}" for doubt in front.run.get("warnings", [])]
    scales = f"p0 = {front.terms.p0:.4g} and sigma0 = {front.terms.sigma0:.4g}"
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
