"""Running a traced formula's independent operations together. No result changes.

On a small grid an eager operation is nearly all overhead, and PyTorch's operations on lists of
tensors have less than half of it. They keep more fields alive, so a large grid goes without.
"""

import operator
from collections import defaultdict
from functools import cache
from typing import Any

import torch
import torch.fx
from torch.fx import Node

from torch_offshell.numerics.kernels.tracing import Program

_MOST_POINTS = 1024
_ON_LISTS: dict[Any, Any] = {
    operator.add: torch._foreach_add,
    operator.sub: torch._foreach_sub,
    operator.mul: torch._foreach_mul,
}


def suited(program: Program, points: int) -> Program:
    """Return the quicker form of a traced program for fields of so many points."""
    return _batched(program) if points <= _MOST_POINTS else program


@cache
def _batched(program: Any) -> Program:
    depths: dict[Node, int] = {}
    groups: dict[tuple[int, Any], list[Node]] = defaultdict(list)
    for node in program.__self__.graph.nodes:
        depths[node] = max((depths[each] + 1 for each in node.all_input_nodes), default=0)
        has_lists = node.target in _ON_LISTS and all(isinstance(a, Node) for a in node.args)
        groups[depths[node], node.target if has_lists else node].append(node)
    graph, copies = torch.fx.Graph(), dict[Node, Node]()
    for (_, target), nodes in sorted(groups.items(), key=lambda group: group[0][0]):
        if len(nodes) == 1:
            copies[nodes[0]] = graph.node_copy(nodes[0], copies.__getitem__)
            continue
        operands = torch.fx.map_arg([node.args for node in nodes], copies.__getitem__)
        results = graph.call_function(
            _ON_LISTS[target], tuple(map(list, zip(*operands, strict=True)))
        )
        for index, node in enumerate(nodes):
            copies[node] = graph.call_function(operator.getitem, (results, index))
    return torch.fx.GraphModule(torch.nn.Module(), graph).forward
