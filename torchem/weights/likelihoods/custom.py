"""`Likelihood`, which a user writes with `torch.distributions`, and all that follows from it."""

import copy
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor, distributions, nn
from torch.distributions import Distribution

from torchem.core.distributions import Compound, Normal, Predictive, drawn, even_points
from torchem.core.skewed import Hurdle
from torchem.data.arrays import refuse
from torchem.errors import TorchemError
from torchem.numerics.compiling import Array, array
from torchem.numerics.gaussian import square_root
from torchem.numerics.jacobians.autograd import gradient
from torchem.numerics.statistics import Scaling
from torchem.weights.likelihoods.base import (
    Family,
    LikelihoodParameters,
    NoiseWording,
    ObservationModel,
    Outputs,
    Quadratic,
    RowLikelihood,
)

#: A whitened residual beyond this raises its row's curvature, or Fisher scoring would overshoot.
LARGEST_RESIDUAL = 4.0
#: The curvature is taken this far from the outputs, where autograd would miss that beside a kink.
BESIDE = 1e-7
#: The fewest and the most rows on which the parameters are first fitted.
_FEWEST_ROWS, _MOST_ROWS = 8, 2000
#: Online, the parameters remember this many rows, and move after each eighth of those.
_MEMORY = 512
#: The points that stand for a new row's outputs.
_POINTS = 16
#: The draws behind a Fisher information that has no closed form, for all rows together.
_DRAWS = 2**16
# `functional_call` swaps a module's parameters in place.
_SWAPPING = threading.RLock()


class Likelihood(nn.Module):
    """The base of a likelihood of your own. Write `distribution`, and nothing else.

    The M-step learns every parameter that requires a gradient, and writes it back into the module.
    Parameters and outputs must be free to take any real value, so pass them through `exp` or
    `softplus` where the distribution needs a positive one.
    """

    #: Whether each parameter is to be repeated for every target.
    _is_per_target = False

    def distribution(self, outputs: Tensor) -> Distribution:
        """The distribution of the targets, given the network's outputs.

        Args:
            outputs: Shaped (rows, outputs), in float64. There may be more outputs than targets.

        Returns:
            A distribution with `log_prob` and `sample`, whose draws are shaped (rows, targets).
            Each row of it depends on that row of `outputs` alone.
        """
        raise NotImplementedError("a Likelihood needs the method distribution(self, outputs)")

    def forward(self, outputs: Tensor) -> Distribution:
        """The same as `distribution`."""
        return self.distribution(outputs)


class Gamma(Likelihood):
    """Positive targets whose standard deviation grows with their mean, exp(f)."""

    _is_per_target = True

    def __init__(self) -> None:
        super().__init__()
        self.log_shape = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def distribution(self, outputs: Tensor) -> Distribution:
        return distributions.Gamma(self.log_shape.exp(), (self.log_shape - outputs).exp())


class LogNormal(Likelihood):
    """Positive targets whose logs are Gaussian about f."""

    _is_per_target = True

    def __init__(self) -> None:
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def distribution(self, outputs: Tensor) -> Distribution:
        return distributions.LogNormal(outputs, self.log_scale.exp())


