"""The distribution of a number about the members' mean, chosen by leave-one-out likelihood.

The members give only a mean and a variance. The shape scales that variance, adds skew and tails,
and keeps to zero and above where the targets do. It never moves the mean, but to take out a bias.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.distributions import Normal, Predictive, Student
from torchem.core.skewed import Hurdle, Overdispersed
from torchem.numerics.statistics import ranges_of
from torchem.weights.calibration import HeldOut
from torchem.weights.committee.features import is_constant

#: Each family's free values, with the mean and the standard deviation of their Gaussian priors.
#: The first is always the log of the factor on the variance.
SCALE = 0.0, 3.0
PRIORS = {
    # The log of the degrees of freedom less two, and the skew's inverse tanh.
    "student": (SCALE, (1.8, 0.7), (0.0, 0.25)),
    # The log of `tails` less one, and the line that gives the logit of `chance` from log(mean).
    "gamma": (SCALE, (0.5, 1.2), (0.0, 10.0), (1.0, 1.0)),
    "lognormal": (SCALE, (0.5, 1.2), (0.0, 10.0), (1.0, 1.0)),
    "counts": (SCALE,),
}
#: The nats by which another family must beat "student", whose mean alone may pass below zero.
CLEARLY = 2.0
#: The greatest logit of `chance`.
SURE = 20.0
#: For targets that never moved.
LEAST_LOG_SCALE = -25.0
MOST_ROWS = 5000


class Shape(NamedTuple):
    family: str
    #: The members' bias.
    shift: Float[Tensor, " outputs"]
    #: The family's free values, and those of "student" for `after` to fall back on.
    values: Float[Tensor, "values outputs"]
    signed: Float[Tensor, "values outputs"]
    #: The targets' mean, whether none was negative, and whether all were equal.
    level: Float[Tensor, " outputs"]
    is_bounded: bool
    is_constant: bool = False
    #: A further factor on the variance.
    widening: float = 1.0

    @classmethod
    def of(cls, held_out: HeldOut, is_multiplicative: bool) -> "Shape":
        """Targets that are better fitted in logs are taken to stay above zero, come what may."""
        y, counts = held_out.y.nan_to_num(), held_out.entry_counts
        mean, variance = held_out.predictive.mean, held_out.predictive.variance
        level, none = (counts * y).sum(0) / counts.sum(0), torch.zeros_like(y[0])
        is_bounded = bool((y >= 0).all() and (level > 0).all())
        if is_constant(held_out.y):
            usual = y.new_tensor(PRIORS["student"])[:, :1] + none
            narrow = torch.cat([none[None] + LEAST_LOG_SCALE, usual[1:]])
            return cls("student", none, narrow, usual, ranges_of(held_out.y)[0], False, True)
        rows = slice(None, None, len(y) // MOST_ROWS + 1)

        def fitted(family: str) -> tuple[float, Shape]:
            shape = cls(family, none, none, none, level, is_bounded)
            bias, score = held_out.under(Normal(shape._mean(mean, variance), variance)).bias()
            # Shrunk as by James and Stein, so that one wild target moves nothing.
            shape = shape._replace(shift=bias * (1 - 1 / score.square()).clamp(min=0))
            centres, stds = y.new_tensor(PRIORS[family]).T[..., None] + none
            if len(centres) > 3:  # Where no zero was seen, next to none is expected.
                centres[2] = ((y == 0) * counts).sum(0).eq(0) * SURE

            def objective(values: Tensor) -> Tensor:
                predictive = shape._replace(values=values).predictive(mean[rows], variance[rows])
                each = predictive.log_prob(y[rows]).where(counts[rows] > 0, 0) * counts[rows]
                return each.sum(0) - ((values - centres) / stds).square().sum(0) / 2

            values = _climbed(objective, centres)
            return float(objective(values).sum()), shape._replace(values=values)

        score, student = fitted("student")
        are_whole = bool((y == y.round()).all())
        # Zeros that recur have a probability, which a density could only mimic by a spike.
        has_zeros = is_bounded and bool((((y == 0) & (counts > 0)).sum(0) > 1).any())
        fits = [(-math.inf if has_zeros or is_multiplicative else score + CLEARLY, student)]
        if is_bounded:
            fits += map(fitted, ["gamma", "lognormal", *["counts"] * are_whole])
        return max(fits, key=lambda pair: pair[0])[1]._replace(signed=student.values)

    def moves(self, y: Tensor) -> Float[Tensor, "rows outputs"]:
        """How far targets lie from the level. Zero for a gap."""
        return (y.reshape(-1, len(self.level)).to(self.level) - self.level).abs().nan_to_num()

    def after(self, y: Tensor) -> "Shape":
        """Once `update` has seen these targets, perhaps the first to move or to be negative."""
        has_moved = self.is_constant and self.moves(y).any()
        if not (has_moved or (self.is_bounded and (y < 0).any())):
            return self
        return self._replace(
            family="student", values=self.signed, is_bounded=False, is_constant=False
        )

    def predictive(self, mean: Tensor, variance: Tensor, extra: Tensor | None = None) -> Predictive:
        """From the members' moments, and any `extra` variance that they know nothing of."""
        mean, values = self._mean(mean, variance), self.values
        variance = variance * (values[0].exp() * self.widening)
        variance = variance if extra is None else variance + extra
        if self.family == "student":
            degrees, skew = 2.5 + values[1].exp(), values[2].tanh()
            return Student(mean, variance, degrees, skew, self.is_bounded)
        if self.family == "counts":
            return Overdispersed(mean, variance)
        chance = (values[2] + values[3] * (mean / self.level).log()).clamp(-12, SURE).sigmoid()
        return Hurdle(mean, variance, chance, 1 + values[1].exp(), self.family == "gamma")

    def _mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        if self.family == "student":
            return mean + self.shift
        # An additive member's mean may pass below zero, so it is bent away from there.
        bend = (variance / 25).minimum(self.level.square() / 100)
        positive = ((mean + (mean.square() + bend).sqrt()) / 2).maximum(1e-9 * self.level)
        return positive * (self.level / (self.level - self.shift).maximum(self.level / 10))


def _climbed(objective: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """A compass search for each output's column at once. A value's step grows while it gains."""
    best, steps = objective(values).nan_to_num(-math.inf), torch.full_like(values, 0.5)
    for _ in range(16):
        for at in range(len(values)):
            tried = values.clone()
            tried[at] += steps[at]
            scores = objective(tried)
            gains = scores > best
            values, best = tried.where(gains, values), scores.where(gains, best)
            steps[at] *= torch.where(gains, 1.6, -0.6)
    return values
