"""Whether drift earns its place: likelihood ratios against Q = 0 at one linearisation.

On stationary data the most likely Q is often a little above zero. Dropping it moves the run to
the static pass, which is several times cheaper. Drift can also surface later, once the fit is
close enough to show it, so a static run looks again from time to time.
"""

from typing import Any

import torch
from torch import Tensor

from torchem.inference.smoothing import log_likelihood
from torchem.models.weights.problem import Expectations, Problem

#: The log-likelihood ratio, in nats, that drift must reach.
LEAST_EVIDENCE = 3.0
FEW_DEGREES_OF_FREEDOM = 8.0
TEST_EVERY = 10


def is_due(memory: dict[str, Any]) -> bool:
    return bool(memory["age"] >= memory["drift_tested_at"] + TEST_EVERY)


def evidence(problem: Problem, expectations: Expectations) -> float:
    """The log-likelihood ratio of the current Q against none."""
    parameters = expectations.parameters
    still = parameters._replace(Q=torch.zeros_like(parameters.Q))
    static = problem.log_likelihood(expectations.observations, still)
    return log_likelihood(expectations.smoothed) - static


def is_spent(problem: Problem, expectations: Expectations, new_Q: Tensor) -> bool:
    """Whether the drift is on its way down and explains too little to keep."""
    smoothed, Q = expectations.tracked, expectations.parameters.Q
    # Linearised along a path that moves much, even Q = 0 would follow the drift.
    if smoothed.drift_information @ Q > FEW_DEGREES_OF_FREEDOM:
        return False
    rising = smoothed.sensitivity @ new_Q > 1.1 * (smoothed.sensitivity @ Q)
    return not rising and evidence(problem, expectations) < LEAST_EVIDENCE


def revived(problem: Problem, expectations: Expectations, shape: Tensor) -> Tensor:
    """The most likely multiple of `shape` on a coarse grid, or zero without enough evidence."""
    observations, parameters = expectations.observations, expectations.parameters
    shape = torch.where(shape.isfinite(), shape, 0)
    best, best_gain = torch.zeros_like(shape), LEAST_EVIDENCE
    reach = float(expectations.smoothed.sensitivity @ shape) / float(problem.counts.sum())
    if reach == 0:
        return best
    # mean(G Q G')/R starts about where a random walk first shows in this many rows.
    ratio, previous_gain = 100 / (observations.rows * float(problem.steps.sum())), -1.0
    static = log_likelihood(expectations.smoothed)
    while ratio < 100:
        Q = shape * (ratio / reach)
        gain = problem.log_likelihood(observations, parameters._replace(Q=Q)) - static
        if gain > best_gain:
            best, best_gain = Q, gain
        if not gain > previous_gain:
            break
        ratio, previous_gain = 10 * ratio, gain
    return best
