"""Each row's Jacobian in some layers' weights, in those layers' eigenbases.

A layer's Jacobian for one output is Σ g a' over the places of a row. In the layer's eigenbasis its
entries have independent weights, with the variances 1 / (s + λ). Autograd says which layers reach
the outputs, in what order, and which of their places belong to which row.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from torchem.numerics.gaussian import is_recording
from torchem.weights.kronecker.covariance import Kronecker, LayerPrecision, Matrix, times
from torchem.weights.kronecker.network import Call, Layer, LayeredNetwork, reaching

#: The layers that give the variances, from the last one back, hold this many weights.
CHEAP_WEIGHTS = 20_000
#: The most numbers in the Jacobians of single rows at one time.
_CHUNK_NUMBERS = 2**22


class AffineJacobian(NamedTuple):
    """Of a linear layer or a convolution."""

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
        each = (AffineJacobian(a, g, self.variances).whitened() for a, g in runs)
        return torch.cat([J @ J.mT for J in each])

    def covariance(self, batches: int) -> Tensor:
        if self.a.shape[1] > 1 or self.g.shape[1] == 1:
            return (J := self.whitened().reshape(batches, -1, self.variances.numel())) @ J.mT
        a, g = (part.unflatten(0, (batches, -1)) for part in (self.a[:, 0], self.g[:, :, 0]))
        by_row = [
            torch.einsum("bcu,btu,btdu->bctd", of_row, (a * one[:, None]) @ self.variances.T, g)
            for one, of_row in zip(a.unbind(1), g.unbind(1), strict=True)
        ]
        return torch.stack(by_row, 1).flatten(3).flatten(1, 2)

    def times(self, normals: Float[Tensor, "draws units inputs"]) -> Tensor:
        if self.a.shape[1] > 1:
            return torch.einsum("dw,tow->dto", normals.flatten(1), self.whitened())
        moved = (normals * self.variances.sqrt()) @ self.a[:, 0].T
        return torch.einsum("dut,tou->dto", moved, self.g[:, :, 0])


class TableJacobian(NamedTuple):
    """Of an embedding. Two places share weights only if they hold the same word."""

    words: Int[Tensor, "rows places"]
    g: Float[Tensor, "rows directions places size"]
    variances: Float[Tensor, "words size"]

    def blocks(self) -> Float[Tensor, "rows directions directions"]:
        return self.covariance(len(self.words))

    def covariance(self, batches: int) -> Tensor:
        scaled = self.g * self.variances[self.words].sqrt()[:, None]
        words, scaled = (part.unflatten(0, (batches, -1)) for part in (self.words, scaled))
        by_row = []
        for of_row, g in zip(words.unbind(1), scaled.unbind(1), strict=True):
            same = (of_row[:, None, :, None] == words[:, :, None]).to(g)
            shared = same[:, :, None].mT @ g[:, None]
            by_row.append(torch.einsum("btcqk,btdqk->bctd", shared, scaled))
        return torch.stack(by_row, 1).flatten(3).flatten(1, 2)

    def times(self, normals: Float[Tensor, "draws words size"]) -> Tensor:
        moved = normals[:, self.words] * self.variances[self.words].sqrt()
        return torch.einsum("dtpk,topk->dto", moved, self.g)


Jacobian = AffineJacobian | TableJacobian


def is_watched(layer: Layer) -> bool:
    return layer.is_linear or layer.is_convolution or layer.is_table


class LastLayers:
    """The calls that give one forward pass its variances.

    The last layers carry what matters most, how far x lies from the training rows' features
    (Kristiadi et al. 2020), and cost little. An embedding knows which words training never met.
    """

    def __init__(self, network: LayeredNetwork, outputs: Tensor, calls: list[Call]) -> None:
        self._network, self._outputs = network, outputs
        calls = reaching(outputs, calls)
        #: Their places among the layers.
        self.places: list[int] = []
        weights = 0
        for at in dict.fromkeys(call.at for call in reversed(calls)):
            layer = network.layers[at]
            if layer.is_table or not weights or weights + layer.weight.numel() <= CHEAP_WEIGHTS:
                self.places.append(at)
            weights += 0 if layer.is_table else layer.weight.numel()
        self._calls = [call for call in calls if call.at in self.places]
        shapes = len(outputs), *((call.at, call.shape) for call in self._calls)
        if shapes not in network.strides:
            with _disable_current_modes():  # An export records the answer, and not the search.
                network.strides[shapes] = self._searched_strides()
        self._strides = network.strides[shapes]
        if not all(self._strides):
            self.places = []

    def _gradients(self, direction: Tensor, tracks: bool = False) -> list[Tensor]:
        """At each call's places."""
        outputs, results = self._outputs, [call.result for call in self._calls]
        direction = direction.to(outputs).expand_as(outputs)
        with self._network.mode():  # A checkpoint runs its layers again.
            return [*torch.autograd.grad(outputs, results, direction, True, tracks)]

    def _searched_strides(self) -> list[int]:
        """For each call, the s for which its place p belongs to the row (p // s) mod rows.

        Gradients from half of the rows must reach only those rows' places. Zero where no s will
        do, as for a call that all the rows share, or for rows that are joined end to end.
        """
        rows, layers = len(self._outputs), self._network.layers
        counts = [call.shape.numel() // layers[call.at].width for call in self._calls]
        if rows == 1 or all(call.shape[:-1] == (rows,) for call in self._calls):
            return [count // rows for count in counts]
        random = torch.Generator().manual_seed(0)
        halves = torch.randperm(rows, generator=random, device="cpu") % 2
        mix = torch.randn(self._outputs.shape[1], generator=random, device="cpu")
        passes = (self._gradients((halves == half)[:, None] * mix) for half in (0, 1))
        strides = []
        for call, count, *gradients in zip(self._calls, counts, *passes, strict=True):
            reached = torch.stack([layers[call.at].of_places(g).any(1) for g in gradients])
            half, place = reached.cpu().nonzero().T
            each = 0 if count % rows else count // rows
            tried = (stride for stride in range(each, 0, -1) if each % stride == 0)
            strides.append(next((s for s in tried if halves[place // s % rows].equal(half)), 0))
        return strides

    def jacobians(self, P: Kronecker, directions: Sequence[Tensor], tracks: bool) -> list[Jacobian]:
        """Of d'f for each direction d, which is shaped like the outputs or like one row of them."""
        by_layer, priors = defaultdict(list), P.values.tolist()
        passes = zip(*(self._gradients(one, tracks) for one in directions), strict=True)
        for call, stride, gradients in zip(self._calls, self._strides, passes, strict=True):
            layer = self._network.layers[call.at]
            x = call.inputs if tracks else call.inputs.detach()
            a = x.reshape(-1, 1) if layer.is_table else layer.inputs_by_place(x)
            each = [self._by_row(layer.gradients_by_place(g), stride) for g in gradients]
            by_layer[call.at].append((self._by_row(a, stride), torch.stack(each, 1)))
        return [
            _in_eigenbasis(self._network.layers[at], P.layers[at], priors[at], calls)
            for at, calls in by_layer.items()
        ]

    def _by_row(self, places: Tensor, stride: int) -> Float[Tensor, "rows places size"]:
        shape = -1, len(self._outputs), stride, places.shape[1]
        return places.reshape(shape).transpose(0, 1).flatten(1, 2)


def _in_eigenbasis(
    layer: Layer, precision: LayerPrecision, prior: float, calls: list[tuple[Tensor, Tensor]]
) -> Jacobian:
    a, g = torch.cat([a for a, _ in calls], 1), torch.cat([g for _, g in calls], 2)
    variances = 1 / (precision.spectrum + prior)
    if not layer.is_table:
        return AffineJacobian(
            times(a, precision.of_inputs), times(g, precision.of_outputs), variances
        )
    if (padding := getattr(layer.module, "padding_idx", None)) is not None:
        g = g * (a != padding)[:, None]
    return TableJacobian(a[..., 0], times(g, precision.of_inputs), variances)
