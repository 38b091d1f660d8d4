"""The forms in which the weights' covariance P is kept. A filter changes them in place.

`Blocks` and `Diagonal` give the decoupled filter of Puskorius and Feldkamp (1991): all weights
share one innovation covariance, and correlations between blocks are dropped after each update.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from torchem.core.atomic import forked
from torchem.numerics import gaussian
from torchem.numerics.gaussian import Covariance, dense, diagonal, identity_like, inverse_factor

BLOCK_WEIGHTS = 64


@dataclass(eq=False)
class WeightCovariance(ABC):
    """A file holds its dataclass fields and its `form`, by which `load` finds the subclass."""

    #: The value of `covariance=`. No two subclasses may share one.
    form: ClassVar[str]
    #: Whether `values` is the whole matrix.
    is_dense: ClassVar = False
    values: Tensor

    @classmethod
    @abstractmethod
    def of(cls, covariance: Covariance) -> Self:
        """A fresh copy of as much of the covariance as this form keeps."""

    @abstractmethod
    def times(self, rows: Float[Tensor, "rows weights"]) -> Float[Tensor, "rows weights"]: ...

    @abstractmethod
    def root(self) -> Callable[[Float[Tensor, "draws weights"]], Tensor]:
        """z → z L', for some L with L L' = P. It turns standard normal rows into draws."""

    # A filter or a smoother needs the next three, so only the Kronecker form does without.

    def diagonal(self) -> Float[Tensor, " weights"]:
        raise NotImplementedError

    def add_drift_(self, Q: Covariance, time: float) -> None:
        """P ← P + time·Q."""
        raise NotImplementedError

    def downdate_(self, W: Float[Tensor, "rows weights"]) -> None:
        """P ← P − W'W."""
        raise NotImplementedError

    @property
    def rank(self) -> int:
        """The directions that it keeps one by one, if it grows with every row."""
        return 0

    def truncate_(self, rank: int) -> None:  # noqa: B027
        """Keep this many of them."""

    def scale_(self, factor: float) -> None:
        self.values *= factor

    def variances(self, G: Float[Tensor, "*rows weights"]) -> Float[Tensor, "*rows"]:
        """g P g' for every row g."""
        return (self.times(G.flatten(0, -2)).view_as(G) * G).sum(-1)

    def condition_(self, G: Float[Tensor, "outputs weights"], residual: Tensor) -> Tensor:
        """The Kalman update for one linearised row with unit noise. Returns the mean's step K e.

        S = G P G' + I,   K = P G' S⁻¹,   P ← P − K S K'.
        """
        GP = self.times(G)
        if len(G) == 1:
            whiten = (GP @ G.T).add_(1).rsqrt_()
        else:
            whiten = inverse_factor(torch.addmm(identity_like(residual[None]), GP, G.T))
        W = whiten @ GP
        self.downdate_(W)
        return (whiten @ residual) @ W

    def copy(self) -> Self:
        other = forked(self)
        other.values = self.values.clone()
        return other


class Entries(WeightCovariance):
    """A form that holds some of the matrix's own entries, as a smoother needs.

    The smoother also keeps its information matrix in one, from zeros. Dropping the other entries
    must leave a positive semidefinite matrix so: blocks on the diagonal do, and a band does not.
    """

    @abstractmethod
    def add_product_(self, left: Tensor, right: Tensor, factor: float = 1.0) -> None:
        """Add factor·left' right, a product that is symmetric."""

    def downdate_(self, W: Tensor) -> None:
        self.add_product_(W, W, -1.0)


class Full(Entries):
    """`values` is the matrix."""

    form, is_dense = "full", True

    @classmethod
    def of(cls, covariance: Covariance) -> Self:
        return cls(dense(covariance))

    def times(self, rows: Tensor) -> Tensor:
        return rows @ self.values

    def root(self) -> Callable[[Tensor], Tensor]:
        factor = gaussian.any_root(self.values)
        return lambda normals: normals @ factor.T

    def diagonal(self) -> Tensor:
        return self.values.diagonal()

    def add_drift_(self, Q: Covariance, time: float) -> None:
        (self.values.diagonal() if Q.ndim == 1 else self.values).add_(Q, alpha=time)

    def add_product_(self, left: Tensor, right: Tensor, factor: float = 1.0) -> None:
        gaussian.add_symmetric_product_(self.values, left, right, factor)


