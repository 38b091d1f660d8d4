"""The EM loop of de Freitas, Niranjan and Gee (2000), section 5.3, from top to bottom.

    start                  guess R, Q, A, μ and Π
    e_step                 linearise the network, then filter and smooth the weights
    m_step                 update the five parameters, by the equations in `m_step.py`
    finish                 go back to the best iteration

`EM` is the paper's algorithm, `method="classic"`. The default is its subclass in `calibrated.py`,
unless the form of covariance brings an EM of its own (`forms.py`). The way here from `fit` is

    WeightModel.fit (base.py) → training.fit → EMLoop.training_step, once in each of Lightning's
    epochs → iterate (core/contract.py) → StateSpaceModel.e_step and m_step → those of this file.
"""

import math
from abc import ABC
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchem.core.contract import has_stalled
from torchem.numerics.gaussian import Covariance, constrained, dense
from torchem.weights import m_step
from torchem.weights.covariances import WeightCovariance
from torchem.weights.likelihoods.base import LikelihoodParameters
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction
from torchem.weights.problem import Expectations, Problem
from torchem.weights.schedule import Schedule
from torchem.weights.smoothers.filter import Filter, extended_kalman_filter
from torchem.weights.smoothers.interface import (
    Parameters,
    Path,
    first_weights,
    log_likelihood,
    set_aside,
)

_FIRST_PRIOR = 10.0


class Start(NamedTuple):
    """Where one of a run's two starts stands."""

    objective: float
    parameters: Parameters
    path: Path
    progress: "Progress"


@dataclass
class MethodMemory(ABC):
    """What the EM of a form of covariance carries on its own."""

    form: ClassVar[str]


