"""The default method: an iterated smoother, a zero-mean prior, and fixed-point updates.

The updates have the stationary points of EM but move geometrically, so Q can reach zero.
Its log-likelihood is the Laplace approximation at the current path.
"""

import math

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance
from torchem.weights.e_step import gauss_newton
from torchem.weights.e_step.gauss_newton import Point
from torchem.weights.e_step.problem import Expectations, Parameters
from torchem.weights.e_step.smoothing import Path, first_weights
from torchem.weights.m_step import drift_test
from torchem.weights.m_step.method import Method
from torchem.weights.start import Course, Start, first_drift, first_parameters, next_state

# The bounds on the factor by which one update changes a variance.
SHRINK, GROW = 0.2, 3.0
LARGEST_VARIANCE = 20.0
NOISE_STEPS = 4


class Calibrated(Method):
    _latest: Point | None = None

    def start(self, weights: Tensor, given: dict[str, Tensor]) -> Parameters:
        parameters = first_parameters(self.problem, weights, given)
        guessed = "Q" not in given
        self.course = Course(guessed_drift=guessed, origin=(weights, parameters))
        return parameters

    def proceed(self, parameters: Parameters, path: Path, merit: float) -> tuple[Parameters, Path]:
        learned = {name for name, structure in self.structure.items() if structure != "fixed"}
        now = Start(merit, parameters, path, self.course)
        parameters, path, self.course = next_state(self.problem, learned, now)
        return parameters, path

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        path = gauss_newton.conform(path, parameters, self.problem.steps)
        outputs = self._latest.outputs if self._latest and self._latest.path is path else None
        current = gauss_newton.evaluate(self.problem, parameters, path, outputs)
        expectations = gauss_newton.linearised(self.problem, parameters, current)
        damping = self.course.damping
        if damping is None:
            damping = gauss_newton.first_damping(self.problem, expectations, current)
        self._latest, self.course.damping = gauss_newton.step(
            self.problem, parameters, expectations.smoothed, current, damping
        )
        self.course.age += 1
        path, outputs, objective = self._latest
        total = objective - expectations.smoothed.log_det / 2
        return expectations._replace(path=path, outputs=outputs, log_likelihood=total)

    def settle(self, parameters: Parameters, path: Path) -> Expectations:
        self._latest = None
        expectations = self.path_under(parameters, path, enough=-math.inf)
        if self.settled_for > 0 or self.structure["R"] == "fixed":
            return expectations
        # A run cut short may still hold R at its start, which says nothing of the data.
        for _ in range(NOISE_STEPS):
            R = self.next_R(expectations)
            if (R / parameters.R).diagonal().log().abs().max() < 0.2:
                break
            parameters = parameters._replace(R=R)
            expectations = self.path_under(parameters, path, enough=-math.inf)
        return expectations

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        return gauss_newton.converged(self.problem, parameters, start, enough)

    def update_R(self, expectations: Expectations) -> Tensor:
        if self.course.is_holding:
            return expectations.parameters.R
        return self.next_R(expectations, GROW)

    def next_R(self, expectations: Expectations, grow: float = math.inf) -> Tensor:
        R = expectations.parameters.R
        if self.structure["R"] == "full":
            return self.as_noise(self.expected_noise(expectations))
        problem, structure = self.problem, self.structure["R"]
        residual = problem.likelihood.quadratic(expectations.outputs, problem.y, R).residual
        squares = problem.pooled(residual.square().sum(0) * R.diagonal(), structure)
        freedom = problem.pooled(problem.counts - expectations.smoothed.leverage, structure)
        return self.as_noise(_moved(R.diagonal(), squares, freedom * R.diagonal(), grow))

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        Pi = expectations.parameters.Pi
        if self.course.is_holding:
            return Pi
        return self.next_Pi(expectations, mu, Pi * expectations.smoothed.prior_information)

    def next_Pi(self, expectations: Expectations, mu: Tensor, pinned: Tensor) -> Covariance:
        """`pinned` is the share of each weight's prior variance that the data have removed."""
        Pi, structure = expectations.parameters.Pi, self.structure["Pi"]
        squares = self.problem.pooled((first_weights(expectations.path) - mu).square(), structure)
        pinned = self.problem.pooled(pinned, structure)
        # Ever larger output weights on ever flatter units tend to a polynomial, which extrapolates
        # badly. A linear network cannot slide that way.
        largest = LARGEST_VARIANCE * max(1.0, float(self.problem.variances.max()))
        ceiling = Pi.clamp(min=1e12 if self.course.damping == 0 else largest)
        return _moved(Pi, squares, pinned * Pi).clamp(min=1e-12).minimum(ceiling)

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        Q, course = expectations.parameters.Q, self.course
        age, early = course.age, course.age <= course.hold
        if expectations.parameters.is_static:
            if not drift_test.is_due(course):
                return Q
            course.drift_tested_at = age
            if early:
                return first_drift(self.problem, Q) * self._order_matters(expectations)
            return drift_test.revived(self.problem, expectations, self.structure["Q"])
        if course.is_holding:
            # A Q that the user gave, or that the first start found, needs no second opinion.
            untried = age == 1 and A is None and course.guessed_drift
            return Q * self._order_matters(expectations) if untried else Q
        score = self.problem.pooled(expectations.tracked.drift_score, self.structure["Q"])
        information = self.problem.pooled(
            expectations.tracked.drift_information, self.structure["Q"]
        )
        new = _moved(Q, score, information)
        new = torch.where(Q > 0, new.clamp(min=1e-20), 0)
        if A is None and drift_test.is_spent(self.problem, expectations, new):
            self.course.drift_tested_at = age
            return torch.zeros_like(Q)
        return new

    def _order_matters(self, expectations: Expectations) -> bool:
        found = drift_test.order_score(self.problem, expectations, self.structure["Q"])
        return found > drift_test.CLEAR_ORDER

    def merit(self, expectations: Expectations) -> float:
        drifts = self.structure["Q"] != "fixed" and not expectations.parameters.is_static
        return expectations.log_likelihood - drifts * drift_test.LEAST_EVIDENCE

    @property
    def settled_for(self) -> float:
        return self.course.settled_for


def _moved(old: Tensor, seen: Tensor, expected: Tensor, grow: float = GROW) -> Tensor:
    """Scale a variance by what was seen over what it leads one to expect, within bounds."""
    return old * torch.where(expected > 0, seen / expected, 1).clamp(SHRINK, grow)
