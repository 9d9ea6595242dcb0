"""Noting what a function does to tensors. This and `repeats.py` use PyTorch's internals."""

import logging
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_offshell.numerics.kernels.notes import Notes
from torch_offshell.numerics.kernels.program import Program, Scratch, span
from torch_offshell.numerics.kernels.repeats import repeats
from torch_offshell.numerics.kernels.tape import Call, mapped, runner

_TESTED_TORCH = "2.13"
_READS = {"tolist", "numpy", "item", "__array__", "__bool__", "__int__", "__float__", "__index__"}


_NOTES: ContextVar[Notes | None] = ContextVar("notes", default=None)


def is_recording() -> bool:
    """Whether a function is being recorded."""
    return _NOTES.get() is not None


def run_native(call: Call) -> None:
    """Run compiled code. A recording takes the call as it is."""
    if notes := _NOTES.get():
        notes.add(call)
    call.run()


def noted(function: Callable[..., Any], inputs: Sequence[Tensor]) -> tuple[Notes, Any, Any]:
    """Call a function with copies of the inputs. Return the notes, and its results twice.

    The first are views into the notes, and the second copies, so neither holds the memory.
    """
    copies = [*map(_copy, inputs)]
    token = _NOTES.set(notes := Notes(copies))
    try:
        with _ReadWatcher(), _recorder()():
            results = function(*copies)
    finally:
        _NOTES.reset(token)
    return notes, mapped(notes.view, results), mapped(_copy, results)


def _copy(tensor: Tensor) -> Tensor:
    return span(tensor).clone().as_strided(tensor.shape, tensor.stride())


class _ReadWatcher(TorchFunctionMode):
    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "") in _READS and (notes := _NOTES.get()):
            notes.is_possible = False
        return function(*args, **kwargs or {})


def _depends_on_values(function: Any, args: Any) -> bool:
    if function.overloadpacket.__name__ == "index":
        return any(index is not None and index.dtype is torch.bool for index in args[1])
    return bool(
        {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & {*function.tags}
    )


@cache
def _recorder() -> Any:
    from torch.utils._python_dispatch import TorchDispatchMode

    primitives: set[object] = set()

    class Recorder(TorchDispatchMode):
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # To skip it, PyTorch would import it, which takes over a second.

        def __torch_dispatch__(
            self, function: Any, _: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            kwargs, notes = kwargs or {}, _NOTES.get()
            if notes is None or not notes.is_possible:
                return function(*args, **kwargs)
            if function not in primitives:
                with self:  # A composite, such as reshape, may be a view or a copy.
                    result = function.decompose(*args, **kwargs)
                if result is not NotImplemented:
                    return result
                primitives.add(function)
            result = function(*args, **kwargs)
            notes.is_possible &= function.is_view or not _depends_on_values(function, args)
            for operation in repeats(function, result, args, kwargs):
                notes.add(operation)
            return result

    return Recorder


def is_tested_torch() -> bool:
    """Whether the tests have been run with this release of PyTorch."""
    return torch.__version__.startswith(f"{_TESTED_TORCH}.")


@cache
def can_record() -> bool:
    """Whether a trial replay gives the right result with this release of PyTorch."""

    def trial(x: torch.Tensor) -> torch.Tensor:
        return torch.cat([x.T.reshape(-1), x.exp().mean(1)]).addcmul_(x[0, 0], x[1, 1]).amax(0) + x

    if not runner():
        return False
    try:
        x = torch.arange(4, dtype=torch.float64, device="cpu").view(2, 2)
        notes, views, _ = noted(trial, [x.sin()])
        if notes.is_possible and torch.equal(Program(notes, views, Scratch())([x]), trial(x)):
            if not is_tested_torch():
                logging.getLogger("torch_offshell").warning(
                    "This was tested with PyTorch %s, but you have %s. Run offshell doctor once.",
                    _TESTED_TORCH,
                    torch.__version__,
                )
            return True
    except (ImportError, AttributeError, TypeError, RuntimeError):
        pass
    logging.getLogger("torch_offshell").warning(
        "With PyTorch %s no step can be replayed, so small grids run more slowly.",
        torch.__version__,
    )
    return False
