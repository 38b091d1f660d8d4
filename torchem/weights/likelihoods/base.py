"""What EM, the filter and the report ask of a likelihood p(y | f), with f the network's output.

The smoothers know only unit Gaussian noise. A likelihood fits them by a quadratic approximation:
for each row, a matrix L with L'L the curvature of −log p(y | f) in f, and a residual e with L'e
the gradient of log p(y | f). That is Fisher scoring (McCullagh and Nelder 1989, section 2.5).
"""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchem.core.distributions import Mixture, Normal, Predictive
from torchem.numerics.compiling import Array
from torchem.numerics.gaussian import identity_like
from torchem.numerics.statistics import Scaling
from torchem.weights.calibration import Calibration, HeldOut

Outputs = Float[Tensor, "rows outputs"]
OutputCovariance = Float[Tensor, "rows outputs outputs"]

NEWTON_STEPS, LONGEST_STEP, SHORTEST_STEP = 25, 2.0, 0.3


class Family(IntEnum):
    """The likelihoods that the online loop knows: see `online/families.py`."""

    GAUSSIAN, STUDENT, BERNOULLI, CATEGORICAL, POISSON, NEGATIVE_BINOMIAL, TWEEDIE = range(7)
    GAMMA, LOGNORMAL = 7, 8


class Quadratic(NamedTuple):
    """L and e for every row. A diagonal L is kept as a vector; missing entries are zero."""

    whitening: Tensor
    residual: Outputs

    def whiten(self, jacobians: Tensor, rows: slice) -> Float[Tensor, "rows outputs weights"]:
        """L G. May overwrite the Jacobians."""
        L = self.whitening[rows]
        return jacobians.mul_(L[..., None]) if L.ndim == 2 else L @ jacobians

    def gradient(self) -> Outputs:
        """L'e, the gradient of log p(y | f) in f."""
        L, e = self
        return L * e if L.ndim == 2 else (L.mT @ e[..., None])[..., 0]

    def matrices(self) -> OutputCovariance:
        return self.whitening.diag_embed() if self.whitening.ndim == 2 else self.whitening

    def unwhitening(self) -> OutputCovariance:
        """L⁺, which leads back from unit noise to the outputs."""
        return torch.linalg.pinv(self.matrices(), rtol=1e-9)


class LikelihoodParameters(NamedTuple):
    """What is learned of a likelihood that has parameters of its own, φ."""

    values: dict[str, Tensor]
    #: The likelihood sees offset + scale · f, so that f itself is in standard units.
    outputs: Scaling
    #: For `update`: the information on φ, the rows that it stands for, and the gradient of the
    #: `pending` rows since φ last moved.
    information: Float[Tensor, "values values"]
    rows: float
    gradient: Float[Tensor, " values"]
    pending: int = 0


class NoiseWording(NamedTuple):
    """For the report. {std} is the root of `noise_variance`, and {R} is R."""

    answer: str = "The noise has a standard deviation of {std}."
    note: str = (
        "Noise is whatever this network cannot explain from these inputs, in the target's units."
    )
    columns: tuple[str, str] = "Noise R", "Noise standard deviation"


