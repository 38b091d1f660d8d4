"""`PositionPrediction`: a class for each token or pixel of each row."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.arguments import count
from torchem.core.prediction import OnlineFit, seeded
from torchem.data.labels import Labels
from torchem.errors import TorchemError


class PositionPrediction(OnlineFit):
    """`mean` and `probs` are shaped (rows, *positions, classes), as the logits with classes last.

    A vocabulary makes them large, so it keeps the probabilities alone, in the network's precision.
    Rows with fewer positions than others are filled up with NaN.
    """

    def __init__(
        self, probs: Float[Tensor, "rows *positions classes"], spread: Tensor, labels: Labels
    ) -> None:
        """`spread` is the standard deviation of each position's log-odds."""
        self.mean, self._spread, self._classes = probs, spread, labels
        self.learned = self.doubted = probs.new_zeros(len(probs), dtype=torch.bool)

    @cached_property
    def std(self) -> Tensor:  # type: ignore[override]
        return (self.mean * (1 - self.mean)).sqrt()

    @property
    def probs(self) -> Tensor:
        return self.mean

    def _labels(self) -> Labels:
        return self._classes

    def _quantile(self, probability: float) -> Tensor:
        normal = float(torch.special.ndtri(torch.tensor(probability, device="cpu")))
        return (self.mean.logit() + normal * self._spread).sigmoid()

    def log_prob(self, y: Any) -> Tensor:
        """For each row, summed over its labels. y may be padded further than the prediction."""
        assert self._classes.positions is not None
        numbers = self._classes.positions.aligned(self._classes.encode(y)).to(self.mean.device)
        if numbers.ndim == self.mean.ndim - 1:
            within = numbers[tuple(map(slice, self.mean.shape[:-1]))]
            numbers = within if within.isfinite().sum() == numbers.isfinite().sum() else numbers
        if numbers.shape != self.mean.shape[:-1]:
            shapes = tuple(numbers.shape), tuple(self.mean.shape[:-1])
            raise TorchemError(f"y has shape {shapes[0]}, but the prediction {shapes[1]}.")
        probs = self.mean.gather(-1, numbers.nan_to_num().long()[..., None])[..., 0]
        return probs.clamp(min=1e-30).log().where(~numbers.isnan(), 0).flatten(1).sum(1)

    def sample(self, draws: int = 1, seed: int | None = None) -> Tensor:
        """Ones and zeros, shaped (draws, *mean.shape). The positions are independent."""
        shape = count("draws", draws), *self.mean.shape[:-1], 1
        uniforms = torch.rand(shape, generator=seeded(seed), device="cpu").to(self.mean)
        passed = self.mean.cumsum(-1) > uniforms
        passed[..., -1] = True
        return (passed.cumsum(-1) == 1) + 0 * self.mean

    @property
    def model_variance(self) -> Tensor:
        """To first order in the log-odds."""
        return (self.std.square() * self._spread).square().minimum(self.std.square())

    @property
    def surprise(self) -> Tensor:
        raise TorchemError("Positions have no `surprise`. `log_prob` scores each row.")

    @classmethod
    def _placed(cls, each: Sequence[Self], places: Sequence[Tensor], rows: int) -> Self:
        def gathered(name: str) -> Tensor:
            parts = [getattr(part, name) for part in each]
            shape = map(max, zip(*(part.shape[1:] for part in parts), strict=True))
            whole = parts[0].new_full(
                (rows, *shape), math.nan if parts[0].is_floating_point() else 0
            )
            for part, at in zip(parts, places, strict=True):
                whole[(at, *map(slice, part.shape[1:]))] = part
            return whole

        whole = cls(gathered("mean"), gathered("_spread"), each[0]._classes)
        whole.learned = gathered("learned")
        return whole
