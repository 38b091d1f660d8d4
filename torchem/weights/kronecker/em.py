"""A run of EM under the Kronecker form. An iteration is a pass of the filter over the batches.

The marginal likelihood is a good guide to each layer's prior, but a poor one to confidence and to
when to stop. So a tenth of the rows is held out at first. The filter's gain falls slowly, and
the average of its weights is scored on those rows, which also give R and the calibration. When that
score stalls, the run goes back to its best weights, takes in all the rows, and lets the gain fall
to zero.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

from torchem.core.contract import Record
from torchem.core.data import Data
from torchem.errors import TorchemError
from torchem.numerics.devices import free_memory
from torchem.numerics.jacobians.flat import write_weights
from torchem.numerics.jacobians.vetting import materialise
from torchem.weights import checks
from torchem.weights.covariances import WeightCovariance
from torchem.weights.em import MethodMemory, Progress, Run
from torchem.weights.kronecker import laplace
from torchem.weights.kronecker.batches import (
    Standard,
    Survey,
    at_least,
    joined_sample,
    seeded,
    summed,
)
from torchem.weights.kronecker.covariance import Kronecker, LayerPrecision, Matrix, gram
from torchem.weights.kronecker.filter import FilterMemory, MiniBatchFilter, Prior
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.scores import Scores
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.settings import in_standard_units
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State
from torchem.weights.units import as_batch

#: An iteration repeats its pass until it has this many steps.
FEWEST_STEPS = 24
#: The held-out score has stalled when an iteration gains less than this, in nats for each row or in
#: all. That is judged over the last quarter of the iterations, or this many iterations and steps.
LEAST_GAIN, LEAST_TOTAL_GAIN = 1e-3, 0.4
PATIENCE, PATIENT_STEPS = 2, 96
#: The iterations in which the gain falls, as a share of those before, and at least.
COOLING, LEAST_COOLING = 0.4, 4
#: Before that, the gain is 1 / (1 + iterations / DECAY) of its first value.
DECAY = 5.0
#: The most by which one M-step changes a layer's prior precision.
PRIOR_STEP = 2.0
#: The first prior precision, over the fan-in. A tighter one would pull a fresh network to zero
#: before it has found anything.
FIRST_PRIOR = 0.1
#: A pass that loses this many nats for each target has diverged. It is taken back, and the gain is
#: halved, at most this many times.
SETBACK, MOST_SETBACKS = 0.3, 6
#: A fit's bytes for each weight, beside the network and its activations, and for each of the
#: numbers in the factors.
BYTES_PER_WEIGHT, BYTES_PER_FACTOR = 140, 32


@dataclass
class KroneckerMemory(MethodMemory):
    form = "kronecker"
    seed: int
    filter: FilterMemory
    #: Of each iteration, the held-out log-likelihood for each row.
    scores: list[float] = field(default_factory=list)
    #: The held-out rows at the best of those.
    held_out: Scores | None = None
    #: The iterations of the falling gain, once it has begun, and how many are done.
    cooling: int = 0
    cooled: int = 0
    setbacks: int = 0


class Pass(NamedTuple):
    """The E-step's result, in standard units."""

    parameters: Parameters
    #: The average weights of the pass, and the filter's last ones.
    path: Tensor
    last: Tensor
    memory: FilterMemory
    covariance: Kronecker
    held_out: Scores
    train_mse: float

    @property
    def outputs(self) -> Tensor:
        return self.held_out.f

    @property
    def is_finite(self) -> bool:
        return bool(self.path.isfinite().all() and self.outputs.isfinite().all())


