"""`predict` and `update` under the Kronecker form.

`update` takes the posterior for the prior of the new rows, and adds their factors to it (Ritter,
Botev and Barber 2018). With drift, it first tests whether the rows are worse than expected, and
then discounts what each layer had learned by as much as makes them likeliest.
"""

import math
from dataclasses import replace
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor

from torchem.core.data import Data, Inputs, mapped, rows_of
from torchem.core.prediction import OnlineFit, Prediction
from torchem.errors import TorchemError
from torchem.weights.calibration import leading_class
from torchem.weights.kronecker import laplace
from torchem.weights.kronecker.batches import Standard, Survey, at_least, seeded, standard_inputs
from torchem.weights.kronecker.covariance import Factors, Kronecker, LayerPrecision, Matrix
from torchem.weights.kronecker.filter import FilterMemory, MiniBatchFilter, Prior
from torchem.weights.kronecker.laplace import Measured
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.outputs import output_moments, rows_at_once
from torchem.weights.kronecker.scores import Scores, is_least_squares
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.specification import Specification
from torchem.weights.state import State

#: An update makes this many passes, at least this many steps, and this many times more after drift.
PASSES, FEWEST_STEPS, AFTER_DRIFT = 12, 48, 2
#: Drift is looked for where the new rows' loss is this many standard errors, and nats, too high.
ALARM, LEAST_EXCESS = 3.0, 0.1
#: Errors whose squares are this many times R are first reduced under a larger R.
FAR = 16.0
#: The shares of a layer's precision that may be kept then.
DISCOUNTS = 4.0 ** -torch.arange(8.0, device="cpu")
#: A unit that the earlier rows hardly used has no curvature, yet reviving it changes their outputs.
#: So in the prior, each factor's eigenvalues are at least this share of their mean.
FLOOR = 0.1
#: The rows that R and the expected loss remember.
MEMORY = 2000


def _covariance(state: State) -> Kronecker:
    assert isinstance(state.fitted.covariance, Kronecker)
    return state.fitted.covariance


def predict(
    spec: Specification, state: State, x: Inputs, times: Tensor | None = None
) -> Prediction:
    network, parts = LayeredNetwork(spec.network), []
    direction = leading_class if spec.likelihood.is_exclusive else None
    size = rows_at_once(x)
    for start in range(0, rows_of(x), size):
        some = standard_inputs(mapped(itemgetter(slice(start, start + size)), x), state.units)
        parts.append(output_moments(network, _covariance(state), some, direction))
    R = state.fitted.parameters.R
    f, variances = (torch.cat(part).to(R.device).double() for part in zip(*parts))
    return Prediction(spec.predictive(state, f, variances, R), state.units.layout)


def update(spec: Specification, state: State, data: Data) -> OnlineFit:
    """The rows are all predicted first, and then learned together."""
    network, posterior, units = LayeredNetwork(spec.network), state.fitted, state.units
    likelihood, P, R = spec.likelihood_of(state), _covariance(state), posterior.parameters.R
    try:
        with seeded(int(posterior.fingerprint[0]), network.device):
            survey = Survey.of(data, likelihood.has_labels)
            scores = Scores.of(network, P, data, units, likelihood, most=math.inf)
            assert scores is not None
            if not likelihood.has_labels:
                likelihood.check(scores.y[:, : units.width], len(R))
            predictive = spec.predictive(state, scores.f, scores.variances, R)
            if scores.counts.any():
                _learn(spec, state, network, data, scores, survey)
    except FloatingPointError:
        raise TorchemError(
            "The network gives no finite output or gradient for these rows."
        ) from None
    y = units.targets.undo(scores.y)[:, : units.width]
    return OnlineFit(predictive, units.layout, y, scores.counts > 0)


def _learn(
    spec: Specification,
    state: State,
    network: LayeredNetwork,
    data: Data,
    scores: Scores,
    survey: Survey,
) -> None:
    posterior, P, likelihood = state.fitted, _covariance(state), spec.likelihood_of(state)
    parameters, earlier_rows = posterior.parameters, posterior.fingerprint[0]
    measure = partial(Measured.of, network, data, state.units, likelihood, parameters.R)
    rows, (loss, is_excessive) = float(scores.counts.sum()), _loss_and_excess(spec, state, scores)
    has_drifted = spec.settings.drift and spec.structure["Q"] != "fixed" and is_excessive
    Q = parameters.Q.new_zeros(()).expand_as(parameters.Q)
    if has_drifted:
        P, added = _discounted(P, measure(with_gradients=True))
        Q = laplace.per_weight(network, [variance / rows for variance in added]).to(Q)
    priors = [Prior(*own) for own in zip(network.read(), P.values.tolist(), P.layers)]
    counts, offsets = (
        (None, 0.0) if P.class_counts is None else _label_shift(P.class_counts, scores)
    )

    def passes(R: Tensor) -> None:
        weights = network.read()
        firm = [prior._replace(earlier=old.floored(FLOOR)) for prior, old in zip(priors, P.layers)]
        memory = FilterMemory.empty(weights)
        running = MiniBatchFilter(network, weights, firm, rows, memory, earlier_rows=earlier_rows)
        steps = max(FEWEST_STEPS, PASSES * math.ceil(survey.rows / data.first.rows))
        steps, shift = (AFTER_DRIFT * steps, 0.0) if has_drifted else (steps, offsets)
        with network.mode(dropout=True), torch.enable_grad():
            for done, given in at_least(steps, data.shuffled(), survey.rows):
                batch = Standard.of(given, state.units)
                running.step(
                    batch, batch.likelihood(likelihood, R), min(1.0, 2 * (1 - done)), shift
                )

    if not (is_exact := is_least_squares(network, likelihood)):
        # A step goes only so far in units of the noise, so a far move is made under more of it.
        last = math.inf if has_drifted and likelihood.is_additive else 0.0
        while last and FAR < (misfit := float(_misfit(measure(False)).max())) < last / 2:
            passes(parameters.R * (last := misfit))
        passes(parameters.R)
    seen = measure(with_gradients=is_exact)
    pairs = zip(seen.factors, P.layers, strict=True)
    merged = [LayerPrecision.of(new.plus(old.factors())) for new, old in pairs]
    if is_exact:
        laplace.newton_step(network, seen.gradients[0], merged[0], priors[0])

    share, expected = rows / (rows + min(MEMORY, earlier_rows)), P.expected_loss
    if spec.settings.adapt != "fixed" and not has_drifted:
        parameters = _with_noise(spec, parameters, scores, share)
        expected = loss if expected is None else expected + share * (loss - expected)
    elif likelihood.is_additive and "fixed" not in (spec.settings.adapt, spec.structure["R"]):
        # What the new weights still cannot explain is noise.
        factors = _misfit(seen).clamp(min=1)
        factors = factors.mean().expand_as(factors) if spec.structure["R"] == "scalar" else factors
        parameters = parameters._replace(R=parameters.R * factors)
        expected = expected and expected + float(factors.log().sum()) / 2
    time = posterior.last_time + survey.rows * state.units.time_step
    if survey.last_time is not None:
        time = max(survey.last_time, posterior.last_time)
    mean = network.vector(network.read()).to(parameters.R)
    P = Kronecker(P.values, merged, P.starts, expected, counts)
    moved = posterior.moved(parameters._replace(Q=Q), mean, P, time)
    state.posterior = moved._replace(knots=mean[None], fingerprint=[earlier_rows + survey.rows, 0])
    state.run = None
    spec.likelihood_of(state).write_back()


