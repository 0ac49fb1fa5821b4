import pytest


@pytest.fixture
def blank_figures(monkeypatch):
    """Spare the second that rendering each figure takes, where only its file matters."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
