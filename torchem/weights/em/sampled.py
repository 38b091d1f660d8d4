"""The calibrated method with a block or diagonal covariance.

Each block of a decoupled filter counts as its own the uncertainty that the blocks share, so its
variances can be too large a thousandfold. Statistics that poor would ruin the M-step, which
therefore uses an exact smoother. The decoupled filter shapes the covariance, and a factor sizes it.

`DecoupledEM` smooths all rows exactly. Where that is too dear, `SampledEM` fits the path by L-BFGS
without a small sample of rows. An exact smoother over that sample tells how the weights share the
fit and how fast they drift, and its errors tell the noise, how far the network overfits, and when
to stop. The last steps use every row.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance
from torchem.weights.covariances import Diagonal, WeightCovariance
from torchem.weights.em import drift
from torchem.weights.em.calibrated import CalibratedEM
from torchem.weights.em.classic import SmootherEM
from torchem.weights.em.gauss_newton import Point, conform
from torchem.weights.em.problem import Expectations, Problem
from torchem.weights.em.run import Progress
from torchem.weights.em.schedule import Schedule
from torchem.weights.likelihoods.base import Outputs, RowLikelihood
from torchem.weights.smoothers import stretches
from torchem.weights.smoothers.blocked import run_filter
from torchem.weights.smoothers.interface import (
    Observations,
    Parameters,
    Path,
    first_weights,
    last_weights,
    mean_variance,
)

STEPS, SMOOTHING_ROUNDS = 60, 5
#: R at the start, as a share of the targets' variance: a wide network must start smooth.
FIRST_NOISE = 0.5
#: At most one row in this many is held out.
HELD_OUT = 5
#: While drift is judged, the variance of the fit without it, as a share of R.
STATIC_VARIANCE = 0.25


class DecoupledEM(CalibratedEM):
    def __init__(self, problem: Problem, structure: dict[str, str], schedule: Schedule) -> None:
        super().__init__(replace(problem, form=problem.size.exact_forms[0]), structure, schedule)
        self._asked = problem

    def covariance(self, expectations: Expectations, final: bool) -> WeightCovariance:
        exact, observations = expectations.smoothed.final_covariance, expectations.observations
        if not final:
            return exact
        return _decoupled(
            self._asked, observations, expectations.parameters, mean_variance(exact, observations)
        )


class SampledEM(SmootherEM):
    def __init__(self, problem: Problem, structure: dict[str, str], schedule: Schedule) -> None:
        super().__init__(problem, structure, schedule)
        self._descent, most = Descent(problem), int(problem.observed.any(1).sum()) // HELD_OUT
        self._rows = problem.spread_rows(min(problem.size.sample_rows, most))
        self._exact = CalibratedEM(problem.subset(self._rows), structure, Schedule())
        self._others = replace(problem, y=problem.y.index_fill(0, self._rows, math.nan))

    @property
    def smoothed_rows(self) -> Problem:
        return self._exact.problem

    def first_parameters(self, weights: Tensor, given: dict[str, Any]) -> Parameters:
        problem, zeros = self.problem, torch.zeros_like(weights)
        self.progress = Progress(drift_tested_at=-math.inf)
        # For each tensor, about 1/fan-in if torch initialised it: a wide layer needs no more.
        spread = (
            3 * problem.pooled(weights.square(), "tensor") / problem.pooled(zeros + 1, "tensor")
        )
        R, Pi = torch.diag(FIRST_NOISE * problem.variances), torch.where(spread > 0, spread, 1)
        parameters = Parameters(R, zeros, None, zeros, Pi)._replace(**given)
        self._examine(parameters, weights)
        return parameters

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        self.progress.iteration += 1
        return self._examine(parameters, self._improved(parameters, path, self._others))

    def _improved(self, parameters: Parameters, path: Path, rows: Problem) -> Path:
        path = conform(path, parameters, self.problem.steps[: self._descent.segments])
        outputs = parameters.variance_function and self._descent.outputs(path)
        likelihood, sensitivity = rows.likelihood_at(parameters, outputs), self.progress.sensitivity
        assert sensitivity is not None
        return self._descent.improved(path, parameters, likelihood, sensitivity, STEPS)

    def _examine(self, parameters: Parameters, path: Path) -> Expectations:
        """A static smoother over the sample, linearised along this path, and its held-out score."""
        self._exact.progress, sample = self.progress, self.smoothed_rows
        outputs = self._descent.outputs(path)
        likelihood = self.problem.likelihood_at(parameters, outputs)
        held_out, f = likelihood.take(self._rows), outputs[self._rows]
        static, around = (
            parameters._replace(Q=0 * parameters.Q),
            self._descent.at_rows(path, self._rows),
        )
        expectations = Point(sample, static, held_out, around, f).linearised()
        self.progress.sensitivity = (
            expectations.smoothed.sensitivity * len(outputs) / len(self._rows)
        )
        root = _error_ratios(held_out, f, sample.counts).sqrt()
        total = held_out._replace(R=parameters.R * torch.outer(root, root)).log_prob(f)
        total *= float(self.problem.counts.sum() / sample.counts.sum())
        return expectations._replace(
            parameters=parameters,
            path=path,
            outputs=outputs,
            log_likelihood=total,
            likelihood=likelihood,
        )

    def _parts(self, expectations: Expectations) -> tuple[RowLikelihood, RowLikelihood]:
        """Of the fitted rows, and of the held-out ones."""
        return expectations.likelihood._replace(y=self._others.y), expectations.likelihood.take(
            self._rows
        )

    def _optimism(self, expectations: Expectations) -> Tensor:
        """Each output's fitted error over its held-out error, as root mean squares."""
        fitted, held_out = self._parts(expectations)
        errors = _error_ratios(
            held_out, expectations.outputs[self._rows], self.smoothed_rows.counts
        )
        return (
            (_error_ratios(fitted, expectations.outputs, self._others.counts) / errors)
            .sqrt()
            .clamp(max=1)
        )

    def _effective_weights(self, expectations: Expectations) -> Tensor:
        """γ for all rows, from how much better the fitted rows score."""
        if self.problem.likelihood.has_noise:
            # As in generalised cross-validation, the optimism is 1 − γ/N.
            return self._others.counts @ (1 - self._optimism(expectations))
        # As in Akaike's criterion, the log-likelihood is too high by γ.
        (fitted, held_out), count = self._parts(expectations), self._others.counts.sum()
        expected = (
            held_out.log_prob(expectations.outputs[self._rows])
            / self.smoothed_rows.counts.sum()
            * count
        )
        return (fitted.log_prob(expectations.outputs) - expected).clamp(max=count)

    def update_R(self, expectations: Expectations) -> Tensor:
        """The held-out error. It includes the network's own, which `finish` takes out."""
        counts, held_out, R = (
            self.smoothed_rows.counts,
            self._parts(expectations)[1],
            expectations.parameters.R,
        )
        errors = held_out.errors(expectations.outputs[self._rows])
        if not (
            held_out.weights is None and held_out.scales is None and held_out.likelihood.is_gaussian
        ):
            errors = expectations.quadratic.residual * R.diagonal().sqrt()
        errors = errors / counts.clamp(min=1).sqrt()
        return self.as_noise(errors.T @ errors + (R.diagonal() * (counts == 0)).diag())

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        determined = expectations.parameters.Pi * expectations.smoothed.prior_information
        # The sample can determine no more weights than it has values.
        factor = (
            (self._effective_weights(expectations) / determined.sum()).nan_to_num().clamp(min=1)
        )
        return self._exact.next_Pi(expectations, mu, determined * factor)

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        parameters = expectations.parameters
        if parameters.is_static and not drift.test_is_due(self.progress):
            return parameters.Q
        # The other rows have already placed the weights, so the sample need only show their moves.
        Pi = self._scaled_prior(expectations, STATIC_VARIANCE * len(parameters.R))
        placed = parameters._replace(mu=first_weights(expectations.path), Pi=Pi)
        smoothed = self.smoothed_rows.smooth(expectations.observations, placed)
        return self._exact.update_Q(expectations._replace(parameters=placed, smoothed=smoothed), A)

    def _scaled_prior(self, expectations: Expectations, variance: float) -> Tensor:
        """Π, scaled to this `mean_variance` on the sample."""
        present = float(expectations.smoothed.sensitivity @ expectations.parameters.Pi) / len(
            self._rows
        )
        return expectations.parameters.Pi * (variance / present if present > 0 else 1)

    def _surplus(self, expectations: Expectations) -> float:
        """The `mean_variance` at which the sample's errors are as large as expected."""
        leverage, rows = expectations.smoothed.leverage, len(self.problem.y)
        if not self.problem.likelihood.has_noise:
            return float(self._effective_weights(expectations).maximum(leverage.sum())) / rows
        ratios = expectations.quadratic.residual.square().sum(0) / self.smoothed_rows.counts.clamp(
            min=1
        )
        return float((ratios - 1).maximum(leverage / rows).sum())

    def finish(self, parameters: Parameters, path: Path) -> Expectations:
        expectations = self._examine(parameters, path)
        polished = self._improved(parameters, path, self.problem)
        if self.learns("R"):
            root = self._optimism(expectations).sqrt()
            R = self.update_R(expectations) * torch.outer(root, root)
            expectations = self._examine(parameters._replace(R=self.as_noise(R)), path)
        return expectations._replace(path=polished, outputs=self._descent.outputs(polished))

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        path, problem = start, self.problem
        if enough == math.inf:
            self._examine(parameters, path)
            for _ in range(SMOOTHING_ROUNDS):
                path = self._improved(parameters, path, problem)
        outputs = self._descent.outputs(path)
        path = self._descent.at_rows(path, torch.arange(len(outputs), device=outputs.device))
        likelihood = problem.likelihood_at(parameters, outputs)
        return Point(problem, parameters, likelihood, path, outputs).linearised()

    def path_times(self, times: Tensor) -> Tensor:
        return stretches.middles(times, self._descent.segments)

    def covariance(self, expectations: Expectations, final: bool) -> WeightCovariance:
        if not final:
            return Diagonal(self._scaled_prior(expectations, self._surplus(expectations)))
        quadratic = expectations.likelihood.quadratic(expectations.outputs)
        observations = self.problem.linearise(last_weights(expectations.path), quadratic)
        return _decoupled(
            self.problem, observations, expectations.parameters, self._surplus(expectations)
        )


