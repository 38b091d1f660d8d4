"""The extended Kalman filter over the weights, one row at a time."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance, dense, symmetric
from torchem.numerics.jacobians.flat import FlatNetwork
from torchem.weights.e_step.problem import Parameters, Problem
from torchem.weights.e_step.smoothing import Observations
from torchem.weights.e_step.uncertainty import FORMS, LowRank, Uncertainty
from torchem.weights.likelihoods import Likelihood, PerRow

# A low-rank covariance grows by this many rows, and is then cut back.
_SPARE_RANK = 32


@dataclass
class Filter:
    """In standard units."""

    network: FlatNetwork
    likelihood: Likelihood
    mean: Tensor
    P: Uncertainty
    R: Tensor
    Q: Covariance
    A: Tensor | None
    structure: dict[str, str] = field(default_factory=dict)
    #: To which a low-rank covariance is cut back.
    rank: float = math.inf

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

    def whitened(
        self, row: PerRow, f: Tensor, G: Tensor, V: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The row's Jacobian and innovation, scaled to unit noise."""
        quadratic = row.quadratic(f[None], y[None], self.R, V[None])
        return quadratic.whiten(G[None].clone(), slice(1))[0], quadratic.residual[0]

    def absorb(self, G: Tensor, e: Tensor) -> None:
        self.mean = self.mean + self.P.condition_(G, e)
        if isinstance(self.P, LowRank) and len(self.P.W) >= self.rank + _SPARE_RANK:
            self.P.truncate_(int(self.rank))

    def isotropic(self, variance: Tensor | float) -> Tensor:
        return variance * torch.ones_like(self.mean)


def extended_filter(problem: Problem, parameters: Parameters) -> tuple[Observations, Tensor]:
    """Linearise each row at the filter's running mean. Also returns the outputs there."""
    R, Q, A, mu, Pi, _ = parameters
    state = Filter(problem.network, problem.likelihood, mu, FORMS[problem.form].of(Pi), R, Q, A)
    jacobians = mu.new_empty(*problem.y.shape, len(mu))
    targets, predicted = torch.empty_like(problem.y), torch.empty_like(problem.y)
    for t, step in enumerate(problem.steps.tolist()):
        predicted[t], G, V = state.predict(problem.x[t], step)
        G, e = state.whitened(problem.on(slice(t, t + 1)), predicted[t], G, V, problem.y[t])
        jacobians[t], targets[t] = G, torch.addmv(e, G, state.mean)
        state.absorb(G, e)
    return Observations.of(jacobians, targets), predicted
