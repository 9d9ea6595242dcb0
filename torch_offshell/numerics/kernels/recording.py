"""Capturing a function as the list of its operations, as a CUDA graph would, but on the CPU.

On a tiny grid nearly all the time goes to Python, to views and to allocation. A replay keeps every
tensor where it was, so it skips all three, and gives the same bits.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

Result = TypeVar("Result")
Log = list[Callable[[], object]]

_LOG: ContextVar[Log | None] = ContextVar("log", default=None)
_ALLOCATIONS = ("empty", "new_empty", "empty_like", "_unsafe_view")
_PLAIN_CALLS = 2
"""These compile what is needed and fill the caches, and spare recording what is used only once."""


def is_recording() -> bool:
    """Whether a function is being captured."""
    return _LOG.get() is not None


def recordable(function: Callable[..., None]) -> Callable[..., None]:
    """Make a compiled routine, which writes to its arguments behind PyTorch's back, replayable."""

    def call(*arguments: Any) -> None:
        if (log := _LOG.get()) is not None:
            log.append(partial(function, *arguments))
        function(*arguments)

    return call


class Recording(Generic[Result]):
    """A function of tensors that always have the same shapes.

    It must not branch on their values, read them on the host, or depend on anything else that
    changes. Each call returns the same objects, whose tensors the next call overwrites.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function, self._calls = function, 0
        self._log: Log = []

    def __call__(self, *tensors: Tensor) -> Result:
        """Run, record or replay."""
        self._calls += 1
        if self._calls <= _PLAIN_CALLS:
            return self._function(*tensors)
        if self._calls == _PLAIN_CALLS + 1:
            self._inputs = [tensor.clone() for tensor in tensors]
            token = _LOG.set(self._log)
            try:
                with _Recorder(self._log):
                    self._result = self._function(*self._inputs)
            finally:
                _LOG.reset(token)
            return self._result
        for kept, tensor in zip(self._inputs, tensors, strict=True):
            kept.copy_(tensor)
        for operation in self._log:
            operation()
        return self._result


class _Recorder(TorchDispatchMode):
    def __init__(self, log: Log) -> None:
        super().__init__()
        self._log = log

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with self:  # A composite, such as reshape, may be a view or a copy.
            result = function.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        count, name = len(self._log), function.overloadpacket.__name__
        with _disable_current_modes():
            result = function(*args, **kwargs)
            if len(self._log) > count:  # It has recorded itself, but not kept its tensors alive.
                self._log[-1].__dict__["tensors"] = args
            elif function._schema.is_mutable:
                self._log.append(partial(getattr(Tensor, name, function), *args, **kwargs))
            elif not (function.is_view or name in _ALLOCATIONS):
                self._log.append(_into(result, name, partial(function, *args, **kwargs)))
        return result


def _into(result: Any, name: str, compute: partial[Any]) -> Callable[[], object]:
    """Return a call that computes the same again into `result`, directly if PyTorch has one."""
    if name in ("new_zeros", "zeros_like"):
        return partial(Tensor.zero_, result)
    if name == "clone":
        return partial(result.copy_, compute.args[0])
    try:
        direct = partial(getattr(torch, name), *compute.args, **compute.keywords, out=result)
        direct()
    except (AttributeError, TypeError, RuntimeError):
        return partial(_refresh, result, compute)
    return direct


def _refresh(result: Any, compute: Callable[[], Any]) -> None:
    if isinstance(result, Tensor):
        result.copy_(compute())
    elif isinstance(result, tuple | list):
        for kept, new in zip(result, compute(), strict=True):
            kept.copy_(new)
