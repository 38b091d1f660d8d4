"""A fit's data in standard units, the network's linearisation, and an E-step's result."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.tasks import Shards
from torchem.numerics.gaussian import identity_like
from torchem.numerics.jacobians.flat import NetworkFunction, at_rows
from torchem.weights.forms import CovarianceForm, Size
from torchem.weights.likelihoods.base import (
    ObservationModel,
    OutputCovariance,
    Outputs,
    Quadratic,
    RowLikelihood,
)
from torchem.weights.scaling import constants
from torchem.weights.smoothers import stretches
from torchem.weights.smoothers.interface import (
    Drift,
    Observations,
    Parameters,
    Path,
    Smoothed,
    SmoothedInOrder,
    weights_by_row,
)
from torchem.weights.smoothers.stretches import Grams

# Below this share of the targets' variance, P − K S K' is lost in rounding.
SMALLEST_NOISE = 1e-10
# Jacobians up to this size are made once for each linearisation.
_KEPT_NUMBERS = 2**23


class Expectations(NamedTuple):
    """The E-step's result, in standard units."""

    parameters: Parameters
    observations: Observations
    quadratic: Quadratic
    smoothed: Smoothed
    #: The new estimate of the weights, and the network's output along it.
    path: Path
    outputs: Outputs
    log_likelihood: float
    #: Of the rows, under `parameters`.
    likelihood: RowLikelihood

    @property
    def in_order(self) -> SmoothedInOrder:
        assert isinstance(self.smoothed, SmoothedInOrder), "the static smoother knows no order"
        return self.smoothed

    @property
    def errors(self) -> Outputs:
        """y − E[y | f] along the path, and zero for a missing entry."""
        return self.likelihood.errors(self.outputs)

    @property
    def residuals(self) -> Outputs:
        """The same, whitened."""
        return self.likelihood.quadratic(self.outputs).residual

    @property
    def squares(self) -> Float[Tensor, " outputs"]:
        return self.residuals.square().sum(0)

    @property
    def noise(self) -> Tensor:
        """R. Where the likelihood has none, the mean variance of the targets given the outputs."""
        return self.likelihood.likelihood.noise(self.outputs, self.parameters.R)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.log_likelihood) and bool(self.outputs.isfinite().all())

    @property
    def output_covariances(self) -> OutputCovariance:
        """G_t P_{t|N} G_t' = L⁺ (I − D_t) L⁺', for the observed entries."""
        unwhiten = self.quadratic.unwhitening()
        return (
            unwhiten @ (identity_like(unwhiten) - self.smoothed.residual_information) @ unwhiten.mT
        )


