"""Heteroscedastic noise: its log-variance is linear in the prediction's rank and in the inputs.

Var[y_t | f_t] = R · exp(β'z_t),   z_t = (1, rank of f_t, x_t)        (Harvey 1976)
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.statistics import Scaling
from torchem.weights.likelihoods.base import Outputs

#: The ranks at which the targets' quantiles are kept, as normal scores, and the inputs' bound.
SCORES, LARGEST_INPUT = torch.linspace(-2, 2, 17, dtype=torch.float64, device="cpu"), 3.0
#: With more inputs than this, only the prediction counts.
MOST_INPUTS = 128
#: The prior variance of the slope on the prediction, and the first and largest on an input.
RANK_PRIOR, FIRST_PRIOR, LARGEST_PRIOR = 0.5, 0.04, 0.25
#: Online, one row counts as at most this many squared standard deviations.
LARGEST_SQUARE = 9.0


class VarianceFunction(NamedTuple):
    """Each output's factor on R, in standard units."""

    quantiles: Float[Tensor, "outputs scores"]
    inputs: Scaling
    #: Of a constant, which R takes over; of the prediction's rank; and of each input.
    slopes: Float[Tensor, "outputs terms"]
    priors: Float[Tensor, "outputs terms"]
    #: The slopes' covariance.
    covariance: Float[Tensor, "outputs terms terms"]
    #: The mean factor over the training rows.
    average: Float[Tensor, " outputs"]
    scores: Float[Tensor, " scores"]
    largest_input: float

    @classmethod
    def flat(cls, x: Tensor, y: Outputs) -> "VarianceFunction":
        """No variation yet."""
        scores, x = SCORES.to(y), x.reshape(len(x), -1)
        x = x if x.is_floating_point() and x.shape[1] <= MOST_INPUTS else x[:, :0].double()
        quantiles = y[:: len(y) // 100_000 + 1].nanquantile(torch.special.ndtr(scores), dim=0).T
        first = y.new_tensor([1e6, RANK_PRIOR, *[FIRST_PRIOR] * x.shape[1]])
        priors = first.repeat(y.shape[1], 1)
        return cls(
            quantiles=quantiles.nan_to_num().contiguous(),
            inputs=Scaling.of_columns(x),
            slopes=0 * priors,
            priors=priors,
            covariance=priors.clamp(max=1).diag_embed(),
            average=torch.ones_like(y[0]),
            scores=scores,
            largest_input=LARGEST_INPUT,
        )

    def factors(self, f: Outputs, x: Tensor) -> Outputs:
        # The constant's slope is always zero.
        by_rank = self.slopes[:, 1] * self._ranks(f)
        return torch.addmm(by_rank, self._inputs(x), self.slopes[:, 2:].T).exp()

    def fitted(
        self, f: Outputs, x: Tensor, squares: Outputs, freedom: Outputs
    ) -> "VarianceFunction":
        """Half a Fisher scoring step in β on the restricted likelihood (Verbyla 1993).

        `squares` are the rows' squared errors, and `freedom` one less each row's leverage.
        """
        terms, free, seen = self._terms(f, x), freedom.T, (squares / self.factors(f, x)).T
        seen = seen * (free.sum(1) / seen.sum(1)).nan_to_num(1, 1)[:, None]
        # A row far above its variance gets more curvature, or the step would overshoot.
        curvature = (terms.mT * free.maximum((free + seen) / 2)[:, None]) @ terms / 2
        covariance = torch.linalg.inv(curvature + (1 / self.priors).diag_embed())
        gradient = ((seen - free)[..., None] * terms).sum(1) / 2 - self.slopes / self.priors
        new = self._moved((covariance @ gradient[..., None])[..., 0] / 2, covariance)
        # Each input's prior variance is learned like a weight's, and shrunk to the pooled one.
        old, size = self.priors[:, 2:], new.slopes[:, 2:].square()
        determined = 1 - covariance.diagonal(dim1=1, dim2=2)[:, 2:] / old
        pooled = (size.sum(1) / determined.sum(1)).nan_to_num(0, 0, 0)[:, None]
        priors = (
            ((size + pooled / 2) / (determined + 0.5)).maximum(old / 2).clamp(1e-8, LARGEST_PRIOR)
        )
        priors = torch.cat([self.priors[:, :2], priors], 1)
        return new._replace(priors=priors, average=new.factors(f, x).mean(0))

    def _moved(self, step: Tensor, covariance: Tensor) -> "VarianceFunction":
        step[:, 0] = 0
        return self._replace(slopes=self.slopes + step, covariance=covariance)

    def _terms(self, f: Outputs, x: Tensor) -> Float[Tensor, "outputs rows terms"]:
        inputs = self._inputs(x).expand(f.shape[1], -1, -1)
        rank = self._ranks(f).T[..., None]
        return torch.cat([torch.ones_like(rank), rank, inputs], 2)

    def _ranks(self, f: Outputs) -> Outputs:
        """A rank, unlike the prediction itself, is spread evenly however skewed the targets are."""
        low, high, scores = self.quantiles[:, :-1], self.quantiles[:, 1:], self.scores
        passed = ((f[..., None] - low) / (high - low).clamp(min=1e-30)).clamp(0, 1)
        return passed @ (scores[1:] - scores[:-1]) + scores[0]

    def _inputs(self, x: Tensor) -> Tensor:
        x, count = x if x.ndim == 2 else x[..., None].flatten(1), self.inputs.scale.shape[0]
        inputs = self.inputs.apply(x if x.shape[1] == count else x[:, :count])
        return inputs.clamp(-self.largest_input, self.largest_input)


def per_row(R: Tensor, factors: Outputs | None) -> Tensor:
    return R if factors is None else R * (factors[..., None] * factors[..., None, :]).sqrt()
