"""A member's network: units or a kernel beside a linear path, on features of the raw inputs."""

from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import linear, softplus

from torchem.numerics.jacobians.closed_form import LINEAR, SHARP, SHARPNESS, SKIP, TANH
from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.weights.committee.design import Design
from torchem.weights.committee.features import Shared

#: The first prior variance of the linear path beside units or a kernel, and that of the offset.
BESIDE_UNITS, BESIDE_KERNEL, OFFSET_PRIOR = 0.01, 0.3, 10.0
RELEVANCE_ROWS = 1000


class TableNetwork(nn.Module):
    """Takes the inputs in the user's units, with NaN for a gap."""

    takes_gaps = True

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, units, outputs = design, design.hidden, design.outputs
        shapes = {
            "slopes": (units, len(design.common)),
            "offsets": (units,),
            "heights": (outputs, units),
        }
        shapes = shapes if units else {}
        shapes["linear"] = outputs, len(design.columns)
        more = {"kernel": design.kernel_size, "beyond": design.edge_count}
        shapes |= {name: (outputs, count) for name, count in more.items() if count}
        shapes["bias"] = (outputs,)
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(design.inputs.fills.new_zeros(shape)))

    def forward(self, x: Tensor) -> Tensor:
        function = self.as_function()
        weights = torch.cat([weight.flatten() for weight in self.parameters()])
        return function.differentiable(weights, function.encode(x))

    def as_function(self) -> "TableFunction":
        return TableFunction(
            self.design, {name: part.shape for name, part in self.named_parameters()}
        )

    @torch.no_grad()
    def draw_weights(self, x: Tensor, generator: torch.Generator) -> None:
        """Each unit turns at a training row."""
        design, named = self.design, dict(self.named_parameters())
        if not design.hidden:
            return
        rows = torch.randint(len(x), (design.hidden,), generator=generator, device="cpu")
        scales = {"slopes": _group_count(design) ** -0.5, "heights": 0.1 / design.hidden**0.5}
        for name, scale in scales.items():
            named[name].copy_(
                scale * torch.randn(named[name].shape, generator=generator, device="cpu")
            )
        features = design.features(design.inputs.shared(x[rows]))[:, design.common]
        named["offsets"].copy_(-(named["slopes"] * features).sum(1))


class Hidden(NamedTuple):
    """The hidden units on some rows."""

    heights: Tensor
    seen: Float[Tensor, "rows features"]
    values: Float[Tensor, "rows units"]
    slopes: Float[Tensor, "rows units"]


