"""What goes into a pass of the weight smoother, and what comes out of it.

Every pass solves one linear-Gaussian problem,

    θ_t = A θ_{t-1} + N(0, Δt·Q)      θ_0 ~ prior      target_t = G_t θ_t + N(0, I).

The likelihood has scaled each row to unit noise, and a missing entry is a zero row of G with a
zero target. Results are in the disturbance smoother's terms: r_t and N_t are the gradient and the
curvature of the log-likelihood in the step into θ_t, and w_t and D_t those in target t.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import Belief, Covariance
from torchem.weights.e_step.stretches import Grams
from torchem.weights.e_step.uncertainty import Uncertainty

#: One vector for all rows, or θ_0 followed by one vector per row, or per stretch of a long series.
Path = Tensor

_CHUNK_ROWS, _LAST_ROWS = 50, 500


class Observations(NamedTuple):
    """Linearised rows, made on demand so that they need not all be in memory at once."""

    #: G (rows, outputs, weights) and the targets (rows, outputs) for a run of rows.
    read: Callable[[slice], tuple[Tensor, Tensor]]
    rows: int
    outputs: int
    #: Of a long series' stretches, where the weights stay the same within each.
    grams: Grams | None = None

    @classmethod
    def of(cls, jacobians: Tensor, targets: Tensor) -> "Observations":
        return cls(lambda rows: (jacobians[rows], targets[rows]), *targets.shape)


class Drift(NamedTuple):
    """How the weights move from row to row. No transition means the identity."""

    covariance: Covariance
    steps: Float[Tensor, " rows"]
    transition: Float[Tensor, "weights weights"] | None = None


class Moments(NamedTuple):
    """Sums over the steps of E[θ_{t-1} θ_{t-1}'] and E[θ_t θ_{t-1}'], each divided by its Δt."""

    previous: Float[Tensor, "weights weights"]
    cross: Float[Tensor, "weights weights"]


class Smoothed(ABC):
    """The result of a pass. A subclass may compute each part when it is first asked for."""

    #: The log-determinant of the covariance of all the targets, and their Mahalanobis length².
    log_det: float
    misfit: float
    path: Path
    final_covariance: Uncertainty
    #: The diagonal of N_0, and that of Σ_t G_t' G_t.
    prior_information: Float[Tensor, " weights"]
    sensitivity: Float[Tensor, " weights"]
    #: D_t, which equals I − G_t P_{t|N} G_t'.
    residual_information: Float[Tensor, "rows outputs outputs"]

    @cached_property
    def leverage(self) -> Float[Tensor, " outputs"]:
        """The diagonal of Σ_t G_t P_{t|N} G_t': how many weights each output has pinned down."""
        return (1 - self.residual_information.diagonal(dim1=1, dim2=2)).sum(0)

    @abstractmethod
    def damped_path(self, anchor: Belief) -> Path:
        """The path with one more Gaussian factor on θ_0, which has a diagonal covariance."""


class Tracked(Smoothed):
    """The result of a pass that follows the rows in order, and so can learn Q."""

    #: P_{0|N}, or its diagonal.
    start_covariance: Covariance
    #: Σ Δt·r_t r_t' and Σ Δt·N_t; only their diagonals when Q is diagonal.
    drift_score: Covariance
    drift_information: Covariance
    #: Each row's error given the rows before it.
    innovations: Float[Tensor, "rows outputs"]
    innovation_covariances: Float[Tensor, "rows outputs outputs"]

    @abstractmethod
    def fit_variances(self, jacobians: Callable[[slice], Tensor]) -> Float[Tensor, "rows outputs"]:
        """g P_{t|N} g' for other Jacobians g. Unlike D_t, it covers the missing entries too."""


def mean_variance(P: Uncertainty, observations: Observations) -> float:
    """The mean of trace(G P G') over the last rows."""
    starts = range(max(0, observations.rows - _LAST_ROWS), observations.rows, _CHUNK_ROWS)
    parts = (observations.read(slice(start, start + _CHUNK_ROWS))[0] for start in starts)
    return float(torch.cat([P.variances(G).sum(1) for G in parts]).mean())


def log_likelihood(result: Smoothed) -> float:
    """Of the scaled targets, less the normal density's constant."""
    return -(result.log_det + result.misfit) / 2


def row_weights(path: Path) -> Tensor:
    return path if path.ndim == 1 else path[1:]


def first_weights(path: Path) -> Float[Tensor, " weights"]:
    return path if path.ndim == 1 else path[0]


def last_weights(path: Path) -> Float[Tensor, " weights"]:
    return path if path.ndim == 1 else path[-1]


def set_aside(path: Path) -> Path:
    """A path to come back to as a starting point. A very large one is kept in single precision."""
    return path.float() if path.numel() > 2**24 else path
