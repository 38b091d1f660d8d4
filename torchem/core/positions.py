"""`PositionPrediction`: a target for each token or pixel of each row."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.arguments import count
from torchem.core.prediction import OnlineFit, Prediction, seeded
from torchem.data.arrays import as_targets
from torchem.data.labels import Layout
from torchem.errors import TorchemError


class Piece(NamedTuple):
    """Some rows that have the same positions."""

    rows: Tensor
    positions: tuple[int, ...]
    #: Takes each position for a row. Over a vocabulary it computes them anew at each call.
    predict: Callable[[], Prediction]


class Independent(NamedTuple):
    """In place of a joint posterior, for entries that are drawn one by one."""

    shares: Float[Tensor, "rows outputs"]

    def copula(self, draws: int, random: torch.Generator) -> Tensor:
        shape = draws, *self.shares.shape
        return torch.randn(shape, generator=random, device="cpu").to(self.shares)

    def model_share(self) -> Tensor:
        return self.shares


class PositionPrediction(OnlineFit):
    """Shaped like the targets, with any exclusive classes last.

    Rows with fewer positions than others are filled up with NaN. Only what is asked for is built.
    """

    def __init__(self, pieces: Sequence[Piece], layout: Layout, learned: Tensor) -> None:
        assert layout.positions is not None
        self._pieces, self._layout, self._positions = pieces, layout, layout.positions
        self.learned, self.doubted = learned, torch.zeros_like(learned)
        self._shape = tuple(map(max, zip(*(piece.positions for piece in pieces), strict=True)))

    @property
    def _size(self) -> int:
        return len(self.learned)

    def _gathered(self, each: Iterator[Tensor]) -> Float[Tensor, "rows *positions values"]:
        """From each piece's values, which have a row for each position."""
        whole = None
        for (rows, positions, _), values in zip(self._pieces, each, strict=True):
            values = values.reshape(len(rows), *positions, -1)
            if whole is None:
                whole = values.new_full((self._size, *self._shape, values.shape[-1]), math.nan)
            whole[_within(rows, positions)] = values
        assert whole is not None
        return whole

    def _of_each(self, part: Callable[[Prediction], Tensor]) -> Tensor:
        return self._gathered(part(piece.predict()) for piece in self._pieces)

    def _shown(self, part: Callable[[Prediction], Tensor]) -> Tensor:
        values = self._of_each(part)
        return values if self._positions.has_classes else self._positions.shown(values)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self._shown(attrgetter("mean"))

    @cached_property
    def std(self) -> Tensor:  # type: ignore[override]
        return self._shown(attrgetter("std"))

    @property
    def model_variance(self) -> Tensor:
        return self._shown(attrgetter("model_variance"))

    def _quantile(self, probability: float) -> Tensor:
        return self._shown(methodcaller("_quantile", probability))

    @property
    def probs(self) -> Tensor:
        return (
            self.mean if self._labels().exclusive else torch.stack([1 - self.mean, self.mean], -1)
        )

    @property
    def labels(self) -> np.ndarray:
        if not self._labels().exclusive:
            return super().labels
        numbers = self._of_each(lambda part: part.mean.argmax(1).double())[..., 0].cpu().numpy()
        known = np.nan_to_num(numbers).astype(int)
        return (
            np.where(np.isnan(numbers), np.array(None), known) if np.isnan(numbers).any() else known
        )

    def _targets(self, y: Any) -> Iterator[Float[Tensor, "positions values"]]:
        """Of each piece. y may be padded further than the prediction."""
        labels = self._layout.labels
        y = as_targets(labels.encode(y) if labels else y, self._size)
        values = self._positions.aligned(y.double())
        fits = values.ndim == len(self._shape) + 2
        within = values[_within(slice(None), self._shape)] if fits else values
        if within.shape[1:-1] != self._shape or within.isfinite().sum() < values.isfinite().sum():
            raise TorchemError(f"y has shape {tuple(y.shape)}, but the positions {self._shape}.")
        for rows, positions, _ in self._pieces:
            yield values[_within(rows, positions)].flatten(0, -2)

    def log_prob(self, y: Any) -> Tensor:
        """Shaped like `mean`. For exclusive classes it is each row's, summed over its labels."""
        pairs = zip((piece.predict() for piece in self._pieces), self._targets(y), strict=True)
        if not self._positions.has_classes:
            each = (part._predictive.log_prob(y.to(part._predictive.mean)) for part, y in pairs)
            return self._positions.shown(self._gathered(each)).to(self._layout.dtype)
        each = (_of_labels(part.mean, numbers.to(part.mean.device)) for part, numbers in pairs)
        return self._gathered(each).flatten(1).nansum(1)

    def sample(self, draws: int = 1, seed: int | None = None) -> Tensor:
        """Shaped (draws, *mean.shape). The positions are independent."""
        draws, random = count("draws", draws), seeded(seed)

        def drawn(part: Prediction) -> Tensor:
            own_seed = int(torch.randint(2**28, (), generator=random, device="cpu"))
            return part.sample(draws, own_seed).transpose(0, 1)

        values = self._of_each(drawn).unflatten(-1, (draws, -1)).movedim(-2, 0)
        if self._positions.has_classes:
            return values
        return self._positions.shown(values.flatten(0, 1)).unflatten(0, (draws, -1))

    @property
    def surprise(self) -> Tensor:
        raise TorchemError("Positions have no `surprise`. `log_prob` scores them.")

    def squared_errors(self, y: Any) -> Float[Tensor, "2 outputs"]:
        """Their sums and their counts."""
        labels, sums = self._layout.labels, []
        for piece, values in zip(self._pieces, self._targets(y), strict=True):
            mean = piece.predict().mean
            values = labels.indicators(values) if labels and labels.exclusive else values
            squares = (values.to(mean) - mean).square()
            sums.append(torch.stack([squares.nansum(0), (~squares.isnan()).sum(0)]))
        return torch.stack(sums).sum(0).double()

    @classmethod
    def _placed(cls, each: Sequence[Self], places: Sequence[Tensor], rows: int) -> Self:
        pieces, learned = list[Piece](), each[0].learned.new_zeros(rows)
        for part, at in zip(each, places, strict=True):
            pieces += [piece._replace(rows=at[piece.rows]) for piece in part._pieces]
            learned[at] = part.learned
        return cls(pieces, each[0]._layout, learned)


def _within(rows: Tensor | slice, positions: tuple[int, ...]) -> tuple[Tensor | slice, ...]:
    return rows, *map(slice, positions)


def _of_labels(probs: Tensor, numbers: Tensor) -> Tensor:
    chosen = probs.gather(1, numbers.nan_to_num().long())
    return chosen.clamp(min=1e-30).log().where(~numbers.isnan(), math.nan)
