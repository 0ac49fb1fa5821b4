import dataclasses
import json
import re

import pytest
from qtmjax.pipeline import presets, sizing

import qtmjax
from qtmjax.apparatus import readings
from qtmjax.cli import common
from qtmjax.cli.main import main, parse
from qtmjax.settings.tables import Settings
from qtmjax.simulator import optimizing
from tests.support import ROOT, SMALL

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FEW_GENERATIONS = 6


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.xdist_group("learner")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(presets.PRESETS, "quick", SMALL)
    monkeypatch.setattr(sizing, "_for_apparatus", lambda *_: {})
    monkeypatch.setattr(optimizing, "most_generations", lambda search: FEW_GENERATIONS)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})


def test_the_commands_parse_and_the_files_read(tmp_path):
    commands = [
        c
        for page in PAGES
        for c in re.findall(
            r"(?:^|&& )qtmjax (.*?) *(?:#|$)", "".join(blocks(page, "sh")), re.MULTILINE
        )
    ]
    assert len(commands) > 3
    for command in commands:
        parse(command.split())
    (tmp_path / "c.toml").write_text(blocks(ROOT / "docs/settings.md", "toml")[0])
    parsed = parse(["sweep", "qubit-fridge", "--config", str(tmp_path / "c.toml")])
    assert common.machine_of(parsed, common.read_config(parsed)).machine.q_hot == 6
    (tmp_path / "c.csv").write_text(blocks(ROOT / "docs/files.md", "text")[0])
    assert len(qtmjax.read_cycle(tmp_path / "c.csv")) == 2
    (tmp_path / "lab.toml").write_text(blocks(ROOT / "docs/apparatus.md", "toml")[0])
    assert main(["learn", "start", str(tmp_path), "--config", str(tmp_path / "lab.toml")]) == 0
    (tmp_path / "c.csv").write_text(blocks(ROOT / "docs/apparatus.md", "text")[0])
    assert readings.of_a_file(tmp_path / "c.csv", qtmjax.TwoLevelEngine(), 3).heat_flux.shape == (
        3,
        2,
    )


def test_every_setting_is_listed_with_its_default():
    listed = (ROOT / "docs/settings.md").read_text().split("\n### ")[1:]
    found = {
        re.match(r"`\[(\w+)\]`", part)[1]: {
            n: json.loads(v) for n, v in re.findall(r"\| `(\w+)` \| (.*?) \|", part)
        }
        for part in listed
    }
    assert found == json.loads(json.dumps(dataclasses.asdict(Settings())))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for target, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if section:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert section in (re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings)
