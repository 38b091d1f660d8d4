"""The Laplace approximation at given weights: its factors, its priors, R, and its calibration."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor, distributed

from torchem.data.batches import Data, Inputs
from torchem.errors import TorchemError
from torchem.numerics.gaussian import constrained
from torchem.weights import class_moments
from torchem.weights.calibration import Calibration
from torchem.weights.class_moments import Moments
from torchem.weights.em import m_step
from torchem.weights.em.leave_one_out import LeaveOneOut
from torchem.weights.em.problem import SMALLEST_NOISE
from torchem.weights.kronecker import classes, noise
from torchem.weights.kronecker.batches import Standard, summed
from torchem.weights.kronecker.covariance import Factors, Kronecker, LayerPrecision, Matrix
from torchem.weights.kronecker.filter import Prior
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.scores import (
    MOST_LEVERAGE,
    MOST_SCORED,
    Scores,
    fitted_share,
    is_least_squares,
)
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.likelihoods.heteroscedastic import per_row
from torchem.weights.scaling.units import Units
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.specification import Specification
from torchem.weights.unseen import Unseen

#: In rescaling R and P by the held-out errors, the fit's own estimate counts as this many values.
OWN_ESTIMATE = 5
#: The noise's variation is fitted to the held-out rows if they are this many.
MANY_HELD_OUT = 300
#: A network knows numbers by heart if they have this mean leverage, which the factors overstate,
#: and it leaves less than this share of their variance.
BY_HEART, UNEXPLAINED = 1.2, 0.03
#: It knows classes by heart if it errs on fewer than the first share of the rows, but leave-one-out
#: on more than the second, once the logits are softened to leave the third to the other classes.
NO_ERRORS, MANY_ERRORS, DOUBT = 0.005, 0.04, 0.15
NOT_FINITE = (
    "The network gives no finite output or gradient for these rows. Look for a huge input, such as "
    "a marker of missing values."
)
_ROUNDS = 30


def prior_precisions(network: LayeredNetwork, Pi: Tensor) -> list[float]:
    """One for each layer."""
    pairs = zip(network.layers, network.starts, strict=True)
    return [
        1 / float(Pi[starts[0] : starts[0] + layer.weight.numel()].mean())
        for layer, starts in pairs
    ]


def per_weight(network: LayeredNetwork, values: list[float]) -> Tensor:
    """From one value for each layer."""
    own = {
        id(one): value for layer, value in zip(network.layers, values) for one in layer.parameters
    }
    return torch.cat(
        [
            torch.full((one.numel(),), own[id(one)], dtype=torch.float64, device="cpu")
            for one in network.parameters
        ]
    )


def next_precisions(network: LayeredNetwork, P: Kronecker, gap: Tensor) -> Tensor:
    """λ = γ / ‖θ − μ‖², with γ = Σ s / (s + λ) (MacKay 1992; Immer et al. 2021)."""
    squares = torch.tensor(
        [float(matrix.square().sum()) for matrix in network.matrices(gap)],
        dtype=torch.float64,
        device="cpu",
    )
    gamma = P.effective_weights
    return torch.where((squares > 0) & (gamma > 0), gamma / squares, P.values.cpu().double()).clamp(
        1e-12, 1e12
    )


def noise_fitted(spec: Specification, parameters: Parameters, scores: Scores) -> Parameters:
    """With the R, or the `Likelihood`'s parameters, under which these rows are likeliest."""
    likelihood, R = spec.likelihood.at(parameters.likelihood), parameters.R
    if parameters.likelihood:
        V = (0 * scores.f).diag_embed()
        return parameters._replace(
            likelihood=likelihood.maximised(scores.rows(likelihood, R), scores.f, V)
        )
    left = ~scores.y.isnan() * scores.counts[:, None]
    for _ in range(_ROUNDS if spec.structure["R"] != "fixed" else 0):
        share, residuals = (
            likelihood.noise_share(scores.f, R),
            scores.rows(likelihood, R).quadratic(scores.f).residual,
        )
        excess, freedom = (
            (share * (residuals.square() - left)).sum(0),
            (share.square() * left).sum(0),
        )
        old, R = (
            R,
            constrained(
                m_step.fixed_point_R(R.diagonal(), excess, freedom).diag(),
                spec.structure["R"],
                SMALLEST_NOISE * torch.ones_like(excess),
            ),
        )
        if torch.allclose(R, old, rtol=1e-4, atol=0):
            break
    return parameters._replace(R=R)


