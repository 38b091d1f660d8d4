"""Calibration of intervals and probabilities on leave-one-out predictions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.core.distributions import Counts, Normal, Predictive, Student, Tempered, moderating

#: The tails that are tried. A weak prior on their log keeps few rows from choosing an extreme.
DEGREES, USUAL_DEGREES, DEGREES_PRIOR = (3, 4, 5, 6, 8, 12, 20, 50), 6, 8.0
#: Likewise for the log of a temperature.
TEMPERATURE_PRIOR = 2.0
#: The κ that are tried. π/8 makes the probit approximation; a Laplace posterior is often too wide.
MODERATIONS = [math.pi / 8 * factor for factor in (0.01, 0.1, 0.3, 1.0)]
#: Leave-one-out errors of a linearised network are too small: the log of the scale is raised by
#: this much times its effective number of nonlinear weights per row.
OPTIMISM = 0.5
#: The gain in leave-one-out log-likelihood, in nats, for which a single model is corrected.
CLEARLY = 3.0
#: The dispersions of counts that are tried.
DISPERSIONS = [0.0, *(2 ** (power / 2) for power in range(-28, 8))]


class Calibration(NamedTuple):
    #: Each output's factor on the variance.
    scale: Tensor | None = None
    #: Of Student's t, which then takes the place of the distribution's own shape.
    degrees: float | None = None
    temperature: float = 1.0
    #: κ of `Moderated`, which then takes the place of the classes' own distribution.
    moderation: float | None = None
    #: For each output, of counts that vary more than Poisson's.
    dispersion: Tensor | None = None

    def apply(self, predictive: Predictive, exclusive: bool = False) -> Predictive:
        if self.temperature != 1:
            return Tempered(predictive, self.temperature, exclusive)
        if self.dispersion is not None:
            return Counts.dispersed(predictive, self.dispersion.to(predictive.mean))
        if self.scale is None:
            return predictive
        return self.predictive(predictive.mean, predictive.variance * self.scale)

    def predictive(self, mean: Tensor, variance: Tensor) -> Predictive:
        return Student(mean, variance, self.degrees) if self.degrees else Normal(mean, variance)

    def widened(self, flexibility: float) -> "Calibration":
        """For the `OPTIMISM` of a network with this many effective nonlinear weights per row."""
        scale = torch.ones((), dtype=torch.float64, device="cpu")
        scale = scale if self.scale is None else self.scale
        return self._replace(scale=scale * math.exp(2 * OPTIMISM * flexibility))


class HeldOut:
    """Predictions of rows that were not learned, with their targets."""

    def __init__(self, predictive: Predictive, y: Tensor, entry_counts: Tensor) -> None:
        self.predictive, self.y = predictive, y
        #: How many observations each entry stands for; zero for one that is not scored.
        self.entry_counts = entry_counts

    def under(self, predictive: Predictive) -> "HeldOut":
        return HeldOut(predictive, self.y, self.entry_counts)

    def log_probs(self) -> Tensor:
        """Of each row."""
        return self.predictive.log_prob(self.y.nan_to_num()).where(self.entry_counts > 0, 0).sum(1)

    def total(self, calibration: Calibration) -> float:
        """The log-likelihood of numbers under a calibration."""
        calibrated = self.under(calibration.apply(self.predictive))
        return float(calibrated.log_probs() @ self.entry_counts.amax(1))

    @property
    def squares(self) -> Tensor:
        return ((self.y - self.predictive.mean).square() / self.predictive.variance).nan_to_num()

    def bias(self) -> tuple[Tensor, Tensor]:
        """Each output's mean error, and that over its standard error."""
        errors, count = (self.y - self.predictive.mean).nan_to_num(), self.entry_counts.sum(0)
        mean = (self.entry_counts * errors).sum(0) / count
        variance = (self.entry_counts * (errors - mean).square()).sum(0) / count
        return mean, (mean / (variance / count).sqrt()).nan_to_num()

    def with_tails(self, degrees: float) -> Calibration:
        """The most likely scale s under these tails, by EM (Lange, Little and Taylor 1989).

        s ← mean(w z²), with w = (ν + 1) / (ν + z²/s) and z the standardised errors.
        """
        squares, count = self.squares, self.entry_counts.sum(0)
        scale = (self.entry_counts * squares).sum(0) / count
        for _ in range(20):
            shares = (degrees + 1) / (degrees + squares / scale.clamp(min=1e-300))
            scale = (self.entry_counts * shares * squares).sum(0) / count
        return Calibration((scale * degrees / (degrees - 2)).clamp(min=1e-6), degrees)

    def best_scale_and_tails(self) -> Calibration:
        def objective(tried: Calibration) -> float:
            prior = DEGREES_PRIOR * math.log((tried.degrees or 0) / USUAL_DEGREES) ** 2
            return self.total(tried) - prior

        return max(map(self.with_tails, DEGREES), key=objective)

    def best_for_classes(self, exclusive: bool) -> Calibration:
        """Of probabilities alone, only the temperature can change."""
        logits = self.predictive.mean.log() if exclusive else self.predictive.mean.logit()
        best = best_moderation(logits, None, self.y, self.entry_counts.amax(1), exclusive)
        return Calibration(temperature=best.temperature)

    def best_dispersion(self) -> Calibration:
        """Of the negative binomial, for each output whose counts clearly call for one."""
        tried, y = self.y.new_tensor(DISPERSIONS), self.y.nan_to_num()
        each = (Counts.dispersed(self.predictive, value).log_prob(y) for value in tried)
        totals = torch.stack([(scores * self.entry_counts).nansum(0) for scores in each])
        best = tried[totals.argmax(0)] * (totals.amax(0) > totals[0] + CLEARLY)
        return Calibration(dispersion=best if best.any() else None)