def _misfit(seen: Measured) -> Tensor:
    """Each output's mean squared error, over R."""
    return (seen.squares / seen.counts).nan_to_num(1)


def _label_shift(earlier: Tensor, scores: Scores) -> tuple[Tensor, Tensor | float]:
    """Each class's rows in all, and the log of its share of the new rows over its share of all.

    With those offsets on the logits, rows of a few classes do not teach the network that the others
    have gone (logit adjustment; Menon et al. 2021).
    """
    new = scores.counts @ scores.y.nan_to_num()
    counts = earlier.to(new) + new
    shares = (counts + 1) / (counts + 1).sum()
    return counts, ((new + len(new) * shares) / (new.sum() + len(new)) / shares).log()


def _discounted(P: Kronecker, seen: Measured) -> tuple[Kronecker, list[float]]:
    """The posterior after a drift, and the mean variance that this adds in each layer."""
    layers, added = [], []
    for old, prior, new, gradient in zip(P.layers, P.values.tolist(), seen.factors, seen.gradients):
        layers.append(kept := old.scaled(_discount(old, prior, new, gradient)))
        added.append(float((1 / (kept.spectrum + prior) - 1 / (old.spectrum + prior)).mean()))
    return replace(P, layers=layers), added


def _loss_and_excess(spec: Specification, state: State, scores: Scores) -> tuple[float, bool]:
    """The new rows' mean loss, and whether it is clearly above the expected one."""
    likelihood, expected = spec.likelihood_of(state), _covariance(state).expected_loss
    f, R = scores.f / state.calibration.temperature, state.fitted.parameters.R
    losses = (
        -likelihood.log_densities(f, scores.y, R)
        .masked_fill(scores.y.isnan(), 0)
        .sum(1)[scores.counts > 0]
    )
    mean, error = (
        float(losses.mean()),
        float((losses.std() / len(losses) ** 0.5).nan_to_num(math.inf))
        if len(losses) > 1
        else math.inf,
    )
    return mean, expected is not None and mean - expected > max(ALARM * error, LEAST_EXCESS)


def _discount(old: LayerPrecision, prior: float, new: Factors, gradient: Matrix) -> float:
    """The ρ that maximises the new rows' marginal likelihood, under the precision ρ s + λ.

    To second order, twice its log is Σ g² / (ρ s + λ + s') − log(1 + s' / (ρ s + λ)), with the new
    rows' gradient g and precision s' in the old eigenbasis.
    """
    added, squares = old.projected(new), old.into(gradient).square()
    precisions = (discount * old.spectrum + prior for discount in DISCOUNTS.tolist())
    evidence = [
        float((squares / (one + added) - (added / one).log1p()).sum()) for one in precisions
    ]
    return float(DISCOUNTS[evidence.index(max(evidence))])


def _with_noise(
    spec: Specification, parameters: Parameters, scores: Scores, share: float
) -> Parameters:
    """R moves by this share towards what the new rows' innovations show."""
    likelihood = spec.likelihood.at(parameters.likelihood)
    if parameters.likelihood and parameters.likelihood.values:
        seen = scores.counts > 0
        return parameters._replace(
            likelihood=likelihood.updated(
                scores.f[seen], scores.variances[seen].diag_embed(), scores.y[seen]
            )
        )
    if not likelihood.is_additive or spec.structure["R"] == "fixed":
        return parameters
    R = parameters.R
    residuals = scores.rows(likelihood, R).quadratic(scores.f).residual
    ratios = (residuals.square() / (1 + scores.variances / R.diagonal())).sum(0) / (
        scores.counts @ (~scores.y.isnan()).double()
    )
    ratios = (
        ratios.nan_to_num(1).mean() if spec.structure["R"] == "scalar" else ratios.nan_to_num(1)
    )
    return parameters._replace(R=R * (1 + share * (ratios - 1)))
