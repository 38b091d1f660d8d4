"""A network's inputs: one tensor, a tuple for `network(*x)`, or a dict for `network(**x)`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torchem.data.arrays import as_tensor
from torchem.errors import TorchemError

#: The key of the targets in a mapping, as Hugging Face has it.
TARGETS = "labels"

Inputs = Any


def is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 0


def is_tree(x: Any, network: nn.Module | None) -> bool:
    """Whether x is several arrays. For a `forward` of one argument, a tuple is still its rows."""
    if network is None or not isinstance(x, tuple | Mapping):
        return False
    if isinstance(x, Mapping):
        return any(map(is_array, x.values()))
    return _are_arrays(x) and (len(x) == 1 or not takes_one_argument(network))


def _are_arrays(x: Any) -> bool:
    return isinstance(x, tuple | list) and bool(x) and all(map(is_array, x))


def takes_one_argument(network: nn.Module) -> bool:
    forward = getattr(network, "_orig_mod", network).forward
    kinds = [argument.kind for argument in inspect.signature(forward).parameters.values()]
    variable = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    return len(kinds) == 1 and kinds[0] not in variable


def as_tree(x: Any) -> Inputs:
    """Plain containers of tensors with equally many rows."""
    if isinstance(x, Mapping):
        x = {key: part for key, part in x.items() if key != TARGETS}
    elif _are_arrays(x):
        x = tuple(x)  # A loader makes a list of a tuple.
    else:
        return as_tensor(x, "x")
    x = tree_map_only((Tensor, np.ndarray), lambda part: as_tensor(part, "x"), x)
    if len(lengths := {len(part) for part in tensors_of(x)}) != 1:
        fault = f"have {sorted(lengths)} rows" if lengths else "hold no tensor"
        raise TorchemError(f"The parts of x {fault}. Each needs one entry for every row.")
    return x


def tensors_of(x: Inputs) -> list[Tensor]:
    if isinstance(x, Tensor):
        return [x]
    return [leaf for leaf in tree_leaves(x) if isinstance(leaf, Tensor)]


def rows_of(x: Inputs) -> int:
    return tensors_of(x)[0].shape[0]


def mapped(change: Callable[[Any], Any], x: Inputs) -> Inputs:
    """With each tensor of a tree changed, or a lone array."""
    return tree_map_only(Tensor, change, x) if isinstance(x, tuple | dict) else change(x)


def kept(batch: Any) -> Any:
    """A worker's batch holds open descriptors for as long as it lives, and a copy does not."""
    return tree_map_only(Tensor, lambda part: part.clone() if part.is_shared() else part, batch)
