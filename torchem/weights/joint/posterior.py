"""`JointPosterior`: one Gaussian over the outputs of many rows, without the noise.

Member k of a committee has the share w_k, the mean m_k and the covariance C_k. The Gaussian has the
mixture's moments, m = Σ w_k m_k and C = Σ w_k (C_k + (m_k − m)(m_k − m)'). For numbers, each entry
is then scaled as the calibration scales `predict`.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.core.distributions import Predictive, even_points
from torchem.core.prediction import seeded
from torchem.data.trees import Inputs, tensors_of
from torchem.errors import TorchemError
from torchem.numerics.gaussian import identity_like
from torchem.weights.filters import Filters
from torchem.weights.joint.predictor import Predictor
from torchem.weights.linearised import GaussianOutputs, normals

#: Keeps the root of a variance of zero, and its gradient, finite.
_TINY = 1e-200
#: The variance of the Gaussian that is most like logistic noise (MacKay 1992).
_LOGISTIC = 8 / math.pi
#: The points over which E[y | f] is averaged.
_POINTS = 128


class _Part(NamedTuple):
    """A member's share of the covariance is that of slope·(its outputs) + offset·N(0, 1)."""

    outputs: GaussianOutputs
    slope: Tensor
    offset: Tensor

    @property
    def blocks(self) -> Tensor:
        return _outer(self.slope) * self.outputs.blocks + _outer(self.offset)


