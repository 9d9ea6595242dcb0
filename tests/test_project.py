"""The manual's examples, the public API and the layout."""

import ast
import graphlib
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_offshell as offshell
from scripts.validation.kills import board_points
from tests.support import ROOT
from torch_offshell.study.settings.loading import load
from torch_offshell.study.settings.model import KEYS
from torch_offshell.study.settings.table import read_table

LAYERS = "__init__ __main__ cli study io evolution observables spacetimes relativity numerics"
LAYERS = [*LAYERS.split(), "registry", "names", "locks", "process", "version", "errors"]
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


def test_the_tutorials_own_problem_runs(cli):
    Path("wave.toml").write_text(blocks("docs/tutorial.md", "toml")[0])
    lines = "".join(blocks("docs/tutorial.md", "sh")[2:5]).splitlines()
    assert [cli(*shlex.split(line)[1:])[::2] for line in lines] == [(0, "")] * 4


def test_the_black_hole_pages_study_is_the_bundled_one():
    Path("study.toml").write_text(blocks("docs/black-holes.md", "toml")[0])
    assert load("study.toml", {}) == load("primordial-black-holes", {})


def test_the_cosmology_pages_study_is_the_bundled_one():
    Path("study.toml").write_text(blocks("docs/cosmology.md", "toml")[0])
    assert load("study.toml", {}) == load("inflation", {})


def test_the_api_pages_examples_hold():
    exec("\n".join(blocks("docs/api.md", "python")), scope := {})
    assert scope["solution"].converged.all()


def test_the_study_pages_file_and_table_are_valid():
    for page, language in (("studies", "toml"), ("sweeps", "csv")):
        Path(f"example.{language}").write_text(blocks(f"docs/{page}.md", language)[0])
    assert load("example.toml", {}).parameters["eps1"] == [0.005, 0.01, 0.015, 0.02]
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
    assert {key for key in KEYS if f"`{key}`" not in studies} == {"format"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists()
        titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def upward_imports(package):
    """Yield each file, at any depth, with a layer above its own that it imports."""
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import."
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for root, layer, *_ in (f"{prefix}{a.name}.".split(".") for a in node.names):
                    layer = layer if layer in LAYERS else "__init__"
                    if root == "torch_offshell" and LAYERS.index(layer) < LAYERS.index(own):
                        yield path.name, layer


def test_imports_point_one_way():
    assert list(upward_imports(ROOT / "torch_offshell")) == []


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("import torch_offshell", "__init__"),
        ("from torch_offshell import evolve", "__init__"),
        ("from torch_offshell import study", "study"),
        ("import torch_offshell.cli.main as m", "cli"),
    ],
)
def test_an_upward_import_would_be_seen_in_a_subfolder(line, layer):
    Path("numerics/deep").mkdir(parents=True)
    Path("numerics/deep/bad.py").write_text(line)
    assert list(upward_imports(Path())) == [("bad.py", layer)]


def import_circle(package):
    """Return a circle of files that import each other, if need be only for types, or None."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                graph[name] |= {
                    node.module,
                    *(f"{node.module}.{a.name}" for a in node.names),
                } & files.keys()
            elif isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & files.keys()
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]


def test_no_files_import_each_other_in_a_circle():
    assert import_circle(ROOT / "torch_offshell") is None
    Path("package").mkdir()
    Path("package/a.py").write_text("from package import b")
    Path("package/b.py").write_text("if TYPE_CHECKING:\n    from package.a import A")
    assert set(import_circle(Path("package"))) == {"package.a", "package.b"}


def run_with_the_manuals_files(*arguments):
    package = shutil.copytree(ROOT / "torch_offshell", Path("torch_offshell"), dirs_exist_ok=True)
    for code in blocks("docs/extending.md", "python"):
        (package / re.match(r"# torch_offshell/(\S+)", code)[1]).write_text(code, encoding="utf-8")
    return subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, text=True
    ).stdout


MAXWELL = """
import torch_offshell as offshell
offshell.run("light.toml", out="run", t_end=0.5, snapshots=0.25)
run = offshell.resume("run", t_end=1)
print(offshell.measure(offshell.read_slice("run/final.h5"), "2e6 * mean(ez * cos(x))")[0].item())
"""


def test_the_manuals_maxwell_field_is_one_file_and_runs_through_a_study():
    Path("light.toml").write_text(blocks("docs/extending.md", "toml")[0])
    last = float(run_with_the_manuals_files("-c", MAXWELL))
    run = offshell.load_run("run")
    assert (set(run.status), set(run.members["reason"])) == ({"finished"}, {""})
    # Light is conformally invariant: sqrt(g) E^a oscillates in conformal time. Here a² = 1 + 2 t.
    assert run.norms["wave"][0] == pytest.approx(np.cos(np.sqrt(1 + 2 * run.t) - 1), abs=1e-6)
    assert last == pytest.approx(run.members["wave"][0])
    # The strong wave stays on the constraints only if its stress-energy is conserved.
    assert run.members["method"][1] == "free" and run.norms["relative_h"][1].max() < 1e-6


def test_the_manuals_gauge_and_observable_are_one_file_each_and_run_through_a_study():
    (line,) = blocks("docs/extending.md", "sh")[0].splitlines()
    run_with_the_manuals_files("-m", "torch_offshell", *shlex.split(line)[1:], "--out", "run")
    run, final = offshell.load_run("run"), offshell.read_slice("run/final.h5", device="cpu")
    assert run.parameters["power"].tolist() == [0.5, 1]
    det = final.g.permute(0, 3, 4, 5, 1, 2).det()
    torch.testing.assert_close(final.alpha, det ** torch.tensor([0.25, 0.5]).view(2, 1, 1, 1))
    assert run.members["least_lapse"].tolist() == final.alpha.amin((1, 2, 3)).tolist()
    assert "least_lapse" in Path("run/report.html").read_text(encoding="utf-8")
    assert "observables/least_lapse" in {tag for _, tag in board_points(Path("run"))}
