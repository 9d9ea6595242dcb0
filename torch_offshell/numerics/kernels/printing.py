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
/* Each tensor has a start, and the distances between its components and its members. */
#define AT(t, c) (start[t] + (c) * table[3 * (t) + 1] + i)
#define LOAD(t, c) (__builtin_prefetch(AT(t, c) + 24), *(V *)AT(t, c))
#define SHARED(t, c) ALL(start[t][(c) * table[3 * (t) + 1]])
#define STORE(t, c, v) (__builtin_prefetch(AT(t, c) + 24, 1), *(V *)AT(t, c) = v)

static void run(const int64_t *restrict table, int64_t member, int64_t from, int64_t to) {{
  double *start[{tensors}];
  for (int t = 0; t < {tensors}; ++t) start[t] = (double *)table[3 * t] + member * table[3 * t + 2];
  for (int64_t next = from; next < to; next += 8) {{
    const int64_t i = next + 8 <= to ? next : to - 8; /* The last vector may overlap. */
{body}
  }}
}}

/* The table begins with the numbers of members, of points (8 or more) and of threads. */
void kernel(const int64_t *table) {{
  const int64_t members = table[0], points = table[1], parts = (points + 4095) / 4096;
  const int64_t part = points / parts / 8 * 8;
  if (table[2] == 1 || members * points * {operations} < 400000) {{
    for (int64_t member = 0; member < members; ++member) run(table + 3, member, 0, points);
    return;
  }}
#pragma omp parallel for num_threads(table[2])
  for (int64_t n = 0; n < members * parts; ++n)
    run(table + 3, n / parts, n % parts * part, n % parts == parts - 1 ? points : (n % parts + 1) * part);
}}
"""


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
    """Return a function of a tensor `like`, the place of the results' components, and the arguments."""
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
    """Whether C has every operation with PyTorch's bits, which it has not for exp, log and so on."""
    return all(
        name in (*_INFIX, "load", "neg", "abs", "sqrt")
        or (name == "pow" and isinstance(operands[1], float) and operands[1] in _EXACT_POWERS)
        for name, operands in trace.operations.values()
    )


def _c_word(operand: Operand) -> str:
    return f"v{operand}" if isinstance(operand, int) else f"({operand.hex()})"


def _c_value(operation: Operation, is_shared: Sequence[bool]) -> str:
    name, operands = operation
    if name == "load":
        return (
            f"{'SHARED' if is_shared[int(operands[0])] else 'LOAD'}({operands[0]}, {operands[1]})"
        )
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
    stores: dict[str, list[str]] = defaultdict(list)
    for tensor, result in enumerate(trace.results, len(is_shared)):
        for component, operand in enumerate(result):
            value = _c_word(operand) if isinstance(operand, int) else f"ALL({_c_word(operand)})"
            stores[value].append(f"STORE({tensor}, {component}, {value});")
    lines: list[str] = []
    waiting = dict(trace.operations)

    def emit(place: int) -> None:
        if operation := waiting.pop(place, None):
            for operand in inputs_of(operation):
                emit(operand)
            lines.append(f"const V v{place} = {_c_value(operation, is_shared)};")
            lines.extend(stores.pop(f"v{place}", ()))

    for place in sorted(waiting, key=lambda place: trace.operations[place].name == "load"):
        emit(place)
    lines += [store for constant in stores.values() for store in constant]
    tensors = len(is_shared) + len(trace.results)
    return _C.format(tensors=tensors, body="\n".join(lines), operations=len(trace.operations))
