"""Where the calibrated method starts, and its race between two starts.

A network keeps the character of its first iterations. Started with a large R it stays smooth and
can miss fine structure for good; started with a small R it learns some of the noise. So the run
starts with a small R. If the data then prove noisy, it also tries the same weights with a large
one, and goes on with whichever is more likely. But where neighbouring rows share their errors,
those are no noise but a fast signal, and the second start is a steep one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.weights.discrete import Bernoulli, Categorical
from torchem.weights.e_step.problem import Parameters, Problem
from torchem.weights.e_step.smoothing import Path, set_aside

# R at the start, and R above which the data count as noisy, as shares of the targets' variance.
FIRST_NOISE, NOISY = 0.004, 0.02
# The variances wait for the weights to fit roughly; judged earlier, the signal looks like noise.
FIRST_HOLD, SECOND_HOLD = 15, 2
# Labels have no R to start small. A wide prior does the same: under a narrow one the boundary stays
# straight.
LABEL_PRIOR = 20.0
# The second start's prior variance, as a share of the first's.
SECOND_PRIOR = 0.1
# The correlation of neighbours' errors that calls for a steep start, and its first layer's factor.
PATTERN, STEEP, COMPARED_ROWS = 0.5, 8.0, 2000
# The iterations that a start gets after its hold before it is judged.
TRIAL = 10
# The variance by which the weights wander over the whole series at first.
FIRST_WANDER = 1e-3


def first_parameters(problem: Problem, weights: Tensor, given: dict[str, Tensor]) -> Parameters:
    spread = LABEL_PRIOR if has_labels(problem) else 1.0
    Pi = given.get("Pi", torch.full_like(weights, spread))
    return Parameters(
        R=given.get("R", torch.diag(FIRST_NOISE * problem.variances)),
        Q=given.get("Q", first_drift(problem, weights)),
        A=given.get("A"),
        mu=given.get("mu", torch.zeros_like(weights)),
        Pi=Pi,
    )


def has_labels(problem: Problem) -> bool:
    return isinstance(problem.likelihood, Bernoulli | Categorical)


def first_drift(problem: Problem, like: Tensor) -> Tensor:
    return torch.full_like(like, FIRST_WANDER / float(problem.steps.sum()))


def narrow_prior(problem: Problem, weights: Tensor) -> Tensor:
    """For each tensor, about 1/fan-in if torch initialised it: a wide layer needs no more."""
    counts = problem.pooled(torch.ones_like(weights), "tensor")
    spread = 3 * problem.pooled(weights.square(), "tensor") / counts
    return torch.where(spread > 0, spread, 1)


class Start(NamedTuple):
    """Where one start stands."""

    merit: float
    parameters: Parameters
    path: Path
    course: "Course"


@dataclass
class Course:
    """All that a method carries from one iteration to the next."""

    #: Which start this is, from 0.
    start: int = 0
    #: The iterations of this start, and for how many of them the variances are held.
    age: int = 0
    hold: int = FIRST_HOLD
    #: Of the next Gauss-Newton step. Zero for a linear network, and None before the first step.
    damping: float | None = None
    drift_tested_at: float = 0
    #: Whether Q is a first guess, neither given by the user nor found by an earlier start.
    guessed_drift: bool = False
    #: The first weights and parameters, while a second start may still need them.
    origin: tuple[Tensor, Parameters] | None = None
    #: The first start, set aside while the second has its trial.
    rival: Start | None = None
    since_switch: int = 0
    #: Of all rows to each weight, where a sample stands in for them.
    sensitivity: Tensor | None = None

    @property
    def is_holding(self) -> bool:
        # Without damping the network is linear, and its first step was exact.
        return self.age <= self.hold and self.damping != 0

    @property
    def settled_for(self) -> float:
        """The iterations since the run last switched starts; none while it still may."""
        if self.damping == 0:
            return math.inf
        return 0 if self.origin or self.rival else self.since_switch


def next_state(problem: Problem, learned: set[str], now: Start) -> tuple[Parameters, Path, Course]:
    """What the next iteration works on: the present state, unless another start is due."""
    course = now.course
    course.since_switch += 1
    if course.age != course.hold + TRIAL or course.damping == 0:
        return now[1:]
    (origin, rival), course.origin, course.rival = (course.origin, course.rival), None, None
    noise = now.parameters.R.diagonal() / problem.variances
    is_noisy = "Pi" in learned if has_labels(problem) else "R" in learned and noise.max() > NOISY
    if origin and is_noisy:
        weights, first = origin
        second = first._replace(
            R=now.parameters.R * (1 / noise.max()).clamp(max=5),
            Q=first.Q * now.parameters.Q.any(),
            Pi=first.Pi * (SECOND_PRIOR if "Pi" in learned else 1),
        )
        course.guessed_drift = False
        rival = now._replace(path=set_aside(now.path))
        if {"R", "Pi"} <= learned and _errors_form_a_pattern(problem, now.path):
            factors = torch.ones_like(weights).masked_fill(_first_layer(problem), STEEP)
            steep = first._replace(R=now.parameters.R / 10, Q=second.Q, Pi=first.Pi * factors**2)
            return steep, weights * factors, Course(1, rival=rival)
        return second, weights, Course(1, hold=SECOND_HOLD, rival=rival)
    if rival:
        now = rival if rival.merit > now.merit else now
        now.course.since_switch = 0
    return now[1:]


def _errors_form_a_pattern(problem: Problem, path: Path) -> bool:
    if problem.input_columns is None or not problem.likelihood.is_continuous:
        return False
    rows = slice(None, None, len(problem.x) // COMPARED_ROWS + 1)
    x, errors = problem.x[rows].flatten(1).double(), problem.errors(problem.outputs(path))[rows]
    distances = torch.cdist(x, x)
    nearest = distances.where(distances > 1e-6, math.inf).argmin(1)
    return bool(((errors * errors[nearest]).sum(0) > PATTERN * errors.square().sum(0)).any())


def _first_layer(problem: Problem) -> Tensor:
    """The weights on the inputs, and their biases if the next tensor is of that size."""
    groups, columns = problem.tensor_groups, problem.input_columns
    assert columns is not None
    following = groups == groups[columns >= 0].max() + 1
    return (columns >= 0) | (following & (following.sum() == (columns == 0).sum()))
