"""The figure of a search."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_offshell.io.report.figures import save


def draw_thresholds(table: dict[str, NDArray[Any]], name: str, path: Path) -> None:
    """Draw the threshold against the parameter with the most values, a curve for each other."""
    counts = {key: len({*table[key].tolist()}) for key in list(table)[:-3]}
    varying = [key for key, count in counts.items() if count > 1]
    numeric = [key for key in varying if table[key].dtype != object]
    along = max(numeric, key=counts.__getitem__, default="method")
    others = [key for key in varying if key != along and (key in numeric or key == "method")]
    rows = range(len(table["threshold"]))
    labels = np.array([", ".join(f"{key} = {table[key][i]}" for key in others) for i in rows])
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label in dict.fromkeys(labels.tolist()):
        own = np.flatnonzero(labels == label)
        own = own[np.argsort(table[along][own])]
        x, y, error = (table[key][own] for key in (along, "threshold", "error"))
        axes.errorbar(x, y, error, fmt="o-", markersize=3, capsize=3, label=label)
    axes.set(xlabel=along, ylabel=f"threshold of {name}")
    if 1 < len({*labels}) <= 12:
        axes.legend()
    save(figure, path)
