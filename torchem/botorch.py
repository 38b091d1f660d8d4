"""`EMSurrogate`: a model for BoTorch's acquisition functions, in place of a Gaussian process."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor, nn
from torch.nn.functional import pad

from torchem.core.arguments import flag
from torchem.core.plain import Plain
from torchem.data.arrays import as_inputs, as_times
from torchem.errors import TorchemError
from torchem.numerics.statistics import Scaling
from torchem.weights.model import StateSpaceModel
from torchem.weights.wide.model import wide_model

__all__ = ["EMSurrogate"]

#: Of the targets' variance. It keeps the covariance of repeated points positive definite.
_JITTER = 1e-10


class _Gaussian(Model, FantasizeMixin):
    """A joint Gaussian over the entries of any points, row by row and then output by output."""

    #: FantasizeMixin asks for it.
    likelihood = None
    _batch_shape = torch.Size()
    #: Each output's variance of the noise, and its jitter.
    _noise: Tensor
    _jitter: Tensor
    #: X (..., q, d) → the mean (..., q, m), and the covariance (..., q·m, q·m).
    _moments: Callable[[Tensor], tuple[Tensor, Tensor]]

    @property
    def num_outputs(self) -> int:
        """The columns of Y."""
        return len(self._noise)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, but for a model of fantasies."""
        return self._batch_shape

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint Gaussian at X, shaped (..., q, d), with gradients. The rest is BoTorch's."""
        mean, covariance = self._moments(X)
        noise = (
            observation_noise
            if torch.is_tensor(observation_noise)
            else observation_noise * self._noise
        )
        covariance = (
            covariance + (noise + self._jitter).to(mean).expand_as(mean).flatten(-2).diag_embed()
        )
        if output_indices is not None:
            entries = (
                torch.arange(covariance.shape[-1])
                .view(mean.shape[-2:])[:, output_indices]
                .flatten()
            )
            mean, covariance = mean[..., output_indices], covariance[..., entries, :][..., entries]
        # As an operator, it is factored only for a draw, with more jitter if that is needed.
        mean, operator = mean.to(X), to_linear_operator(covariance.to(X))
        posterior = GPyTorchPosterior(
            MultivariateNormal(mean[..., 0], operator)
            if mean.shape[-1] == 1
            else MultitaskMultivariateNormal(mean, operator)
        )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> "_Gaussian":
        """A model that has also seen Y (..., n, m) at X (..., n, d), with the same R and priors."""
        return _Conditioned(self, X, Y, self._noise if noise is None else noise)


class EMSurrogate(_Gaussian):
    """A fitted BoTorch model.

    By default it is a wide network whose hidden units stay at their start, with a model for each
    column of Y. The marginal likelihood sets the inputs' scales, the noise, and any jump or drift.

    Args:
        train_X: The points, shaped (n, d).
        train_Y: Their values, shaped (n, m).
        network: A module of your own, to be trained by a `StateSpaceModel`.
        train_Yvar: The variance of each value, shaped (n, m), if those are known.
        times: When each point was tried, shaped (n,). A posterior is at the latest time.
        drift: Whether the function may change. By default it may only if there are times. Without
            them, True says that the rows are in the order in which they were tried.
        settings: With `network`, further arguments of `StateSpaceModel`.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        network: nn.Module | None = None,
        *,
        train_Yvar: Tensor | None = None,
        times: Any = None,
        drift: bool | str = "auto",
        **settings: Any,
    ) -> None:
        super().__init__()
        x, y = as_inputs(train_X, "train_X").double(), as_inputs(train_Y, "train_Y").double()
        if x.ndim != 2 or y.ndim != 2 or len(x) != len(y):
            shapes = f"{tuple(x.shape)} and {tuple(y.shape)}"
            raise TorchemError(
                f"train_X and train_Y must be shaped (n, d) and (n, m), not {shapes}."
            )
        variances = None if train_Yvar is None else as_inputs(train_Yvar, "train_Yvar").to(y)
        if variances is not None and (variances.shape != y.shape or (variances < 0).any()):
            raise TorchemError("train_Yvar must be shaped like train_Y, with no negative variance.")
        if network is not None and variances is not None:
            raise TorchemError("train_Yvar needs the default network. Leave one of the two out.")
        if network is None and settings:
            raise TorchemError(f"{', '.join(settings)} needs a network= of your own.")
        drift = times is not None if drift == "auto" else flag("drift", drift)
        clock = (torch.arange(len(x)) if times is None else as_times(times, len(x))).to(x)  # type: ignore[union-attr]
        #: The default networks take the time as a last input.
        self._now = float(clock.max()) if network is None else None
        if network is None:
            x = torch.cat([x, clock[:, None]], 1)
            known = [None] * y.shape[1] if variances is None else variances.T
            models = [wide_model(x, column, drift, each) for column, each in zip(y.T, known)]
        else:
            model = StateSpaceModel(network, drift=drift, **settings)
            models = [model.fit(x, y, times, progress=False)]
        #: The torchem models: one for each output, or the one of your network.
        self.models = models
        self.train_inputs = (train_X,)
        self._posteriors = [model._posteriors() for model in models]
        self._noise = torch.cat(
            [model.predict(x).noise_variance.mean(0).reshape(-1) for model in models]
        )
        if variances is not None:  # As in BoTorch, a new value is as noisy as the mean one.
            self._noise = variances.mean(0)
        self._jitter = _JITTER * Scaling.of(y).scale.square()

    def __getstate__(self) -> Plain:
        """Without the points, of which BoTorch makes only starts for its optimiser."""
        return {
            name: part for name, part in super().__getstate__().items() if name != "train_inputs"
        }

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        x = X.double() if self._now is None else pad(X.double(), (0, 1), value=self._now)
        each = [posterior(x, None) for posterior in self._posteriors]
        if len(each) == 1:
            return each[0].mean, each[0].covariance_matrix
        blocks = torch.stack([output.covariance_matrix for output in each], -1).diag_embed()
        covariance = blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)
        return torch.cat([output.mean for output in each], -1), covariance


class _Conditioned(_Gaussian):
    """m + K (Y − m_X) and C − K C_X·, with the gain K = C_·X (C_XX + R)⁻¹."""

    def __init__(self, prior: _Gaussian, X: Tensor, Y: Tensor, noise: Tensor) -> None:
        super().__init__()
        self._prior, self._X, self._Y, self._own_noise = prior, X, Y.double(), noise
        self._noise, self._jitter = prior._noise, prior._jitter
        self._batch_shape = torch.broadcast_shapes(prior.batch_shape, X.shape[:-2], Y.shape[:-2])

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        batch = torch.broadcast_shapes(X.shape[:-2], self._X.shape[:-2])
        points = torch.cat([part.expand(*batch, -1, -1) for part in (self._X.to(X), X)], -2)
        (mean, C), n = self._prior._moments(points), self._X.shape[-2]
        errors, seen = self._Y - mean[..., :n, :], n * self.num_outputs
        noise = (self._own_noise + self._jitter + 0 * mean[..., :n, :]).flatten(-2).diag_embed()
        gain = torch.linalg.solve(C[..., :seen, :seen] + noise, C[..., :seen, seen:]).mT
        change = (gain @ errors.flatten(-2)[..., None]).unflatten(-2, (X.shape[-2], -1))[..., 0]
        C = C[..., seen:, seen:] - gain @ C[..., :seen, seen:]
        return (mean := mean[..., n:, :] + change), C.expand(*mean.shape[:-2], -1, -1)
