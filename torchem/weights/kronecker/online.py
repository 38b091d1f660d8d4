"""`update` under the Kronecker form.

`update` takes the posterior for the prior of the new rows, and adds their factors to it (Ritter,
Botev and Barber 2018). With drift, it first tests whether the rows are worse than expected, and
then discounts what each layer had learned by as much as makes them likeliest.

The blocks of a precision take the layers' changes for independent. But learning moves all L layers
the same way, and F ≤ L · blockdiag(F) by Cauchy and Schwarz. Without drift, that is the prior.
"""

import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor

from torchem.core.prediction import OnlineFit, concatenated
from torchem.data.batches import Data
from torchem.data.rows import Batch
from torchem.data.trees import mapped
from torchem.errors import TorchemError
from torchem.numerics.compiling import Array
from torchem.weights.kronecker import classes, laplace, outliers
from torchem.weights.kronecker.batches import Survey, at_least, seeded, standard, standard_inputs
from torchem.weights.kronecker.by_position import predicted_positions
from torchem.weights.kronecker.covariance import Factors, Kronecker, LayerPrecision, Matrix
from torchem.weights.kronecker.filter import FilterMemory, MiniBatchFilter, Prior
from torchem.weights.kronecker.measured import NOT_FINITE, Measured
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.news import news_of, novelty_of
from torchem.weights.kronecker.replay import Replay
from torchem.weights.kronecker.scores import Scores, is_least_squares
from torchem.weights.likelihoods.base import RowLikelihood
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.specification import Specification
from torchem.weights.state import State

#: An update makes this many passes, at least this many steps, and this many times more after drift.
PASSES, FEWEST_STEPS, AFTER_DRIFT = 12, 48, 2
#: Errors whose squares are this many times R are first reduced under a larger R, until a round
#: leaves this share of them.
FAR, STALLED = 16.0, 0.97
#: Then up to this many more rounds follow under R itself, while the squares are this many times R.
SETTLING_ROUNDS, SETTLED = 3, 1.3
#: The shares of a layer's precision that may be kept then.
DISCOUNTS = 4.0 ** -torch.arange(8.0, device="cpu")
#: A unit that the earlier rows hardly used has no curvature, yet reviving it changes their outputs.
#: So in the prior, each factor's eigenvalues are at least this share of their mean. An input that
#: was constant is exempt, since no weight can revive it in the earlier rows.
FLOOR = 0.1
#: The rows that R and the expected loss remember.
MEMORY = 2000
#: The noise is at most this many times the squared errors that are left after learning.
OVERFIT = 4.0
#: An output's variance that is this many times the usual one comes from no real input.
ABSURD = 1e10


def _covariance(state: State) -> Kronecker:
    assert isinstance(state.fitted.covariance, Kronecker)
    return state.fitted.covariance


def update(spec: Specification, state: State, data: Data) -> OnlineFit:
    """The rows are all predicted first, and then learned together."""
    units = state.units
    network = LayeredNetwork(spec.network, units.coordinates)
    P = _covariance(state).to(network.device)
    state.posterior = posterior = state.fitted._replace(covariance=P)
    likelihood, checksums = spec.likelihood_of(state), list[Array]()

    def scored(state: State, batches: Iterable[Batch]) -> Scores:
        with seeded(int(posterior.fingerprint[0]), network.device):
            judged = Scores.of(
                network, _covariance(state), batches, units, likelihood, most=math.inf
            )
        assert judged is not None
        return judged

    def learn(state: State, weights: Tensor, has_changed: bool) -> None:
        with seeded(int(posterior.fingerprint[0]), network.device):
            rows = outliers.Reweighted.by(data, checksums, weights)
            counted = scores._replace(counts=scores.counts * weights)
            _learn(spec, state, network, rows, counted, survey, has_changed)

    def after_learning(weights: Tensor) -> Tensor:
        put_back = network.saved()
        learn(trial := replace(state), weights.amin(1), True)
        again = scored(trial, data)
        put_back()
        # A stream may come in another order, but its targets are the same.
        moved = scores.f.clone()
        if len(again.f) == len(moved):
            moved[_by_target(scores)] = again.f[_by_target(again)]
        return _squares(scores, scores.y - moved, posterior.parameters)

    try:
        with seeded(0, network.device):
            survey = Survey.of(data, spec, units.positions)
        scores = scored(state, data.noting(checksums) if likelihood.is_gaussian else data)
        if units.positions:
            return _update_positions(spec, state, network, data, scores, survey)
        if not likelihood.has_labels:
            likelihood.check(scores.y[:, : units.width], scores.f.shape[1])
        _refuse_huge_inputs(scores, posterior.parameters.R)
        R, weights = posterior.parameters.noise_at(scores.f), torch.ones_like(scores.counts)
        predictive = spec.predictive(state, scores.f, scores.variances, R)
        has_changed = False
        if likelihood.is_gaussian:
            squares = _squares(scores, scores.y - scores.f, posterior.parameters)
            earlier = _covariance(state).recent
            recent = (
                squares.new_zeros(outliers.RECENT, squares.shape[1]) if earlier is None else earlier
            )
            each, has_changed = outliers.weights_of(squares, recent, after_learning)
            weights = each.amin(1)
        if scores.counts.any():
            learn(state, weights, has_changed)
            if likelihood.is_gaussian and not state.fitted.parameters.Q.any():
                latest = torch.cat([recent, squares[scores.counts > 0]])
                _covariance(state).recent = latest[-outliers.RECENT :].clone()
    except (FloatingPointError, torch.linalg.LinAlgError):
        raise TorchemError(NOT_FINITE) from None
    y = units.targets.undo(scores.y)[:, : units.width]
    return OnlineFit(predictive, units.layout, y, scores.counts > 0, weights < 1)


