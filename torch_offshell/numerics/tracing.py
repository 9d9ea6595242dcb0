"""Turning a pointwise formula, or its reverse-mode derivative, into straight-line PyTorch code."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.fx
from torch import Tensor

Scalar = Any
"""One component of a field: a tensor, a tracing proxy or a dual number."""

Formula = Callable[..., Sequence[Sequence[Scalar]]]
Program = Callable[..., Sequence[Tensor]]


class _Trace:
    """A formula applied to symbolic arguments, each stacked from `counts` components."""

    def __init__(self, formula: Formula, counts: Sequence[int]) -> None:
        self.graph = torch.fx.Graph()
        self._tracer = torch.fx.proxy.GraphAppendingTracer(self.graph)
        self.arguments = [self.argument(count) for count in counts]
        self.results = formula(*self.arguments)

    def value(self, operand: Any) -> Scalar:
        """Wrap a node, so that arithmetic on it extends the graph."""
        return (
            torch.fx.Proxy(operand, self._tracer) if isinstance(operand, torch.fx.Node) else operand
        )

    def argument(self, count: int) -> list[Scalar]:
        """Add an argument, and return its components."""
        parts = self.value(self.graph.placeholder(f"x{len(self.graph.nodes)}")).unbind()
        return [parts[index] for index in range(count)]

    def program(self, results: Sequence[Sequence[Scalar]]) -> Program:
        """Return the code that computes these results, and nothing that they do not need."""
        stacks = (([component.node for component in result],) for result in results)
        self.graph.output([self.graph.call_function(torch.stack, stack) for stack in stacks])
        self.graph.eliminate_dead_code()
        return torch.fx.GraphModule(torch.nn.Module(), self.graph).forward


def trace(formula: Formula, counts: Sequence[int]) -> Program:
    """Return the formula as a function of tensors (component, points)."""
    traced = _Trace(formula, counts)
    return traced.program(traced.results)


def trace_reverse(
    formula: Formula, counts: Sequence[int], given: Sequence[bool], wanted: Sequence[bool]
) -> Program:
    """Return the gradients of the `wanted` arguments, from those of the `given` results.

    The program takes the formula's arguments and then the given gradients. It recomputes what it
    needs, where autograd would hold on to each of a formula's hundreds of intermediate fields.
    """
    traced = _Trace(formula, counts)
    operations = list(traced.graph.nodes)
    gradients: dict[torch.fx.Node, Scalar] = {}

    def add(node: Any, term: Scalar, negate: bool = False) -> None:
        if node in gradients:
            gradients[node] = gradients[node] - term if negate else gradients[node] + term
        elif isinstance(node, torch.fx.Node):
            gradients[node] = -term if negate else term

    for result, is_given in zip(traced.results, given, strict=True):
        if is_given:
            for component, gradient in zip(result, traced.argument(len(result)), strict=True):
                add(component.node, gradient)
    for node in reversed(operations):
        if node not in gradients or node.target is operator.getitem:
            continue
        gradient, first, last = gradients[node], node.args[0], node.args[-1]
        if node.target is operator.neg:
            add(first, gradient, negate=True)
        elif node.target in (operator.add, operator.sub):
            add(first, gradient)
            add(last, gradient, negate=node.target is operator.sub)
        elif node.target is operator.mul:
            add(first, gradient * traced.value(last))
            add(last, gradient * traced.value(first))
        elif node.target is operator.truediv:
            add(first, share := gradient / traced.value(last))
            add(last, share * traced.value(node), negate=True)
        else:
            raise NotImplementedError(f"A kernel may use only arithmetic, not {node.target}.")
    return traced.program(
        [
            [gradients[c.node] if c.node in gradients else torch.zeros_like(c) for c in argument]
            for argument, is_wanted in zip(traced.arguments, wanted, strict=True)
            if is_wanted
        ]
    )