class Measured(NamedTuple):
    """Sums over all the rows, at the network's present weights."""

    factors: list[Factors]
    #: Of the log-likelihood, if it was asked for.
    gradients: list[Matrix]
    rows: float
    #: For each output, the whitened residuals' sum of squares, and the observations or the class's
    #: rows.
    squares: Tensor
    counts: Tensor
    #: The first rows, with no variances.
    sample: Scores
    class_moments: Moments | None

    @classmethod
    def of(
        cls,
        network: LayeredNetwork,
        data: Data,
        units: Units,
        likelihood: ObservationModel,
        R: Tensor,
        with_gradients: bool,
        is_shared: bool = False,
    ) -> "Measured":
        factors: list[Factors] = []
        gradients: list[Matrix] = []
        parts: list[tuple[Tensor, ...]] = []
        rows, moments = 0.0, None
        squares, counts = torch.zeros(2, len(R), dtype=R.dtype, device=R.device)
        for given in data:
            batch = Standard.of(given, units)
            own = batch.likelihood(likelihood, R)
            # A checkpoint runs its layers again in each backward pass, so the mode must last.
            with torch.enable_grad(), network.mode():
                with network.watching(lambda layer: layer.is_linear) as calls:
                    outputs = network(batch.x)
                f = outputs.detach().to(R)
                new = network.factors(outputs, own.random_score(f), calls)
                slopes = network.gradients(outputs, own.score(f)) if with_gradients else []
            factors = [one.plus(old) for one, old in zip(new, factors)] if factors else new
            gradients = [*map(torch.add, slopes, gradients)] if gradients else slopes
            if likelihood.is_additive:
                squares, counts = (
                    squares + own.quadratic(f).residual.square().sum(0),
                    counts + batch.counts @ (~batch.y.isnan()).double(),
                )
            elif likelihood.has_labels:
                counts = classes.counts_of(batch.y, batch.counts, likelihood) + (
                    counts if parts else 0
                )
            if likelihood.is_exclusive:
                own_moments = class_moments.moments_of(given.x, batch.y, batch.counts)
                moments = class_moments.added(moments, own_moments) if parts else own_moments
            if rows < MOST_SCORED:
                parts.append((f, 0 * f, batch.y, batch.counts))
            rows += float(batch.counts.sum())
        blocks = [block for one in factors for side in one for block in side]
        if not all(block.isfinite().all() for block in blocks):
            raise TorchemError(NOT_FINITE)
        flat = iter(summed([*blocks, *gradients], is_shared))
        factors = [Factors(*([next(flat) for _ in side] for side in one)) for one in factors]
        squares, counts, total = summed([squares, counts, R.new_tensor(rows)], is_shared)
        if is_shared:
            each: list = [None] * distributed.get_world_size()
            distributed.all_gather_object(each, moments)
            moments = reduce(class_moments.added, each)
        sample = Scores(*map(torch.cat, zip(*parts)))
        return cls(factors, [*flat], float(total), squares, counts, sample, moments)


def newton_step(
    network: LayeredNetwork, gradient: Matrix, precision: LayerPrecision, prior: Prior
) -> None:
    """To the exact posterior mean of such a layer."""
    (weights,) = network.read()
    step = precision.into(gradient - prior.gradient(weights)) / (
        precision.spectrum + prior.precision
    )
    network.write([weights + precision.out_of(step)])


class Fitted(NamedTuple):
    parameters: Parameters
    covariance: Kronecker
    calibration: Calibration
    left_out: LeaveOneOut | None
    relevance: Tensor | None


