"""The exact smoother for far more weights than observed values, in O((N·c)²·m).

It factors the covariance of all the targets at once, S = G Π G' + (G Q G') ∘ min(τ_i, τ_j) + I,
and never forms a matrix over the weights. Π and Q are diagonal.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchem.numerics.devices import large_empty
from torchem.numerics.gaussian import Belief, add_symmetric_product_, diagonal_blocks, identity_like
from torchem.weights.covariances import LowRank
from torchem.weights.smoothers.blocked import read_blocks
from torchem.weights.smoothers.interface import Drift, Observations, Path, SmoothedInOrder

# Weights taken at a time, so that no temporary is as large as G.
_COLUMNS = 2048


class DualSmoother(SmoothedInOrder):
    def __init__(self, observations: Observations, prior: Belief, drift: Drift) -> None:
        self._prior, self._Q, self._steps = prior, drift.covariance, drift.steps
        self._outputs = observations.outputs
        self._G, self._targets = _read_all(observations, prior.mean)
        self._elapsed = drift.steps.cumsum(0).repeat_interleave(self._outputs)
        self._shared_time = torch.minimum(self._elapsed[:, None], self._elapsed)
        self._drifts = bool(self._Q.any())
        self._without_prior = identity_like(self._shared_time)
        if self._drifts:
            self._without_prior.addcmul_(self._kernel(self._Q), self._shared_time)
        self._L, self._innovation = self._solve(prior)
        self.log_det = 2 * float(self._L.diagonal().log().sum())
        self.mahalanobis = float(self._innovation @ self._innovation)

    def _kernel(self, variances: Tensor) -> Tensor:
        kernel = torch.zeros_like(self._shared_time)
        for G, part in zip(self._G.split(_COLUMNS, 1), variances.split(_COLUMNS), strict=True):
            add_symmetric_product_(kernel, (G * part).T, G.T)
        return kernel

    def _solve(self, prior: Belief) -> tuple[Tensor, Tensor]:
        """S's Cholesky factor, and the standardised innovations."""
        L = torch.linalg.cholesky(self._kernel(prior.covariance).add_(self._without_prior))
        errors = torch.addmv(self._targets, self._G, prior.mean, alpha=-1)
        return L, torch.linalg.solve_triangular(L, errors[:, None], upper=False)[:, 0]

    def _scores(self, w: Tensor) -> Tensor:
        """r_t for every row."""
        rows = len(self._steps)
        r = (w.view(rows, 1, -1) @ self._G.view(rows, self._outputs, -1))[:, 0]
        # Several times quicker than cumsum down the columns.
        for t in range(rows - 2, -1, -1):
            r[t] += r[t + 1]
        return r

    def _path(self, prior: Belief, L: Tensor, innovation: Tensor) -> Path:
        w = _solve_upper(L.T, innovation)
        start = prior.mean + prior.covariance * (w @ self._G)
        if not self._drifts:
            return start
        r = self._scores(w)
        path = large_empty(len(r) + 1, len(start), device=start.device)
        path[0] = start
        for t, step in enumerate(self._steps.tolist()):
            torch.addcmul(path[t], self._Q, r[t], value=step, out=path[t + 1])
        return path

    @cached_property
    def path(self) -> Path:
        return self._path(self._prior, self._L, self._innovation)

    def damped_path(self, anchor: Belief) -> Path:
        share = self._prior.covariance / (self._prior.covariance + anchor.covariance)
        prior = Belief(self._prior.mean.lerp(anchor.mean, share), share * anchor.covariance)
        return self._path(prior, *self._solve(prior))

    @cached_property
    def _whiten(self) -> Tensor:
        return torch.linalg.solve_triangular(self._L, identity_like(self._L), upper=False)

    @cached_property
    def _precision(self) -> Tensor:
        return self._whiten.T @ self._whiten

    def _column_sums(self, of: Callable[[Tensor], Tensor]) -> Tensor:
        return torch.cat([of(G).sum(0) for G in self._G.split(_COLUMNS, 1)])

    @cached_property
    def sensitivity(self) -> Tensor:
        return self._column_sums(torch.square)

    @cached_property
    def prior_information(self) -> Tensor:
        return self._column_sums(lambda G: _lower_product(self._whiten, G).square_())

    @cached_property
    def start_covariance(self) -> Tensor:
        Pi = self._prior.covariance
        return Pi - Pi * self.prior_information * Pi

    @cached_property
    def drift_information(self) -> Tensor:
        weighted = self._precision * self._shared_time
        return self._column_sums(lambda G: (weighted @ G).mul_(G))

    @cached_property
    def drift_score(self) -> Tensor:
        return self._steps @ self._scores(_solve_upper(self._L.T, self._innovation)).square_()

    @cached_property
    def residual_information(self) -> Tensor:
        return diagonal_blocks(self._precision, self._outputs)

    @cached_property
    def innovations(self) -> Tensor:
        blocks = diagonal_blocks(self._L, self._outputs)
        return (blocks * self._innovation.view(len(blocks), 1, -1)).sum(-1)

    @cached_property
    def innovation_covariances(self) -> Tensor:
        blocks = diagonal_blocks(self._L, self._outputs)
        return blocks @ blocks.mT

    @cached_property
    def final_covariance(self) -> LowRank:
        Pi, W = self._prior.covariance, large_empty(*self._G.shape, device=self._G.device)
        for start in range(0, len(Pi), _COLUMNS):
            part = slice(start, start + _COLUMNS)
            reach = torch.addr(Pi[part], self._elapsed, self._Q[part]).mul_(self._G[:, part])
            W[:, part] = _lower_product(self._whiten, reach)
        return LowRank(Pi + self._elapsed[-1] * self._Q, W)

    def fit_variances(self, jacobians: Callable[[slice], Tensor]) -> Tensor:
        g = jacobians(slice(0, len(self._steps))).flatten(0, 1)
        gPi, gQ = g * self._prior.covariance, g * self._Q
        explained = (gPi @ self._G.T + (gQ @ self._G.T) * self._shared_time) @ self._whiten.T
        before = (gPi.addcmul_(self._elapsed[:, None], gQ) * g).sum(1)
        return (before - explained.square().sum(1)).view(-1, self._outputs)


def _read_all(observations: Observations, like: Tensor) -> tuple[Tensor, Tensor]:
    rows, outputs = observations.rows, observations.outputs
    G = large_empty(rows * outputs, len(like), device=like.device)
    targets = like.new_empty(rows * outputs)
    for block, *parts in read_blocks(observations, range(rows), 16, len(like)):
        stacked = slice(block.start * outputs, block.stop * outputs)
        G[stacked], targets[stacked] = parts
    return G, targets


def _solve_upper(upper: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(upper, vector[:, None], upper=True)[:, 0]


def _lower_product(lower: Tensor, right: Tensor) -> Tensor:
    """lower @ right, skipping most of the zeros above the diagonal."""
    height = max(128, -(-len(lower) // 4))
    stops = range(height, len(lower) + height, height)
    return torch.cat([lower[stop - height : stop, :stop] @ right[:stop] for stop in stops])
