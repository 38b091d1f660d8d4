"""The posterior of the network's outputs under a Kronecker covariance."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, cached_property, partial
from operator import itemgetter

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchem.data.trees import Inputs, Joined, mapped, rows_of
from torchem.errors import TorchemError
from torchem.numerics.devices import off_apple
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.flat import write_weights
from torchem.numerics.precision import full_precision
from torchem.weights.ahead import ByJacobian
from torchem.weights.calibration import leading_class
from torchem.weights.kronecker.batches import seeded, standard_inputs
from torchem.weights.kronecker.covariance import Kronecker
from torchem.weights.kronecker.jacobians import Jacobian, LastLayers, is_watched
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.likelihoods.base import OutputCovariance
from torchem.weights.linearised import GaussianOutputs, Linearised, in_runs, normals
from torchem.weights.specification import Specification
from torchem.weights.state import State

#: Each backward pass gives one variance. More outputs than this share them.
MOST_PASSES = 4
#: Where no layer gives the rows' Jacobians, the draws that stand in for them.
DRAWS = 16
#: Rows with a target for each position have many outputs, and get fewer.
DRAWS_FOR_POSITIONS = 4

#: From the outputs f, a direction d for each row.
Direction = Callable[[Tensor], Tensor]


@torch.inference_mode(False)
def by_layers(spec: Specification, state: State, lasting: bool) -> Linearised:
    """A `lasting` one is on a copy of the network, which a later `update` does not reach."""
    module = private_copy(spec.network, share_frozen=True) if lasting else spec.network
    network = LayeredNetwork(module, state.units.coordinates)
    if lasting:
        write_weights(module, state.units.own(state.fitted.mean))
        if not any(map(is_watched, network.layers)):
            parameters = state.fitted.parameters._replace(Q=torch.zeros_like(state.fitted.mean))
            still = replace(state, posterior=state.fitted._replace(parameters=parameters))
            return ByJacobian(spec._replace(network=module), still)
    return partial(_LayerOutputs, network, state, spec.likelihood.is_exclusive)


@cache
@torch.inference_mode(False)
def grouped(outputs: int) -> Float[Tensor, "groups outputs"]:
    """A unit vector d for each group of outputs, whose members all get the variance d'G P G'd."""
    places, groups = torch.arange(outputs, device="cpu"), min(outputs, MOST_PASSES)
    members = (places % groups == places[:groups, None]).double()
    # Random signs cancel the covariances within a group.
    signs = torch.randint(2, (outputs,), generator=torch.Generator().manual_seed(0), device="cpu")
    return (2 * signs - 1) * members / members.sum(1, keepdim=True).sqrt()


class ForwardPass:
    """From it, any number of backward passes can start."""

    @torch.inference_mode(False)
    def __init__(
        self, network: LayeredNetwork, P: Kronecker, x: Inputs, tracks: bool = False
    ) -> None:
        self._network, self._P, self._x, self._tracks = network, P, x, tracks
        # Only plain kernels have second derivatives, and a form in ONNX.
        kernels = _plain_kernels() if tracks else nullcontext()
        watching, precision = network.watching(is_watched), full_precision(network.device)
        with torch.enable_grad(), network.mode(), watching as calls, kernels, precision:
            shaped = network.shaped(x)
            outputs, self.shape = shaped.flatten(0, -2), shaped.shape
        self.f = off_apple(outputs if tracks else outputs.detach())
        self.layers = LastLayers(network, outputs, calls[-1:] if shaped.ndim > 2 else calls)

    def variances(self, direction: Direction | None) -> Tensor:
        """The diagonal of G P G'. With a `direction` d, the one column d'G P G'd."""
        with full_precision(self._network.device):
            return self._variances(direction)

    def _variances(self, direction: Direction | None) -> Tensor:
        if not self.layers.places:
            return _drawn_variances(self._network, self._P, self._x, self.f, direction)
        if direction is not None:
            return _blocks(self.jacobians([direction(self.f)]))[:, 0]
        directions = grouped(self.f.shape[1]).to(self.f)
        blocks = _blocks(self.jacobians([*directions]))
        return blocks.diagonal(dim1=1, dim2=2) @ directions.sign().abs().to(blocks)

    def jacobians(self, directions: Sequence[Tensor]) -> list[Jacobian]:
        if not self.layers.places:
            raise TorchemError(
                "A joint posterior needs the last layers to take each row by itself, and all rows "
                "at equally many places. Pad the rows to one length, or give them one at a time."
            )
        return self.layers.jacobians(self._P, directions, self._tracks)


@contextmanager
def _plain_kernels() -> Iterator[None]:
    with sdpa_kernel(SDPBackend.MATH), torch.backends.mkldnn.flags(False, None, None, None):
        yield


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

    def _of_outputs(self) -> Iterator[list[Jacobian]]:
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
            inputs, g = (torch.cat([part[at] for part in parts]) for at in (0, 1))
            each.append(type(parts[0])(inputs, g, parts[0].variances).covariance(batches))
        return torch.stack(each).sum(0).to(self.f)

    def deviations(self, draws: int, random: torch.Generator) -> Tensor:
        by_run, start = [], random.get_state()
        for layers in self._of_outputs():
            random.set_state(start)  # Every run of rows meets the same weights.
            runs = in_runs(draws, max(one.variances.numel() for one in layers))
            each = [
                torch.stack([one.times(normals(some, one.variances, random)) for one in layers])
                for some in runs
            ]
            by_run.append(torch.cat(each, 1).sum(0))
        return torch.cat(by_run, 1).to(self.f)


def _blocks(layers: list[Jacobian]) -> Tensor:
    return off_apple(torch.stack([one.blocks() for one in layers]).sum(0))


def _rows_at_once(x: Inputs) -> int:
    """Images and sequences have far larger activations than a table's rows."""
    if isinstance(x, Joined):
        return rows_of(x)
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
    mean, put_back, changes = network.read(), network.saved(), []
    roughest = max(
        torch.finfo(one.dtype).eps for one in network.module.parameters() if one.is_floating_point()
    )
    size = max(1e-2, roughest ** (1 / 3))
    along = None if direction is None else direction(f)
    try:
        with seeded(0, f.device), network.mode():
            for _ in range(DRAWS if len(f) == rows_of(x) else DRAWS_FOR_POSITIONS):
                layers = zip(mean, P.layers, P.values.tolist(), strict=True)
                network.write(
                    [
                        matrix
                        + size
                        * layer.out_of(torch.randn_like(matrix) * (layer.spectrum + prior).rsqrt())
                        for matrix, layer, prior in layers
                    ]
                )
                change = (off_apple(network(x)) - f) / size
                changes.append(change if along is None else (change * along).sum(1, keepdim=True))
    finally:
        put_back()
    return torch.stack(changes).square().mean(0)