def fitted(
    spec: Specification,
    network: LayeredNetwork,
    data: Data,
    units: Units,
    parameters: Parameters,
    held_out: Scores | None,
) -> Fitted:
    """The end of a fit. Without held-out rows, leave-one-out predictions stand in for them."""
    keeps_weights = not spec.schedule.moves_weights
    is_exact = is_least_squares(network, spec.likelihood) and not keeps_weights
    for _ in range(4 if is_exact else 1):
        parameters, P, measured = _at_these_weights(
            spec, network, data, units, parameters, is_exact, keeps_weights
        )
    likelihood, left_out = spec.likelihood.at(parameters.likelihood), None
    if keeps_weights and not data.is_held_out:
        _refuse_if_by_heart(spec, network, data, units, parameters, P, measured)
    is_held_out, own = data.is_held_out or (held_out is not None and not is_exact), None
    if data.whole is not None or held_out is None:
        most = MOST_SCORED if data.whole is None else math.inf
        fitted_R = None if data.is_held_out else parameters.R
        own = Scores.of(network, P, data, units, likelihood, data.is_shared, fitted_R, most)
        held_out = own if held_out is None or is_exact else held_out
    assert held_out is not None
    function = None
    if (
        likelihood.is_gaussian
        and spec.settings.noise != "constant"
        and spec.structure["R"] != "fixed"
    ):
        is_enough = data.is_shared or len(held_out.f) >= MANY_HELD_OUT
        function = noise.variance_function(held_out if is_enough else measured.sample)
        held_out = noise.evened(held_out, function)
    factor, loss = 1.0, -held_out.log_likelihood(likelihood, parameters.R)
    if likelihood.is_additive and spec.structure["R"] != "fixed" and is_held_out:
        # The held-out rows' variances are those of an earlier, and often wider, posterior.
        now = Scores.of(network, P, data.shuffled(), units, likelihood, data.is_shared, most=500)
        assert now is not None
        shrunk = (now.variances.mean(0) / held_out.variances.mean(0)).nan_to_num(1).clamp(max=1)
        held_out = held_out._replace(variances=held_out.variances * shrunk)
        factor = _variance_factor(held_out, likelihood, parameters.R)
        P.scale_(factor)
        loss = -held_out.log_likelihood(likelihood, parameters.R * factor)
    elif keeps_weights and not (likelihood.is_additive or likelihood.has_labels):
        parameters = noise_fitted(spec, parameters, held_out)
    f, variances, y, counts = held_out
    counts = ~y.isnan() * counts[:, None]
    unseen = Unseen(likelihood, f, variances * factor, parameters.R * factor, y, counts)
    R = likelihood.noise(measured.sample.f, parameters.R * factor)
    parameters = parameters._replace(
        R=per_row(R, function and 1 / function.average),
        Pi=per_weight(network, (1 / P.values).tolist()).to(R),
        variance_function=function,
    )
    if data.whole is not None and own is not None:
        places = torch.arange(len(own.f), device=R.device)
        noises = parameters.noise_at(own.f)
        left_out = LeaveOneOut(own.f, own.variances * factor, noises, places)
    P.expected_loss, P.class_counts = loss, measured.counts if likelihood.has_labels else None
    P.class_moments = class_moments.without_rare(measured.class_moments)
    return Fitted(
        parameters,
        P,
        unseen.calibration(spec.structure),
        left_out,
        _relevance(network, Standard.of(next(iter(data)), units)),
    )


def _at_these_weights(
    spec: Specification,
    network: LayeredNetwork,
    data: Data,
    units: Units,
    parameters: Parameters,
    is_exact: bool,
    keeps_weights: bool,
) -> tuple[Parameters, Kronecker, Measured]:
    """The factors, and then the M-steps that need no further pass."""
    likelihood, first = spec.likelihood.at(parameters.likelihood), parameters.R
    measured = Measured.of(network, data, units, likelihood, first, is_exact, data.is_shared)
    layers = [*map(LayerPrecision.of, measured.factors)]
    P = Kronecker(
        torch.tensor(prior_precisions(network, parameters.Pi), dtype=torch.float64, device="cpu"),
        layers,
        network.starts,
    )
    gap, R, ratio = network.mean().to(first) - parameters.mu, first, 1.0
    for _ in range(_ROUNDS if keeps_weights or is_exact else 1):
        before = P.values, R
        # After training, R stays as the held-out rows had it.
        if (
            likelihood.is_additive
            and spec.structure["R"] != "fixed"
            and (keeps_weights or is_exact)
        ):
            gamma = fitted_share(network, likelihood) * float(P.effective_weights.sum())
            leverage = 0.0 if data.is_held_out else gamma / float(measured.counts.sum())
            freedom = measured.counts * (1 - min(leverage, MOST_LEVERAGE))
            R = (first.diagonal() * measured.squares / freedom).nan_to_num(1).diag()
            R = constrained(R, spec.structure["R"], SMALLEST_NOISE * first.diagonal())
            ratio = float((first.diagonal() / R.diagonal()).mean())
            P.layers = [layer.scaled(ratio) for layer in layers]
        if (keeps_weights or is_exact) and spec.structure["Pi"] != "fixed":
            P.values = next_precisions(network, P, gap)
        if all(
            torch.allclose(old, new, rtol=1e-2 * (not is_exact), atol=0)
            for old, new in zip(before, (P.values, R))
        ):
            break
    if is_exact:
        newton_step(
            network,
            measured.gradients[0] * ratio,
            P.layers[0],
            Prior(network.matrices(parameters.mu)[0], float(P.values)),
        )
    return (
        parameters._replace(R=R, Pi=per_weight(network, (1 / P.values).tolist()).to(R)),
        P,
        measured,
    )


