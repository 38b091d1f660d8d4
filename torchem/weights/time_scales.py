"""The sizes of a lasting and a passing drift, and the rate at which the second fades.

They maximise the marginal likelihood of a small model: the fit's last rows, as its last E-step
linearised them, with both drifts confined to the directions of `Passing`. EM's own steps would
creep here, as noise and a drift that soon fades look much alike, so L-BFGS takes them.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchem.numerics.compiling import Array, array
from torchem.numerics.gaussian import identity_like
from torchem.weights.em.drift import even_shape
from torchem.weights.em.problem import Expectations, Problem
from torchem.weights.online.fading import PassingArrays, innovations
from torchem.weights.passing import Passing
from torchem.weights.smoothers.interface import Parameters

#: The most rows, and the most directions of the shape.
ROWS, SHAPES = 2048, 24
#: A row's error counts for at most this many standard deviations.
FARTHEST = 4.0
#: The standard deviation of the prior on the `Scales`, and how far from its mean they may go.
SPREAD, REACH = 3.0, 8.0
#: A random walk is a part that fades at this rate, from a first variance that is this wide.
_NEVER, _WIDE = 1e-12, 10.0


class Scales(NamedTuple):
    """The logs of variances over that of the fit's noise, and of a rate, with their priors."""

    noise: float = -0.7
    #: In each time step.
    lasting: float = -7.0
    level: float = -1.0
    gain: float = -2.0
    shape: float = -2.0
    rate: float = -2.0


class SmallModel(NamedTuple):
    #: U, scaled so that each group of directions can add the noise's variance to an output.
    basis: Tensor
    #: Whether each is of the level, the gain or the shape: 0, 1 or 2.
    groups: Array
    #: A Q that adds as much in each step.
    unit_drift: Tensor
    #: The whitened rows: Φ = G U', the targets less a fixed function, and the time steps.
    Phi: Array
    z: Array
    steps: Array
    is_additive: bool

    @classmethod
    def of(cls, problem: Problem, expectations: Expectations) -> Self:
        rows = slice(max(0, len(problem.y) - ROWS), len(problem.y))
        G, targets = expectations.observations.read(rows)
        quadratic, f = expectations.quadratic, expectations.outputs[rows]
        if is_additive := problem.likelihood.is_additive:
            errors = quadratic.residual[rows]
            targets = targets - errors + errors.clamp(-FARTHEST, FARTHEST)
        path = problem.weights_at(expectations.path, rows)
        z = targets - G @ (path if path.ndim == 1 else path.mean(0))
        moves = torch.cat([identity_like(f).expand(len(f), -1, -1), (f - f.mean(0))[..., None]], 2)
        moves = quadratic.whiten(moves, rows).flatten(0, 1)
        basis = _directions(G.flatten(0, 1), moves, expectations.parameters.Pi)
        groups = (torch.arange(len(basis), device=f.device) - f.shape[1] + 1).clamp(0, 2)
        Phi, count = G @ basis.T, problem.entry_counts[rows].sum()
        if (noise := expectations.likelihood.scales) is not None:
            Phi = Phi * noise[rows, :, None]  # The passing part varies in size as the noise does.
        sizes = Phi.new_zeros(3).index_add_(0, groups, Phi.square().sum((0, 1))) / count
        scales = sizes.rsqrt().where(sizes > 1e-12 * sizes.max(), 0)[groups]
        drift = even_shape(problem, expectations, "tensor")
        drift *= problem.counts.sum() / (expectations.smoothed.sensitivity @ drift)
        arrays = array(Phi * scales), array(z), array(problem.steps[rows])
        return cls(basis * scales[:, None], array(groups), drift, *arrays, is_additive)

    def likeliest(self) -> tuple[Scales, float]:
        """With their gain over a lasting drift alone, in nats."""
        scales, score = self._maximised(Scales(), len(Scales._fields))
        without = Scales(level=-math.inf, gain=-math.inf, shape=-math.inf)
        return scales, score - self._maximised(without, 2)[1]

    def _maximised(self, first: Scales, count: int) -> tuple[Scales, float]:
        """Over the first few, with their log posterior."""
        from scipy.optimize import minimize  # Slow to import.

        free, logs = slice(not self.is_additive, count), np.array(first)
        logs[0] *= self.is_additive
        usual, Phi = logs[free].copy(), np.concatenate([self.Phi] * 2, 2)

        def cost(values: Array) -> float:
            logs[free] = values
            prior = np.square((values - usual) / SPREAD).sum() / 2
            return (prior - self._log_likelihood(Phi, logs)) * unit

        # In this unit, the first step is of a sound length.
        unit, bounds = 8 / len(Phi), np.stack([usual - REACH, usual + REACH], 1)
        options = {"maxfun": 100, "eps": 1e-4, "ftol": 1e-4}
        best = minimize(cost, usual, method="L-BFGS-B", bounds=bounds, options=options)
        logs[free] = best.x
        return Scales(*logs.tolist()), -best.fun / unit

    def _log_likelihood(self, Phi: Array, logs: Array) -> float:
        noise, lasting, *sizes, rate = np.exp(logs)
        passing, ones = np.array(sizes)[self.groups], np.ones(len(self.groups))
        variances = np.concatenate([ones * lasting / len(sizes) / (2 * _NEVER), passing]) / noise
        rates, none = np.concatenate([ones * _NEVER, ones * rate]), np.empty((len(variances), 0))
        first = np.diag(np.concatenate([ones * _WIDE, passing]) / noise)
        start = PassingArrays(none, variances, rates, none, first, np.zeros_like(rates))
        squares, log_det = innovations(start, Phi, self.z, self.steps)
        return -(log_det + squares / noise + np.count_nonzero(self.z) * logs[0]) / 2

    def applied(self, parameters: Parameters, scales: Scales) -> tuple[Parameters, Passing]:
        """To the parameters of that last E-step."""
        noise, lasting, *sizes, rate = np.exp(scales).tolist()
        R = parameters.R * noise
        variances = R.new_tensor(sizes)[self.groups]
        variances /= R.diagonal().mean() if self.is_additive else 1
        passing = Passing.unseen(self.basis, variances, rate, sum(sizes) / noise)
        return parameters._replace(R=R, Q=self.unit_drift * lasting), passing


def _directions(G: Tensor, moves: Tensor, Pi: Tensor) -> Tensor:
    """Those of the weights that make these moves, and then the principal ones beside the level."""
    G = G * Pi.sqrt()
    gram = G.T @ G
    named = torch.linalg.solve(gram + identity_like(gram), G.T @ moves)
    levels, overlaps = named[:, :-1], named[:, :-1].T @ gram
    shares = torch.linalg.pinv(overlaps @ levels, rtol=1e-8, hermitian=True) @ overlaps
    spectrum, axes = torch.linalg.eigh(gram - overlaps.T @ shares)
    first = len(axes) - min(
        SHAPES, int((spectrum > (1e-6 * spectrum[-1]).clamp(min=1e-12 * gram.trace())).sum())
    )
    # Half-way between the prior's own proportions and equal ones.
    axes = axes[:, first:] * spectrum[first:] ** -0.25
    return (torch.cat([named, axes - levels @ (shares @ axes)], 1).T * Pi.sqrt()).contiguous()
