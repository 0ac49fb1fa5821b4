import pytest

from qtmjax import InputError
from qtmjax.files.config import Config

PLAIN = '[machine]\ndt = 0.5\n[agent]\nhuber = false\nmemory = "state"\npolicy_layers = [8, 8]\n'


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
    agent = {"huber": False, "memory": "state", "policy_layers": [8, 8]}
    assert read(tmp_path, content) == {"machine": {"dt": 0.5}, "agent": agent}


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
