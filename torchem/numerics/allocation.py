"""Memory for large results."""

import math

import numpy as np
import torch
from torch import Tensor

# From 4 MB, NumPy asks Linux for huge pages. torch does not, and then the page faults of a first
# write cost several times more than the writing.
_HUGE_NUMBERS = 2**19


def large_empty(*shape: int, device: torch.device) -> Tensor:
    """An uninitialised float64 tensor."""
    if device.type == "cpu" and math.prod(shape) >= _HUGE_NUMBERS:
        return torch.from_numpy(np.empty(shape))
    return torch.empty(shape, dtype=torch.float64, device=device)
