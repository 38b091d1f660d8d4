"""Predictions of rows whose lags are not known yet: each path's own draws become its later lags."""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.distributions import Mixture, Normal, Predictive
from torchem.data.rows import Rows

PATHS = 256


class Paths(Normal):
    """Rows with these moments, whose draws are whole paths."""

    def __init__(
        self, rows: Sequence[Predictive], paths: Float[Tensor, "paths rows outputs"]
    ) -> None:
        super().__init__(
            *(torch.cat(part) for part in zip(*((row.mean, row.variance) for row in rows)))
        )
        self._paths = paths

    def draw(self, uniforms: Tensor) -> Tensor:
        return self._paths[(uniforms[1, :, 0, 0] * PATHS).long().clamp(max=PATHS - 1)]


def are_ahead(y: Tensor, lags: int) -> Tensor:
    """Marks the rows that have a missing target among their lags."""
    missing = y.isnan().any(1)
    total = torch.nn.functional.pad(missing.cumsum(0), (lags + 1, 0))
    return total[lags:-1] > total[: -lags - 1]


def through_lags(
    predict: Callable[[Tensor, Tensor | None], Predictive],
    rows: Rows,
    lags: int,
    is_additive: bool,
    wanted: Tensor,
) -> list[tuple[Predictive, Tensor]]:
    """Each wanted row that is ahead, and its place. The rows are in order, with their lags last."""
    y, ahead = rows.y.double(), are_ahead(rows.y, lags) & wanted
    feeds = torch.nn.functional.pad(ahead, (0, lags))[1:].unfold(0, lags, 1).any(1)
    random, width = torch.Generator().manual_seed(0), y.shape[1]
    drawn: dict[int, Tensor] = {}
    predicted, paths = [], []
    for row in (ahead | (feeds & y.isnan().any(1))).nonzero()[:, 0].tolist():
        x = rows.x[row].double().repeat(PATHS, *[1] * rows.x[row].ndim)
        # A window's earlier rows have lags of their own.
        for back, inputs in enumerate(reversed(x.view(PATHS, -1, x.shape[-1]).unbind(1))):
            for lag, columns in enumerate(inputs[:, -lags * width :].split(width, 1), 1):
                if row - back - lag in drawn:
                    columns.copy_(drawn[row - back - lag])
        each = predict(x, None if rows.times is None else rows.times[row].expand(PATHS))
        draws = each.draw(_uniforms(width, random).to(each.mean))[0].to(y)
        drawn[row] = draws.where(y[row].isnan(), y[row])
        drawn.pop(row - lags - x[0].numel() // x.shape[-1], None)
        if ahead[row]:
            variance = each.variance.mean(0) + each.mean.var(0, correction=0)
            together: Predictive = Normal(each.mean.mean(0)[None], variance[None])
            if not is_additive:
                time = None if rows.times is None else rows.times[row, None]
                some = [predict(path, time) for path in x[:: PATHS // 32, None]]
                together = Mixture(some, each.mean.new_full((len(some), 1), 1 / len(some)))
            predicted.append((together, torch.tensor([row], device="cpu")))
            paths.append(draws)
    if not (is_additive and predicted):
        return predicted
    rows_ahead, places = zip(*predicted, strict=True)
    return [(Paths(rows_ahead, torch.stack(paths, 1)), torch.cat(places))]


def _uniforms(outputs: int, random: torch.Generator) -> Tensor:
    """Evenly spread and in opposite pairs, so that a linear model's mean is exact."""
    order = torch.rand(2, 1, PATHS // 2, outputs, generator=random, device="cpu").argsort(2)
    half = (order.double() + 0.5) / (PATHS // 2)
    return torch.cat([half, 1 - half], 2)
