"""Programs written against an earlier release keep working."""

import json

import pytest

import qtmjax
from qtmjax.apparatus.wiring import Wiring
from qtmjax.cli import common
from qtmjax.cli.main import parse
from qtmjax.files import arrays
from qtmjax.pipeline.settings import Settings, entries
from qtmjax.simulator.request import Request
from qtmjax.support import aliases
from tests.support import ROOT, TwoLevelApparatus

ENGINE = qtmjax.TwoLevelEngine()
STORED = ROOT / "tests" / "stored"
RELEASED = {
    "214f272": json.loads((STORED / "format-1-presets.json").read_text())["quick"],
    "730807b": arrays.load(STORED / "format-2" / "checkpoint.npz")[0]["request"]["settings"],
}


@pytest.mark.parametrize("release", RELEASED)
def test_every_released_setting_is_taken_and_a_retired_one_draws_a_warning(release):
    with pytest.warns(UserWarning, match="is retired") as said:
        request = Request.checked(ENGINE, {}, settings=RELEASED[release])
    assert {str(each.message).split()[0] for each in said} == set(aliases.RETIRED)
    recorded = entries(request.as_dict()["settings"])
    for name, value in entries(RELEASED[release]).items():
        assert name in aliases.RETIRED or recorded[name] == value
    assert request.settings.agent.observation == "latent"
    assert {"surrogate.size", "training.on_surrogate"} <= request.given


def test_every_alias_leads_to_a_setting_and_files_keep_the_released_names():
    stored = entries(Settings().as_stored())
    for old, new in aliases.SETTINGS.items():
        assert stored[old] in (Settings()[new], "filter")
    assert Settings.from_stored(Settings().as_stored()) == Settings()


@pytest.mark.parametrize("order", [1, -1])
def test_todays_name_wins_over_the_released_one(order):
    tables = dict([("filter", {"size": 4, "width": 9}), ("surrogate", {"size": 5})][::order])
    surrogate = Request.checked(ENGINE, {}, settings=tables).settings.surrogate
    assert (surrogate.size, surrogate.width) == (5, 9)


def test_a_flag_overrides_the_file_under_either_name(tmp_path):
    (tmp_path / "c.toml").write_text("[surrogate]\nsize = 4\n[agent]\nrivals = 3")
    flags = ["--config", str(tmp_path / "c.toml"), "--set", "filter.size=7"]
    config = common.read_config(parse(["sweep", "qubit-fridge", *flags]))
    assert config.tables == {"surrogate": {"size": 7}, "agent": {"sampled_actions": 3}}


def test_released_attributes():
    learner = qtmjax.Learner(**TwoLevelApparatus.terms, c=1)
    front = qtmjax.load(STORED / "format-2" / "results")
    assert learner.doubts() == [] and learner.terms.dt == 0.5
    assert front.terms.carnot == front.agent.terms.carnot == ENGINE.terms().carnot == 0.5
    assert Wiring(outliers=0.1).wild == 0.1
    with pytest.raises(AttributeError, match="termz"):
        _ = front.termz
