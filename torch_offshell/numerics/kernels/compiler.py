"""Fusing a traced formula into one loop with `torch.compile`, and keeping the code that it writes.

PyTorch's compiler is slow to import and the eager path never needs it, so the imports are local.
"""

import hashlib
import inspect
import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
import torch.fx
from torch import Tensor

from torch_offshell.numerics.kernels.cache import cache_folder, require_private, stored_file
from torch_offshell.numerics.kernels.recording import recordable
from torch_offshell.numerics.kernels.streaming import with_streaming
from torch_offshell.numerics.kernels.tracing import Program

Layout = list[tuple[int, int | None]]
"""The generated code's arguments: each is a tensor's place, with a dimension if only its size."""

_COMPILING = threading.Lock()
_EXAMPLE_SIZES = {"n": 16000, "m": 7, "c": 11, "x": 23, "y": 29, "z": 31}
"""Of points or modes, members, components and axes. So the code is the same for any batch."""

_OPTIONS = {
    # One loop for the whole formula.
    "max_fusion_size": 4096,
    "cpp.max_horizontal_fusion_size": 4096,
    "cpp.enable_tiling_heuristics": False,
    # A scalar remainder loop compiles in half the time of a masked one.
    "cpp.enable_loop_tail_vec": False,
    "cpp.dynamic_threads": True,
    "cpp.vec_isa_ok": True,  # Any C++17 compiler has AVX2 and AVX-512, and each trial takes 2 s.
    "cpp.threads": 64,  # So that the loops are shared out alike, whatever compiles them.
    "size_asserts": False,
    "alignment_asserts": False,
    # No pool of helpers, which a forked worker would wait on in vain.
    "compile_threads": 1,
}
_REVISION = 5
"""Counts the changes to how the code is generated, which outdate what is stored."""


def fuse(program: Program, fields: list[Tensor], patterns: Sequence[str]) -> Program:
    """Compile a program for contiguous inputs, with any size where a pattern has a letter.

    The result calls the generated code directly. Callers already ensure all that the guards of
    `torch.compile` would check on each call, which on a small grid costs more than the work.
    """
    with _COMPILING, _private_caches():  # The compiler is not thread-safe.
        code, layout = (_stored if fields[0].is_cpu else _generate)(program, fields, patterns)
    return lambda *flat: code(
        *[flat[i] if dim is None else flat[i].shape[dim] for i, dim in layout]
    )


@contextmanager
def _private_caches() -> Iterator[None]:
    """Point PyTorch's and Triton's caches, by default in the shared temporary folder, at ours."""
    folders = {"TORCHINDUCTOR_CACHE_DIR": "inductor", "TRITON_CACHE_DIR": "triton"}
    own = {variable: cache_folder() / name for variable, name in folders.items()}
    for folder in own.values():
        folder.mkdir(mode=0o700, exist_ok=True)
        require_private(folder)
    headers = own["TORCHINDUCTOR_CACHE_DIR"] / "headers"  # These do not follow the variable.
    with (
        mock.patch.dict(os.environ, {variable: str(path) for variable, path in own.items()}),
        mock.patch("torch._inductor.codecache._HEADER_DIR", str(headers)),
        mock.patch("torch._inductor.codecache._HEADER_LOCK_DIR", str(headers / "locks")),
    ):
        yield


def example_shape(field: Tensor, pattern: str) -> list[int]:
    """Return the shape for which an argument is compiled."""
    return [_EXAMPLE_SIZES.get(c, size) for c, size in zip(pattern, field.shape, strict=True)]


def _generate(
    program: Program, fields: list[Tensor], patterns: Sequence[str]
) -> tuple[Program, Layout]:
    from torch import _dynamo, _inductor

    example = [f.new_ones(example_shape(f, p)) for f, p in zip(fields, patterns, strict=True)]
    places = {id(field): (place, None) for place, field in enumerate(example)}
    sizes: dict[int, tuple[int, int]] = {}
    for place, pattern in enumerate(patterns):
        for dim, letter in enumerate(pattern):
            if letter in _EXAMPLE_SIZES:
                _dynamo.mark_dynamic(example[place], dim)
                sizes.setdefault(_EXAMPLE_SIZES[letter], (place, dim))
    generated: list[tuple[Any, Layout]] = []

    def backend(graph: torch.fx.GraphModule, arguments: list[Any]) -> Any:
        layout: Layout = [
            places[id(a)] if isinstance(a, Tensor) else sizes[a.node.hint] for a in arguments
        ]
        generated.append((_inductor.compile(graph, arguments, _OPTIONS), layout))
        return generated[0][0]

    torch.compile(program, backend=backend, fullgraph=True)(*example)
    return generated[0]


@contextmanager
def _single_vectors() -> Iterator[None]:
    """Make a loop take one vector of doubles at a time.

    The compiler sizes its loops for floats, and so takes two. With dozens of fields that spills the
    registers and defeats the processor's prefetching: beyond the cache it is three times slower.
    """
    from torch._inductor.codegen.cpp import TilingSelect

    select = TilingSelect.select_tiling

    def halved(*arguments: Any) -> tuple[Any, ...]:
        factors, *rest = select(*arguments)
        return [factor // 2 for factor in factors], *rest

    with mock.patch.object(TilingSelect, "select_tiling", halved):
        yield


def _source(program: Program, fields: list[Tensor], patterns: Sequence[str]) -> str:
    """Return the generated module's text, with its `LAYOUT`."""
    from torch._inductor import config

    sources: list[str] = []
    with (
        mock.patch("torch._inductor.graph.GraphLowering.save_output_code", sources.append),
        config.patch(fx_graph_cache=False),  # It would not know of the patches.
        _single_vectors(),
    ):
        _, layout = _generate(program, fields, patterns)
    # Pointwise code calls no library kernel, and importing those takes a second.
    source = re.sub(r"^from \S+ import extern_kernels$", "", sources[-1], flags=re.MULTILINE)
    source = with_streaming(source, torch.backends.cpu.get_cpu_capability() == "AVX512")
    return f"{source}\nLAYOUT = {layout}\n"


def _stored(
    program: Program, fields: list[Tensor], patterns: Sequence[str]
) -> tuple[Program, Layout]:
    """Load the generated module from the cache folder, writing it there first if need be.

    PyTorch caches it too, but finds it only by tracing the formula again, which takes seconds.
    """
    from torch._inductor import config

    recipe = (
        inspect.getsource(program),
        [(example_shape(f, p), f.dtype) for f, p in zip(fields, patterns, strict=True)],
        _OPTIONS,
        _REVISION,
        torch.__version__,
        torch.backends.cpu.get_cpu_capability(),
    )
    path = stored_file(
        f"kernel-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]}.py",
        lambda partial: partial.write_text(_source(program, fields, patterns), encoding="utf-8"),
        announce=True,
    )
    module: dict[str, Any] = {"__name__": path.stem, "__file__": str(path)}
    try:
        with config.patch(_OPTIONS):
            exec(compile(path.read_bytes(), path, "exec"), module)
        call, layout = module["call"], module["LAYOUT"]
    except Exception:
        path.unlink(missing_ok=True)  # If it is damaged, the next run writes it anew.
        raise
    module |= {name: recordable(value) for name, value in module.items() if name.startswith("cpp_")}
    return lambda *arguments: call(list(arguments)), layout