def _error_ratios(rows: RowLikelihood, outputs: Tensor, counts: Tensor) -> Tensor:
    """Each output's mean squared error, in units of its noise."""
    squares = rows.quadratic(outputs).residual.square().sum(0)
    return torch.where(squares > 0, squares / counts, 1)


def _decoupled(
    problem: Problem, observations: Observations, parameters: Parameters, variance: float
) -> WeightCovariance:
    """The decoupled filter's last covariance, scaled to this `mean_variance`."""
    P = problem.form.matrix.of(parameters.Pi)
    run_filter(observations, parameters.mu, P, problem.drift(parameters))
    if (present := mean_variance(P, observations)) > 0:
        P.scale_(variance / present)
    return P


MOST_SEGMENTS, PATH_NUMBERS = 32, 1_000_000
HISTORY = 12
_CHUNK_ROWS = 4096


class Descent:
    """The most probable path by L-BFGS. A path here is θ_0, and one vector per segment of rows."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        rows = len(problem.y)
        self.segments = min(rows, MOST_SEGMENTS, max(4, PATH_NUMBERS // problem.network.size))
        self._edges = [rows * index // self.segments for index in range(self.segments + 1)]

    def at_rows(self, path: Path, rows: Tensor) -> Path:
        """An ordinary path through these rows."""
        if path.ndim == 1:
            return path
        segments = torch.searchsorted(rows.new_tensor(self._edges), rows, right=True)
        return path[torch.cat([segments.new_zeros(1), segments])]

    def _pieces(self, path: Path) -> list[tuple[int, slice]]:
        """Runs of rows, each with its place in the path."""
        spans = [(0, len(self._problem.y))] if path.ndim == 1 else list(pairwise(self._edges))
        return [
            (index + path.ndim - 1, slice(start, min(start + _CHUNK_ROWS, stop)))
            for index, (first, stop) in enumerate(spans)
            for start in range(first, stop, _CHUNK_ROWS)
        ]

    def outputs(self, path: Path) -> Outputs:
        problem, weights = self._problem, torch.atleast_2d(path)
        parts = [problem.network(weights[at], problem.x[rows]) for at, rows in self._pieces(path)]
        return torch.cat(parts)

    def improved(
        self,
        path: Path,
        parameters: Parameters,
        rows: RowLikelihood,
        sensitivity: Tensor,
        steps: int,
    ) -> Path:
        """The path after this many steps uphill on the log-posterior of these rows."""
        variances = parameters.Pi[None]
        if path.ndim == 2:
            variances = torch.cat(
                [
                    variances,
                    torch.outer(
                        self._problem.drift(parameters).over(self.segments).steps, parameters.Q
                    ),
                ]
            )
        precisions = torch.where(variances > 0, 1 / variances, 0)
        origin = torch.atleast_2d(path).diff(dim=0, prepend=parameters.mu[None]) * (variances > 0)
        # Measuring each move against its prior spread evens out the layers and the segments.
        scale = (variances / (1 + (variances * sensitivity).mean(1, keepdim=True))).sqrt()
        unknown = torch.zeros_like(origin, requires_grad=True)
        per_value = 1 / rows.y.numel()

        def path_at(moves: Tensor) -> Path:
            return (parameters.mu + moves.cumsum(0)).view_as(path)

        def loss() -> float:
            moves = torch.addcmul(origin, scale, unknown.detach())
            fit, gradient = self._fit(path_at(moves), rows)
            of_prior = moves * precisions
            unknown.grad = (of_prior - gradient.flip(0).cumsum(0).flip(0)).mul_(scale * per_value)
            return (float(of_prior.flatten() @ moves.flatten()) / 2 - fit) * per_value

        torch.optim.LBFGS(
            [unknown],
            max_iter=steps,
            history_size=HISTORY,
            tolerance_grad=0,
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        ).step(loss)
        return path_at(torch.addcmul(origin, scale, unknown.detach()))

    def _fit(self, path: Path, likelihood: RowLikelihood) -> tuple[float, Tensor]:
        """log p(y | path), and its gradient."""
        problem, weights = self._problem, torch.atleast_2d(path)
        total, gradient = 0.0, torch.zeros_like(weights)
        for at, rows in self._pieces(path):
            leaf = weights[at].detach().requires_grad_()
            with torch.enable_grad():
                outputs = problem.network.differentiable(leaf, problem.x[rows])
            total += likelihood.take(rows).log_prob(outputs.detach())
            slope = likelihood.take(rows).quadratic(outputs.detach()).gradient()
            gradient[at] += torch.autograd.grad(outputs, leaf, slope)[0]
        return total, gradient
