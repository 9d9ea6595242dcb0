import pytest


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """These tests read numbers, and drawing would take half of their time. tests/io draws."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
