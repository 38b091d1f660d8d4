"""Predictive distributions, one for each entry of each row.

`torch.distributions` does the work where it can. It has no quantiles of Student's t, of counts or
of a mixture, so those come from SciPy or from bisection.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, cached_property

import torch
from jaxtyping import Float
from torch import Tensor, distributions
from torch.distributions import Distribution

from torchem.numerics.gaussian import square_root

Entries = Float[Tensor, "rows outputs"]

#: The points that stand for a Gaussian over logits, and over the outputs of any other likelihood.
_LOGIT_POINTS, _POINTS = 256, 64
_DRAWS, _DRAW_NUMBERS = 4096, 2**22
_SEEDING = threading.Lock()


class Predictive(ABC):
    mean: Entries
    variance: Entries
    #: Whether its values are whole numbers.
    is_discrete = False

    @abstractmethod
    def log_prob(self, y: Entries) -> Entries: ...

    @abstractmethod
    def cdf(self, values: Entries) -> Entries: ...

    def icdf(self, probabilities: Tensor) -> Tensor:
        """For one probability, or for any number of them for each entry along a first axis."""
        raise NotImplementedError

    def quantile(self, probability: float) -> Entries:
        return self.icdf(self.mean.new_tensor(probability))

    def draw(self, uniforms: Float[Tensor, "2 draws rows outputs"]) -> Tensor:
        """Random entries from uniform numbers, whose second set is for a mixture's choice."""
        return self.icdf(uniforms[0])


class Normal(Predictive):
    def __init__(self, mean: Entries, variance: Entries) -> None:
        self.mean, self.variance = mean, variance

    @cached_property
    def _torch(self) -> distributions.Normal:
        return distributions.Normal(self.mean, self.variance.sqrt(), validate_args=False)

    def log_prob(self, y: Entries) -> Entries:
        return self._torch.log_prob(y)

    def cdf(self, values: Entries) -> Entries:
        return self._torch.cdf(values)

    def icdf(self, probabilities: Tensor) -> Tensor:
        # torch's own goes through 2p − 1, which loses the far lower tail.
        return self.mean + torch.special.ndtri(probabilities) * self._torch.scale


class Student(Predictive):
    """Student's t, skewed as by Hansen (1994): its halves are stretched by 1 − skew and 1 + skew.

    With `is_bounded`, what lies below zero is moved to zero wherever the mean is positive.
    """

    def __init__(
        self,
        mean: Entries,
        variance: Entries,
        degrees: Tensor | float,
        skew: Tensor | float = 0.0,
        is_bounded: bool = False,
    ) -> None:
        self.mean, self.variance = mean, variance
        self._degrees, self._skew, self._is_bounded = degrees, skew, is_bounded

    @cached_property
    def _standard(self) -> distributions.StudentT:
        degrees = torch.as_tensor(self._degrees, dtype=self.mean.dtype, device=self.mean.device)
        return distributions.StudentT(degrees, validate_args=False)

    @cached_property
    def _mode_and_scale(self) -> tuple[Tensor, Tensor]:
        nu, skew = self._standard.df, self._skew
        offset = 4 * skew * self._standard.log_prob(0 * nu).exp() * nu / (nu - 1)
        scale = (self.variance / ((1 + 3 * skew**2) * nu / (nu - 2) - offset**2)).sqrt()
        return self.mean - offset * scale, scale

    def _stretch(self, is_lower: Tensor) -> Tensor:
        return 1 + self._skew * (1 - 2 * is_lower.to(self.mean.dtype))

    def _standardised(self, values: Entries) -> Tensor:
        mode, scale = self._mode_and_scale
        return (values - mode) / (scale * self._stretch(values < mode))

    @property
    def _least(self) -> Entries:
        return torch.zeros_like(self.mean).where((self.mean > 0) & self._is_bounded, -math.inf)

    def log_prob(self, y: Entries) -> Entries:
        return self._standard.log_prob(self._standardised(y)) - self._mode_and_scale[1].log()

    def cdf(self, values: Entries) -> Entries:
        t = self._standardised(values)
        tail = self._stretch(t < 0) * _scipy("t", "sf", t.abs(), self._degrees)
        return tail.where(t < 0, 1 - tail) * (values >= self._least)

    def icdf(self, probabilities: Tensor) -> Tensor:
        mode, scale = self._mode_and_scale
        is_lower = probabilities < (1 - self._skew) / 2
        stretch = self._stretch(is_lower)
        tail = probabilities.where(is_lower, 1 - probabilities) / stretch
        t = stretch * _scipy("t", "ppf", tail, self._degrees)
        return (mode + scale * t.where(is_lower, -t)).maximum(self._least)


