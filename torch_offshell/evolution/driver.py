"""Taking batches through their legs, on one grid or on grids of their own."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch

from torch_offshell.evolution import loop
from torch_offshell.evolution.assembly import Recipe
from torch_offshell.evolution.batch import Batch, Table
from torch_offshell.evolution.mixed_grids import SHAPE_COLUMNS
from torch_offshell.evolution.projection import solve_members
from torch_offshell.evolution.regridding import Regridding
from torch_offshell.evolution.stepper import Stepper
from torch_offshell.numerics.device import Array
from torch_offshell.numerics.spectral.grid import Shape, as_shape
from torch_offshell.relativity.layout import State
from torch_offshell.relativity.part import RUNNING, UNSOLVED
from torch_offshell.relativity.scales import Scales
from torch_offshell.relativity.slices.slice import to_state, unchecked_slice
from torch_offshell.relativity.stage import Stage


@dataclass(frozen=True)
class Driver:
    """A recipe with its report times. If it `projects`, the constraints are solved at the start."""

    recipe: Recipe
    times: Array
    fused: bool = False
    projects: bool = False
    removes_momentum: bool = False
    _steppers: dict[Shape, Stepper] = field(default_factory=dict)

    def stepper(self, shape: Shape | tuple[int, ...]) -> Stepper:
        """Return the equations on a grid."""
        key = as_shape(shape[-3:])
        if key not in self._steppers:
            self._steppers[key] = self.recipe.stepper(key, self.times, self.fused)
        return self._steppers[key]

    def columns(self, shape: Shape) -> tuple[str, ...]:
        """Return what is recorded."""
        return self.stepper(shape).columns + (SHAPE_COLUMNS if self.recipe.chooser else ())

    @torch.no_grad()
    def first_shapes(self, stage: Stage) -> list[Shape]:
        """Return the grid on which each of these members should start."""
        chooser, may_flatten = self.recipe.chooser, self.recipe.keeps_symmetry
        assert chooser, "The grid is to be chosen."
        each = zip(
            stage.packed.unbind(1),
            Scales(stage, chooser.accuracy).variations.unbind(1),
            strict=True,
        )
        return [chooser.first_shape(fields, scales, may_flatten) for fields, scales in each]

    def advance(
        self, batch: Batch, stop: int, count: Callable[[int], None] = lambda member_steps: None
    ) -> tuple[Batch, Table]:
        """Do a leg, telling `count` how many members reach report times as they do."""
        if chooser := self.recipe.chooser:
            leg = Regridding(batch, stop, chooser, self.recipe.imposes_law, count)
            return leg.run(lambda part, *rest: loop.advance_under_review(*self._ready(part), *rest))
        return loop.advance(
            *self._ready(batch), stop, lambda step: count(int((step.row >= 0).sum()))
        )

    def _ready(self, batch: Batch) -> tuple[Stepper, Batch]:
        """Return the equations on a batch's one grid, and the batch as it is to be evolved."""
        stepper = self.stepper(batch.state.shape)
        is_guess = batch.step < 0 and self.projects
        return stepper, self._projected(batch, stepper) if is_guess else batch

    def _projected(self, batch: Batch, stepper: Stepper) -> Batch:
        system, total = stepper.system, self.recipe.size
        own = {k: v.expand(total)[batch.members] for k, v in system.matter.values.items()}
        kept = stepper.cleaned(batch.state)
        arrays = State(system.layout, kept).to_arrays()
        data = unchecked_slice(arrays, system.grid.box, system.matter.with_values(own))
        result, failed = solve_members(data, self.recipe.filter, self.removes_momentum)
        status = tuple(UNSOLVED if has_failed else RUNNING for has_failed in failed)
        state = system.start(to_state(result.slice)) + (batch.state - kept)
        return replace(batch, state=state, status=status, reason=result.reason)