class JointPosterior:
    """The posterior over the network's outputs at some rows, as one Gaussian.

    For numbers the outputs are in the targets' units. For classes they are logits, for counts the
    logs of the rates, and for a `Likelihood` what its `distribution` is given. Every result has
    x's batch dimensions in front, and a gradient in x if x requires one.
    """

    def __init__(
        self, predictor: Predictor, x: Inputs, times: Tensor | None, batch: Sequence[int] = ()
    ) -> None:
        self._predictor, self._x, self._batch = predictor, x, tuple(batch)
        tracks = torch.is_grad_enabled() and any(part.requires_grad for part in tensors_of(x))
        self._moments = predictor.moments(x, times, tracks)

    @cached_property
    def mean(self) -> Tensor:
        """Shaped (rows, outputs). For numbers it is the mean of `predict`."""
        return self._shown(self._gaussian[0])

    @cached_property
    def variance(self) -> Tensor:
        """Shaped (rows, outputs). For numbers, it is that of `predict` less the noise."""
        return self._shown(_diagonal(self._blocks))

    @property
    def stddev(self) -> Tensor:
        """The root of `variance`."""
        return self.variance.sqrt()

    @cached_property
    def covariance_matrix(self) -> Tensor:
        """Shaped (rows · outputs, rows · outputs), with a row's outputs next to one another."""
        batches = math.prod(self._batch)
        total = sum(
            _outer(slope.reshape(batches, -1)) * outputs.covariance(batches)
            + _outer(offset.reshape(batches, -1))
            for outputs, slope, offset in self._gaussian[1]
        )
        assert isinstance(total, Tensor)
        total = ((total + total.mT) / 2).reshape(*self._batch, *total.shape[1:])
        return total.to(self._predictor.units.layout.dtype)

    def rsample(self, sample_shape: Sequence[int] = (), seed: int | None = None) -> Tensor:
        """Draws, shaped (*sample_shape, rows, outputs), without forming the covariance.

        Each is one draw of the weights. The same `seed` gives the same weights, whatever the rows.
        """
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        if not all(isinstance(size, int) and size > 0 for size in shape):
            raise TorchemError(f"sample_shape must be sizes such as (100,), not {sample_shape!r}.")
        draws = self._gaussian[0] + self._deviations(math.prod(shape), seeded(seed))
        return draws.reshape(*shape, *self.mean.shape).to(self.mean.dtype)

    def sample(self, sample_shape: Sequence[int] = (), seed: int | None = None) -> Tensor:
        """As `rsample`, without a gradient."""
        return self.rsample(sample_shape, seed).detach()

    def __repr__(self) -> str:
        return f"JointPosterior(mean={self.mean}, variance={self.variance})"

    # What a `Prediction` of the same rows asks.

    def _model_share(self) -> Tensor:
        """Var E[y | f] over Var y, for each target."""
        slopes, noise = self._linear_response
        model = _diagonal(slopes @ self._blocks @ slopes.mT)
        return model / (model + noise).clamp(min=_TINY)

    def _copula(self, draws: int, random: torch.Generator) -> Tensor:
        """A standard normal for each target, which correlates between rows as the targets do."""
        deviations, blocks = self._deviations(draws, random)[..., None], self._blocks
        likelihood = self._predictor.members[0].spec.likelihood
        if likelihood.is_exclusive:
            # The class is the largest of logit + Gumbel noise, which must not correlate in a row.
            noisy = deviations + (_LOGISTIC / 2) ** 0.5 * normals(draws, deviations[0], random)
            spectrum, axes = torch.linalg.eigh(blocks + _LOGISTIC / 2 * identity_like(blocks))
            return torch.einsum(
                "tij,dtj->dti", axes * spectrum.rsqrt()[:, None] @ axes.mT, noisy[..., 0]
            )
        slopes, noise = self._linear_response
        if likelihood.has_labels:
            slopes = identity_like(blocks).expand_as(blocks)
            noise = torch.full_like(noise, _LOGISTIC)
        signal = torch.einsum("tij,dtj->dti", slopes, deviations[..., 0])
        variance = _diagonal(slopes @ blocks @ slopes.mT) + noise
        return (signal + noise.sqrt() * normals(draws, noise, random)) / variance.clamp(
            min=_TINY
        ).sqrt()

    @cached_property
    def _linear_response(self) -> tuple[Tensor, Tensor]:
        """y as slopes·f + noise: the slopes, shaped (rows, targets, outputs), and that variance.

        The slopes point along ∂E[y | f]/∂f, and are as long as gives E[y | f] its true variance.
        """
        first, blocks = self._predictor.members[0], self._blocks
        if self._predictor.is_additive:
            noise = (self._predictive.variance - _diagonal(blocks)).clamp(min=0)
            return identity_like(blocks).expand_as(blocks), noise
        state, likelihood = first.state, first.spec.likelihood_of(first.state)
        offset, scale = _units_of(first)
        f, V = (self._gaussian[0] - offset) / scale, blocks / _outer(scale)

        def means(changes: Tensor) -> Tensor:
            each = [likelihood.mean(f + change) for change in changes]
            return torch.stack(each, 2)[:, : state.units.width]

        steps = 1e-4 * identity_like(V)
        slopes = (means(steps) - means(-steps)) / scale
        points = even_points(0 * f, V, _POINTS).transpose(0, 1)
        model, linear = means(points).var(2, correction=0), _diagonal(slopes @ blocks @ slopes.mT)
        total = likelihood.predictive(
            f, V, self._moments[0][0].noise(), state.units.targets
        ).variance
        slopes = slopes * (model / linear.clamp(min=_TINY)).sqrt()[..., None]
        return slopes, (total - model).maximum(total / 100)

    @cached_property
    def _predictive(self) -> Predictive:
        return self._predictor.predictive(self._x, self._moments)

    @cached_property
    def _gaussian(self) -> tuple[Tensor, list[_Part]]:
        """The mean, and each member's part of the covariance."""
        predictor, outputs = self._predictor, [filters[0] for filters in self._moments]
        shares = predictor.shares.to(outputs[0].f)[:, None, None]
        each = map(_in_units if predictor.is_additive else _as_outputs, predictor.members, outputs)
        means, slopes = map(torch.stack, zip(*each, strict=True))
        mean = (shares * means).sum(0)
        offsets = predictor.members[0].spec.likelihood.contrast((means - mean)[..., None])[..., 0]
        roots = shares.sqrt()
        if predictor.is_additive:
            # Whatever `predict` loses when the weights are known is their part of its variance.
            known = predictor.predictive(self._x, self._moments, certain=True).variance
            variances = torch.stack([_diagonal(part.blocks) for part in outputs])
            within = (shares * slopes.square() * variances).sum(0).clamp(min=_TINY)
            factor = (self._predictive.variance - known).clamp(min=0) / within
            total = within + (shares * offsets.square()).sum(0)
            factor = factor.minimum(self._predictive.variance / total).clamp(min=_TINY)
            # The root of a share of zero would have no gradient, so the two are taken apart.
            mean, roots = self._predictive.mean, roots * factor.sqrt()
        return mean, [*map(_Part, outputs, roots * slopes, roots * offsets)]

    @cached_property
    def _blocks(self) -> Tensor:
        return torch.stack([part.blocks for part in self._gaussian[1]]).sum(0)

    def _deviations(self, draws: int, random: torch.Generator) -> Tensor:
        each = [
            offset * normals(draws, offset.new_empty(1, 1), random)
            + slope * outputs.deviations(draws, random)
            for outputs, slope, offset in self._gaussian[1]
        ]
        return sum(each[1:], each[0])

    def _shown(self, entries: Tensor) -> Tensor:
        shaped = entries.reshape(*self._batch, -1, entries.shape[1])
        return shaped.to(self._predictor.units.layout.dtype)


def _in_units(member: Filters, outputs: GaussianOutputs) -> tuple[Tensor, Tensor]:
    """The mean of y, and the slope by which the outputs' standard deviation enters y's."""
    R = member.state.fitted.parameters.R
    V = _diagonal(outputs.blocks) + 1e-4 * R.diagonal()
    unsure, known = (member.spec.predictive(member.state, outputs.f, v, R) for v in (V, 0 * V))
    return unsure.mean, ((unsure.variance - known.variance) / V).clamp(min=_TINY).sqrt()


def _as_outputs(member: Filters, outputs: GaussianOutputs) -> tuple[Tensor, Tensor]:
    offset, scale = _units_of(member)
    return offset + scale * outputs.f, scale.expand_as(outputs.f)


def _units_of(member: Filters) -> tuple[Tensor, Tensor]:
    learned = member.state.fitted.parameters.likelihood
    return learned.outputs if learned else member.state.units.targets


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., None] * vectors[..., None, :]


def _diagonal(blocks: Tensor) -> Tensor:
    return blocks.diagonal(dim1=-2, dim2=-1)
