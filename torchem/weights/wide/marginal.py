"""The Matérn kernel, and the marginal likelihood by which any kernel here is fitted."""

import torch
from jaxtyping import Float
from torch import Tensor


def log_marginal(
    K: Float[Tensor, "rows rows"], y: Float[Tensor, "rows outputs"]
) -> tuple[Tensor, Float[Tensor, "rows rows"]]:
    """−y'K⁻¹y/2 − log|K|/2, as a mean over the outputs, and its gradient in K.

    That is (αα' − K⁻¹)/2, with α = K⁻¹y (Rasmussen and Williams 2006, section 5.4.1).
    """
    factor = torch.linalg.cholesky(K)
    inverse = torch.cholesky_inverse(factor)
    alpha = inverse @ y
    value = -(y * alpha).sum(0).mean() / 2 - factor.diagonal().log().sum()
    return value, torch.addmm(inverse, alpha, alpha.T, beta=-0.5, alpha=0.5 / y.shape[1])


def distances(these: Tensor, those: Tensor) -> Tensor:
    lengths = (these * these).sum(1, keepdim=True) + (those * those).sum(1)
    return torch.addmm(lengths, these, those.T, alpha=-2).clamp(min=1e-12).sqrt()


def matern(r: Tensor) -> Tensor:
    """Of order 5/2."""
    return (1 + r + r.square() / 3) * (-r).exp()
