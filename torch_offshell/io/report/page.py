"""`report.html`: the whole study on one self-contained page."""

import base64
import math
from collections import Counter
from pathlib import Path

import jinja2
import numpy as np

from torch_offshell.io.files import PathLike, replacing, write_text
from torch_offshell.io.reading import load_run
from torch_offshell.io.report import plots
from torch_offshell.io.report.maps import map_figures
from torch_offshell.io.results import Run, describe, last_row, outcomes

_MOST_ROWS = 2000


def report(path: PathLike) -> Path:
    """Write a run's `report.html` and `norms.png`, finished or not, and return the page's path."""
    run = load_run(path)
    # While a run goes on, norms.csv is ahead of members.csv.
    latest = run.t[np.maximum(np.isfinite(run.l2_h).sum(axis=1) - 1, 0)]
    run.members.update(outcomes(run), t_final=np.maximum(run.members["t_final"], latest))
    return write_report(run)


def write_report(run: Run) -> Path:
    """Draw the figures and fill in the page."""
    norms = plots.as_png(plots.norms_figure(run))
    with replacing(run.path / "norms.png") as partial:
        partial.write_bytes(norms)
    solved = (run.members["method"] != "free").any()
    columns = {name: column for name, column in run.members.items() if name != "reason"}
    columns |= {name: last_row(run, name) for name in ("l2_h", "l2_m")}
    early = [i for i, status in enumerate(run.status) if status not in ("finished", "running")]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torch_offshell.io.report", "."), autoescape=True
    )
    environment.filters.update(cell=_cell, base64=lambda png: base64.b64encode(png).decode())
    page = environment.get_template("report.html.jinja").render(
        run=run,
        name=run.path.resolve().name,
        counts=Counter(run.status),
        on_floor=int(np.isfinite(run.members["t_floor"]).sum()),
        norms=norms,
        error=plots.as_png(plots.error_figure(run)) if "error" in run.norms else None,
        maps=[(caption, plots.as_png(figure)) for caption, figure in map_figures(run)],
        spectra=plots.as_png(plots.spectra_figure(run)) if run.spectra else b"",
        effort=plots.as_png(plots.effort_figure(run)) if solved else None,
        early=[(i, describe(run, i)) for i in early[:_MOST_ROWS]],
        early_count=len(early),
        header=list(columns),
        rows=list(zip(*(c[:_MOST_ROWS].tolist() for c in columns.values()), strict=True)),
        settings={key: value for key, value in run.settings.items() if key != "table"},
    )
    write_text(run.path / "report.html", page)
    return run.path / "report.html"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.5g}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value[:12])) + (", …" if len(value) > 12 else "")
    return str(value)
