"""What the blocked and the dense pass share: the results that follow from N_0 and D_t."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.inference.gaussian import Belief, Covariance, dense, product, symmetric
from torchem.inference.smoothing import Path


class DriftingPass(ABC):
    """A pass for moving weights. Beyond `Smoothed`, it gives what Q's update needs."""

    log_det: float
    misfit: float
    path: Path
    final_covariance: Tensor
    sensitivity: Tensor
    residual_information: Tensor
    #: Σ Δt·r_t r_t' and Σ Δt·N_t; only their diagonals when Q is diagonal.
    drift_score: Covariance
    drift_information: Covariance
    #: Each row's error given the rows before it, and that error's covariance.
    innovations: Float[Tensor, "rows outputs"]
    innovation_covariances: Float[Tensor, "rows outputs outputs"]

    _prior: Belief
    _start_information: Tensor

    @abstractmethod
    def _path_from(self, prior_mean: Tensor) -> Path:
        """Smooth again from another prior mean. The gains do not change, so this is cheap."""

    @abstractmethod
    def fit_variances(self, jacobians: Callable[[slice], Tensor]) -> Float[Tensor, "rows outputs"]:
        """g P_{t|N} g' for other Jacobians g. Unlike D_t, it covers the missing entries too."""

    @property
    def prior_information(self) -> Tensor:
        return self._start_information.diagonal()

    @cached_property
    def start_covariance(self) -> Tensor:
        """P_{0|N}."""
        Pi = self._prior.covariance
        return dense(Pi) - symmetric(product(product(self._start_information, Pi).T, Pi))

    @cached_property
    def leverage(self) -> Tensor:
        return (1 - self.residual_information.diagonal(dim1=1, dim2=2)).sum(0)

    def damped_path(self, anchor: Belief) -> Path:
        # The extra factor moves the whole path exactly as a shift of the prior mean would.
        spread = self.start_covariance.clone()
        spread.diagonal().add_(anchor.covariance)
        factor, failed = torch.linalg.cholesky_ex(spread)
        gap = (anchor.mean - self.path[0])[:, None]
        pull = torch.linalg.solve(spread, gap) if failed else torch.cholesky_solve(gap, factor)
        return self._path_from(self._prior.mean + product(pull[:, 0], self._prior.covariance))
