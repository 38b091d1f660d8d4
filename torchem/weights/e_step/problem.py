"""The data and the unknowns of one fit, in standard units, and the smoother passes over them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.tasks import Shards
from torchem.numerics.gaussian import Belief, Covariance
from torchem.numerics.jacobians.flat import FlatNetwork, at_rows
from torchem.weights.e_step import smoothing, stretches
from torchem.weights.e_step.blocked import BlockedPass
from torchem.weights.e_step.blocked_filter import run_filter
from torchem.weights.e_step.dense import DensePass
from torchem.weights.e_step.knots import KnotPass
from torchem.weights.e_step.low_rank import DualPass
from torchem.weights.e_step.smoothing import Drift, Observations, Path, Smoothed, Tracked
from torchem.weights.e_step.static import StaticPass
from torchem.weights.e_step.stretches import Grams
from torchem.weights.e_step.uncertainty import ENTRY_FORMS
from torchem.weights.likelihoods import Likelihood, PerRow, Quadratic, Rows
from torchem.weights.noise import NoiseShape

# Below this share of the targets' variance, P − K S K' is lost in rounding.
SMALLEST_NOISE = 1e-10
# Jacobians up to this size are made once for each linearisation.
_KEPT_NUMBERS = 2**23


class Parameters(NamedTuple):
    """What the M-step learns. Q is per typical time step, and no A means the identity."""

    R: Float[Tensor, "outputs outputs"]
    Q: Covariance
    A: Float[Tensor, "weights weights"] | None
    mu: Float[Tensor, " weights"]
    Pi: Covariance
    #: How the noise varies from row to row, if it does.
    shape: NoiseShape | None = None

    @property
    def prior(self) -> Belief:
        return Belief(self.mu, self.Pi)

    @property
    def is_static(self) -> bool:
        return self.A is None and not self.Q.any()


class Expectations(NamedTuple):
    """The E-step's result, in standard units."""

    parameters: Parameters
    observations: Observations
    quadratic: Quadratic
    smoothed: Smoothed
    #: The new estimate of the weights, and the network's output along it.
    path: Path
    outputs: Rows
    log_likelihood: float

    @property
    def tracked(self) -> Tracked:
        assert isinstance(self.smoothed, Tracked), "the static pass knows no order"
        return self.smoothed


