"""What is kept of each class's inputs, so that made-up rows can stand in for the real ones."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.data.trees import Inputs

#: Each class's sums of 1, x and x², in the user's units.
Moments = Float[Tensor, "3 classes inputs"]
#: They are kept up to this many classes times inputs. Fewer rows than these would show in them.
MOST_NUMBERS, FEWEST_ROWS = 2**17, 5


def moments_of(x: Inputs, y: Tensor, counts: Tensor) -> Moments | None:
    """Only for a table. A network tells images from Gaussian noise, and would learn just that."""
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.ndim <= 2):
        return None
    if x[0].numel() * y.shape[1] > MOST_NUMBERS:
        return None
    x = x.to(y).reshape(len(x), -1).nan_to_num()
    members = (y.nan_to_num() * (counts > 0)[:, None]).T
    return torch.stack([members @ x**power for power in range(3)])


def gaussians(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each input, from the moments of some classes."""
    _, mean, square = moments / moments[0]
    return mean, (square - mean.square()).clamp(min=0).sqrt()


def added(one: Moments | None, other: Moments | None) -> Moments | None:
    return None if one is None or other is None or one.shape != other.shape else one + other.to(one)


def without_rare(moments: Moments | None) -> Moments | None:
    return None if moments is None else moments * (moments[0] >= FEWEST_ROWS)
