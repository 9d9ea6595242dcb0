"""The manual's examples, the public API and the layout."""

import ast
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_offshell as offshell
from tests.support import ROOT
from torch_offshell.study import settings
from torch_offshell.study.table import read_table

LAYERS = ["cli", "study", "output", "evolution", "spacetimes", "relativity", "numerics", "errors"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def test_the_readmes_law_is_followed():
    (code,) = blocks("README.md", "python")
    exec(code, scope := {})
    result = scope["result"]
    assert result.status == ("finished",) * 3
    assert (result.l2_m[:, -1] / result.l2_m[:, 0]).tolist() == pytest.approx([1] * 3, rel=1e-4)
    rates = result.norms["law_rate_h"]
    assert rates[:, 0].tolist() == pytest.approx([-0.4, -0.6, -0.8])  # The trace of K starts at A.
    wanted = torch.trapezoid(rates, result.t).exp().tolist()
    assert (result.l2_h[:, -1] / result.l2_h[:, 0]).tolist() == pytest.approx(wanted, rel=1e-3)


def test_the_readmes_commands_run(cli):
    lines = blocks("README.md", "sh")[1].splitlines()
    assert [cli(*shlex.split(line)[1:])[::2] for line in lines] == [(0, "")] * 3


def test_the_api_pages_examples_hold():
    exec("\n".join(blocks("docs/api.md", "python")), scope := {})
    assert scope["solution"].converged.all()


def test_the_study_pages_file_and_table_are_valid():
    for language in ("toml", "csv"):
        Path(f"example.{language}").write_text(blocks("docs/studies.md", language)[0])
    assert settings.load("example.toml", {}).parameters["eps1"] == [0.005, 0.01, 0.015, 0.02]
    assert read_table(Path("example.csv"))["label"] == ["reference", "expanding"]


def test_the_example_recovers_both_parameters():
    assert runpy.run_path(str(ROOT / "docs/examples/recover_parameters.py"))["error"] < 1e-6


def test_every_public_name_and_setting_is_documented():
    api, studies = (
        (ROOT / "docs" / n).read_text(encoding="utf-8") for n in ("api.md", "studies.md")
    )
    assert [
        n for n in offshell.__all__ if not getattr(offshell, n).__doc__ or f"`{n}`" not in api
    ] == []
    assert {key for key in settings.KEYS if f"`{key}`" not in studies} == {"format"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_imports_point_one_way():
    upward = []
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "torch_offshell" / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                parts = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                if len(parts) > 1 and parts[0] == "torch_offshell" and parts[1] in LAYERS[:rank]:
                    upward.append((path.name, node.module))
    assert upward == []


def test_a_run_stored_in_format_1_opens_and_extends():
    folder = shutil.copytree(ROOT / "tests/data/format-1", Path("run"))
    stored = offshell.load_run(folder)
    assert stored.members["label"].tolist() == ["=weak", "strong"]
    final = offshell.check(offshell.read_slice(folder / "final.h5"))
    assert final.l2_h.tolist() == pytest.approx(stored.l2_h[:, -1], rel=1e-6)
    repeated = offshell.run(folder / "study.toml", t_end=0.2)
    extended = offshell.resume(folder, t_end=0.2)
    np.testing.assert_array_equal(extended.l2_h[:, 0], stored.l2_h[:, 0])
    # An extension repeats the last leg, which another version or processor rounds differently.
    np.testing.assert_allclose(extended.l2_h[:, 1], stored.l2_h[:, 1], rtol=1e-11)
    np.testing.assert_allclose(extended.l2_h, repeated.l2_h, rtol=1e-5)
