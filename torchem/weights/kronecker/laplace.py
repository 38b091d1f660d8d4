"""The Laplace approximation at given weights: its factors, its priors, R, and its calibration."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.data.batches import Data
from torchem.data.rows import Rows
from torchem.data.trees import Inputs, takes_gaps
from torchem.errors import TorchemError
from torchem.numerics.devices import off_apple
from torchem.numerics.gaussian import constrained
from torchem.weights.calibration import Calibration
from torchem.weights.class_moments import ClassFeatures
from torchem.weights.em import m_step
from torchem.weights.em.leave_one_out import LeaveOneOut
from torchem.weights.em.problem import SMALLEST_NOISE
from torchem.weights.kronecker.batches import standard
from torchem.weights.kronecker.covariance import Kronecker, LayerPrecision, Matrix
from torchem.weights.kronecker.filter import Prior
from torchem.weights.kronecker.measured import Measured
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
_ROUNDS = 30

#: The rows that training held out, if any, with their variances under a covariance.
HeldOutUnder = Callable[[Kronecker], Scores | None]


def prior_precisions(network: LayeredNetwork, Pi: Tensor) -> list[float]:
    """One for each layer."""
    pairs = zip(network.layers, network.starts, strict=True)
    return [
        1 / float(Pi[starts[0] : starts[0] + layer.weight.numel()].mean())
        for layer, starts in pairs
    ]


def per_weight(network: LayeredNetwork, values: list[float]) -> Tensor:
    """From one value for each layer."""
    by_id = {
        id(one): value for layer, value in zip(network.layers, values) for one in layer.parameters
    }
    return torch.cat(
        [
            torch.full((one.numel(),), by_id[id(one)], dtype=torch.float64, device="cpu")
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
    left = scores.entry_counts
    for _ in range(_ROUNDS if spec.structure["R"] != "fixed" else 0):
        share = likelihood.noise_share(scores.f, R)
        residuals = scores.rows(likelihood, R).quadratic(scores.f).residual
        excess = (share * (residuals.square() - left)).sum(0)
        new = m_step.fixed_point_R(R.diagonal(), excess, (share.square() * left).sum(0))
        floor = SMALLEST_NOISE * torch.ones_like(new)
        old, R = R, constrained(new.diag(), spec.structure["R"], floor)
        if torch.allclose(R, old, rtol=1e-4, atol=0):
            break
    return parameters._replace(R=R)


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
    held_out_under: HeldOutUnder,
    features: ClassFeatures | None,
) -> Fitted:
    """The end of a fit. Without held-out rows, leave-one-out predictions stand in for them."""
    keeps_weights = not spec.schedule.moves_weights
    is_exact = is_least_squares(network, spec.likelihood) and not keeps_weights
    for _ in range(4 if is_exact else 1):
        parameters, P, measured = _at_these_weights(
            spec, network, data, units, parameters, is_exact, keeps_weights, features
        )
    likelihood, left_out = spec.likelihood.at(parameters.likelihood), None
    held_out = held_out_under(P)
    if keeps_weights and not data.is_held_out:
        _refuse_if_by_heart(spec, network, data, units, parameters, P, measured)
    is_held_out, all_rows = data.is_held_out or (held_out is not None and not is_exact), None
    keeps_left_out = data.whole is not None and not units.positions
    if keeps_left_out or held_out is None:
        most = math.inf if keeps_left_out else MOST_SCORED
        fitted_R = None if data.is_held_out else parameters.R
        all_rows = Scores.of(network, P, data, units, likelihood, data.is_shared, fitted_R, most)
        held_out = all_rows if held_out is None or is_exact else held_out
    assert held_out is not None
    function = None
    if (
        likelihood.is_gaussian
        and spec.settings.noise != "constant"
        and spec.structure["R"] != "fixed"
    ):
        is_enough = data.is_shared or len(held_out.f) >= MANY_HELD_OUT
        function = (held_out if is_enough else measured.sample).variation()
        held_out = held_out.evened(function)
    factor, loss = 1.0, -held_out.log_likelihood(likelihood, parameters.R)
    if likelihood.is_additive and spec.structure["R"] != "fixed" and is_held_out:
        factor = _variance_factor(held_out, likelihood, parameters.R)
        P.scale_(factor)
        loss = -held_out.log_likelihood(likelihood, parameters.R * factor)
    elif keeps_weights and not (likelihood.is_additive or likelihood.has_labels):
        parameters = noise_fitted(spec, parameters, held_out)
    V = held_out.variances * factor
    unseen = Unseen(
        likelihood, held_out.f, V, parameters.R * factor, held_out.y, held_out.entry_counts
    )
    R = likelihood.noise(measured.sample.f, parameters.R * factor).double()
    parameters = parameters._replace(
        R=per_row(R, function and 1 / function.average),
        Pi=per_weight(network, (1 / P.values).tolist()).to(R),
        variance_function=function,
    )
    if keeps_left_out and all_rows is not None:
        places = torch.arange(len(all_rows.f), device=R.device)
        noises = parameters.noise_at(all_rows.f)
        left_out = LeaveOneOut(all_rows.f, all_rows.variances * factor, noises, places)
    # Logits that made up for a new mix of tokens would keep the network from learning it.
    has_mix = likelihood.has_labels and not units.positions
    P.expected_loss, P.class_counts = loss, measured.counts if has_mix else None
    if likelihood.has_labels and not is_held_out:
        P.expected_loss = None  # Rows that it was trained on are too easy. The first new ones tell.
    P.class_features = measured.class_features
    return Fitted(
        parameters,
        P,
        unseen.calibration(spec.structure),
        left_out,
        _relevance(network, standard(next(iter(data)), units)),
    )


def _at_these_weights(
    spec: Specification,
    network: LayeredNetwork,
    data: Data,
    units: Units,
    parameters: Parameters,
    is_exact: bool,
    keeps_weights: bool,
    features: ClassFeatures | None = None,
) -> tuple[Parameters, Kronecker, Measured]:
    """The factors, and then the M-steps that need no further pass."""
    likelihood, first = spec.likelihood.at(parameters.likelihood), parameters.R
    measured = Measured.of(
        network, data, units, likelihood, first, is_exact, data.is_shared, features
    )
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

    def shaped(self, x: Inputs) -> Tensor:
        return super().shaped(x) / self.temperature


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
    count = float(scores.entry_counts.sum())
    ratio = float(scores.misfit(likelihood, R).sum() / count)
    return ratio ** (count / (count + OWN_ESTIMATE)) if 0 < ratio < math.inf else 1.0


def _relevance(network: LayeredNetwork, batch: Rows) -> Tensor | None:
    """For the columns of a table: each one's part in the outputs, to first order."""
    if not (isinstance(batch.x, Tensor) and batch.x.ndim == 2 and batch.x.is_floating_point()):
        return None
    x = batch.x.to(network.device, None if takes_gaps(network.module) else network.dtype, copy=True)
    x.requires_grad_()
    with torch.enable_grad(), network.mode():
        outputs = network(x)
        (slopes,) = torch.autograd.grad(
            outputs, x, torch.randn_like(outputs).sign(), materialize_grads=True
        )
    centred = (batch.x - batch.x.nanmean(0)).nan_to_num()
    parts = (off_apple(slopes).to(centred) * centred).square().mean(0).sqrt().to(batch.y)
    return parts / parts.sum().clamp(min=1e-300)
