"""A Markov chain of classes: its stationary distribution, forward-backward, and Viterbi."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchem.numerics.compiling import Array, array, entry_point, tensors
from torchem.numerics.gaussian import identity_like

# No transition is quite impossible, or every path could have probability zero.
LEAST_PROBABILITY, _LEAST_LOG_DENSITY = 1e-100, -200.0


class Classes(NamedTuple):
    filtered: Float[Tensor, "rows classes"]
    smoothed: Float[Tensor, "rows classes"]
    #: The expected number of steps from each class to each.
    transitions: Float[Tensor, "classes classes"]
    log_likelihood: float


def stationary(M: Float[Tensor, "classes classes"]) -> Float[Tensor, " classes"]:
    """π with π M = π. If the chain has several, the most even one."""
    system = identity_like(M) - M.T + 1
    probs, failed = torch.linalg.solve_ex(system, torch.ones_like(M[0]))
    if failed or probs.min() < -1e-9:
        probs = torch.linalg.pinv(system).sum(1)
    probs = probs.clamp(min=0)
    return probs / probs.sum()


def forward_backward(
    log_densities: Float[Tensor, "rows classes"],
    M: Tensor,
    first: Float[Tensor, " classes"],
    firsts: Bool[Tensor, " rows"],
) -> Classes:
    """The class probabilities, with p_t the density of row t under each class.

        filtered:  α_t ∝ p_t ⊙ (M' α_{t-1})
        smoothed:  γ_t ∝ α_t ⊙ β_t,  β_{t-1} ∝ M (p_t ⊙ β_t)

    `first` is the distribution of the class at each of the `firsts`, where a sequence starts.
    """
    densities = log_densities.T  # Rows lie last in memory, where elementwise work is quickest.
    top = densities.amax(0)
    relative = (densities - top).clamp_(min=_LEAST_LOG_DENSITY).exp_()
    transition, initial = (array(part).clip(min=LEAST_PROBABILITY) for part in (M, first))
    passes = tensors(_forward_backward(array(relative), transition, initial, array(firsts)), M)
    filtered, smoothed, transitions, totals = passes
    return Classes(filtered, smoothed.T, transitions, float(totals.log_().add_(top).sum()))


@entry_point(densities="k rows", M="k k", first="k", firsts="rows")
def _forward_backward(densities: Array, M: Array, first: Array, firsts: Array) -> tuple[Array, ...]:
    classes, rows = densities.shape
    filtered, smoothed, totals = np.empty((rows, classes)), np.empty_like(densities), np.empty(rows)
    for t in range(rows):
        total = 0.0
        for j in range(classes):
            predicted = first[j] if firsts[t] else 0.0
            for i in range(0 if firsts[t] else classes):
                predicted += filtered[t - 1, i] * M[i, j]
            filtered[t, j] = predicted * densities[j, t]
            total += filtered[t, j]
        totals[t], scale = total, 1 / total
        for j in range(classes):
            filtered[t, j] *= scale
    steps, beta, ahead = np.zeros_like(M), np.ones(classes), np.empty(classes)
    for t in range(rows - 1, -1, -1):
        scale = 1 / totals[t]
        for j in range(classes):
            smoothed[j, t] = filtered[t, j] * beta[j]
            ahead[j] = densities[j, t] * scale * beta[j]
        for i in range(classes):
            total = 1.0 if firsts[t] else 0.0
            for j in range(0 if firsts[t] else classes):
                total += M[i, j] * ahead[j]
                steps[i, j] += filtered[t - 1, i] * M[i, j] * ahead[j]
            beta[i] = total
    return filtered, smoothed, steps, totals


def best_path(scores: Float[Tensor, "rows classes"], step_scores: Tensor) -> Tensor:
    """Viterbi's algorithm: the classes of one sequence with the highest sum of both scores."""
    return torch.from_numpy(_viterbi(array(scores), array(step_scores))).to(scores.device)


@entry_point("rows and k", scores="rows k", step_scores="k k")
def _viterbi(scores: Array, step_scores: Array) -> Array:
    rows, classes = scores.shape
    best, came = scores.copy(), np.zeros((rows, classes), np.int64)
    for t in range(1, rows):
        for j in range(classes):
            top = -np.inf
            for i in range(classes):
                if best[t - 1, i] + step_scores[i, j] > top:
                    top, came[t, j] = best[t - 1, i] + step_scores[i, j], i
            best[t, j] += top
    path = np.full(rows, best[-1].argmax())
    for t in range(rows - 1, 0, -1):
        path[t - 1] = came[t, path[t]]
    return path
