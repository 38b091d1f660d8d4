"""Checks of the network and the data: shapes, and values out of range."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchem.data.arrays import InputsError
from torchem.data.schema import Schema
from torchem.errors import TorchemError, warn
from torchem.numerics.compiling import Array, array
from torchem.numerics.jacobians.flat import FlatNetwork, NetworkFunction, trainable
from torchem.numerics.jacobians.vetting import check_module
from torchem.weights.scaling.units import same_layout


def check_network(network: nn.Module) -> None:
    if not isinstance(network, nn.Module):
        raise TorchemError(f"The network must be a torch.nn.Module; got {type(network).__name__}.")
    if not trainable(network):
        raise TorchemError("The network has no trainable weights: none has requires_grad=True.")
    if names := [name for name, weight in trainable(network).items() if weight.is_complex()]:
        raise TorchemError(f"The weight {names[0]!r} is complex. Keep its two parts as real ones.")


def check_size(network: nn.Module, size: int) -> None:
    count = sum(weight.numel() for weight in trainable(network).values())
    if count != size:
        raise TorchemError(f"The saved model has {size} trainable weights; this network, {count}.")


@contextmanager
def blaming_the_network(example: Tensor) -> Iterator[None]:
    try:
        yield
    except TorchemError:
        raise
    except (RuntimeError, TypeError, IndexError, ValueError) as error:
        raise InputsError(
            f"The network fails on a batch of inputs of shape {tuple(example.shape)}: {error}"
        ) from error


def vet_network(network: nn.Module, example: Tensor) -> None:
    if not hasattr(network, "as_function"):
        with blaming_the_network(example):
            check_module(network, example)


def flat_network(network: nn.Module, x: Tensor, y: Tensor | None) -> NetworkFunction:
    """The network as a function, once it is seen to map these inputs to these targets."""
    example, as_function = x[:3], getattr(network, "as_function", None)
    with blaming_the_network(example):
        flat = as_function() if as_function else FlatNetwork(network, example, split_frozen=True)
    if y is None or not isinstance(flat, FlatNetwork):
        return flat
    shape, wanted = tuple(flat.output_shape), (len(example), *y.shape[1:])
    if not same_layout(shape, wanted):
        whole = (len(y), *shape[1:]) if shape[:1] == wanted[:1] else shape
        raise TorchemError(
            f"For {len(y)} rows the network's output has shape {whole}, "
            f"but the targets have shape {tuple(y.shape)}."
        )
    return flat


Bounds = Float[Tensor, "2 columns"]


def bounds_of(x: Tensor) -> Bounds | None:
    """Of plain columns of numbers."""
    if x.ndim > 2:
        return None
    x = x.reshape(len(x), -1).double()
    return torch.stack([x.nan_to_num(math.inf).amin(0), x.nan_to_num(-math.inf).amax(0)])


def widened(bounds: Bounds, x: Tensor, rows: Array) -> Bounds:
    """To take in the marked rows."""
    values, limits = array(x).reshape(len(rows), -1), array(bounds)
    if _are_within(values, limits) or not rows.any():
        return bounds
    values, (low, high) = values[rows], limits
    low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
    return torch.from_numpy(np.stack([low, high]))


def first_moves(x: Any, bounds: Bounds | None) -> Tensor | None:
    """Marks the rows in which an input leaves the one value that it has had. None for none."""
    if bounds is None or not isinstance(x, Tensor) or x.numel() != len(x) * bounds.shape[1]:
        return None
    low, high = array(bounds)
    if not (is_constant := low == high).any():
        return None
    values = array(x).reshape(len(x), -1)[:, is_constant]
    moved = ~np.isclose(values, low[is_constant], rtol=1e-7, atol=0).all(1)
    return torch.from_numpy(moved) if moved.any() else None


def warn_if_far(x: Any, bounds: Bounds | None, schema: Schema | None) -> None:
    """Of inputs that lie further outside the range seen so far than that range is wide."""
    if bounds is None or not isinstance(x, Tensor) or x.numel() != x.shape[0] * bounds.shape[1]:
        return
    values, limits = array(x).reshape(x.shape[0], -1), array(bounds)
    if _are_within(values, limits):
        return
    low, high = limits
    # A constant input has no range to go by.
    with np.errstate(invalid="ignore"):
        far = (abs(values - (low + high) / 2) > 1.5 * (high - low)) & (high > low)
    if far.any():
        row, column = np.argwhere(far)[0].tolist()
        names = schema.features if schema else []
        name = repr(names[column]) if len(names) == len(low) else column
        warn(
            f"The input {name} is {values[row, column]:.6g}, far outside its range in training, "
            f"{low[column]:.6g} to {high[column]:.6g}. The predictions and intervals of such rows "
            f"({int(far.any(1).sum()):,}) are guesses. Check the units."
        )


def _are_within(values: Array, limits: Array) -> bool:
    return not np.count_nonzero((values < limits[0]) | (values > limits[1]))
