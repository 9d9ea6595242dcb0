import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import torch_offshell as offshell

LABEL = "<img src=x onerror=alert(1)></script>$\\frac$"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = {"n": 8, "t_end": 0.2, "snapshots": [0.08, 0.16], "method": "free"}
    folder = tmp_path_factory.mktemp("report") / "run"
    return offshell.run(A=[0.01, 0.02, 0.03], eps1=[0.005, 0.01], out=folder, **settings)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        names = ("chromium", "chromium-browser", "google-chrome")
        path = next(filter(None, map(shutil.which, names)), playwright.chromium.executable_path)
        if not Path(path).exists():
            pytest.skip("needs Chromium, from the system or from: playwright install chromium")
        yield playwright.chromium.launch(executable_path=path)


def opened(browser, folder):
    page, faults = browser.new_page(viewport={"width": 1300, "height": 2400}), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog))
    page.on("request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or faults.append(r))
    page.goto((Path(folder).absolute() / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    return page, faults


def point_on(page, plot, x, y):
    """Return where the values x and y lie on the screen."""
    script = """([id, x, y]) => {
        const plot = document.getElementById(id), box = plot.getBoundingClientRect();
        const {xaxis, yaxis} = plot._fullLayout;
        return [box.x + xaxis._offset + xaxis.d2p(x), box.y + yaxis._offset + yaxis.d2p(y)];
    }"""
    return page.evaluate(script, [plot, x, y])


def test_the_report_lets_one_choose_hover_and_select(browser, run):
    page, faults = opened(browser, run.path)
    assert page.evaluate("document.getElementById('curves')._fullLayout.yaxis.type") == "log"
    assert not re.search("[µμ]", page.inner_text("body"))
    page.select_option("#observable", "mean_K")
    page.select_option("#colour", "eps1")
    page.mouse.move(*point_on(page, "curves", run.t[3], run.norms["mean_K"][5, 3]))
    page.wait_for_function("document.getElementById('tip').textContent.includes('0.03')")
    page.click("#members tbody tr >> nth=2")
    assert "1 " in page.inner_text("#selection")
    page.click("#clear")
    page.mouse.move(*point_on(page, "map", 0.01, 0.005))
    page.mouse.click(*point_on(page, "map", 0.01, 0.005))
    page.wait_for_function("document.getElementById('selection').textContent.includes('1 ')")
    assert faults == []


def test_labels_stay_text_in_the_browser(browser):
    table = {"label": [LABEL, "b"], "A": [0.01, 0.02]}
    offshell.run(table=table, n=8, t_end=0.04, method="free", out="run")
    page, faults = opened(browser, "run")
    assert LABEL in page.inner_text("#members")
    assert faults == [] and page.locator("#members img").count() == 0


def test_a_sweep_is_a_grid_in_xarray(run):
    data = run.to_xarray()
    assert data["l2_h"].dims == ("A", "eps1", "t")
    np.testing.assert_array_equal(data["l2_h"].sel(A=0.02, eps1=0.01), run.l2_h[3])


@pytest.mark.parametrize(
    ("flags", "name", "start"),
    [
        ("mean_K --colour A", "a.pdf", b"%PDF"),
        ("efolds --over A,eps1", "a.svg", b"<?xml"),
        ("efolds --over A", "a.png", b"\x89PNG"),
    ],
)
def test_figures_are_written_and_never_overwritten(cli, run, flags, name, start):
    statuses = [cli("plot", run.path, *flags.split(), "--out", name)[0] for _ in range(2)]
    assert statuses == [0, 2] and Path(name).read_bytes().startswith(start)


def test_a_field_is_animated_through_the_snapshots(run):
    assert Image.open(offshell.plot(run.path, field="H", member=4, out="a.gif")).n_frames == 2
    with pytest.raises(offshell.InputError, match="Unknown field"):
        offshell.plot(run.path, field="nothing", out="b.gif")


def test_studies_are_listed_and_copied_and_names_have_any_case(cli):
    assert "inflation" in cli("list")[1]
    assert [cli("new", "kasner")[0] for _ in range(2)] == [0, 2]
    assert cli("run", "kasner.toml", "--method", "FREE", "--t-end", 0.1, "--out", "run")[0] == 0
    assert set(offshell.load_run("run").members["method"]) == {"free"}


def test_a_large_ensemble_is_summarised(cli):
    _, said, _ = cli("run", "kasner", "--kasner-u", "1:3:60", "--method", "free", "--t-end", 0.1)
    assert "60" in said and len(said.splitlines()) < 30


def test_only_a_method_with_several_members_has_envelopes_in_tensorboard():
    table = {"method": ["free", "free", "paper"], "A": [0.01, 0.02, 0.02]}
    offshell.run(table=table, n=8, t_end=0.04, out="run")
    names = {folder.name for folder in Path("run/tensorboard").glob("ensemble_*")}
    assert names == {f"ensemble_free_{each}" for each in ("least", "median", "greatest")}
