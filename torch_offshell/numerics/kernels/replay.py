"""The one remedy for the overhead of small grids: recording a function, and replaying it.

On a tiny grid nearly all the time goes to Python, to views and to allocation. A replay keeps every
tensor where it was, so it skips all three, and gives the same bits. A function that reads a value
on the host cannot be replayed. The recorder notices that, and the function is then simply called.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

from torch import Tensor

from torch_offshell.numerics.kernels.recorder import can_record, is_recording, noting, run_calls
from torch_offshell.numerics.kernels.tape import joined

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_WORTH_RECORDING = 6
"""Recording a function costs as much as this many calls. They also fill its caches."""
_MOST_RECORDINGS = 32


class Carrier(NamedTuple):
    """How an object that holds changing tensors is taken apart, and put together around others."""

    parts: Callable[[Any], tuple[Hashable, Sequence[Tensor]]]
    rebuilt: Callable[..., Any]


CARRIERS: dict[type, Carrier] = {
    Tensor: Carrier(lambda tensor: (None, [tensor]), lambda _, tensor: tensor)
}


class _Recording:
    def __init__(self) -> None:
        self.calls = 0
        self.operations: list[Callable[[], object]] | None = None
        self.inputs: list[Tensor] = []
        self.result: Any = None


Recordings = dict[Hashable, _Recording]
_RECORDINGS: ContextVar[Recordings | None] = ContextVar("recordings", default=None)


@contextmanager
def replaying(recordings: Recordings | None) -> Iterator[None]:
    """Let this block's `repeated` functions be recorded in this store, or with None not at all."""
    token = _RECORDINGS.set(recordings)
    try:
        yield
    finally:
        _RECORDINGS.reset(token)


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

    Its arguments are tensors, `CARRIERS` of them, or hashable constants. It may call others.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        recordings, owner = _RECORDINGS.get(), arguments[0]
        if recordings is None or not getattr(owner, "is_refreshed", True):
            return function(*arguments)  # type: ignore[call-arg]
        key: list[Hashable] = [function]
        tensors: list[Tensor] = []
        for each in arguments:
            carrier = CARRIERS.get(type(each))
            identity, own = carrier.parts(each) if carrier else (each, ())
            key += [identity, *[tensor.shape for tensor in own]]
            tensors += own
        recording = recordings.get(tuple(key))
        if recording and recording.operations is not None:
            for kept, tensor in zip(recording.inputs, tensors, strict=True):
                kept.copy_(tensor)
            run_calls(*recording.operations)
            return _copied(recording.result)
        if not is_recording():
            if recording is None:
                if len(recordings) >= _MOST_RECORDINGS:
                    recordings.clear()
                recording = recordings[tuple(key)] = _Recording()
            recording.calls += 1
            if recording.calls == _WORTH_RECORDING + 1 and can_record():
                _record_(recording, function, arguments, tensors)
            if recording.operations is not None:
                return _copied(recording.result)
        return function(*arguments)  # type: ignore[call-arg]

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
    copies = [tensor.clone() for tensor in tensors]
    inputs, own = iter(copies), []
    for each in arguments:
        if carrier := CARRIERS.get(type(each)):
            each = carrier.rebuilt(each, *[next(inputs) for _ in carrier.parts(each)[1]])
        own.append(each)
    with noting() as notes:
        result = function(*own)
    if notes.is_possible:
        recording.inputs, recording.result = copies, result
        recording.operations = joined(notes.operations)
