"""The calibrated method where no exact pass over all the rows is affordable.

The path is fitted by L-BFGS without a small sample of rows. An exact pass over that sample tells
how the weights share the fit and how fast they drift, and its errors tell the noise, how far the
network overfits, and when to stop. The last steps use every row.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance
from torchem.weights.e_step.descent import Descent
from torchem.weights.e_step.gauss_newton import Point, conform, linearised
from torchem.weights.e_step.problem import Expectations, Parameters, Problem
from torchem.weights.e_step.smoothing import Path, first_weights, last_weights
from torchem.weights.e_step.uncertainty import Diagonal, Uncertainty
from torchem.weights.likelihoods import Gaussian
from torchem.weights.m_step import drift_test
from torchem.weights.m_step.calibrated import Calibrated
from torchem.weights.m_step.decoupled import decoupled_covariance
from torchem.weights.m_step.method import Method
from torchem.weights.noise import NoiseShape
from torchem.weights.sizing import Size
from torchem.weights.start import Course, first_parameters, narrow_prior

STEPS, SMOOTHING_ROUNDS = 60, 5
#: R at the start, as a share of the targets' variance: a wide network must start smooth.
FIRST_NOISE = 0.5
#: At most one row in this many is held out.
HELD_OUT = 5
#: While drift is judged, the doubt about the fit without it, as a share of R.
STATIC_DOUBT = 0.25


class Sampled(Method):
    def __init__(self, problem: Problem, structure: dict[str, str], rows: int) -> None:
        super().__init__(problem, structure)
        self._descent = Descent(problem)
        self._rows = spread_rows(problem, min(rows, int(problem.observed.any(1).sum()) // HELD_OUT))
        size = Size(len(self._rows), problem.y.shape[1], problem.network.size)
        self._exact = Calibrated(problem.subset(self._rows, size.cheaper_exact), structure)
        self._others = replace(problem, y=problem.y.index_fill(0, self._rows, math.nan))

    @property
    def examined(self) -> Problem:
        return self._exact.problem

    def start(
        self, weights: Tensor, given: dict[str, Tensor], shape: NoiseShape | None
    ) -> Parameters:
        self.course = Course(hold=0, drift_tested_at=-math.inf)
        first = {
            "Pi": narrow_prior(self.problem, weights),
            "R": torch.diag(FIRST_NOISE * self.problem.variances),
            "Q": torch.zeros_like(weights),
        }
        parameters = first_parameters(self.problem, weights, first | given)._replace(shape=shape)
        self._examine(parameters, weights)
        return parameters

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        self.course.age += 1
        return self._examine(parameters, self._improved(parameters, path, self._others.y))

    def _improved(self, parameters: Parameters, path: Path, y: Tensor) -> Path:
        path = conform(path, parameters, self.problem.steps[: self._descent.segments])
        assert self.course.sensitivity is not None
        return self._descent.improved(path, parameters, y, self.course.sensitivity, STEPS)

    def _examine(self, parameters: Parameters, path: Path) -> Expectations:
        """A static pass over the sample, linearised along this path, and its held-out score."""
        self._exact.course, sample = self.course, self.examined
        outputs = self._descent.outputs(path)
        for problem, rows in ((self.problem, ...), (self._others, ...), (sample, self._rows)):
            problem.rescale(parameters.shape, outputs[rows])
        point = Point(self._descent.at_rows(path, self._rows), outputs[self._rows], 0.0)
        found = linearised(sample, parameters._replace(Q=0 * parameters.Q), point)
        self.course.sensitivity = found.smoothed.sensitivity * len(outputs) / len(self._rows)
        root = _error_ratios(sample, parameters.R, point.outputs).sqrt()
        R = parameters.R * torch.outer(root, root)
        total = sample.log_prob(point.outputs, R)
        total *= float(self.problem.counts.sum() / sample.counts.sum())
        return Expectations(parameters, *found[1:4], path, outputs, total)

    def _optimism(self, expectations: Expectations) -> Tensor:
        """Each output's fitted error over its held-out error, as root mean squares."""
        R, outputs = expectations.parameters.R, expectations.outputs
        held_out = _error_ratios(self.examined, R, outputs[self._rows])
        return (_error_ratios(self._others, R, outputs) / held_out).sqrt().clamp(max=1)

    def _pinned_by_all_rows(self, expectations: Expectations) -> Tensor:
        """γ, the effective number of weights, from how much better the fitted rows score."""
        others, sample, outputs = self._others, self.examined, expectations.outputs
        if others.likelihood.has_noise:
            # As in generalised cross-validation, the optimism is 1 − γ/N.
            return others.counts @ (1 - self._optimism(expectations))
        # As in Akaike's criterion, the log-likelihood is too high by γ.
        R, count = expectations.parameters.R, others.counts.sum()
        held_out = sample.log_prob(outputs[self._rows], R)
        fitted = others.log_prob(outputs, R)
        return (fitted - held_out / sample.counts.sum() * count).clamp(max=count)

    def update_R(self, expectations: Expectations) -> Tensor:
        """The held-out error. It includes the network's own, which `settle` takes out."""
        sample = self.examined
        errors = sample.errors(expectations.outputs[self._rows])
        even = sample.weights is None and sample.spreads is None
        if not (even and isinstance(sample.likelihood, Gaussian)):
            errors = expectations.quadratic.residual * expectations.parameters.R.diagonal().sqrt()
        errors = errors / sample.counts.clamp(min=1).sqrt()
        unseen = expectations.parameters.R.diagonal() * (sample.counts == 0)
        return self.as_noise(errors.T @ errors + unseen.diag())

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        pinned = expectations.parameters.Pi * expectations.smoothed.prior_information
        # The sample can pin down no more weights than it has values.
        all_rows = self._pinned_by_all_rows(expectations)
        factor = (all_rows / pinned.sum()).nan_to_num().clamp(min=1)
        return self._exact.next_Pi(expectations, mu, pinned * factor)

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        parameters = expectations.parameters
        if parameters.is_static and not drift_test.is_due(self.course):
            return parameters.Q
        # The other rows have already placed the weights, so the sample need only show their moves.
        doubt = self._scaled_prior(expectations, STATIC_DOUBT * len(parameters.R))
        placed = parameters._replace(mu=first_weights(expectations.path), Pi=doubt)
        smoothed = self.examined.smooth(expectations.observations, placed)
        return self._exact.update_Q(expectations._replace(parameters=placed, smoothed=smoothed), A)

    def _scaled_prior(self, expectations: Expectations, variance: float) -> Tensor:
        """Π, scaled to this `mean_variance` on the sample."""
        Pi = expectations.parameters.Pi
        found = float(expectations.smoothed.sensitivity @ Pi) / len(self._rows)
        return Pi * (variance / found if found > 0 else 1)

    def _surplus(self, expectations: Expectations) -> float:
        """The `mean_variance` at which the sample's errors are as large as expected."""
        if not self.problem.likelihood.has_noise:
            pinned = self._pinned_by_all_rows(expectations)
            return float(pinned.maximum(expectations.smoothed.leverage.sum())) / len(self.problem.y)
        ratios = expectations.quadratic.residual.square().sum(0) / self.examined.counts.clamp(min=1)
        least = expectations.smoothed.leverage / len(self.problem.y)
        return float((ratios - 1).maximum(least).sum())

    def settle(self, parameters: Parameters, path: Path) -> Expectations:
        found = self._examine(parameters, path)
        polished = self._improved(parameters, path, self.problem.y)
        if self.structure["R"] != "fixed":
            root = self._optimism(found).sqrt()
            R = self.update_R(found) * torch.outer(root, root)
            found = self._examine(parameters._replace(R=self.as_noise(R)), path)
        return found._replace(path=polished, outputs=self._descent.outputs(polished))

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        path = start
        if enough == math.inf:
            self._examine(parameters, path)
            for _ in range(SMOOTHING_ROUNDS):
                path = self._improved(parameters, path, self.problem.y)
        outputs = self._descent.outputs(path)
        self.problem.rescale(parameters.shape, outputs)
        path = self._descent.at_rows(path, torch.arange(len(outputs), device=outputs.device))
        return linearised(self.problem, parameters, Point(path, outputs, 0.0))

    def path_times(self, times: Tensor) -> Tensor:
        return self._descent.times(times)

    def uncertainty(self, expectations: Expectations) -> Uncertainty:
        return Diagonal(self._scaled_prior(expectations, self._surplus(expectations)))

    def final_uncertainty(self, expectations: Expectations) -> Uncertainty:
        problem, parameters = self.problem, expectations.parameters
        quadratic = problem.quadratic(expectations.outputs, parameters.R)
        observations = problem.linearise(last_weights(expectations.path), quadratic)
        return decoupled_covariance(problem, observations, parameters, self._surplus(expectations))


def _error_ratios(problem: Problem, R: Tensor, outputs: Tensor) -> Tensor:
    """Each output's mean squared error, in units of its noise."""
    squares = problem.quadratic(outputs, R).residual.square().sum(0)
    return torch.where(squares > 0, squares / problem.counts, 1)


def spread_rows(problem: Problem, count: int) -> Tensor:
    """One row from each of `count` equal runs of the observed rows."""
    usable = problem.observed.any(1).nonzero()[:, 0]
    count = max(1, min(count, len(usable)))
    edges = torch.arange(count + 1, device=usable.device) * len(usable) // count
    # Steps of the golden ratio fall in with no period that the data may have.
    shares = torch.arange(count, device=usable.device).mul((5**0.5 - 1) / 2).frac()
    return usable[edges[:-1] + (shares * edges.diff()).long()]
