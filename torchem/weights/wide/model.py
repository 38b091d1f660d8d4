"""A `StateSpaceModel` of the wide network, for a function that is dear to try."""

import torch
from torch import Tensor

from torchem.errors import silenced
from torchem.numerics.statistics import Scaling
from torchem.weights.model import StateSpaceModel
from torchem.weights.wide.evidence import LEAST_NOISE, likeliest
from torchem.weights.wide.network import WideNetwork

#: The most points on which the hyperparameters are found. The weights learn from all.
MOST_POINTS = 400


@torch.inference_mode(False)
def wide_model(x: Tensor, y: Tensor, drift: bool, variances: Tensor | None) -> StateSpaceModel:
    """For points (n, inputs + 1) with their times last, and their values (n,) and any variances."""
    low, high = x.aminmax(dim=0)
    inputs, target = Scaling(low, (high - low).where(high > low, 1)), Scaling.of(y[:, None])
    some = torch.linspace(0, len(x) - 1, min(len(x), MOST_POINTS), device=x.device).round().long()
    known = None if variances is None else variances[some] / target.scale.square()
    best = likeliest(inputs.apply(x[some]), target.apply(y[some]), drift, known)
    R, weights = best.noise * target.scale.square(), None
    if variances is not None:
        R, weights = as_weights(variances + LEAST_NOISE * target.scale.square())
    model = StateSpaceModel(
        WideNetwork(best.layer, inputs, target),
        drift=False,
        noise="constant",
        standardize=False,
        R=R,
        Pi=1.0,
        structure=dict.fromkeys(("R", "Pi"), "fixed"),
    )
    with silenced():  # Few or sorted points are no fault here.
        model.fit(x, y, max_iter=1, progress=False, sample_weight=weights)
    # A low-rank factor has a row for each point. Along its principal axes, it is nobody's.
    covariance = model._posterior.covariance
    covariance.truncate_(covariance.rank)
    model._fitted().left_out = None  # Without noise, these would be the points' values.
    return model


def as_weights(variances: Tensor) -> tuple[Tensor, Tensor]:
    """An R, and sample weights with a mean of one, that give the rows these variances."""
    R = 1 / variances.reciprocal().mean(0, keepdim=True)
    return R, R / variances
