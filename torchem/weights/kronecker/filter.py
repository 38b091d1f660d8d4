"""The Kalman filter over mini-batches.

For a batch of B of the N rows, and in the eigenbasis of each layer's precision, the step is

    δ = gain · (s + λ)⁻¹ · (N/B · ∇ log p(batch | θ) − Λ (θ − μ)),

with s the eigenvalues of the data's precision, and N(μ, Λ⁻¹) the prior. At the gain B/N that is the
Kalman update of a filter that has seen all the rows once.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.data.batches import DEFAULT_BATCH
from torchem.data.rows import Rows
from torchem.data.trees import rows_of
from torchem.numerics.devices import off_apple
from torchem.numerics.precision import asked_precision
from torchem.weights.kronecker.batches import summed
from torchem.weights.kronecker.covariance import LARGE_LAYER, Factors, LayerPrecision, Matrix
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.likelihoods.base import RowLikelihood

MOMENTUM = 0.75
#: The first prior precision, over the fan-in. A tighter one would pull a fresh network to zero
#: before it has found anything.
FIRST_PRIOR = 0.1
#: The batches' noise would swell the weights where the rows say little, until the linearisation
#: fails. So steps are damped by this many times the prior's precision. A pretrained network's
#: learned prior grows far tighter, so there it is the first prior's.
DAMPING = 8.0
#: The blocks of a large layer each count the shared directions as their own, so its learned prior
#: is too tight. In a fit it pulls with this share, and does not damp. The steps are kept out of the
#: inputs' faint directions instead, by this power of A: whitening them harms generalisation (Wadia
#: et al. 2021).
LARGE_PULL, LARGE_POWER = 0.25, 0.3
#: The gain is B/N within these bounds.
LEAST_GAIN, MOST_GAIN = 0.01, 0.25
#: The most that one step may change the predictions, as a KL divergence for each row. It grows
#: with the root of the batch's size, and this is for the default size.
TRUST = 0.0025
#: The prior's pull comes in over this many steps. All weights at zero is a mode of a deep network's
#: posterior, and it must find the signal first.
WARM_UP = 150
#: The factors are measured on one batch in this many, and diagonalised after this many batches.
MEASURE_EVERY, DIAGONALISE_EVERY = 8, 64
#: What a step keeps of the gradients' running squares, and a measurement of the running factors.
SQUARES_KEPT, FACTORS_KEPT = 0.98, 0.95


class Prior(NamedTuple):
    """Of one layer: its precision is λ, plus that of any earlier rows."""

    mean: Matrix
    precision: float
    earlier: LayerPrecision | None = None

    @property
    def is_loose(self) -> bool:
        return self.earlier is None and self.mean.numel() > LARGE_LAYER

    def gradient(self, weights: Matrix) -> Matrix:
        """Λ (θ − μ)."""
        gap, earlier = weights - self.mean, self.earlier
        if earlier is None:
            return gap.mul_(self.precision)
        return earlier.out_of(earlier.into(gap).mul_(earlier.spectrum.add_(self.precision)))


@dataclass
class FilterMemory:
    """What the filter carries from one pass to the next, beside the weights."""

    velocity: list[Tensor]
    #: The running squares of the gradients, in the eigenbasis.
    squares: list[Tensor]
    #: Running sums of the factors, and of the rows that they cover.
    factors: list[Factors] | None = None
    rows: float = 0.0
    steps: int = 0

    @classmethod
    def empty(cls, weights: list[Matrix]) -> "FilterMemory":
        return cls(*([torch.zeros_like(matrix) for matrix in weights] for _ in range(2)))  # type: ignore[arg-type]

    def rescale(self, factor: float) -> None:
        """For a change of R, which divides the data's precision."""
        self.factors = self.factors and [one.plus(None, factor) for one in self.factors]
        self.squares = [one * factor for one in self.squares]

    def copy(self) -> "FilterMemory":
        copies = ([matrix.clone() for matrix in part] for part in (self.velocity, self.squares))
        return FilterMemory(*copies, self.factors, self.rows, self.steps)  # type: ignore[arg-type, call-arg]


