"""Which inputs the network uses."""

import torch
from torch import Tensor

from torchem.weights.e_step.blocked_filter import read_blocks
from torchem.weights.e_step.problem import Expectations, Problem
from torchem.weights.e_step.smoothing import last_weights
from torchem.weights.m_step.method import Method

# The weight of `_usable` against the priors.
_TIE_BREAK = 0.1
# Enough to rank the inputs, and it spares a long series one more pass.
_MOST_ROWS = 4096


def input_relevance(method: Method, expectations: Expectations) -> Tensor | None:
    """Shares that sum to one, or None if no layer shows the inputs."""
    problem = method.examined
    if (columns := problem.input_columns) is None or problem.network.is_split:
        return None
    shape = -1, int(columns.max()) + 1
    if method.structure["Pi"] != "input" or problem.input_groups is problem.tensor_groups:
        weights = last_weights(expectations.path)[columns >= 0]
        return _shares(weights.view(shape).square().mean(0))
    priors = _shares(expectations.parameters.Pi[columns >= 0].view(shape)[0])
    return priors.lerp(_usable(problem, expectations, columns >= 0, shape), _TIE_BREAK)


def _usable(
    problem: Problem, expectations: Expectations, first: Tensor, shape: tuple[int, int]
) -> Tensor:
    """How much each input would move the output if all had one prior.

    Noise and redundant copies alike end with no prior of their own, but only a copy could be used.
    """
    observations, (_, Q, _, mu, Pi) = expectations.observations, expectations.parameters
    if problem.form == "full":
        observations = observations._replace(rows=min(observations.rows, _MOST_ROWS))
    even = torch.where(first, Pi[first].max(), Pi)
    static = expectations.parameters._replace(Q=0 * Q, A=None, Pi=even)
    weights = (problem.smooth(observations, static).path - mu)[first]
    squares = torch.zeros_like(weights.view(shape)[0])
    for _, G, _ in read_blocks(observations, range(observations.rows), 64, len(Pi)):
        squares += (G[:, first] * weights).view(len(G), *shape).sum(1).square().sum(0)
    return _shares(squares)


def _shares(squares: Tensor) -> Tensor:
    return squares.sqrt() / squares.sqrt().sum().clamp(min=1e-300)
