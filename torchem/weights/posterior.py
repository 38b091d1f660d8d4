"""What a fit leaves behind, and the predictions that follow from it."""

from typing import NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import dense, product
from torchem.numerics.jacobians.flat import FlatNetwork
from torchem.weights.discrete import Discrete
from torchem.weights.e_step.problem import Expectations, Parameters, Problem
from torchem.weights.e_step.smoothing import Path, last_weights
from torchem.weights.e_step.uncertainty import Full, Uncertainty
from torchem.weights.likelihoods import Doubt, Rows
from torchem.weights.m_step.method import Method
from torchem.weights.relevance import input_relevance

KNOTS = 128


class Posterior(NamedTuple):
    parameters: Parameters
    #: The weights at the last row.
    mean: Float[Tensor, " weights"]
    uncertainty: Uncertainty
    first_time: float
    last_time: float
    #: A sketch of the path, from which smoothing can start in the right mode.
    knot_times: Float[Tensor, " knots"]
    knots: Float[Tensor, "knots weights"]
    #: Identifies the training rows, and the log-posterior that the fit reached on them.
    fingerprint: list[float]
    objective: float
    #: Each input's share in moving the outputs; None if no layer shows it.
    relevance: Tensor | None = None

    @classmethod
    def of(
        cls,
        method: Method,
        expectations: Expectations,
        times: Tensor,
        fingerprint: list[float],
        final: bool = False,
    ) -> "Posterior":
        path, path_times = expectations.path, method.path_times(times)
        if method.problem.most_stretches and path.ndim == 2:
            path_times = method.problem.middles(path_times, len(path) - 1)
        count = 1 if path.ndim == 1 else min(KNOTS, len(path_times))
        steps = torch.linspace(0, len(path_times) - 1, count, device=times.device).long()
        knots = path[None] if path.ndim == 1 else path[steps + 1]
        uncertainty = (method.final_uncertainty if final else method.uncertainty)(expectations)
        objective = expectations.log_likelihood + expectations.smoothed.log_det / 2
        return cls(
            expectations.parameters._replace(R=noise_of(method.problem, expectations)),
            last_weights(path).clone(),
            uncertainty,
            float(times[0]),
            float(times[-1]),
            path_times[steps],
            knots,
            fingerprint,
            objective,
            input_relevance(method, expectations) if final else None,
        )

    def sketched_path(self, times: Tensor) -> Path:
        if len(self.knots) == 1:
            return self.knots[0]
        times = torch.cat([times[:1], times])
        after = torch.searchsorted(self.knot_times, times).clamp(1, len(self.knots) - 1)
        start, stop = self.knot_times[after - 1], self.knot_times[after]
        share = ((times - start) / (stop - start)).nan_to_num().clamp(0, 1)
        return self.knots[after - 1].lerp_(self.knots[after], share[:, None])

    def moved(self, parameters: Parameters, mean: Tensor, P: Uncertainty, time: float) -> Self:
        """On, by a filter."""
        # A model that was never fitted has no path to sketch but its latest weights.
        knots = self.knots if self.fingerprint[0] else mean[None]
        return self._replace(
            parameters=parameters, mean=mean, uncertainty=P, last_time=time, knots=knots
        )

    def output_moments(self, network: FlatNetwork, x: Tensor, ahead: Tensor) -> tuple[Rows, Doubt]:
        """The mean and covariance of f(x, θ), each row `ahead` time steps after the last."""
        _, Q, A, *_ = self.parameters
        if A is None:
            return _moments(network, self.mean, self.uncertainty, Q, x, ahead)
        means = ahead.new_empty(len(x), network.outputs)
        covariances = means.diag_embed()
        mean, P, reached = self.mean, self.uncertainty.values, 0.0
        # As in a fit and in `update`, A acts once for each new time, whatever the gap.
        for target in ahead.unique().tolist():
            if target > reached:
                mean, P = A @ mean, A @ P @ A.T + (target - reached) * dense(Q)
            rows, reached = ahead == target, target
            moments = _moments(network, mean, Full(P), Q, x[rows], 0 * ahead[rows])
            means[rows], covariances[rows] = moments
        return means, covariances


def _moments(
    network: FlatNetwork, mean: Tensor, P: Uncertainty, Q: Tensor, x: Tensor, ahead: Tensor
) -> tuple[Tensor, Tensor]:
    parts = []
    for rows, steps in zip(*(part.split(network.chunk_rows) for part in (x, ahead)), strict=True):
        G = network.jacobian(mean, rows)
        spread = P.times(G.flatten(0, 1)).view_as(G).addcmul(steps[:, None, None], product(G, Q))
        parts.append(spread @ G.mT)
    V = torch.cat(parts)
    V.diagonal(dim1=1, dim2=2).clamp_(min=0)
    return network(mean, x), V


def noise_of(problem: Problem, expectations: Expectations) -> Tensor:
    """R. Where the likelihood has none, the mean variance of the targets given the outputs."""
    likelihood = problem.likelihood
    if not isinstance(likelihood, Discrete) or likelihood.has_noise:
        return expectations.parameters.R
    variances = likelihood.variance(likelihood.mean(expectations.outputs))
    return variances.mean(0).clamp(min=1e-12).diag()
