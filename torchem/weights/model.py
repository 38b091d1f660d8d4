"""`StateSpaceModel`: a network whose weights are the state of a state-space model.

This file has its arguments, its hooks and its results. `method.py` says how it is fitted.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor, nn

from torchem.core.arguments import suggesting
from torchem.core.contract import Record
from torchem.core.distributions import Predictive
from torchem.core.plain import Plain
from torchem.core.prediction import OnlineFit, Prediction, SmoothedFit
from torchem.data.arrays import kind_of_times
from torchem.data.batches import Arrays, Data
from torchem.data.frames import placeholders
from torchem.data.ledger import Entries
from torchem.data.parts import entries_of
from torchem.data.rows import Batch, Rows
from torchem.data.schema import Schema
from torchem.data.trees import takes_gaps
from torchem.errors import TorchemError
from torchem.numerics.gaussian import Covariance, dense
from torchem.numerics.jacobians.flat import read_weights, trainable
from torchem.weights import checks, likelihoods, row_calls
from torchem.weights.base import WeightModel
from torchem.weights.choice import method_for, method_of
from torchem.weights.diagnostics import DriftReport, drift_report
from torchem.weights.em.classic import SmootherEM
from torchem.weights.em.leave_one_out import Distinct
from torchem.weights.em.problem import Expectations
from torchem.weights.em.run import Expected
from torchem.weights.em.schedule import PRETRAINED, Schedule
from torchem.weights.filters import Filters
from torchem.weights.gaps import Gaps
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.likelihoods.custom import Likelihood
from torchem.weights.likelihoods.heteroscedastic import per_row
from torchem.weights.method import Method
from torchem.weights.online import single_row
from torchem.weights.online.update import cold_state
from torchem.weights.profile import Profile
from torchem.weights.scaling.units import Units, takes_indices
from torchem.weights.settings import Settings
from torchem.weights.smoothers.interface import SmoothedInOrder, mean_variance, weights_by_row
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State
from torchem.weights.table import weight_table
from torchem.weights.updating import NEEDS_A_FIT

_LARGEST_DENSE = 10_000


@suggesting
class StateSpaceModel(WeightModel):
    """Trains `network` by EM, learning the noise R and the drift Q along with the weights.

    Args:
        network: Any module that maps a batch of inputs to a batch of outputs.
        method: "calibrated", or "classic" for the original paper's algorithm.
        likelihood: How the targets scatter around the output: "gaussian", "student_t", "bernoulli",
            "categorical", "poisson", "negative_binomial", "gamma", "lognormal", or a `Likelihood`.
        covariance: The form of the weights' covariance: "full", "lowrank", "kronecker", "block" or
            "diagonal". "auto" picks by size and free memory.
        drift: Whether the weights may drift. Under "auto", the rows of a fit without times are
            independent, and `update` can still learn a drift. True takes their order for time.
        standardize: False leaves the prior and the start of the first and last layers unscaled.
        classes: The labels, in the order of the outputs, where the first rows may not show all.
        adapt: How `update` adapts Q and R: "em", "fixed", "evidence", "map", "sutton" or
            "jazwinski".
        warmup: The rows on which `update` first back-propagates, when there was no `fit`.
        noise: "constant", or "varying" for heteroscedastic noise, whose size follows the prediction
            and the inputs. "auto" lets it vary where the fit's errors clearly do.
        pretrained: Whether the network has been trained. Its weights are then the prior's mean.
        R, Q, A, mu, Pi: Starting values: a number, a vector or a matrix each.
        structure: How each of those is learned, such as `{"R": "fixed", "Q": "scalar"}`. By default
            A is fixed and R and Q are diagonal, and under "calibrated" mu is fixed too. The paper's
            own choice is "full" for all five, with `method="classic"`.

    A subclass may replace `transition`, `make_likelihood` or any of the `update_*` methods. Each
    of those is called once in an iteration, if its parameter's structure is not "fixed".
    """

    state: State | None
    #: A member of an ensemble has its own.
    _schedule, _log = Schedule(), False
    _specification: Specification | None = None

    def __init__(
        self,
        network: nn.Module,
        method: str = "calibrated",
        likelihood: str | Likelihood = "gaussian",
        covariance: str = "auto",
        drift: bool | str = "auto",
        *,
        standardize: bool = True,
        classes: Sequence[Any] | None = None,
        adapt: str = "em",
        warmup: int = 0,
        noise: str = "auto",
        pretrained: bool = False,
        R: Any = None,
        Q: Any = None,
        A: Any = None,
        mu: Any = None,
        Pi: Any = None,
        structure: Mapping[str, str] | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        super().__init__()
        checks.check_network(network)
        self.network, self._settings = network, Settings.checked(**arguments)
        self._method: Method[Any] | None = None

    def settings(self) -> Plain:
        """The constructor's arguments by name, other than the network."""
        return self._settings.arguments()

    def fit_uncertainty(
        self,
        x: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        batch_size: int | None = None,
        held_out: bool = False,
    ) -> Self:
        """Put error bars on a trained network. Every weight and buffer stays, bit for bit.

        It learns R and the priors by the marginal likelihood, and calibrates on leave-one-out
        predictions. `predict` and `update` then work as after a `fit`.

        Args:
            x, y, sample_weight, batch_size: As in `fit`: the rows that the network was trained on,
                or a random part of them.
            held_out: True says that the network was not trained on these rows. One that knows its
                own rows by heart needs such others.

        Returns:
            This model.
        """
        if self.method == "classic":
            raise TorchemError("fit_uncertainty needs method='calibrated'.")
        data = self._training_data(Batch(x, y, None, sample_weight), batch_size=batch_size)
        data.is_held_out = held_out
        gaps = self._gaps_of(data, data.schema)
        self._specification = None
        spec = self._spec.in_place()
        # A module that works in its model's standard units must keep them.
        earlier = None
        if self._has_started and self._units.coordinates is None:
            now, mean = read_weights(self.network), self._posterior.mean
            if now.shape == mean.shape and torch.allclose(now.to(mean), mean, rtol=1e-2):
                earlier = replace(self._fitted(), run=None)
        with torch.inference_mode(False):
            kind = method_for(spec, data, "kronecker" if earlier else self.covariance)
            method = kind(spec, earlier, data, gaps)
            method.state.gaps = gaps
            method.fit_in_place()
        self.history, self.converged, self.schema = [], True, data.schema
        self._take(method.state, data)
        return self

    # What a subclass may replace. All of it works in standard units, with m weights and c outputs.
    # `expectations` is the E-step's result: the `parameters` that it ran with, the smoothed `path`,
    # and the network's `outputs` along that.

    def make_likelihood(self) -> Any:
        """The likelihood to use: a `Likelihood`, or what this method gives for another model."""
        return likelihoods.made(self.likelihood)

    def transition(self) -> Any:
        """The first A, as a number, a vector (m,) or a matrix (m, m). None is the identity."""
        return self._settings.given.get("A")

    def update_R(self, expectations: Expected) -> Tensor:
        """The next noise covariance, shaped (c, c), from the E-step's result."""
        return self._running.em.update_R(expectations)

    def update_A(self, expectations: Expected) -> Tensor | None:
        """The next transition matrix, shaped (m, m), from the E-step's result."""
        return self._running.em.update_A(expectations)

    def update_Q(self, expectations: Expected, A: Tensor | None) -> Covariance:
        """The next drift covariance under the new `A`: its diagonal (m,), or a matrix (m, m)."""
        return self._running.em.update_Q(expectations, A)

    def update_mu(self, expectations: Expected) -> Tensor:
        """The next mean of the first weights, shaped (m,), from the E-step's result."""
        return self._running.em.update_mu(expectations)

    def update_Pi(self, expectations: Expected, mu: Tensor) -> Covariance:
        """Their next covariance about the new `mu`: its diagonal (m,), or a matrix (m, m)."""
        return self._running.em.update_Pi(expectations, mu)

    # What `EMLoop` calls.

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Start or resume a run on one epoch's `batches`, each (x, y[, times[, weights]])."""
        self._specification = None  # The hooks may answer otherwise now.
        data = self._data_in(batches)
        schema = data.schema or self.schema
        spec = self._spec.for_fit(is_timed=data.first.times is not None)
        gaps = self._gaps_of(data, schema)
        self._method = method = self._method_for(data)(spec, self.state, data, gaps, device)
        self.observed_count, method.state.gaps = method.observed_count, gaps
        if method.state is not self.state:
            self.history, self.converged, self.schema = [], False, schema
            self._take(method.state, data)

    def _method_for(self, data: Data) -> type[Method[Any]]:
        spec = self._spec.for_fit(is_timed=data.first.times is not None)
        run = self.state and self.state.run
        return method_for(spec, data, run.form if run else self.covariance)

    def _gaps_of(self, data: Data, schema: Schema | None) -> Gaps | None:
        """Only a table's inputs may be missing. In an array, NaN is more likely a slip."""
        x = data.whole and data.whole.x
        is_own = takes_gaps(self.network) or takes_indices(self.network)
        if is_own or schema is None or not isinstance(x, Tensor) or x.ndim not in (2, 3):
            return None
        is_named = schema.inputs != placeholders(len(schema.inputs)) or schema.lags
        return Gaps.of(x, schema) if is_named and x.shape[-1] == len(schema.features) else None

    def _filled(self, rows: Rows) -> Rows:
        return rows._replace(x=self._completed(rows.x))

    def _streamed(self, data: Data) -> bool:
        return self._method_for(data).reads_batches

    def e_step(self) -> Expected | None:
        """Linearise the network and infer its weights. None if that gave no finite result."""
        return self._running.e_step()

    def m_step(self, expectations: Expected | None) -> Record:
        """Update R, Q, A, μ and Π from the result of `e_step`. Returns the iteration's figures."""
        if expectations is None:
            return self._rolled_back()
        return self._running.m_step(expectations, self)

    def end(self) -> None:
        """Settle on the best iteration, calibrate it, and let go of the training rows."""
        method, self._method = self._method, None
        if method is not None:
            method.finish()

    def load_state_dict(self, state: Plain) -> None:
        """Take over a `state_dict`, of this release or an earlier one, and write its weights."""
        super().load_state_dict(state)
        if self._has_started:
            checks.check_size(self.network, len(self._posterior.mean))
            self._spec.adopt(self._fitted(), self._posterior)

    def _forget(self) -> None:
        self.state = self.state and replace(self.state, run=None)

    def _label(self) -> str:
        return f"{self.chosen_covariance} covariance"

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        return self._running.em.has_converged(values, least_gain)

    def __getstate__(self) -> Plain:
        return super().__getstate__() | {"_method": None}

    # The calls of `WeightModel`, on checked rows.

    def _start_cold(self, first: Batch) -> None:
        self._specification = None
        if method_of(self.covariance).reads_batches:
            raise TorchemError(NEEDS_A_FIT)
        gaps = self._gaps_of(Arrays(first), self.schema)
        rows, labels = self._spec.first_rows(
            first._replace(x=gaps.filled(first.x)) if gaps else first
        )
        state = cold_state(self._spec, rows, labels)
        self._take(replace(state, gaps=gaps, clock=kind_of_times(first.times)))

    def _changed_by_update(self) -> Iterable[Any]:
        likelihood = self._spec.likelihood.module
        return [self.network] if likelihood is None else [self.network, likelihood]

    def _take(self, state: State, data: Data | None = None) -> None:
        self.state = state
        if data is not None:
            state.clock = kind_of_times(data.first.times)
            state.profile = Profile.of((data.whole or data.first).x)
            entries = entries_of(data.pieces(), state.units.layout.labels, self.schema)
            entries = Entries.joined(data.gathered(entries))
            state.ledger = state.ledger.with_entries(entries)
            if entries.times is not None:
                state.note_times(entries.times, float(entries.times.min()))
        if self.schema and self.schema.classes:
            self.schema = replace(self.schema, classes=state.units.layout.labels)

    def _predict(self, x: Tensor, times: Tensor | None) -> Prediction:
        return row_calls.predict(self._spec, self._fitted(), x, times)

    @property
    def _reads_batches(self) -> bool:
        return method_of(self._fitted().covariance_form).reads_batches

    def _update_batches(self, data: Data) -> OnlineFit:
        state = self._between_fits()
        return method_of(state.covariance_form).update(self._spec, state, data)

    def _between_fits(self) -> State:
        if self._method is not None:
            raise TorchemError("update() cannot run in the middle of a fit.")
        return self._fitted()

    def _left_out_predictive(self, rows: slice | Tensor) -> Predictive:
        state = self._fitted()
        assert state.left_out is not None
        return self._spec.predictive(state, *state.left_out.take(rows))

    @property
    def _states(self) -> list[State]:
        return [self._fitted()]

    def _update_row(self, x: Any, y: Any, times: Any) -> OnlineFit | None:
        if self.state is None or self._method is not None or (self.schema and self.schema.lags):
            return None
        return single_row.update_row(self._spec, self.state, x, y, times)

    def _update(self, rows: Rows) -> OnlineFit:
        return row_calls.update(self._spec, self._between_fits(), rows)

    def _smooth(self, rows: Rows) -> SmoothedFit:
        rows, order = self._filled(rows).in_time_order()
        em, expectations, _ = self._path_through(rows)
        problem, units = em.problem, self._units
        observations, smoothed = expectations.observations, expectations.smoothed
        if not isinstance(smoothed, SmoothedInOrder):
            smoothed = problem.smooth(observations, expectations.parameters, in_order=True)
        assert isinstance(smoothed, SmoothedInOrder)
        variances = problem.output_variances(smoothed, expectations.path)
        decoupled = not problem.form.is_exact and mean_variance(
            smoothed.final_covariance, observations
        )
        if decoupled:
            # Decoupled variances are too large, by the factor that the fit has already measured.
            variances *= mean_variance(self._posterior.covariance, observations) / decoupled
        unwhiten = expectations.quadratic.unwhitening()
        scale = units.targets.scale * (problem.y * 0 + 1)
        innovations = (unwhiten @ smoothed.innovations[..., None])[..., 0] * scale
        spread = ((unwhiten @ smoothed.innovation_covariances) * unwhiten).sum(-1) * scale.square()
        scales = expectations.likelihood.scales
        weights = units.own(weights_by_row(expectations.path)).to(units.layout.dtype)
        R = per_row(expectations.parameters.R, None if scales is None else scales[order].square())
        V = variances[order].clamp(min=0).diag_embed()
        return SmoothedFit(
            self._spec.predictive(self._fitted(), expectations.outputs[order], V, R),
            units.layout,
            weights.expand(len(order), -1) if weights.ndim == 1 else weights[order],
            innovations[order, : units.width],
            spread[order, : units.width],
        )

    def _drift_report(self, rows: Rows) -> DriftReport:
        rows = self._filled(rows).in_time_order()[0]
        columns, inputs = rows.x.reshape(len(rows.x), -1).T, {}
        if rows.x.ndim <= 2 and len(columns) <= len(rows.x) / 4:
            names = self.schema.features if self.schema else []
            if len(names) != len(columns):
                names = [f"input {place}" for place in range(len(columns))]
            inputs = dict(zip(names, columns.double(), strict=True))
        report = drift_report(*self._path_through(rows), list(trainable(self.network)), inputs)
        return replace(report, dates=self._fitted().clock == "dates")

    def _path_through(self, rows: Rows) -> tuple[SmootherEM, Expectations, Tensor]:
        """The EM method, its result, and the times of these sorted rows."""
        spec = self._spec
        posterior = self._posterior.without_passing(spec.likelihood.is_additive)
        times = rows.clock(posterior.first_time, self._units.time_step)
        weighed = Distinct.of(rows, merge=False).rows
        em = spec.em(spec.problem(self._fitted(), weighed, times, spec.form_for(rows)))
        # On the training rows, going further than the fit would undo its choice of where to stop.
        reached = -math.inf if posterior.parameters.is_static else posterior.objective
        enough = reached if rows.matches(posterior.fingerprint) else math.inf
        start = posterior.sketched_path(em.path_times(times))
        return em, em.path_under(posterior.parameters, start, enough), times

    def _score(self, rows: Rows) -> Record:
        state, units = self._fitted(), self._units
        outputs = Filters(self._spec, state).outputs(self._filled(rows).x, None)[0]
        means = self._spec.likelihood_of(state).mean(outputs.f)
        errors = ((units.y(rows.y) - means) * units.targets.scale)[:, : units.width]
        return {"mse": float(errors.square().nanmean(0).nansum())}

    @property
    def _spec(self) -> Specification:
        spec = self._specification
        if spec is None or spec.settings is not self._settings or spec.network is not self.network:
            likelihood = likelihoods.observation_model(self.make_likelihood())
            hooks = likelihood, self.transition(), self._settings.structure_under(likelihood)
            spec = Specification(
                self.network,
                self._settings,
                *hooks,
                PRETRAINED if self.pretrained else self._schedule,
                self._log,
            )
            self._specification = spec
        return spec

    @property
    def _observation_model(self) -> ObservationModel:
        return (
            self._spec.likelihood_of(self._fitted()) if self._has_started else self._spec.likelihood
        )

    @property
    def _running(self) -> Method[Any]:
        assert self._method is not None, "EM steps come between begin() and end()"
        return self._method

    @property
    def _has_started(self) -> bool:
        return self.state is not None and self.state.posterior is not None

    def _fitted(self) -> State:
        return self.state if self.state and self.state.posterior else self._untrained()

    @property
    def _posterior(self) -> Posterior:
        return self._fitted().fitted

    @property
    def _units(self) -> Units:
        return self._fitted().units

    # What has been learned.

    @property
    def chosen_covariance(self) -> str:
        """The form that the fit uses: what "auto" picked."""
        return (
            self.state.covariance_form
            if self.state and self.state.run
            else self._fitted().covariance_form
        )

    def weight_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each trainable number as the module has it, with its posterior standard deviation.

        For the constants of a formula, those are the standard errors of least squares.

        Args:
            level: The probability of the intervals.

        Returns:
            A frame with the columns `name`, `value`, `std`, `lower` and `upper`, and a row for
            each number in the order of `parameters()`.
        """
        return weight_table(self._spec, self._fitted(), level)

    @property
    def fitted_likelihood(self) -> Likelihood | None:
        """The `Likelihood` with its learned parameters. None for a likelihood that has only R."""
        self._fitted()
        return self._spec.likelihood.module  # type: ignore[return-value]

    @property
    def input_relevance(self) -> Tensor:
        """Each input's share in moving the outputs, shaped like a row of x. They sum to one.

        Automatic relevance determination drives that of a useless input to zero.
        """
        if (relevance := self._posterior.relevance) is None:
            raise TorchemError(
                "Input relevance needs a finished fit() of a network whose inputs go straight "
                "into a trainable nn.Linear."
            )
        return relevance.reshape(self._units.input_shape).to(self._units.layout.dtype)

    @property
    def R(self) -> Tensor:
        """The noise covariance, shaped (targets, targets), in the targets' units.

        Where it varies by row, or the likelihood has no R, its mean over the training rows.
        """
        width = self._units.width
        R = (self._posterior.parameters.mean_noise * self._units.noise_scale)[:width, :width]
        return dense(self._as_given("R", R)).to(self._units.layout.dtype)

    @property
    def Q(self) -> Tensor:
        """The covariance of the weights' drift per unit of time, shaped (weights, weights).

        It is scaled so that G Q G' is in the targets' units. Beyond 10,000 weights it is sparse.
        """
        Q = self._posterior.parameters.Q
        Q = self._as_given("Q", Q * self._units.drift_scale(Q))
        return _matrix(Q.to(self._units.layout.dtype))

    @property
    def trace_Q(self) -> float:
        """The sum of Q's diagonal. Zero when the data show no drift."""
        return self._units.trace_of(self._posterior.parameters.Q)

    @property
    def A(self) -> Tensor:
        """The transition from one row's weights to the next's, shaped (weights, weights)."""
        parameters = self._posterior.parameters
        return _matrix(torch.ones_like(parameters.mu) if parameters.A is None else parameters.A)

    @property
    def mu(self) -> Tensor:
        """The mean of the prior on the first weights, shaped (weights,), in standard units."""
        return (mu := self._posterior.parameters.mu) * self._units.weight_scales(mu)

    @property
    def Pi(self) -> Tensor:
        """That prior's covariance, shaped (weights, weights)."""
        scales = self._units.weight_scales(Pi := self._posterior.parameters.Pi)
        return _matrix(Pi * (scales.square() if Pi.ndim == 1 else scales.outer(scales)))

    def _as_given(self, name: str, matrix: Tensor) -> Tensor:
        """A fixed value comes back to the last bit, which a trip through the units would not."""
        if self._spec.structure[name] != "fixed" or name not in self._settings.given:
            return matrix
        given = self._settings.given[name].to(matrix)
        return given if given.ndim else given.expand(len(matrix))


def _matrix(covariance: Covariance) -> Tensor:
    """A diagonal matrix too large to hold whole is a sparse tensor."""
    size = len(covariance)
    if covariance.ndim == 2 or size <= _LARGEST_DENSE:
        return dense(covariance)
    places = torch.arange(size, device=covariance.device).expand(2, -1)
    return torch.sparse_coo_tensor(places, covariance, check_invariants=False).coalesce()
