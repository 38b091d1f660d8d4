"""Windows of past rows, for networks that read a sequence."""

import torch
from jaxtyping import Float
from torch import Tensor


def windows(
    x: Float[Tensor, "rows inputs"], length: int, before: Float[Tensor, "past inputs"] | None = None
) -> Float[Tensor, "rows length inputs"]:
    """Each row with those before it, oldest first. The earliest row stands in for any older."""
    known = x if before is None else torch.cat([before, x])
    last = torch.arange(len(known) - len(x), len(known))
    return known[(last[:, None] + torch.arange(1 - length, 1)).clamp(min=0)]
