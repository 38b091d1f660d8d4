"""The default method: the loop of `classic.py`, where it departs from the paper.

- The E-step is an iterated smoother (Bell 1994): it linearises along the last smoothed path, and
  takes a damped Gauss-Newton step. Its log-likelihood is the Laplace approximation to the marginal
  likelihood.
- The prior keeps a mean of zero, and R, Q and Π take fixed-point updates.
- Drift must pass a likelihood ratio test.
- Noisy data get a second start, and the run goes on with the likelier one.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance
from torchem.numerics.statistics import Scaling
from torchem.weights.em import drift, gauss_newton, m_step
from torchem.weights.em.classic import SmootherEM
from torchem.weights.em.gauss_newton import Point
from torchem.weights.em.m_step import GROW
from torchem.weights.em.problem import Expectations
from torchem.weights.em.run import Progress, Start
from torchem.weights.scaling import constants
from torchem.weights.smoothers import stretches
from torchem.weights.smoothers.interface import Parameters, Path, first_weights, set_aside

_NOISE_STEPS, _STATIC_ROUNDS, _COMPARED_ROWS = 4, 3, 2000


class CalibratedEM(SmootherEM):
    calibrates = True
    _latest: Point | None = None
    #: Of the next path, where a long series is to change their number.
    _next_steps: int | None = None

    def first_parameters(self, weights: Tensor, given: dict[str, Any]) -> Parameters:
        problem, schedule = self.problem, self.schedule
        first = Parameters(
            R=torch.diag(schedule.first_noise * problem.variances),
            Q=self._first_drift(weights),
            A=None,
            mu=torch.zeros_like(weights),
            Pi=torch.full_like(weights, schedule.label_prior if self._starts_wide else 1.0),
        )
        scheduled: dict[str, Any] = schedule.first_values(problem) if schedule.first_values else {}
        if problem.is_formula and problem.likelihood.is_additive:
            errors = problem.y - problem.outputs(weights)
            scheduled["R"] = self.as_noise(errors.square().nanmean(0).nan_to_num(1, 1))
        first = problem.with_constants(first._replace(**scheduled | given), weights)
        self.progress = Progress(
            hold=schedule.hold,
            damping=schedule.first_damping,
            guessed_drift="Q" not in given,
            origin=None if schedule.noisy is None else (weights, first),
        )
        return first

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        problem, schedule, progress = self.problem, self.schedule, self.progress
        # Linearise along the last path.
        path = gauss_newton.conform(path, parameters, problem.first_steps)
        is_known = self._latest is not None and self._latest.path is path
        current = Point.at(problem, parameters, path, self._latest.outputs if is_known else None)  # type: ignore[union-attr]
        quadratic = current.likelihood.quadratic(current.outputs)
        observations = problem.linearise(path, quadratic, current.likelihood)
        # Smooth the linearised model.
        smoothed = problem.smooth(observations, parameters)
        if not schedule.moves_weights:
            progress.iteration += 1
            return current.expectations(observations, quadratic, smoothed)
        # Step towards the smoothed path, as far as the log-posterior rises.
        if progress.damping is None:
            progress.damping = gauss_newton.first_damping(current, quadratic, smoothed)
        unit = schedule.damping_unit(problem, parameters) if schedule.damping_unit else 1.0
        self._latest, progress.damping = gauss_newton.step(
            current, smoothed, progress.damping, unit, schedule.ease
        )
        progress.iteration += 1
        return self._latest.expectations(observations, quadratic, smoothed)

    def update_R(self, expectations: Expectations) -> Tensor:
        R, problem = expectations.parameters.R, self.problem
        if self.progress.is_holding:
            return R
        if self.schedule.noise_by_leave_one_out and problem.likelihood.is_additive:
            leverage = expectations.smoothed.leverage
            error = m_step.leave_one_out_error(expectations.squares, problem.counts, leverage, 0.02)
            return self.as_noise(R.diagonal() * error.clamp(1 / GROW, GROW))
        return self._next_R(expectations, GROW)

    def _next_R(self, expectations: Expectations, grow: float = math.inf) -> Tensor:
        problem, structure, R = (
            self.problem,
            self.structure["R"],
            expectations.parameters.R.diagonal(),
        )
        if structure == "full":
            return super().update_R(expectations)
        share = problem.likelihood.noise_share(expectations.outputs, expectations.parameters.R)
        if problem.extra_noise is not None and expectations.likelihood.scales is not None:
            share = 1 - problem.extra_noise / (R * expectations.likelihood.scales.square())
        left = problem.entry_counts * (1 - expectations.smoothed.leverage / problem.counts)
        excess = problem.pooled(
            (share * (expectations.residuals.square() - left)).sum(0) * R, structure
        )
        freedom = problem.pooled((share.square() * left).sum(0) * R, structure)
        least = R * self._floor_over_R(expectations).clamp(max=grow)
        return self.as_noise(m_step.fixed_point_R(R, excess, freedom, grow).maximum(least))

    def _floor_over_R(self, expectations: Expectations) -> Tensor:
        problem, schedule, leverage = self.problem, self.schedule, expectations.smoothed.leverage
        if not (expectations.parameters.is_static and problem.likelihood.is_additive):
            return 0 * leverage
        free = (1 - leverage / problem.counts).clamp(min=0.01)
        error = m_step.leave_one_out_error(expectations.squares, problem.counts, leverage, 0.01)
        return (schedule.least_noise_share * error).maximum(schedule.least_freedom / free)

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        Pi = expectations.parameters.Pi
        if self.progress.is_holding:
            return Pi
        return self.next_Pi(expectations, mu, Pi * expectations.smoothed.prior_information)

    def next_Pi(self, expectations: Expectations, mu: Tensor, determined: Tensor) -> Covariance:
        """`determined` is the share of each weight's prior variance that the data have removed."""
        Pi, schedule, squares = (
            expectations.parameters.Pi,
            self.schedule,
            (first_weights(expectations.path) - mu) ** 2,
        )
        if schedule.prior_bounds is not None:
            new = m_step.fixed_point_Pi(Pi, *self._by_group(squares, determined.clamp(min=1e-12)))
            return new.clamp(*schedule.prior_bounds)
        new = m_step.fixed_point_Pi(Pi, *self._by_group(squares, determined))
        largest = schedule.largest_prior * max(1.0, float(self.problem.variances.max()))
        capped = new.clamp(min=1e-12).minimum(
            Pi.clamp(min=1e12 if self.progress.is_linear else largest)
        )
        if self.problem.intercepts is not None:
            # The rows that centred it would show it to be zero, and so deny its uncertainty.
            least = schedule.least_intercept_prior * max(1, 100 / len(self.problem.y))
            capped = capped.maximum(self.problem.intercepts * least)
        if self.problem.constants is None:
            return capped
        # A constant's prior stays out of the way, however far it has moved.
        return capped.where(~self.problem.constants, constants.PRIOR * squares.clamp(min=1))

    def _by_group(self, squares: Tensor, determined: Tensor) -> tuple[Tensor, Tensor]:
        """Summed over each prior group. An input's few weights borrow from their whole tensor's."""
        problem, structure = self.problem, self.structure["Pi"]
        sums = problem.pooled(squares, structure), problem.pooled(determined, structure)
        if structure != "input" or problem.input_columns is None:
            return sums
        pooled = problem.pooled(squares, "tensor") / problem.pooled(determined, "tensor")
        borrows = (problem.input_columns >= 0) & pooled.isfinite()
        counts = self.schedule.pseudo_counts[problem.likelihood.has_labels] * borrows
        counts = counts * (problem.input_groups is not problem.tensor_groups)
        return sums[0] + counts * pooled.nan_to_num(0, 0, 0), sums[1] + counts

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        Q, problem, progress = self._tested_Q(expectations, A), self.problem, self.progress
        if (grams := expectations.observations.grams) is None or progress.is_holding:
            return Q
        turn, count = (
            progress.iteration - progress.hold * (not progress.is_linear),
            len(grams.gradients),
        )
        # A long series revises its stretches ever more rarely, as the fit changes ever less.
        if turn > 2 and turn.bit_count() == 1:
            if (faster := drift.faster_drift(problem, expectations, turn)) is not None:
                self._next_steps = len(problem.y)
                return faster
            if Q.any() and (wanted := drift.stretches_for(problem, expectations, count)) != count:
                self._next_steps = wanted
        return Q

    def _next_Q(self, expectations: Expectations) -> Covariance:
        sums = expectations.in_order.drift_score, expectations.in_order.drift_information
        score, information = (self.problem.pooled(one, self.structure["Q"]) for one in sums)
        return m_step.fixed_point_Q(expectations.parameters.Q, score, information)

    def _tested_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        """Zero unless the data show drift."""
        problem, progress, Q, structure = (
            self.problem,
            self.progress,
            expectations.parameters.Q,
            self.structure["Q"],
        )
        if expectations.parameters.is_static:
            if not drift.test_is_due(progress):
                return Q
            progress.drift_tested_at = progress.iteration
            if progress.iteration <= progress.hold:
                return self._first_drift(Q) * drift.order_matters(problem, expectations, structure)
            return drift.likeliest_drift(problem, expectations, structure)
        if progress.is_holding:
            # A Q that the user gave, or that the first start found, needs no second opinion.
            untried = progress.iteration == 1 and A is None and progress.guessed_drift
            return Q * drift.order_matters(problem, expectations, structure) if untried else Q
        new = self._next_Q(expectations)
        if A is None and drift.is_negligible(problem, expectations, new):
            progress.drift_tested_at = progress.iteration
            return torch.zeros_like(Q)
        return new

    def _first_drift(self, like: Tensor) -> Tensor:
        return torch.full_like(like, self.schedule.first_wander / float(self.problem.steps.sum()))

    def objective(self, expectations: Expectations) -> float:
        """The log marginal likelihood, less a cost for drift and for an R below its floor."""
        if self.schedule.iterations:
            return self.progress.iteration
        drifts = self.learns("Q") and not expectations.parameters.is_static
        objective = expectations.log_likelihood - drifts * drift.LEAST_EVIDENCE
        if not self.learns("R"):
            return objective
        return objective - float(
            self.problem.counts @ self._floor_over_R(expectations).clamp(min=1).log()
        )

    def has_converged(self, log_likelihoods: list[float], least_gain: float) -> bool:
        schedule, count = self.schedule, len(log_likelihoods)
        if schedule.iterations:
            return count >= schedule.iterations
        is_settled = self._settled_for >= schedule.patience
        return is_settled and super().has_converged(log_likelihoods, least_gain)

    def finish(self, parameters: Parameters, path: Path) -> Expectations:
        """With the covariance measured where the mean is."""
        self._latest = None
        expectations = self.path_under(parameters, path, enough=-math.inf)
        if self.schedule.iterations:
            return expectations
        if self._settled_for > 0 or not self.learns("R"):
            return self._without_needless_drift(expectations)
        # A run cut short may still hold R at its start, which says nothing of the data.
        for _ in range(_NOISE_STEPS):
            R = self._next_R(expectations)
            if (R / expectations.parameters.R).diagonal().log().abs().max() < 0.2:
                break
            expectations = self.path_under(parameters._replace(R=R), path, enough=-math.inf)
        return expectations

    def _without_needless_drift(self, expectations: Expectations) -> Expectations:
        parameters = expectations.parameters
        if parameters.is_static or not self.learns("Q") or parameters.A is not None:
            return expectations
        if drift.log_likelihood_ratio(self.problem, expectations) > drift.DECISIVE:
            return expectations
        static = self.static_fit(parameters._replace(Q=0 * parameters.Q), expectations.path)
        is_needless = expectations.log_likelihood - static.log_likelihood <= drift.LEAST_EVIDENCE
        return static if is_needless else expectations

    def static_fit(self, parameters: Parameters, path: Path) -> Expectations:
        """For Q = 0, with its own R. Linearised along a moving path, it would follow the drift."""
        static = self.path_under(parameters, path, -math.inf)
        for _ in range(_STATIC_ROUNDS):
            if self.problem.likelihood.has_noise and self.learns("R"):
                parameters = parameters._replace(R=self._next_R(static))
            elif parameters.likelihood:
                parameters = parameters._replace(likelihood=self.update_likelihood(static))
            static = self.path_under(parameters, static.path, math.inf)
        return static

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        return gauss_newton.converged(self.problem, parameters, start, enough)

    # The second start. The first has a small R, under which the network may learn some noise.

    @property
    def _starts_wide(self) -> bool:
        """Whether a wide prior takes the place of a small R."""
        likelihood = self.problem.likelihood
        return likelihood.has_labels or likelihood.module is not None

    @property
    def _settled_for(self) -> float:
        """The iterations since the run last switched starts; none while it still may."""
        progress = self.progress
        if progress.is_linear:
            return math.inf
        return 0 if progress.origin or progress.first_start else progress.since_switch

    def next_start(self, now: Start) -> Start:
        if self._next_steps:
            path = now.path.expand(3, -1) if now.path.ndim == 1 else now.path
            now, self._next_steps = (
                now._replace(path=stretches.regridded(path, self._next_steps)),
                None,
            )
        progress = now.progress
        progress.since_switch += 1
        if progress.iteration != progress.hold + self.schedule.trial or progress.is_linear:
            return now
        origin, first_start = progress.origin, progress.first_start
        progress.origin = progress.first_start = None
        noise = (now.parameters.R.diagonal() / self.problem.variances).max()
        is_noisy = self.learns("R") and noise > (self.schedule.noisy or 0)
        if origin and (self.learns("Pi") if self._starts_wide else is_noisy):
            return self._second_start(now, *origin, noise)
        if first_start:
            now = first_start if first_start.objective > now.objective else now
            now.progress.since_switch = 0
        return now

    def _second_start(self, now: Start, weights: Tensor, first: Parameters, noise: Tensor) -> Start:
        """From the first weights again, with a large R, or else with a steep first layer."""
        schedule, R, Q = self.schedule, now.parameters.R, first.Q * now.parameters.Q.any()
        now.progress.guessed_drift = False
        progress = Progress(
            1, hold=schedule.hold, first_start=now._replace(path=set_aside(now.path))
        )
        if self.learns("R") and self.learns("Pi") and self._errors_form_a_pattern(now.path):
            factors = torch.ones_like(weights).masked_fill(self._first_layer(), schedule.steepness)
            steep = first._replace(R=R / 10, Q=Q, Pi=first.Pi * factors**2)
            return Start(-math.inf, steep, weights * factors, progress)
        progress.hold, Pi = (
            schedule.second_hold,
            first.Pi * (schedule.second_prior if self.learns("Pi") else 1),
        )
        smooth = first._replace(R=R * (1 / noise).clamp(max=5), Q=Q, Pi=Pi)
        return Start(-math.inf, smooth, weights, progress)

    def _errors_form_a_pattern(self, path: Path) -> bool:
        """Whether each row's error correlates with its nearest neighbour's."""
        problem = self.problem
        if problem.input_columns is None or not problem.likelihood.is_additive:
            return False
        rows = slice(None, None, len(problem.x) // _COMPARED_ROWS + 1)
        x, errors = problem.x[rows].flatten(1).double(), (problem.y - problem.outputs(path))[rows]
        x = Scaling.of(x).apply(x)
        errors, distances = errors.nan_to_num(), torch.cdist(x, x)
        nearest = distances.where(distances > 1e-6, math.inf).argmin(1)
        shared = (errors * errors[nearest]).sum(0)
        return bool((shared > self.schedule.pattern * errors.square().sum(0)).any())

    def _first_layer(self) -> Tensor:
        """The weights on the inputs, and their biases if the next tensor is of that size."""
        groups, columns = self.problem.tensor_groups, self.problem.input_columns
        assert columns is not None
        following = groups == groups[columns >= 0].max() + 1
        return (columns >= 0) | (following & (following.sum() == (columns == 0).sum()))