class ObservationModel(ABC):
    """A likelihood as the package uses it. NaN in y marks a missing entry."""

    name: str
    #: Its family, if it has one, with the degrees of freedom or the power of the variance.
    family: Family | None = None
    shape = 0.0
    #: Whether R is a parameter. Otherwise the methods ignore it.
    has_noise = False
    #: Whether y = f + noise, so that the targets may be standardised, and R may vary by row.
    is_additive = False
    #: Whether that noise is Gaussian, which allows a full R.
    is_gaussian = False
    #: Whether the targets are classes, and whether those exclude one another.
    has_labels = is_exclusive = False
    #: Whether f is the log of the targets' mean, or of their median.
    has_log_link = False
    #: Whether a row may have more outputs than targets, such as a mean and a scale for one.
    takes_more_outputs = False
    #: Whether `predictive` needs only the diagonal of V.
    takes_variances = False
    #: The variance of the noise over R.
    variance_factor = 1.0
    #: The variance that is expected of an output.
    output_variance = 1.0
    #: The parameter that `calibrate` corrects, if any.
    corrected = ""
    wording = NoiseWording()
    #: Its parameters other than R, as `at` bound them, and the user's module that holds them.
    learned: LikelihoodParameters | None = None
    module: nn.Module | None = None

    @abstractmethod
    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        """Parts that add up to each row's log p(y | f). Any value will do for a missing entry."""

    @abstractmethod
    def quadratic(self, f: Outputs, y: Outputs, R: Tensor) -> Quadratic: ...

    @abstractmethod
    def predictive(self, f: Outputs, V: Tensor, R: Tensor, targets: Scaling) -> Predictive:
        """∫ p(y | g) N(g; f, V) dg, in the user's units."""

    def covariance_for(self, f: Outputs, V: Tensor) -> Tensor:
        """V as `predictive` needs it, from a covariance or its diagonal."""
        if V.ndim == 3:
            return V
        return V.expand_as(f) if self.takes_variances else V.expand_as(f).diag_embed()

    def online(self, f: Outputs, V: OutputCovariance, y: Outputs, R: Tensor) -> Quadratic:
        """The quadratic that a filter absorbs for one row, whose output has the prior N(f, V).

        It is taken at the posterior mode of the output, as in the iterated extended Kalman filter
        (Bell and Cathey 1993): one step from a poor guess can land far off.
        """
        shift = torch.zeros_like(f[0])
        for _ in range(NEWTON_STEPS):
            quadratic = self.quadratic(f + shift, y, R)
            L = quadratic.matrices()[0]
            residual, LV = quadratic.residual[0] + L @ shift, L @ V[0]
            step = torch.linalg.solve(torch.addmm(identity_like(L), LV, L.T), residual) @ LV - shift
            length = float(step.abs().max())
            if length < SHORTEST_STEP:
                break
            shift = shift + step * min(1.0, LONGEST_STEP / length)
        return quadratic._replace(residual=residual[None])

    def score(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        """∂ log p(y | f) / ∂f, and zero for a missing entry."""
        return self.quadratic(f, y, R).gradient()

    def random_score(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        """A draw with a mean of zero and the curvature L'L for its covariance."""
        signs = torch.randint_like(f, 2).mul_(2).sub_(1)
        return self.quadratic(f, y, R)._replace(residual=signs).gradient()

    def mean(self, f: Outputs) -> Outputs:
        """E[y | f]."""
        return f

    def for_family(self, y: Outputs) -> Outputs:
        """The targets as its `family` takes them."""
        return y

    def family_constants(self, R: Array) -> tuple[Array, Array]:
        """Each output's shape, and the R that its `family` takes."""
        return np.array([self.shape] * len(R)), R

    def typical(self, f: Outputs) -> Outputs:
        """A target that these outputs could have."""
        return self.mean(f)

    def noise(self, f: Outputs, R: Tensor) -> Tensor:
        """R. Where the likelihood has none, the mean of Var[y | f] over these rows."""
        return R

    def noise_share(self, f: Outputs, R: Tensor) -> Outputs:
        """∂ log Var[y | f] / ∂ log R."""
        return torch.ones_like(f)

    def noise_variance(self, R: Tensor, mean: Tensor) -> Tensor:
        """What the report shows for each target, from R's diagonal and the targets' means."""
        return R

    def contrast(self, jacobians: Tensor) -> Tensor:
        """Less any change of the outputs that leaves y's distribution as it is."""
        return jacobians

    def check(self, y: Tensor, outputs: int | None) -> None:  # noqa: B027
        """Refuse targets that it cannot have, for a network with this many outputs if known."""

    def target_variances(self, y: Outputs) -> Float[Tensor, " outputs"]:
        """The scale for the first R, its floor and the prior's ceiling. One where there is none."""
        variances = (y - y.nanmean(0)).square().nanmean(0)
        return torch.where(variances > 1e-24, variances, 1)

    def working_response(self, y: Outputs) -> Outputs:
        """The targets on about the outputs' scale, for least squares that places features."""
        return y

    def scored(self, y: Outputs) -> Outputs:
        """Marks the entries whose predicted log-probabilities add up to their row's."""
        return ~y.isnan()

    def calibrate(self, held_out: HeldOut) -> Calibration:
        """The correction under which these held-out predictions are most likely."""
        return Calibration()

    def widened(self, usual: Predictive, calibration: Calibration, extra: Outputs) -> Predictive:
        """With an `extra` variance: mixed with a wider distribution of the same mean."""
        share = (extra / (extra + usual.variance)).amax(1)
        wider = self.with_moments(usual.mean, usual.variance + extra / share[:, None].clamp(1e-30))
        return Mixture([usual, wider], torch.stack([1 - share, share]))

    def with_moments(self, mean: Outputs, variance: Outputs) -> Predictive:
        """Some distribution that keeps to the values that y can have, as far as those are known."""
        return Normal(mean, variance)

    # Only a likelihood with parameters of its own needs the rest.

    def at(self, learned: LikelihoodParameters | None) -> Self:
        """The same likelihood, with these parameters."""
        return self

    def first_parameters(self, y: Outputs, standardize: bool) -> LikelihoodParameters | None:
        return None

    def maximised(self, rows: "RowLikelihood", f: Outputs, V: Tensor) -> LikelihoodParameters:
        """The M-step, where the outputs have the posterior N(f, V)."""
        raise NotImplementedError

    def updated(self, f: Outputs, V: Tensor, y: Outputs) -> LikelihoodParameters:
        """After at most `rows_until_step` new rows, whose outputs had the prior N(f, V)."""
        raise NotImplementedError

    def rows_until_step(self) -> int | None:
        """How many new rows share the present parameters. None for all."""
        return None

    def write_back(self) -> None:  # noqa: B027
        """Copy the bound parameters into the user's module."""


class RowLikelihood(NamedTuple):
    """Π_t p(y_t | f_t)^w_t for given rows and parameters, as a function of the outputs f."""

    likelihood: ObservationModel
    y: Outputs
    R: Tensor
    weights: Float[Tensor, " rows"] | None = None
    #: Where the noise is heteroscedastic, each entry's factor on its standard deviation.
    scales: Outputs | None = None

    def take(self, rows: slice | Tensor) -> "RowLikelihood":
        weights, scales = (
            None if part is None else part[rows] for part in (self.weights, self.scales)
        )
        return self._replace(y=self.y[rows], weights=weights, scales=scales)

    def quadratic(self, f: Outputs, V: OutputCovariance | None = None) -> Quadratic:
        """With V, the one that a filter absorbs."""
        likelihood, y, R, weights, scales = self
        if scales is not None:
            f, y = f / scales, y / scales
            V = None if V is None else V / (scales[:, None] * scales[..., None])
        L, e = likelihood.quadratic(f, y, R) if V is None else likelihood.online(f, V, y, R)
        if scales is not None:
            L = L / (scales if L.ndim == 2 else scales[:, None])
        if weights is not None:
            root = weights.sqrt()[:, None]
            L, e = L * (root if L.ndim == 2 else root[..., None]), e * root
        return Quadratic(L, e)

    def log_prob(self, f: Outputs) -> float:
        likelihood, y, R, weights, scales = self
        if scales is None:
            each = likelihood.log_densities(f, y, R)
        else:
            each = likelihood.log_densities(f / scales, y / scales, R) - scales.log()
        each = each if weights is None else each * weights[:, None]
        return float(each.masked_fill(y.isnan(), 0).sum())

    def score(self, f: Outputs) -> Outputs:
        """Of rows whose noise is all of one size."""
        score = self.likelihood.score(f, self.y, self.R)
        return score if self.weights is None else score * self.weights[:, None]

    def random_score(self, f: Outputs) -> Outputs:
        score = self.likelihood.random_score(f, self.y, self.R)
        return score if self.weights is None else score * self.weights.sqrt()[:, None]

    def errors(self, f: Outputs) -> Outputs:
        """y − E[y | f], and zero for a missing entry."""
        return torch.where(self.y.isnan(), 0, self.y - self.likelihood.mean(f))
