"""Turning a pointwise formula, or its reverse-mode derivative, into straight-line PyTorch code."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.fx
from torch import Tensor

from torch_offshell.numerics.kernels.dual import Dual
from torch_offshell.numerics.kernels.rules import Scalar, accumulate, rule_of

Formula = Callable[..., Sequence[Sequence[Scalar]]]
Program = Callable[..., Sequence[Tensor]]


def _deferring(name: str) -> Callable[[Scalar, Scalar], Scalar]:
    inherited = getattr(torch.fx.Proxy, name)
    return lambda self, other: NotImplemented if isinstance(other, Dual) else inherited(self, other)


class _Symbol(torch.fx.Proxy):
    """A node of the graph, which leaves arithmetic with a dual number to that number."""

    __add__, __sub__, __mul__, __truediv__, __pow__ = map(
        _deferring, ("__add__", "__sub__", "__mul__", "__truediv__", "__pow__")
    )


class _Tracer(torch.fx.proxy.GraphAppendingTracer):
    def proxy(self, node: torch.fx.Node) -> _Symbol:
        return _Symbol(node, self)


class _Trace:
    """A formula applied to symbolic arguments, each stacked from `counts` components."""

    def __init__(self, formula: Formula, counts: Sequence[int]) -> None:
        self.graph = torch.fx.Graph()
        self._tracer = _Tracer(self.graph)
        self.arguments = [self.argument(count) for count in counts]
        self.results = formula(*self.arguments)

    def value(self, operand: Any) -> Scalar:
        """Wrap a node, so that arithmetic on it extends the graph."""
        return self._tracer.proxy(operand) if isinstance(operand, torch.fx.Node) else operand

    def argument(self, count: int) -> list[Scalar]:
        """Add an argument, and return its components."""
        parts = self.value(self.graph.placeholder(f"x{len(self.graph.nodes)}")).unbind()
        return [parts[index] for index in range(count)]

    def program(self, results: Sequence[Sequence[Scalar]]) -> Program:
        """Return the code that computes these results, and nothing that they do not need."""
        stacks = [([self._node(component) for component in result],) for result in results]
        self.graph.output([self.graph.call_function(torch.stack, stack) for stack in stacks])
        self.graph.eliminate_dead_code()
        return torch.fx.GraphModule(torch.nn.Module(), self.graph).forward

    def _node(self, component: Scalar) -> torch.fx.Node:
        if isinstance(component, int | float):
            component = torch.full_like(self.arguments[0][0], component)
        node: torch.fx.Node = component.node
        return node


def trace(formula: Formula, counts: Sequence[int]) -> Program:
    """Return the formula as a function of tensors (component, points)."""
    traced = _Trace(formula, counts)
    return traced.program(traced.results)


def trace_tensors(function: Program, count: int) -> Program:
    """Return a function of so many tensors as straight-line code, with all that it calls."""
    graph = torch.fx.Graph()
    tracer = _Tracer(graph)
    results = function(*(tracer.proxy(graph.placeholder(f"x{i}")) for i in range(count)))
    graph.output([tracer.create_arg(result) for result in results])
    return torch.fx.GraphModule(torch.nn.Module(), graph).forward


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

    for result, is_given in zip(traced.results, given, strict=True):
        if is_given:
            for component, gradient in zip(result, traced.argument(len(result)), strict=True):
                if isinstance(component, torch.fx.Proxy):
                    gradients[component.node] = accumulate(gradients.get(component.node), gradient)
    for node in reversed(operations):
        if node not in gradients or node.target is operator.getitem:
            continue
        values = [traced.value(operand) for operand in (node, *node.args)]
        for operand, derivative in zip(node.args, rule_of(node.target).partials, strict=True):
            if isinstance(operand, torch.fx.Node):
                term = derivative(gradients[node], *values)
                gradients[operand] = accumulate(gradients.get(operand), term)
    return traced.program(
        [
            [gradients.get(component.node, 0.0) for component in argument]
            for argument, is_wanted in zip(traced.arguments, wanted, strict=True)
            if is_wanted
        ]
    )
