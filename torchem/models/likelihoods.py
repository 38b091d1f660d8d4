"""How targets scatter around the network's output.

The smoother knows only unit Gaussian noise. A likelihood fits it by giving, for each row, a
matrix L with L'L the curvature of −log p(y | f) in f, and a residual e with L'e its gradient.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.inference.gaussian import inverse_factor

Rows = Float[Tensor, "rows outputs"]


class Quadratic(NamedTuple):
    """L and e for every row. A diagonal L is kept as a vector; missing entries are zero."""

    whitening: Tensor
    residual: Rows

    def whiten(self, jacobians: Tensor, rows: slice) -> Float[Tensor, "rows outputs weights"]:
        """May overwrite the Jacobians."""
        L = self.whitening[rows]
        return jacobians.mul_(L[..., None]) if L.ndim == 2 else L @ jacobians

    def gradient(self) -> Rows:
        """Of log p(y | f) in f."""
        L, e = self
        return L * e if L.ndim == 2 else (L.mT @ e[..., None])[..., 0]

    def matrices(self) -> Float[Tensor, "rows outputs outputs"]:
        return self.whitening.diag_embed() if self.whitening.ndim == 2 else self.whitening


class Gaussian:
    """y = f + N(0, R). NaN marks a missing entry."""

    def quadratic(self, f: Rows, y: Rows, R: Tensor) -> Quadratic:
        observed = ~y.isnan()
        error = torch.where(observed, y - f, 0)
        if R.count_nonzero() <= len(R):
            whitening = observed * R.diagonal().rsqrt()
            return Quadratic(whitening, whitening * error)
        both = observed[:, :, None] & observed[:, None, :]
        padded = R * both + (~observed).diag_embed()
        whitening = inverse_factor(padded) * both
        return Quadratic(whitening, (whitening @ error[..., None])[..., 0])

    def log_prob(self, f: Rows, y: Rows, R: Tensor) -> float:
        L, e = self.quadratic(f, y, R)
        scales = (L if L.ndim == 2 else L.diagonal(dim1=1, dim2=2))[~y.isnan()]
        return float(scales.log().sum() - e.square().sum() / 2) - (
            len(scales) * math.log(2 * math.pi) / 2
        )
