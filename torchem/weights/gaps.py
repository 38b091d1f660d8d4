"""A table's missing inputs and new words, under a network of one's own.

The network sees each as its mean given the row's other inputs, under a Gaussian of the training
columns. Draws from that Gaussian show what not knowing it adds to the variance (Rubin 1987).
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.distributions import Mixture, Normal, Predictive
from torchem.data.schema import Schema
from torchem.numerics.statistics import Scaling

DRAWS = 32
#: The columns' correlations are shrunk by this much, which also lets one-hot columns be inverted.
SHRINKAGE = 0.01
#: The rows whose errors the variance of new words remembers.
MEMORY = 200


class Gaps(NamedTuple):
    columns: Scaling
    correlations: Float[Tensor, "columns columns"]
    #: The first column of each input that holds words, and the one after its last.
    words: list[tuple[int, int]]
    #: The mean squared error of the rows with a new word so far, and how many those were.
    new_error: Float[Tensor, " outputs"] | None = None
    new_rows: float = 0.0

    @classmethod
    def of(cls, x: Tensor, schema: Schema) -> "Gaps":
        """The columns are the last axis of x."""
        x = x.detach().cpu().reshape(-1, x.shape[-1])
        columns = Scaling.of(x)
        standard = columns.apply(x).nan_to_num()
        moves = standard.square().sum(0).sqrt() > 1e-6
        standard = torch.nn.functional.normalize(standard, dim=0) * moves
        correlations = (standard.T @ standard).lerp(moves.double().diag(), SHRINKAGE)
        widths = [len(schema.categories.get(name, "-")) for name in schema.inputs]
        spans = zip(schema.inputs, accumulate(widths), widths, strict=True)
        words = [(end - width, end) for name, end, width in spans if name in schema.categories]
        return cls(columns, correlations, words)

    def has_new_word(self, x: Tensor) -> Tensor:
        """For each row. A word that training did not see is all zeros."""
        return (self.marked(x).isnan() & ~x.isnan()).flatten(1).any(1)

    def marked(self, x: Tensor) -> Tensor:
        """With NaN for a new word too."""
        for start, end in self.words:
            if (is_new := (x[..., start:end] == 0).all(-1)).any():
                x = x.double().clone()
                x[..., start:end][is_new] = math.nan
        return x

    def filled(self, x: Tensor) -> Tensor:
        marked = self.marked(x)
        return self._completed(marked, marked.new_zeros(1, 1))[0] if marked.isnan().any() else x

    def draws(self, x: Tensor) -> Float[Tensor, "draws rows ..."]:
        """In opposite pairs, and the same at every call."""
        random, size = torch.Generator().manual_seed(0), len(self.correlations)
        normals = torch.randn(DRAWS // 2, size, generator=random, dtype=torch.float64, device="cpu")
        spectrum, axes = torch.linalg.eigh(self.correlations)
        free = normals * spectrum.clamp(min=0).sqrt() @ axes.T
        # So few draws would miss each column's spread by a fifth.
        free *= (self.correlations.diagonal() / free.square().mean(0)).nan_to_num().sqrt()
        return self._completed(self.marked(x), torch.cat([free, -free]))

    def _completed(self, x: Tensor, free: Float[Tensor, "draws columns"]) -> Tensor:
        """z_m + C_mo C_oo⁻¹ (x_o − z_o), for each free draw z: Matheron's rule."""
        rows, C = x.cpu().reshape(-1, x.shape[-1]).double(), self.correlations
        standard, free = self.columns.apply(rows), free.cpu().double().expand(-1, len(C))
        found = rows.repeat(len(free), 1, 1)
        patterns, places = standard.isnan().unique(dim=0, return_inverse=True)
        for number, missing in enumerate(patterns):
            if missing.any():
                own, seen = (places == number).nonzero()[:, 0], ~missing & (C.diagonal() > 0)
                gain = torch.linalg.solve(C[seen][:, seen], C[seen])
                drawn = free[:, None] + (standard[own][:, seen] - free[:, None, seen]) @ gain
                found[:, own] = self.columns.undo(drawn).where(missing, rows[own])
        return found.reshape(len(free), *x.shape).to(x.device)

    def spread(self, x: Tensor, mean: Callable[[Tensor], Tensor]) -> Float[Tensor, "rows outputs"]:
        """The mean squared change of each row's `mean`, from its filled inputs to the drawn."""
        each = torch.cat([self.filled(x)[None].double(), self.draws(x)])
        means = mean(each.flatten(0, 1)).unflatten(0, each.shape[:2])
        return (means[1:] - means[0]).square().mean(0)

    def predictive(
        self, x: Tensor, predict: Callable[[Tensor], Predictive], is_additive: bool
    ) -> Predictive:
        """For rows that all have gaps."""
        if not is_additive:
            each = [*map(predict, self.draws(x))]
            return Mixture(each, each[0].mean.new_full((len(each), len(x)), 1 / len(each)))
        usual = predict(self.filled(x))
        variance = usual.variance + self.spread(x, lambda rows: predict(rows).mean)
        if self.new_error is not None:
            is_new = self.has_new_word(x).to(variance.device)
            variance = variance.maximum(is_new[:, None] * self.new_error.to(variance))
        return Normal(usual.mean, variance)

    def after(self, x: Tensor, errors: Float[Tensor, "rows outputs"]) -> "Gaps":
        """New words may lie further off than the known ones do from one another."""
        squares = errors[self.has_new_word(x).to(errors.device)].square().cpu()
        if not (count := int((~squares.isnan()).any(1).sum())):
            return self
        rows, mean = min(self.new_rows, MEMORY) + count, squares.nanmean(0)
        old = mean.nan_to_num() if self.new_error is None else self.new_error
        error = old.lerp(mean, count / rows).where(~mean.isnan(), old)
        return self._replace(new_error=error, new_rows=rows)
