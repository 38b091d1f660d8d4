"""`KroneckerMethod`: a filter over batches, which never holds all the rows."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, distributed

from torchem.core.prediction import OnlineFit
from torchem.data.batches import Data
from torchem.errors import TorchemError
from torchem.numerics.devices import device_of, free_memory, off_apple
from torchem.numerics.jacobians.flat import write_weights
from torchem.numerics.precision import full_precision
from torchem.weights import checks
from torchem.weights.covariances import WeightCovariance
from torchem.weights.em.run import Progress, Run, Start
from torchem.weights.gaps import Gaps
from torchem.weights.kronecker import laplace, online
from torchem.weights.kronecker.batches import (
    Survey,
    in_coordinates,
    seeded,
    standard,
    standard_inputs,
)
from torchem.weights.kronecker.covariance import Kronecker, Matrix, gram
from torchem.weights.kronecker.em import KroneckerEM, KroneckerMemory, Pass
from torchem.weights.kronecker.filter import FIRST_PRIOR, FilterMemory, Prior
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.outputs import by_layers
from torchem.weights.kronecker.positions import positions_of
from torchem.weights.kronecker.replay import first_features
from torchem.weights.linearised import Linearised
from torchem.weights.method import Figures, Method, check_resumed
from torchem.weights.scaling.units import Units, refuse_positions
from torchem.weights.settings import in_standard_units
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State

#: A fit's bytes for each weight, beside the network and its activations, and for each of the
#: numbers in the factors.
BYTES_PER_WEIGHT, BYTES_PER_FACTOR = 140, 32


class KroneckerMethod(Method[Pass]):
    reads_batches = True
    em: KroneckerEM

    def __init__(
        self,
        spec: Specification,
        state: State | None,
        data: Data,
        gaps: Gaps | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.spec = spec
        if gaps and data.whole:
            data = data.with_inputs(gaps.filled(data.whole.x))
        self._data = data
        if device is not None and device.type == "cuda":
            spec.network.to(device)
        if isinstance(data.first.x, Tensor):
            spec.example(data.first.x)
        network = LayeredNetwork(spec.network)
        _check_memory(network)
        self._positions = positions_of(spec, data)
        with seeded(0, network.device):
            self._survey = survey = Survey.of(data, spec, self._positions)
        self.observed_count = survey.observed
        self.state = state if state and state.run else self._started(network, state)
        check_resumed(all(map(math.isclose, survey.fingerprint, self.run.fingerprint)))
        units = self.state.units
        self._network = LayeredNetwork(spec.network, units.coordinates)
        self.em = KroneckerEM(spec, self._network, units, data, survey, self.run.progress)

    @classmethod
    def linearised(cls, spec: Specification, state: State, lasting: bool) -> Linearised:
        refuse_positions(state.units, "posterior(), sample_function() or export()")
        return by_layers(spec, state, lasting)

    @classmethod
    def update(cls, spec: Specification, state: State, data: Data) -> OnlineFit:
        with full_precision(device_of(spec.network)):
            return online.update(spec, state, data)

    def fit_in_place(self) -> None:
        run, self.state.run = self.run, None
        self._measure(run.parameters, lambda _: None)

    def roll_back(self) -> None:
        super().roll_back()
        write_weights(self.spec.network, self.state.units.own(self.run.path))

    def _started(self, network: LayeredNetwork, earlier: State | None) -> State:
        spec, survey, moves = self.spec, self._survey, self.spec.schedule.moves_weights
        units = survey.units(spec, network, self._positions)
        seed = int(torch.randint(2**31, (), device="cpu")) if moves else 0
        if self._data.is_shared:
            seed = _first_process_starts(seed, network)
        learned = None
        if earlier is not None and not moves:
            units, learned = earlier.units, earlier.fitted.parameters.likelihood
            weights, works = network.mean().to(units.device), False
        else:
            units, weights, works = in_coordinates(spec, survey.sample, units)
        network = LayeredNetwork(spec.network, units.coordinates)
        first = self._first_parameters(network, units, weights, works)
        first = first._replace(likelihood=learned or first.likelihood)
        memory = KroneckerMemory(seed, FilterMemory.empty(network.matrices(weights) * moves))
        start = Start(-math.inf, first, weights, Progress(memory=memory))
        x = self._data.whole.x if self._data.whole and spec.standardizes else None
        bounds = checks.bounds_of(x) if isinstance(x, Tensor) and x.is_floating_point() else None
        return State(units, run=Run.of(start, survey.fingerprint, Kronecker.form), bounds=bounds)

    def _first_parameters(
        self, network: LayeredNetwork, units: Units, weights: Tensor, works: bool
    ) -> Parameters:
        """`works` says whether these weights already predict the targets."""
        spec = self.spec
        sample = [
            standard(batch, units)
            for batch in self._survey.sample[: 1 if self._positions else None]
        ]
        # One column of a vocabulary's indicators serves for all.
        y = torch.cat([batch.y[:, : len(units.targets.scale)] for batch in sample]).double()
        priors = [
            _first_prior(layer.weight.ndim, matrix, spec.settings.pretrained or works)
            for layer, matrix in zip(network.layers, network.matrices(weights))
        ]
        noise = spec.likelihood.target_variances(y)[: len(units.targets.scale)]
        if works and spec.likelihood.is_additive:  # Steps are in units of the noise.
            with torch.no_grad(), network.mode():
                errors = off_apple(network(sample[0].x)).to(y) - sample[0].y
            noise = errors.square().nanmean(0).nan_to_num(1).clamp(1e-6 * noise, noise)
        zeros = y.new_zeros(()).expand(len(weights))
        means = [prior.mean for prior in priors]
        given: dict[str, Any] = in_standard_units(
            spec.settings, spec.structure, None, units, len(weights)
        )
        return Parameters(
            R=noise.diag(),
            Q=zeros,
            A=None,
            mu=network.vector(means).to(y) if spec.schedule.moves_weights else zeros,
            Pi=laplace.per_weight(network, [1 / prior.precision for prior in priors]).to(y),
            likelihood=spec.first_likelihood(units, y),
        )._replace(**given)

    def _posterior(self, expectations: Pass) -> Posterior:
        return self._at(expectations.parameters, expectations.path, expectations.covariance)

    def _at(self, parameters: Parameters, mean: Tensor, P: WeightCovariance) -> Posterior:
        survey = self._survey
        times = 0.0, survey.rows - 1.0 if survey.last_time is None else survey.last_time
        return Posterior.without_path(parameters, mean.double(), P, times, survey.fingerprint)

    def _figures(self, expectations: Pass) -> Figures:
        """The log-likelihood is the held-out rows', scaled up. `start` is 1 once they are in."""
        parameters, rows = expectations.noise_fitted, self._survey.weight / self.state.units.weight
        likelihood = self.spec.likelihood.at(parameters.likelihood)
        return Figures(
            log_likelihood=expectations.score * rows,
            counts=torch.full_like(self.state.units.targets.scale, rows),
            start=int(self.em.memory.cooling > 0),
            mse=expectations.mse,
            noise=likelihood.noise(expectations.held_out.f, parameters.R).diagonal(),
        )

    def _finish(self, best: Run) -> None:
        # This much stands even if the loader fails again.
        P = self.state.fitted.covariance
        assert isinstance(P, Kronecker)
        self.spec.adopt(self.state, self._at(best.parameters, best.path, P))
        self._data.on_batch = None
        self._measure(best.parameters, partial(self.em.held_out, best.parameters))

    @property
    def _lacks_classes(self) -> bool:
        labels, met = self.state.units.layout.labels, self._survey.labels
        return bool(
            labels
            and labels.exclusive
            and met
            and not labels.by_position
            and {*labels.classes} - met
        )

    def _measure(self, parameters: Parameters, held_out: laplace.HeldOutUnder) -> None:
        """The posterior on all the rows at the network's present weights, and its calibration."""
        state, network = self.state, self._network
        with network.undone_on_failure(), seeded(0, network.device):
            features = None
            if self._lacks_classes:
                x = standard_inputs(self._survey.sample[0].x, state.units)
                features = first_features(network, x, parameters.R)
            fit = laplace.fitted(
                self.spec, network, self._data, state.units, parameters, held_out, features
            )
        posterior = self._at(fit.parameters, network.mean().to(state.units.device), fit.covariance)
        state.posterior = posterior._replace(relevance=fit.relevance)
        state.calibration, state.left_out = fit.calibration, fit.left_out
        self.spec.likelihood_of(state).write_back()


def _first_process_starts(seed: int, network: LayeredNetwork) -> int:
    """Every process takes its weights and its seed."""
    start: list[Any] = [seed, network.module.state_dict()]
    distributed.broadcast_object_list(start)
    network.module.load_state_dict(start[1])
    return start[0]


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


def _first_prior(axes: int, weights: Matrix, pretrained: bool) -> Prior:
    """Gains and other vectors are drawn to where they began, and so is all that was pretrained."""
    spread, fan_in = float(weights.square().mean()), weights.shape[1]
    if pretrained or axes < 2:
        return Prior(weights, FIRST_PRIOR * fan_in)
    # That is the fan-in again, where torch initialised a linear layer.
    return Prior(torch.zeros_like(weights), FIRST_PRIOR * (1 / (3 * spread) if spread else fan_in))
