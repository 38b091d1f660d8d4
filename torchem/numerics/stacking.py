"""The shares in which to mix several models, from the densities that each gave some rows."""

import torch
from jaxtyping import Float
from torch import Tensor


def stacked(
    log_densities: Float[Tensor, "members rows"],
    weights: Float[Tensor, " rows"],
    pseudo_rows: float,
    steps: int,
    start: Float[Tensor, " members"] | None = None,
) -> Float[Tensor, " members"]:
    """Stacking (Yao et al. 2018): the shares w that maximise Σ_t log Σ_k w_k p_kt, by EM.

    They are drawn to equal ones, as if `pseudo_rows` more rows had been shared out evenly.
    """
    densities = log_densities.nan_to_num(-1e300, neginf=-1e300).softmax(0)
    shares = torch.full_like(densities[:, 0], 1 / len(densities)) if start is None else start
    for _ in range(steps):
        claimed = shares * (densities @ (weights / (shares @ densities)))
        shares = (claimed + pseudo_rows / len(shares)) / (weights.sum() + pseudo_rows)
    return shares
