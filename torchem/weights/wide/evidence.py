"""The hidden layer, the noise and the drift under which the points are likeliest (MacKay 1992).

With the hidden units' values Φ, the standardised targets are

    y ~ N(0, K),   K = ΦΦ' + r·I.

Under drift the units also take the row's time, which carries a trend on where a random walk of the
weights would lag. Log-normal priors steady the scales when points are few. A drift or a jump is
kept only if it raises the log-posterior by more than chance would.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchem.weights.wide.marginal import log_marginal
from torchem.weights.wide.network import Layer

#: The median and the log's standard deviation of each prior. The length's median is for one input,
#: and grows with the root of their number (Hvarfner, Hellsten and Nardi 2024).
LENGTH, HEIGHT = (0.3, 1.0), (1.0, 1.0)
SLOPE, JUMP = (50.0, 1.5), (0.5, 1.0)
#: The noise's prior is an even mixture: of a simulation, which has next to none, and an experiment.
NOISES = (1e-5, 4.0), (0.1, 1.5)
FIRST_NOISES, LEAST_NOISE = (1e-3, 0.2), 1e-7
#: In nats, what a drift must gain, and a jump beyond one for each input. A jump is the best of
#: thousands of places, so noise alone gains several.
DRIFT_COST, JUMP_COST = 2.0, 6.0
MOST_JUMPS, _STEPS = 3, 40
#: For more points the units' limit is far cheaper than they are, and they take only the last steps.
#: That is enough if they then do as well as the limit, within this many nats for each point.
_FEW_POINTS, _LAST_STEPS, _SLACK = 100, 6, 0.6


class Hyperparameters(NamedTuple):
    layer: Layer
    log_noise: Tensor
    #: Each point's variance of the noise, if those are known.
    known: Tensor | None
    in_limit: bool = False

    @classmethod
    def starts(cls, z: Tensor, drift: bool, known: Tensor | None) -> list["Hyperparameters"]:
        """For a function that stays and perhaps one that drifts, under little noise and much."""
        inputs = z.shape[1] - 1
        lengths = z.new_full((inputs + 1,), math.log(LENGTH[0] * inputs**0.5))
        rest = z.new_zeros(()), z.new_zeros(0, inputs + 3)
        return [
            cls(Layer(used, *rest), z.new_tensor(math.log(noise)), known)
            for used in (lengths[:-1], lengths)[: 1 + drift]
            for noise in FIRST_NOISES[: 2 if known is None else 1]
        ]

    @property
    def noise(self) -> Tensor:
        return (self.log_noise.exp() if self.known is None else self.known) + LEAST_NOISE

    def covariance(self, z: Tensor) -> Tensor:
        products = self.layer.limit(z) if self.in_limit else (units := self.layer(z)) @ units.T
        return products + self.noise * torch.eye(len(z), dtype=z.dtype, device=z.device)

    def log_prior(self) -> Tensor:
        lengths, height, jumps = self.layer
        inputs = jumps.shape[1] - 3
        logs = lengths - math.log(inputs) / 2, height, jumps[:, -2], jumps[:, -1]
        pairs = zip(logs, (LENGTH, HEIGHT, SLOPE, JUMP), strict=True)
        scores = torch.cat(
            [(log.flatten() - math.log(median)) / std for log, (median, std) in pairs]
        )
        costs = DRIFT_COST * (len(lengths) - inputs) + (JUMP_COST + inputs) * len(jumps)
        noises = [
            -((self.log_noise - math.log(median)) / std).square() / 2 - math.log(std)
            for median, std in NOISES
        ]
        return torch.logaddexp(*noises) - scores.square().sum() / 2 - costs


def likeliest(z: Tensor, y: Tensor, drift: bool, known: Tensor | None) -> Hyperparameters:
    """For inputs in the unit box with the time as their last, and standardised targets."""
    starts = Hyperparameters.starts(z, drift, known)
    if len(z) > _FEW_POINTS:
        value, best = _searched([start._replace(in_limit=True) for start in starts], z, y)
        of_units, best = _climbed(best._replace(in_limit=False), z, y, _LAST_STEPS)
        if of_units > value - _SLACK * len(z):
            return best
    return _searched(starts, z, y)[1]


def _searched(starts: list[Hyperparameters], z: Tensor, y: Tensor) -> tuple[float, Hyperparameters]:
    climbs = [_climbed(start, z, y) for start in starts]
    (value, best), first = max(zip(climbs, starts, strict=True), key=lambda pair: pair[0][0])
    for _ in range(min(MOST_JUMPS, len(z) // 4)):
        # The smooth units have bent to imitate any jump, so they start afresh.
        start = first._replace(layer=first.layer._replace(jumps=best.layer.jumps))
        higher, climbed = _climbed(_with_jump(start, z, y), z, y)
        if higher <= value:
            break
        value, best = higher, climbed
    return value, best


def _with_jump(known: Hyperparameters, z: Tensor, y: Tensor) -> Hyperparameters:
    """The step u with the largest (u'K⁻¹y)² / u'K⁻¹u (Tipping and Faul 2003)."""
    inverse, inputs = torch.linalg.inv(known.covariance(z)), z.shape[1] - 1
    random = torch.Generator().manual_seed(0)
    oblique = torch.randn(64, inputs, generator=random, dtype=z.dtype, device="cpu").to(z)
    directions = torch.cat([torch.eye(inputs).to(z), torch.nn.functional.normalize(oblique, dim=1)])
    candidates = []
    for direction in directions:
        along, order = ((z[:, :-1] - 0.5) @ direction).sort()
        fit = (inverse @ y)[order].cumsum(0)
        size = inverse[order][:, order].cumsum(0).cumsum(1).diagonal()
        gains = (fit.square() / (size + 1))[:-1] * (along.diff() > 0)
        at = int(gains.argmax())
        candidates.append((float(gains[at]), direction, float(along[at : at + 2].mean())))
    _, direction, offset = max(candidates, key=lambda candidate: candidate[0])
    jump = torch.cat([direction, z.new_tensor([offset, math.log(SLOPE[0]), math.log(JUMP[0])])])
    return known._replace(
        layer=known.layer._replace(jumps=torch.cat([known.layer.jumps, jump[None]]))
    )


@torch.enable_grad()
def _climbed(
    start: Hyperparameters, z: Tensor, y: Tensor, steps: int = _STEPS
) -> tuple[float, Hyperparameters]:
    """By L-BFGS to a maximum of −y'K⁻¹y/2 − log|K|/2 + the log-prior."""
    parts = *start.layer, start.log_noise

    def at(vector: Tensor) -> Hyperparameters:
        pieces = vector.split([part.numel() for part in parts])
        *layer, log_noise = map(Tensor.view_as, pieces, parts)
        return start._replace(layer=Layer(*layer), log_noise=log_noise)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        vector = z.new_tensor(values).requires_grad_()
        tried = at(vector)
        K, prior = tried.covariance(z), tried.log_prior()
        try:
            value, slope = log_marginal(K.detach(), y[:, None])
        except torch.linalg.LinAlgError:
            return 1e10, 0 * values
        gradient = torch.autograd.grad((K * slope).sum() + prior, vector)[0]
        return -float(value + prior.detach()), -gradient.cpu().numpy()

    first = torch.cat([part.flatten() for part in parts]).cpu().numpy()
    # Within a box, SciPy's first step would be the whole gradient, and land where all is noise.
    bounds, options = [(-20, None)] * len(first), {"maxfun": steps, "ftol": 1e-4}
    result = minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return -result.fun, at(z.new_tensor(result.x))
