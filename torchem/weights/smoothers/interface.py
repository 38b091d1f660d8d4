"""What goes into a smoother, and what comes out of it.

Every smoother solves one linear-Gaussian problem,

    θ_t = A θ_{t-1} + N(0, Δt·Q)      θ_0 ~ prior      target_t = G_t θ_t + N(0, I).

The likelihood has scaled each row to unit noise, and a missing entry is a zero row of G with a
zero target. So in this folder G is the whitened Jacobian, L G elsewhere. Q is the process noise,
which the package calls drift.

Results are in the disturbance smoother's terms: r_t and N_t are the gradient and the
curvature of the log-likelihood in the step into θ_t, and w_t and D_t those in target t (Durbin
and Koopman 2012, section 4.5). The Rauch-Tung-Striebel moments follow from them:

    θ_{0|N} = μ + Π r_0        θ_{t|N} = A θ_{t-1|N} + Δt·Q r_t        P_{0|N} = Π − Π N_0 Π
    G_t P_{t|N} G_t' = I − D_t
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import Belief, Covariance, dense, product, symmetric
from torchem.weights.covariances import Entries, WeightCovariance
from torchem.weights.likelihoods.base import LikelihoodParameters
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction, per_row
from torchem.weights.smoothers.stretches import Grams, middles

#: One vector for all rows, or θ_0 followed by one vector per row, or per stretch of a long series.
Path = Tensor

_CHUNK_ROWS, _LAST_ROWS = 50, 500


class Parameters(NamedTuple):
    """What the M-step learns. Q is per typical time step, and no A means the identity."""

    R: Float[Tensor, "outputs outputs"]
    Q: Covariance
    A: Float[Tensor, "weights weights"] | None
    mu: Float[Tensor, " weights"]
    Pi: Covariance
    #: How the noise varies from row to row, if it does.
    variance_function: VarianceFunction | None = None
    #: Those of a `Likelihood`, which has no R.
    likelihood: LikelihoodParameters | None = None

    @property
    def prior(self) -> Belief:
        return Belief(self.mu, self.Pi)

    @property
    def is_static(self) -> bool:
        return self.A is None and not self.Q.any()

    @property
    def mean_noise(self) -> Tensor:
        """R, or where it varies its mean over the training rows."""
        return per_row(self.R, self.variance_function and self.variance_function.average)

    def noise_at(self, f: Tensor, x: Tensor | None = None) -> Tensor:
        """R, or where the noise is heteroscedastic, an R for each of these outputs and inputs."""
        x = f[:, :0] if x is None else x
        return per_row(self.R, self.variance_function and self.variance_function.factors(f, x))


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

    def over(self, count: int) -> "Drift":
        """For a path with this many steps: one for each row, or one for each stretch."""
        if count == len(self.steps):
            return self
        clock = middles(self.steps.cumsum(0), count)
        return self._replace(steps=clock.diff(prepend=clock.new_zeros(1)))


class Moments(NamedTuple):
    """Sums over the steps of E[θ_{t-1} θ_{t-1}'] and E[θ_t θ_{t-1}'], each divided by its Δt."""

    previous: Float[Tensor, "weights weights"]
    cross: Float[Tensor, "weights weights"]


class Smoothed(ABC):
    """The result of a pass. A subclass may compute each part when it is first asked for."""

    has_innovations = False
    #: The log-determinant of the covariance of all the targets, and their squared Mahalanobis
    #: distance from the prior's prediction.
    log_det: float
    mahalanobis: float
    path: Path
    final_covariance: WeightCovariance
    #: The diagonal of N_0, and that of the Gauss-Newton matrix Σ_t G_t' G_t.
    prior_information: Float[Tensor, " weights"]
    sensitivity: Float[Tensor, " weights"]
    #: D_t, which equals I − G_t P_{t|N} G_t'.
    residual_information: Float[Tensor, "rows outputs outputs"]

    @cached_property
    def leverage(self) -> Float[Tensor, " outputs"]:
        """The diagonal of Σ_t G_t P_{t|N} G_t': each output's effective number of weights."""
        return (1 - self.residual_information.diagonal(dim1=1, dim2=2)).sum(0)

    @abstractmethod
    def damped_path(self, anchor: Belief) -> Path:
        """The path with one more Gaussian factor on θ_0, which has a diagonal covariance."""


class SmoothedInOrder(Smoothed):
    """The result of a pass that follows the rows in order, and so can learn Q."""

    has_innovations = True
    #: P_{0|N}, or its diagonal.
    start_covariance: Covariance
    #: Σ Δt·r_t r_t' and Σ Δt·N_t; only their diagonals when Q is diagonal.
    drift_score: Covariance
    drift_information: Covariance
    #: What the update of A needs. Only the dense smoother has them.
    moments: Moments
    #: Each row's error given the rows before it.
    innovations: Float[Tensor, "rows outputs"]
    innovation_covariances: Float[Tensor, "rows outputs outputs"]

    @abstractmethod
    def fit_variances(self, jacobians: Callable[[slice], Tensor]) -> Float[Tensor, "rows outputs"]:
        """g P_{t|N} g' for other Jacobians g. Unlike D_t, it covers the missing entries too."""


