"""What lies beyond a model: targets that its outputs cannot reach, and inputs unlike any it saw."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.errors import warn
from torchem.numerics.compiling import Array, array
from torchem.numerics.jacobians.flat import FlatNetwork
from torchem.numerics.scaling import Scaling

#: An output that stays within ±_FAR under all of these random, often large weights is bounded.
_TRIALS, _LARGE, _FAR = 100, 1e3, 10.0
Bounds = Float[Tensor, "2 columns"]


def within_reach(usual: Scaling, y: Tensor, network: FlatNetwork, example: Tensor) -> Scaling:
    """A last layer such as Softplus or Sigmoid speaks of the targets as the user has them."""
    low, high = _reach(network, network.encode(example))
    bounded = low.isfinite() | high.isfinite()
    outside = ((y < low) | (y > high)).sum(0) > 0.25 * (~y.isnan()).sum(0)
    if (lost := bounded & outside).any():
        at = int(lost.nonzero()[0, 0])
        warn(
            f"The network's output {at} stays between {low[at]:.3g} and {high[at]:.3g}, and many "
            "targets do not, whether standardised or not. End the network with a linear layer."
        )
    kept = bounded & ~outside
    # A lone bound at zero holds at any scale.
    is_sign = (low.abs().minimum(high.abs()) < 1e-3) & (high - low).isinf()
    size = usual.scale.maximum(usual.offset.abs() / _FAR)
    return Scaling(usual.offset.where(~kept, 0), usual.scale.where(~kept, size.where(is_sign, 1)))


def _reach(network: FlatNetwork, x: Tensor) -> tuple[Tensor, Tensor]:
    generator, seen = torch.Generator().manual_seed(0), []
    sizes = torch.tensor(network.group_sizes, device="cpu")
    for _ in range(_TRIALS):
        # Where all tensors are large at once, a bell-shaped unit gives only zeros.
        large = torch.rand(len(sizes), generator=generator, device="cpu") < 0.5
        weights = torch.randn(network.size, generator=generator, device="cpu").double()
        weights *= (1 + _LARGE * large).repeat_interleave(sizes)
        try:
            seen.append(network(weights.to(x.device), x))
        except (RuntimeError, ValueError):
            seen.append(x.new_full((1, network.outputs), math.nan, dtype=torch.float64))
        # Nothing is known of outputs that overflow.
        low = torch.cat(seen).nan_to_num(-math.inf).amin(0)
        high = torch.cat(seen).nan_to_num(math.inf).amax(0)
        if ((low < -_FAR) & (high > _FAR)).all():
            break
    stuck = low == high
    return low.where((low > -_FAR) & ~stuck, -math.inf), high.where(
        (high < _FAR) & ~stuck, math.inf
    )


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


def warn_if_far(x: Tensor, bounds: Bounds | None, names: Sequence[str]) -> None:
    """Of inputs that lie further outside the range seen so far than that range is wide."""
    if bounds is None or x.numel() != x.shape[0] * bounds.shape[1]:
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
        name = repr(names[column]) if len(names) == len(low) else column
        warn(
            f"The input {name} is {values[row, column]:.6g}, far outside its range in training, "
            f"{low[column]:.6g} to {high[column]:.6g}. The predictions and intervals of such rows "
            f"({int(far.any(1).sum()):,}) are guesses. Check the units."
        )


def _are_within(values: Array, limits: Array) -> bool:
    return not np.count_nonzero((values < limits[0]) | (values > limits[1]))
