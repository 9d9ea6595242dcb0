"""The one remedy for the overhead of small grids: recording a function, and replaying it.

On a tiny grid nearly all the time goes to Python, to views and to allocation. A replay keeps every
tensor where it was, so it skips all three, and gives the same bits. A function that reads a value
on the host cannot be replayed. The recorder notices that, and the function is then simply called.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_offshell.numerics.kernels import tape

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_WORTH_RECORDING = 12
"""Recording a function costs as much as this many calls. They also fill its caches."""
_MOST_RECORDINGS = 24
_ALLOCATIONS = ("empty", "new_empty", "empty_like", "_unsafe_view")
_READS = {"tolist", "numpy", "item", "__array__", "__bool__", "__int__", "__float__", "__index__"}


class Carrier(NamedTuple):
    """How an object that holds changing tensors is taken apart, and put together around others."""

    parts: Callable[[Any], tuple[Hashable, Sequence[Tensor]]]
    rebuilt: Callable[..., Any]


CARRIERS: dict[type, Carrier] = {
    Tensor: Carrier(lambda tensor: (None, [tensor]), lambda _, tensor: tensor)
}


class _Recording:
    def __init__(self) -> None:
        self.calls, self.is_possible = 0, True
        self.recorded: list[tape.Operation] = []
        self.operations: list[Callable[[], object]] = []
        self.kept: list[object] = []
        self.inputs: list[Tensor] = []
        self.result: Any = None


Recordings = dict[Hashable, _Recording]
_RECORDINGS: ContextVar[Recordings | None] = ContextVar("recordings", default=None)
_CURRENT: ContextVar[_Recording | None] = ContextVar("current", default=None)


@contextmanager
def replaying(recordings: Recordings | None) -> Iterator[None]:
    """Let this block's `repeated` functions be recorded in this store, or with None not at all."""
    token = _RECORDINGS.set(recordings)
    try:
        yield
    finally:
        _RECORDINGS.reset(token)


def is_recording() -> bool:
    """Whether a function is being recorded."""
    return _CURRENT.get() is not None


def run_native(call: Callable[[], object], *memory: object) -> None:
    """Run compiled code, which writes to this memory behind PyTorch's back."""
    if recording := _CURRENT.get():
        recording.recorded.append(call)
        recording.kept.append(memory)
    call()


class Prepared:
    """An object of tensors that a `repeated` function returns.

    It is valid until that function's next call, which refreshes its tensors. Its own methods may be
    `repeated` in turn.
    """

    is_refreshed: bool

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """Note whether it is made by a recording. Any other is used too briefly to be worth one."""
        made = super().__new__(cls)
        made.is_refreshed = is_recording()
        return made


def repeated(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that is called at every stage, and that keeps no state.

    Its arguments are tensors, `CARRIERS` of them, or hashable constants.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        recordings, owner = _RECORDINGS.get(), arguments[0]
        if recordings is None or is_recording() or not getattr(owner, "is_refreshed", True):
            return function(*arguments)  # type: ignore[call-arg]
        key: list[Hashable] = [function]
        tensors: list[Tensor] = []
        for each in arguments:
            carrier = CARRIERS.get(type(each))
            identity, own = carrier.parts(each) if carrier else (each, ())
            key += [identity, *[tensor.shape for tensor in own]]
            tensors += own
        if (recording := recordings.get(tuple(key))) is None:
            if len(recordings) >= _MOST_RECORDINGS:
                recordings.clear()
            recording = recordings[tuple(key)] = _Recording()
        recording.calls += 1
        if recording.calls <= _WORTH_RECORDING or not recording.is_possible:
            return function(*arguments)  # type: ignore[call-arg]
        if recording.calls == _WORTH_RECORDING + 1:
            _record_(recording, function, arguments, tensors)
            if not recording.is_possible:
                recording.operations, recording.kept, recording.result = [], [], None
                return function(*arguments)
        else:
            for kept, tensor in zip(recording.inputs, tensors, strict=True):
                kept.copy_(tensor)
            for operation in recording.operations:
                operation()
        return _copied(recording.result)

    return call  # type: ignore[return-value]


def _copied(result: Any) -> Any:
    if isinstance(result, Tensor):
        return result.clone()
    if isinstance(result, tuple | list):
        return getattr(type(result), "_make", type(result))(map(_copied, result))
    return result


def _record_(
    recording: _Recording,
    function: Callable[..., Any],
    arguments: Sequence[Any],
    tensors: list[Tensor],
) -> None:
    recording.inputs = [tensor.clone() for tensor in tensors]
    inputs, own = iter(recording.inputs), []
    for each in arguments:
        if carrier := CARRIERS.get(type(each)):
            each = carrier.rebuilt(each, *[next(inputs) for _ in carrier.parts(each)[1]])
        own.append(each)
    token = _CURRENT.set(recording)
    try:
        with _ReadWatcher(recording), _Recorder(recording):
            recording.result = function(*own)
    finally:
        _CURRENT.reset(token)
    recording.operations, recording.recorded = tape.joined(recording.recorded, recording.kept), []


class _ReadWatcher(TorchFunctionMode):
    def __init__(self, recording: _Recording) -> None:
        super().__init__()
        self._recording = recording

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._recording.is_possible &= getattr(function, "__name__", "") not in _READS
        return function(*args, **kwargs or {})


class _Recorder(TorchDispatchMode):
    def __init__(self, recording: _Recording) -> None:
        super().__init__()
        self._recording = recording

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, recording, name = kwargs or {}, self._recording, function.overloadpacket.__name__
        with self:  # A composite, such as reshape, may be a view or a copy.
            result = function.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        result = function(*args, **kwargs)
        has_mask = name == "index" and any(i is not None and i.dtype is torch.bool for i in args[1])
        changes_shape = torch.Tag.dynamic_output_shape in function.tags and name != "index"
        if has_mask or changes_shape or torch.Tag.data_dependent_output in function.tags:
            recording.is_possible = False
        elif found := tape.entries(name, result, args, kwargs):
            recording.recorded += found
        elif function._schema.is_mutable:
            recording.recorded.append(partial(getattr(Tensor, name, function), *args, **kwargs))
        elif name == "lift_fresh":  # A constant from the host, which may be changed in place.
            recording.recorded.append(partial(result.copy_, result.clone()))
        elif not (function.is_view or name in _ALLOCATIONS):
            recording.recorded.append(_into(result, name, partial(function, *args, **kwargs)))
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
