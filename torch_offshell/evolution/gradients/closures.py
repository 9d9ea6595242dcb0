"""Finding the tensors that a user's functions close over, so that gradients reach them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_offshell.errors import InputError

Result = TypeVar("Result")


class Closures(TorchFunctionMode):
    """Watches the operations of laws and gauge functions.

    At first it notes each tensor that requires a gradient. Once sealed, it hands those operations a
    detached stand-in instead, so that a replayed step's graph ends at the stand-ins.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []
        self.stand_ins: list[Tensor] = []
        self._replaying = self._sealed = False
        self._places: dict[int, int] = {}

    def watch(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Return `function`, run under this watch."""

        def watched(*arguments: Any) -> Result:
            with self:
                return function(*arguments)

        return watched

    def seal(self) -> None:
        """Declare that every such tensor has been seen."""
        self._sealed = True

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """Hand out the stand-ins in this block."""
        self._replaying = True
        try:
            yield
        finally:
            self._replaying = False

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return func(*self._swap(args), **{k: self._swap(v) for k, v in (kwargs or {}).items()})

    def _swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._swap(item) for item in value)
        if not (isinstance(value, Tensor) and value.requires_grad):
            return value
        place = self._places.get(id(value))
        if self._replaying:
            return value if place is None else self.stand_ins[place]
        if place is None:
            if self._sealed:
                raise InputError(
                    "A law or gauge began to use a tensor that requires a gradient after t = 0. "
                    "Use it from the start, if need be multiplied by zero."
                )
            self._places[id(value)] = len(self.tensors)
            self.tensors.append(value)
            self.stand_ins.append(value.detach().requires_grad_())
        return value.detach()
