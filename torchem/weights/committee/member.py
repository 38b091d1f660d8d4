"""A member of the automatic committee, and its short run of EM.

It makes one start, and ends after a fixed number of iterations: leave-one-out errors, not the
marginal likelihood, then judge it.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchem.core.distributions import Predictive
from torchem.core.prediction import OnlineFit
from torchem.data.batches import Data
from torchem.data.rows import Rows
from torchem.numerics.statistics import Scaling
from torchem.weights import likelihoods
from torchem.weights.ahead import outputs_at
from torchem.weights.calibration import Calibration
from torchem.weights.committee.design import FOR_A_CONSTANT, Design
from torchem.weights.committee.edges import Trend
from torchem.weights.committee.features import Matrix, Shared
from torchem.weights.committee.network import TableFunction, TableNetwork
from torchem.weights.em.problem import Expectations, Problem
from torchem.weights.em.schedule import Schedule
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.likelihoods.builtin import Poisson
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction
from torchem.weights.likelihoods.tweedie import Tweedie
from torchem.weights.method import Method
from torchem.weights.model import StateSpaceModel
from torchem.weights.online.outliers import THRESHOLD
from torchem.weights.replay import Replay
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.smoothing import SmootherMethod
from torchem.weights.state import State
from torchem.weights.stream import Gate

WITH_UNITS = Schedule(
    first_noise=0.1,
    hold=4,
    first_damping=1e3,
    ease=3.0,
    noise_by_leave_one_out=True,
    noisy=None,
    iterations=25,
)
LINEAR = replace(WITH_UNITS, hold=0, first_damping=0.0, iterations=10)
WITH_KERNEL = replace(LINEAR, iterations=7)
#: The tails under which members are compared, so that one wild row does not decide.
DEGREES = 8
#: The cuts were placed by the same rows, so each counts as this many further weights.
CUT_COST = 1.5
#: Hidden units skip a row whose replaced inputs leave it less of its weight than this.
LEAST_SHARE = 0.25
#: The most by which a first move multiplies a prior variance. The filter's rounding sets it.
MOST_WIDENING = 1e10
#: A target's first move may well be only this share of its later spread.
FIRST_MOVE = 0.1


class _MemberMethod(SmootherMethod):
    """It leaves its last E-step for the member to calibrate on."""

    last: Expectations | None = None

    def _calibrate(self, expectations: Expectations) -> None:
        self.last = expectations


class Member(StateSpaceModel):
    network: TableNetwork
    #: From the end of a fit with times until the members are judged.
    replay: Replay | None = None

    def __init__(
        self,
        design: Design,
        likelihood: Any,
        noise: str | None = None,
        **settings: Any,
    ) -> None:
        kind, network = design.kind, TableNetwork(design)
        usual = likelihoods.observation_model(likelihood)
        varies = usual.is_additive and kind.varying_noise and noise != "constant"
        likelihood = "student_t" if kind.heavy_tails else copy.deepcopy(likelihood)
        if design.means is not None:
            likelihood, varies = Tweedie(design.means, design.power), False
        super().__init__(
            network, likelihood=likelihood, noise="varying" if varies else "constant", **settings
        )
        function, width = network.as_function(), usual.output_variance
        Pi = function.first_priors(width)
        # Units must keep their spread of places, and must not slide towards a polynomial.
        least = function.by_tensor({"offsets": 0.1, "beyond": 1.0, "bias": float(Pi[-1])}, 1e-10)
        most = function.by_tensor(
            {"heights": 20 * width, "beyond": 1.0, "bias": float(Pi[-1])}, 1e6
        )
        self._log = kind.log
        schedule = WITH_UNITS if design.hidden else WITH_KERNEL if design.kernel else LINEAR
        if kind in FOR_A_CONSTANT:
            # R and Π would fall to zero, and `update` could then learn nothing.
            schedule, least, most = replace(schedule, smallest_noise=1.0), Pi, Pi
        self._schedule = replace(
            schedule,
            first_values=partial(_first_values, Pi),
            damping_unit=partial(_damping_unit, width),
            pseudo_counts=(kind.pseudo_counts, kind.pseudo_counts),
            prior_bounds=(least, most),
        )
        #: The effective number of the units' inner weights and the kernel's lengths, per row.
        self.flexibility = 0.0

    def __repr__(self) -> str:
        kind, design = self.design.kind, self.design
        parts = {
            f"{kind.features} inputs": True,
            f"{design.hidden} {kind.activation} units": design.hidden,
            "a kernel": design.kernel,
            "heavy tails": kind.heavy_tails,
            "in logs": kind.in_logs,
        }
        return f"Member({', '.join(name for name, has in parts.items() if has)})"

    @property
    def design(self) -> Design:
        return self.network.design

    @property
    def learned(self) -> State:
        return self._fitted()

    @property
    def observations(self) -> ObservationModel:
        return self._spec.likelihood

    @property
    def training_rows(self) -> Rows | None:
        """The distinct rows of the run in progress."""
        return self._method.distinct.rows if isinstance(self._method, _MemberMethod) else None

    @property
    def R(self) -> Tensor:
        """As a variance in the targets' own units, whatever this member's form."""
        R, (offset, scale) = super().R, self.learned.units.targets
        if (means := self.design.means) is not None:
            return R * torch.outer(means, means).to(R)
        if self.learned.units.log:
            typical = self.design.typical
            typical = (offset + scale**2).exp() if typical is None else typical
            R = R * torch.outer(typical, typical).to(R)
        return R * self.observations.variance_factor

    def _method_for(self, data: Data) -> type[Method[Any]]:
        super()._method_for(data)  # It refuses what a member cannot have.
        return _MemberMethod

    def end(self) -> None:
        method = self._method
        super().end()
        if isinstance(method, _MemberMethod) and method.last is not None:
            self._calibrate(method, method.last)
            if self.design.kind not in FOR_A_CONSTANT:
                self.replay = method.replay(method.last, self._spec, self.learned)

    def _examples(self) -> dict[str, Tensor]:
        return {}  # Its design builds the network again.

    def draw_weights(self, x: Matrix, y: Matrix, generator: torch.Generator) -> None:
        self.network.draw_weights(x, generator)
        if isinstance(self.observations, Poisson):
            # Counts are not standardised, and from a rate of 1 the first step would overshoot.
            self.network.get_parameter("bias").data.copy_(y.nanmean(0).clamp(min=0.01).log())

    @property
    def _function(self) -> TableFunction:
        state = self.learned
        if not isinstance(state.flat, TableFunction):
            state.flat = self.network.as_function()
        return state.flat

    def predictive(self, x: Tensor, shared: Shared, ahead: Tensor) -> Predictive:
        """`ahead` time steps after the last row."""
        function = self._function
        encoded, is_additive = function.encode_shared(shared), self.observations.is_additive
        outputs = outputs_at(self.learned.fitted, function, encoded, ahead, is_additive)
        return self._given_outputs(shared, outputs.f, outputs.blocks)

    def _given_outputs(self, shared: Shared, f: Tensor, V: Tensor) -> Predictive:
        state = self.learned
        R = state.fitted.parameters.noise_at(f, self._function.plain_shared(shared))
        return self._spec.predictive(state, f, V, R)

    def noise_alone(self, shared: Shared) -> Predictive:
        """Its prediction, were its weights certain."""
        function = self._function
        f = function(self.learned.fitted.mean, function.encode_shared(shared))
        return self._given_outputs(shared, f, (0 * f).diag_embed())

    def rescale_targets(self, moves: Tensor) -> None:
        """Targets that were constant get their unit from their first move, and start afresh."""
        state = self.learned
        offset, scale = state.units.targets
        scale = moves.where(moves > 0, scale * (moves / scale).max())
        state.units = state.units._replace(targets=Scaling(offset, scale))
        parameters = state.fitted.parameters._replace(R=torch.ones_like(scale).diag())
        P = type(state.fitted.covariance).of(parameters.Pi * FIRST_MOVE**-2)
        state.posterior = state.fitted._replace(parameters=parameters, covariance=P)
        state.stream.rule, state.stream.gate = None, Gate()

    def hold_noise(self) -> None:
        """With no covariance, the slopes of a varying noise stay as they are in `update`."""
        if function := self.learned.fitted.parameters.variance_function:
            self._set_variance_function(function._replace(covariance=0 * function.covariance))

    def _set_variance_function(self, function: VarianceFunction | None) -> None:
        parameters = self.learned.fitted.parameters._replace(variance_function=function)
        self.learned.posterior = self.learned.fitted._replace(parameters=parameters)

    def widen_for(self, moves: Tensor) -> None:
        """A constant input's unit was a guess. Its first move, however small, may matter fully.

        `moves` has the first excess on each side of the `Edges`, and zero for the others.
        """
        sides, P = moves.nonzero()[:, 0], self.learned.fitted.covariance
        places = self._function.by_tensor({"beyond": 1.0}, 0.0).nonzero().view(-1, len(moves))
        extra = torch.zeros_like(self.learned.fitted.mean)
        extra[places[:, sides]] = moves[sides].square().reciprocal().clamp(1, MOST_WIDENING) - 1
        # A weight that any row has touched is correlated with the others.
        extra *= P.times(torch.ones_like(extra)[None])[0] == P.diagonal()
        if extra.any():
            P = P.copy()
            P.add_drift_(extra, 1.0)
            self.learned.posterior = self.learned.fitted._replace(covariance=P)

    def learn(self, rows: Rows, extra: Tensor | None, follows: bool) -> OnlineFit:
        """Rows with this `extra` variance. `follows` allows a drift."""
        spec = self._spec
        excess = self._excess(rows.x, extra) if extra is not None and extra.any() else None
        Q = spec.structure["Q"]
        # Rows whose errors come mostly from their replaced inputs show no drift.
        if follows and (excess is None or excess.median() < 1):
            Q = "tensor"
        self._specification = spec._replace(structure=spec.structure | {"Q": Q})
        fit = self._update(rows) if excess is None else self._update_unsure(rows, excess)
        self._specification = spec
        self._blend_rows()
        return fit

    def _blend_rows(self) -> None:
        """A low-rank factor has a row for each row learned. Its principal axes are nobody's."""
        if rank := self.learned.fitted.covariance.rank:
            P = self.learned.fitted.covariance.copy()
            P.truncate_(rank)
            self.learned.posterior = self.learned.fitted._replace(covariance=P)

    def _excess(self, x: Tensor, extra: Tensor) -> Tensor:
        """An `extra` variance over that of the noise. For classes, it is a logit's."""
        noise = self.noise_alone(self.design.inputs.shared(x)).variance
        return extra * noise if self.observations.has_labels else extra / noise

    def _update_unsure(self, rows: Rows, excess: Tensor) -> OnlineFit:
        """Rows with an `excess` of variance, as from a replaced input, count for less."""
        weights = self.learned.units.weight if rows.weights is None else rows.weights
        shares = 1 / (1 + excess.mean(1))
        if self.design.hidden:
            # Large errors that say little would only walk the units away from their linearisation.
            shares = shares * (shares > LEAST_SHARE)
        rows = rows._replace(weights=weights * shares)
        if excess.max() < 1:
            return self._update(rows)
        # Their errors say nothing of the noise.
        function = self.learned.fitted.parameters.variance_function
        self.hold_noise()
        fit = self._update(rows)
        self._set_variance_function(function)
        return fit

    def _calibrate(self, training: _MemberMethod, expectations: Expectations) -> None:
        """All its variances are scaled to its leave-one-out errors. The rest is the committee's."""
        state, design, function = training.state, self.design, self._function
        assert state.left_out is not None
        self._blend_rows()
        determined = expectations.parameters.Pi * expectations.smoothed.prior_information
        inner = function.by_tensor({"slopes": 1.0, "offsets": 1.0}, 0.0)
        problem, likelihood = training.em.problem, self.observations
        # A length is fitted to the same rows too, as far as the kernel is used at all.
        used = float(determined @ function.by_tensor({"kernel": 1.0}, 0.0))
        lengths = min(len(design.inputs.sources), used / 2)
        self.flexibility = (float(determined @ inner) + lengths) / float(problem.counts.sum())
        cuts = len(design.ramps.columns) if design.ramps and design.kind.features == "cuts" else 0
        f = state.left_out.f[: len(expectations.outputs)]
        f += (f - expectations.outputs) * CUT_COST * cuts / determined.sum().clamp(min=1)
        self._measure_trend(training.distinct.rows.x)
        if state.units.log:
            fitted, noise = expectations.outputs, state.left_out.take(slice(len(f)))[2]
            factors = (
                noise.diagonal(dim1=-2, dim2=-1) / state.fitted.parameters.mean_noise.diagonal()
            )
            squares = (2 * state.units.targets.undo(fitted)).exp() * factors
            self.redesign(self.design._replace(typical=squares.mean(0).sqrt()))
        if likelihood.has_labels:
            state.calibration = likelihood.calibrate(training.held_out())
        if not (likelihood.is_additive or design.kind.log_link) or design.kind in FOR_A_CONSTANT:
            return
        scale = training.held_out().with_tails(DEGREES).scale
        assert scale is not None
        if design.kind.log_link:
            state.calibration = Calibration(scale, DEGREES)
            return
        factor, old = float(scale.log().mean().exp()), state.fitted.parameters
        state.fitted.covariance.scale_(factor)
        parameters = old._replace(R=old.R * factor, Q=old.Q * factor, Pi=old.Pi * factor)
        state.posterior = state.fitted._replace(parameters=parameters)
        state.left_out = state.left_out._replace(
            V=state.left_out.V * factor, R=state.left_out.R * factor
        )
        state.calibration = Calibration(scale / factor, DEGREES)
        # The gate takes in every row of the fit: to discount a long tail would pull the mean down.
        squares = training.held_out().squares * problem.entry_counts.clamp(max=1)
        furthest = float(squares.max().sqrt())
        state.stream.gate_width = max(1.0, furthest / THRESHOLD)

    def _measure_trend(self, x: Tensor) -> None:
        design, function, weights = self.design, self._function, self.learned.fitted.mean
        if not design.edge_count:
            return
        std = self.observations.output_variance**0.5

        def network(rows: Tensor) -> Tensor:
            return function(weights, function.encode_shared(design.inputs.of_rotated(rows)))

        trend = Trend.of(design.inputs.edges, network, design.inputs.rotated(x), std)
        self.redesign(design._replace(trend=trend))

    def redesign(self, design: Design) -> None:
        """On a copy with the same weights: a failed update goes back to the old network."""
        self.network = copy.copy(self.network)
        self.network.design = design
        self.learned.flat = None


def _first_values(Pi: Tensor, problem: Problem) -> dict[str, Tensor]:
    return {"Pi": Pi}


def _damping_unit(width: float, problem: Problem, parameters: Parameters) -> Tensor:
    """A millionth of the precision that all the rows give one output."""
    likelihood, R = problem.likelihood, parameters.R.diagonal().mean()
    noise = R if likelihood.is_additive else width
    if isinstance(likelihood, Poisson):
        noise = 1 / problem.y.nanmean().clamp(min=0.01) + R * likelihood.has_noise
    return 1e-6 * problem.counts.mean() / noise
