"""A filter's network, linear in its weights about their mean: f(x, θ̂) + G(x) (θ − θ̂).

Its outputs at any rows are then jointly Gaussian, with the covariance G P G' (Immer et al. 2021).
All of it is in standard units, and differentiable in x.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.data.trees import Inputs
from torchem.errors import TorchemError
from torchem.numerics.gaussian import any_root, identity_like, product
from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.weights.likelihoods.base import OutputCovariance, Outputs
from torchem.weights.state import Posterior

#: The most random numbers that are held at one time.
MOST_NORMALS = 2**23


class GaussianOutputs(ABC):
    """The outputs at some rows."""

    f: Outputs

    @property
    @abstractmethod
    def blocks(self) -> OutputCovariance:
        """G P G' of each row alone."""

    @cached_property
    def V(self) -> Tensor:
        """What `predict` takes for those blocks."""
        return self.blocks

    @abstractmethod
    def noise(self) -> Tensor:
        """R, for all the rows or for each."""

    @abstractmethod
    def covariance(self, batches: int) -> Float[Tensor, "batches entries entries"]:
        """G P G' within each of this many equal runs of rows."""

    @abstractmethod
    def deviations(
        self, draws: int, random: torch.Generator
    ) -> Float[Tensor, "draws rows outputs"]:
        """G (θ − θ̂). The generator alone settles θ, whatever the rows."""


#: Takes rows in the user's units, their times if they have any, and whether to track gradients.
#: Only tracked outputs are plain torch operations, which an export can record.
Linearised = Callable[[Inputs, Tensor | None, bool], GaussianOutputs]


def normals(draws: int, like: Tensor, random: torch.Generator) -> Tensor:
    """Shaped (draws, *like.shape)."""
    return torch.randn(draws, *like.shape, generator=random, dtype=like.dtype, device="cpu").to(
        like
    )


def in_runs(draws: int, size: int) -> list[int]:
    """How many draws of this size to make at a time."""
    length = max(1, MOST_NORMALS // size)
    return [min(length, draws - done) for done in range(0, draws, length)]


def one_array(x: Inputs) -> Tensor:
    if not isinstance(x, Tensor):
        raise TorchemError(f"The model was trained on one array, but x is a {type(x).__name__}.")
    return x


Roots = tuple[Callable[[Tensor], Tensor], Tensor]


def roots_of(posterior: Posterior) -> Roots:
    """Of P and of Q."""
    Q = posterior.parameters.Q
    return posterior.covariance.root(), Q.sqrt() if Q.ndim == 1 else any_root(Q).T


class JacobianOutputs(GaussianOutputs):
    """Rows that lie a and b steps ahead have the covariance G_a (P + min(a, b)·Q) G_b'."""

    _latest: tuple[slice, Tensor, Tensor] | None = None

    def __init__(
        self,
        posterior: Posterior,
        network: NetworkFunction,
        x: Tensor,
        ahead: Tensor | None = None,
        tracks: bool = False,
        roots: Callable[[], Roots] | None = None,
    ) -> None:
        """x is encoded. Without `ahead`, the rows lie at the time of the posterior."""
        self._mean, self._P, self._parameters = (
            posterior.mean,
            posterior.covariance,
            posterior.parameters,
        )
        self._network, self._x, self._tracks = network, x, tracks
        self._ahead = posterior.mean.new_zeros(len(x)) if ahead is None else ahead.clamp(min=0)
        self._roots = roots or partial(roots_of, posterior)
        if not tracks and x.shape[0] <= network.chunk_rows:
            self.f, self._kept = network.linearise(self._mean, x)
        else:
            self.f = (network.differentiable if tracks else network)(self._mean, x)

    @cached_property
    def _kept(self) -> Tensor | None:
        """G of all the rows. Unless it came with f or is tracked, it is too large to keep."""
        return self._jacobian(self._x) if self._tracks else None

    def _jacobian(self, x: Tensor) -> Float[Tensor, "rows outputs weights"]:
        network = self._network
        return (network.tracked_jacobian if self._tracks else network.jacobian)(self._mean, x)

    def _runs(self) -> list[slice]:
        """Of rows that fit in memory."""
        if self._kept is not None:
            return [slice(None)]
        size = self._network.chunk_rows
        return [slice(start, start + size) for start in range(0, len(self._x), size)]

    def _at(self, rows: slice | Tensor) -> Tensor:
        """G."""
        return self._jacobian(self._x[rows]) if self._kept is None else self._kept[rows]

    def _known(self, rows: slice) -> tuple[Tensor, Tensor]:
        """G and G P. Those of the latest run are kept, as `covariance` follows `blocks`."""
        if self._latest is None or self._latest[0] != rows:
            G = self._at(rows)
            self._latest = rows, G, self._P.times(G.flatten(0, -2)).view_as(G)
        return self._latest[1:]

    @cached_property
    def blocks(self) -> OutputCovariance:
        return self._lasting_blocks()

    def _lasting_blocks(self) -> OutputCovariance:
        each = [*map(self._carried, self._runs())]
        V = each[0] if len(each) == 1 else torch.cat(each)
        # Rounding can leave a variance just below zero.
        clamped = V.clamp(min=0)
        return clamped if V.shape[1] == 1 else V.where(identity_like(V) == 0, clamped)

    def _carried(self, rows: slice) -> Tensor:
        """G (P + ahead·Q) G'. A recording cannot ask whether Q is zero."""
        (G, GP), Q = self._known(rows), self._parameters.Q
        if self._tracks or Q.any():
            GP = GP.addcmul(self._ahead[rows, None, None], product(G, Q))
        return GP @ G.mT

    def noise(self) -> Tensor:
        return self._parameters.noise_at(self.f, self._network.plain(self._x))

    def covariance(self, batches: int) -> Tensor:
        parts = zip(*map(self._known, self._runs()), strict=True)
        G, GP = (torch.cat(part).reshape(batches, -1, len(self._mean)) for part in parts)
        if not (Q := self._parameters.Q).any():
            return GP @ G.mT
        ahead = self._ahead.repeat_interleave(self.f.shape[1]).view(batches, -1, 1)
        return GP @ G.mT + ahead.minimum(ahead.mT) * (product(G, Q) @ G.mT)

    def deviations(self, draws: int, random: torch.Generator) -> Tensor:
        return torch.cat([self._run(some, random) for some in in_runs(draws, len(self._mean))])

    def _run(self, draws: int, random: torch.Generator) -> Tensor:
        root_P, root_Q = self._roots()
        change = root_P(normals(draws, self._mean, random))
        ahead = self._ahead if root_Q.any() else 0 * self._ahead
        (steps, counts), order = ahead.unique(return_counts=True), ahead.argsort(stable=True)
        by_step, reached = [], 0.0
        for step, rows in zip(steps.tolist(), order.split(counts.tolist()), strict=True):
            walk = product(normals(draws, self._mean, random), root_Q)
            change, reached = change + (step - reached) ** 0.5 * walk, step
            for some in rows.split(self._network.chunk_rows):
                by_step.append(torch.einsum("dw,tow->dto", change, self._at(some)))
        return torch.cat(by_step, 1)[:, order.argsort()]
