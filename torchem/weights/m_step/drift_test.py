"""Whether drift earns its place: likelihood ratios against Q = 0 at one linearisation.

On stationary data the most likely Q is often a little above zero. Dropping it moves the run to
the static pass, which is several times cheaper. Drift can also surface later, once the fit is
close enough to show it, so a static run looks again from time to time.
"""

import torch
from torch import Tensor

from torchem.weights.e_step.problem import Expectations, Problem
from torchem.weights.e_step.smoothing import log_likelihood
from torchem.weights.m_step.neighbours import agreement, row_pulls
from torchem.weights.start import Course

#: The log-likelihood ratio, in nats, that drift must reach.
LEAST_EVIDENCE = 3.0
FEW_DEGREES_OF_FREEDOM = 8.0
# Iterations between tests, while the variances are held and afterwards.
EARLY_TEST_EVERY, TEST_EVERY = 3, 10
#: The `order_score` that starts a drift unasked, and the one below which none is looked for.
CLEAR_ORDER, SOME_ORDER = 4.0, 2.5


def is_due(course: Course) -> bool:
    age = course.age
    # The fit changes ever less, and so does the verdict.
    every = EARLY_TEST_EVERY if age <= course.hold else max(TEST_EVERY, age // 3)
    return age >= course.drift_tested_at + every


def even_shape(problem: Problem, expectations: Expectations, structure: str) -> Tensor:
    """A Q under which every group of weights moves the output alike."""
    shape = 1 / problem.pooled(expectations.smoothed.sensitivity, structure)
    return torch.where(shape.isfinite(), shape, 0)


def order_score(problem: Problem, expectations: Expectations, structure: str) -> float:
    scales = even_shape(problem, expectations, structure).sqrt()
    return agreement(row_pulls(expectations.observations, expectations.quadratic.residual, scales))


def is_spent(problem: Problem, expectations: Expectations, new_Q: Tensor) -> bool:
    """Whether the drift is on its way down and explains too little to keep."""
    smoothed, Q = expectations.tracked, expectations.parameters.Q
    # Linearised along a path that moves much, even Q = 0 would follow the drift.
    if smoothed.drift_information @ Q > FEW_DEGREES_OF_FREEDOM:
        return False
    if smoothed.sensitivity @ new_Q > 1.1 * (smoothed.sensitivity @ Q):
        return False
    return gain(problem, expectations) < LEAST_EVIDENCE


def gain(problem: Problem, expectations: Expectations) -> float:
    """Of the present drift over none."""
    still = expectations.parameters._replace(Q=0 * expectations.parameters.Q)
    static = problem.log_likelihood(expectations.observations, still)
    return log_likelihood(expectations.smoothed) - static


def revived(problem: Problem, expectations: Expectations, structure: str) -> Tensor:
    """The most likely Q for a static fit, or zero without enough evidence."""
    if order_score(problem, expectations, structure) >= SOME_ORDER:
        Q, evidence = most_likely(problem, expectations, structure)
        if evidence > LEAST_EVIDENCE:
            return Q
    return torch.zeros_like(expectations.parameters.Q)


def most_likely(
    problem: Problem, expectations: Expectations, structure: str
) -> tuple[Tensor, float]:
    """The best Q of an even shape on a coarse grid, and its log-likelihood ratio against none."""
    observations, parameters = expectations.observations, expectations.parameters
    shape = even_shape(problem, expectations, structure)
    best, best_gain = torch.zeros_like(shape), 0.0
    reach = float(expectations.smoothed.sensitivity @ shape) / float(problem.counts.sum())
    if reach == 0:
        return best, best_gain
    # mean(G Q G')/R starts about where a random walk first shows in this many rows.
    ratio, previous_gain = 100 / (observations.rows * float(problem.steps.sum())), -1.0
    static = log_likelihood(expectations.smoothed)
    while ratio < 100:
        Q = shape * (ratio / reach)
        gained = problem.log_likelihood(observations, parameters._replace(Q=Q)) - static
        if gained > best_gain:
            best, best_gain = Q, gained
        if not gained > previous_gain:
            break
        ratio, previous_gain = 10 * ratio, gained
    return best, best_gain
