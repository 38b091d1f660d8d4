"""The weights' path through given rows, with the learned parameters held."""

from torch import Tensor

from torchem.inference.jacobians import at_rows
from torchem.inference.smoothing import mean_variance, row_weights
from torchem.inference.static import StaticPass
from torchem.inference.uncertainty import Uncertainty
from torchem.models.prediction import SmoothedFit
from torchem.models.weights.problem import Expectations, Problem
from torchem.models.weights.sizing import EXACT
from torchem.models.weights.units import Units


def smoothed_fit(
    problem: Problem, expectations: Expectations, P: Uncertainty, units: Units, order: Tensor
) -> SmoothedFit:
    """P is the fit's last covariance. `order` puts the rows back as the user gave them."""
    parameters = expectations.parameters
    observations = expectations.observations
    if isinstance(expectations.smoothed, StaticPass):
        smoothed = problem.smooth_in_order(observations, parameters)
    else:
        smoothed = expectations.tracked
    weights = row_weights(expectations.path)
    variances = smoothed.fit_variances(
        lambda rows: problem.network.jacobian(at_rows(weights, rows), problem.x[rows])
    )
    if problem.form not in EXACT and (
        own := mean_variance(smoothed.final_covariance, observations)
    ):
        # Decoupled variances are too large, by the factor that the fit has already measured.
        variances *= mean_variance(P, observations) / own
    # Undo the scaling to unit noise. Missing entries pass through a one on the diagonal.
    unwhiten = (expectations.quadratic.matrices() + (~problem.observed).diag_embed()).inverse()
    innovations = (unwhiten @ smoothed.innovations[..., None])[..., 0]
    spread = ((unwhiten @ smoothed.innovation_covariances) * unwhiten).sum(-1)
    scale, mask = units.targets.scale, problem.y * 0 + 1
    std = (variances.clamp(min=0) + parameters.R.diagonal()).sqrt()
    weights = weights.to(units.result_like.dtype)
    return SmoothedFit(
        mean=units.result(units.targets.undo(expectations.outputs)[order]),
        std=units.result((std * scale)[order]),
        weights=weights.expand(len(order), -1) if weights.ndim == 1 else weights[order],
        innovations=units.result((innovations * scale * mask)[order]),
        innovation_variance=units.result((spread * scale.square() * mask)[order]),
    )
