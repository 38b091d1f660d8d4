"""A member of the automatic committee, and its short course of EM.

It makes one start, and ends after a fixed number of iterations: the committee, not the evidence,
then judges it. R follows the left-out error, which does not fall to zero as the evidence's R can.
"""

from typing import Any

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance
from torchem.weights.automatic.design import Design
from torchem.weights.automatic.network import TableFunction, TableNetwork
from torchem.weights.calibration import Calibration
from torchem.weights.e_step import gauss_newton
from torchem.weights.e_step.problem import Expectations, Parameters
from torchem.weights.e_step.smoothing import Path, first_weights
from torchem.weights.m_step.calibrated import GROW, SHRINK, Calibrated
from torchem.weights.model import StateSpaceModel
from torchem.weights.noise import NoiseShape
from torchem.weights.setup import Setup
from torchem.weights.start import Course, first_parameters, has_labels
from torchem.weights.training import BatchTrainer

#: The iterations with hidden units and without, and those before the variances first move.
STEPS, LINEAR_STEPS, HOLD = 25, 10, 4
#: R at the start, as a share of the targets' variance, and the variance expected of a logit.
FIRST_NOISE, LOGIT_VARIANCE = 0.1, 4.0
#: The first damping, and the factor by which it falls after a good step.
FIRST_DAMPING, EASE = 1e3, 3.0
#: The tails under which members are compared, so that one wild row does not decide.
DEGREES = 8
#: The cuts were placed by the same rows, so each counts as this many further weights.
CUT_COST = 2.0


class ShortCourse(Calibrated):
    ease = EASE

    @property
    def _function(self) -> TableFunction:
        assert isinstance(self.problem.network, TableFunction)
        return self.problem.network

    @property
    def _width(self) -> float:
        return LOGIT_VARIANCE if has_labels(self.problem) else 1.0

    @property
    def pseudo_counts(self) -> float:
        return self._function.design.kind.pseudo_counts

    def start(
        self, weights: Tensor, given: dict[str, Tensor], shape: NoiseShape | None
    ) -> Parameters:
        bends = bool(self._function.design.hidden)
        self.course = Course(hold=HOLD * bends, damping=FIRST_DAMPING * bends, guessed_drift=True)
        first = {"R": torch.diag(FIRST_NOISE * self.problem.variances)}
        first["Pi"] = self._function.first_priors(self._width)
        return first_parameters(self.problem, weights, first | given)._replace(shape=shape)

    def stiffness(self, parameters: Parameters) -> Tensor | float:
        """The scale is that of the data's pull."""
        problem = self.problem
        noise = parameters.R.diagonal().mean() if problem.likelihood.is_continuous else self._width
        return 1e-6 * problem.counts.mean() / noise

    def update_R(self, expectations: Expectations) -> Tensor:
        problem, R = self.problem, expectations.parameters.R
        if self.course.is_holding or not problem.likelihood.is_continuous:
            return super().update_R(expectations)
        squares = problem.quadratic(expectations.outputs, R).residual.square().sum(0)
        free = (1 - expectations.smoothed.leverage / problem.counts).clamp(min=0.02)
        return self.as_noise(
            R.diagonal() * (squares / problem.counts / free**2).clamp(1 / GROW, GROW)
        )

    def next_Pi(self, expectations: Expectations, mu: Tensor, pinned: Tensor) -> Covariance:
        Pi, by_tensor = expectations.parameters.Pi, self._function.by_tensor
        squares, pinned = self.by_group(
            first_weights(expectations.path).square(), pinned.clamp(min=1e-12)
        )
        # Units must keep their spread of places, and must not slide towards a polynomial.
        new = (squares / pinned).clamp(
            by_tensor({"offsets": 0.1}, 1e-10), by_tensor({"heights": 20 * self._width}, 1e6)
        )
        return new.clamp(SHRINK * Pi, GROW * Pi).where(by_tensor({"bias": 0.0}, 1.0) > 0, Pi)

    def merit(self, expectations: Expectations) -> float:
        return self.course.age

    def settle(self, parameters: Parameters, path: Path) -> Expectations:
        path = gauss_newton.conform(path, parameters, self.problem.first_steps)
        point = gauss_newton.first_point(self.problem, parameters, path)
        return gauss_newton.linearised(self.problem, parameters, point)


class Member(StateSpaceModel):
    network: TableNetwork

    def __init__(
        self, design: Design, likelihood: str, noise: str | None = None, **settings: Any
    ) -> None:
        kind, is_continuous = design.kind, likelihood in ("gaussian", "student_t")
        varies = is_continuous and kind.varying_noise and noise != "constant"
        likelihood = "student_t" if kind.heavy_tails else likelihood
        super().__init__(
            TableNetwork(design),
            likelihood=likelihood,
            noise="varying" if varies else "constant",
            **settings,
        )
        #: The share of the rows that the hidden units' inner weights have used up.
        self.flexibility = 0.0

    @property
    def R(self) -> Tensor:
        """As a variance in the targets' own units, whatever this member's form."""
        R, (offset, scale) = super().R, self._units.targets
        typical = (offset + scale**2).exp() if self._units.log else torch.ones_like(scale)
        return (
            R * torch.outer(typical, typical).to(R) * (2 if self.likelihood == "student_t" else 1)
        )

    @property
    def _setup(self) -> Setup:
        return super()._setup._replace(log=self.network.design.kind.log, own_method=ShortCourse)

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        return len(values) >= (STEPS if self.network.design.hidden else LINEAR_STEPS)

    def _calibrate(self, trainer: BatchTrainer, found: Expectations) -> None:
        """All its variances are scaled to its left-out errors. The rest is the committee's."""
        state, design, function = trainer.state, self.network.design, self.network.as_function()
        assert state.left_out is not None
        pinned, rows = found.parameters.Pi * found.smoothed.prior_information, len(found.outputs)
        inner = function.by_tensor({"slopes": 1.0, "offsets": 1.0}, 0.0)
        self.flexibility = float(pinned @ inner / trainer.method.problem.counts.sum())
        cuts = len(design.ramps.columns) if design.ramps and design.kind.features == "cuts" else 0
        f = state.left_out.f[:rows]
        f += (f - found.outputs) * CUT_COST * cuts / pinned.sum().clamp(min=1)
        if not trainer.method.problem.likelihood.is_continuous:
            return
        scale = trainer.scored().with_tails(DEGREES).scale
        assert scale is not None
        factor, (R, Q, A, mu, Pi, shape) = float(scale.log().mean().exp()), state.fitted.parameters
        state.fitted.uncertainty.scale_(factor)
        state.posterior = state.fitted._replace(
            parameters=Parameters(R * factor, Q * factor, A, mu, Pi * factor, shape)
        )
        state.left_out = state.left_out._replace(
            V=state.left_out.V * factor, R=state.left_out.R * factor
        )
        state.calibration = Calibration(scale / factor, DEGREES)