@dataclass
class Progress:
    """What a method carries from one iteration to the next, beside the parameters and the path."""

    #: Which start this is, from 0.
    start: int = 0
    #: The iterations of this start, and for how many of them the variances are held.
    iteration: int = 0
    hold: int = 0
    #: Of the next Gauss-Newton step. Zero for a linear network, and None before the first step.
    damping: float | None = None
    drift_tested_at: float = 0
    #: Whether Q is a first guess, neither given by the user nor found by an earlier start.
    guessed_drift: bool = False
    #: The first weights and parameters, while a second start may still need them.
    origin: tuple[Tensor, Parameters] | None = None
    #: Set aside while the second start has its trial.
    first_start: Start | None = None
    since_switch: int = 0
    #: Of all rows to each weight, where a sample stands in for them.
    sensitivity: Tensor | None = None
    memory: MethodMemory | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the first step was exact."""
        return self.damping == 0

    @property
    def is_holding(self) -> bool:
        return self.iteration <= self.hold and not self.is_linear


@dataclass
class Run:
    """All that it takes to resume a run."""

    #: What the next E-step starts from.
    parameters: Parameters
    path: Path
    best_parameters: Parameters
    best_path: Path
    progress: Progress
    #: Identifies the data, so that a run is not carried on with other rows.
    fingerprint: list[float]
    #: The form of the covariance, which a resumed run keeps whatever memory is then free.
    form: str
    best_objective: float = -math.inf


class EM:
    """An extended Kalman smoother, and the maximum of the expected log-likelihood."""

    run: Run
    #: Whether the posterior is good enough for leave-one-out predictions to calibrate it.
    calibrates = False

    def __init__(self, problem: Problem, structure: dict[str, str], schedule: Schedule) -> None:
        """`structure` says how each parameter is learned, or that it is "fixed"."""
        self.problem, self.structure, self.schedule = problem, structure, schedule
        self.progress = Progress()

    def start(
        self, weights: Tensor, given: dict[str, Any], fingerprint: list[float], form: str
    ) -> Run:
        """A new run from the network's weights, and the parameters that the user gave."""
        first = self.first_parameters(weights, given)
        if self.structure["Q"] == "full":
            first = first._replace(Q=dense(first.Q))
        self.run = Run(first, weights, first, weights, self.progress, fingerprint, form)
        return self.run

    def resume(self, run: Run) -> None:
        self.run, self.progress = run, run.progress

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
        smoother = problem.form.smoother(observations, parameters, in_order=True)
        smoothed = smoother(observations, parameters.prior, problem.drift(parameters))
        # Scaling the rows to unit noise took a constant out of their density.
        quadratic = likelihood.quadratic(predicted)
        constant = likelihood.log_prob(predicted) + float(quadratic.residual.square().sum()) / 2
        outputs, total = problem.outputs(smoothed.path), log_likelihood(smoothed) + constant
        return Expectations(
            parameters, observations, quadratic, smoothed, smoothed.path, outputs, total, likelihood
        )

    def m_step(self, found: Expectations, updates: Any) -> None:
        """Move the run on. `updates` is the model, whose `update_*` methods a user may replace."""
        run, old, objective = self.run, found.parameters, self.objective(found)
        if objective > run.best_objective:
            run.best_parameters, run.best_path = old, set_aside(found.path)
            run.best_objective = objective
        A = updates.update_A(found) if self.learns("A") else old.A
        mu = updates.update_mu(found) if self.learns("mu") else old.mu
        new = Parameters(
            R=updates.update_R(found) if self.learns("R") else old.R,
            Q=updates.update_Q(found, A) if self.learns("Q") else old.Q,
            A=A,
            mu=mu,
            Pi=updates.update_Pi(found, mu) if self.learns("Pi") else old.Pi,
            variance_function=old.variance_function and self.update_variance_function(found),
            likelihood=old.likelihood and self.update_likelihood(found),
        )
        following = self.next_start(Start(objective, new, found.path, self.progress))
        run.parameters, run.path = following.parameters, following.path
        run.progress = self.progress = following.progress

    def update_A(self, found: Expectations) -> Tensor:
        return m_step.update_A(found.in_order.moments, found.parameters.Q, self.structure["A"])

    def update_R(self, found: Expectations) -> Tensor:
        problem, rows, R = self.problem, found.likelihood, found.parameters.R
        if not rows.likelihood.is_gaussian:
            # Equation (6) for the whitened rows.
            squares = found.squares + found.smoothed.leverage
            return self.as_noise(R.diagonal() * (squares / problem.counts))
        # A row with a weight or a scale of its own is first brought to the noise R.
        scales = torch.ones_like(rows.y) if rows.scales is None else rows.scales
        scales = scales if rows.weights is None else scales / rows.weights.sqrt()[:, None]
        L, errors = found.quadratic.matrices() * scales[:, None], found.errors / scales
        D = found.smoothed.residual_information
        return self.as_noise(m_step.update_R(R, errors, L, D, rows.weights))

    def update_Q(self, found: Expectations, A: Tensor | None) -> Covariance:
        smoothed, old = found.in_order, found.parameters
        steps, transition = int(self.problem.steps.count_nonzero()), None
        if A is not None and old.A is not None and A is not old.A:
            transition = old.A, A, smoothed.moments
        sums = smoothed.drift_score, smoothed.drift_information
        return m_step.update_Q(old.Q, *sums, steps, self.structure["Q"], transition)

    def update_mu(self, found: Expectations) -> Tensor:
        return m_step.update_mu(
            first_weights(found.path), found.parameters.Pi, self.structure["mu"]
        )

    def update_Pi(self, found: Expectations, mu: Tensor) -> Covariance:
        first, P = first_weights(found.path), found.in_order.start_covariance
        return m_step.update_Pi(found.parameters.Pi, first, P, mu, self.structure["Pi"])

    def update_likelihood(self, found: Expectations) -> LikelihoodParameters:
        """The parameters of a `Likelihood`, which take the place of R."""
        rows, f = found.likelihood, found.outputs
        V = found.output_covariances if self.smoothed_rows is self.problem else (0 * f).diag_embed()
        return rows.likelihood.maximised(rows, f, V)

    def update_variance_function(self, found: Expectations) -> VarianceFunction | None:
        """Heteroscedastic noise, from the residuals and their degrees of freedom."""
        problem, function = self.problem, found.parameters.variance_function
        if function is None or found.likelihood.scales is None or self.progress.is_holding:
            return function
        leverage = torch.zeros_like(found.outputs)
        if self.smoothed_rows is problem:
            leverage = 1 - found.smoothed.residual_information.diagonal(dim1=1, dim2=2)
        leverage = leverage.clamp(0, 0.99)
        squares = (found.residuals * found.likelihood.scales).square()
        # Leave-one-out predictions, so that a row's own noise does not set its rank.
        guesses = found.outputs - found.errors * leverage / (1 - leverage)
        freedom = (problem.entry_counts - leverage).clamp(min=0)
        return function.fitted(guesses, problem.network.plain(problem.x), squares, freedom)

    def has_converged(self, log_likelihoods: list[float], least_gain: float) -> bool:
        return has_stalled(log_likelihoods, self.schedule.patience, least_gain)

    def roll_back(self) -> None:
        """After an iteration that diverged."""
        self.run.parameters, self.run.path = self.run.best_parameters, self.run.best_path

    def finish(self) -> Expectations:
        """The posterior that the run ends with."""
        self.roll_back()  # The last path may be very large, and is of no more use.
        return self.e_step(self.run.parameters, self.run.path)

    # What other methods do otherwise.

    def objective(self, found: Expectations) -> float:
        """The run ends on the iteration where this was highest."""
        return found.log_likelihood

    def next_start(self, now: Start) -> Start:
        """What the next iteration works on."""
        return now

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        """The weights for fixed parameters. Iterations stop at a log-posterior of `enough`."""
        return self.e_step(parameters, start)

    def covariance(self, found: Expectations, final: bool) -> WeightCovariance:
        """Of the last weights. After `finish` it is `final`, and may cost more."""
        return found.smoothed.final_covariance

    def path_times(self, times: Tensor) -> Tensor:
        """The time of each step of a path, given each row's."""
        return times

    @property
    def smoothed_rows(self) -> Problem:
        """The rows that the E-step's smoother covers."""
        return self.problem

    def learns(self, name: str) -> bool:
        return self.structure[name] != "fixed"

    def as_noise(self, covariance: Covariance) -> Tensor:
        """The nearest R that has the chosen structure and is not too small."""
        floor = self.schedule.smallest_noise * self.problem.variances
        return constrained(dense(covariance), self.structure["R"], floor)
