"""What a fit leaves behind, and the predictions that follow from it."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.inference.gaussian import dense, product
from torchem.inference.jacobians import FlatNetwork
from torchem.inference.smoothing import Path, last_weights
from torchem.inference.uncertainty import Full, Uncertainty
from torchem.models.weights.method import Method
from torchem.models.weights.problem import Expectations, Parameters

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
        count = 1 if path.ndim == 1 else min(KNOTS, len(path_times))
        steps = torch.linspace(0, len(path_times) - 1, count, device=times.device).long()
        knots = path[None] if path.ndim == 1 else path[steps + 1]
        uncertainty = (method.final_uncertainty if final else method.uncertainty)(expectations)
        objective = expectations.log_likelihood + expectations.smoothed.log_det / 2
        return cls(
            expectations.parameters,
            last_weights(path).clone(),
            uncertainty,
            float(times[0]),
            float(times[-1]),
            path_times[steps],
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
            return _moments(network, self.mean, self.uncertainty, Q, x, ahead)
        means, variances = (ahead.new_empty(len(x), network.outputs) for _ in range(2))
        mean, P, reached, steps = self.mean, self.uncertainty.values, 0, ahead.round()
        for target in steps.unique().long().tolist():
            for _ in range(target - reached):
                mean, P = A @ mean, A @ P @ A.T + dense(Q)
            rows, reached = steps == target, target
            means[rows], variances[rows] = _moments(
                network, mean, Full(P), Q, x[rows], 0 * ahead[rows]
            )
        return means, variances

    def state(self) -> dict[str, Any]:
        parts = {"parameters": self.parameters._asdict(), "uncertainty": self.uncertainty.state()}
        return self._asdict() | parts

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Posterior":
        return cls(**state)._replace(
            parameters=Parameters(**state["parameters"]),
            uncertainty=Uncertainty.from_state(state["uncertainty"]),
        )


def _moments(
    network: FlatNetwork, mean: Tensor, P: Uncertainty, Q: Tensor, x: Tensor, ahead: Tensor
) -> tuple[Tensor, Tensor]:
    variances = []
    for rows, steps in zip(*(part.split(network.chunk_rows) for part in (x, ahead)), strict=True):
        G = network.jacobian(mean, rows)
        variances.append(P.variances(G) + steps[:, None] * (product(G, Q) * G).sum(-1))
    return network(mean, x), torch.cat(variances).clamp(min=0)
