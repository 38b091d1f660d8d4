"""What a training method provides, and the updates that both methods share."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance, constrained, dense, symmetric
from torchem.weights.e_step.problem import SMALLEST_NOISE, Expectations, Parameters, Problem
from torchem.weights.e_step.smoothing import Path
from torchem.weights.e_step.uncertainty import Uncertainty
from torchem.weights.noise import NoiseShape
from torchem.weights.start import Course


class Method(ABC):
    """One way to alternate between the weights and the parameters.

    `course` holds all that it carries from one iteration to the next, so a run can be resumed.
    The updates are called only for parameters whose structure is not "fixed".
    """

    def __init__(self, problem: Problem, structure: dict[str, str]) -> None:
        self.problem, self.structure = problem, structure
        self.course = Course()

    @abstractmethod
    def start(
        self, weights: Tensor, given: dict[str, Tensor], shape: NoiseShape | None
    ) -> Parameters:
        """The first parameters, from the network's weights and the values the user gave."""

    @abstractmethod
    def e_step(self, parameters: Parameters, path: Path) -> Expectations: ...

    def settle(self, parameters: Parameters, path: Path) -> Expectations:
        """The posterior that a run ends with, its covariance measured where its mean is."""
        return self.e_step(parameters, path)

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        """The weights for parameters that stay as they are.

        An iterated method stops once the log-posterior reaches `enough`.
        """
        return self.e_step(parameters, start)

    def uncertainty(self, expectations: Expectations) -> Uncertainty:
        """The covariance of the last weights, for a model that is used in mid-run."""
        return expectations.smoothed.final_covariance

    def final_uncertainty(self, expectations: Expectations) -> Uncertainty:
        """The same after `settle`, where it may cost more."""
        return self.uncertainty(expectations)

    def path_times(self, times: Tensor) -> Tensor:
        """The time of each step of a path, given each row's."""
        return times

    @property
    def examined(self) -> Problem:
        """The rows that the E-step's smoother covers."""
        return self.problem

    def proceed(self, parameters: Parameters, path: Path, merit: float) -> tuple[Parameters, Path]:
        """The state for the next iteration: the updated one, unless another start is due."""
        return parameters, path

    @property
    def settled_for(self) -> float:
        """For how many iterations the run has been on its final course."""
        return math.inf

    @abstractmethod
    def update_R(self, expectations: Expectations) -> Tensor: ...

    @abstractmethod
    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance: ...

    @abstractmethod
    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance: ...

    def update_A(self, expectations: Expectations) -> Tensor | None:
        return expectations.parameters.A

    def update_mu(self, expectations: Expectations) -> Tensor:
        return expectations.parameters.mu

    def merit(self, expectations: Expectations) -> float:
        """The run ends on the iteration where this was highest."""
        return expectations.log_likelihood

    def expected_noise(self, expectations: Expectations) -> Tensor:
        """The mean of E[v_t v_t'], where a missing entry's noise follows from the observed ones."""
        R, problem = expectations.parameters.R, self.problem
        L, errors = expectations.quadratic.matrices(), problem.errors(expectations.outputs)
        # Each row's errors are scaled to the noise R.
        scales = torch.ones_like(errors) if problem.spreads is None else problem.spreads
        scales = scales if problem.weights is None else scales / problem.weights.sqrt()[:, None]
        L, errors = L * scales[:, None], errors / scales
        w = (L.mT @ L @ errors[..., None])[..., 0]
        D = (L.mT @ expectations.smoothed.residual_information @ L).sum(0)
        total = len(w) if problem.weights is None else float(problem.weights.sum())
        return symmetric(len(w) * R + R @ (w.T @ w - D) @ R) / total

    def update_shape(self, expectations: Expectations) -> NoiseShape | None:
        """From the errors that the fit leaves, each with what it leaves of that row's freedom."""
        problem, (R, *_, shape), outputs = (
            self.problem,
            expectations.parameters,
            expectations.outputs,
        )
        if shape is None or problem.spreads is None or self.course.is_holding:
            return shape
        leverage = torch.zeros_like(outputs)
        if self.examined is problem:
            leverage = 1 - expectations.smoothed.residual_information.diagonal(dim1=1, dim2=2)
        leverage = leverage.clamp(0, 0.99)
        squares = (problem.quadratic(outputs, R).residual * problem.spreads).square()
        # Left out, so that a row's own noise does not set its rank.
        guesses = outputs - problem.errors(outputs) * leverage / (1 - leverage)
        freedom = (problem.masses - leverage).clamp(min=0)
        return shape.fitted(guesses, problem.network.plain(problem.x), squares, freedom)

    def as_noise(self, covariance: Covariance) -> Tensor:
        """The nearest R that has the chosen structure and is not too small."""
        floor = SMALLEST_NOISE * self.problem.variances
        return constrained(dense(covariance), self.structure["R"], floor)
