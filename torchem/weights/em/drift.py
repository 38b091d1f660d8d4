"""Tests for drift: likelihood ratios against Q = 0 at one linearisation, and a quicker score test.

On stationary data the most likely Q is often a little above zero. Dropping it moves the run to
the static smoother, which is several times cheaper. Drift can also surface later, once the fit is
close enough to show it, so a static run looks again from time to time.

The last functions say how many stretches a long series needs for its drift.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.errors import warn
from torchem.numerics.devices import free_memory
from torchem.weights.covariances import Full
from torchem.weights.em.problem import Expectations, Problem
from torchem.weights.em.run import Progress
from torchem.weights.smoothers import stretches
from torchem.weights.smoothers.blocked import read_blocks, run_filter
from torchem.weights.smoothers.interface import Drift, Observations, log_likelihood

#: The log-likelihood ratio, in nats, that drift must reach.
LEAST_EVIDENCE = 3.0
#: A drift that gains this many nats at its own linearisation is not compared with a static fit.
DECISIVE = 30.0
FEW_DEGREES_OF_FREEDOM = 8.0
# Iterations between tests, while the variances are held and afterwards.
EARLY_TEST_EVERY, TEST_EVERY = 3, 10
#: The `order_score` that starts a drift unasked, and the one below which none is looked for.
CLEAR_ORDER, SOME_ORDER = 4.0, 2.5


def test_is_due(progress: Progress) -> bool:
    iteration = progress.iteration
    # The fit changes ever less, and so does the verdict.
    every = EARLY_TEST_EVERY if iteration <= progress.hold else max(TEST_EVERY, iteration // 3)
    return iteration >= progress.drift_tested_at + every


def even_shape(problem: Problem, expectations: Expectations, structure: str) -> Tensor:
    """A Q under which every group of weights moves the output alike."""
    reach = problem.pooled(expectations.smoothed.sensitivity, structure)
    # A group that hardly reaches the output would need a huge one.
    return torch.where(reach > 1e-6 * reach.max(), 1 / reach, 0)


def order_score(problem: Problem, expectations: Expectations, structure: str) -> float:
    """A test of whether the order of the rows matters, in O(N·c·m) and in standard deviations.

    If the weights drift, neighbouring rows have like gradients of the log-likelihood, as in the
    score test of Nyblom (1989). For shuffled rows it holds whatever the residuals are.
    """
    scales = even_shape(problem, expectations, structure).sqrt()
    return agreement(
        row_gradients(expectations.observations, expectations.quadratic.residual, scales)
    )


def order_matters(problem: Problem, expectations: Expectations, structure: str) -> bool:
    return order_score(problem, expectations, structure) > CLEAR_ORDER


def warn_if_ordered(problem: Problem, expectations: Expectations) -> None:
    """Of rows that were taken as independent."""
    if (score := order_score(problem, expectations, "tensor")) < 2 * CLEAR_ORDER:
        return
    # Sorted inputs alone spread the score, and do so under any signs of the residuals.
    quadratic, random = expectations.quadratic, torch.Generator().manual_seed(0)
    signs = (
        torch.randint(2, (8, len(quadratic.residual), 1), generator=random, device="cpu") * 2 - 1
    )
    flipped = (quadratic._replace(residual=quadratic.residual * one.to(problem.y)) for one in signs)
    by_chance = (
        order_score(problem, expectations._replace(quadratic=one), "tensor") for one in flipped
    )
    if score > 3 * max(map(abs, by_chance)):
        warn(
            "The rows have no times, so they were taken as independent, but neighbours err alike. "
            "If they are a series in time, give times, or pass drift=True."
        )


def is_negligible(problem: Problem, expectations: Expectations, new_Q: Tensor) -> bool:
    """Whether the drift is on its way down and explains too little to keep."""
    smoothed, Q = expectations.in_order, expectations.parameters.Q
    # Linearised along a path that moves much, even Q = 0 would follow the drift.
    if smoothed.drift_information @ Q > FEW_DEGREES_OF_FREEDOM:
        return False
    if smoothed.sensitivity @ new_Q > 1.1 * (smoothed.sensitivity @ Q):
        return False
    return log_likelihood_ratio(problem, expectations) < LEAST_EVIDENCE


def log_likelihood_ratio(problem: Problem, expectations: Expectations) -> float:
    """Of the present drift over none."""
    still = expectations.parameters._replace(Q=0 * expectations.parameters.Q)
    static = problem.log_likelihood(expectations.observations, still)
    return log_likelihood(expectations.smoothed) - static


def likeliest_drift(problem: Problem, expectations: Expectations, structure: str) -> Tensor:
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


_PAIRED_ROWS, _MOST_ROWS = 256, 2**16


def row_gradients(
    observations: Observations, residuals: Float[Tensor, "rows outputs"], scales: Tensor
) -> Float[Tensor, "rows weights"]:
    """Each row's gradient of the log-likelihood, with every weight multiplied by its scale.

    In a long series, a few neighbours count as one row.
    """
    together = 1 << (observations.rows // _MOST_ROWS).bit_length()
    gradients = scales.new_zeros(
        -(-observations.rows // together), len(scales), dtype=torch.float32
    )
    for rows, G, _ in read_blocks(observations, range(observations.rows), 1024, len(scales)):
        gradient = residuals[rows, None] @ G.view(*residuals[rows].shape, -1)
        places = torch.arange(rows.start, rows.stop, device=G.device) // together
        gradients.index_add_(0, places, (gradient[:, 0] * scales).float())
    return gradients


def agreement(gradients: Float[Tensor, "rows weights"]) -> float:
    """How far neighbours agree, in standard deviations, at the length of run where that is most."""
    if not (nonzero := gradients.any(1)).all():
        gradients = gradients[nonzero]
    count = len(gradients)
    if count < 8:
        return 0.0
    gradients -= gradients.mean(0)
    # The mean square of the product of two unrelated rows' gradients, over a sample's pairs.
    spread = torch.arange(count, device=gradients.device).mul(0.618034).frac().argsort()
    some = gradients[spread[:_PAIRED_ROWS]].double()
    chance = float((some @ some.T).fill_diagonal_(0).square().sum()) / len(some) / (len(some) - 1)
    best, length, squares = -math.inf, 1, _squares(gradients)
    while len(gradients) > 2 and chance > 0:
        halved = gradients[0::2].clone()
        halved[: len(gradients) // 2] += gradients[1::2]
        gradients, length = halved, 2 * length
        pairs = count * (length - 1)
        excess = _squares(gradients) - squares * (1 - (length - 1) / (count - 1))
        best = max(best, excess / math.sqrt(2 * pairs * chance))
    return best


def _squares(gradients: Tensor) -> float:
    """Their sum, without a copy of what may be a very large array."""
    return float(torch.linalg.vector_norm(gradients, dim=1).double().square().sum())


#: The share of the noise's variance that holding the weights still may add: the aim, and the
#: most, which is 2% of the RMSE.
AIM, LIMIT = 0.02, 0.04
_WINDOW = 2048


def stretches_for(problem: Problem, expectations: Expectations, present: int) -> int:
    """Over L rows, a walk that adds a share r of the noise in each strays by r·L/6."""
    per_step = float(
        expectations.smoothed.sensitivity @ expectations.parameters.Q / problem.counts.sum()
    )
    strays = per_step * float(problem.steps.sum()) / 6
    if strays > LIMIT * problem.most_stretches and has_room(problem):
        return len(problem.y)
    wanted = max(stretches.FEWEST, 1 << int(strays / AIM).bit_length())
    return present if wanted <= present <= 2 * wanted else min(wanted, problem.most_stretches)


def has_room(problem: Problem) -> bool:
    """For the exact pass. Without it, warns."""
    if problem.form.memory(problem.size._replace(drift=True)) <= free_memory(problem.y.device):
        return True
    warn(
        "The weights drift too fast to be held still over stretches of rows, and a step for every "
        "row would not fit in memory. R takes up the rest. Fit the latest rows only."
    )
    return False


def faster_drift(problem: Problem, expectations: Expectations, turn: int) -> Tensor | None:
    """A Q too fast for any stretch to show, if the exact filter finds one in a window of rows."""
    rows, parameters = len(problem.y), expectations.parameters
    start = int((rows - _WINDOW) * (turn * 0.618034 % 1))
    window = slice(start, start + _WINDOW)
    observations, steps = (
        Observations.of(*expectations.observations.read(window)),
        problem.steps[window],
    )
    around = problem.weights_at(expectations.path, slice(start, start + 1)).flatten()

    def log_likelihood(Q: Tensor) -> float:
        return run_filter(observations, around, Full.of(parameters.Pi), Drift(Q, steps))

    shape = even_shape(problem, expectations, "tensor")
    shape = shape * problem.counts.sum() / (expectations.smoothed.sensitivity @ shape)
    slowest = 6 * LIMIT * problem.most_stretches / float(problem.steps.sum())
    tried = [parameters.Q, *(shape * slowest * 10**power for power in range(4))]
    totals = torch.tensor([*map(log_likelihood, tried)], device="cpu")
    is_clear = totals.max() - totals[0] > LIMIT / 2 * float(problem.entry_counts[window].sum())
    return tried[totals.argmax()] if is_clear and has_room(problem) else None
