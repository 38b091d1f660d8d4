"""The extended Kalman filter over the weights, one row at a time.

These are the forward recursions of de Freitas, Niranjan and Gee (2000), section 3:

    θ_{t|t-1} = A θ_{t-1}                 P_{t|t-1} = A P_{t-1} A' + Δt·Q
    K_t = P_{t|t-1} G_t' (R + G_t P_{t|t-1} G_t')⁻¹
    θ_t = θ_{t|t-1} + K_t (y_t − f(x_t, θ_{t|t-1}))       P_t = P_{t|t-1} − K_t G_t P_{t|t-1}
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance, dense, symmetric
from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.weights.covariances import WeightCovariance
from torchem.weights.likelihoods.base import RowLikelihood
from torchem.weights.smoothers.interface import Observations, Parameters


class Filter(NamedTuple):
    network: NetworkFunction
    parameters: Parameters
    P: WeightCovariance

    @classmethod
    def at_prior(
        cls, network: NetworkFunction, parameters: Parameters, matrix: type[WeightCovariance]
    ) -> "Filter":
        return cls(network, parameters, matrix.of(parameters.Pi))


def time_update(
    mean: Tensor, P: WeightCovariance, A: Tensor | None, Q: Covariance, step: float
) -> Tensor:
    """Changes P in place, and returns the mean."""
    if A is None or step <= 0:
        P.add_drift_(Q, step)
        return mean
    P.values = symmetric(A @ P.values @ A.T) + step * dense(Q)
    return A @ mean


def whitened(row: RowLikelihood, f: Tensor, G: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian and the innovation of a row whose output is N(f, V), scaled to unit noise."""
    quadratic = row.quadratic(f[None], V[None])
    return quadratic.whiten(G[None].clone(), slice(1))[0], quadratic.residual[0]


def extended_kalman_filter(
    start: Filter, x: Tensor, rows: RowLikelihood, steps: Tensor
) -> tuple[Observations, Tensor]:
    """Filter all rows. Returns them as linearised at the running mean, and the outputs there."""
    network, parameters, P = start
    mean = parameters.mu
    jacobians = mean.new_empty(*rows.y.shape, len(mean))
    targets, predicted = torch.empty_like(rows.y), torch.empty_like(rows.y)
    for t, step in enumerate(steps.tolist()):
        mean = time_update(mean, P, parameters.A, parameters.Q, step)
        predicted[t], G = network.linearise_row(mean, x[t])
        G, e = whitened(rows.take(slice(t, t + 1)), predicted[t], G, P.times(G) @ G.T)
        jacobians[t], targets[t] = G, torch.addmv(e, G, mean)
        mean = mean + P.condition_(G, e)
    return Observations.of(jacobians, targets), predicted
