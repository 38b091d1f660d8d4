"""A long series in stretches of rows, within each of which the weights stay as they are.

A stretch enters the smoother only through its Gram matrix, so memory does not grow with the rows,
and the stretches can be summed on different machines.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import add_symmetric_product_

#: A series is long from this many rows. A stretch has at least this many, and as many as weights.
LONG_ROWS, FEWEST_ROWS = 20_000, 64
#: Counts are powers of two from the first. Their Gram matrices hold at most this many numbers.
FEWEST, FIRST, MOST_NUMBERS = 16, 64, 2**25
_CACHED_NUMBERS = 2**19


class Grams(NamedTuple):
    """Of the whitened rows G θ ≈ z in each stretch: G'G for each output, G'z and z'z."""

    matrices: Float[Tensor, "stretches outputs weights weights"]
    gradients: Float[Tensor, "stretches weights"]
    squares: Float[Tensor, " stretches"]


def most_stretches(rows: int, outputs: int, weights: int) -> int:
    """Zero where the exact pass is the better one."""
    most = min(rows // max(FEWEST_ROWS, weights), MOST_NUMBERS // (outputs * weights**2))
    return 1 << most.bit_length() - 1 if rows >= LONG_ROWS and most >= FEWEST else 0


def spans(rows: int, count: int) -> list[slice]:
    return [slice(rows * at // count, rows * (at + 1) // count) for at in range(count)]


def middles(values: Tensor, count: int) -> Tensor:
    """The values at the middle rows of this many stretches."""
    if count == len(values):
        return values
    return values[[(span.start + span.stop) // 2 for span in spans(len(values), count)]]


def chunks(span: slice, numbers_per_row: int) -> Iterator[slice]:
    length = max(1024, _CACHED_NUMBERS // numbers_per_row)
    for start in range(span.start, span.stop, length):
        yield slice(start, min(start + length, span.stop))


def grams_of(
    read: Callable[[int, slice], tuple[Tensor, Tensor]],
    runs: list[slice],
    around: Tensor,
    outputs: int,
) -> Grams:
    """`read` takes a stretch's place and some of its rows. It gives G, and z − G `around`."""
    count, size = around.shape
    grams = Grams(*map(around.new_zeros, [(count, outputs, size, size), (count, size), (count,)]))
    for at, span in enumerate(runs):
        for rows in chunks(span, outputs * size):
            G, z = read(at, rows)
            for matrix, one in zip(grams.matrices[at], G.unbind(1), strict=True):
                add_symmetric_product_(matrix, one, one)
            grams.gradients[at].addmv_(G.flatten(0, 1).T, z.flatten())
            grams.squares[at] += z.square().sum()
    moved = (grams.matrices @ around[:, None, :, None]).sum((1, 3))
    grams.squares.add_(((2 * grams.gradients + moved) * around).sum(1))
    grams.gradients.add_(moved)
    return grams


def regridded(path: Tensor, count: int) -> Tensor:
    """θ_0 and the weights of this many stretches, along the same path."""
    if len(path) == count + 1:
        return path
    centres = (torch.arange(count, device=path.device).double() + 0.5) * ((len(path) - 1) / count)
    places = (centres + 0.5).clamp(1, len(path) - 1)
    before = places.long().clamp(max=len(path) - 2)
    moved = path[before].lerp_(path[before + 1], (places - before)[:, None])
    return torch.cat([moved[:1], moved])
