"""A quasi-likelihood for the mean of targets that are never negative."""

import torch
from torch import Tensor

from torchem.core.distributions import Normal, Predictive
from torchem.numerics.statistics import Scaling
from torchem.weights.likelihoods.base import Family, ObservationModel, Outputs, Quadratic

#: The power of the mean that the variance follows: between a Poisson count's and a gamma's.
POWER = 1.5
LARGEST_LOG = 30.0


class Tweedie(ObservationModel):
    """In units of the targets' means, E[y | f] = m = exp(f) and Var[y | f] = R·m^p.

    The score (y − m) m^(1−p) / R has an expectation of zero whatever the distribution's shape, so m
    tends to the true mean (Wedderburn 1974). Only those two moments are predicted.
    """

    name, family, has_noise = "tweedie", Family.TWEEDIE, True

    def __init__(self, means: Tensor, power: float) -> None:
        self.means, self.shape = means, power

    def mean(self, f: Outputs) -> Outputs:
        return self.means * _relative(f)

    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        """∫ (y − t) / (R t^p) dt up to m, less a term in y alone."""
        m, p, noise = _relative(f), self.shape, R.diagonal()
        integral = self.for_family(y) * m ** (1 - p) / (1 - p) - m ** (2 - p) / (2 - p)
        return integral / noise - noise.log() / 2

    def quadratic(self, f: Outputs, y: Outputs, R: Tensor) -> Quadratic:
        m = _relative(f)
        std = (R.diagonal() * m**self.shape).sqrt()
        return Quadratic(m / std * ~y.isnan(), ((self.for_family(y) - m) / std).nan_to_num())

    def predictive(self, f: Outputs, V: Tensor, R: Tensor, targets: Scaling) -> Predictive:
        m = _relative(f)
        noise = R.diagonal(dim1=-2, dim2=-1) * m**self.shape
        variance = noise + m.square() * V.diagonal(dim1=-2, dim2=-1)
        return Normal(self.means * m, self.means.square() * variance)

    def target_variances(self, y: Outputs) -> Tensor:
        return super().target_variances(self.for_family(y))

    def working_response(self, y: Outputs) -> Outputs:
        logs = self.for_family(y).log1p()
        return Scaling.of(logs).apply(logs)

    def for_family(self, y: Outputs) -> Outputs:
        """`update` may bring a negative one, which no log link can follow."""
        return (y / self.means).clamp(min=0)


def _relative(f: Outputs) -> Outputs:
    return torch.exp(f.clamp(-LARGEST_LOG, LARGEST_LOG))
