"""Levenberg-Marquardt steps on the whole path, each taken only if the log-posterior rises.

A smoother's path is the full Gauss-Newton step (Bell 1994). Damping is one more Gaussian factor on
θ_0, centred where it is now.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.core.contract import DEFAULT_TOL
from torchem.numerics.gaussian import Belief
from torchem.weights.em.problem import Expectations, Problem
from torchem.weights.em.schedule import Schedule
from torchem.weights.likelihoods.base import Outputs, Quadratic, RowLikelihood
from torchem.weights.smoothers.interface import (
    Observations,
    Parameters,
    Path,
    Smoothed,
    first_weights,
)

#: The attempts at one step, the factor on the damping after each, and the steps of `converged`.
ATTEMPTS, STIFFEN, MOST_STEPS = 10, 4, 30
#: In stretches each attempt costs a whole pass, so the damping falls by no more than this.
STRETCHED_EASE = 2.5
_CHUNK_ROWS = 4096


class Point(NamedTuple):
    """A path with its log-posterior, under parameters and noise that stay as the path moves."""

    problem: Problem
    parameters: Parameters
    likelihood: RowLikelihood
    path: Path
    outputs: Outputs
    #: log p(y | path) less half the path's squared length under the prior.
    objective: float = 0.0

    @classmethod
    def at(
        cls, problem: Problem, parameters: Parameters, path: Path, outputs: Outputs | None = None
    ) -> "Point":
        outputs = problem.outputs(path) if outputs is None else outputs
        likelihood = problem.likelihood_at(parameters, outputs)
        return cls(problem, parameters, likelihood, path, outputs).moved(path, outputs)

    def moved(self, path: Path, outputs: Outputs | None = None) -> "Point":
        outputs = self.problem.outputs(path) if outputs is None else outputs
        objective = self.likelihood.log_prob(outputs) - self._prior_length(path) / 2
        objective = objective if math.isfinite(objective) else -math.inf
        return self._replace(path=path, outputs=outputs, objective=objective)

    def _prior_length(self, path: Path) -> float:
        """‖θ_0 − μ‖² under Π, plus Σ ‖θ_t − A θ_{t-1}‖² under Δt·Q."""
        parameters, Q, A = self.parameters, self.parameters.Q, self.parameters.A
        total = ((first_weights(path) - parameters.mu).square() / parameters.Pi).sum()
        if path.ndim == 2:
            steps = self.problem.drift(parameters).over(len(path) - 1).steps
            per_time, per_weight = (
                torch.where(steps > 0, 1 / steps, 0),
                torch.where(Q > 0, 1 / Q, 0),
            )
            pieces = (part.split(_CHUNK_ROWS) for part in (path[:-1], path[1:], per_time))
            for before, after, share in zip(*pieces, strict=True):
                moves = after - (before if A is None else before @ A.T)
                total += share @ moves.square_() @ per_weight
        return float(total)

    def linearised(self) -> Expectations:
        """The smoother's result around this path, which stays where it is."""
        quadratic = self.likelihood.quadratic(self.outputs)
        observations = self.problem.linearise(self.path, quadratic, self.likelihood)
        smoothed = self.problem.smooth(observations, self.parameters)
        return self.expectations(observations, quadratic, smoothed)

    def expectations(
        self, observations: Observations, quadratic: Quadratic, smoothed: Smoothed
    ) -> Expectations:
        """With Laplace's approximation, log p(y) ≈ objective − ½ log det(I + Π_path G'G)."""
        total = self.objective - smoothed.log_det / 2
        estimate = self.path, self.outputs, total, self.likelihood
        return Expectations(self.parameters, observations, quadratic, smoothed, *estimate)


def first_damping(current: Point, quadratic: Quadratic, smoothed: Smoothed) -> float:
    """Zero if the full step lands just where the linearisation said: a linear network."""
    squares = float(quadratic.residual.square().sum())
    promised = current.likelihood.log_prob(current.outputs) + (squares - smoothed.mahalanobis) / 2
    if abs(current.moved(smoothed.path).objective - promised) < 1e-7 * (1 + squares):
        return 0.0
    return max(0.3 * float(smoothed.sensitivity.mean()), 1e-6)


def step(
    current: Point,
    smoothed: Smoothed,
    damping: float,
    unit: Tensor | float = 1.0,
    ease: float = Schedule.ease,
) -> tuple[Point, float]:
    """The next point, and the damping to try next. Damping × unit is the factor's precision."""
    if damping == 0:
        candidate = current.moved(smoothed.path)
        if candidate.objective >= current.objective - 1e-9 * (1 + abs(current.objective)):
            return candidate, 0.0
        damping = 1.0
    is_stretched = current.problem.is_stretched(current.path)
    ease = min(ease, STRETCHED_EASE) if is_stretched else ease
    origin = current.path[1:] if is_stretched else first_weights(current.path)
    for attempt in range(ATTEMPTS):
        variances = torch.full_like(current.parameters.mu, 1 / damping) / unit
        path = smoothed.damped_path(Belief(origin, variances))
        candidate = current.moved(path)
        if candidate.objective > current.objective:
            return candidate, max(damping / ease, 1e-6)
        if path.ndim == 2 and not is_stretched:
            # Damping holds back θ_0 only, so the later steps may need shortening too.
            for _ in range(attempt + 1):
                candidate = current.moved(path.lerp_(current.path, 0.5))
                if candidate.objective > current.objective:
                    return candidate, 2 * damping
        del path, candidate  # Two long paths at once may not fit.
        damping *= STIFFEN
    return current, damping / STIFFEN**ATTEMPTS


def converged(problem: Problem, parameters: Parameters, start: Path, enough: float) -> Expectations:
    """Steps until they gain little, or the log-posterior reaches `enough`."""
    point = Point.at(problem, parameters, conform(start, parameters, problem.first_steps))
    damping, least_gain = 0.0, DEFAULT_TOL * float(problem.counts.sum())
    for _ in range(MOST_STEPS):
        if point.objective + least_gain >= enough:
            break
        before = point.objective
        point, damping = step(point, point.linearised().smoothed, damping)
        if point.objective - before < least_gain:
            break
    return point.linearised()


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
