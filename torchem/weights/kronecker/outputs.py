"""The posterior of the network's outputs under a Kronecker covariance, from its last layers.

A layer's Jacobian for one output is Σ g a' over the places of a row. In the layer's eigenbasis its
entries have independent weights, with the variances 1 / (s + λ).
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from operator import itemgetter
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.data.batches import Inputs, mapped, rows_of
from torchem.numerics.gaussian import is_recording
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.flat import write_weights
from torchem.weights.calibration import leading_class
from torchem.weights.kronecker.batches import seeded, standard_inputs
from torchem.weights.kronecker.covariance import Kronecker, Matrix, times
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.likelihoods.base import OutputCovariance
from torchem.weights.linearised import ByJacobian, GaussianOutputs, Linearised, in_runs, normals
from torchem.weights.specification import Specification
from torchem.weights.state import State

#: Each backward pass gives one variance. More outputs than this share them.
MOST_PASSES = 4
#: The layers that give `predict`'s variances, from the last one back, hold this many weights.
CHEAP_WEIGHTS = 20_000
#: For a network without a linear or convolutional layer, the draws that stand in for them.
DRAWS = 16
#: The most numbers in the Jacobians of single rows at one time.
_CHUNK_NUMBERS = 2**22
_WATCHING = threading.RLock()

#: From the outputs f, a direction d for each row.
Direction = Callable[[Tensor], Tensor]


@torch.inference_mode(False)
def by_layers(spec: Specification, state: State, lasting: bool) -> Linearised:
    """A `lasting` one is on a copy of the network, which a later `update` does not reach."""
    module = private_copy(spec.network, share_frozen=True) if lasting else spec.network
    network = LayeredNetwork(module, state.units.coordinates)
    if lasting:
        write_weights(module, state.units.own(state.fitted.mean))
        if not last_layers(network):
            parameters = state.fitted.parameters._replace(Q=torch.zeros_like(state.fitted.mean))
            still = replace(state, posterior=state.fitted._replace(parameters=parameters))
            return ByJacobian(spec._replace(network=module), still)
        module.requires_grad_(False)
    return partial(_LayerOutputs, network, state, spec.likelihood.is_exclusive)


def last_layers(network: LayeredNetwork) -> list[int]:
    """The layers that give the variances.

    They carry what matters most, how far x lies from the training rows' features (Kristiadi et al.
    2020), and cost little.
    """
    found: list[int] = []
    weights = 0
    for at, layer in reversed([*enumerate(network.layers)]):
        if layer.is_linear or layer.is_convolution:
            weights += layer.weight.numel()
            if not found or weights <= CHEAP_WEIGHTS:
                found.append(at)
    return found


@cache
@torch.inference_mode(False)
def grouped(outputs: int) -> Float[Tensor, "groups outputs"]:
    """A unit vector d for each group of outputs, whose members all get the variance d'G P G'd."""
    places, groups = torch.arange(outputs, device="cpu"), min(outputs, MOST_PASSES)
    members = (places % groups == places[:groups, None]).double()
    # Random signs cancel the covariances within a group.
    signs = torch.randint(2, (outputs,), generator=torch.Generator().manual_seed(0), device="cpu")
    return (2 * signs - 1) * members / members.sum(1, keepdim=True).sqrt()


class _Jacobian(NamedTuple):
    """Of one layer, in its eigenbasis."""

    a: Float[Tensor, "rows places inputs"]
    g: Float[Tensor, "rows directions places units"]
    variances: Matrix

    def whitened(self) -> Float[Tensor, "rows directions weights"]:
        return (self.g.mT @ self.a[:, None] * self.variances.sqrt()).flatten(2)

    def blocks(self) -> Float[Tensor, "rows directions directions"]:
        if self.a.shape[1] == 1:
            g = self.g[:, :, 0]
            return g * (self.a.square() @ self.variances.T) @ g.mT
        length = max(1, _CHUNK_NUMBERS // self.variances.numel())
        runs = [self[:2]] if is_recording() else zip(self.a.split(length), self.g.split(length))
        each = (_Jacobian(a, g, self.variances).whitened() for a, g in runs)
        return torch.cat([J @ J.mT for J in each])

    def covariance(self, batches: int) -> Tensor:
        if self.a.shape[1] > 1 or self.g.shape[1] == 1:
            return (J := self.whitened().reshape(batches, -1, self.variances.numel())) @ J.mT
        a, g = (part.unflatten(0, (batches, -1)) for part in (self.a[:, 0], self.g[:, :, 0]))
        by_row = [
            torch.einsum("bcu,btu,btdu->bctd", own, (a * one[:, None]) @ self.variances.T, g)
            for one, own in zip(a.unbind(1), g.unbind(1), strict=True)
        ]
        return torch.stack(by_row, 1).flatten(3).flatten(1, 2)

    def times(self, normals: Float[Tensor, "draws units inputs"]) -> Tensor:
        if self.a.shape[1] > 1:
            return torch.einsum("dw,tow->dto", normals.flatten(1), self.whitened())
        moved = (normals * self.variances.sqrt()) @ self.a[:, 0].T
        return torch.einsum("dut,tou->dto", moved, self.g[:, :, 0])


class ForwardPass:
    """From it, any number of backward passes can start."""

    @torch.inference_mode(False)
    def __init__(
        self, network: LayeredNetwork, P: Kronecker, x: Inputs, tracks: bool = False
    ) -> None:
        self._network, self._P, self._x, self._tracks = network, P, x, tracks
        watching = network.watching(last_layers(network).__contains__)
        # Hooks on a module would also see another thread's call.
        with _WATCHING, torch.enable_grad(), network.mode(), watching as self._calls:
            self._outputs = network(x)
        self.f = self._outputs if tracks else self._outputs.detach()

    def variances(self, direction: Direction | None) -> Tensor:
        """The diagonal of G P G'. With a `direction` d, the one column d'G P G'd."""
        if not any(self._calls):
            return _drawn_variances(self._network, self._P, self._x, self.f, direction)
        if direction is not None:
            return _blocks(self.jacobians([direction(self.f)]))[:, 0]
        directions = grouped(self.f.shape[1]).to(self.f)
        blocks = _blocks(self.jacobians([*directions]))
        return blocks.diagonal(dim1=1, dim2=2) @ directions.sign().abs().to(blocks)

    def jacobians(self, directions: Sequence[Tensor]) -> list[_Jacobian]:
        """Of d'f for each direction d, which is shaped like the outputs or like one row of them."""
        outputs, jacobians = self._outputs, []
        results = [result for calls in self._calls for _, result in calls]
        options = {"create_graph": self._tracks, "retain_graph": True, "materialize_grads": True}
        passes = [
            torch.autograd.grad(outputs, results, one.to(outputs).expand_as(outputs), **options)
            for one in directions
        ]
        gradients = zip(*passes, strict=True)
        layers = zip(self._network.layers, self._calls, self._P.layers, self._P.values.tolist())
        for layer, calls, precision, prior in (one for one in layers if one[1]):
            inputs = [x if self._tracks else x.detach() for x, _ in calls]
            pairs = [[layer.by_row(x, g, len(outputs)) for g in next(gradients)] for x in inputs]
            a = torch.cat([call[0][0] for call in pairs], 1)
            g = torch.cat([torch.stack([g for _, g in call], 1) for call in pairs], 2)
            a, g = times(a, precision.of_inputs), times(g, precision.of_outputs)
            jacobians.append(_Jacobian(a, g, 1 / (precision.spectrum + prior)))
        return jacobians


