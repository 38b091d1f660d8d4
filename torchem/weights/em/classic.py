"""The EM of de Freitas, Niranjan and Gee (2000), section 5.3, from top to bottom.

    start                  guess R, Q, A, μ and Π
    e_step                 linearise the network, then filter and smooth the weights
    m_step                 update the five parameters, by the equations in `m_step.py`
    finish                 infer the weights at the best iteration

`SmootherEM` is the paper's algorithm, `method="classic"`. The default is its subclass in
`calibrated.py`, and the block and diagonal forms have theirs in `sampled.py`.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchem.core.contract import has_stalled
from torchem.numerics.gaussian import Covariance, constrained, dense
from torchem.weights.covariances import WeightCovariance
from torchem.weights.em import m_step
from torchem.weights.em.problem import Expectations, Problem
from torchem.weights.em.run import EM, Progress, Run, Start, Updates
from torchem.weights.em.schedule import Schedule
from torchem.weights.likelihoods.base import LikelihoodParameters
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction
from torchem.weights.smoothers.filter import Filter, extended_kalman_filter
from torchem.weights.smoothers.interface import (
    Parameters,
    Path,
    first_weights,
    log_likelihood,
)

_FIRST_PRIOR = 10.0


class SmootherEM(EM[Expectations]):
    """An extended Kalman smoother, and the maximum of the expected log-likelihood."""

    #: Whether the posterior is good enough for leave-one-out predictions to calibrate it.
    calibrates = False

    def __init__(self, problem: Problem, structure: dict[str, str], schedule: Schedule) -> None:
        self.problem, self.structure, self.schedule = problem, structure, schedule
        self.progress = Progress()

    def start(self, weights: Tensor, given: dict[str, Any]) -> Start:
        """From the network's weights, and the parameters that the user gave."""
        first = self.first_parameters(weights, given)
        if self.structure["Q"] == "full":
            first = first._replace(Q=dense(first.Q))
        return Start(-math.inf, first, weights, self.progress)

    def first_parameters(self, weights: Tensor, given: dict[str, Any]) -> Parameters:
        # Plain EM barely moves Q, so it must start small; the fewer the weights, the more it can.
        Q = torch.full_like(weights, 1 / (len(self.problem.y) * len(weights) ** 2))
        R, Pi = self.problem.variances.diag(), torch.full_like(weights, _FIRST_PRIOR)
        return Parameters(R, Q, None, weights, Pi)._replace(**given)

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        """The extended Kalman smoother of section 3."""
        problem, likelihood = self.problem, self.problem.likelihood_at(parameters)
        # The extended filter gives the points at which the rows are linearised.
        state = Filter.at_prior(problem.network, parameters, problem.form.matrix)
        observations, predicted = extended_kalman_filter(
            state, problem.x, likelihood, problem.steps
        )
        # The smoother filters those linear rows again, in its own quicker form, and goes back.
        smoothed = problem.smooth(observations, parameters, in_order=True)
        # Scaling the rows to unit noise took a constant out of their density.
        quadratic = likelihood.quadratic(predicted)
        constant = likelihood.log_prob(predicted) + float(quadratic.residual.square().sum()) / 2
        outputs, total = problem.outputs(smoothed.path), log_likelihood(smoothed) + constant
        return Expectations(
            parameters, observations, quadratic, smoothed, smoothed.path, outputs, total, likelihood
        )

    def next_run(self, run: Run, expectations: Expectations, updates: Updates[Expectations]) -> Run:
        old, objective = expectations.parameters, self.objective(expectations)
        run = run.with_best(objective, old, expectations.path)
        new = self.m_step(expectations, updates)._replace(
            variance_function=old.variance_function and self.update_variance_function(expectations),
            likelihood=old.likelihood and self.update_likelihood(expectations),
        )
        _, new, path, self.progress = self.next_start(
            Start(objective, new, expectations.path, self.progress)
        )
        return replace(run, parameters=new, path=path, progress=self.progress)

    def update_A(self, expectations: Expectations) -> Tensor:
        return m_step.update_A(
            expectations.in_order.moments, expectations.parameters.Q, self.structure["A"]
        )

    def update_R(self, expectations: Expectations) -> Tensor:
        problem, rows, R = self.problem, expectations.likelihood, expectations.parameters.R
        if not rows.likelihood.is_gaussian:
            # Equation (6) for the whitened rows.
            squares = expectations.squares + expectations.smoothed.leverage
            return self.as_noise(R.diagonal() * (squares / problem.counts))
        # A row with a weight or a scale of its own is first brought to the noise R.
        scales = torch.ones_like(rows.y) if rows.scales is None else rows.scales
        scales = scales if rows.weights is None else scales / rows.weights.sqrt()[:, None]
        L, errors = (
            expectations.quadratic.matrices() * scales[:, None],
            expectations.errors / scales,
        )
        D = expectations.smoothed.residual_information
        return self.as_noise(m_step.update_R(R, errors, L, D, rows.weights))

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        smoothed, old = expectations.in_order, expectations.parameters
        steps, transition = int(self.problem.steps.count_nonzero()), None
        if A is not None and old.A is not None and A is not old.A:
            transition = old.A, A, smoothed.moments
        sums = smoothed.drift_score, smoothed.drift_information
        return m_step.update_Q(old.Q, *sums, steps, self.structure["Q"], transition)

    def update_mu(self, expectations: Expectations) -> Tensor:
        return m_step.update_mu(
            first_weights(expectations.path), expectations.parameters.Pi, self.structure["mu"]
        )

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        first, P = first_weights(expectations.path), expectations.in_order.start_covariance
        return m_step.update_Pi(expectations.parameters.Pi, first, P, mu, self.structure["Pi"])

    def update_likelihood(self, expectations: Expectations) -> LikelihoodParameters:
        """The parameters of a `Likelihood`, which take the place of R."""
        rows, f = expectations.likelihood, expectations.outputs
        V = (
            expectations.output_covariances
            if self.smoothed_rows is self.problem
            else (0 * f).diag_embed()
        )
        return rows.likelihood.maximised(rows, f, V)

    def update_variance_function(self, expectations: Expectations) -> VarianceFunction | None:
        """Heteroscedastic noise, from the residuals and their degrees of freedom."""
        problem, function = self.problem, expectations.parameters.variance_function
        if function is None or expectations.likelihood.scales is None or self.progress.is_holding:
            return function
        leverage = torch.zeros_like(expectations.outputs)
        if self.smoothed_rows is problem:
            leverage = 1 - expectations.smoothed.residual_information.diagonal(dim1=1, dim2=2)
        leverage = leverage.clamp(0, 0.99)
        squares = (expectations.residuals * expectations.likelihood.scales).square()
        # Leave-one-out predictions, so that a row's own noise does not set its rank.
        guesses = expectations.outputs - expectations.errors * leverage / (1 - leverage)
        freedom = (problem.entry_counts - leverage).clamp(min=0)
        return function.fitted(guesses, problem.network.plain(problem.x), squares, freedom)

    def has_converged(self, log_likelihoods: list[float], least_gain: float) -> bool:
        return has_stalled(log_likelihoods, self.schedule.patience, least_gain)

    def finish(self, parameters: Parameters, path: Path) -> Expectations:
        """The posterior that a run ends with, from its best iteration."""
        return self.e_step(parameters, path)

    # What other methods do otherwise.

    def objective(self, expectations: Expectations) -> float:
        """The run ends on the iteration where this was highest."""
        return expectations.log_likelihood

    def next_start(self, now: Start) -> Start:
        """What the next iteration works on."""
        return now

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        """The weights for fixed parameters. Iterations stop at a log-posterior of `enough`."""
        return self.e_step(parameters, start)

    def covariance(self, expectations: Expectations, final: bool) -> WeightCovariance:
        """Of the last weights. After `finish` it is `final`, and may cost more."""
        return expectations.smoothed.final_covariance

    def path_times(self, times: Tensor) -> Tensor:
        """The time of each step of a path, given each row's."""
        return times

    @property
    def smoothed_rows(self) -> Problem:
        """The rows that the E-step's smoother covers."""
        return self.problem

    def as_noise(self, covariance: Covariance) -> Tensor:
        """The nearest R that has the chosen structure and is not too small."""
        floor = self.schedule.smallest_noise * self.problem.variances
        return constrained(dense(covariance), self.structure["R"], floor)
