"""The likelihoods that have closed forms: for numbers, classes and counts."""

import math

import torch
from torch import Tensor, distributions

from torchem.core.distributions import (
    Counts,
    LogitNormal,
    Normal,
    Predictive,
    Student,
    Tempered,
    negative_binomial,
)
from torchem.core.skewed import Overdispersed
from torchem.data.arrays import refuse
from torchem.numerics.gaussian import identity_like, inverse_factor
from torchem.numerics.statistics import Scaling
from torchem.weights.calibration import Calibration, HeldOut
from torchem.weights.likelihoods.base import (
    Family,
    NoiseWording,
    ObservationModel,
    OutputCovariance,
    Outputs,
    Quadratic,
)

# Flatter than this, a row that is badly wrong would have an overwhelming residual.
LEAST_CURVATURE = 1e-6
FEW_COUNTS, LONGEST_RISE = 10, 20.0


class Additive(ObservationModel):
    has_noise = is_additive = takes_variances = True
    corrected = "R"

    def working_response(self, y: Outputs) -> Outputs:
        return Scaling.of(y).apply(y)

    def calibrate(self, held_out: HeldOut) -> Calibration:
        return held_out.best_scale_and_tails()


class Gaussian(Additive):
    """y = f + N(0, R). Then L = R^(−1/2) and e = L (y − f), exactly."""

    name, family, is_gaussian = "gaussian", Family.GAUSSIAN, True

    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        L, e = self.quadratic(f, y, R)
        scales = L if L.ndim == 2 else _diagonal(L)
        return scales.log() - (e.square() + math.log(2 * math.pi)) / 2

    def quadratic(self, f: Outputs, y: Outputs, R: Tensor) -> Quadratic:
        observed = ~y.isnan()
        error = torch.where(observed, y - f, 0)
        if len(R) == 1 or R.count_nonzero() <= len(R):
            whitening = observed * R.diagonal().rsqrt()
            return Quadratic(whitening, whitening * error)
        both = observed[:, :, None] & observed[:, None, :]
        padded = R * both + (~observed).diag_embed()
        whitening = inverse_factor(padded) * both
        return Quadratic(whitening, (whitening @ error[..., None])[..., 0])

    def online(self, f: Outputs, V: OutputCovariance, y: Outputs, R: Tensor) -> Quadratic:
        return self.quadratic(f, y, R)

    def predictive(self, f: Outputs, V: Tensor, R: Tensor, targets: Scaling) -> Predictive:
        return Normal(targets.undo(f), (_variances(V) + _diagonal(R)) * targets.scale.square())


class StudentT(Additive):
    """y = f + √R·t_ν. A row has the weight (ν + 1) / (ν + e²/R) (Lange, Little and Taylor 1989)."""

    # The name stands for ν = 4 in saved files, so another ν needs another name.
    name, family, shape = "student_t", Family.STUDENT, 4.0
    variance_factor = shape / (shape - 2)
    wording = NoiseWording(
        "Outliers aside, the noise has a scale of {std}.", columns=("Noise R", "Noise scale")
    )

    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        scale = R.diagonal().sqrt()
        return distributions.StudentT(f.new_tensor(self.shape), f, scale, False).log_prob(y)

    def quadratic(self, f: Outputs, y: Outputs, R: Tensor) -> Quadratic:
        return self._weighted(y - f, R.diagonal(), R.diagonal())

    def online(self, f: Outputs, V: OutputCovariance, y: Outputs, R: Tensor) -> Quadratic:
        # A large error is no outlier while the weights are still uncertain.
        return self._weighted(y - f, R.diagonal(), _diagonal(V + R))

    def _weighted(self, error: Outputs, noise: Tensor, expected: Tensor) -> Quadratic:
        weight = (self.shape + 1) / (self.shape + error.square() / expected)
        whitening = (weight / noise).sqrt().nan_to_num()
        return Quadratic(whitening, whitening * error.nan_to_num())

    def predictive(self, f: Outputs, V: Tensor, R: Tensor, targets: Scaling) -> Predictive:
        variance = _variances(V) + _diagonal(R) * self.variance_factor
        return Student(targets.undo(f), variance * targets.scale.square(), self.shape)


class CanonicalLink(ObservationModel):
    """An exponential family with the natural parameter f: L² = Var[y | f], L e = y − E[y | f]."""

    def variance(self, mean: Outputs) -> Outputs:
        return mean * (1 - mean)

    def curvature(self, mean: Outputs, y: Outputs) -> Outputs:
        return self.variance(mean)

    def quadratic(self, f: Outputs, y: Outputs, R: Tensor) -> Quadratic:
        mean = self.mean(f)
        root = self.curvature(mean, y).clamp(min=LEAST_CURVATURE).sqrt()
        return Quadratic(root * ~y.isnan(), ((y - mean) / root).nan_to_num())

    def noise(self, f: Outputs, R: Tensor) -> Tensor:
        if self.has_noise:
            return R
        # A vocabulary's classes share one entry.
        variances = self.variance(self.mean(f)).mean(0).view(len(R), -1).mean(1)
        return variances.clamp(min=1e-12).diag()


