"""The built-in network map: a layer of tanh units beside a linear path."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.latent.maps.base import Pairs, Points, Prior
from torchem.latent.maps.basis import Basis
from torchem.latent.maps.packed import Packed
from torchem.numerics.gaussian import symmetric
from torchem.numerics.scaling import Scaling

#: The prior spread of an inner weight, on an argument in standard units.
INNER = 1.0


@dataclass(frozen=True, eq=False)
class Network(Basis):
    """weights @ [tanh((z − origin) @ metric + centres'), z − origin, 1].

    Only free runs fit it: EM leaves it as it is, and finds the noise around it.
    """

    form: ClassVar[str] = "network"

    @classmethod
    def around(cls, line: Basis, z: Points, units: int, generator: torch.Generator) -> Self:
        """The same linear map, with silent units that each bend at one of these points."""
        line, scale = line.centred(z.mean(0)), Scaling.of(z).scale
        inner = torch.randn(len(scale), units, generator=generator, dtype=z.dtype, device="cpu")
        metric = inner.to(z) / len(scale) ** 0.5 / scale[:, None]
        at = z[torch.randint(len(z), (units,), generator=generator, device="cpu")]
        biases = -((at - line.origin) * metric.T).sum(1, keepdim=True)
        return cls(**vars(replace(line.with_kernels(metric, biases))))

    def _units(self, z: Points) -> Tensor:
        return torch.addmm(self.centres.T, z - self.origin, self.metric).tanh()

    def _features(self, z: Points) -> Tensor:
        return torch.cat([self._units(z), pad(z - self.origin, (0, 1), value=1)], 1)

    def slopes(self, z: Points) -> Tensor:
        outer = self.weights[:, : len(self.centres)] * (1 - self._units(z).square())[:, None]
        return self.slope + outer @ self.metric.T

    @cached_property
    def packed(self) -> Packed:
        return super().packed._replace(is_network=True)

    @property
    def free_weights(self) -> Tensor:
        return torch.cat([self.weights[self.free], self.metric.flatten(), self.centres[:, 0]])

    def with_free_weights(self, values: Tensor) -> Self:
        inner = values[-self.metric.numel() - len(self.centres) :].view(-1, len(self.centres))
        weights = self.weights.masked_scatter(self.free, values)
        return replace(self, weights=weights, metric=inner[:-1], centres=inner[-1, :, None])

    def prior(self, arguments: Tensor, results: Tensor) -> Prior:
        """Each argument has a group of its own, so that the units can come to ignore it."""
        spread = INNER / pad(arguments, (0, 1), value=0.5)
        group = pad(torch.arange(len(arguments)).to(spread) + 2, (0, 1))
        inner = (part.repeat_interleave(len(self.centres)) for part in (0 * spread, spread, group))
        return Prior(*map(torch.cat, zip(super().prior(arguments, results), inner, strict=True)))

    def fitted(self, pairs: Pairs, noise: Tensor) -> tuple[Self, Tensor]:
        return self, self.errors(pairs)

    def errors(self, pairs: Pairs) -> Tensor:
        (z, V), (results, own) = pairs.argument, pairs.result
        F, gaps = self.slopes(z), results - self(z)
        spread = torch.einsum("trs,tsq->rq", F, V @ F.mT - 2 * pairs.cross)
        return symmetric(gaps.T @ gaps + own.sum(0) + spread) / len(gaps)