def _update_positions(
    spec: Specification,
    state: State,
    network: LayeredNetwork,
    data: Data,
    scores: Scores,
    survey: Survey,
) -> OnlineFit:
    """`scores` holds only some of the positions."""
    parts = []
    for batch in data.pieces():
        parts.append(predicted_positions(spec, state, batch.x))
        counts = batch.checked(state.units.layout.labels).counts
        parts[-1].learned = counts.to(parts[-1].learned.device) > 0
    if scores.counts.any():
        factor = survey.weight / state.units.weight / scores.counts.sum()
        with seeded(int(state.fitted.fingerprint[0]), network.device):
            counted = scores._replace(counts=scores.counts * factor)
            _learn(spec, state, network, data, counted, survey, False)
    return concatenated(parts)


def _refuse_huge_inputs(scores: Scores, R: Tensor) -> None:
    """One such row would swamp the factors of all the others."""
    variances = scores.variances.amax(1) + 0 * scores.f.sum(1)
    if not (is_sound := variances < ABSURD * (R.max() + variances.nanmedian())).all():
        raise TorchemError(
            f"Row {int((~is_sound).nonzero()[0, 0])}, in the order given, lies too far from the "
            "others to be learned. Look for a huge input, such as a marker of missing values."
        )


def _squares(scores: Scores, errors: Tensor, parameters: Parameters) -> Tensor:
    """Over the innovations' variances. NaN for what is not to be learned."""
    noise = parameters.noise_at(scores.f).diagonal(dim1=-2, dim2=-1)
    return (errors.square() / (noise + scores.variances)).where(
        scores.counts[:, None] > 0, math.nan
    )


def _by_target(scores: Scores) -> Tensor:
    return scores.y.nansum(1).argsort(stable=True)


def _learn(
    spec: Specification,
    state: State,
    network: LayeredNetwork,
    data: Data,
    scores: Scores,
    survey: Survey,
    has_changed: bool,
) -> None:
    posterior, P, likelihood = state.fitted, _covariance(state), spec.likelihood_of(state)
    parameters, earlier_rows = posterior.parameters, posterior.fingerprint[0]
    R, scores = parameters.mean_noise, scores.evened(parameters.variance_function)
    measure = partial(Measured.of, network, data, state.units, likelihood, R)
    counts: Tensor | None = None
    offsets: Tensor | float = 0.0
    replay, features, has_new_class = None, P.class_features, False
    if P.class_counts is not None:
        new = classes.counts_of(scores.y, scores.counts, likelihood)
        counts = P.class_counts.to(new) + new
        offsets = classes.label_shift(counts, new)
        has_new_class = bool((2 * new > counts).any())
        if has_new_class and features and features.sizes.any():
            replay, offsets = Replay(features, float(new.sum())), 0.0
    rows = float(scores.counts.sum())
    loss, is_excessive, weakness = news_of(spec, state, scores)
    has_drifted = _may_drift(spec, survey) and (is_excessive or has_changed)
    Q = parameters.Q.new_zeros(()).expand_as(parameters.Q)
    if has_drifted:
        P, added = _discounted(P, measure(with_gradients=True))
        Q = laplace.per_weight(network, [variance / rows for variance in added]).to(Q)
    priors = [Prior(*parts) for parts in zip(network.read(), P.values.tolist(), P.layers)]

    if likelihood.has_labels and spec.settings.pretrained and not (has_drifted or has_new_class):
        novelty = novelty_of(P, measure(with_gradients=True), survey.rows / earlier_rows)
        weakness = max(weakness, novelty)
    firmness = 1.0 if has_drifted else weakness * len(P.layers)
    firm = [
        prior._replace(earlier=old.floored(FLOOR, is_hidden).scaled(firmness))
        for prior, old, is_hidden in zip(priors, P.layers, _are_hidden(network, data, state))
    ]

    # From near the mode, a few steps with momentum would end in mid-swing.
    is_far = is_excessive or has_changed or replay is not None

    def passes(R: Tensor) -> None:
        weights = network.read()
        memory, earlier = FilterMemory.empty(weights), earlier_rows * survey.size / survey.rows
        running = MiniBatchFilter(
            network, weights, firm, rows, rows / survey.size, memory, False, earlier, is_far
        )
        steps = max(FEWEST_STEPS, PASSES * math.ceil(survey.rows / data.first.rows))
        steps *= AFTER_DRIFT if has_drifted else 1
        with network.mode(dropout=True), torch.enable_grad():
            for done, given in at_least(steps, data.shuffled(), survey.rows):
                batch = standard(given, state.units)
                with replay.joined(network, batch) if replay else nullcontext(batch) as batch:
                    of_batch = RowLikelihood(likelihood, batch.y, R, batch.weights)
                    running.step(batch, of_batch, min(1.0, 2 * (1 - done)), offsets)

    if not (is_exact := is_least_squares(network, likelihood)):
        # A step goes only so far in units of the noise, so a far move is made under more of it.
        last = factor = math.inf if likelihood.is_additive else 0.0
        has_moved_far = False
        while factor > FAR and (misfit := float(_misfit(measure(False)).max())) < STALLED * last:
            last, factor = misfit, min(misfit, factor / 2)
            if factor > FAR:
                passes(R * factor)
                has_moved_far = bool(has_drifted)
        passes(R)
        # After a drift that far, one round may end before the weights have settled.
        for _ in range(SETTLING_ROUNDS * has_moved_far):
            if _misfit(measure(False)).max() > SETTLED:
                passes(R)
    seen = measure(with_gradients=is_exact, features=features and features.emptied())
    pairs = zip(seen.factors, P.layers, strict=True)
    merged = [LayerPrecision.of(new.plus(old.factors())) for new, old in pairs]
    if is_exact:
        laplace.newton_step(network, seen.gradients[0], merged[0], priors[0])

    share, expected = rows / (rows + min(MEMORY, earlier_rows)), P.expected_loss
    if spec.settings.adapt != "fixed" and not has_drifted:
        parameters = _with_noise(spec, parameters, scores, seen, share)
        if not likelihood.has_labels or expected is None:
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
    mean = network.mean().to(parameters.R)
    features = features.plus(seen.class_features) if features and seen.class_features else None
    P = Kronecker(
        P.values,
        merged,
        P.starts,
        expected,
        counts,
        None if features and features.sizes.all() else features,
    )
    moved = posterior.moved(parameters._replace(Q=Q), mean, P, time)
    state.posterior = moved._replace(knots=mean[None], fingerprint=[earlier_rows + survey.rows, 0])
    state.run = None
    spec.likelihood_of(state).write_back()


