"""The M-step of Ghahramani and Roweis (1999). With linear maps it is Shumway and Stoffer's.

f and g are each a regression on uncertain points, which `Pairs` holds: f of x_{t+1} on (x_t, u_t),
and g of y_t on (x_t, u_t). `Basis.fitted` solves it in closed form, and `Neural.fitted` by L-BFGS.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.latent.e_step import Expectations, linearised
from torchem.latent.maps import Map, Pairs
from torchem.latent.system import Data, System
from torchem.numerics.gaussian import constrained, identity_like
from torchem.numerics.kalman import Gaussians, masked, times
from torchem.numerics.statistics import Scaling

# No noise variance falls below this share of its variable's.
SMALLEST_NOISE = 1e-10


def updated(smoothed: Expectations, structure: dict[str, str], maps: bool = True) -> System:
    """Raise the expected log-likelihood, with ⟨·⟩ the mean under the smoothed states.

        f minimises Σ ⟨e' Q⁻¹ e⟩,  e = x_{t+1} − f(x_t, u_t)        Q = mean ⟨e e'⟩
        g minimises Σ ⟨e' R⁻¹ e⟩,  e = y_t − g(x_t, u_t)            R = mean ⟨e e'⟩
        μ = mean ⟨x_0⟩                                              Π = mean ⟨(x_0 − μ)(x_0 − μ)'⟩

    With `maps` false, only the noises and the first state's prior change.
    """
    old, data, states = smoothed.system, smoothed.data, smoothed.states
    transitions = dynamics_pairs(states, smoothed.lagged, data)
    observations = observation_pairs(old.g, old.R, states, data)
    f, Q = _update_map(old.f, old.Q, transitions, structure["Q"], maps)
    g, R = _update_map(old.g, old.R, observations, structure["R"], maps)
    mu, Pi, firsts = old.mu, old.Pi, states.take(data.rows.firsts)
    if structure["mu"] != "fixed":
        mu = firsts.mean.mean(0)
    if structure["Pi"] != "fixed":
        gaps = firsts.mean - mu
        Pi = firsts.covariance.mean(0) + gaps.T @ gaps / len(gaps)
        Pi = constrained(Pi, structure["Pi"], variance_floor(states.mean))
    return System(f, g, Q, R, mu, Pi)


def _update_map(
    old: Map, noise: Tensor, pairs: Pairs, structure: str, refit: bool
) -> tuple[Map, Tensor]:
    """One map, and the covariance of its errors within the given structure."""
    if not len(pairs.cross):
        return old, noise
    new, errors = old.fitted(pairs, noise) if refit else (old, old.errors(pairs))
    if structure == "fixed":
        return new, noise
    return new, constrained(errors, structure, variance_floor(pairs.result.mean))


def _pairs(states: Gaussians, data: Data, result: Gaussians, cross: Tensor, rows: Tensor) -> Pairs:
    """The inputs join the argument with no variance. Rows with a missing input are left out."""
    inputs, rows = data.u.shape[1], rows & data.complete
    covariance = pad(states.covariance, (0, inputs, 0, inputs))
    argument = Gaussians(torch.cat([states.mean, data.u], 1), covariance)
    return Pairs(argument.take(rows), result.take(rows), pad(cross, (0, 0, 0, inputs))[rows])


def dynamics_pairs(states: Gaussians, lagged: Tensor, data: Data) -> Pairs:
    """The joint Gaussian of (x_t, u_t) and x_{t+1}, for each step within a sequence."""
    next_states = Gaussians(*(part.roll(-1, 0) for part in states))
    return _pairs(states, data, next_states, lagged, ~data.rows.firsts.roll(-1))


def observation_pairs(g: Map, R: Tensor, states: Gaussians, data: Data) -> Pairs:
    """The joint Gaussian of (x_t, u_t) and y_t, with missing outputs m given observed ones o.

    y_m | x, y_o ~ N(g_m + K (y_o − g_o), R_mm − K R_om)        K = R_mo R_oo⁻¹
    """
    y, observed = data.rows.y, ~data.rows.y.isnan()
    if observed.all():
        cross = y.new_zeros(*states.mean.shape, y.shape[1])
        return _pairs(states, data, Gaussians(y, 0 * y.diag_embed()), cross, observed[:, 0])
    tangent = linearised(g, R, states.mean, data.u, data.input_variance)
    H = tangent.slope
    among_observed = masked(R.expand(len(y), -1, -1), observed)
    gain = torch.linalg.solve(among_observed, R * observed[..., None]).mT
    rest = (identity_like(R) - gain) * ~observed[..., None]
    expected = times(H, states.mean) + tangent.offset
    mean = torch.where(observed, y, expected + times(gain, (y - expected).nan_to_num()))
    cross = states.covariance @ (rest @ H).mT
    result = Gaussians(mean, rest @ H @ cross + rest @ R)
    rows = observed.any(1)
    if g.is_linear:
        # Empty rows within a sequence count, as in the textbook; those that lead into it do not.
        so_far = rows.cumsum(0)
        starts = torch.arange(len(y), device=y.device) - data.rows.positions
        rows = so_far > (so_far - rows.long())[starts]
    return _pairs(states, data, result, cross, rows)


def variance_floor(values: Tensor) -> Tensor:
    """The least noise variance for each column."""
    return SMALLEST_NOISE * Scaling.of(values).scale.square()
