"""A network's inputs: one tensor, a tuple for `network(*x)`, or a dict for `network(**x)`."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor, nn
from torch.utils._pytree import register_pytree_node, tree_leaves, tree_map_only

from torchem.data.arrays import as_array, as_inputs, as_tensor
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


def takes_gaps(network: nn.Module) -> bool:
    """Whether it takes a table's raw numbers, with NaN for a gap, and scales them itself."""
    return getattr(network, "takes_gaps", False)


def takes_one_argument(network: nn.Module) -> bool:
    forward = getattr(network, "_orig_mod", network).forward
    kinds = [argument.kind for argument in inspect.signature(forward).parameters.values()]
    variable = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    return len(kinds) == 1 and kinds[0] not in variable


@dataclass(eq=False)
class Joined:
    """Inputs whose rows are joined end to end, such as words and offsets, or the nodes of graphs.

    They cannot be cut. So the network takes them whole, and `keys` choose among its outputs.
    """

    #: Each row's place among the outputs, and a checksum of the batch that tells it from others.
    keys: Int[Tensor, "rows 2"]
    parts: Inputs
    rows: int

    @classmethod
    def of(cls, parts: Inputs, rows: int) -> "Joined":
        content = b"".join(as_array(as_inputs(part)).tobytes() for part in tensors_of(parts))
        checksum = int.from_bytes(hashlib.blake2b(content, digest_size=6).digest())
        places = torch.arange(rows, device="cpu")
        return cls(torch.stack([places, torch.full_like(places, checksum)], 1), parts, rows)

    def chosen(self, outputs: Tensor) -> Tensor:
        if outputs.shape[:1] != (self.rows,):
            raise TorchemError(
                f"y has {self.rows} rows, but the parts of x have {_lengths(self.parts)}, and the "
                f"network's output has shape {tuple(outputs.shape)}."
            )
        return outputs[self.keys[:, 0].to(outputs.device)]


register_pytree_node(
    Joined,
    lambda x: ([x.keys], (x.parts, x.rows)),
    lambda keys, rest: Joined(*keys, *rest),
)


def as_tree(x: Any, y: Any = None) -> Inputs:
    """Plain containers of tensors, which are `Joined` unless each has a row for every target."""
    if isinstance(x, Mapping):
        x = {key: part for key, part in x.items() if key != TARGETS}
    elif _are_arrays(x):
        x = tuple(x)  # A loader makes a list of a tuple.
    else:
        return x if isinstance(x, Joined) else as_tensor(x, "x")
    x = tree_map_only((Tensor, np.ndarray), lambda part: as_tensor(part, "x"), x)
    if not (lengths := _lengths(x)):
        raise TorchemError("The parts of x hold no tensor.")
    return Joined.of(x, len(y)) if is_array(y) and lengths != [len(y)] else x


def _lengths(x: Inputs) -> list[int]:
    return sorted({len(part) for part in tensors_of(x)})


def check_lengths(x: Inputs) -> None:
    if len(lengths := _lengths(x)) > 1:
        raise TorchemError(f"The parts of x have {lengths} rows. Each needs one for every row.")


def tensors_of(x: Inputs) -> list[Tensor]:
    if isinstance(x, Tensor):
        return [x]
    return [leaf for leaf in tree_leaves(x) if isinstance(leaf, Tensor)]


def rows_of(x: Inputs) -> int:
    return tensors_of(x)[0].shape[0]


def mapped(change: Callable[[Any], Any], x: Inputs) -> Inputs:
    """With each tensor of a tree changed, or a lone array."""
    return tree_map_only(Tensor, change, x) if isinstance(x, tuple | dict | Joined) else change(x)


def kept(batch: Any) -> Any:
    """A worker's batch holds open descriptors for as long as it lives, and a copy does not."""
    return tree_map_only(Tensor, lambda part: part.clone() if part.is_shared() else part, batch)
