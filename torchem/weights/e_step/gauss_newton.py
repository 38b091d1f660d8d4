"""Damped Gauss-Newton steps on the whole path, each taken only if the log-posterior rises."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.core.contract import DEFAULT_TOL
from torchem.numerics.gaussian import Belief
from torchem.weights.e_step.problem import Expectations, Parameters, Problem
from torchem.weights.e_step.smoothing import Path, Smoothed, first_weights
from torchem.weights.likelihoods import Rows

ATTEMPTS, SMOOTHING_STEPS = 10, 30
# The factors on the damping after a step is taken and after one is refused.
EASE, STIFFEN = 10, 4
#: In stretches, each attempt costs a whole pass.
STRETCHED_EASE = 2.5
_CHUNK_ROWS = 4096


class Point(NamedTuple):
    path: Path
    outputs: Rows
    #: log p(y | path) less half the path's squared length under the prior.
    objective: float


def evaluate(
    problem: Problem, parameters: Parameters, path: Path, outputs: Rows | None = None
) -> Point:
    outputs = problem.outputs(path) if outputs is None else outputs
    objective = problem.log_prob(outputs, parameters.R)
    objective -= _prior_length(problem, parameters, path) / 2
    return Point(path, outputs, objective if math.isfinite(objective) else -math.inf)


def first_point(
    problem: Problem, parameters: Parameters, path: Path, outputs: Rows | None = None
) -> Point:
    """`evaluate`, with the noise set for this path."""
    outputs = problem.outputs(path) if outputs is None else outputs
    problem.rescale(parameters.shape, outputs)
    return evaluate(problem, parameters, path, outputs)


def _prior_length(problem: Problem, parameters: Parameters, path: Path) -> float:
    _, Q, A, mu, Pi, _ = parameters
    total = ((first_weights(path) - mu).square() / Pi).sum()
    if path.ndim == 2:
        steps = problem.steps_of(len(path) - 1)
        per_time, per_weight = torch.where(steps > 0, 1 / steps, 0), torch.where(Q > 0, 1 / Q, 0)
        pieces = (part.split(_CHUNK_ROWS) for part in (path[:-1], path[1:], per_time))
        for before, after, share in zip(*pieces, strict=True):
            moves = after - (before if A is None else before @ A.T)
            total += share @ moves.square_() @ per_weight
    return float(total)


def first_damping(problem: Problem, expectations: Expectations, current: Point) -> float:
    """Zero if the full step lands just where the linearisation said: a linear network."""
    smoothed, parameters = expectations.smoothed, expectations.parameters
    squares = float(expectations.quadratic.residual.square().sum())
    promised = problem.log_prob(current.outputs, parameters.R)
    promised += (squares - smoothed.misfit) / 2
    if abs(evaluate(problem, parameters, smoothed.path).objective - promised) < 1e-7 * (
        1 + squares
    ):
        return 0.0
    return max(0.3 * float(smoothed.sensitivity.mean()), 1e-6)


def step(
    problem: Problem,
    parameters: Parameters,
    smoothed: Smoothed,
    current: Point,
    damping: float,
    stiffness: Tensor | float = 1.0,
    ease: float = EASE,
) -> tuple[Point, float]:
    """The next point and the damping to try next. Damping × stiffness is θ_0's move's precision."""
    if damping == 0:
        candidate = evaluate(problem, parameters, smoothed.path)
        if candidate.objective >= current.objective - 1e-9 * (1 + abs(current.objective)):
            return candidate, 0.0
        damping = 1.0
    is_stretched = problem.is_stretched(current.path)
    ease = min(ease, STRETCHED_EASE) if is_stretched else ease
    origin = current.path[1:] if is_stretched else first_weights(current.path)
    for attempt in range(ATTEMPTS):
        spread = torch.full_like(parameters.mu, 1 / damping) / stiffness
        path = smoothed.damped_path(Belief(origin, spread))
        candidate = evaluate(problem, parameters, path)
        if candidate.objective > current.objective:
            return candidate, max(damping / ease, 1e-6)
        if path.ndim == 2 and not is_stretched:
            # Damping holds back θ_0 only, so the later steps may need shortening too.
            for _ in range(attempt + 1):
                candidate = evaluate(problem, parameters, path.lerp_(current.path, 0.5))
                if candidate.objective > current.objective:
                    return candidate, 2 * damping
        del path, candidate  # Two long paths at once may not fit.
        damping *= STIFFEN
    return current, damping / STIFFEN**ATTEMPTS


def converged(problem: Problem, parameters: Parameters, start: Path, enough: float) -> Expectations:
    """Steps until they gain little, or the log-posterior reaches `enough`."""
    start = conform(start, parameters, problem.first_steps)
    point = first_point(problem, parameters, start)
    damping, least_gain = 0.0, DEFAULT_TOL * float(problem.counts.sum())
    for _ in range(SMOOTHING_STEPS):
        if point.objective + least_gain >= enough:
            break
        smoothed, before = linearised(problem, parameters, point).smoothed, point.objective
        point, damping = step(problem, parameters, smoothed, point, damping)
        if point.objective - before < least_gain:
            break
    return linearised(problem, parameters, point)


def linearised(problem: Problem, parameters: Parameters, point: Point) -> Expectations:
    quadratic = problem.quadratic(point.outputs, parameters.R)
    observations = problem.linearise(point.path, quadratic, parameters.R)
    smoothed = problem.smooth(observations, parameters)
    total = point.objective - smoothed.log_det / 2
    return Expectations(parameters, observations, quadratic, smoothed, *point[:2], total)


def conform(path: Path, parameters: Parameters, steps: Tensor) -> Path:
    """The path as one vector or one per step, as the parameters have it."""
    if parameters.is_static:
        return path.double() if path.ndim == 1 else path.mean(0).double()
    if path.ndim == 2:
        return path.double()
    if parameters.A is None:
        return path.expand(len(steps) + 1, -1)
    rows = [path]
    for step in steps.tolist():
        rows.append(parameters.A @ rows[-1] if step > 0 else rows[-1])
    return torch.stack(rows)
