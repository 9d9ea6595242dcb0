"""Telling the operator of `lines.py` what to do: a transform as passes over each field."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_offshell.numerics.domain.native.lines import own_pass, transform_lines
from torch_offshell.numerics.domain.native.splits import Places, Split
from torch_offshell.numerics.kernels.kernel import compiling_choice
from torch_offshell.numerics.kernels.printing import LANES
from torch_offshell.numerics.limits import usable_cores

_LONGEST = 128
"""The most values in a line, as in lines.cpp."""

_HEADER, _PASS_SIZE, _OVERRUN = 5, 24, 24
_CACHED = 2000, 30_000
"""Fetching ahead pays on larger fields than the first, or between scratch fields the second."""
_LEAST_FOR_OWN_CODE = 1000
"""On a field of fewer values the passes take too small a share of a step to repay compiling."""


class Lines(NamedTuple):
    """Where lines lie in a field: a `step` apart from the `start`, with values at these `places`.

    `block` counts blocks of all the fields, except that -1 and -2 are scratch fields.
    """

    step: int
    places: Places
    block: int = 0
    start: int = 0

    @classmethod
    def plain(cls, length: int, columns: int) -> "Lines":
        """Return the lines of a contiguous field (count, length, columns)."""
        return cls(length * columns, np.arange(length) * columns)


class Pass(NamedTuple):
    """A matrix along so many `lines` of a field, each with so many neighbouring `columns`.

    Attributes:
        centres: The matrix ignores a constant, so the line's first value is taken off. A uniform
            line then gives exactly zero.
        minus: A block that is subtracted from the source's.
    """

    split: Split
    lines: int
    columns: int
    source: Lines
    target: Lines
    centres: bool = False
    adds: bool = False
    minus: int | None = None

    @classmethod
    def along(cls, split: Split, shape: Sequence[int], axis: int) -> "Pass":
        """Return the pass along an axis of contiguous fields."""
        count, columns = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        source, target = (Lines.plain(n, columns) for n in (shape[axis], int(split.rows.max()) + 1))
        return cls(split, count, columns, source, target)

    def between(self, source: int, target: int) -> "Pass":
        """Return the same pass from one block to another."""
        return self._replace(
            source=self.source._replace(block=source), target=self.target._replace(block=target)
        )

    def extent(self, lines: Lines) -> int:
        """Return the size of the field that holds its `source` or its `target`."""
        return lines.start + (self.lines - 1) * lines.step + int(lines.places.max()) + self.columns


def _described(each: Pass) -> tuple[list[int], dict[str, Iterable[int]]]:
    """Return a pass's form in the table, and the macros that give `lines.cpp` code for it alone."""
    split, sides = each.split, (each.source.places, each.target.places)
    form = [*split.blocks.shape[1:], split.folds, split.swaps, split.unfolds, each.centres]
    size, is_inner = each.extent(each.source), max(each.source.block, each.target.block) < 0
    is_far = size > _CACHED[is_inner]
    form += [each.minus is not None, each.adds, is_far]
    if each.columns > 1 or any(places.max() >= len(places) for places in sides):
        # Only what is left over by the widest vectors matters, so other grids share the code.
        return form, {"FORM": form, "COLUMNS": [min(each.columns, LANES + each.columns % LANES)]}
    reads, writes = sides[0][split.columns].T.ravel(), sides[1][split.rows].T.ravel()
    return form, {"FORM": form, "LENGTHS": [*map(len, sides)], "READS": reads, "WRITES": writes}


class LineTransform:
    """Some passes over each field. The source has so many `blocks`, by default those they read."""

    def __init__(self, passes: Sequence[Pass], blocks: int = 0) -> None:
        matrices, places, rows = [], [], []
        matrix_at, places_at = 0, _HEADER + _PASS_SIZE * len(passes)
        sizes, self._macros = [0, 0, 0], []
        for each in passes:
            split, (form, macros) = each.split, _described(each)
            sides = (each.source, split.columns), (each.target, split.rows)
            for side, (lines, used) in enumerate(sides):
                assert len(lines.places) <= _LONGEST, "Longer axes take the FFT."
                rows += [lines.block, lines.start, lines.step, len(lines.places), places_at]
                places.append(lines.places[used].T.ravel())
                places_at += used.size
                where = 2 if lines.block < 0 else side
                sizes[where] = max(sizes[where], each.extent(lines))
            minus = 0 if each.minus is None else each.minus - each.source.block
            rows += [*form, matrix_at, each.lines, each.columns * ("COLUMNS" in macros), minus, 0]
            self._macros.append(macros if each.lines * each.columns > 1 else {})
            matrices.append(split.blocks.transpose(2, 1, 0).ravel())
            matrix_at += split.blocks.size
        self._matrices = torch.from_numpy(np.concatenate([*matrices, np.zeros(_OVERRUN)]))
        self._words = np.concatenate([[len(passes), *sizes, max(sizes), *rows], *places])
        self._table, self.size = torch.from_numpy(self._words), sizes[1]
        self._source_size = sizes[0] * (blocks or 1 + max(each.source.block for each in passes))
        self._target_size = sizes[1] * (1 + max(each.target.block for each in passes))
        self._choices = set() if sizes[0] < _LEAST_FOR_OWN_CODE else {"auto", "on"}

    def _find_own_code(self, builds: bool) -> None:
        with ThreadPoolExecutor(usable_cores()) as pool:
            found = list(pool.map(lambda each: own_pass(each, builds) if each else 0, self._macros))
        self._words[_HEADER + _PASS_SIZE - 1 :: _PASS_SIZE][: len(found)] = found

    def into_(self, target: Tensor, source: Tensor, columns: int = 1) -> Tensor:
        """Write to the contiguous `target`, and return it.

        The source's fields form a table of so many `columns`, which the target gets transposed.
        """
        fields = source.numel() // self._source_size
        if target.numel() < fields * self._target_size or not target.is_contiguous():
            raise ValueError(f"A target {tuple(target.shape)} cannot hold {tuple(source.shape)}.")
        if (choice := compiling_choice()) in self._choices:
            self._choices -= {"auto", choice}
            self._find_own_code(builds=choice == "on")
        transform_lines((target, source.contiguous(), self._matrices, self._table), fields, columns)
        return target


def chained(passes: Sequence[Pass]) -> list[Pass]:
    """Return the passes such that each takes the result of the last."""
    blocks = [0, *(-1 - index % 2 for index in range(len(passes) - 1)), 0]
    return list(map(Pass.between, passes, blocks, blocks[1:]))
