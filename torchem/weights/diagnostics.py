"""What a fit shows of its data: whether they drift, when and in what, and which inputs matter."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import diagonal, identity_like
from torchem.numerics.statistics import Scaling
from torchem.weights.em import drift
from torchem.weights.em.calibrated import CalibratedEM
from torchem.weights.em.classic import SmootherEM
from torchem.weights.em.problem import Expectations, Problem
from torchem.weights.em.schedule import Schedule
from torchem.weights.smoothers.blocked import read_blocks
from torchem.weights.smoothers.interface import Observations, Parameters, last_weights

PERIODS, PROBE_ROWS = 50, 256


@dataclass(frozen=True, eq=False)
class DriftReport:
    """What `drift_report` returns. Printed, it is a sentence."""

    #: Whether the likelihood ratio test finds drift.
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
    em: SmootherEM,
    expectations: Expectations,
    times: Tensor,
    names: list[str],
    inputs: dict[str, Tensor],
) -> DriftReport:
    """`expectations` are the fit along these rows, and `names` are the weight tensors'."""
    problem, parameters, path = em.problem, expectations.parameters, expectations.path
    exact, static = _static_fit(em, expectations)
    Q, evidence = drift.most_likely(exact.problem, static, "tensor")
    in_order = drift.order_score(exact.problem, static, "tensor") >= drift.SOME_ORDER
    drifts = in_order and evidence > drift.LEAST_EVIDENCE
    if em.calibrates and exact.problem is problem and path.ndim == 2:
        # The model's own drift is judged as at the end of its fit.
        of_fit = expectations.log_likelihood - static.log_likelihood
        drifts, evidence = drifts or of_fit > drift.LEAST_EVIDENCE, max(evidence, of_fit)
    if drifts and path.ndim == 1:
        # The model was fitted on other rows, or told that there is no drift.
        parameters = static.parameters._replace(Q=Q)
        path = em.path_under(parameters, path, torch.inf).path
    edges = torch.linspace(0, len(times) - 1, min(PERIODS + 1, max(2, len(times))), device=Q.device)
    edges = edges.round().long()
    weights = path[edges + 1] if drifts else static.path.expand(len(edges), -1)
    layers = [name.rpartition(".")[0] or name for name in names]
    groups = problem.tensor_groups
    masks = {layer: Q.new_tensor([other == layer for other in layers])[groups] for layer in layers}
    rows = problem.spread_rows(PROBE_ROWS)
    moves = partial(_moves, problem, parameters, problem.x[rows], weights)
    whole = moves(torch.ones_like(Q))
    by_layer = {name: _sizes(moves(mask)) for name, mask in masks.items()}
    shares = _shares_of_change(whole, {name: column[rows] for name, column in inputs.items()})
    middles = times[(edges[:-1] + edges[1:] + 1) // 2]
    return DriftReport(drifts, evidence, middles, _sizes(whole), by_layer, shares)


def _static_fit(em: SmootherEM, expectations: Expectations) -> tuple[CalibratedEM, Expectations]:
    """The best fit with Q = 0."""
    problem, mu, Pi = em.problem, expectations.parameters.mu, expectations.parameters.Pi
    if not problem.form.is_exact:
        problem = problem.subset(problem.spread_rows(2 * problem.size.sample_rows))
    if not em.calibrates:
        # Such a prior has been shrunk to the data, or was never meant for an exact pass.
        mu, Pi = torch.zeros_like(mu), problem.pooled(mu.square() + diagonal(Pi), "tensor")
        Pi = Pi / problem.pooled(torch.ones_like(Pi), "tensor")
    exact = CalibratedEM(problem, {"R": "diagonal"}, Schedule())
    parameters = expectations.parameters._replace(
        Q=torch.zeros_like(mu), A=None, mu=mu, Pi=diagonal(Pi)
    )
    return exact, exact.static_fit(parameters, expectations.path)


def _moves(
    problem: Problem, parameters: Parameters, x: Tensor, weights: Tensor, moving: Tensor
) -> Float[Tensor, "periods rows outputs"]:
    """The change of the output between neighbouring weights, in units of the noise."""
    moves, likelihood = [], problem.likelihood.at(parameters.likelihood)
    for before, after in pairwise(weights):
        outputs = problem.network(before, x)
        move = problem.network(before.lerp(after, moving), x) - outputs
        quadratic = likelihood.quadratic(outputs, likelihood.typical(outputs), parameters.R)
        moves.append(quadratic.whiten(move[..., None], slice(None))[..., 0])
    return torch.stack(moves)


def _sizes(moves: Tensor) -> Tensor:
    return moves.square().mean((1, 2)).sqrt()


def _shares_of_change(moves: Tensor, inputs: dict[str, Tensor]) -> dict[str, float]:
    """A constant, then the best straight line in the inputs, and what that leaves."""
    moves = moves.transpose(0, 1).flatten(1)
    squares, rest = {"the level": moves.mean(0).square().sum()}, moves - moves.mean(0)
    if inputs:
        x = torch.stack([*inputs.values()], 1)
        x = Scaling.of(x).apply(x).nan_to_num()
        # The ridge shares a slope out among inputs that move together.
        slopes = torch.linalg.solve(x.T @ x + 0.01 * len(x) * identity_like(x), x.T @ rest)
        by_input, line = slopes.square().sum(1), x @ slopes
        by_input, rest = by_input / by_input.sum() * line.square().mean(0).sum(), rest - line
        squares |= {
            f"the slope of {name}": part for name, part in zip(inputs, by_input.nan_to_num())
        }
    squares["the shape"] = rest.square().mean(0).sum()
    total = sum(map(float, squares.values())) or 1
    return {name: float(square) / total for name, square in squares.items()}


# The weight of what an input could do, against what it does.
_TIE_BREAK = 0.1
# Enough to rank the inputs, and it spares a long series one more pass.
_MOST_ROWS = 4096


def input_relevance(em: SmootherEM, expectations: Expectations) -> Tensor | None:
    """Shares that sum to one, or None if no layer shows the inputs."""
    problem = em.smoothed_rows
    declared = problem.network.relevance(last_weights(expectations.path), problem.x[:_MOST_ROWS])
    if declared is not None:
        return _shares(declared)
    if (columns := problem.input_columns) is None or problem.network.is_split:
        return None
    first, observations = columns >= 0, expectations.observations
    if problem.form.matrix.is_dense:
        observations = observations._replace(rows=min(observations.rows, _MOST_ROWS), grams=None)
    used = _effects(observations, last_weights(expectations.path), columns)
    if em.structure["Pi"] != "input" or problem.input_groups is problem.tensor_groups:
        return used
    # Noise and redundant copies alike end unused, but under an even prior a copy is used.
    Q, mu, Pi = expectations.parameters.Q, expectations.parameters.mu, expectations.parameters.Pi
    even = torch.where(first, Pi[first].max(), Pi)
    static = expectations.parameters._replace(Q=0 * Q, A=None, Pi=even)
    usable = _effects(observations, problem.smooth(observations, static).path - mu, columns)
    return used.lerp(usable, _TIE_BREAK)


def _effects(observations: Observations, weights: Tensor, columns: Tensor) -> Tensor:
    """Each input's part in the outputs, to first order."""
    first, squares = columns >= 0, weights.new_zeros(int(columns.max()) + 1)
    rows = range(min(observations.rows, _MOST_ROWS))
    for _, G, _ in read_blocks(observations, rows, 64, len(weights)):
        parts = (G[:, first] * weights[first]).view(len(G), -1, len(squares))
        squares += parts.sum(1).square().sum(0)
    return _shares(squares)


def _shares(squares: Tensor) -> Tensor:
    return squares.sqrt() / squares.sqrt().sum().clamp(min=1e-300)
