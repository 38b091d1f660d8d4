"""Whether given rows drift, when, and in what."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import diagonal, identity_like
from torchem.numerics.scaling import Scaling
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
    #: The middle row's time in each of up to 50 periods with equally many rows.
    times: Tensor
    #: How far the network's output moved in each period, in standard deviations of the noise.
    change: Tensor
    #: The same when only one layer moves, by the layer's name.
    layer_change: dict[str, Tensor]
    #: The shares of the squared change: "the level", "the slope of" each input, and "the shape".
    shares: dict[str, float]
    #: Whether the times are days since 1970.
    dates: bool = False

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
        what, share = max(self.shares.items(), key=lambda item: item[1])
        when = f"time {self.peak_time:.6g}"
        if self.dates:
            when = str(pd.Timestamp(round((self.peak_time or 0) * 86_400), unit="s"))
        layer = max(self.layer_shares, key=lambda name: self.layer_shares[name])
        is_named = len(self.layer_shares) > 1 and not layer[-1].isdecimal()
        return (
            f"The data drift {evidence}, fastest near {when.removesuffix(' 00:00:00')} and most in "
            f"{what} ({share:.0%})." + f" Of the layers, {layer!r} moves most." * is_named
        )


def drift_report(
    method: Method, found: Expectations, times: Tensor, names: list[str], inputs: dict[str, Tensor]
) -> DriftReport:
    """`found` is the fit along these rows and inputs, and `names` are the weight tensors'."""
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
    rows = spread_rows(problem, PROBE_ROWS)
    moves = partial(_moves, problem, parameters, problem.x[rows], weights)
    whole = moves(torch.ones_like(Q))
    by_layer = {name: _sizes(moves(mask)) for name, mask in masks.items()}
    shares = _shares(whole, {name: column[rows] for name, column in inputs.items()})
    middles = times[(edges[:-1] + edges[1:] + 1) // 2]
    return DriftReport(drifts, evidence, middles, _sizes(whole), by_layer, shares)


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


def _moves(
    problem: Problem, parameters: Parameters, x: Tensor, weights: Tensor, moving: Tensor
) -> Float[Tensor, "periods rows outputs"]:
    """The change of the output between neighbouring weights, in units of the noise."""
    moves = []
    for before, after in pairwise(weights):
        outputs = problem.network(before, x)
        move = problem.network(before.lerp(after, moving), x) - outputs
        expected = problem.likelihood.mean(outputs)
        quadratic = problem.likelihood.quadratic(outputs, expected, parameters.R)
        moves.append(quadratic.whiten(move[..., None], slice(None))[..., 0])
    return torch.stack(moves)


def _sizes(moves: Tensor) -> Tensor:
    return moves.square().mean((1, 2)).sqrt()


def _shares(moves: Tensor, inputs: dict[str, Tensor]) -> dict[str, float]:
    """A constant, then the best straight line in the inputs, and what that leaves."""
    moves = moves.transpose(0, 1).flatten(1)
    squares, rest = {"the level": moves.mean(0).square().sum()}, moves - moves.mean(0)
    if inputs:
        x = torch.stack([*inputs.values()], 1)
        x = Scaling.of(x).apply(x).nan_to_num()
        # The ridge shares a slope out among inputs that move together.
        slopes = torch.linalg.solve(x.T @ x + 0.01 * len(x) * identity_like(x), x.T @ rest)
        own, line = slopes.square().sum(1), x @ slopes
        own, rest = own / own.sum() * line.square().mean(0).sum(), rest - line
        squares |= {f"the slope of {name}": part for name, part in zip(inputs, own.nan_to_num())}
    squares["the shape"] = rest.square().mean(0).sum()
    total = sum(map(float, squares.values())) or 1
    return {name: float(square) / total for name, square in squares.items()}
