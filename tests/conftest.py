import os

import pytest
import torch

from torch_offshell.cli.main import main


def pytest_configure():
    """The tests' grids are too small to gain from threads, which would only fight for the cores."""
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Dozens of processes import the package.


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def figures_only_where_they_are_tested(request, monkeypatch):
    """Drawing would take half the time of the tests that read numbers."""
    is_about_numbers = request.path.parent.name in ("evolution", "relativity", "study")
    if is_about_numbers and request.path.stem != "test_questions":
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())


@pytest.fixture(autouse=True)
def own_code_only_where_it_is_tested(request, monkeypatch):
    """It changes no bit, and compiling it for every test's grid would take half a minute."""
    if request.path.stem != "test_spectral":
        monkeypatch.setattr("torch_offshell.numerics.domain.native.passes.own_pass", lambda *_: 0)


@pytest.fixture
def cli(capsys):
    """Run `offshell` in this process, and return its exit status, output and errors."""

    def call(*arguments):
        try:
            main([str(argument) for argument in arguments])
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call
