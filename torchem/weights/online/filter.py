"""The extended Kalman filter over the weights, and what an adaptive rule may do to it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchem.errors import TorchemError
from torchem.numerics.gaussian import Covariance, dense, symmetric
from torchem.numerics.jacobians.flat import FlatNetwork
from torchem.weights.e_step.uncertainty import LowRank, Uncertainty
from torchem.weights.likelihoods import Likelihood

# A low-rank covariance grows by this many rows, and is then cut back.
_SPARE_RANK, _LEAST_RANK = 32, 256


@dataclass
class Filter:
    """In standard units. `memory` holds all that the rule carries from row to row."""

    network: FlatNetwork
    likelihood: Likelihood
    structure: dict[str, str]
    mean: Tensor
    P: Uncertainty
    R: Tensor
    Q: Covariance
    A: Tensor | None
    #: How many rows had been learned when the rule took over.
    rows_before: int
    memory: dict[str, Any]

    def learns(self, name: str) -> bool:
        return self.structure[name] != "fixed"

    def predict(self, x: Tensor, step: float) -> tuple[Tensor, Tensor, Tensor]:
        """Move on in time. Returns the row's output, its Jacobian and the output's covariance."""
        if self.A is not None and step > 0:
            self.mean = self.A @ self.mean
            self.P.values = symmetric(self.A @ self.P.values @ self.A.T) + step * dense(self.Q)
        else:
            self.P.widen_(self.Q, step)
        f, G = self.network.linearise_row(self.mean, x)
        return f, G, self.P.times(G) @ G.T

    def whitened(self, f: Tensor, G: Tensor, V: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The row's Jacobian and innovation, scaled to unit noise."""
        quadratic = self.likelihood.online(f[None], V[None], y[None], self.R)
        e = quadratic.residual[0]
        if not (e @ V @ e + f.sum()).isfinite():
            raise TorchemError("the network gives no finite output or gradient for it")
        return quadratic.whiten(G[None].clone(), slice(1))[0], e

    def absorb(self, G: Tensor, e: Tensor) -> None:
        self.mean = self.mean + self.P.condition_(G, e)
        if isinstance(self.P, LowRank):
            rank = self.memory.setdefault("rank", max(len(self.P.W), _LEAST_RANK))
            if len(self.P.W) >= rank + _SPARE_RANK:
                self.P.truncate_(rank)

    def isotropic(self, variance: Tensor | float) -> Tensor:
        return variance * torch.ones_like(self.mean)


class Rule:
    """Keeps Q and R as they are. Subclasses adapt them."""

    def start(self, state: Filter) -> None:
        """Set up `state.memory`, before the first row."""

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        """Learn from one whitened row, `step` after the last one learned. `seen` marks entries."""
        state.absorb(G, e)
