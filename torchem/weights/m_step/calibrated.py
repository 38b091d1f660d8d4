"""The default method: an iterated smoother, a zero-mean prior, and fixed-point updates.

The updates have the stationary points of EM but move geometrically, so Q can reach zero.
Its log-likelihood is the Laplace approximation at the current path.
"""

import math

import torch
from torch import Tensor

from torchem.core.contract import DEFAULT_TOL
from torchem.numerics.gaussian import Covariance
from torchem.weights import start as starts
from torchem.weights.e_step import gauss_newton
from torchem.weights.e_step.gauss_newton import Point
from torchem.weights.e_step.problem import Expectations, Parameters
from torchem.weights.e_step.smoothing import Path, first_weights
from torchem.weights.m_step import drift_test
from torchem.weights.m_step.method import Method

# The bounds on the factor by which one update changes a variance.
SHRINK, GROW = 0.2, 3.0
LARGEST_VARIANCE = 20.0
SMOOTHING_STEPS, NOISE_STEPS = 30, 4


class Calibrated(Method):
    _latest: Point | None = None

    def start(self, weights: Tensor, given: dict[str, Tensor]) -> Parameters:
        parameters = starts.first(self.problem, weights, given)
        self.memory = starts.fresh_memory(weights, parameters) | {"guessed_drift": "Q" not in given}
        return parameters

    def proceed(self, parameters: Parameters, path: Path, merit: float) -> tuple[Parameters, Path]:
        learned = {name for name, structure in self.structure.items() if structure != "fixed"}
        return starts.proceed(self.memory, self.problem, learned, parameters, path, merit)

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        path = conform(path, parameters, self.problem.steps)
        outputs = self._latest.outputs if self._latest and self._latest.path is path else None
        current = gauss_newton.evaluate(self.problem, parameters, path, outputs)
        expectations = self.linearised(parameters, current)
        damping = self.memory["damping"]
        if damping is None:
            damping = gauss_newton.first_damping(self.problem, expectations, current)
        self._latest, self.memory["damping"] = gauss_newton.step(
            self.problem, parameters, expectations.smoothed, current, damping
        )
        self.memory["age"] += 1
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
        start = conform(start, parameters, self.problem.steps)
        point = gauss_newton.evaluate(self.problem, parameters, start)
        damping, least_gain = 0.0, DEFAULT_TOL * float(self.problem.counts.sum())
        for _ in range(SMOOTHING_STEPS):
            if point.objective + least_gain >= enough:
                break
            smoothed, before = self.linearised(parameters, point).smoothed, point.objective
            point, damping = gauss_newton.step(self.problem, parameters, smoothed, point, damping)
            if point.objective - before < least_gain:
                break
        return self.linearised(parameters, point)

    def linearised(self, parameters: Parameters, point: Point) -> Expectations:
        problem = self.problem
        quadratic = problem.likelihood.quadratic(point.outputs, problem.y, parameters.R)
        observations = problem.linearise(point.path, quadratic)
        smoothed = problem.smooth(observations, parameters)
        total = point.objective - smoothed.log_det / 2
        return Expectations(
            parameters, observations, quadratic, smoothed, point.path, point.outputs, total
        )

    def update_R(self, expectations: Expectations) -> Tensor:
        if starts.is_holding(self.memory):
            return expectations.parameters.R
        return self.next_R(expectations, GROW)

    def next_R(self, expectations: Expectations, grow: float = math.inf) -> Tensor:
        R = expectations.parameters.R
        if self.structure["R"] == "full":
            return self.as_noise(self.expected_noise(expectations))
        residual = self.problem.likelihood.quadratic(
            expectations.outputs, self.problem.y, R
        ).residual
        squares = self.problem.pooled(residual.square().sum(0) * R.diagonal(), self.structure["R"])
        freedom = self.problem.pooled(
            self.problem.counts - expectations.smoothed.leverage, self.structure["R"]
        )
        return self.as_noise(_moved(R.diagonal(), squares, freedom * R.diagonal(), grow))

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        Pi = expectations.parameters.Pi
        if starts.is_holding(self.memory):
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
        ceiling = Pi.clamp(min=1e12 if self.memory["damping"] == 0 else largest)
        return _moved(Pi, squares, pinned * Pi).clamp(min=1e-12).minimum(ceiling)

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        Q, memory = expectations.parameters.Q, self.memory
        age, early = memory["age"], memory["age"] <= memory["hold"]
        if expectations.parameters.is_static:
            if not drift_test.is_due(memory):
                return Q
            memory["drift_tested_at"] = age
            if early:
                return starts.first_drift(self.problem, Q) * self._order_matters(expectations)
            return drift_test.revived(self.problem, expectations, self.structure["Q"])
        if starts.is_holding(memory):
            # A Q that the user gave, or that the first start found, needs no second opinion.
            untried = age == 1 and A is None and memory["guessed_drift"]
            return Q * self._order_matters(expectations) if untried else Q
        score = self.problem.pooled(expectations.tracked.drift_score, self.structure["Q"])
        new = _moved(
            Q,
            score,
            self.problem.pooled(expectations.tracked.drift_information, self.structure["Q"]),
        )
        new = torch.where(Q > 0, new.clamp(min=1e-20), 0)
        if A is None and drift_test.is_spent(self.problem, expectations, new):
            self.memory["drift_tested_at"] = age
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
        return starts.settled_for(self.memory)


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


def _moved(old: Tensor, seen: Tensor, expected: Tensor, grow: float = GROW) -> Tensor:
    """Scale a variance by what was seen over what it leads one to expect, within bounds."""
    return old * torch.where(expected > 0, seen / expected, 1).clamp(SHRINK, grow)
