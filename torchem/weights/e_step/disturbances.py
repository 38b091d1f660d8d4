"""What the blocked and the dense pass share: the results that follow from N_0 and D_t."""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchem.numerics.gaussian import Belief, Covariance, dense, product, symmetric
from torchem.weights.e_step.smoothing import Path, Tracked
from torchem.weights.e_step.uncertainty import Entries, Full


class DriftingPass(Tracked):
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
        if not isinstance(N, Full):
            return Pi - Pi * N.diagonal() * Pi
        return dense(Pi) - symmetric(product(product(N.values, Pi).T, Pi))

    def damped_path(self, anchor: Belief) -> Path:
        # The extra factor moves the whole path exactly as a shift of the prior mean would.
        spread = dense(self.start_covariance)
        spread.diagonal().add_(anchor.covariance)
        factor, failed = torch.linalg.cholesky_ex(spread)
        gap = (anchor.mean - self._start)[:, None]
        pull = torch.linalg.solve(spread, gap) if failed else torch.cholesky_solve(gap, factor)
        return self._path_from(self._prior.mean + product(pull[:, 0], self._prior.covariance))