class KroneckerEM:
    """It has the calls of both `Training` and `EM`."""

    def __init__(self, spec: Specification, state: State | None, data: Data) -> None:
        self.em, self._spec, self._data = self, spec, data
        self._keeps_weights = not spec.schedule.moves_weights
        if isinstance(first := data.first.x, Tensor):
            with checks.blaming_the_network(example := as_batch(spec.network, first[:3])):
                materialise(spec.network, example)
        self._network = network = LayeredNetwork(spec.network)
        _check_memory(network)
        with seeded(0, network.device):
            self._survey = survey = Survey.of(data, spec.likelihood.has_labels)
        if state is None or state.run is None:
            state = self._started(state)
        elif not all(map(math.isclose, survey.fingerprint, state.run.fingerprint)):
            raise TorchemError("The run being resumed was trained on other data than these rows.")
        assert state.run is not None and isinstance(state.run.progress.memory, KroneckerMemory)
        self.state, self.run, self._memory = state, state.run, state.run.progress.memory
        self._network = LayeredNetwork(spec.network, state.units.coordinates)
        self.observed_count, self._rows = survey.observed, survey.weight / state.units.weight
        if not self._keeps_weights:
            with seeded(0, network.device):
                self._fitted, self._held_out, self._all = data.split(self._memory.seed)

    def _started(self, earlier: State | None) -> State:
        spec, network, survey = self._spec, self._network, self._survey
        settings = spec.settings
        units, seed = survey.units(spec, network), 0
        if not self._keeps_weights:
            seed = int(torch.randint(2**31, (), device="cpu"))
        elif earlier is not None:
            units = earlier.units
        if self._data.is_shared:
            each = [seed, network.module.state_dict()]
            distributed.broadcast_object_list(each)
            seed = each[0]  # type: ignore[assignment]
            network.module.load_state_dict(each[1])  # type: ignore[arg-type]
        sample = [Standard.of(batch, units) for batch in survey.sample]
        if self._keeps_weights and earlier is not None:
            weights, works = network.mean().to(units.device), False
        else:
            x, y = joined_sample(sample, units)
            weights = spec.placed_weights(x).to(units.device)
            units, weights, works = spec.in_coordinates(units, weights, x, y, in_batches=True)
            sample = [Standard.of(batch, units) for batch in survey.sample]
        network = LayeredNetwork(spec.network, units.coordinates)
        y, matrices = torch.cat([batch.y for batch in sample]), network.matrices(weights)
        given: dict[str, Any] = in_standard_units(
            settings, spec.structure, None, units, len(weights)
        )
        priors = [
            _first_prior(layer.weight.ndim, matrix, settings.pretrained or works)
            for layer, matrix in zip(network.layers, matrices)
        ]
        zeros = y.new_zeros(()).expand(len(weights))
        noise = spec.likelihood.target_variances(y)
        if works and spec.likelihood.is_additive:  # Steps are in units of the noise.
            with torch.no_grad(), network.mode():
                errors = network(sample[0].x).to(y) - sample[0].y
            noise = errors.square().nanmean(0).nan_to_num(1).clamp(1e-6 * noise, noise)
        first = Parameters(
            R=noise.diag(),
            Q=zeros,
            A=None,
            mu=zeros
            if self._keeps_weights
            else network.vector([prior.mean for prior in priors]).to(y),
            Pi=laplace.per_weight(network, [1 / prior.precision for prior in priors]).to(y),
            likelihood=spec.first_likelihood(units, y),
        )._replace(**given)
        if earlier is not None and self._keeps_weights:
            first = first._replace(likelihood=earlier.fitted.parameters.likelihood)
        memory = KroneckerMemory(seed, FilterMemory.empty(matrices * (not self._keeps_weights)))
        run = Run(
            first,
            weights,
            first,
            weights,
            Progress(memory=memory),
            survey.fingerprint,
            Kronecker.form,
        )
        whole = self._data.whole
        bounds = (
            checks.bounds_of(whole.x)
            if whole
            and isinstance(whole.x, Tensor)
            and whole.x.is_floating_point()
            and spec.standardizes
            else None
        )
        return State(units, run=run, bounds=bounds)

    def e_step(self, parameters: Parameters, path: Tensor) -> Pass:
        network, memory, units = self._network, self._memory, self.state.units
        data, is_shared = self._all if memory.cooling else self._fitted, self._data.is_shared
        precisions = laplace.prior_precisions(network, parameters.Pi)
        priors = [Prior(*pair) for pair in zip(network.matrices(parameters.mu), precisions)]
        rows = self._rows * (data.rows / self._data.rows if data.rows and self._data.rows else 1)
        seed = memory.seed + 64 * self.run.progress.iteration
        seed += distributed.get_rank() if is_shared else 0
        likelihood = self._spec.likelihood.at(parameters.likelihood)
        with self._undone_on_failure(), seeded(seed, network.device):
            weights, carried = network.matrices(path), memory.filter.copy()
            running = MiniBatchFilter(network, weights, priors, rows, carried, is_shared)
            train_mse = self._filter(running, data, likelihood, parameters.R)
            network.write(running.average)
            if is_shared:
                _average_statistics(network)
            layers = [*map(LayerPrecision.of, running.factors())]
            P = Kronecker(torch.tensor(precisions, device="cpu"), layers, network.starts)
            # With too few rows to hold any out, the fitted ones are scored.
            each = (
                Scores.of(network, P, part, units, likelihood, is_shared)
                for part in (self._held_out, self._fitted)
            )
            held_out = next(filter(None, each))
        mean, last = (network.vector(one).to(units.device) for one in (running.average, weights))
        return Pass(parameters, mean, last, carried, P, held_out, train_mse)

    def _filter(
        self, running: MiniBatchFilter, data: Data, likelihood: ObservationModel, R: Tensor
    ) -> float:
        """One iteration's steps. Returns the mean squared error of some of their batches."""
        units, squares, count = self.state.units, 0.0, 0
        mode = self._network.mode(dropout=True, statistics=not self._spec.settings.pretrained)
        with mode, torch.enable_grad():
            for done, given in at_least(FEWEST_STEPS, data, self._survey.rows):
                own = (batch := Standard.of(given, units)).likelihood(likelihood, R)
                # One row has no statistics, so BatchNorm uses those that it has learned.
                with self._network.mode(dropout=True) if given.rows == 1 else nullcontext():
                    f = running.step(batch, own, self._level(done) / 2**self._memory.setbacks)
                if running.memory.steps % 4 == 1:
                    errors = (own.errors(f) * units.targets.scale)[:, : units.width]
                    squares, count = squares + float(errors.square().sum()), count + len(f)
        return squares / max(count, 1)

    def _level(self, done: float) -> float:
        """The factor on the gain, when this share of the iteration is done."""
        memory = self._memory
        if not memory.cooling:
            return 1 / (1 + (len(memory.scores) + done) / DECAY)
        left = max(0, 1 - (memory.cooled + done) / memory.cooling)
        return left / (1 + len(memory.scores) / DECAY)

    @contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        """After Ctrl-C or a loader's error, the network is as the last iteration left it."""
        put_back = self._network.saved()
        try:
            yield
        except BaseException:
            put_back()
            raise

    def adopt(self, found: Pass) -> None:
        """Make this E-step's result the model's posterior."""
        self.state.posterior = self._posterior(found.parameters, found.path, found.covariance)

    def _posterior(
        self, parameters: Parameters, mean: Tensor, covariance: WeightCovariance
    ) -> Posterior:
        survey, mean = self._survey, mean.double()
        time = survey.rows - 1.0 if survey.last_time is None else survey.last_time
        return Posterior(
            parameters,
            mean,
            covariance,
            0.0,
            time,
            mean.new_zeros(1),
            mean[None],
            survey.fingerprint,
            0.0,
        )

    def record(self, found: Pass) -> Record:
        """The log-likelihood is the held-out rows', scaled up. `start` is 1 once they are in."""
        units, held_out = self.state.units, found.held_out
        parameters = laplace.noise_fitted(self._spec, found.parameters, held_out)
        likelihood, scale = self._spec.likelihood.at(parameters.likelihood), units.targets.scale
        self._score = held_out.log_likelihood(likelihood, parameters.R)
        noise = (likelihood.noise(held_out.f, parameters.R).diagonal() * scale.square())[
            : units.width
        ]
        figures = {
            "log_likelihood": (self._score - float(scale.log().sum())) * self._rows,
            "start": float(bool(self._memory.cooling)),
            "trace_Q": 0.0,
            "drift_ratio": 0.0,
            "train_mse": found.train_mse,
        }
        return figures | {f"R_{at}": value for at, value in enumerate(noise.tolist())}

    def m_step(self, found: Pass, updates: Any) -> None:
        run, memory, new = self.run, self._memory, found.parameters
        targets = 1 if self._spec.likelihood.is_exclusive else self.state.units.width
        has_diverged = self._score < run.best_objective - SETBACK * targets
        if has_diverged and memory.setbacks < MOST_SETBACKS:
            self.roll_back()
            fresh = FilterMemory.empty(found.memory.velocity)
            memory.filter, memory.setbacks = (
                replace(fresh, steps=found.memory.steps),
                memory.setbacks + 1,
            )
            run.progress.iteration += 1
            return
        if not memory.cooling:
            new = laplace.noise_fitted(self._spec, new, found.held_out)._replace(R=new.R)
            new = new._replace(R=updates.update_R(found)) if self.learns("R") else new
        new = new._replace(Pi=updates.update_Pi(found, new.mu)) if self.learns("Pi") else new
        if self._spec.likelihood.is_additive:
            found.memory.rescale(float((found.parameters.R.diagonal() / new.R.diagonal()).mean()))
        run.parameters, run.path, memory.filter = new, found.last, found.memory
        run.progress.iteration += 1
        if memory.cooling or self._score > run.best_objective:
            run.best_parameters, run.best_path = new, found.path
        if memory.cooling:
            memory.cooled = min(memory.cooled + 1, memory.cooling)
            return
        if self._score > run.best_objective:
            run.best_objective, memory.held_out = self._score, found.held_out
        memory.scores = scores = [*memory.scores, self._score]
        if _has_stalled(scores, found.memory.steps, len(found.held_out.f)):
            memory.cooling = max(LEAST_COOLING, round(COOLING * (scores.index(max(scores)) + 1)))
            self.roll_back()

    def update_R(self, found: Pass) -> Tensor:
        return laplace.noise_fitted(self._spec, found.parameters, found.held_out).R

    def update_Pi(self, found: Pass, mu: Tensor) -> Tensor:
        """λ = γ / ‖θ − μ‖² for each layer, as in `m_step.fixed_point_Pi`."""
        old = found.covariance.values.double()
        new = laplace.next_precisions(self._network, found.covariance, found.path - mu)
        new = new.clamp(old / PRIOR_STEP, old * PRIOR_STEP)
        return laplace.per_weight(self._network, (1 / new).tolist()).to(mu)

    def learns(self, name: str) -> bool:
        return self._spec.structure[name] != "fixed"

    def has_converged(self, log_likelihoods: list[float], least_gain: float) -> bool:
        return 0 < self._memory.cooling == self._memory.cooled

    def roll_back(self) -> None:
        self.run.parameters, self.run.path = self.run.best_parameters, self.run.best_path
        write_weights(self._spec.network, self.state.units.own(self.run.path))

    def finish(self) -> None:
        """Measure the posterior on all the rows at the best weights, and calibrate it."""
        state, run, spec = self.state, self.run, self._spec
        state.run = None
        if state.posterior is None and not self._keeps_weights:
            return
        if state.posterior is not None:
            # This much stands even if the loader fails again.
            P = state.posterior.covariance
            state.posterior = self._posterior(run.best_parameters, run.best_path, P)
            self.roll_back()
        with self._undone_on_failure(), seeded(0, self._network.device):
            self._data.on_batch = None
            found = laplace.fitted(
                spec,
                self._network,
                self._data,
                state.units,
                run.best_parameters,
                self._memory.held_out,
                self._keeps_weights,
            )
        mean = self._network.mean().to(state.units.device)
        state.posterior = self._posterior(found.parameters, mean, found.covariance)._replace(
            relevance=found.relevance
        )
        state.calibration, state.left_out = found.calibration, found.left_out
        spec.likelihood_of(state).write_back()


