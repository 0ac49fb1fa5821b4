import dataclasses
import io

import numpy as np
import pytest
from matplotlib import colors, pyplot

import qtmjax
from tests.results.fronts import front_of


@pytest.fixture(scope="module")
def front():
    first, second = (
        {
            (0.5, 0.0): qtmjax.Cycle([0.87 + shift, 0.53 + shift], ["hot", "cold"]),
            (1.0, 0.0): qtmjax.Cycle([0.81 + shift, 0.57 + shift], ["hot", "cold"]),
        }
        for shift in (0, 0.01)
    )
    return front_of(qtmjax.TwoLevelEngine(), first, second)


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def test_a_name_stays_plain_text(front):
    named = dataclasses.replace(front, machine=r"<b>$\broken{$")
    assert "<b>" not in named._repr_html_()
    figure = named.plot("heats")
    figure.savefig(io.BytesIO(), dpi=20)  # as mathematics, the name would not parse
    assert figure.get_suptitle() == named.machine


def test_a_front_has_its_weights_its_bounds_and_its_spread(front):
    axes = front.plot("trade-off").axes[0]
    assert {"Carnot", "Curzon–Ahlborn", "$c$ = 1", "0.5"} <= {t.get_text() for t in axes.texts}
    assert {0.5, 1 - 0.5**0.5} <= {line.get_ydata()[0] for line in axes.lines}
    assert len(axes.containers) == 2  # error bars at each weight


@pytest.mark.parametrize("kind", ["front", "returns", "heats", "cycles", "cycle", "loop"])
def test_every_plot_takes_axes_or_is_one_column_wide_in_the_users_style(front, kind):
    inside = qtmjax.trajectory(qtmjax.TwoLevelEngine(), front.cycle(1))
    results = inside if kind in ("cycle", "loop") else front
    with pyplot.style.context("dark_background"):
        figure, axes = pyplot.subplots()
        assert qtmjax.plot(results, kind, ax=axes) is figure
        assert figure.axes == [axes] and axes.lines
        assert "#000000" not in {colors.to_hex(line.get_color()) for line in axes.lines}
    own, file = qtmjax.plot(results, kind), io.BytesIO()
    own.savefig(file, format="pdf")
    assert own.get_figwidth() == 3.375 and file.getvalue().startswith(b"%PDF")


def test_fronts_on_one_axes_differ_in_more_than_colour(front):
    axes = qtmjax.plot({"first": front, "second": front}).axes[0]
    front.plot(kind="front", ax=axes)
    lines = [line for line in axes.lines if not line.get_label().startswith("_")]
    assert len({line.get_marker() for line in lines}) == 3 == len(axes.get_legend().texts)
    assert "<td>0.009" in front.select()[1].score._repr_html_()


def test_a_bath_whose_name_begins_with_an_underscore_is_in_every_legend():
    engine, cycle = qtmjax.TwoLevelEngine(), qtmjax.Cycle([0.81, 0.57], ["hot", "cold"])
    inside = qtmjax.trajectory(engine, cycle, samples=2)
    contact = np.char.replace(inside.contact.values.astype(str), "hot", "_hot")
    inside = inside.assign_coords(bath=["_hot", "cold"]).assign(contact=("time", contact))
    axes = [*qtmjax.plot(inside).axes[:2], *qtmjax.plot(inside, "loop").axes]
    for each in axes:
        assert "_hot" in [text.get_text().strip() for text in each.get_legend().get_texts()]
