"""Which inputs the network uses."""

import torch
from torch import Tensor

from torchem.weights.e_step.blocked_filter import read_blocks
from torchem.weights.e_step.problem import Expectations
from torchem.weights.e_step.smoothing import Observations, last_weights
from torchem.weights.m_step.method import Method

# The weight of what an input could do, against what it does.
_TIE_BREAK = 0.1
# Enough to rank the inputs, and it spares a long series one more pass.
_MOST_ROWS = 4096


def input_relevance(method: Method, expectations: Expectations) -> Tensor | None:
    """Shares that sum to one, or None if no layer shows the inputs."""
    problem = method.examined
    if own := getattr(problem.network, "relevance", None):
        return _shares(own(last_weights(expectations.path), problem.x[:_MOST_ROWS]))
    if (columns := problem.input_columns) is None or problem.network.is_split:
        return None
    first, observations = columns >= 0, expectations.observations
    if problem.form == "full":
        observations = observations._replace(rows=min(observations.rows, _MOST_ROWS), grams=None)
    used = _effects(observations, last_weights(expectations.path), columns)
    if method.structure["Pi"] != "input" or problem.input_groups is problem.tensor_groups:
        return used
    # Noise and redundant copies alike end unused, but under an even prior a copy is used.
    _, Q, _, mu, Pi, _ = expectations.parameters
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
