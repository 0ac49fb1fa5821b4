import dataclasses
import io

import qtmjax
from qtmjax.reports import plots
from qtmjax.reports.output import front_of
from qtmjax.results.points import scored


def test_a_name_stays_plain_text():
    engine, cycle = qtmjax.TwoLevelEngine(), qtmjax.Cycle([0.81, 0.57], ["hot", "cold"])
    front = front_of(engine, scored(engine, "sac", 0, [((1.0, 0.0), cycle)]), {})
    named = dataclasses.replace(front, machine=r"<b>$\broken{$")
    assert "<b>" not in named._repr_html_()
    figure = plots.draw(named, "front")
    figure.savefig(io.BytesIO())  # as mathematics, the name would not parse
    assert figure.get_suptitle() == named.machine