class MiniBatchFilter:
    """Moves `weights` and `memory` on in place, and keeps the network at those weights."""

    def __init__(
        self,
        network: LayeredNetwork,
        weights: list[Matrix],
        priors: list[Prior],
        rows: float,
        row_weight: float,
        memory: FilterMemory,
        is_shared: bool = False,
        earlier_rows: float = 0,
        has_momentum: bool = True,
        is_fresh: bool = True,
    ) -> None:
        """`rows` is the sum of the observed rows' weights, and `row_weight` that over all rows."""
        self._row_weight = row_weight
        self.network, self.weights, self.priors, self.memory = network, weights, priors, memory
        self._rows, self._is_shared = rows, is_shared
        self._all_rows, self._taken = rows + earlier_rows, 0
        self._momentum, self._is_fresh = MOMENTUM * has_momentum, is_fresh
        #: Of the weights since this filter began, with the later ones counting more.
        self.average = [matrix.clone() for matrix in weights]
        self._precisions: list[LayerPrecision] = []
        self._spectra: list[Matrix] = []
        network.write(weights)

    def factors(self) -> list[Factors]:
        """The running factors, scaled to all the rows."""
        memory = self.memory
        assert memory.factors is not None
        *blocks, rows = summed(
            [
                *(block for one in memory.factors for side in one for block in side),
                memory.velocity[0].new_tensor(memory.rows),
            ],
            self._is_shared,
        )
        flat = iter(blocks)
        factors = (Factors(*([next(flat) for _ in side] for side in one)) for one in memory.factors)
        scale = self._rows / max(float(rows), 1e-30)
        return [one.plus(None, scale) for one in factors]

    def _diagonalise(self) -> None:
        """After earlier rows, their eigenbasis is kept, so that the prior's pull is stable."""
        self._precisions, self._spectra = [], []
        for factors, prior in zip(self.factors(), self.priors, strict=True):
            earlier = prior.earlier
            self._precisions.append(basis := earlier or LayerPrecision.of(factors))
            if prior.is_loose:
                a = basis.input_spectrum
                basis = basis._replace(input_spectrum=a**LARGE_POWER * a.max() ** (1 - LARGE_POWER))
            self._spectra.append(basis.spectrum + (earlier.projected(factors) if earlier else 0))

    def step(
        self, batch: Rows, likelihood: RowLikelihood, level: float, offsets: Tensor | float = 0
    ) -> Tensor:
        """`level` scales the gain, and `offsets` are added to the outputs, which it returns."""
        network, memory = self.network, self.memory
        # The batch's expected weight keeps the gradient unbiased, and is known without a wait.
        count = len(batch.y) * self._row_weight
        # Early on the weights move fast, and so do the factors.
        is_early = memory.steps < DIAGONALISE_EVERY
        measures = memory.steps < MEASURE_EVERY or memory.steps % MEASURE_EVERY == 0
        measures = measures or memory.factors is None
        watching = network.watching(lambda layer: measures and layer.is_linear)
        with watching as calls, asked_precision(network.device):
            outputs = network(batch.x)
        f = off_apple(outputs.detach()).to(batch.y) + offsets
        if measures:
            new = network.factors(outputs, likelihood.random_score(f), calls)
            kept = min(FACTORS_KEPT, 1 - MEASURE_EVERY / (MEASURE_EVERY + 1 + memory.steps / 4))
            memory.factors = (
                [old.plus(one, kept) for old, one in zip(memory.factors, new)]
                if memory.factors
                else new
            )
            memory.rows = kept * memory.rows + count
        is_due = memory.steps % DIAGONALISE_EVERY == 0 or (
            is_early and memory.steps.bit_count() == 1 and memory.steps > 1
        )
        if is_due or not self._precisions:
            self._diagonalise()
        gradients = network.gradients(outputs, likelihood.score(f))
        if self._is_shared:
            *gradients, total = summed([*gradients, gradients[0].new_tensor(count)], True)
            count = float(total)
        self._move(gradients, count, level, len(batch.y) / rows_of(batch.x))
        return f

    def _damping(self, prior: Prior, positions: float) -> float:
        precision = prior.precision if self._is_fresh else FIRST_PRIOR * prior.mean.shape[1]
        return max(prior.precision * positions, 0 if prior.is_loose else DAMPING * precision)

    def _move(self, gradients: list[Matrix], count: float, level: float, positions: float) -> None:
        """Gradients and steps are in units of `share`, which is B/N.

        The `positions` of one row err alike. So the floor under s, the damping and the trust are
        those of the mean over them, or directions that the factors call flat would run away.

        Nothing here waits for the device, and each `_foreach` call serves all the layers.
        """
        memory, weights, share = self.memory, self.weights, count / self._rows
        memory.steps, self._taken = memory.steps + 1, self._taken + 1
        pull = share * (1 if self.priors[0].earlier else min(1, memory.steps / WARM_UP))
        pulls = [prior.gradient(matrix) for prior, matrix in zip(self.priors, weights, strict=True)]
        torch._foreach_mul_(pulls, [LARGE_PULL if prior.is_loose else 1.0 for prior in self.priors])
        pulled = torch._foreach_sub(gradients, pulls, alpha=pull)
        gradients = [*map(LayerPrecision.into, self._precisions, pulled)]
        # Stale factors can miss a direction. The gradients' own squares are a floor under s.
        newest = max(1 - SQUARES_KEPT, 1 / memory.steps)
        torch._foreach_mul_(memory.squares, 1 - newest)
        torch._foreach_addcmul_(
            memory.squares, gradients, gradients, value=newest / share / positions
        )
        precisions = torch._foreach_maximum(self._spectra, memory.squares)
        torch._foreach_add_(precisions, [self._damping(prior, positions) for prior in self.priors])
        steps = torch._foreach_div(gradients, precisions)
        # δ'(s + λ)δ / 2N bounds the KL divergence for each row.
        products = [step.flatten() @ slope.flatten() for step, slope in zip(steps, gradients)]
        length, trust = (
            torch.stack(products).sum(),
            TRUST * math.sqrt(count / positions / DEFAULT_BATCH),
        )
        if length.is_cpu and not math.isfinite(length):  # Elsewhere, the end of the pass tells.
            raise FloatingPointError
        trusted = length.clamp(min=1e-30).rsqrt() * math.sqrt(2 * trust * self._all_rows * level)
        gain = trusted.clamp(max=level * min(max(share, LEAST_GAIN), MOST_GAIN) / share)
        torch._foreach_mul_(steps, gain)
        torch._foreach_mul_(memory.velocity, self._momentum)
        torch._foreach_add_(memory.velocity, [*map(LayerPrecision.out_of, self._precisions, steps)])
        torch._foreach_add_(weights, memory.velocity)
        self.network.write(weights)
        if self._taken % 2:
            torch._foreach_lerp_(self.average, weights, 2 / (self._taken // 2 + 2))
