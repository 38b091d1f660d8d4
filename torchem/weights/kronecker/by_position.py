"""Predictions for each token or pixel, a few rows at a time."""

from dataclasses import replace
from functools import partial
from operator import itemgetter

import torch

from torchem.core.positions import Independent, Piece, PositionPrediction
from torchem.core.prediction import Prediction
from torchem.data.trees import Inputs, mapped, rows_of
from torchem.numerics.jacobians.copying import private_copy
from torchem.weights.calibration import leading_class
from torchem.weights.kronecker.batches import standard_inputs
from torchem.weights.kronecker.covariance import Kronecker
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.kronecker.outputs import ForwardPass
from torchem.weights.specification import Specification
from torchem.weights.state import State

ROWS_AT_ONCE = 16
#: With more classes than this, the probabilities are not kept, and are computed when asked for.
MOST_KEPT = 1000


def predicted_positions(spec: Specification, state: State, x: Inputs) -> PositionPrediction:
    units, x = state.units, standard_inputs(x, state.units)
    rows = torch.arange(rows_of(x), device="cpu")
    is_kept = units.width <= MOST_KEPT
    # A copy, which a later `update` does not reach.
    module = spec.network if is_kept else private_copy(spec.network, share_frozen=True)
    network, pieces = LayeredNetwork(module, units.coordinates), list[Piece]()
    state = replace(state)
    with torch.no_grad(), network.mode():
        positions = network.shaped(mapped(itemgetter(slice(1)), x)).shape[1:-1]
    for some in rows.split(ROWS_AT_ONCE):
        predict = partial(_predicted, spec, state, network, mapped(itemgetter(some), x))
        pieces.append(Piece(some, positions, partial(_itself, predict()) if is_kept else predict))
    return PositionPrediction(pieces, units.layout, rows.new_zeros(len(rows), dtype=torch.bool))


def _itself(prediction: Prediction) -> Prediction:
    return prediction


@torch.inference_mode(False)
def _predicted(spec: Specification, state: State, network: LayeredNetwork, x: Inputs) -> Prediction:
    """With each position for a row."""
    P, parameters, likelihood = state.fitted.covariance, state.fitted.parameters, spec.likelihood
    assert isinstance(P, Kronecker)
    forward = ForwardPass(network, P.to(network.device), x)
    f, V = forward.f, forward.variances(leading_class if likelihood.is_exclusive else None)
    if not likelihood.is_exclusive:
        f, V = f.to(parameters.R), V.to(parameters.R)
    predictive = spec.predictive(state, f, V, parameters.noise_at(f))
    prediction = Prediction(predictive, state.units.layout._replace(positions=None))
    # To first order the mean moves by its slope in f: 1, the mean itself, or p (1 − p).
    slope = state.units.targets.scale
    if not likelihood.is_additive:
        slope = predictive.variance if likelihood.has_labels else predictive.mean
    prediction._joint = Independent(
        (V * slope.square() / predictive.variance).nan_to_num().clamp(max=1)
    )
    return prediction
