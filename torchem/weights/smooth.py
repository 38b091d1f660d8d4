"""The weights' path through given rows, with the learned parameters held."""

import torch
from torch import Tensor

from torchem.core.prediction import SmoothedFit
from torchem.numerics.jacobians.flat import at_rows
from torchem.weights.e_step.problem import Expectations, Problem
from torchem.weights.e_step.smoothing import Tracked, mean_variance, row_weights
from torchem.weights.e_step.uncertainty import Uncertainty
from torchem.weights.sizing import EXACT
from torchem.weights.units import Units


def smoothed_fit(
    problem: Problem, expectations: Expectations, P: Uncertainty, units: Units, order: Tensor
) -> SmoothedFit:
    """P is the fit's last covariance. `order` puts the rows back as the user gave them."""
    parameters, observations, _, smoothed, *_ = expectations
    if not isinstance(smoothed, Tracked):
        smoothed = problem.smooth_in_order(observations, parameters)
    weights = row_weights(expectations.path)
    variances = smoothed.fit_variances(
        lambda rows: problem.likelihood.contrast(
            problem.network.jacobian(at_rows(weights, rows), problem.x[rows])
        )
    )
    own = problem.form not in EXACT and mean_variance(smoothed.final_covariance, observations)
    if own:
        # Decoupled variances are too large, by the factor that the fit has already measured.
        variances *= mean_variance(P, observations) / own
    # Undo the scaling to unit noise.
    unwhiten = torch.linalg.pinv(expectations.quadratic.matrices(), rtol=1e-9)
    innovations = (unwhiten @ smoothed.innovations[..., None])[..., 0]
    spread = ((unwhiten @ smoothed.innovation_covariances) * unwhiten).sum(-1)
    scale = units.targets.scale * (problem.y * 0 + 1)
    V = variances[order].clamp(min=0).diag_embed()
    weights = weights.to(units.layout.dtype)
    return SmoothedFit(
        problem.likelihood.law(expectations.outputs[order], V, parameters.R, units.targets),
        units.layout,
        weights.expand(len(order), -1) if weights.ndim == 1 else weights[order],
        (innovations * scale)[order],
        (spread * scale.square())[order],
    )