def negative_binomial(log_mean: Tensor, dispersion: Tensor) -> distributions.NegativeBinomial:
    """Counts with the mean m and the variance m + dispersion · m²."""
    logits = log_mean + dispersion.log()
    return distributions.NegativeBinomial(1 / dispersion, logits=logits, validate_args=False)


class Counts(Predictive):
    """Negative binomial, with the variance mean + dispersion · mean²."""

    is_discrete = True
    #: Whether a fraction has a density between those of the counts beside it, in place of none.
    _takes_fractions = False

    def __init__(self, mean: Entries, dispersion: Entries) -> None:
        self.mean, self._dispersion = mean, dispersion
        self.variance = mean + mean.square() * dispersion

    @staticmethod
    def of_log_rate(mean: Entries, variance: Entries, dispersion: Tensor | float = 0.0) -> "Counts":
        """With the moments of counts whose log-rate is Gaussian.

        Where no count was seen, the log-rate is uncertain only towards smaller rates. So beyond a
        variance of 1 the moments grow only as those of a gamma-distributed rate do.
        """
        within = variance.clamp(1e-9, 1)
        excess = within.expm1() * variance.clamp(1, 10) * (1 + dispersion)
        return Counts((mean.clamp(-60, 30) + within / 2).exp(), excess + dispersion)

    @staticmethod
    def dispersed(counts: Predictive, dispersion: Tensor) -> "Counts":
        """With the mean m of these counts, and their variance raised by dispersion · m²."""
        excess = (counts.variance - counts.mean) / counts.mean.square()
        return Counts(counts.mean, excess.clamp(min=1e-9) + dispersion)

    @cached_property
    def _shape(self) -> tuple[Tensor, Tensor]:
        """SciPy's number of successes, and the chance of one."""
        return 1 / self._dispersion, (self.mean / self.variance).clamp(max=1 - 1e-16)

    def log_prob(self, y: Entries) -> Entries:
        is_impossible = (y < 0) if self._takes_fractions else (y < 0) | (y % 1 > 0)
        counts = negative_binomial(self.mean.log(), self._dispersion)
        return counts.log_prob(y).masked_fill(is_impossible, -math.inf)

    def cdf(self, values: Entries) -> Entries:
        return _scipy("nbinom", "cdf", values, *self._shape)

    def icdf(self, probabilities: Tensor) -> Tensor:
        return _scipy("nbinom", "ppf", probabilities, *self._shape)


