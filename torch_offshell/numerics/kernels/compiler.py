"""Fusing a traced formula into one loop with `torch.compile`, and keeping the code that it writes.

PyTorch's compiler is slow to import and the eager path never needs it, so the imports are local.
"""

import hashlib
import inspect
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
import torch.fx
from torch import Tensor

from torch_offshell.numerics.kernels.cache import cache_folder, require_private, stored_file
from torch_offshell.numerics.kernels.recording import recordable
from torch_offshell.numerics.kernels.tracing import Program

Layout = list[int | None]
"""The generated code's arguments: each is a field's place, or else the number of points."""

_COMPILING = threading.Lock()
_EXAMPLE_POINTS = 16000
_OPTIONS = {
    # One loop for the whole formula.
    "max_fusion_size": 4096,
    "cpp.max_horizontal_fusion_size": 4096,
    "cpp.enable_tiling_heuristics": False,
    # A scalar remainder loop compiles in half the time of a masked one.
    "cpp.enable_loop_tail_vec": False,
    "cpp.dynamic_threads": True,
    "size_asserts": False,
    "alignment_asserts": False,
    # No pool of helpers, which a forked worker would wait on in vain.
    "compile_threads": 1,
}
_REVISION = 2
"""Counts the changes to how the code is generated, which outdate what is stored."""


def fuse(program: Program, fields: list[Tensor]) -> Program:
    """Compile a program for contiguous (component, points) inputs with any number of points.

    The result calls the generated code directly. `Kernel` already ensures all that the guards of
    `torch.compile` would check on each call, which on a small grid costs more than the work.
    """
    with _COMPILING, _private_caches():  # The compiler is not thread-safe.
        code, layout = (_stored if fields[0].is_cpu else _generate)(program, fields)
    return lambda *flat: code(*[flat[0].shape[1] if i is None else flat[i] for i in layout])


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


def _generate(program: Program, fields: list[Tensor]) -> tuple[Program, Layout]:
    from torch import _dynamo, _inductor

    # A fixed example keeps the compiler's disk cache independent of the first batch's size.
    example = [field.new_ones(len(field), _EXAMPLE_POINTS) for field in fields]
    places = {id(field): place for place, field in enumerate(example)}
    generated: list[tuple[Any, Layout]] = []

    def backend(graph: torch.fx.GraphModule, arguments: list[Any]) -> Any:
        layout = [places[id(a)] if isinstance(a, Tensor) else None for a in arguments]
        generated.append((_inductor.compile(graph, arguments, _OPTIONS), layout))
        return generated[0][0]

    for field in example:
        _dynamo.mark_dynamic(field, 1)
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


def _source(program: Program, fields: list[Tensor]) -> str:
    """Return the generated module's text, with its `LAYOUT`."""
    from torch._inductor import config

    sources: list[str] = []
    with (
        mock.patch("torch._inductor.graph.GraphLowering.save_output_code", sources.append),
        config.patch(fx_graph_cache=False),  # It would not know of the patches.
        _single_vectors(),
    ):
        _, layout = _generate(program, fields)
    # Pointwise code calls no library kernel, and importing those takes a second.
    source = re.sub(r"^from \S+ import extern_kernels$", "", sources[-1], flags=re.MULTILINE)
    return f"{source}\nLAYOUT = {layout}\n"


def _stored(program: Program, fields: list[Tensor]) -> tuple[Program, Layout]:
    """Load the generated module from the cache folder, writing it there first if need be.

    PyTorch caches it too, but finds it only by tracing the formula again, which takes seconds.
    """
    from torch._inductor import config

    recipe = (
        inspect.getsource(program),
        [(len(field), field.dtype) for field in fields],
        _OPTIONS,
        _REVISION,
        torch.__version__,
        torch.backends.cpu.get_cpu_capability(),
    )
    path = stored_file(
        f"kernel-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]}.py",
        lambda partial: partial.write_text(_source(program, fields), encoding="utf-8"),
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
