import pytest

from qtmjax import InputError, TwoLevelEngine
from qtmjax.files.config import Config, one_entry
from qtmjax.machines.family import Family

PLAIN = (
    '[machine]\ndt = 0.5\n[agent]\nhuber = false\nobservation = "state"\npolicy_layers = [8, 8]\n'
)


def read(tmp_path, content):
    path = tmp_path / "config.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Config(path).tables


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        ("# für später\n" + PLAIN).encode("cp1252"),
        PLAIN.replace("\n", "\r\n\r\n"),
        PLAIN.replace(" ", "\t"),
        PLAIN.upper(),
        PLAIN.replace("0.5", "0,5").replace("8, 8", "8; 8"),
        PLAIN.replace("0.5", ".5;").replace('"', ""),
        "My first machine\n; a remark\n" + PLAIN,
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, content):
    agent = {"huber": False, "observation": "state", "policy_layers": [8, 8]}
    tables = read(tmp_path, content)
    assert tables["agent"] == agent and tables.keys() == {"machine", "agent"}
    assert Family(TwoLevelEngine(dt=1), tables["machine"]).member({}).machine.dt == 0.5


def test_the_arguments_of_a_function_arrive_as_written(tmp_path):
    def make(omega=2.5, Omega=0.1, sample="", path=""):
        got.append((omega, Omega, sample, path))
        return TwoLevelEngine()

    got, text = (
        [],
        '[Machine]\nOmega = 0.3\nSAMPLE = "B #2; True" # a remark\npath = "C:\\new\\t.csv"\n',
    )
    Family(make, read(tmp_path, text)["machine"]).member({})
    assert got == [(2.5, 0.3, "B #2; True", "C:\\new\\t.csv")]
    assert one_entry("MACHINE", "Path", "data/B.csv") == {"machine": {"Path": "data/B.csv"}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[machine]\ndt = 1\ndt = 2\n", "line 3"),
        ("[machine]\n\ndt 1\n", "line 3"),
        ("[training]\nsteps = 5,000\n", "line 2: '5,000' may be a decimal or thousands"),
        ("dt: 1\n", "has no settings"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
