"""Printing a trace: as Python that calls PyTorch, and as one loop in C.

The two do the same operations in the same order, so their arithmetic gives the same bits.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_offshell.numerics.kernels.rules import RULES
from torch_offshell.numerics.kernels.tracing import Operand, Operation, Trace, inputs_of

_INFIX = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
_EXACT_POWERS = {2.0: "{0} * {0}", 3.0: "{0} * {0} * {0}", 0.5: "root({0})", -1.0: "1.0 / {0}"}
LANES = 8

_C = """
#include <math.h>
#include <stdint.h>
typedef double V __attribute__((vector_size(64), aligned(8), may_alias));
#define EACH(f) ({{ V r; for (int l = 0; l < 8; ++l) r[l] = f; r; }})
#define ALL(x) ((V){{x, x, x, x, x, x, x, x}})
#define root(x) EACH(sqrt(x[l]))
#define LOAD(s) (*(V *)(stream[s] + i))
#define SHARED(s) ALL(*stream[s])
#if defined(__AVX512F__) && !defined(__clang__)
#define STORE(s, v) if (bypasses) __builtin_ia32_movntpd512(stream[s] + i, v); else LOAD(s) = v
#define FENCE __builtin_ia32_sfence()
#else
#define STORE(s, v) LOAD(s) = v
#define FENCE
#endif
/* The processor cannot follow dozens of streams, so the loop asks for the next tile of 128 points
   of each in runs of 32, which are spread through its arithmetic. */
#define FETCH(run) if (fetched) {{ \\
  const unsigned n = i % 128 / 8 * {runs} + run; \\
  const unsigned s = n / 4 < fetched ? n / 4 : 0; \\
  const double *at = stream[s < {reads} ? s : s + {inputs} - {reads}]; \\
  at += (i / 128 + 1) * 128 + n % 4 * 32; \\
  __builtin_prefetch(at, 0, 2), __builtin_prefetch(at + 8, 0, 2); \\
  __builtin_prefetch(at + 16, 0, 2), __builtin_prefetch(at + 24, 0, 2); }}

/* Each stream is a component of a tensor: first those that are read at each point. */
static const int TENSOR[] = {{{tensors}}}, COMPONENT[] = {{{components}}};

static void run(const int64_t *table, int64_t member, int64_t from, int64_t to) {{
  double *stream[{streams}];
  uintptr_t offsets = 8 * (from | to);
  for (int s = 0; s < {streams}; ++s) {{
    const int64_t *own = table + 3 + 3 * TENSOR[s];
    stream[s] = (double *)own[0] + COMPONENT[s] * own[1] + member * own[2];
    if (s >= {inputs}) offsets |= (uintptr_t)stream[s];
  }}
  /* Results that the cache cannot hold anyway go past it, which spares reading them first. */
  const int64_t values = table[0] * table[1] * {streams};
  const int bypasses = values > {cached} && {streams} > 40 && offsets % 64 == 0;
  const unsigned fetched = values < {near} ? 0 : {reads} + !bypasses * ({streams} - {inputs});
  for (int64_t next = from; next < to; next += 8) {{
    const uint64_t i = next + 8 <= to ? next : to - 8; /* The last vector may overlap. */
{body}
  }}
  FENCE;
}}

/* The table has the numbers of members, of points (8 or more) and of threads. Then for each tensor
   it has the address, and the distances between its components and between its members. */
void kernel(const int64_t *table) {{
  const int64_t members = table[0], points = table[1], parts = (points + 4095) / 4096;
  const int64_t part = points / parts / 8 * 8;
  if (table[2] == 1 || members * points * {operations} < 400000) {{
    for (int64_t member = 0; member < members; ++member) run(table, member, 0, points);
    return;
  }}
#pragma omp parallel for num_threads(table[2])
  for (int64_t n = 0; n < members * parts; ++n)
    run(table, n / parts, n % parts * part,
        n % parts + 1 < parts ? (n % parts + 1) * part : points);
}}
"""
_NEAR_VALUES, _CACHED_VALUES = 60_000, 1_500_000
"""About half of a core's own cache, and its share of the common one."""


def _stacked(components: Sequence[Tensor | float], like: Tensor, dim: int) -> Tensor:
    """`like` has the shape (member, point) to which the components broadcast."""
    return torch.stack(
        [
            like.new_full(like.shape, c)
            if isinstance(c, float)
            else c
            if c.shape == like.shape
            else c.expand_as(like)
            for c in components
        ],
        dim,
    )