@dataclass
class Problem:
    network: FlatNetwork
    likelihood: Likelihood
    x: Tensor
    y: Rows
    steps: Float[Tensor, " rows"]
    #: The form of the weights' covariance.
    form: str = "full"
    weights: Float[Tensor, " rows"] | None = None
    #: Where the noise varies, its factors on the standard deviations as `rescale` last set them.
    spreads: Rows | None = None
    #: The most stretches in which a path may take the rows. Zero keeps a step for every row.
    most_stretches: int = 0

    @cached_property
    def observed(self) -> Tensor:
        return ~self.y.isnan()

    @cached_property
    def counts(self) -> Float[Tensor, " outputs"]:
        return self.masses.sum(0)

    @cached_property
    def masses(self) -> Rows:
        """How many observations each entry stands for."""
        return self.observed.double() * (1 if self.weights is None else self.weights[:, None])

    @cached_property
    def variances(self) -> Float[Tensor, " outputs"]:
        """Of each target; one where there is nothing to measure, or R is no variance."""
        variances = (self.y - self.y.nanmean(0)).square().nanmean(0)
        usable = self.likelihood.is_continuous or not self.likelihood.has_noise
        return torch.where((variances > 1e-24) & usable, variances, 1)

    @cached_property
    def tensor_groups(self) -> Tensor:
        """For each weight, the index of the tensor it belongs to."""
        sizes = torch.tensor(self.network.group_sizes, device=self.y.device)
        return torch.repeat_interleave(sizes)

    @cached_property
    def input_columns(self) -> Tensor | None:
        return self.network.input_columns(self.x)

    @cached_property
    def input_groups(self) -> Tensor:
        """As `tensor_groups`, but the weights that leave each input form a group of their own."""
        groups, columns = self.tensor_groups, self.input_columns
        if columns is None or not self.network.splits_priors(columns):
            return groups
        return (groups * (columns.max() + 2) + columns).unique(return_inverse=True)[1]

    def pooled(self, values: Tensor, structure: str) -> Tensor:
        """Each entry replaced by the sum over the entries that share its variance."""
        if structure == "diagonal":
            return values
        if structure == "scalar":
            return values.sum().expand_as(values)
        groups = self.input_groups if structure == "input" else self.tensor_groups
        sums = values.new_zeros(max(len(values), len(self.network.group_sizes)))
        return sums.index_add_(0, groups, values)[groups]

    @cached_property
    def _clock(self) -> Tensor:
        return self.steps.cumsum(0)

    def subset(self, rows: Tensor, form: str) -> "Problem":
        """Some of the rows, still at their own times."""
        clock = self._clock[rows]
        steps = clock.diff(prepend=clock.new_zeros(1))
        own = self.x[rows], self.y[rows], steps, form
        return Problem(self.network, self.likelihood, *own, *self.on(rows)[1:])

    def on(self, rows: slice | Tensor) -> PerRow:
        own = (None if part is None else part[rows] for part in (self.weights, self.spreads))
        return PerRow(self.likelihood, *own)

    def quadratic(self, outputs: Rows, R: Tensor) -> Quadratic:
        return self.on(slice(None)).quadratic(outputs, self.y, R)

    def log_prob(self, outputs: Rows, R: Tensor) -> float:
        return self.on(slice(None)).log_prob(outputs, self.y, R)

    def rescale(self, shape: NoiseShape | None, outputs: Rows) -> None:
        """Set each row's noise for these predictions. It then stays while the weights move."""
        if shape is not None:
            self.spreads = shape.factors(outputs, self.network.plain(self.x)).sqrt()

    def outputs(self, path: Path) -> Rows:
        if not self.is_stretched(path):
            return self.network(smoothing.row_weights(path), self.x)
        pairs = zip(path[1:], stretches.spans(len(self.y), len(path) - 1), strict=True)
        return torch.cat([self.network(weights, self.x[span]) for weights, span in pairs])

    def is_stretched(self, path: Path) -> bool:
        return self.most_stretches > 0 and path.ndim == 2 and len(path) <= len(self.y)

    def weights_at(self, path: Path, rows: slice) -> Tensor:
        """One vector if these rows share it."""
        if not self.is_stretched(path):
            return at_rows(smoothing.row_weights(path), rows)
        places = torch.arange(*rows.indices(len(self.y)), device=path.device)
        own = ((places + 1) * (len(path) - 1) - 1) // len(self.y) + 1
        return path[own[0]] if own[0] == own[-1] else path[own]

    def middles(self, values: Tensor, count: int) -> Tensor:
        """The values at the middle rows of this many stretches."""
        if count == len(values):
            return values
        return values[[(one.start + one.stop) // 2 for one in stretches.spans(len(values), count)]]

    @cached_property
    def first_steps(self) -> Tensor:
        """Of a path that begins to move."""
        return self.steps_of(min(self.most_stretches, stretches.FIRST) or len(self.y))

    def steps_of(self, count: int) -> Tensor:
        """The time before each step of a path with this many."""
        if count == len(self.steps):
            return self.steps
        return self.middles(self._clock, count).diff(prepend=self.steps.new_zeros(1))

    def errors(self, outputs: Rows) -> Rows:
        return torch.where(self.observed, self.y - self.likelihood.mean(outputs), 0)

    def drift(self, parameters: Parameters) -> Drift:
        return Drift(parameters.Q, self.steps, parameters.A)

    def linearise(self, path: Path, quadratic: Quadratic, R: Tensor | None = None) -> Observations:
        """Given the R behind `quadratic`, a long series is also summed by stretch."""

        def read(rows: slice) -> tuple[Tensor, Tensor]:
            around = self.weights_at(path, rows)
            G = quadratic.whiten(self.network.jacobian(around, self.x[rows]).contiguous(), rows)
            linear = G @ around if around.ndim == 1 else (G @ around[..., None])[..., 0]
            return G, quadratic.residual[rows] + linear

        if self.most_stretches and R is not None and (path.ndim == 1 or self.is_stretched(path)):
            return Observations(read, len(self.y), self.y.shape[1], self._grams(path, R))
        if self.y.numel() * self.network.size <= _KEPT_NUMBERS:
            return Observations.of(*read(slice(0, len(self.y))))
        return Observations(read, len(self.y), self.y.shape[1])

    @cached_property
    def _shards(self) -> Shards["Problem"]:
        spans = stretches.spans(len(self.y), stretches.FEWEST)
        return Shards(
            lambda at: self.subset(torch.arange(spans[at].start, spans[at].stop), self.form),
            len(spans),
        )

    def _grams(self, path: Path, R: Tensor) -> Grams:
        count = len(self.first_steps) if path.ndim == 1 else len(path) - 1
        around, spans = (
            path.expand(count, -1) if path.ndim == 1 else path[1:],
            stretches.spans(len(self.y), count),
        )
        jobs, each = [], count // stretches.FEWEST
        for first in range(0, count, each):
            own, start = spans[first : first + each], spans[first].start
            spreads = None if self.spreads is None else self.spreads[start : own[-1].stop].clone()
            local = [slice(span.start - start, span.stop - start) for span in own]
            jobs.append((around[first : first + each].clone(), local, R, spreads))
        found = Grams(
            *map(R.new_empty, [(count, len(R), *around.shape[1:] * 2), around.shape, (count,)])
        )
        for at, part in enumerate(self._shards.map(Problem._own_grams, jobs)):
            for whole, piece in zip(found, part, strict=True):
                whole[at * each : (at + 1) * each] = piece
        return found

    def _own_grams(self, job: tuple[Tensor, list[slice], Tensor, Rows | None]) -> Grams:
        around, spans, R, self.spreads = job

        def read(at: int, rows: slice) -> tuple[Tensor, Tensor]:
            outputs, G = self.network.linearise(around[at], self.x[rows])
            quadratic = self.on(rows).quadratic(outputs, self.y[rows], R)
            return quadratic.whiten(G.contiguous(), slice(None)), quadratic.residual

        return stretches.grams_of(read, spans, around, self.y.shape[1])

    def smooth(self, observations: Observations, parameters: Parameters) -> Smoothed:
        """The cheapest pass for these parameters."""
        if parameters.is_static and parameters.Pi.ndim == 1 and self.form == "full":
            return StaticPass(observations, parameters.prior, observations.grams)
        if (grams := observations.grams) is not None:
            drift = Drift(parameters.Q, self.steps_of(len(grams.pulls)))
            return KnotPass(observations, grams, parameters.prior, drift)
        return self.smooth_in_order(observations, parameters)

    def smooth_in_order(self, observations: Observations, parameters: Parameters) -> Tracked:
        inputs = observations, parameters.prior, self.drift(parameters)
        if self.form == "lowrank":
            return DualPass(*inputs)
        if parameters.A is None:
            return BlockedPass(*inputs, ENTRY_FORMS[self.form])
        return DensePass(*inputs)

    def log_likelihood(self, observations: Observations, parameters: Parameters) -> float:
        """`smoothing.log_likelihood` of a random walk, from as little work as will give it."""
        if self.form == "lowrank" or parameters.is_static or observations.grams:
            return smoothing.log_likelihood(self.smooth(observations, parameters))
        P = ENTRY_FORMS[self.form].of(parameters.Pi)
        return run_filter(observations, parameters.mu, P, self.drift(parameters))
