"""A recording that is placed in memory, and can be run.

Each block of memory that it uses is of one of three kinds.

- An argument or a result is wherever the present call has it, so none is copied.
- An intermediate gets a place in a scratch block, which another takes once it has been read. So it
  is still in the cache.
- A constant, and whatever else an object still holds after the recording, stays where it is.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.kernels.notes import Block, Notes, View
from torch_offshell.numerics.kernels.tape import leaves, runner

_ALIGNMENT = 64
_SCRATCH, _FIXED = 0, -1
"""The bases of addresses are the scratch, the arguments, the results, and last of all zero."""
Builder = Callable[[list[Tensor]], Any]


@dataclass
class Scratch:
    """The memory that some programs share for their intermediates. One runs at a time."""

    values: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.uint8, device="cpu"))


def span(tensor: Tensor) -> Tensor:
    """Return a flat view of all the memory from a tensor's first value to its last."""
    pairs = zip(tensor.shape, tensor.stride(), strict=True)
    return tensor.as_strided([tensor.numel() and 1 + sum((n - 1) * s for n, s in pairs)], [1])


def is_held(views: Any) -> bool:
    """Whether an object holds the memory of any of these."""
    return any(view.block.storage() is not None for view in leaves([views], View))


class Program:
    """Does what was noted again for other inputs.

    `results` are nested lists and tuples of views and of constants. The recording's own tensors
    must have been dropped, so that `held` has only the blocks that stay where they are.
    """

    def __init__(self, notes: Notes, results: Any, scratch: Scratch) -> None:
        self.held = {b: storage for b in notes.blocks if (storage := b.storage()) is not None}
        self._scratch, self._copies, bases = scratch, [], {}
        for place, view in enumerate(notes.inputs):
            if view.block in self.held:
                self._copies.append((place, span(self._in_place(view))))
            else:
                bases[view.block] = 1 + place
        self._allocations: list[Callable[[], Tensor]] = []
        self._whole: set[Block] = set()
        views = [view for view in leaves([results], View) if view.block not in self.held]
        counts = Counter(view.block for view in views)
        for view in views:
            if view.block not in bases:
                bases[view.block] = 1 + len(notes.inputs) + len(self._allocations)
                self._allocations.append(self._allocation(view, counts[view.block] == 1))
        starts = _packed([b for b in notes.blocks if b not in bases and b not in self.held])
        self._size = max((start + block.size for block, start in starts.items()), default=0)
        self._where = {block: (base, 0) for block, base in bases.items()}
        self._where |= {block: (_SCRATCH, start) for block, start in starts.items()}
        self._where |= {block: (_FIXED, own.data_ptr()) for block, own in self.held.items()}
        self._results = self._builder(results)
        self._link(notes)

    def _in_place(self, view: View) -> Tensor:
        return view.set_(view.empty(), self.held[view.block])

    def _allocation(self, view: View, is_alone: bool) -> Callable[[], Tensor]:
        count = view.block.size // view.dtype.itemsize
        if is_alone and view.shape.numel() == count and 0 not in view.strides:
            self._whole.add(view.block)
            return partial(view.empty().new_empty_strided, view.shape, view.strides)
        return partial(view.empty().new_empty, (count,))

    def _builder(self, value: Any) -> Builder:
        """Return the function that makes a result from the tensors of the bases."""
        if isinstance(value, list | tuple) and value:
            kind, parts = getattr(type(value), "_make", type(value)), [*map(self._builder, value)]
            return lambda bases: kind([part(bases) for part in parts])
        if not isinstance(value, View):
            return lambda _: value
        base = self._where[value.block][0]
        if base == _FIXED:
            tensor = self._in_place(value)
            return lambda _: tensor.clone()
        if value.block in self._whole:
            return lambda bases: bases[base]
        empty = value.empty()
        return lambda bases: value.set_(empty.new_empty((0,)), *_start(bases[base]))

    def _link(self, notes: Notes) -> None:
        rows = [(place, *self._where[block], offset) for place, block, offset in notes.addresses]
        self._places, self._of_places, starts, offsets = (
            np.array(rows, np.int64).reshape(-1, 4).T.copy()
        )
        self._offsets, self._words = starts + offsets, np.array(notes.words, np.int64)
        self._aliases: dict[int, list[tuple[Tensor, View, int]]] = {}
        for alias, view in notes.aliases:
            base, start = self._where[view.block]
            if base == _FIXED:
                view.set_(alias, self.held[view.block])
            else:
                self._aliases.setdefault(base, []).append((alias, view, start))
        first = self._words.ctypes.data
        self._steps = [
            partial(runner(), first + 8 * x) if isinstance(x, int) else x for x in notes.steps
        ]
        self._addresses = [-1] * (2 + len(notes.inputs) + len(self._allocations))

    def __call__(self, inputs: list[Tensor]) -> Any:
        """Return the results."""
        if self._scratch.values.numel() < self._size:
            self._scratch.values = self._scratch.values.new_empty(self._size)
        for place, kept in self._copies:
            kept.copy_(inputs[place].as_strided(kept.shape, (1,)))
        bases = [self._scratch.values, *inputs, *[make() for make in self._allocations]]
        addresses = [*[each.data_ptr() for each in bases], 0]
        for base, aliases in self._aliases.items():
            if addresses[base] != self._addresses[base]:
                storage, ahead = _start(bases[base])
                for alias, view, start in aliases:
                    view.set_(alias, storage, ahead + start)
        self._addresses = addresses
        self._words[self._places] = np.array(addresses)[self._of_places] + self._offsets
        for step in self._steps:
            step()
        return self._results(bases)


def _start(tensor: Tensor) -> tuple[torch.UntypedStorage, int]:
    return tensor.untyped_storage(), int(tensor.storage_offset()) * tensor.itemsize


def _packed(blocks: list[Block]) -> dict[Block, int]:
    """Give each block, in the order of first use, the lowest place that is free in its time."""
    starts: dict[Block, int] = {}
    live: list[Block] = []
    for block in blocks:
        live, start = sorted((b for b in live if b.last >= block.first), key=starts.__getitem__), 0
        for other in live:
            if start + block.size <= starts[other]:
                break
            start = max(start, -(-(starts[other] + other.size) // _ALIGNMENT) * _ALIGNMENT)
        starts[block] = start
        live.append(block)
    return starts
