"""A function of some rows as a plain module for any number of rows, made of what ONNX has.

The function is run, and the operations that it comes to are recorded, those of its backward passes
included. Two recordings for different numbers of rows show which sizes follow that number. The
result names nothing but torch.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._export.utils import _compiling_state_context
from torch.func import functionalize
from torch.fx import Graph, GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torchem.numerics.exporting.replacements import DECOMPOSITIONS, Rewriting, to_float32_if_needed
from torchem.numerics.exporting.simplifying import simplify
from torchem.numerics.jacobians.tracing import probe_like

aten = torch.ops.aten
#: The numbers of rows, which no other axis is likely to have.
_FEWER, _MORE = 17, 19


def recorded(
    function: Callable[..., Any],
    row: Sequence[Tensor],
    rows: int = _FEWER,
    *,
    branches: bool = True,
) -> GraphModule:
    """On copies of a row. With `branches`, an `if` on a value keeps its outcome, or else fails."""
    given = [part.expand(rows, *part.shape[1:]).clone() for part in row]
    options: Any = {"_error_on_data_dependent_ops": not branches}

    def run(*parts: Tensor) -> Any:
        # Libraries such as transformers drop their data-dependent short cuts for an export.
        with Rewriting(), _compiling_state_context():
            return function(*parts)

    recording = make_fx(run, DECOMPOSITIONS, **options)(*given)
    recording.graph.eliminate_dead_code()
    recording.recompile()
    if any(
        getattr(getattr(node.target, "_schema", None), "is_mutable", False)
        for node in recording.graph.nodes
    ):
        recording = make_fx(functionalize(recording), DECOMPOSITIONS)(*given)
    return recording


def for_any_rows(function: Callable[..., Any], row: Sequence[Tensor]) -> GraphModule:
    """`row` holds its arguments for one row, each with a first axis of length one."""
    recording, other = recorded(function, row, _FEWER), recorded(function, row, _MORE)
    graph, pairs = recording.graph, [*zip(recording.graph.nodes, other.graph.nodes)]
    if any(one.target != twin.target for one, twin in pairs):
        raise RuntimeError("Its steps depend on the number of rows.")
    inputs = graph.find_nodes(op="placeholder")
    with graph.inserting_after(inputs[-1]):
        rows = graph.call_function(aten.sym_size.int, (inputs[0], 0))

    def general(value: Any, twin: Any) -> Any:
        """A whole number that differs between the recordings is a + b·rows."""
        if type(value) is not int or value == twin:
            return value
        slope = (twin - value) // (_MORE - _FEWER)
        size = rows if slope == 1 else graph.call_function(operator.mul, (rows, slope))
        rest = value - slope * _FEWER
        return graph.call_function(operator.add, (size, rest)) if rest else size

    for node, twin in pairs:
        (arguments, tree), (others, _) = (
            tree_flatten((one.args, one.kwargs)) for one in (node, twin)
        )
        with graph.inserting_before(node):
            node.args, node.kwargs = tree_unflatten([*map(general, arguments, others)], tree)
    simplify(recording)
    for node in [*graph.nodes]:
        to_float32_if_needed(node)
    _follow_device(graph, inputs[-1])
    for at, node in enumerate(inputs):
        node.target = node.name = "x" if len(inputs) == 1 else f"x{at}"
    for node in graph.nodes:
        node.meta = {}
    plain = Graph()  # The recording's own would need its tracer again, to be loaded from a file.
    plain.output(plain.graph_copy(graph, {}))
    module = GraphModule(recording, plain, "Exported").eval()
    _check(module, function, row)
    return module


def _follow_device(graph: Graph, x: Node) -> None:
    """New tensors are made where the input is, so that the module can be moved."""
    with graph.inserting_after(x):
        device = graph.call_function(getattr, (x, "device"))
    for node in graph.nodes:
        if node.kwargs.get("device") is not None:
            node.update_kwarg("device", device)


def _check(module: GraphModule, function: Callable[..., Any], row: Sequence[Tensor]) -> None:
    """On other rows than were recorded, and on another number of them."""
    rows = [part.expand(3, *part.shape[1:]).clone() for part in row]
    rows = [one + 0.01 * probe_like(one) if one.is_floating_point() else one for one in rows]
    for result, wanted in zip(
        tree_leaves(module(*rows)), tree_leaves(function(*rows)), strict=True
    ):
        if not torch.allclose(
            result, wanted, 1e-3, 1e-4 * float(wanted.abs().max()), equal_nan=True
        ):
            raise RuntimeError("Its recording gives other results than it does.")