class Diagonal(Entries):
    """`values` is the diagonal."""

    form = "diagonal"

    @classmethod
    def of(cls, covariance: Covariance) -> Self:
        return cls(diagonal(covariance).clone())

    def times(self, rows: Tensor) -> Tensor:
        return rows * self.values

    def root(self) -> Callable[[Tensor], Tensor]:
        return Diagonal(self.values.clamp(min=0).sqrt()).times

    def diagonal(self) -> Tensor:
        return self.values

    def add_drift_(self, Q: Covariance, time: float) -> None:
        self.values.add_(diagonal(Q), alpha=time)

    def add_product_(self, left: Tensor, right: Tensor, factor: float = 1.0) -> None:
        self.values.add_((left * right).sum(0), alpha=factor)


@dataclass(eq=False)
class Blocks(Entries):
    """`values` has one matrix for each run of neighbouring weights, the last padded with zeros.

    A layer's weights lie unit by unit, so a run mostly feeds one unit.
    """

    form = "block"
    size: int

    @classmethod
    def of(cls, covariance: Covariance) -> Self:
        size = len(covariance)
        count = -(-size // BLOCK_WEIGHTS)
        width = -(-size // count)
        blocks = cls(covariance.new_zeros(count, width, width), size)
        blocks.add_drift_(covariance, 1.0)
        return blocks

    def _split(self, rows: Tensor) -> Float[Tensor, "blocks rows width"]:
        count, width, _ = self.values.shape
        return pad(rows, (0, count * width - self.size)).view(-1, count, width).transpose(0, 1)

    def times(self, rows: Tensor) -> Tensor:
        return (self._split(rows) @ self.values).transpose(0, 1).flatten(1)[:, : self.size]

    def root(self) -> Callable[[Tensor], Tensor]:
        return Blocks(gaussian.square_root(self.values).mT, self.size).times

    def diagonal(self) -> Tensor:
        return self.values.diagonal(dim1=1, dim2=2).flatten()[: self.size]

    def add_drift_(self, Q: Covariance, time: float) -> None:
        self.values.diagonal(dim1=1, dim2=2).add_(self._split(diagonal(Q)[None])[:, 0], alpha=time)

    def add_product_(self, left: Tensor, right: Tensor, factor: float = 1.0) -> None:
        self.values.baddbmm_(self._split(left).mT, self._split(right), alpha=factor)


@dataclass(eq=False)
class LowRank(WeightCovariance):
    """diag(values) − W'W, where W has a row for each observed value. This form is exact."""

    form = "lowrank"
    W: Float[Tensor, "rank weights"]

    @classmethod
    def of(cls, covariance: Covariance) -> Self:
        return cls(diagonal(covariance).clone(), covariance.new_empty(0, len(covariance)))

    def times(self, rows: Tensor) -> Tensor:
        return torch.addmm(rows * self.values, rows @ self.W.T, self.W, alpha=-1)

    def root(self) -> Callable[[Tensor], Tensor]:
        """With U = W D^(−1/2) and U U' = E Λ E', √(I − U'U) is I − U'E (I + √(I − Λ))⁻¹ E'U."""
        scale = self.values.clamp(min=1e-300).sqrt()
        spectrum, axes = torch.linalg.eigh((U := self.W / scale) @ U.T)
        W = (1 + (1 - spectrum).clamp(min=0).sqrt()).rsqrt()[:, None] * (axes.T @ U)
        return lambda normals: (normals - normals @ W.T @ W) * scale

    def diagonal(self) -> Tensor:
        return self.values - self.W.square().sum(0)

    def add_drift_(self, Q: Covariance, time: float) -> None:
        self.values.add_(diagonal(Q), alpha=time)

    def downdate_(self, W: Tensor) -> None:
        self.W = torch.cat([self.W, W])

    @property
    def rank(self) -> int:
        return len(self.W)

    def truncate_(self, rank: int) -> None:
        """Keep the directions that are best known. Forgetting the others only widens P."""
        relative = self.W * self.values.rsqrt()
        self.W = torch.linalg.eigh(relative @ relative.T).eigenvectors[:, -rank:].T @ self.W

    def scale_(self, factor: float) -> None:
        self.values, self.W = self.values * factor, self.W * factor**0.5

    def variances(self, G: Tensor) -> Tensor:
        return G.square() @ self.values - (G @ self.W.T).square().sum(-1)