class _Softened(LayeredNetwork):
    temperature = 1.0

    def __call__(self, x: Inputs) -> Tensor:
        return super().__call__(x) / self.temperature


def _refuse_if_by_heart(
    spec: Specification,
    network: LayeredNetwork,
    data: Data,
    units: Units,
    parameters: Parameters,
    P: Kronecker,
    measured: Measured,
) -> None:
    """Rows that a network could have fitted whatever their targets say nothing of the noise."""
    likelihood, sample = spec.likelihood.at(parameters.likelihood), measured.sample
    if not likelihood.has_labels:
        gamma, weights = float(P.effective_weights.sum()), len(parameters.mu)
        leverage = gamma / (measured.rows * units.width)
        is_free = fitted_share(network, likelihood) * leverage > BY_HEART
        # A network that needs nearly all its weights has not stopped short of the mode.
        is_free |= gamma / weights * leverage > MOST_LEVERAGE
        y = sample.y[:, : units.width]
        errors = (y - likelihood.mean(sample.f)[:, : units.width]).square().nanmean(0)
        is_close = bool((errors < UNEXPLAINED * (y - y.nanmean(0)).square().nanmean(0)).any())
        is_given = likelihood.has_noise and spec.structure["R"] == "fixed"
        is_by_heart = is_free and is_close and not is_given
    elif is_by_heart := _error_rate(sample, likelihood) < NO_ERRORS:
        # Certain rows have no curvature, and so no leverage, however much they have counted.
        softened = _Softened(network.module, network.coordinates)
        logits = sample.f if likelihood.is_exclusive else torch.stack([0 * sample.f, sample.f], 2)
        for softened.temperature in torch.logspace(0, 3, 100, device="cpu").tolist():
            if 1 - (logits / softened.temperature).softmax(-1).amax(-1).mean() > DOUBT:
                break
        parameters, P, _ = _at_these_weights(spec, softened, data, units, parameters, False, True)
        left_out = Scores.of(softened, P, data, units, likelihood, R=parameters.R)
        is_by_heart = left_out is not None and _error_rate(left_out, likelihood) > MANY_ERRORS
    if is_by_heart:
        raise TorchemError(
            "The network could know these rows by heart, so they cannot show how far it errs on "
            "others. Give rows that it was not trained on: fit_uncertainty(x, y, held_out=True)."
        )


def _error_rate(scores: Scores, likelihood: ObservationModel) -> float:
    f, y = scores.f, scores.y
    if likelihood.is_exclusive:
        return float(1 - y.gather(1, f.argmax(1, keepdim=True)).nanmean())
    return float(((f > 0).to(y) - y).abs().nanmean())


def _variance_factor(scores: Scores, likelihood: ObservationModel, R: Tensor) -> float:
    """On R and P together."""
    counts = ~scores.y.isnan() * scores.counts[:, None]
    residuals = scores.rows(likelihood, R).quadratic(scores.f).residual
    ratio = float((residuals.square() / (1 + scores.variances / R.diagonal())).sum() / counts.sum())
    if not 0 < ratio < math.inf:
        return 1.0
    return ratio ** float(counts.sum() / (counts.sum() + OWN_ESTIMATE))


def _relevance(network: LayeredNetwork, batch: Standard) -> Tensor | None:
    """For the columns of a table: each one's part in the outputs, to first order."""
    if not (isinstance(batch.x, Tensor) and batch.x.ndim == 2 and batch.x.is_floating_point()):
        return None
    x = batch.x.clone().requires_grad_()
    with torch.enable_grad(), network.mode():
        outputs = network(x)
        (slopes,) = torch.autograd.grad(
            outputs, x, torch.randn_like(outputs).sign(), materialize_grads=True
        )
    parts = (slopes * (batch.x - batch.x.mean(0))).square().mean(0).sqrt().to(batch.y)
    return parts / parts.sum().clamp(min=1e-300)