class Bernoulli(CanonicalLink):
    """f is a logit."""

    name, family, has_labels = "bernoulli", Family.BERNOULLI, True
    output_variance = 4.0
    corrected = "Pi"

    def mean(self, f: Outputs) -> Outputs:
        return f.sigmoid()

    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        return torch.nn.functional.logsigmoid(f) - (1 - y) * f

    def predictive(self, f: Outputs, V: Tensor, R: Tensor, targets: Scaling) -> Predictive:
        return LogitNormal(f, V, self.mean)

    def calibrate(self, held_out: HeldOut) -> Calibration:
        return held_out.best_for_classes(self.is_exclusive)

    def widened(self, usual: Predictive, calibration: Calibration, extra: Outputs) -> Predictive:
        """MacKay's (1992) moderation, for logits with that much more variance."""
        extra = extra.mean(1, keepdim=True) if self.is_exclusive else extra
        temperature = calibration.temperature * (1 + math.pi / 8 * extra).sqrt()
        return Tempered(usual, temperature, self.is_exclusive)


class Categorical(Bernoulli):
    """f holds a logit for each class, and y is one-hot."""

    name, family, is_exclusive = "categorical", Family.CATEGORICAL, True

    def mean(self, f: Outputs) -> Outputs:
        return f.softmax(-1)

    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        return f.log_softmax(-1) * y

    def quadratic(self, f: Outputs, y: Outputs, R: Tensor) -> Quadratic:
        p = self.mean(f)
        root = p.clamp(min=LEAST_CURVATURE).sqrt()
        # L = diag(√p)(I − 1p') gives L'L = diag(p) − pp'.
        L = (root * ~y.isnan())[..., None] * (identity_like(p) - p[:, None])
        return Quadratic(L, ((y - p) / root).nan_to_num())

    def score(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        return self.mean(f).neg_().add_(y).nan_to_num_()

    def random_score(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        p = self.mean(f)
        z = p.sqrt().copysign_(torch.rand_like(f).sub_(0.5)).mul_(~y[:, :1].isnan())
        return z.addcmul_(p, z.sum(1, keepdim=True), value=-1)  # L'ε, without forming L.

    def scored(self, y: Outputs) -> Outputs:
        return y > 0

    def contrast(self, jacobians: Tensor) -> Tensor:
        return jacobians - jacobians.mean(-2, keepdim=True)


class Poisson(CanonicalLink):
    """f is the log of the rate."""

    name, family, has_log_link, takes_variances = "poisson", Family.POISSON, True, True
    wording = NoiseWording(
        "Poisson noise would be {std} at the mean count.",
        "Where the counts clearly vary more than that, the intervals allow for it.",
    )

    def mean(self, f: Outputs) -> Outputs:
        return f.clamp(max=60).exp()

    def variance(self, mean: Outputs) -> Outputs:
        return mean

    def curvature(self, mean: Outputs, y: Outputs) -> Outputs:
        # Far below a large count, the true curvature would send the log-rate vastly too high.
        return mean.fmax((y - FEW_COUNTS) / LONGEST_RISE)

    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        return y * f - f.exp() - (y + 1).lgamma()

    def predictive(self, f: Outputs, V: Tensor, R: Tensor, targets: Scaling) -> Predictive:
        return Counts.of_log_rate(f, _variances(V))

    def noise_variance(self, R: Tensor, mean: Tensor) -> Tensor:
        return mean

    def check(self, y: Tensor, outputs: int | None) -> None:
        refuse((y < 0) | (y % 1 > 0), y, "y", "This likelihood takes counts: 0, 1, 2, ...", None)

    def working_response(self, y: Outputs) -> Outputs:
        return y.log1p()

    def calibrate(self, held_out: HeldOut) -> Calibration:
        return Calibration() if self.has_noise else held_out.best_dispersion()

    def with_moments(self, mean: Outputs, variance: Outputs) -> Predictive:
        return Overdispersed(mean, variance)


class NegativeBinomial(Poisson):
    """Counts with the mean m = exp(f) and the variance m + R·m²."""

    name, family, has_noise = "negative_binomial", Family.NEGATIVE_BINOMIAL, True
    wording = NoiseWording(
        "The noise is {std} at the mean count.",
        "A count with the mean m has the variance m + R·m², and the dispersion R is {R}.",
        ("Noise variance", "Noise standard deviation"),
    )

    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        return negative_binomial(f, R.diagonal().clamp(min=1e-7)).log_prob(y)

    def quadratic(self, f: Outputs, y: Outputs, R: Tensor) -> Quadratic:
        L, e = super().quadratic(f, y, R)
        root = (1 - self.noise_share(f, R)).clamp(min=1e-300).sqrt()
        return Quadratic(L * root, e * root)

    def noise_share(self, f: Outputs, R: Tensor) -> Outputs:
        return (f.clamp(max=30) + R.diagonal().log()).sigmoid()

    def predictive(self, f: Outputs, V: Tensor, R: Tensor, targets: Scaling) -> Predictive:
        return Counts.of_log_rate(f, _variances(V), _diagonal(R))

    def noise_variance(self, R: Tensor, mean: Tensor) -> Tensor:
        return mean + R * mean.square()

    def target_variances(self, y: Outputs) -> Tensor:
        return torch.ones_like(y[0])


def _variances(V: Tensor) -> Outputs:
    return _diagonal(V) if V.ndim == 3 else V


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)