def _check_memory(network: LayeredNetwork) -> None:
    weights, numbers = sum(one.numel() for one in network.parameters), 0
    for layer in network.layers:
        size = layer.weight.numel()
        for width in (len(layer.weight), layer.weight[0].numel()) if layer.weight.ndim > 1 else ():
            numbers += sum(one.numel() for one in gram(torch.empty(1, width, device="meta"), size))
    needed = (BYTES_PER_WEIGHT * weights + BYTES_PER_FACTOR * numbers) * max(
        1, network.dtype.itemsize / 4
    )
    if needed > (free := free_memory(network.device)):
        raise TorchemError(
            f"{weights:,} trainable weights need about {needed / 1e9:,.1f} GB with "
            f"covariance='kronecker', and {free / 1e9:,.1f} GB of memory is free. Freeze some "
            "layers with requires_grad_(False), or train an adapter such as LoRA."
        )


def _has_stalled(scores: list[float], steps: int, held_out_rows: int) -> bool:
    patience = max(PATIENCE, len(scores) // 4, round(PATIENT_STEPS * len(scores) / max(1, steps)))
    if len(scores) <= patience:
        return False
    gain = (max(scores[-patience:]) - max(scores[:-patience])) / patience
    return gain < max(LEAST_GAIN, LEAST_TOTAL_GAIN / held_out_rows)


def _first_prior(axes: int, weights: Matrix, pretrained: bool) -> Prior:
    """Gains and other vectors are drawn to where they began, and so is all that was pretrained."""
    spread, fan_in = float(weights.square().mean()), weights.shape[1]
    if pretrained or axes < 2:
        return Prior(weights, FIRST_PRIOR * fan_in)
    # That is the fan-in again, where torch initialised a linear layer.
    return Prior(torch.zeros_like(weights), FIRST_PRIOR * (1 / (3 * spread) if spread else fan_in))


def _average_statistics(network: LayeredNetwork) -> None:
    """Each process has BatchNorm statistics of its own rows."""
    own = [buffer for buffer in network.module.buffers() if buffer.is_floating_point()]
    for buffer, total in zip(own, summed(own, True) if own else ()):
        buffer.copy_(total / distributed.get_world_size())
