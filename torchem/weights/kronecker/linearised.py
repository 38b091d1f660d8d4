"""The joint posterior of the outputs under a Kronecker covariance, from the layers of `predict`.

A layer's Jacobian for one output is Σ g a' over the places of a row. In the layer's eigenbasis its
entries have independent weights, with the variances 1 / (s + λ).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchem.core.data import Inputs, mapped, rows_of
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.flat import write_weights
from torchem.weights.calibration import leading_class
from torchem.weights.kronecker.batches import standard_inputs
from torchem.weights.kronecker.covariance import Kronecker, Matrix, times
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.noise import noise_at
from torchem.weights.kronecker.outputs import grouped, last_layers, rows_at_once
from torchem.weights.likelihoods.base import OutputCovariance
from torchem.weights.linearised import ByJacobian, GaussianOutputs, Linearised, in_runs, normals
from torchem.weights.specification import Specification
from torchem.weights.state import State


@torch.inference_mode(False)
def by_layers(spec: Specification, state: State) -> Linearised:
    """On a copy of the network, so that a later `update` does not reach it."""
    own = private_copy(spec.network, share_frozen=True)
    write_weights(own, state.units.own(state.fitted.mean))
    if not last_layers(network := LayeredNetwork(own, state.units.coordinates)):
        parameters = state.fitted.parameters._replace(Q=torch.zeros_like(state.fitted.mean))
        still = replace(state, posterior=state.fitted._replace(parameters=parameters))
        return ByJacobian(spec._replace(network=own), still)
    own.requires_grad_(False)
    return partial(_LayerOutputs, network, state, spec.likelihood.is_exclusive)


class _Jacobian(NamedTuple):
    """Of one layer, in its eigenbasis."""

    a: Float[Tensor, "rows places inputs"]
    g: Float[Tensor, "rows directions places units"]
    variances: Matrix

    def whitened(self) -> Float[Tensor, "rows directions weights"]:
        return (self.g.mT @ self.a[:, None] * self.variances.sqrt()).flatten(2)

    def blocks(self) -> Float[Tensor, "rows directions directions"]:
        if self.a.shape[1] > 1:
            return (J := self.whitened()) @ J.mT
        return (g := self.g[:, :, 0]) * (self.a.square() @ self.variances.T) @ g.mT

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


class _Pass:
    """A forward pass, from which any number of backward passes can start."""

    @torch.inference_mode(False)
    def __init__(self, network: LayeredNetwork, P: Kronecker, x: Inputs, tracks: bool) -> None:
        self._network, self._P, self._tracks = network, P, tracks
        self._calls: dict[int, list[tuple[Tensor, Tensor]]] = {}
        hooks = [
            network.layers[at].module.register_forward_hook(partial(self._record, at), prepend=True)
            for at in last_layers(network)
        ]
        try:
            with torch.enable_grad(), network.mode():
                self.outputs = network(x)
        finally:
            for hook in hooks:
                hook.remove()

    def _record(self, at: int, _: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        zero = torch.zeros_like(output, requires_grad=True)
        self._calls.setdefault(at, []).append((inputs[0], zero))
        return output + zero

    def jacobians(self, directions: Sequence[Tensor]) -> Iterator[_Jacobian]:
        """Of d'f for each direction d, which is shaped like the outputs or like one row of them."""
        outputs, rows = self.outputs, len(self.outputs)
        zeros = [zero for own in self._calls.values() for _, zero in own]
        options = {"create_graph": self._tracks, "retain_graph": True, "materialize_grads": True}
        passes = [
            torch.autograd.grad(outputs, zeros, one.to(outputs).expand_as(outputs), **options)
            for one in directions
        ]
        gradients = zip(*passes, strict=True)
        for at, own in self._calls.items():
            layer, precision = self._network.layers[at], self._P.layers[at]
            calls = [[layer.by_row(inputs, g, rows) for g in next(gradients)] for inputs, _ in own]
            a = torch.cat([call[0][0] for call in calls], 1)
            g = torch.cat([torch.stack([g for _, g in call], 1) for call in calls], 2)
            yield _Jacobian(
                times(a if self._tracks else a.detach(), precision.of_inputs),
                times(g, precision.of_outputs),
                1 / (precision.spectrum + self._P.values[at].to(a)),
            )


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
        self._x, self._exclusive = standard_inputs(x, state.units), exclusive
        self._run = partial(_Pass, network, P, tracks=tracks)
        self._kept = [self._run(self._x)] if tracks or rows_of(x) <= rows_at_once(x) else None
        self.f = torch.cat(
            [one.outputs if tracks else one.outputs.detach() for one in self._passes()]
        )
        self.f = self.f.to(self._parameters.R.device).double()

    def _passes(self) -> Iterator[_Pass]:
        if self._kept is not None:
            return iter(self._kept)
        size = rows_at_once(self._x)
        runs = (slice(start, start + size) for start in range(0, rows_of(self._x), size))
        return (self._run(mapped(itemgetter(rows), self._x)) for rows in runs)

    def _of_outputs(self) -> Iterator[list[_Jacobian]]:
        directions = [*torch.eye(self.f.shape[1], device="cpu")]
        return ([*one.jacobians(directions)] for one in self._passes())

    @cached_property
    def blocks(self) -> OutputCovariance:
        return torch.cat([_blocks(layers) for layers in self._of_outputs()]).to(self.f)

    @cached_property
    def V(self) -> Tensor:
        if self._exclusive:
            each = (one.jacobians([leading_class(one.outputs)]) for one in self._passes())
            found = torch.cat([_blocks(layers)[:, 0] for layers in each]).to(self.f)
            return found if self.f.requires_grad else found.detach()
        directions = grouped(self.f.shape[1]).to(self.f)
        found = torch.cat([_blocks(one.jacobians([*directions])) for one in self._passes()])
        return found.diagonal(dim1=1, dim2=2).to(self.f) @ directions.sign().abs()

    def noise(self) -> Tensor:
        return noise_at(self._parameters, self.f)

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


def _blocks(layers: Iterator[_Jacobian] | list[_Jacobian]) -> Tensor:
    return torch.stack([one.blocks() for one in layers]).sum(0)