class TableFunction(NetworkFunction):
    """In closed form, and by operations that can be traced.

    An encoded row holds what the direct weights multiply, tensor by tensor; then each output's
    fixed trend; and then the transformed inputs.
    """

    def __init__(self, design: Design, shapes: dict[str, torch.Size]) -> None:
        self.design, self._shapes, self._features = design, shapes, len(design.columns)
        self.group_sizes = [shape.numel() for shape in shapes.values()]
        self.outputs, self._inner = design.outputs, 3 * bool(design.hidden)
        self._widths = [size // self.outputs for size in self.group_sizes[self._inner :]]
        self._direct = sum(self._widths)

    @cached_property
    def table(self) -> np.ndarray | None:
        design, outputs = self.design, self.outputs
        starts = [0, *accumulate(self.group_sizes)][self._inner :]
        seen = len(design.common) if design.hidden else 0
        places = [*accumulate(self._widths, initial=seen)]
        layers = [(SKIP, n, outputs, *at) for n, *at in zip(self._widths, starts, places)]
        layers.append((SKIP, outputs, outputs, -1, places[-1]))
        if not (units := design.hidden):
            return np.array([(LINEAR, *layers[0][1:4], -1), *layers[1:]])
        inner = [
            (LINEAR, seen, units, 0, seen * units),
            (TANH if design.kind.activation == "tanh" else SHARP, units, units, -1, -1),
            (LINEAR, units, outputs, (seen + 1) * units, -1),
        ]
        return np.array(inner + layers) if design.sharpness == SHARPNESS else None

    def for_table(self, x: Tensor) -> Tensor:
        return torch.cat([x.index_select(1, self.design.common), x], 1) if self._inner else x

    def encode(self, x: Tensor) -> Tensor:
        return self.encode_shared(self.design.inputs.shared(x))

    def encode_shared(self, shared: Shared) -> Tensor:
        design, even = self.design, shared.even
        features, ones = design.features(shared), even.new_ones(even.shape[0], 1)
        if design.trend is None:
            beyond = even.new_zeros(even.shape[0], design.edge_count)
            trend = even.new_zeros(even.shape[0], self.outputs)
        else:
            beyond, trend = design.trend(shared.excess, design.kind.in_logs)
        kernel = [] if design.kernel is None else [design.kernel(features)]
        return torch.cat([features, *kernel, beyond, ones, trend, self.plain_shared(shared)], 1)

    def plain(self, x: Tensor) -> Tensor:
        return x[:, self._direct + self.outputs :]

    def plain_shared(self, shared: Shared) -> Tensor:
        return shared.even if self.design.noise_sees_inputs else shared.even[:, :0]

    def differentiable(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        return self._outputs(weights, *self._front(x), self._units(weights, x))

    def jacobian(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs weights"]:
        return self._jacobian(x[:, : self._direct], self._units(weights, x))

    def linearise(self, weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        (direct, trend), units = self._front(x), self._units(weights, x)
        return self._outputs(weights, direct, trend, units), self._jacobian(direct, units)

    def _front(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Of encoded rows: what the direct weights multiply, and the trend."""
        rest = x.shape[1] - self._direct - self.outputs
        direct, trend, _ = x.split_with_sizes([self._direct, self.outputs, rest], 1)
        return direct, trend

    def _jacobian(self, direct: Tensor, units: Hidden | None) -> Tensor:
        blocks = [direct] if self.outputs == 1 else [*direct.split(self._widths, 1)]
        if units is None:
            return torch.cat([self._by_output(block) for block in blocks], 2)
        back = units.heights * units.slopes.unsqueeze(1)
        inner = (back.unsqueeze(3) * units.seen[:, None, None]).flatten(2)
        return torch.cat([inner, back, *map(self._by_output, [units.values, *blocks])], 2)

    def _by_output(self, values: Tensor) -> Tensor:
        """The Jacobian of W·values in W."""
        if self.outputs == 1:
            return values.unsqueeze(1)
        identity = torch.eye(self.outputs, dtype=values.dtype, device=values.device)
        return (identity[:, :, None] * values[:, None, None]).flatten(2)

    def _outputs(
        self, weights: Tensor, direct: Tensor, trend: Tensor, units: Hidden | None
    ) -> Tensor:
        last = weights[..., self.size - self.outputs * self._direct :] if units else weights
        if self.outputs == 1:
            matrix = last.unsqueeze(-2)
        else:
            pieces = zip(last.split(self.group_sizes[self._inner :], -1), self._widths)
            matrix = torch.cat([part.unflatten(-1, (self.outputs, n)) for part, n in pieces], -1)
        outputs = _times(matrix, direct) + trend
        return outputs if units is None else outputs + _times(units.heights, units.values)

    def input_columns(self, x: Tensor) -> Tensor:
        """For each weight, the prior group of the feature that it multiplies, or −1."""
        columns, groups = x.new_full((self.size,), -1, dtype=torch.long), self.design.groups
        named = self._parts(columns)
        named["linear"].copy_(groups)
        if self.design.hidden:
            named["slopes"].copy_(groups[self.design.common])
        return columns

    def first_priors(self, width: float) -> Tensor:
        """`width` is the variance that the outputs are expected to have."""
        design, groups = self.design, _group_count(self.design)
        share = BESIDE_UNITS if design.hidden else BESIDE_KERNEL if design.kernel else 1
        first = {
            "slopes": 1 / groups,
            "heights": width / max(1, design.hidden),
            "linear": width * share / groups,
            "kernel": width,
            "bias": width * OFFSET_PRIOR,
        }
        return self.by_tensor(first, 1.0)

    def by_tensor(self, values: dict[str, float], otherwise: float) -> Tensor:
        """One value for each weight."""
        each = self.design.inputs.fills.new_tensor(
            [values.get(name, otherwise) for name in self._shapes]
        )
        return each.repeat_interleave(each.new_tensor(self.group_sizes).long())

    @torch.enable_grad()
    def relevance(self, weights: Tensor, x: Tensor) -> Tensor:
        """For each given input, the mean square of its part in the outputs, to first order."""
        design, leaf = self.design, x[:RELEVANCE_ROWS].clone().requires_grad_()
        sources, count = design.inputs.sources[design.columns], self._features
        squares = x.new_zeros(design.inputs.given)
        for total in self.differentiable(weights, leaf).sum(0):
            parts = torch.autograd.grad(total, leaf, retain_graph=True)[0] * leaf.detach()
            by_input = x.new_zeros(len(leaf), len(squares)).index_add_(1, sources, parts[:, :count])
            if design.kernel is not None:
                variance = parts[:, count : count + design.kernel_size].sum(1).var(correction=0)
                squares.index_add_(0, sources, design.kernel.importance * variance)
            squares += by_input.square().mean(0)
        components = design.inputs.components
        return squares if components is None else components.by_column(squares)

    def _parts(self, weights: Tensor) -> dict[str, Tensor]:
        pieces = zip(self._shapes.items(), weights.split(self.group_sizes, -1), strict=True)
        return {name: piece.unflatten(-1, shape) for (name, shape), piece in pieces}

    def _units(self, weights: Tensor, x: Tensor) -> Hidden | None:
        if not self.design.hidden:
            return None
        design, seen = self.design, x.index_select(1, self.design.common)
        slopes, offsets, heights = weights.split_with_sizes(self.group_sizes, -1)[:3]
        drive = _times(slopes.unflatten(-1, self._shapes["slopes"]), seen) + offsets
        heights = heights.unflatten(-1, self._shapes["heights"])
        if design.kind.activation == "tanh":
            return Hidden(heights, seen, values := drive.tanh(), 1 - values.square())
        values = softplus(drive, design.sharpness)
        return Hidden(heights, seen, values, (design.sharpness * drive).sigmoid())


def _times(matrix: Tensor, rows: Tensor) -> Tensor:
    """One matrix for all rows, or one for each."""
    return linear(rows, matrix) if matrix.ndim == 2 else (matrix @ rows[..., None])[..., 0]


def _group_count(design: Design) -> int:
    return max(1, len(design.groups.unique()))
