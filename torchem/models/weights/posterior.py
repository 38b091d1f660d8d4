"""What a fit leaves behind, and the predictions that follow from it."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.inference.gaussian import Belief, dense, product
from torchem.inference.jacobians import FlatNetwork
from torchem.inference.smoothing import Path, last_weights
from torchem.models.weights.problem import Expectations, Parameters

KNOTS = 128


class Posterior(NamedTuple):
    parameters: Parameters
    #: The weights at the last row.
    belief: Belief
    last_time: float
    #: A sketch of the path, from which smoothing can start in the right mode.
    knot_times: Float[Tensor, " knots"]
    knots: Float[Tensor, "knots weights"]
    #: Identifies the training rows, and the log-posterior that the fit reached on them.
    fingerprint: list[float]
    objective: float

    @classmethod
    def of(cls, expectations: Expectations, times: Tensor, fingerprint: list[float]) -> "Posterior":
        path, covariance = expectations.path, expectations.smoothed.final_covariance
        count = 1 if path.ndim == 1 else min(KNOTS, len(times))
        rows = torch.linspace(0, len(times) - 1, count, device=times.device).long()
        knots = path[None] if path.ndim == 1 else path[rows + 1]
        belief = Belief(last_weights(path).clone(), covariance)
        objective = expectations.log_likelihood + expectations.smoothed.log_det / 2
        return cls(
            expectations.parameters,
            belief,
            float(times[-1]),
            times[rows],
            knots,
            fingerprint,
            objective,
        )

    def sketched_path(self, times: Tensor) -> Path:
        if len(self.knots) == 1:
            return self.knots[0]
        times = torch.cat([times[:1], times])
        after = torch.searchsorted(self.knot_times, times).clamp(1, len(self.knots) - 1)
        start, stop = self.knot_times[after - 1], self.knot_times[after]
        share = ((times - start) / (stop - start)).nan_to_num().clamp(0, 1)
        return self.knots[after - 1].lerp_(self.knots[after], share[:, None])

    def output_moments(
        self, network: FlatNetwork, x: Tensor, ahead: Tensor
    ) -> tuple[Float[Tensor, "rows outputs"], Float[Tensor, "rows outputs"]]:
        """The mean and variance of f(x, θ), each row `ahead` time steps after the last."""
        _, Q, A, _, _ = self.parameters
        if A is None:
            return _moments(network, self.belief, Q, x, ahead)
        means, variances = (ahead.new_empty(len(x), network.outputs) for _ in range(2))
        (mean, P), reached, steps = self.belief, 0, ahead.round()
        for target in steps.unique().long().tolist():
            for _ in range(target - reached):
                mean, P = A @ mean, A @ P @ A.T + dense(Q)
            rows, reached = steps == target, target
            means[rows], variances[rows] = _moments(
                network, Belief(mean, P), Q, x[rows], 0 * ahead[rows]
            )
        return means, variances

    def state(self) -> dict[str, Any]:
        parts = {"parameters": self.parameters._asdict(), "belief": self.belief._asdict()}
        return self._asdict() | parts

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Posterior":
        parameters, belief = Parameters(**state["parameters"]), Belief(**state["belief"])
        return cls(**state)._replace(parameters=parameters, belief=belief)


def _moments(
    network: FlatNetwork, belief: Belief, Q: Tensor, x: Tensor, ahead: Tensor
) -> tuple[Tensor, Tensor]:
    variances = []
    for rows, steps in zip(*(part.split(network.chunk_rows) for part in (x, ahead)), strict=True):
        G = network.jacobian(belief.mean, rows)
        spread = product(G, belief.covariance).addcmul_(steps[:, None, None], product(G, Q))
        variances.append((spread * G).sum(-1))
    return network(belief.mean, x), torch.cat(variances).clamp(min=0)
