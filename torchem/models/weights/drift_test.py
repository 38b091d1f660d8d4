"""Whether drift earns its place: likelihood ratios against Q = 0 at one linearisation.

On stationary data the most likely Q is often a little above zero. Dropping it moves the run to
the static pass, which is several times cheaper. Drift can also surface later, once the fit is
close enough to show it, so a static run looks again from time to time.
"""

import torch
from torch import Tensor

from torchem.inference.blocked_filter import filter_log_likelihood
from torchem.inference.drifting import DriftingPass
from torchem.inference.smoothing import Drift, log_likelihood
from torchem.inference.static import StaticPass
from torchem.models.weights.problem import Expectations, Problem

#: The log-likelihood ratio, in nats, that drift must reach.
LEAST_EVIDENCE = 3.0
FEW_DEGREES_OF_FREEDOM = 8.0


def evidence(expectations: Expectations) -> float:
    """The log-likelihood ratio of the current Q against none."""
    static = StaticPass(expectations.observations, expectations.parameters.prior)
    return log_likelihood(expectations.smoothed) - log_likelihood(static)


def is_spent(expectations: Expectations, new_Q: Tensor) -> bool:
    """Whether the drift is on its way down and explains too little to keep."""
    smoothed, Q = expectations.smoothed, expectations.parameters.Q
    assert isinstance(smoothed, DriftingPass)
    # Linearised along a path that moves much, even Q = 0 would follow the drift.
    if smoothed.drift_information @ Q > FEW_DEGREES_OF_FREEDOM:
        return False
    rising = smoothed.sensitivity @ new_Q > 1.1 * (smoothed.sensitivity @ Q)
    return not rising and evidence(expectations) < LEAST_EVIDENCE


def revived(problem: Problem, expectations: Expectations, shape: Tensor) -> Tensor:
    """The most likely multiple of `shape` on a coarse grid, or zero without enough evidence."""
    observations, prior = expectations.observations, expectations.parameters.prior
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
        gain = filter_log_likelihood(observations, prior, Drift(Q, problem.steps)) - static
        if gain > best_gain:
            best, best_gain = Q, gain
        if not gain > previous_gain:
            break
        ratio, previous_gain = 10 * ratio, gain
    return best
