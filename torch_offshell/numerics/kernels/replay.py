"""The remedy for the overhead of small grids: recording a function, and replaying it.

On a small grid much of the time goes to Python, to views and to allocation. A replay skips all
three, keeps its intermediates in the cache, and gives the same bits. A function that reads a value
on the host cannot be replayed. The recorder notices that, and the function is then simply called.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from itertools import islice
from typing import Any, NamedTuple, ParamSpec, TypeVar

from torch import Tensor

from torch_offshell.numerics.kernels.program import Program, Scratch, is_held
from torch_offshell.numerics.kernels.recorder import can_record, is_recording, noted

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_WORTH_RECORDING = 6
"""Recording a function costs as much as this many calls. They also fill its caches."""
_MOST_RECORDINGS, _MOST_BYTES = 256, 200e6
"""Past either the oldest are dropped. One step's recordings on 32,000 points hold up to 60 MB."""


class Carrier(NamedTuple):
    """How an object that holds changing tensors is taken apart, and put together around others.

    One that caches what it computes has more `parts` after a call. It `learns` those from a replay.
    """

    parts: Callable[[Any], tuple[Hashable, list[Tensor]]]
    rebuilt: Callable[..., Any]
    learns: Callable[[Any, list[Tensor]], None]


CARRIERS: dict[type, Carrier] = {}


@dataclass
class Recordings:
    """The programs of some `repeated` functions, or until then how often each has been called.

    They are `complete` unless one has proved impossible.
    """

    known: dict[Hashable, Program | int] = field(default_factory=dict)
    scratch: Scratch = field(default_factory=Scratch)
    complete: bool = True

    def trim_(self) -> None:
        """Drop the oldest until the rest are within bounds."""
        while len(self.known) > _MOST_RECORDINGS or self._bytes() > _MOST_BYTES:
            del self.known[next(iter(self.known))]

    def _bytes(self) -> int:
        programs = (each for each in self.known.values() if isinstance(each, Program))
        return sum({id(x): x.nbytes() for each in programs for x in each.held.values()}.values())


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
        if (recordings := _RECORDINGS.get()) is None or is_recording():
            return function(*arguments)  # type: ignore[call-arg]
        names: list[Hashable] = [function]
        tensors: list[Tensor] = []
        for each in arguments:
            if type(each) is Tensor:
                names.append(Tensor)
                tensors.append(each)
            elif carrier := CARRIERS.get(type(each)):
                identity, own = carrier.parts(each)
                names += identity, len(own)
                tensors += own
            elif getattr(each, "is_refreshed", True):
                names.append(each)
            else:
                return function(*arguments)  # type: ignore[call-arg]
        key = *names, *[(each.shape, each.stride(), each.dtype) for each in tensors]
        if not isinstance(program := recordings.known.get(key, 0), int):
            result, *learnt = program(tensors)
        else:
            recordings.known[key] = program + 1
            if program != _WORTH_RECORDING or not can_record():
                return function(*arguments)  # type: ignore[call-arg]
            new, (result, *learnt) = _recorded(function, arguments, tensors, recordings.scratch)
            if not new:
                recordings.complete = False
                return function(*arguments)  # type: ignore[call-arg]
            recordings.known[key] = new
            recordings.trim_()
        for each, parts in zip(arguments, learnt, strict=True):
            if parts:
                CARRIERS[type(each)].learns(each, parts)
        return result

    return call  # type: ignore[return-value]


def _recorded(
    function: Callable[..., Any], arguments: Sequence[Any], tensors: list[Tensor], scratch: Scratch
) -> tuple[Program | None, list[Any]]:
    """Return the program, and what it gives now: the result, and what each argument learns."""

    def parts(each: Any) -> list[Tensor]:
        return CARRIERS[type(each)].parts(each)[1] if type(each) in CARRIERS else []

    known = [len(parts(each)) for each in arguments]

    def call(*copies: Tensor) -> list[Any]:
        inputs, own = iter(copies), []
        for each, count in zip(arguments, known, strict=True):
            if count:
                each = CARRIERS[type(each)].rebuilt(each, *islice(inputs, count))
            own.append(next(inputs) if type(each) is Tensor else each)
        return [function(*own), *(parts(x)[count:] for x, count in zip(own, known, strict=True))]

    notes, views, results = noted(call, tensors)
    # To copy what an object holds would cost as much as it may spare.
    for place in range(1, len(views)):
        if is_held(views[place]):
            views[place] = results[place] = ()
    return Program(notes, views, scratch) if notes.is_possible else None, results
