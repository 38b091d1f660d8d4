"""A mixture of linear regressions: each row lies on one of several lines, unknown which."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import torchem

#: The least noise variance, as a share of the targets'. Without it a line can shrink onto two rows.
LEAST_NOISE = 1e-6


class Lines(NamedTuple):
    #: Shaped (lines, inputs + 1, targets), with the offset last.
    slopes: Tensor
    #: Shaped (lines, targets).
    variances: Tensor
    shares: Tensor


class RegressionMixture(torchem.EMModel):
    """y = x @ slopes[k] + noise[k], where k is drawn anew for each row."""

    state: Lines | None

    def __init__(self, lines: int = 2) -> None:
        super().__init__()
        if not isinstance(lines, int) or lines < 1:
            raise torchem.TorchemError(f"lines must be a whole number from 1, not {lines!r}.")
        self.lines = lines

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        x, y = (torch.cat(parts).double() for parts in zip(*batches, strict=True))
        x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
        complete = ~y.isnan().any(1)
        self._x, self._y = pad(x[complete], (0, 1), value=1), y[complete]
        self.observed_count = self._y.numel()
        if self.state is None:  # Otherwise a checkpoint has been loaded.
            # Each line starts with a band of the errors that a single line leaves.
            errors = (self._y - self._x @ (self._x.pinverse() @ self._y)).sum(1)
            bands = errors.argsort().argsort() * self.lines // len(errors)
            self.state = self._best_lines(torch.eye(self.lines).double()[bands])

    def e_step(self) -> Tensor:
        """The log of each row's density under each line, times that line's share."""
        slopes, variances, shares = self.state
        laws = torch.distributions.Normal(self._x @ slopes, variances.sqrt()[:, None])
        return laws.log_prob(self._y).sum(2).T + shares.log()

    def m_step(self, expectations: Tensor) -> dict[str, float]:
        self.state = self._best_lines(expectations.softmax(1))
        shares = {f"share_{line}": float(share) for line, share in enumerate(self.state.shares)}
        return {"log_likelihood": float(expectations.logsumexp(1).sum())} | shares

    def predict_rows(self, x: Tensor) -> torchem.Prediction:
        slopes, variances, shares = self.state
        means = pad(x, (0, 1), value=1) @ slopes
        each = [torchem.Prediction.normal(*pair) for pair in zip(means, variances.sqrt())]
        return torchem.Prediction.mixture(each, shares)

    def _best_lines(self, membership: Tensor) -> Lines:
        weights = membership.T[..., None] + 1e-12
        slopes = (weights.sqrt() * self._x).pinverse() @ (weights.sqrt() * self._y)
        variances = (weights * (self._y - self._x @ slopes).square()).sum(1) / weights.sum(1)
        least = LEAST_NOISE * self._y.var(0) + 1e-300
        return Lines(slopes, variances.maximum(least), membership.mean(0))
