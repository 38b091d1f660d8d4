"""A shorter graph of the same function. ONNX's exporter takes far more than linear time."""

from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Node
from torch.fx.node import map_arg

aten = torch.ops.aten
_RESHAPES = {aten.view.default, aten._unsafe_view.default, aten.reshape.default}
_COPIES = {
    aten.detach.default,
    aten.alias.default,
    aten.clone.default,
    aten.lift_fresh_copy.default,
}


def simplify(module: GraphModule) -> None:
    """Folds constants, and drops repeats and idle steps. No step may work in place."""
    graph, constants = module.graph, dict[Node, Any]()
    seen: dict[Any, Node] = {}
    for node in [*graph.nodes]:
        if node.op == "get_attr":
            constants[node] = getattr(module, node.target)
        elif node.op != "call_function":
            continue
        elif all(part in constants for part in node.all_input_nodes):
            args, kwargs = map_arg((node.args, node.kwargs), constants.__getitem__)
            constants[node] = node.target(*args, **kwargs)
        elif node.target in _RESHAPES:
            source, shape = node.args
            node.target = aten.reshape.default
            node.args = source.args[0] if source.target is node.target else source, shape
        if node in constants:
            same = _stored(module, node, constants, seen)
        elif _is_idle(node):
            same = node.args[0]
        else:
            same = seen.setdefault((node.target, repr((node.args, node.kwargs))), node)
        if same is not node:
            node.replace_all_uses_with(same)
    graph.eliminate_dead_code()


def _is_idle(node: Node) -> bool:
    if node.target in (aten.reshape.default, aten.expand.default, aten.slice.Tensor):
        return node.meta["val"].shape == node.args[0].meta["val"].shape  # type: ignore[union-attr]
    return node.target in _COPIES


def _stored(
    module: GraphModule, node: Node, constants: dict[Node, Any], seen: dict[Any, Node]
) -> Node:
    """One buffer for all the constants of the same contents."""
    if not isinstance(value := constants[node], Tensor):
        return node
    value = value.detach().clone(memory_format=torch.contiguous_format)
    key = value.shape, value.dtype, value.cpu().flatten().view(torch.uint8).numpy().tobytes()
    if key not in seen:
        module.register_buffer(name := f"constant{len(seen)}", value)
        with module.graph.inserting_before(node):
            seen[key] = stored = module.graph.get_attr(name)
        constants[stored], stored.meta = value, node.meta
    return seen[key]
