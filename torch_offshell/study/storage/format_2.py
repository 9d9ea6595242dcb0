"""Reading a checkpoint of format 2, which kept each member's state in one flat table."""

import logging
from typing import Any

import numpy as np

from torch_offshell.evolution.members import MOST_ALARMS

_FIRST = ("violation", "least_det", "k_squared", "curvature", "volume")


def _members(stored: dict[str, Any]) -> dict[str, Any]:
    memory = {name: np.array(column) for name, column in stored["memory"].items()}
    count = len(stored["members"])
    lists = {name: stored[name] for name in ("t", "status", "reason")}
    lists |= {"index": stored["members"], "report": [stored["step"]] * count}
    lists |= {
        name: memory[name] for name in ("next_step", "step_error", "is_flat") if name in memory
    }
    lists["first"] = {name: memory[name] for name in _FIRST if name in memory}
    if "pace" in memory:
        alarms = np.zeros((count, MOST_ALARMS))
        alarms[:, 0] = memory.get("alarm fluid", 0)
        lists["first"] |= {"step_rate": memory["pace"], "alarms": alarms}
    groups = {
        "shape": (["nx", "ny", "nz"], (3,)),
        "tails": ([f"{pair} {axis}" for axis in "xyz" for pair in ("top", "below")], (3, 2)),
        "first_parts": ([f"first {p}_{w}" for w in "hm" for p in ("inside", "outside")], (2, 2)),
    }
    for group, (names, shape) in groups.items():
        if names[0] in memory:
            lists[group] = np.stack([memory[name] for name in names], axis=1).reshape(-1, *shape)
    return lists


def migrate(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the manifest as format 3 has it."""
    study, batches = manifest["study"], manifest["batches"]
    was_solved = any(any(each["memory"].get("began_solved", ())) for each in batches)
    is_corrected = {"discrete", "projected"} & {
        *study.get("table", {}).get("method", study["method"])
    }
    if was_solved and is_corrected and study.get("correction") == "every-mode":
        logging.getLogger("torch_offshell").warning(
            "Release 0.2 added an expansion's dilution to this run's law, because its data was "
            "solved. Any further steps follow the law %s to the letter.",
            study["law"],
        )

    def batch(stored: dict[str, Any]) -> dict[str, Any]:
        return stored | {"members": _members(stored)}

    return manifest | {
        "batches": [batch(stored) for stored in batches],
        "before_last": {chunk: batch(stored) for chunk, stored in manifest["before_last"].items()},
        "compiles": manifest.get("fused"),
    }