class Compound(Predictive):
    """∫ p(y | g) N(g; f, V) dg for any p, as a mixture over evenly spread points g. No V is V = 0.

    What p has no formula for, such as its distribution function, comes from seeded draws.
    """

    def __init__(
        self, f: Entries, V: Tensor | None, given: Callable[[Tensor], Distribution]
    ) -> None:
        self._points = f[None] if V is None else even_points(f, V, _POINTS).transpose(0, 1)
        self._given = given(self._points.flatten(0, 1))
        self._given._validate_args = False  # Outside the support the density is zero, no error.
        means = variances = f.new_full((1, 1, 1), math.nan)
        with suppress(NotImplementedError):
            self.is_discrete = self._given.support.is_discrete  # type: ignore[union-attr]
        has_formula = False
        with suppress(NotImplementedError):
            means, has_formula = self._by_point(self._given.mean), True
            variances = self._by_point(self._given.variance)
        self.mean, self.variance = means.mean(0), variances.mean(0) + means.var(0, correction=0)
        if not self.variance.isfinite().all():
            # A distribution that says it has no mean, as Cauchy's does, gives its median.
            guess = self.icdf(f.new_tensor(0.5)) if has_formula else self._sampled.mean
            self.mean = self.mean.where(self.mean.isfinite(), guess)
            self.variance = self.variance.where(self.variance.isfinite(), self._sampled.variance)

    def _by_point(self, values: Tensor) -> Float[Tensor, "points rows targets"]:
        return values.reshape(*self._points.shape[:2], -1).double()

    def _for_each_point(self, values: Entries) -> Tensor:
        shape = self._given.batch_shape + self._given.event_shape
        return values.expand(len(self._points), -1, -1).reshape(shape)

    @cached_property
    def _sampled(self) -> "Sampled":
        """Fewer draws for very many rows, so that they fit in memory."""
        points, rows, _ = self._points.shape
        each = max(1, min(_DRAWS, 8 * _DRAW_NUMBERS // rows) // max(points, 16))
        draws = drawn(self._given, each).reshape(each * points, rows, -1).double()
        return Sampled(draws.transpose(0, 1))

    def log_prob(self, y: Entries) -> Entries:
        example, repeats = drawn(self._given).double(), self._for_each_point(y)
        inside = ~repeats.isnan()
        with suppress(NotImplementedError):
            allowed = self._given.support.check(repeats)  # type: ignore[union-attr]
            inside = allowed.reshape(*allowed.shape, *[1] * (repeats.ndim - allowed.ndim))
        each = self._by_point(self._given.log_prob(repeats.where(inside, example)))
        each = each.where(self._by_point(inside)[..., : each.shape[2]].bool(), -math.inf)
        # The targets of one event share its density evenly.
        joint = (each.logsumexp(0) - math.log(len(each))) * (each.shape[2] / y.shape[1])
        return joint.expand_as(y).where(~y.isnan(), math.nan)

    def cdf(self, values: Entries) -> Entries:
        with suppress(NotImplementedError, ValueError):
            below = self._by_point(self._given.cdf(self._for_each_point(values))).mean(0)
            return below.where(~below.isnan(), (values > self.mean).double()).clamp(0, 1)
        return self._sampled.cdf(values)

    def icdf(self, probabilities: Tensor) -> Tensor:
        return self._sampled.icdf(probabilities)

    def quantile(self, probability: float) -> Entries:
        try:
            self._given.cdf(drawn(self._given))
        except NotImplementedError:
            return super().quantile(probability)
        odds, std = math.sqrt(probability / (1 - probability)), self.variance.sqrt()
        # Cantelli's inequality brackets the quantile.
        return bisected(self.cdf, probability, self.mean - std / odds, self.mean + std * odds, 22)


def drawn(given: Distribution, *draws: int) -> Tensor:
    """The same at every call, and without moving the user's random generator."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with _SEEDING, torch.random.fork_rng(devices=devices):
        for generator in (
            torch.default_generator,
            *(torch.cuda.default_generators[at] for at in devices),
        ):
            generator.manual_seed(0)
        return given.sample(draws)


def bisected(
    cdf: Callable[[Tensor], Tensor],
    probability: Tensor | float,
    low: Tensor,
    high: Tensor,
    steps: int,
) -> Tensor:
    """Where each entry of a rising function reaches `probability`. It may rise in steps."""
    for _ in range(steps):
        middle = (low + high) / 2
        below = cdf(middle) < probability
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return high


class Outcomes(Predictive):
    """Of 0 or 1. `cdf` and `quantile` describe the probability: the outcome's would say nothing."""

    def _take(self, probabilities: Entries) -> None:
        # Certainty would make one surprise cost an infinite log-loss.
        self.mean = probabilities.clamp(1e-12, 1 - 1e-12)
        self.variance = self.mean * (1 - self.mean)

    def log_prob(self, y: Entries) -> Entries:
        return y * self.mean.log() + (1 - y) * (-self.mean).log1p()

    def draw(self, uniforms: Tensor) -> Tensor:
        return (uniforms[0] < self.mean).double()


class Tempered(Outcomes):
    """Other probabilities, with their logits divided by a temperature (Guo et al. 2017)."""

    def __init__(
        self, predictive: Predictive, temperature: Tensor | float, exclusive: bool
    ) -> None:
        self._predictive, self._temperature = predictive, temperature
        logits = (predictive.mean.log() if exclusive else predictive.mean.logit()) / temperature
        self._take(logits.softmax(1) if exclusive else logits.sigmoid())
        # Each class's quantiles move with its mean, whatever the other classes do.
        self._shift = self.mean.logit() - predictive.mean.logit() / temperature

    def cdf(self, values: Entries) -> Entries:
        return self._predictive.cdf(((values.logit() - self._shift) * self._temperature).sigmoid())

    def quantile(self, probability: float) -> Entries:
        return (
            self._predictive.quantile(probability).logit() / self._temperature + self._shift
        ).sigmoid()


def moderating(variances: Tensor, moderation: float | None) -> Tensor:
    """1 / √(1 + κ v), the factor on a logit of variance v (MacKay 1992)."""
    return (1 + (moderation or 0) * variances).rsqrt()


class Moderated(Outcomes):
    """link(f / (T √(1 + κ v))): MacKay's (1992) moderated outputs, at the temperature T.

    Exclusive classes share one variance v for each row, so the likeliest class stays that of f. A
    probability's log-odds are taken as Gaussian, with the variance v on the same scale.
    """

    def __init__(
        self,
        logits: Entries,
        variances: Tensor,
        moderation: float,
        temperature: float,
        exclusive: bool,
    ) -> None:
        scale = moderating(variances, moderation) / temperature
        self._take((logits * scale).softmax(1) if exclusive else (logits * scale).sigmoid())
        self._std = (variances.sqrt() * scale).clamp(min=1e-12)

    def cdf(self, values: Entries) -> Entries:
        return torch.special.ndtr((values.logit() - self.mean.logit()) / self._std)

    def icdf(self, probabilities: Tensor) -> Tensor:
        return (self.mean.logit() + torch.special.ndtri(probabilities) * self._std).sigmoid()


class LogitNormal(Outcomes):
    """The probabilities are `link` of Gaussian logits."""

    def __init__(
        self,
        logits: Entries,
        covariance: Float[Tensor, "rows outputs outputs"],
        link: Callable[[Tensor], Tensor],
    ) -> None:
        self._logits, self._link = logits, link
        self._root = square_root(covariance).mT
        length = max(1, _DRAW_NUMBERS // (_LOGIT_POINTS * logits.shape[1]))
        self._parts = [slice(start, start + length) for start in range(0, len(logits), length)]
        self._take(self._over_draws(lambda draws, _: draws.mean(1)))

    def _over_draws(self, summary: Callable[[Tensor, slice], Tensor]) -> Entries:
        normals = even_normals(self._logits.shape[1], _LOGIT_POINTS).to(self._logits)
        logits = (self._logits[rows, None] + normals @ self._root[rows] for rows in self._parts)
        return torch.cat(
            [summary(self._link(part), rows) for part, rows in zip(logits, self._parts)]
        )

    def cdf(self, values: Entries) -> Entries:
        return self._over_draws(lambda draws, rows: (draws <= values[rows, None]).double().mean(1))

    def quantile(self, probability: float) -> Entries:
        return self._over_draws(lambda draws, _: draws.quantile(probability, dim=1))


@cache
def even_normals(size: int, draws: int) -> Float[Tensor, "draws size"]:
    """The same evenly spread draws every time, so that predictions repeat."""
    with torch.device("cpu"), torch.inference_mode(False):
        half = torch.quasirandom.SobolEngine(size, True, seed=0).draw(draws // 2).double()
        # Each coordinate takes the exact quantiles, in the order that the Sobol points give.
        normals = torch.special.ndtri((half.argsort(0).argsort(0).double() + 0.25) / len(half))
    return torch.cat([normals, -normals])


def even_points(f: Entries, V: Tensor, count: int) -> Float[Tensor, "rows count outputs"]:
    """They stand for N(f, V)."""
    return f[:, None] + even_normals(f.shape[1], count).to(f) @ square_root(V).mT


class Sampled(Normal):
    """Known by its draws. Only the density is that of a Gaussian with their moments."""

    def __init__(self, draws: Float[Tensor, "rows draws outputs"]) -> None:
        super().__init__(draws.mean(1), draws.var(1))
        self._sorted = draws.permute(0, 2, 1).contiguous().sort().values

    def cdf(self, values: Entries) -> Entries:
        values = values.to(self._sorted).expand_as(self.mean)[..., None].contiguous()
        counts = torch.searchsorted(self._sorted, values, right=True)[..., 0]
        return counts.double() / self._sorted.shape[2]

    def icdf(self, probabilities: Tensor) -> Tensor:
        draws = self._sorted.permute(2, 0, 1)
        places = (probabilities * len(draws)).long().clamp(max=len(draws) - 1)
        return draws.gather(0, places) if places.ndim else draws[places]

    def quantile(self, probability: float) -> Entries:
        return self._sorted[..., round(probability * (self._sorted.shape[2] - 1))]


class Mixture(Predictive):
    def __init__(
        self, predictives: Sequence[Predictive], weights: Float[Tensor, "members rows"]
    ) -> None:
        self.predictives, self._weights = predictives, weights[..., None]
        self.mean = self._mixed(part.mean for part in predictives)
        self.is_discrete = predictives[0].is_discrete

    def _mixed(self, values: Iterable[Entries]) -> Entries:
        pairs = zip(self._weights, values, strict=True)
        return torch.stack([share * value for share, value in pairs]).sum(0)

    @cached_property
    def variance(self) -> Entries:  # type: ignore[override]
        parts = self.predictives
        return self._mixed(part.variance + (part.mean - self.mean).square() for part in parts)

    def log_prob(self, y: Entries) -> Entries:
        each = torch.stack([predictive.log_prob(y) for predictive in self.predictives])
        return (each + self._weights.log()).logsumexp(0)

    def cdf(self, values: Entries) -> Entries:
        return self._mixed(part.cdf(values) for part in self.predictives)

    def quantile(self, probability: float) -> Entries:
        low, high = torch.stack(
            [predictive.quantile(probability) for predictive in self.predictives]
        ).aminmax(dim=0)
        values = bisected(self.cdf, probability, low, high, 60)
        return values.round() if self.is_discrete else values

    def draw(self, uniforms: Tensor) -> Tensor:
        # One member for each row. What is left of that choice serves a mixture within it.
        ends, choice = self._weights.cumsum(0)[:, None], uniforms[1, ..., :1]
        chosen = (choice > ends[:-1]).sum(0, keepdim=True)
        inner = torch.stack([uniforms[0], (uniforms[1] * 1e6).frac()])
        each = torch.stack([predictive.draw(inner) for predictive in self.predictives])
        return each.gather(0, chosen.expand(1, *each.shape[1:]))[0]


class Placed(Predictive):
    """Distributions that each cover some rows, the later over the earlier. Others are NaN."""

    def __init__(
        self, predictives: Sequence[Predictive], places: Sequence[Tensor], rows: int
    ) -> None:
        self._parts, self._rows = list(zip(predictives, places, strict=True)), rows
        self.is_discrete = predictives[0].is_discrete
        self.mean = self.gathered([predictive.mean for predictive in predictives])
        self.variance = self.gathered([predictive.variance for predictive in predictives])

    def gathered(self, parts: Sequence[Tensor]) -> Tensor:
        blank = math.nan if parts[0].is_floating_point() else 0
        whole = parts[0].new_full((self._rows, *parts[0].shape[1:]), blank)
        for part, (_, places) in zip(parts, self._parts, strict=True):
            whole[places] = part.to(whole)
        return whole

    def log_prob(self, y: Entries) -> Entries:
        return self.gathered([predictive.log_prob(y[places]) for predictive, places in self._parts])

    def cdf(self, values: Entries) -> Entries:
        return self.gathered([predictive.cdf(values[places]) for predictive, places in self._parts])

    def quantile(self, probability: float) -> Entries:
        return self.gathered([predictive.quantile(probability) for predictive, _ in self._parts])

    def draw(self, uniforms: Tensor) -> Tensor:
        parts = [
            predictive.draw(uniforms[:, :, places]).transpose(0, 1)
            for predictive, places in self._parts
        ]
        return self.gathered(parts).transpose(0, 1)


def overlaid(whole: Predictive, parts: Sequence[tuple[Predictive, Tensor]]) -> Predictive:
    """With these distributions at their places."""
    each, places = zip((whole, torch.arange(len(whole.mean), device="cpu")), *parts, strict=True)
    return Placed(each, places, len(whole.mean))


def _scipy(family: str, function: str, first: Tensor, *shape: Tensor | float) -> Tensor:
    from scipy import stats  # Slow to import, and Gaussian predictions do not need it.

    arrays = [part.cpu().numpy() if isinstance(part, Tensor) else part for part in (first, *shape)]
    result = getattr(getattr(stats, family), function)(*arrays)
    return torch.as_tensor(result, dtype=torch.float64, device=first.device)
