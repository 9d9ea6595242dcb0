"""A recording's operations, with the blocks of memory that they use and for how long."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, UntypedStorage

from torch_offshell.numerics.kernels.tape import END, Eager, Operation, mapped


@dataclass(eq=False)
class Block:
    """A storage of some `size` in bytes, and the `first` and the `last` operation that use it."""

    storage: "weakref.ref[UntypedStorage]"
    size: int
    first: int
    last: int


@dataclass(frozen=True, slots=True)
class View:
    """A tensor, without a hold on its memory."""

    block: Block
    offset: int
    shape: torch.Size
    strides: tuple[int, ...]
    dtype: torch.dtype

    def set_(self, tensor: Tensor, storage: UntypedStorage, start: int = 0) -> Tensor:
        """Point a tensor at it, where its block begins so many bytes into a storage."""
        offset = start // self.dtype.itemsize + self.offset
        return tensor.set_(storage, offset, self.shape, self.strides)

    def empty(self) -> Tensor:
        """Return a tensor to point."""
        return torch.empty(0, dtype=self.dtype, device="cpu")


class Notes:
    """What a function has done with its `inputs`, each of which has a storage of its own.

    The notes hold only the memory that is read before it is written. So any other block that is
    still there after the function has returned is held by some object.

    Attributes:
        is_possible: Whether it can be replayed, which it cannot if it read a value on the host.
        words: The native operations.
        addresses: The places among those of each address, with its block and its offset in bytes.
        steps: Each call of PyTorch's, and where each run of native operations begins.
        aliases: The tensors that PyTorch's calls are given, with what each is to point at.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.is_possible, self._count = True, 0
        self.words: list[int] = []
        self.addresses: list[tuple[int, Block, int]] = []
        self.steps: list[Callable[[], object] | int] = []
        self.aliases: list[tuple[Tensor, View]] = []
        self.blocks: list[Block] = []
        self._by_storage: dict[int, Block] = {}
        self._constants: list[UntypedStorage] = []
        self.inputs = [self.view(each, is_written=True) for each in inputs]

    def add(self, operation: Operation) -> None:
        """Note the next operation."""
        self._count += 1
        for tensors, is_written in (operation.reads, False), (operation.writes, True):
            for tensor in tensors:
                self._block(tensor, is_written)
        if isinstance(operation, Eager):
            function, arguments, options = operation
            options = {name: mapped(self._alias, value) for name, value in options.items()}
            self.steps.append(partial(function, *mapped(self._alias, arguments), **options))
            return
        if self.steps and isinstance(self.steps[-1], int):
            self.words.pop()
        else:
            self.steps.append(len(self.words))
        for word in (*operation.words(), END):
            if isinstance(word, Tensor):
                offset = int(word.storage_offset()) * word.itemsize
                self.addresses.append((len(self.words), self._block(word), offset))
            self.words.append(0 if isinstance(word, Tensor) else word)

    def view(self, tensor: Tensor, is_written: bool = False) -> View:
        """Return where a tensor lies, and count it as used until now."""
        block, offset = self._block(tensor, is_written), int(tensor.storage_offset())
        return View(block, offset, tensor.shape, tensor.stride(), tensor.dtype)

    def _block(self, tensor: Tensor, is_written: bool = False) -> Block:
        self.is_possible &= not (tensor.is_conj() or tensor.is_neg())  # Its memory lacks the sign.
        storage = tensor.untyped_storage()
        block = self._by_storage.get(id(storage))
        if block is None or block.storage() is not storage:
            block = Block(weakref.ref(storage), storage.nbytes(), self._count, self._count)
            self._by_storage[id(storage)] = block
            self.blocks.append(block)
            self._constants += [] if is_written else [storage]
        block.last = self._count
        return block

    def _alias(self, tensor: Tensor) -> Tensor:
        if not tensor.ndim:
            return tensor  # It may stand for a Python number, whose type PyTorch treats otherwise.
        view = self.view(tensor)
        self.aliases.append((view.empty(), view))
        return self.aliases[-1][0]