def leading_class(f: Tensor, leader: Tensor | None = None) -> Tensor:
    """d, with d'f the change of the leading class's log-odds against all the others."""
    if leader is None:
        leader = f.argmax(1, keepdim=True) == torch.arange(f.shape[1], device=f.device)
    return leader.to(f) - f.masked_fill(leader, -torch.inf).softmax(1)


def logit_variances(f: Tensor, V: Tensor, exclusive: bool = True) -> Tensor:
    """For `Moderated` classes, from the logits' covariances if those are given."""
    if V.ndim == 2:
        return V
    if not exclusive:
        return V.diagonal(dim1=1, dim2=2)
    direction = leading_class(f)
    return torch.einsum("ti,tij,tj->t", direction, V, direction).clamp(min=0)[:, None]


def best_moderation(
    f: Tensor, variances: Tensor | None, y: Tensor, counts: Tensor, exclusive: bool
) -> Calibration:
    """The κ and the temperature under which these labels are likeliest. No variances, no κ."""
    # Each yes-or-no target is a choice between two classes.
    weights = ~y[:, : 1 if exclusive else None].isnan() * counts[:, None]
    y = y[:, None] if exclusive else torch.stack([1 - y, y], 2)
    # Targets are smoothed as by Platt (1999): n rows cannot show an error rate much below 1/n.
    smoothing, fits = 0.5 / (float(weights.sum()) + 1), []
    f = f[:, None] if exclusive else torch.stack([0 * f, f], 2)
    labelled = torch.linalg.vecdot(f, y).nan_to_num().lerp(f.mean(2), smoothing)
    for moderation in [0.0] if variances is None else MODERATIONS:
        scale = f.new_ones(()) if variances is None else moderating(variances, moderation)
        scale, inverse = scale.expand_as(labelled), 1.0
        # Newton's method in 1/T, in which the log-likelihood is concave.
        for _ in range(20):
            terms = (f * (inverse * scale)[..., None]).softmax(2).mul_(f)
            mean = terms.sum(2)
            variance = terms.mul_(f).sum(2) - mean.square()
            slope = float((weights * scale * (labelled - mean)).sum())
            slope -= 2 * TEMPERATURE_PRIOR * math.log(inverse) / inverse
            curvature = float((weights * scale.square() * variance).sum())
            curvature += 2 * TEMPERATURE_PRIOR / inverse**2
            step = min(max(slope / curvature, -inverse / 2), inverse)
            inverse += step
            if abs(step) < 1e-3 * inverse:
                break
        normalisers = (f * (inverse * scale)[..., None]).logsumexp(2)
        total = float((weights * (inverse * scale * labelled - normalisers)).sum())
        fits.append((total - TEMPERATURE_PRIOR * math.log(inverse) ** 2, moderation, 1 / inverse))
    _, moderation, temperature = max(fits)
    return Calibration(temperature=temperature, moderation=moderation)
