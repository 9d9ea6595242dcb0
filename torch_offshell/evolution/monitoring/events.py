"""Finding the first time at which each of a run's conditions holds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_offshell.evolution.members import Members
from torch_offshell.evolution.records import Mask
from torch_offshell.numerics.device import Array, to_host
from torch_offshell.numerics.kernels.replay import repeated
from torch_offshell.observables.columns import Columns
from torch_offshell.observables.observable import Probe
from torch_offshell.relativity.stage import Stage

Between = Callable[[Array], Stage]
"""Gives the stage at each member's share of a step."""
_BRACKET = 1e-11
"""The share of a step within which an event is placed."""
_STEEP, _BESIDE_ERROR, _WIDEST = 30, 0.1, 1e-3
"""A margin jumps if it is so many times steeper than over the whole step. Only halving finds a
jump, so that is placed within a share of the step's error, or at worst within the widest share."""


class Events:
    """Watches the conditions of some `columns`, and notes each in `Members.events`."""

    def __init__(self, columns: Columns) -> None:
        self._columns, self._names = columns, [*columns.conditions]

    @repeated
    def _judged(self, stage: Stage) -> Tensor:
        return torch.stack(self._columns.judge(Probe(stage)))

    def _test(self, stage: Stage) -> tuple[Mask, Array]:
        """Return whether each condition holds, and by what margin, as (event, member)."""
        holds, margins = to_host(self._judged(stage)).transpose(1, 0, 2)
        return holds > 0, margins

    def _noted(self, members: Members, name: str, stage: Stage, who: Mask) -> Members:
        wanted = self._columns.with_norms
        values = to_host(torch.stack([*self._columns.measure(Probe(stage), wanted).values()]))
        events = members.events.copy()
        for place in np.flatnonzero(who):
            row = dict(zip(wanted, values[:, place].tolist(), strict=True))
            events[place] = events[place] | {name: {"t": float(stage.times[place]), **row}}
        return replace(members, events=events)

    def at_start(self, members: Members, stage: Stage) -> Members:
        """Return the members with the events that hold on their first slices."""
        for name, holds in zip(self._names, self._test(stage)[0], strict=True):
            members = self._noted(members, name, stage, holds) if holds.any() else members
        return members

    def in_step(
        self,
        members: Members,
        accepted: Mask,
        holds: Mask,
        between: Between,
        inner: Sequence[Array],
        error: Array,
    ) -> Members:
        """Return them with the events of a step, at whose end some conditions hold.

        The `inner` shares of it are looked at too.
        """
        waiting = accepted & [[name not in own for own in members.events] for name in self._names]
        first = np.where(waiting & holds, 1.0, np.inf)
        for shares in inner:
            first = np.where(
                waiting & self._test(between(shares))[0], np.fmin(first, shares), first
            )
        for index in np.flatnonzero(np.isfinite(first).any(axis=1)).tolist():
            who = np.isfinite(first[index])
            shares = self._located(index, between, np.where(who, first[index], 0), error)
            members = self._noted(members, self._names[index], between(shares), who)
        return members

    def _located(self, index: int, between: Between, high: Array, error: Array) -> Array:
        """Return a share at which the event has just begun to hold, by the Illinois method."""
        low, moved = np.zeros_like(high), np.zeros_like(high)
        at_low, at_high = (self._test(between(share))[1][index] for share in (low, high))
        slope, least = (at_high - at_low) / high, np.full_like(high, _BRACKET)
        for_jumps = np.clip(_BESIDE_ERROR * error, _BRACKET, _WIDEST)
        widths = [np.full_like(high, np.inf)] * 3
        while (is_open := (width := high - low) > least).any():
            part = at_low / (at_low - at_high)
            is_sane = (part > 0) & (part < 1) & (2 * width < widths[-3])
            guess = low + width * np.where(is_sane, part, 0.5)
            guess = np.where(is_open, guess.clip(low + least / 2, high - least / 2), high)
            holds, margin = (each[index] for each in self._test(between(guess)))
            falls, rises = is_open & holds, is_open & ~holds
            at_low = np.where(rises, margin, np.where(moved < 0, at_low / 2, at_low))
            at_high = np.where(falls, margin, np.where(moved > 0, at_high / 2, at_high))
            low, high = np.where(rises, guess, low), np.where(falls, guess, high)
            jumps = margin > _STEEP * slope * (high - low)
            least = np.where(falls, np.where(jumps, for_jumps, _BRACKET), least)
            moved, widths = np.where(rises, 1.0, -1.0), [*widths[-2:], width]
        return high


def end_times(members: Members) -> Array:
    """Return the time at which each meets `until`, or infinity."""
    return np.array([own["until"]["t"] if "until" in own else np.inf for own in members.events])


def event_table(parts: Sequence[Members], observables: Sequence[str]) -> dict[str, NDArray[Any]]:
    """Return the columns of `events.csv`, in the order of members and time."""
    rows = sorted(
        (int(member), values["t"], name, [values[key] for key in observables])
        for members in parts
        for member, own in zip(members.index, members.events, strict=True)
        for name, values in own.items()
    )
    values = np.array([row[3] for row in rows]).reshape(len(rows), len(observables))
    return {
        "member": np.array([row[0] for row in rows], dtype=np.int64),
        "event": np.array([row[2] for row in rows], dtype=object),
        "t": np.array([row[1] for row in rows]),
        **dict(zip(observables, values.T, strict=True)),
    }