class _LayerOutputs(GaussianOutputs):
    def __init__(
        self,
        network: LayeredNetwork,
        state: State,
        exclusive: bool,
        x: Inputs,
        times: Tensor | None,
        tracks: bool,
    ) -> None:
        P, self._parameters = state.fitted.covariance, state.fitted.parameters
        assert isinstance(P, Kronecker)
        self._x = standard_inputs(x, state.units)
        self._run = partial(ForwardPass, network, P.to(network.device), tracks=tracks)
        self._kept = [self._run(self._x)] if tracks or rows_of(x) <= _rows_at_once(x) else None
        direction = leading_class if exclusive else None
        parts = [(one.f, one.variances(direction)) for one in self._passes()]
        device = self._parameters.R.device
        self.f, self.V = (torch.cat(part).to(device).double() for part in zip(*parts))

    def _passes(self) -> Iterator[ForwardPass]:
        if self._kept is not None:
            return iter(self._kept)
        size = _rows_at_once(self._x)
        runs = (slice(start, start + size) for start in range(0, rows_of(self._x), size))
        return (self._run(mapped(itemgetter(rows), self._x)) for rows in runs)

    def _of_outputs(self) -> Iterator[list[_Jacobian]]:
        directions = [*torch.eye(self.f.shape[1], device="cpu")]
        return (one.jacobians(directions) for one in self._passes())

    @cached_property
    def blocks(self) -> OutputCovariance:
        return torch.cat([_blocks(layers) for layers in self._of_outputs()]).to(self.f)

    def noise(self) -> Tensor:
        return self._parameters.noise_at(self.f)

    def covariance(self, batches: int) -> Tensor:
        each = []
        for parts in zip(*self._of_outputs(), strict=True):
            a, g = (torch.cat(one) for one in zip(*(part[:2] for part in parts), strict=True))
            each.append(parts[0]._replace(a=a, g=g).covariance(batches))
        return torch.stack(each).sum(0).to(self.f)

    def deviations(self, draws: int, random: torch.Generator) -> Tensor:
        found, start = [], random.get_state()
        for layers in self._of_outputs():
            random.set_state(start)  # Every run of rows meets the same weights.
            runs = in_runs(draws, max(one.variances.numel() for one in layers))
            each = [
                torch.stack([one.times(normals(some, one.variances, random)) for one in layers])
                for some in runs
            ]
            found.append(torch.cat(each, 1).sum(0))
        return torch.cat(found, 1).to(self.f)


def _blocks(layers: list[_Jacobian]) -> Tensor:
    return torch.stack([one.blocks() for one in layers]).sum(0)


def _rows_at_once(x: Inputs) -> int:
    """Images and sequences have far larger activations than a table's rows."""
    return 512 if isinstance(x, Tensor) and x.ndim <= 2 and x.is_floating_point() else 64


@torch.no_grad()
def _drawn_variances(
    network: LayeredNetwork,
    P: Kronecker,
    x: Inputs,
    f: Tensor,
    direction: Direction | None,
) -> Tensor:
    """By finite differences along draws from the posterior."""
    mean, put_back, changes, size = network.read(), network.saved(), [], 1e-2
    try:
        with seeded(0, f.device), network.mode():
            for _ in range(DRAWS):
                layers = zip(mean, P.layers, P.values.tolist(), strict=True)
                network.write(
                    [
                        own
                        + size
                        * layer.out_of(torch.randn_like(own) * (layer.spectrum + prior).rsqrt())
                        for own, layer, prior in layers
                    ]
                )
                change = (network(x) - f) / size
                changes.append(
                    change if direction is None else (change * direction(f)).sum(1, keepdim=True)
                )
    finally:
        put_back()
    return torch.stack(changes).square().mean(0)
