"""Drift on two time scales. The weights are θ = λ + U'π: a lasting part, and a passing one.

λ is the usual random walk. π has the paper's transition A = ρI, with ρ = exp(−rate·Δt), so it
returns to zero. U holds the few directions that move the outputs' level, their gain and their
shape. A random walk alone would take each passing disturbance for a lasting change.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.compiling import Array, array


class PassingArrays(NamedTuple):
    """A `Passing` as the filter takes it, with a rate for each direction."""

    basis: Array
    variances: Array
    rates: Array
    slopes: Array
    covariance: Array
    intercepts: Array


class Passing(NamedTuple):
    """Its variances are in units of R's, where the noise is additive, and so adapt with R."""

    #: U.
    basis: Float[Tensor, "directions weights"]
    #: Those that π tends to, and how fast it fades in each time step.
    variances: Float[Tensor, " directions"]
    rate: float
    #: How the estimate of π would move with that of λ, and π's covariance given λ.
    slopes: Float[Tensor, "directions weights"]
    covariance: Float[Tensor, "directions directions"]
    #: At the last row.
    estimate: Float[Tensor, " directions"]
    #: The variance that it adds to an output, over that of the noise.
    size: float
    #: Beyond the next step, a prediction's variance grows by this share more than the model says.
    #: A disturbance that is smooth moves little in one step, and far in many.
    surplus: float = 0.0

    @classmethod
    def unseen(cls, basis: Tensor, variances: Tensor, rate: float, size: float) -> Self:
        return cls(basis, variances, rate, 0 * basis, variances.diag(), 0 * variances, size)

    @property
    def offset(self) -> Tensor:
        """Its part in the weights one step after the last row."""
        return math.exp(-self.rate) * self.estimate @ self.basis

    def after(self, steps: float) -> Self:
        """Without a row."""
        kept, usual = math.exp(-self.rate * steps), self.variances.diag()
        return self._replace(
            slopes=kept * self.slopes,
            covariance=usual + kept**2 * (self.covariance - usual),
            estimate=kept * self.estimate,
        )

    def taken_from(self, weights: Array) -> PassingArrays:
        """A copy for the filter. It leaves λ in `weights`."""
        weights -= array(self.offset)
        slopes, covariance = array(self.slopes).copy(), array(self.covariance).copy()
        intercepts = array(self.estimate) - slopes @ weights
        rates = np.full_like(intercepts, self.rate)
        return PassingArrays(
            array(self.basis), array(self.variances), rates, slopes, covariance, intercepts
        )

    def as_left(self, arrays: PassingArrays, lasting: Array) -> Self:
        """By the filter."""
        parts = arrays.slopes, arrays.covariance, arrays.intercepts + arrays.slopes @ lasting
        slopes, covariance, estimate = map(torch.from_numpy, parts)
        return self._replace(slopes=slopes, covariance=covariance, estimate=estimate)