def _may_drift(spec: Specification, survey: Survey) -> bool:
    """To tune a pretrained network on another subject is no drift, unless the user says so."""
    is_meant = spec.settings.drift is True or survey.last_time is not None
    is_allowed = spec.settings.drift and spec.structure["Q"] != "fixed"
    return bool(is_allowed and (is_meant or not spec.settings.pretrained))


def _are_hidden(network: LayeredNetwork, data: Data, state: State) -> list[bool]:
    """For each layer, whether its inputs depend on trainable weights."""
    x = standard_inputs(mapped(itemgetter(slice(2)), data.first.x), state.units)
    watching = network.watching(lambda layer: layer.is_linear or layer.is_convolution)
    with torch.enable_grad(), network.mode(), watching as calls:
        network(x)
    first = {call.at for call in calls if not call.inputs.requires_grad}
    return [at not in first for at in range(len(network.layers))]


def _misfit(seen: Measured) -> Tensor:
    """Each output's mean squared error, over R."""
    return (seen.squares / seen.counts).nan_to_num(1)


def _discounted(P: Kronecker, seen: Measured) -> tuple[Kronecker, list[float]]:
    """The posterior after a drift, and the mean variance that this adds in each layer."""
    layers, added = [], []
    for old, prior, new, gradient in zip(P.layers, P.values.tolist(), seen.factors, seen.gradients):
        layers.append(kept := old.scaled(_discount(old, prior, new, gradient)))
        added.append(float((1 / (kept.spectrum + prior) - 1 / (old.spectrum + prior)).mean()))
    return replace(P, layers=layers), added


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
    spec: Specification, parameters: Parameters, scores: Scores, seen: Measured, share: float
) -> Parameters:
    """R moves by this share towards what the new rows' innovations show."""
    likelihood = spec.likelihood.at(parameters.likelihood)
    if parameters.likelihood and parameters.likelihood.values:
        rows = scores.counts > 0
        V = scores.variances[rows].diag_embed()
        return parameters._replace(likelihood=likelihood.updated(scores.f[rows], V, scores.y[rows]))
    if not likelihood.is_additive or spec.structure["R"] == "fixed":
        return parameters
    ratios = scores.misfit(likelihood, parameters.mean_noise).sum(0) / scores.entry_counts.sum(0)
    # What has since been learned, such as a new input's effect, was no noise.
    ratios = ratios.minimum((OVERFIT * _misfit(seen)).clamp(min=1))
    ratios = (
        ratios.nan_to_num(1).mean() if spec.structure["R"] == "scalar" else ratios.nan_to_num(1)
    )
    return parameters._replace(R=parameters.R * (1 + share * (ratios - 1)))