class FromDistribution(ObservationModel):
    """A `Likelihood` under autograd. With more outputs than targets, y repeats to their number."""

    module: Likelihood
    learned: LikelihoodParameters
    takes_more_outputs = True
    wording = NoiseWording(
        "The targets scatter about the fit with a standard deviation of {std}.",
        "That is the root of the likelihood's mean variance over the training rows.",
        ("Noise variance", "Noise standard deviation"),
    )

    def __init__(self, module: Likelihood) -> None:
        self.module, self.name = module, type(module).__name__.lower()
        self.has_log_link = isinstance(module, Gamma | LogNormal)
        self.family = {Gamma: Family.GAMMA, LogNormal: Family.LOGNORMAL}.get(type(module))
        self._copy = copy.deepcopy(module).cpu().double().eval().requires_grad_(False)

    def at(self, learned: LikelihoodParameters | None) -> Self:
        bound = copy.copy(self)
        bound.learned = learned or self.learned
        return bound

    def write_back(self) -> None:
        for name, value in self.learned.values.items():
            parameter = self.module.get_parameter(name)
            parameter.data = value.to(parameter, copy=True)

    def distribution(self, f: Outputs) -> Distribution:
        with _SWAPPING:
            module, outputs = self._copy.to(f.device), self.learned.outputs.undo(f)
            return torch.func.functional_call(module, self.learned.values, (outputs,))

    def _log_probs(self, f: Outputs, y: Outputs) -> Tensor:
        """Shaped (rows, any), and zero for what is missing."""
        given = self.distribution(f)
        y = _as_targets(given, y)
        if (missing := y.isnan()).any():
            y = torch.where(missing, drawn(given).to(y), y)
        return _without(given.log_prob(y), missing)

    def log_densities(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        try:
            each = self._log_probs(f, y)
        except ValueError:  # A trial step has overflowed a parameter of the distribution.
            return torch.full_like(f, -math.inf)
        return nn.functional.pad(each, (0, f.shape[1] - each.shape[1]))

    def _scores(self, f: Outputs, y: Outputs) -> Outputs:
        """∂ log p(y | f) / ∂f."""
        leaf = f.detach().clone().requires_grad_()
        return torch.autograd.grad(self._log_probs(leaf, y).sum(), leaf)[0]

    @torch.enable_grad()
    def score(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        try:
            return self._scores(f, y)
        except ValueError as error:
            raise FloatingPointError from error

    def random_score(self, f: Outputs, y: Outputs, R: Tensor) -> Outputs:
        """The score of a drawn target, whose covariance is the Fisher information."""
        try:
            draws = self.distribution(f).sample().reshape(len(f), -1).to(f)
        except ValueError as error:
            raise FloatingPointError from error
        return self.score(f, repeated(draws, f.shape[1]).masked_fill(y.isnan(), math.nan), R)

    def _fisher(self, f: Outputs, y: Outputs) -> Tensor:
        """The Hessian of KL(p(· | f) ‖ p(· | g)) at g = f, or else E[score score'] from draws."""
        given, (rows, outputs) = self.distribution(f), f.shape
        missing = _as_targets(given, y).isnan()
        with suppress(NotImplementedError):
            g = (f + BESIDE).requires_grad_()
            divergences = distributions.kl_divergence(given, self.distribution(g))
            total = _without(divergences, missing).sum()
            slopes = gradient(total, g, again=True).sum(0)
            return torch.stack([gradient(slope, g) for slope in slopes], 1)
        draws = max(8 * outputs, min(_DRAWS // rows, 2048))
        targets = drawn(given, draws).to(f).masked_fill(missing, math.nan).reshape(draws * rows, -1)
        scores = self._scores(f.repeat(draws, 1), targets).view(draws, rows, outputs)
        return torch.einsum("dti,dtj->tij", scores, scores) / draws

    @torch.inference_mode(False)
    @torch.enable_grad()
    def quadratic(self, f: Outputs, y: Outputs, R: Tensor) -> Quadratic:
        try:
            scores, fisher = self._scores(f, y), self._fisher(f, y)
        except ValueError as error:
            raise self._refusal("fails at the network's outputs", error) from error
        spectrum, axes = torch.linalg.eigh(fisher.nan_to_num(0, 0, 0))
        informed = spectrum > 1e-12 * spectrum.amax(1, keepdim=True).clamp(min=0)
        root = spectrum.where(informed, 1).sqrt()[:, None]
        L, L_inverse = (axes * informed[:, None] * scale @ axes.mT for scale in (root, 1 / root))
        e = (L_inverse @ scores[..., None])[..., 0]
        excess = (e.abs() / LARGEST_RESIDUAL).clamp(min=1).sqrt()
        return Quadratic(L * excess[..., None], e / excess)

    def predictive(self, f: Outputs, V: Tensor, R: Tensor, targets: Scaling) -> Predictive:
        try:
            return Compound(f, V, self.distribution)
        except ValueError as error:
            raise self._refusal("fails so far from the training data", error) from error

    def with_moments(self, mean: Outputs, variance: Outputs) -> Predictive:
        return Hurdle(mean, variance) if self.has_log_link else Normal(mean, variance)

    def mean(self, f: Outputs) -> Outputs:
        return repeated(Compound(f, None, self.distribution).mean, f.shape[1])

    def for_family(self, y: Outputs) -> Outputs:
        logs = y.log() - self.learned.outputs.offset
        return logs.exp() if self.family == Family.GAMMA else logs / self.learned.outputs.scale

    def family_constants(self, R: Array) -> tuple[Array, Array]:
        """The outputs' scales, and the variance of y over its mean's square, or of log y."""
        (logs,), scales = (
            map(array, self.learned.values.values()),
            array(self.learned.outputs.scale),
        )
        return scales, np.diag(
            np.exp(-logs) if self.family == Family.GAMMA else np.exp(2 * logs) / scales**2
        )

    def typical(self, f: Outputs) -> Outputs:
        return repeated(drawn(self.distribution(f)).reshape(len(f), -1).to(f), f.shape[1])

    def noise(self, f: Outputs, R: Tensor) -> Tensor:
        variances = Compound(f[:: len(f) // _MOST_ROWS + 1], None, self.distribution).variance
        return repeated(variances, f.shape[1]).mean(0).clamp(min=1e-300).diag()

    def target_variances(self, y: Outputs) -> Tensor:
        return torch.ones_like(y[0])

    def working_response(self, y: Outputs) -> Outputs:
        ranks = y.argsort(0).argsort(0).double().where(~y.isnan(), math.nan)
        return Scaling.of(ranks).apply(ranks)

    def check(self, y: Tensor, outputs: int | None) -> None:
        y = y.reshape(len(y), -1).double()
        f = y.new_zeros(len(y), outputs or y.shape[1])
        try:
            bound = self if self.learned else self._untrained(f)
            given = bound.distribution(f)
            if not isinstance(given, Distribution):
                raise TypeError(f"it gave a {type(given).__name__}, not a torch Distribution")
            # torch's own checks cannot be relied on: torch.compile turns them off for good.
            if given.log_prob(example := drawn(given)).isnan().any():
                raise ValueError("its own draws have no density")
        except NotImplementedError as error:
            raise self._refusal("needs a density and draws: log_prob and sample", error) from error
        except (ValueError, TypeError, RuntimeError, IndexError) as error:
            cause = f"fails on outputs of zero, shaped {tuple(f.shape)}, which it must accept"
            raise self._refusal(cause, error) from error
        if (
            example.shape[:1] != y.shape[:1]
            or example.numel() != y.numel()
            or f.numel() < y.numel()
        ):
            raise TorchemError(
                f"For outputs shaped {tuple(f.shape)}, the likelihood {self.name} draws targets "
                f"shaped {tuple(example.shape)}, but y is shaped {tuple(y.shape)}."
            )
        filled = torch.where(y.isnan(), example.reshape(y.shape), y).reshape(example.shape)
        cure = f"That is outside the support of the likelihood {self.name}."
        with suppress(NotImplementedError):  # A distribution of one's own may declare no support.
            outside = ~given.support.check(filled)  # type: ignore[union-attr]
            refuse(outside, y[:, : outside[0].numel()], "y", cure, None)
        # A gamma's zero is in its support, but has a finite density only where the shape is 1.
        nearby = bound._with(_flat(bound.learned.values, f) + 0.01).distribution(f + 0.01)
        edge = nearby.log_prob(filled).isinf()
        refuse(edge, y[:, : edge[0].numel()], "y", cure, None)

    def _refusal(self, cause: str, error: Exception) -> TorchemError:
        detail = str(error).partition("\n")[0] or type(error).__name__
        return TorchemError(f"The likelihood {self.name} {cause}: {detail}")

    # Learning the parameters φ.

    def _untrained(self, f: Outputs) -> Self:
        named = self.module.named_parameters()
        values = {name: phi.detach().to(f, copy=True) for name, phi in named if phi.requires_grad}
        if self.module._is_per_target:
            values = {name: torch.zeros_like(f[0]) for name in values}
        zeros = 0 * _flat(values, f)
        return self.at(LikelihoodParameters(values, Scaling.none(f), zeros.diag(), 0.0, zeros))

    def _with(self, flat: Tensor, **others: object) -> Self:
        old = self.learned.values
        pieces = flat.split([value.numel() for value in old.values()]) if old else ()
        values = {name: piece.view_as(old[name]) for name, piece in zip(old, pieces, strict=True)}
        return self.at(self.learned._replace(values=values, **others))  # type: ignore[arg-type]

    @torch.enable_grad()
    def first_parameters(self, y: Outputs, standardize: bool) -> LikelihoodParameters:
        """Those of the best constant outputs, which with their spread also give the units of f."""
        start, y = self._untrained(y), y[~y.isnan().all(1)]
        if len(y) < 2 or not (standardize or start.learned.values):
            return start.learned
        y, values = y[:: len(y) // _MOST_ROWS + 1], _flat(start.learned.values, y)
        # On few or equal targets, a scale among the parameters would fall to zero.
        free = len(values) * (len(y) >= _FEWEST_ROWS and bool(y.diff(dim=0).nan_to_num().any()))

        def parts(point: Tensor) -> tuple[FromDistribution, Outputs]:
            bound = start._with(torch.cat([point[:free], values[free:]]))
            return bound, point[free:].expand(len(y), -1)

        def log_likelihood(point: Tensor) -> Tensor:
            bound, f = parts(point)
            return bound._log_probs(f, y).sum() / len(y)

        best, curvature = _maximum(
            log_likelihood, torch.cat([values[:free], y.new_zeros(y.shape[1])]), 200
        )
        bound, f = parts(best)
        fisher = bound._fisher(f, y).diagonal(dim1=1, dim2=2).mean(0)
        spread = bound._scores(f, y).square().mean(0).maximum(fisher).sqrt() / fisher
        outputs = Scaling(f[0], spread.nan_to_num(1, 1)) if standardize else Scaling.none(y)
        information = start.learned.information.clone()
        information[:free, :free] = _FEWEST_ROWS * curvature[:free, :free]
        return bound.learned._replace(outputs=outputs, information=information, rows=_FEWEST_ROWS)

    def maximised(self, rows: RowLikelihood, f: Outputs, V: Tensor) -> LikelihoodParameters:
        """φ = argmax Σ_t E[log p(y_t | f_t, φ)], by a cubature rule with 2 points an output."""
        if not self.learned.values:
            return self.learned
        offsets = square_root(V).mT * math.sqrt(f.shape[1])
        points = (f[:, None] + torch.cat([offsets, -offsets], 1)).flatten(0, 1)
        weights = torch.ones_like(f[:, 0]) if rows.weights is None else rows.weights
        y, shares = (part.repeat_interleave(2 * f.shape[1], 0) for part in (rows.y, weights))

        def expected(values: Tensor) -> Tensor:
            return self._with(values)._log_probs(points, y).sum(1) @ shares / shares.sum()

        best, curvature = _maximum(expected, _flat(self.learned.values, f), 2)
        count = min(float(weights.sum()), _MEMORY)
        return self._with(best, information=count * curvature, rows=count).learned

    def rows_until_step(self) -> int | None:
        learned = self.learned
        return max(1, int(learned.rows / 8) - learned.pending) if learned.values else None

    @torch.enable_grad()
    def updated(self, f: Outputs, V: Tensor, y: Outputs) -> LikelihoodParameters:
        """Recursive maximum likelihood on the predictive density (Titterington 1984).

        With g_t its log's gradient in φ, J ← λ J + g_t g_t' and φ ← φ + J⁻¹ Σ g_t.
        """
        old = self.learned
        values, ones = _flat(old.values, f).requires_grad_(), torch.ones_like(f[:, 0])
        points = even_points(f, V, _POINTS).flatten(0, 1)
        try:
            each = self._with(values)._log_probs(points, y.repeat_interleave(_POINTS, 0))
        except ValueError:
            return old
        # Differentiating twice gives each row's own gradient in one pass for each parameter.
        densities = each.sum(1).view(len(f), -1).logsumexp(1)
        total = gradient(densities @ ones.requires_grad_(), values, again=True)
        g = torch.stack([gradient(slope, ones) for slope in total]).nan_to_num(0, 0, 0)
        ages = (1 - 1 / _MEMORY) ** torch.arange(len(f), -1, -1).to(f)
        information = ages[0] * old.information + (g * ages[1:]) @ g.T
        new = old._replace(
            information=information, gradient=old.gradient + g.sum(1), pending=old.pending + len(f)
        )
        if len(f) < (self.rows_until_step() or 0):
            return new
        step = torch.linalg.pinv(information, hermitian=True) @ new.gradient
        rows = min(old.rows + new.pending, _MEMORY)
        fresh = {"information": information, "rows": rows, "gradient": 0 * step, "pending": 0}
        moved = self._with(values.detach() + step * (old.rows > 0), **fresh)
        is_sound = moved.log_densities(f, y, f).isfinite().all()
        return (moved if is_sound else self._with(values.detach(), **fresh)).learned


def repeated(y: Tensor, outputs: int) -> Outputs:
    """The targets' columns, over and over until there is one for each output."""
    return y if y.shape[1] == outputs else y.repeat(1, outputs)[:, :outputs]


def _as_targets(given: Distribution, y: Outputs) -> Tensor:
    shape = given.batch_shape + given.event_shape
    return y[:, : math.prod(shape[1:])].reshape(shape)


def _without(terms: Tensor, missing: Tensor) -> Tensor:
    """One term for each event, and zero for an event of which any target is missing."""
    terms = terms.reshape(len(terms), -1)
    return terms.masked_fill(missing.reshape(*terms.shape, -1).any(2), 0)


def _flat(values: dict[str, Tensor], like: Tensor) -> Tensor:
    return torch.cat([like.new_empty(0), *(value.flatten() for value in values.values())])


@torch.enable_grad()
def _maximum(
    function: Callable[[Tensor], Tensor], start: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """By trust-region Newton steps. Also gives minus the Hessian there, made positive."""
    from scipy.optimize import minimize  # Slow to import, and the other likelihoods do without.

    @cache
    def cost(*point: float) -> tuple[float, np.ndarray, np.ndarray]:
        leaf = start.new_tensor(point).requires_grad_()
        with suppress(ValueError):
            value = -function(leaf)
            slopes = gradient(value, leaf, again=True)
            hessian = torch.stack([gradient(slope, leaf) for slope in slopes])
            if (value + slopes.sum() + hessian.sum()).isfinite():
                return value.item(), slopes.numpy(force=True), hessian.numpy(force=True)
        return math.inf, np.zeros(len(point)), np.eye(len(point))

    with np.errstate(all="ignore"):
        best = minimize(
            lambda point: cost(*point)[:2],
            start.numpy(force=True),
            method="trust-exact",
            jac=True,
            hess=lambda point: cost(*point)[2],
            options={"maxiter": steps, "max_trust_radius": 1e12, "gtol": 1e-9},
        ).x
    spectrum, axes = torch.linalg.eigh(start.new_tensor(cost(*best)[2]))
    return start.new_tensor(best), (axes * spectrum.abs()) @ axes.T
