"""`report.html`: the whole study on one page, which works offline."""

import base64
import math
from collections import Counter
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np

from torch_offshell.io.error_bars import COLUMNS, DIVERGES, read_error_bars
from torch_offshell.io.files import PathLike, write_text
from torch_offshell.io.reading import load_run
from torch_offshell.io.report import figures
from torch_offshell.io.report.histories import histories_figure
from torch_offshell.io.report.payload import payload, steady_results
from torch_offshell.io.results import Run, describe, last_time, outcomes, swept, untrusted

_MOST_ROWS = 2000


def report(path: PathLike) -> Path:
    """Write a run's `report.html` and `norms.png`, finished or not, and return the page's path."""
    run = load_run(path)
    # While a run goes on, norms.csv is ahead of members.csv.
    run.members.update(outcomes(run), t_final=np.maximum(run.members["t_final"], last_time(run)))
    return write_report(run)


def write_report(run: Run) -> Path:
    """Draw the figures and fill in the page."""
    figures.save(figures.norms_figure(run), run.path / "norms.png")
    if "show" in run.settings and (over := swept(run.parameters)[:2]):
        figures.save(figures.map_figure(run, run.settings["show"], over), run.path / "map.png")
    histories = None
    if run.histories:
        figures.save(histories_figure(run), run.path / "histories.png")
        histories = base64.b64encode((run.path / "histories.png").read_bytes()).decode()
    steady, bars = steady_results(run), read_error_bars(run.path)
    hidden = {"reason", *steady, *(run.parameters.keys() - swept(run.parameters))}
    columns = {name: column for name, column in run.members.items() if name not in hidden}
    explained = [i for i, reason in enumerate(run.members["reason"]) if reason]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torch_offshell.io.report", "."), autoescape=True
    )
    environment.filters["cell"] = _cell
    environment.policies["json.dumps_kwargs"] = {}  # Keeps the columns in their order.
    page = environment.get_template("report.html.jinja").render(
        run=run,
        name=run.path.resolve().name,
        counts=Counter(run.status),
        untrusted=len(untrusted(run)),
        steady=steady,
        histories=histories,
        explained=[(i, describe(run, i)) for i in explained[:_MOST_ROWS]],
        header=list(columns),
        rows=list(zip(*(c[:_MOST_ROWS].tolist() for c in columns.values()), strict=True)),
        bar_header=COLUMNS,
        bars=bars and list(zip(*(bars[c][:_MOST_ROWS].tolist() for c in COLUMNS), strict=True)),
        diverging=int((bars["verdict"] == DIVERGES).sum()) if bars else 0,
        settings={
            key: value for key, value in run.settings.items() if key not in ("table", "functions")
        },
        data=payload(run, bars),
        plotly=_text("plotly", "package_data/plotly.min.js"),
        script=_text(__package__, "report.js"),
    )
    write_text(run.path / "report.html", page)
    return run.path / "report.html"


def _text(package: str, name: str) -> str:
    return resources.files(package).joinpath(name).read_text(encoding="utf-8")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.5g}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value[:12])) + (", …" if len(value) > 12 else "")
    return str(value)
