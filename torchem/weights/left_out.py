"""Each training row's prediction without that row, in closed form from the smoother.

It is exact for a linear network with Gaussian noise, and otherwise that of the linearised model.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchem.numerics.gaussian import identity_like, symmetric
from torchem.weights.e_step.problem import Expectations, Problem
from torchem.weights.e_step.smoothing import Tracked
from torchem.weights.likelihoods import Doubt, Rows
from torchem.weights.m_step.method import Method
from torchem.weights.noise import per_row
from torchem.weights.posterior import Posterior

# Nearer to 1, a row's leverage is all rounding, or comes from an approximate covariance.
_MOST_LEVERAGE = 1 - 1e-6


class LeftOut(NamedTuple):
    """In standard units, for the distinct rows."""

    f: Rows
    V: Doubt
    #: For all rows, or for each.
    R: Tensor
    #: The place among them of each row that `fit` was given, or −1 for a table's unusable one.
    places: Int[Tensor, " given"]

    def take(self, rows: slice | Tensor) -> tuple[Rows, Doubt, Tensor]:
        return self.f[rows], self.V[rows], self.R if self.R.ndim == 2 else self.R[rows]

    @classmethod
    def of(
        cls,
        method: Method,
        found: Expectations,
        posterior: Posterior,
        share: Tensor,
        idle: Tensor,
        places: Tensor,
    ) -> "LeftOut":
        """`idle` holds the encoded inputs of further rows that the fit did not use."""
        problem, (R, *_, shape) = method.problem, found.parameters
        quadratic = problem.quadratic(found.outputs, R)
        L, V = quadratic.matrices() * share.sqrt()[:, None, None], _doubt(method, found, posterior)
        # Taking a row out is conditioning on it with the opposite sign.
        LV = L @ V
        leverage = symmetric(LV @ L.mT)
        largest = torch.linalg.eigvalsh(leverage)[:, -1:, None].clamp(min=_MOST_LEVERAGE)
        gain = torch.linalg.solve(identity_like(V) - leverage * (_MOST_LEVERAGE / largest), LV).mT
        residual = quadratic.residual * share.sqrt()[:, None]
        f, V, x = found.outputs - (gain @ residual[..., None])[..., 0], V + gain @ LV, problem.x
        if len(idle):
            more = posterior.output_moments(problem.network, idle, f.new_zeros(len(idle)))
            f, V, x = torch.cat([f, more[0]]), torch.cat([V, more[1]]), torch.cat([x, idle])
        V.diagonal(dim1=1, dim2=2).clamp_(min=0)
        return cls(f, V, per_row(R, shape and shape.factors(f, problem.network.plain(x))), places)


def _doubt(method: Method, found: Expectations, posterior: Posterior) -> Doubt:
    """The covariance of each row's output given all the rows."""
    problem, smoothed = method.problem, found.smoothed
    if found.parameters.is_static or method.examined is not problem:
        return posterior.output_moments(problem.network, problem.x, 0 * problem.steps)[1]
    assert isinstance(smoothed, Tracked)
    unwhiten = torch.linalg.pinv(found.quadratic.matrices(), rtol=1e-9)
    V = unwhiten @ (identity_like(unwhiten) - smoothed.residual_information) @ unwhiten.mT
    if problem.observed.all():
        return V
    return V + (output_variances(problem, smoothed, found) * ~problem.observed).diag_embed()


def output_variances(
    problem: Problem, smoothed: Tracked, found: Expectations
) -> Float[Tensor, "rows outputs"]:
    def jacobians(rows: slice) -> Tensor:
        return problem.likelihood.contrast(
            problem.network.jacobian(problem.weights_at(found.path, rows), problem.x[rows])
        )

    return smoothed.fit_variances(jacobians)
