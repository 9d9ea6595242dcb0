"""What can be shown of the CUDA path without a GPU. It needs the CUDA build of PyTorch."""

import importlib.util
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import torch_offshell as offshell
from torch_offshell.numerics.domain.native import lines
from torch_offshell.numerics.kernels import kernel

from .common import expect, header, row

_METHODS = ("free", "paper", "discrete", "projected")
_CAPABILITY = 80
"""An A100."""
_NO_LAUNCH = {"new_empty", "empty", "empty_like", "_unsafe_view", "lift_fresh", "detach"}


class _Launcher:
    """Stands in for a kernel's call. It notes each program's arguments, and counts launches."""

    def __init__(self) -> None:
        self.programs: dict[object, tuple[Any, list[torch.Tensor]]] = {}
        self.counts: Counter[str] = Counter()

    def __call__(self, program: Any, arguments: list[torch.Tensor], *sizes: int) -> Any:
        def run(*tensors: torch.Tensor) -> Any:
            return program._eager(tensors[0].new_empty(()).expand(sizes[:2]), sizes[2], *tensors)

        self.programs.setdefault(program, (run, arguments))
        self.counts["launches"] += 1
        with _disable_current_modes():
            return run(*arguments)


def _use_every_kernel() -> None:
    """Run each method with each kind of matter, gauge and scheme."""
    matter = {"potential": "exp(-phi) + phi^2", "w": 0.1, "Lambda": 0.1}
    matter["initial"] = {"phi": "0.1 * cos(x)", "rho": 0.1, "trace_K": -1}
    gauges = [{"slicing": "1+log", "shift": "gamma-driver"}, {"shift": "harmonic"}]
    with tempfile.TemporaryDirectory() as folder:
        settings = {"n": 8, "t_end": 0.04, "method": _METHODS, "compile": "on", "device": "cpu"}
        for index, own in enumerate(
            [{}, matter | {"slicing": "cmc"}, *gauges, {"scheme": "dop853"}]
        ):
            with mock.patch("torch.get_num_threads", lambda: 1):
                offshell.run(**settings | own, out=Path(folder, str(index)))


def _triton_source(program: Any, arguments: list[torch.Tensor]) -> str:
    """Lower a program for a CUDA device that is only described to the compiler."""
    from torch._inductor import config
    from torch._inductor.debug import DebugContext
    from torch._inductor.decomposition import select_decomp_table
    from torch._inductor.graph import GraphLowering
    from torch._inductor.runtime.hints import DeviceProperties
    from torch._inductor.virtualized import V
    from torch._subclasses.fake_tensor import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx

    card = DeviceProperties("cuda", 0, 108, _CAPABILITY, 8, 65536, 2048, warp_size=32)
    answers = {
        "torch._inductor.runtime.hints.DeviceProperties.create": card,
        "torch._inductor.scheduler.has_triton": True,
        "torch.utils._triton.triton_hash_with_backend": "",
        "torch.cuda.get_device_capability": (8, 0),
        "torch.cuda.get_device_properties": mock.Mock(major=8, multi_processor_count=108),
        "torch.cuda.current_device": 0,
    }
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch(name, return_value=answer))
        fake = stack.enter_context(FakeTensorMode())
        example = [torch.empty(each.shape, dtype=each.dtype) for each in arguments]
        # Indexing a CUDA tensor needs a driver, so the program is traced on the CPU, and moved.
        module = make_fx(lambda *flat: program(*flat), select_decomp_table())(*example)
        for node in module.graph.nodes:
            if "device" in node.kwargs:
                node.update_kwarg("device", torch.device("cuda", 0))
        module.recompile()
        fields = [torch.empty(e.shape, dtype=e.dtype, device="cuda:0") for e in example]
        module = make_fx(module)(*fields)
        for context in (config.patch(compile_threads=1), V.set_fake_mode(fake), DebugContext()):
            stack.enter_context(context)
        graph = GraphLowering(module, fields)
        stack.enter_context(V.set_graph_handler(graph))
        graph.run(*fields)
        return str(graph.codegen()[0].value)


def _compile_for_card(source: str, folder: Path) -> Iterator[int]:
    """Yield the size of the machine code of each Triton kernel in a generated module."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    for name, text in re.findall(r"async_compile\.triton\('(\w+)', '''(.*?)'''", source, re.S):
        types = dict(re.findall(r"'(\w+)': '(\*?\w+)'", re.search(r"'signature': {.*?}", text)[0]))
        plain = re.sub(r"@triton_heuristics\.pointwise\(.*?\n\)\n", "", text, flags=re.S)
        path = folder / f"kernel_{len(list(folder.iterdir()))}.py"
        path.write_text(plain.replace("triton_helpers.set_driver_to_gpu()", ""))
        specification = importlib.util.spec_from_file_location(path.stem, path)
        specification.loader.exec_module(module := importlib.util.module_from_spec(specification))
        blocks = {argument: 128 for argument, kind in types.items() if kind == "constexpr"}
        function = ASTSource(getattr(module, name), types, blocks)
        yield len(triton.compile(function, GPUTarget("cuda", _CAPABILITY, 32)).asm["cubin"])


class _Counting(TorchDispatchMode):
    """Counts what would be a launch on a GPU. A fused kernel counts once."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self._counts = counts

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self:  # In inference mode a composite arrives whole, such as matmul or reshape.
            result = function.decompose(*args, **kwargs or {})
        if result is not NotImplemented:
            return result
        name = function.overloadpacket.__name__
        if not function.is_view and name not in _NO_LAUNCH:
            self._counts["reads" if name == "_local_scalar_dense" else "launches"] += 1
        return function(*args, **kwargs or {})


def _counts(counts: Counter[str], method: str, steps: int) -> Counter[str]:
    counts.clear()
    tolist = torch.Tensor.tolist

    def read(values: torch.Tensor) -> Any:
        counts["reads"] += 1
        return tolist(values)

    data = offshell.initial_data(n=14, device="cpu")
    with mock.patch.object(torch.Tensor, "tolist", read), _Counting(counts):
        offshell.evolve(data, t_end=0.04 * steps, method=method, compile="on")
    return counts.copy()


def gpu() -> Iterator[str]:
    """Compile every kernel's Triton code for an A100, and count a step's launches and reads."""
    yield header("Method", "Launches a step", "Reads a step")
    noted = _Launcher()
    with (
        mock.patch.object(kernel._Program, "__call__", lambda *arguments: noted(*arguments)),
        mock.patch("torch_offshell.evolution.stepper._REPLAYED_POINTS", 0),
        mock.patch.object(lines, "is_available", return_value=False),
    ):
        for method in _METHODS:
            later = _counts(noted.counts, method, 20) - _counts(noted.counts, method, 10)
            yield row(method, later["launches"] // 10, f"{later['reads'] / 10:.1f}")
        _use_every_kernel()
    if importlib.util.find_spec("triton") is None:
        expect(False, "the kernels compile for a GPU: install the CUDA build of PyTorch to see")
        return
    with tempfile.TemporaryDirectory() as folder:
        sources = [_triton_source(*each) for each in noted.programs.values()]
        sizes = [list(_compile_for_card(source, Path(folder))) for source in sources]
    expect(sizes and all(sizes), "every kernel has Triton code that compiles")
    yield f"\n{len(sizes)} kernels gave {sum(map(len, sizes))} Triton functions, which all compile."
