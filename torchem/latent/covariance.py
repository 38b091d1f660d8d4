"""The uncertainty of a fitted system's weights."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.latent import simulation
from torchem.latent.candidates import MOST_WEIGHTS, Candidate
from torchem.latent.e_step import Expectations, FilterPass
from torchem.latent.refinement import Refinement, prior_of
from torchem.latent.simulation import Runs
from torchem.latent.system import Data, System
from torchem.numerics.gaussian import inverse_factor
from torchem.numerics.kalman import masked

MOST_ROWS = 20_000


class ParameterCovariance(NamedTuple):
    """The Laplace approximation to the posterior over a system's free weights.

    covariance = (prior precision + J' Λ J)⁻¹, for the fitted errors' Jacobian J and precision Λ
    """

    #: root @ root' is the covariance of the free weights.
    root: Float[Tensor, "free free"]
    #: The effective number of parameters, over the number of observed values.
    leverage: float

    @classmethod
    def of(cls, smoothed: Expectations, fitted: Candidate) -> "ParameterCovariance | None":
        """From the information in the errors that were fitted. None for a large module."""
        system, data, states = smoothed.system, smoothed.data, smoothed.states.mean
        if not 0 < len(system.free_weights) <= MOST_WEIGHTS:
            return None
        prior = fitted.prior or prior_of(system, data, states)
        if fitted.horizon:
            runs = Runs.of(data.rows.spans, fitted.horizon, MOST_ROWS, states.device)
            information = Refinement(system, prior, data, states, runs).information()
        else:
            information = _one_step_information(smoothed, prior.spread)
        spectrum, axes = torch.linalg.eigh(information.nan_to_num(0, 0, 0))
        shrinkage = 1 / (1 + spectrum.clamp(min=0))
        leverage = float((1 - shrinkage).sum() / (~data.rows.y.isnan()).sum())
        return cls(prior.spread[:, None] * axes * shrinkage.sqrt(), min(leverage, 0.5))

    def jacobians(
        self, system: System, z: Tensor, gains: Tensor, carried: Tensor
    ) -> Iterator[Tensor]:
        """J @ root for the rows of one sequence, in chunks. Its squares sum to J covariance J'."""
        for J in simulation.jacobians(system, z, z.new_zeros(len(z)).bool(), gains, carried):
            yield J[..., : len(self.root)] @ self.root


def _one_step_information(smoothed: Expectations, spread: Tensor) -> Tensor:
    """Σ J' S⁻¹ J over the filter's innovations, in units of the prior's standard deviations."""
    data, done, information = smoothed.data, 0, spread.new_zeros(len(spread), len(spread))
    gains, whiten = kalman_gains(smoothed.forward, data)
    z = torch.cat([smoothed.forward.filtered.updated.mean, data.u], 1)[:MOST_ROWS]
    for J in simulation.jacobians(smoothed.system, z, data.rows.firsts, gains):
        white = (whiten[done : done + len(J)] @ J[..., : len(spread)] * spread).flatten(0, 1)
        information.addmm_(white.T, white, alpha=len(data.u) / len(z))
        done += len(J)
    return information


def kalman_gains(forward: FilterPass, data: Data) -> tuple[Tensor, Tensor]:
    """Each row's gain K = P⁻ H' S⁻¹, and S^−½, which whitens its observed innovations."""
    seen = ~data.rows.y.isnan()
    S, P = (
        part.covariance.nan_to_num(0, 0, 0)
        for part in (forward.forecasts, forward.filtered.predicted)
    )
    whiten = inverse_factor(masked(S, seen)) * seen[:, None]
    return P @ (whiten @ forward.H).mT @ whiten, whiten