@dataclass(frozen=True, eq=False)
class Problem:
    network: NetworkFunction
    likelihood: ObservationModel
    x: Tensor
    y: Outputs
    steps: Float[Tensor, " rows"]
    form: CovarianceForm
    #: The sample weights: how many observations each row stands for.
    weights: Float[Tensor, " rows"] | None = None
    #: The most stretches in which a path may take the rows. Zero keeps a step for every row.
    most_stretches: int = 0
    #: Marks the weights that are constants of a formula, if there are any.
    constants: Tensor | None = None
    #: Marks the biases of layers that were centred on the targets.
    intercepts: Tensor | None = None
    #: What missing inputs add to each entry's noise variance, once that is known.
    extra_noise: Outputs | None = None

    @property
    def is_formula(self) -> bool:
        return self.constants is not None and bool(self.constants.all())

    @property
    def size(self) -> Size:
        return Size(len(self.y), self.y.shape[1], self.network.size)

    @cached_property
    def observed(self) -> Tensor:
        return ~self.y.isnan()

    @cached_property
    def counts(self) -> Float[Tensor, " outputs"]:
        return self.entry_counts.sum(0)

    @cached_property
    def entry_counts(self) -> Outputs:
        """How many observations each entry stands for."""
        return self.observed.double() * (1 if self.weights is None else self.weights[:, None])

    @cached_property
    def variances(self) -> Float[Tensor, " outputs"]:
        return self.likelihood.target_variances(self.y)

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

    def subset(self, rows: Tensor, form: CovarianceForm | None = None) -> "Problem":
        """Some of the rows, still at their own times. By default, under the cheapest exact form."""
        clock, weights = self._clock[rows], None if self.weights is None else self.weights[rows]
        steps = clock.diff(prepend=clock.new_zeros(1))
        form = form or self.size._replace(rows=len(rows)).exact_forms[0]
        columns = self.x[rows], self.y[rows], steps, form, weights
        return Problem(self.network, self.likelihood, *columns, 0, self.constants, self.intercepts)

    def with_constants(self, parameters: Parameters, weights: Tensor) -> Parameters:
        """With the prior of any constants wide, and centred where they start."""
        if self.constants is None:
            return parameters
        mu, Pi = (part.clone() for part in parameters.prior)
        mu[self.constants], Pi[self.constants] = weights[self.constants], constants.PRIOR
        return parameters._replace(mu=mu, Pi=Pi)

    def spread_rows(self, count: int) -> Tensor:
        """One row from each of `count` equal runs of the observed rows."""
        usable = self.observed.any(1).nonzero()[:, 0]
        count = max(1, min(count, len(usable)))
        edges = torch.arange(count + 1, device=usable.device) * len(usable) // count
        # Steps of the golden ratio fall in with no period that the data may have.
        shares = torch.arange(count, device=usable.device).mul((5**0.5 - 1) / 2).frac()
        return usable[edges[:-1] + (shares * edges.diff()).long()]

    def likelihood_at(
        self, parameters: Parameters, outputs: Outputs | None = None
    ) -> RowLikelihood:
        """Heteroscedastic noise is set for these outputs, and then stays while the weights move."""
        function, scales = parameters.variance_function, None
        if function is not None and outputs is not None:
            scales = function.factors(outputs, self.network.plain(self.x)).sqrt()
        if self.extra_noise is not None:
            extra = self.extra_noise / parameters.R.diagonal()
            scales = (extra + (1 if scales is None else scales.square())).sqrt()
        likelihood = self.likelihood.at(parameters.likelihood)
        return RowLikelihood(likelihood, self.y, parameters.R, self.weights, scales)

    def outputs(self, path: Path) -> Outputs:
        if not self.is_stretched(path):
            return self.network(weights_by_row(path), self.x)
        pairs = zip(path[1:], stretches.spans(len(self.y), len(path) - 1), strict=True)
        return torch.cat([self.network(weights, self.x[span]) for weights, span in pairs])

    def is_stretched(self, path: Path) -> bool:
        return self.most_stretches > 0 and path.ndim == 2 and len(path) <= len(self.y)

    def weights_at(self, path: Path, rows: slice) -> Tensor:
        """One vector if these rows share it."""
        if not self.is_stretched(path):
            return at_rows(weights_by_row(path), rows)
        places = torch.arange(*rows.indices(len(self.y)), device=path.device)
        stretch = ((places + 1) * (len(path) - 1) - 1) // len(self.y) + 1
        return path[stretch[0]] if stretch[0] == stretch[-1] else path[stretch]

    @cached_property
    def first_steps(self) -> Tensor:
        """Of a path that begins to move."""
        count = min(self.most_stretches, stretches.FIRST) or len(self.y)
        return Drift(self.steps[:0], self.steps).over(count).steps

    def drift(self, parameters: Parameters) -> Drift:
        return Drift(parameters.Q, self.steps, parameters.A)

    def linearise(
        self, path: Path, quadratic: Quadratic, likelihood: RowLikelihood | None = None
    ) -> Observations:
        """Around the path θ̄: target_t = e_t + L_t G_t θ̄_t is then about L_t G_t θ_t + N(0, I).

        Given the likelihood behind `quadratic`, a long series is also summed by stretch.
        """

        def read(rows: slice) -> tuple[Tensor, Tensor]:
            around = self.weights_at(path, rows)
            G = quadratic.whiten(self.network.jacobian(around, self.x[rows]).contiguous(), rows)
            linear = G @ around if around.ndim == 1 else (G @ around[..., None])[..., 0]
            return G, quadratic.residual[rows] + linear

        if self.most_stretches and likelihood and (path.ndim == 1 or self.is_stretched(path)):
            return Observations(read, len(self.y), self.y.shape[1], self._grams(path, likelihood))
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

    def _grams(self, path: Path, likelihood: RowLikelihood) -> Grams:
        count = len(self.first_steps) if path.ndim == 1 else len(path) - 1
        around, spans = (
            path.expand(count, -1) if path.ndim == 1 else path[1:],
            stretches.spans(len(self.y), count),
        )
        jobs, each = [], count // stretches.FEWEST
        for first in range(0, count, each):
            in_shard, start = spans[first : first + each], spans[first].start
            scales = likelihood.take(slice(start, in_shard[-1].stop)).scales
            # A shard has its own rows, so only the parameters travel.
            bare = RowLikelihood(
                likelihood.likelihood,
                path.new_empty(0),
                likelihood.R,
                None,
                scales if scales is None else scales.clone(),
            )
            local = [slice(span.start - start, span.stop - start) for span in in_shard]
            jobs.append((around[first : first + each].clone(), local, bare))
        grams = Grams(
            *map(
                path.new_empty,
                [(count, self.y.shape[1], *around.shape[1:] * 2), around.shape, (count,)],
            )
        )
        for at, part in enumerate(self._shards.map(Problem._own_grams, jobs)):
            for whole, piece in zip(grams, part, strict=True):
                whole[at * each : (at + 1) * each] = piece
        return grams

    def _own_grams(self, job: tuple[Tensor, list[slice], RowLikelihood]) -> Grams:
        around, spans, bare = job
        likelihood = bare._replace(y=self.y, weights=self.weights)

        def read(at: int, rows: slice) -> tuple[Tensor, Tensor]:
            outputs, G = self.network.linearise(around[at], self.x[rows])
            quadratic = likelihood.take(rows).quadratic(outputs)
            return quadratic.whiten(G.contiguous(), slice(None)), quadratic.residual

        return stretches.grams_of(read, spans, around, self.y.shape[1])

    def output_variances(self, smoothed: SmoothedInOrder, path: Path) -> Outputs:
        """The diagonal of G_t P_{t|N} G_t', for missing entries too."""

        def jacobians(rows: slice) -> Tensor:
            return self.likelihood.contrast(
                self.network.jacobian(self.weights_at(path, rows), self.x[rows])
            )

        return smoothed.fit_variances(jacobians)

    def smooth(
        self, observations: Observations, parameters: Parameters, in_order: bool = False
    ) -> Smoothed:
        smoother = self.form.smoother(observations, parameters, in_order)
        return smoother(observations, parameters.prior, self.drift(parameters))

    def log_likelihood(self, observations: Observations, parameters: Parameters) -> float:
        """Of the linearised rows, less a constant."""
        return self.form.log_likelihood(observations, parameters, self.drift(parameters))