def mean_variance(P: WeightCovariance, observations: Observations) -> float:
    """The mean of trace(G P G') over the last rows."""
    starts = range(max(0, observations.rows - _LAST_ROWS), observations.rows, _CHUNK_ROWS)
    parts = (observations.read(slice(start, start + _CHUNK_ROWS))[0] for start in starts)
    return float(torch.cat([P.variances(G).sum(1) for G in parts]).mean())


def log_likelihood(result: Smoothed) -> float:
    """Of the scaled targets, less the normal density's constant."""
    return -(result.log_det + result.mahalanobis) / 2


def weights_by_row(path: Path) -> Tensor:
    return path if path.ndim == 1 else path[1:]


def first_weights(path: Path) -> Float[Tensor, " weights"]:
    return path if path.ndim == 1 else path[0]


def last_weights(path: Path) -> Float[Tensor, " weights"]:
    return path if path.ndim == 1 else path[-1]


def set_aside(path: Path) -> Path:
    """A path to come back to as a starting point. A very large one is kept in single precision."""
    return path.float() if path.numel() > 2**24 else path


class DisturbanceSmoother(SmoothedInOrder):
    """What the blocked and the dense smoother share: the results that follow from N_0."""

    _prior: Belief
    #: N_0, or as much of it as the pass keeps.
    _start_information: Entries
    #: θ_{0|N}.
    _start: Tensor

    @abstractmethod
    def _path_from(self, prior_mean: Tensor) -> Path:
        """Smooth again from another prior mean. The gains do not change, so this is cheap."""

    @cached_property
    def prior_information(self) -> Tensor:
        return self._start_information.diagonal()

    @cached_property
    def start_covariance(self) -> Covariance:
        """P_{0|N}; only its diagonal unless the pass keeps a full covariance."""
        Pi, N = self._prior.covariance, self._start_information
        if not N.is_dense:
            return Pi - Pi * N.diagonal() * Pi
        return dense(Pi) - symmetric(product(product(N.values, Pi).T, Pi))

    def damped_path(self, anchor: Belief) -> Path:
        # The extra factor moves the whole path exactly as a shift of the prior mean would.
        total = dense(self.start_covariance)
        total.diagonal().add_(anchor.covariance)
        factor, failed = torch.linalg.cholesky_ex(total)
        gap = (anchor.mean - self._start)[:, None]
        gradient = torch.linalg.solve(total, gap) if failed else torch.cholesky_solve(gap, factor)
        return self._path_from(self._prior.mean + product(gradient[:, 0], self._prior.covariance))
