"""One pass over all the rows, which measures the factors of the precision."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchem.data.batches import Data
from torchem.errors import TorchemError
from torchem.numerics.devices import off_apple
from torchem.weights.class_moments import ClassFeatures
from torchem.weights.kronecker import classes
from torchem.weights.kronecker.batches import standard, summed
from torchem.weights.kronecker.covariance import Factors, Matrix
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.replay import noting
from torchem.weights.kronecker.scores import (
    Scores,
    most_scored,
)
from torchem.weights.likelihoods.base import ObservationModel, RowLikelihood
from torchem.weights.scaling.units import Units

NOT_FINITE = (
    "The network gives no finite output or gradient for these rows. Look for a huge input, such as "
    "a marker of missing values."
)


class Measured(NamedTuple):
    """Sums over all the rows, at the network's present weights."""

    factors: list[Factors]
    #: Of the log-likelihood, if it was asked for.
    gradients: list[Matrix]
    rows: float
    #: For each output, the whitened residuals' sum of squares, and the observations or the class's
    #: rows.
    squares: Tensor
    counts: Tensor
    #: The first rows, with no variances.
    sample: Scores
    class_features: ClassFeatures | None

    @classmethod
    def of(
        cls,
        network: LayeredNetwork,
        data: Data,
        units: Units,
        likelihood: ObservationModel,
        R: Tensor,
        with_gradients: bool,
        is_shared: bool = False,
        features: ClassFeatures | None = None,
    ) -> "Measured":
        """Given `features` with no rows, it takes those too."""
        factors: list[Factors] = []
        gradients: list[Matrix] = []
        parts: list[tuple[Tensor, ...]] = []
        rows, flat_features = 0.0, list[Tensor]()
        squares, counts = torch.zeros(2, len(R), dtype=R.dtype, device=R.device)
        # A few batches' gradients span too few directions for the layer that gives the error bars.
        head = network.layers[-1] if network.layers[-1].is_convolution else None
        for given in data:
            batch = standard(given, units)
            of_batch = RowLikelihood(likelihood, batch.y, R, batch.weights)
            # A checkpoint runs its layers again in each backward pass, so the mode must last.
            with torch.enable_grad(), network.mode():
                watching = network.watching(lambda layer: layer.is_linear or layer is head)
                with watching as calls, noting(network, features, flat_features):
                    outputs = network(batch.x)
                f = off_apple(outputs.detach()).to(batch.y)
                new = network.factors(outputs, of_batch.random_score(f), calls)
                slopes = network.gradients(outputs, of_batch.score(f)) if with_gradients else []
            factors = [one.plus(old) for one, old in zip(new, factors)] if factors else new
            gradients = [*map(torch.add, slopes, gradients)] if gradients else slopes
            if likelihood.is_additive:
                squares, counts = (
                    squares + of_batch.quadratic(f).residual.square().sum(0),
                    counts + batch.counts @ (~batch.y.isnan()).double(),
                )
            elif likelihood.has_labels and not units.positions:
                counts = classes.counts_of(batch.y, batch.counts, likelihood) + (
                    counts if parts else 0
                )
            if features is not None:
                features = features.with_rows(flat_features.pop(), batch.y, batch.counts)
            if rows < most_scored(units) / (4 if units.positions else 1):
                parts.append(Scores(f, 0 * f[:, :1], batch.y, batch.counts).kept(units))
            rows += float(batch.counts.sum())
        blocks = [block for one in factors for side in one for block in side]
        if not all(block.isfinite().all() for block in blocks):
            raise TorchemError(NOT_FINITE)
        flat = iter(summed([*blocks, *gradients], is_shared))
        factors = [Factors(*([next(flat) for _ in side] for side in one)) for one in factors]
        squares, counts, total = summed([squares, counts, R.new_tensor(rows)], is_shared)
        if features is not None:
            features = ClassFeatures(
                features.module, *summed([*features[1:]], is_shared)
            ).finished()
        sample = Scores(*map(torch.cat, zip(*parts)))
        return cls(factors, [*flat], float(total), squares, counts, sample, features)
