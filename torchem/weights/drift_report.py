"""Whether given rows drift, when, and in which layer."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchem.numerics.gaussian import diagonal
from torchem.weights.e_step.problem import Expectations, Parameters, Problem
from torchem.weights.m_step import drift_test
from torchem.weights.m_step.calibrated import Calibrated
from torchem.weights.m_step.method import Method
from torchem.weights.m_step.sampled import spread_rows
from torchem.weights.sizing import EXACT, Size

PERIODS, PROBE_ROWS = 50, 256


@dataclass(frozen=True, eq=False)
class DriftReport:
    drifts: bool
    #: The log-likelihood ratio of the best drift against Q = 0, in nats.
    evidence: float
    #: The middle of each of up to 50 periods with equally many rows.
    times: Tensor
    #: How far the network's output moved in each period, in standard deviations of the noise.
    change: Tensor
    #: The same when only one layer moves, by the layer's name.
    layer_change: dict[str, Tensor]

    @property
    def peak_time(self) -> float | None:
        """When the network changed most. None without drift."""
        return float(self.times[self.change.argmax()]) if self.drifts else None

    @property
    def layer_shares(self) -> dict[str, float]:
        """Each layer's share of the squared change. All zero without drift."""
        squares = {name: float(moves @ moves) for name, moves in self.layer_change.items()}
        return {name: square / (sum(squares.values()) or 1) for name, square in squares.items()}

    def __str__(self) -> str:
        evidence = f"(log-likelihood ratio {self.evidence:.1f} against Q = 0)"
        if not self.drifts:
            return f"The data show no drift {evidence}."
        layer, share = max(self.layer_shares.items(), key=lambda item: item[1])
        return (
            f"The data drift {evidence}, fastest near time {self.peak_time:.6g} and most in "
            f"layer {layer!r} ({share:.0%})."
        )


def drift_report(
    method: Method, found: Expectations, times: Tensor, names: list[str]
) -> DriftReport:
    """`found` is the fit along these rows, and `names` are those of the weight tensors."""
    problem, parameters, path = method.problem, found.parameters, found.path
    exact, static = _static_fit(method, found)
    Q, evidence = drift_test.most_likely(exact.problem, static, "tensor")
    in_order = drift_test.order_score(exact.problem, static, "tensor") >= drift_test.SOME_ORDER
    drifts = in_order and evidence > drift_test.LEAST_EVIDENCE
    if isinstance(method, Calibrated) and exact.problem is problem and path.ndim == 2:
        # The model's own drift is judged as at the end of its fit.
        own = found.log_likelihood - static.log_likelihood
        drifts, evidence = drifts or own > drift_test.LEAST_EVIDENCE, max(evidence, own)
    if drifts and path.ndim == 1:
        # The model was fitted on other rows, or told that there is no drift.
        parameters = static.parameters._replace(Q=Q)
        path = method.path_under(parameters, path, torch.inf).path
    edges = torch.linspace(0, len(times) - 1, min(PERIODS + 1, max(2, len(times))), device=Q.device)
    edges = edges.round().long()
    weights = path[edges + 1] if drifts else static.path.expand(len(edges), -1)
    layers = [name.rpartition(".")[0] or name for name in names]
    groups = problem.tensor_groups
    masks = {layer: Q.new_tensor([other == layer for other in layers])[groups] for layer in layers}
    change = _changes(problem, parameters, weights, torch.ones_like(Q))
    by_layer = {name: _changes(problem, parameters, weights, mask) for name, mask in masks.items()}
    middles = (times[edges[:-1]] + times[edges[1:]]) / 2
    return DriftReport(drifts, evidence, middles, change, by_layer)


def _static_fit(method: Method, found: Expectations) -> tuple[Calibrated, Expectations]:
    """The best fit with Q = 0."""
    problem, (R, _, _, mu, Pi, shape) = method.problem, found.parameters
    if problem.form not in EXACT:
        size = Size(len(problem.y), problem.y.shape[1], problem.network.size)
        rows = spread_rows(problem, 2 * size.sample_rows)
        problem = problem.subset(rows, size._replace(rows=len(rows)).cheaper_exact)
    if not isinstance(method, Calibrated):
        # Such a prior has been shrunk to the data, or was never meant for an exact pass.
        mu, Pi = torch.zeros_like(mu), problem.pooled(mu.square() + diagonal(Pi), "tensor")
        Pi = Pi / problem.pooled(torch.ones_like(Pi), "tensor")
    exact = Calibrated(problem, {"R": "diagonal"})
    parameters = Parameters(R, torch.zeros_like(mu), None, mu, diagonal(Pi), shape)
    return exact, exact.static_fit(parameters, found.path)


def _changes(problem: Problem, parameters: Parameters, weights: Tensor, moving: Tensor) -> Tensor:
    """The root mean square change of the output between neighbouring weights, on fixed rows."""
    rows = spread_rows(problem, PROBE_ROWS)
    x, changes = problem.x[rows], []
    for before, after in pairwise(weights):
        outputs = problem.network(before, x)
        move = problem.network(before.lerp(after, moving), x) - outputs
        expected = problem.likelihood.mean(outputs)
        quadratic = problem.likelihood.quadratic(outputs, expected, parameters.R)
        changes.append(quadratic.whiten(move[..., None], slice(None)).square().mean().sqrt())
    return torch.stack(changes)