def as_python(trace: Trace, arguments: int) -> Callable[..., list[Tensor]]:
    """Return a function of a tensor `like`, the components' dimension and the arguments."""
    kept = {place for result in trace.results for place in result if isinstance(place, int)}
    last_use = {x: place for place, each in trace.operations.items() for x in inputs_of(each)}
    freed: dict[int, list[str]] = defaultdict(list)
    for operand, place in last_use.items():
        freed[place] += [f"v{operand}"] * (operand not in kept)

    def word(operand: Operand) -> str:
        return f"v{operand}" if isinstance(operand, int) else repr(operand)

    names = [f"x{index}" for index in range(arguments)]
    lines = [f"{name} = {name}.unbind()" for name in names]
    for place, (name, operands) in trace.operations.items():
        if name == "load":
            value = f"x{operands[0]}[{operands[1]}]"
        else:
            words = [*map(word, operands)]
            value = (
                f" {_INFIX[name]} ".join(words)
                if name in _INFIX
                else f"_{name}({', '.join(words)})"
            )
        lines += [f"v{place} = {value}", *(f"del {each}" for each in freed[place])]
    stacks = (f"stacked([{', '.join(map(word, each))}], like, dim)" for each in trace.results)
    lines.append(f"return [{', '.join(stacks)}]")
    scope: dict[str, Any] = {f"_{name}": rule.function for name, rule in RULES.items()}
    scope |= {"stacked": _stacked, "inf": math.inf, "nan": math.nan}
    exec(f"def program(like, dim, {', '.join(names)}):\n " + "\n ".join(lines), scope)
    program: Callable[..., list[Tensor]] = scope["program"]
    return program


def is_printable(trace: Trace) -> bool:
    """Whether it has only arithmetic and square roots."""
    return all(
        name in (*_INFIX, "load", "neg", "abs", "sqrt")
        or (name == "pow" and isinstance(operands[1], float) and operands[1] in _EXACT_POWERS)
        for name, operands in trace.operations.values()
    )


def has_root(trace: Trace) -> bool:
    """Whether it takes a square root, whose last bit PyTorch may round otherwise than C."""
    return any(
        name == "sqrt" or (name == "pow" and operands[1] == 0.5)
        for name, operands in trace.operations.values()
    )


def _c_word(operand: Operand) -> str:
    return f"v{operand}" if isinstance(operand, int) else f"({operand.hex()})"


def _c_value(operation: Operation) -> str:
    name, operands = operation
    first, *others = map(_c_word, operands)
    if name == "truediv" and isinstance(operands[0], float):  # As PyTorch does it.
        return f"1.0 / {others[0]} * {first}"
    if name in _INFIX:
        return f"{first} {_INFIX[name]} {others[0]}"
    forms = {"neg": "-{0}", "abs": "EACH(fabs({0}[l]))", "sqrt": "root({0})"}
    return (_EXACT_POWERS[operands[1]] if name == "pow" else forms[name]).format(first)


def as_c(trace: Trace, is_shared: Sequence[bool]) -> str:
    """Return the source. An argument `is_shared` if it has one value for all of a member's points.

    Each component is loaded just before its first use, and stored as soon as it is known.
    """
    loads = {
        place: each.operands for place, each in trace.operations.items() if each.name == "load"
    }
    order = sorted(loads, key=lambda place: is_shared[int(loads[place][0])])
    streams, reads = (
        [loads[place] for place in order],
        sum(not is_shared[int(t)] for t, _ in loads.values()),
    )
    stores: dict[str, list[str]] = defaultdict(list)
    for tensor, result in enumerate(trace.results, len(is_shared)):
        for component, operand in enumerate(result):
            value = _c_word(operand) if isinstance(operand, int) else f"ALL({_c_word(operand)})"
            stores[value].append(f"STORE({len(streams)}, {value});")
            streams.append((tensor, component))
    lines: list[str] = []
    waiting = dict(trace.operations)

    def emit(place: int) -> None:
        if operation := waiting.pop(place, None):
            for operand in inputs_of(operation):
                emit(operand)
            if place in loads:
                value = (
                    f"{'LOAD' if order.index(place) < reads else 'SHARED'}({order.index(place)})"
                )
            lines.append(f"const V v{place} = {value if place in loads else _c_value(operation)};")
            lines.extend(stores.pop(f"v{place}", ()))

    for place in sorted(waiting, key=loads.__contains__):
        emit(place)
    lines += [store for constant in stores.values() for store in constant]
    moving = reads + len(streams) - len(loads)
    runs = -(-moving // 4) * (moving > 10)
    for run in range(runs):
        lines[len(lines) * run // runs] += f" FETCH({run})"
    return _C.format(
        tensors=", ".join(str(tensor) for tensor, _ in streams),
        components=", ".join(str(component) for _, component in streams),
        body="\n".join(lines),
        streams=len(streams),
        inputs=len(loads),
        reads=reads,
        runs=runs,
        near=_NEAR_VALUES,
        cached=_CACHED_VALUES,
        operations=len(trace.operations),
    )
