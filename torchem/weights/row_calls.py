"""`predict` and `update` of one network on checked rows, whose inputs may have gaps."""

import torch
from torch import Tensor

from torchem.core.distributions import Normal, Predictive, overlaid
from torchem.core.prediction import OnlineFit, Prediction, placed
from torchem.data.batches import Arrays
from torchem.data.rows import Batch, Rows
from torchem.data.trees import Inputs
from torchem.weights import checks
from torchem.weights.choice import method_of
from torchem.weights.filters import Filters
from torchem.weights.kronecker.by_position import predicted_positions
from torchem.weights.online import single_row
from torchem.weights.specification import Specification
from torchem.weights.state import State

#: The effect expected of an input that has never moved, in the targets' standard deviations.
UNSEEN_EFFECT = 2.0


def predict(spec: Specification, state: State, x: Tensor, times: Tensor | None) -> Prediction:
    if state.units.positions:
        return predicted_positions(spec, state, x)
    units, places = state.units, _places_of_gaps(state, x)
    if state.gaps is None or places is None:
        predictive = _of_complete(spec, state, x, times)
        return Prediction(_wide_where_moved(spec, state, predictive, x), units.layout)

    def of_draws(rows: Tensor) -> Predictive:
        when = None if times is None else times[places].repeat(len(rows) // len(places))
        return _of_complete(spec, state, rows, when)

    x = units.shaped(x)
    filled = _of_complete(spec, state, state.gaps.filled(x), times)
    gappy = state.gaps.predictive(x[places], of_draws, spec.likelihood.is_additive)
    return Prediction(overlaid(filled, [(gappy, places)]), units.layout)


def _of_complete(spec: Specification, state: State, x: Tensor, times: Tensor | None) -> Predictive:
    if isinstance(x, Tensor) and (predictive := single_row.predicted(spec, state, x, times)):
        return predictive
    filters = Filters(spec, state)
    return filters.predictive(filters.outputs(x, times))


def _wide_where_moved(
    spec: Specification, state: State, predictive: Predictive, x: Inputs
) -> Predictive:
    """No row has shown what an input does that has been constant so far."""
    coordinates = state.units.coordinates
    if coordinates is None or coordinates.constants or not spec.likelihood.is_additive:
        return predictive
    if (moved := checks.first_moves(x, state.bounds)) is None:
        return predictive
    extra = moved.to(predictive.mean)[:, None] * (UNSEEN_EFFECT * state.units.targets.scale) ** 2
    return Normal(predictive.mean, predictive.variance + extra)


def _places_of_gaps(state: State, x: Inputs) -> Tensor | None:
    """Of any rows with a missing input or a new word."""
    if state.gaps is None or not isinstance(x, Tensor):
        return None
    missing = state.gaps.marked(state.units.shaped(x)).isnan()
    return missing.flatten(1).any(1).nonzero()[:, 0].cpu() if missing.any() else None


def update(spec: Specification, state: State, rows: Rows) -> OnlineFit:
    """Moves `state` on."""
    places = _places_of_gaps(state, rows.x)
    if places is None:
        return _update_complete(spec, state, rows)
    if method_of(state.covariance_form).reads_batches or len(rows.y) == 1:
        return _update_gappy(spec, state, rows)
    # What a gap costs depends on all that was learned before its row.
    ranks = rows.in_time_order()[1].cpu()
    cuts = torch.cat([ranks[places], ranks[places] + 1]).unique()
    parts = [part for part in ranks.argsort().tensor_split(cuts) if len(part)]
    return placed([(update(spec, state, rows.take(part)), part) for part in parts], len(ranks))


def _update_gappy(spec: Specification, state: State, rows: Rows) -> OnlineFit:
    """A row with gaps counts by the share of its variance that is not due to them."""
    assert state.gaps is not None
    units = state.units
    x = units.shaped(rows.x)
    filled = rows._replace(x=state.gaps.filled(x))
    usual = _of_complete(spec, state, filled.x, rows.times)
    wide = predict(spec, state, x, rows.times)._predictive
    noise = (state.fitted.parameters.mean_noise * units.noise_scale).diagonal()[: units.width]
    shares = (noise / (noise + (wide.variance - usual.variance).clamp(min=0))).amin(1)
    weights = units.weight if rows.weights is None else rows.weights
    followed = _update_complete(spec, state, filled._replace(weights=weights * shares))
    errors = followed._y.to(wide.mean).reshape(wide.mean.shape) - wide.mean
    state.gaps = state.gaps.after(x, errors)
    return followed._with(wide)


def _update_complete(spec: Specification, state: State, rows: Rows) -> OnlineFit:
    method = method_of(state.covariance_form)
    labels = state.units.layout.labels if method.reads_batches else None
    y = labels.for_model(rows.y.cpu()) if labels else rows.y
    return method.update(spec, state, Arrays(Batch(rows.x, y, rows.times, rows.weights)))
