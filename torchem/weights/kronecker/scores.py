"""Rows that judge a posterior: held-out ones as they are, and fitted ones by leave-one-out."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, distributed

from torchem.data.rows import Batch
from torchem.numerics.devices import off_apple
from torchem.weights.calibration import best_moderation, leading_class
from torchem.weights.em.varying_noise import shown_variation
from torchem.weights.kronecker.batches import standard
from torchem.weights.kronecker.covariance import WIDEST, Kronecker
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.outputs import ForwardPass
from torchem.weights.likelihoods.base import ObservationModel, Outputs, RowLikelihood
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction
from torchem.weights.scaling.units import Units

#: The rows whose outputs are kept, to calibrate on.
MOST_SCORED = 4000
#: Or the positions, and the numbers in their outputs.
MOST_POSITIONS, MOST_NUMBERS = 2**16, 2**25
#: The factors are approximate, so a row's leverage may come out above 1.
MOST_LEVERAGE = 0.9
#: Training stops short of the mode, so it spends only about this share of the γ degrees of freedom.
FITTED_SHARE = 0.5


class Scores(NamedTuple):
    """Rows with their outputs, and those outputs' variances as `predict` has them."""

    f: Outputs
    variances: Tensor
    y: Outputs
    counts: Tensor

    @classmethod
    def of(
        cls,
        network: LayeredNetwork,
        P: Kronecker | None,
        data: Iterable[Batch],
        units: Units,
        likelihood: ObservationModel,
        is_shared: bool = False,
        R: Tensor | None = None,
        most: float = MOST_SCORED,
    ) -> "Scores | None":
        """Without P there are no variances. R makes the outputs leave-one-out. None for no rows."""
        parts, rows, most = [], 0, most_scored(units, most)
        for given in data:
            batch = standard(given, units)
            if P is None:
                with torch.no_grad(), network.mode():
                    f = off_apple(network(batch.x)).to(batch.y)
                variances = torch.zeros_like(f[:, :1])
            else:
                forward = ForwardPass(network, P, batch.x)
                f = forward.f.to(batch.y)
                variances = forward.variances(
                    leading_class if likelihood.is_exclusive else None
                ).to(f)
                if R is not None:
                    of_batch = RowLikelihood(likelihood, batch.y, R, batch.weights)
                    f = _left_out(network, P, forward, variances, of_batch)
                del forward  # Its graph would outlive the next batch's pass.
            parts.append(cls(f, variances, batch.y, batch.counts).kept(units))
            if (rows := rows + len(parts[-1].f)) >= most:
                break
        if is_shared:
            each: list = [None] * distributed.get_world_size()
            distributed.all_gather_object(each, [[one.cpu() for one in part] for part in parts])
            parts = [part for of_process in each for part in of_process]
        return cls(*(torch.cat(part).to(units.device) for part in zip(*parts))) if parts else None

    def kept(self, units: Units) -> "Scores":
        """Of positions, only some of those with a label."""
        if not units.positions:
            return self
        labelled = (self.counts > 0).nonzero()[:, 0]
        labelled = labelled[:: len(labelled) // int(most_scored(units)) + 1]
        return Scores(*(part[labelled] for part in self))

    def rows(self, likelihood: ObservationModel, R: Tensor) -> RowLikelihood:
        return RowLikelihood(likelihood, self.y, R, self.counts)

    def variation(self) -> VarianceFunction | None:
        """Of the noise, in the prediction's rank alone, since x may be anything."""
        f, squares = self.f, (self.y - self.f).nan_to_num().square()
        # A few gross errors are no trend.
        largest = squares.kthvalue(math.ceil(0.99 * len(f)) - (len(f) > 1), 0).values
        squares = squares.minimum(largest)
        return shown_variation(f, f[:, :0], self.y, squares, self.entry_counts, slice(None))

    def evened(self, function: VarianceFunction | None) -> "Scores":
        """Each row in the units in which its noise is the mean noise, as the filter takes it."""
        if function is None:
            return self
        scales = (function.factors(self.f, self.f[:, :0]) / function.average).rsqrt()
        return self._replace(f=self.f * scales, y=self.y * scales)

    @property
    def entry_counts(self) -> Outputs:
        return ~self.y.isnan() * self.counts[:, None]

    def misfit(self, likelihood: ObservationModel, R: Tensor) -> Outputs:
        """The squared standardised innovations, times their counts."""
        residuals = self.rows(likelihood, R).quadratic(self.f).residual
        return residuals.square() / (1 + self.variances / R.diagonal())

    def log_likelihood(self, likelihood: ObservationModel, R: Tensor) -> float:
        """For each row. Classes get their best temperature."""
        f = self.f
        if likelihood.has_labels:
            f = (
                f
                / best_moderation(f, None, self.y, self.counts, likelihood.is_exclusive).temperature
            )
        return self.rows(likelihood, R).log_prob(f) / max(float(self.counts.sum()), 1e-300)


def most_scored(units: Units, rows: float = MOST_SCORED) -> float:
    return min(MOST_POSITIONS, MOST_NUMBERS // units.width) if units.positions else rows


def _left_out(
    network: LayeredNetwork, P: Kronecker, forward: ForwardPass, v: Outputs, rows: RowLikelihood
) -> Outputs:
    """f − v g / (1 − v h), with g and h the row's score and curvature (Cook and Weisberg 1982).

    For exclusive classes it is f − v g, in the log-odds of the row's own class.
    """
    f, is_own, is_exclusive = (
        forward.f.to(v),
        rows.y == rows.y.amax(1, keepdim=True),
        rows.likelihood.is_exclusive,
    )
    if is_exclusive:
        v = forward.variances(lambda f: leading_class(f, is_own.to(f.device))).to(f)
    # The mean leverage is γ/N, so γ tells how much the other layers add to the last ones' variance.
    gamma = P.effective_weights
    last = float(gamma[forward.layers.places or slice(None)].sum())
    scale = fitted_share(network, rows.likelihood) * float(gamma.sum()) / max(last, 1e-30)
    v, score = scale * v, rows.score(f)
    if is_exclusive:
        return f - is_own * v * score
    curvature = rows.quadratic(f).matrices().square().sum(1)
    return f - v * score / (1 - (v * curvature).clamp(max=MOST_LEVERAGE))


def fitted_share(network: LayeredNetwork, likelihood: ObservationModel) -> float:
    return 1.0 if is_least_squares(network, likelihood) else FITTED_SHARE


def is_least_squares(network: LayeredNetwork, likelihood: ObservationModel) -> bool:
    """For one linear layer with Gaussian noise, the Kronecker product is the whole precision."""
    layer, *others = network.layers
    return (
        likelihood.is_gaussian
        and not (network.coordinates and network.coordinates.channel_axis is not None)
        and not others
        and layer.is_linear
        and max(layer.weight.shape) < WIDEST
    )
