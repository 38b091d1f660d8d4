"""The calibrated method with a block or diagonal covariance.

Each block of a decoupled filter counts as its own the uncertainty that the blocks share, so its
variances can be too large a thousandfold. Statistics that poor would ruin the M-step, which
therefore uses an exact pass: over all rows where that is cheap, as here, and otherwise over a
sample (see `sampled`). The decoupled filter shapes the covariance, and one factor sizes it.
"""

from dataclasses import replace

from torchem.weights.e_step.blocked_filter import run_filter
from torchem.weights.e_step.problem import Expectations, Parameters, Problem
from torchem.weights.e_step.smoothing import Observations, mean_variance
from torchem.weights.e_step.uncertainty import ENTRY_FORMS, Uncertainty
from torchem.weights.m_step.calibrated import Calibrated


def decoupled_covariance(
    problem: Problem, observations: Observations, parameters: Parameters, variance: float
) -> Uncertainty:
    """The decoupled filter's last covariance, scaled to this `mean_variance`."""
    P = ENTRY_FORMS[problem.form].of(parameters.Pi)
    run_filter(observations, parameters.mu, P, problem.drift(parameters))
    if (found := mean_variance(P, observations)) > 0:
        P.scale_(variance / found)
    return P


class Decoupled(Calibrated):
    """For few rows or few weights: only the covariance that the fit ends with is decoupled."""

    def __init__(self, problem: Problem, structure: dict[str, str], exact: str) -> None:
        super().__init__(replace(problem, form=exact), structure)
        self._asked = problem

    def final_uncertainty(self, expectations: Expectations) -> Uncertainty:
        observations, exact = expectations.observations, expectations.smoothed.final_covariance
        variance = mean_variance(exact, observations)
        return decoupled_covariance(self._asked, observations, expectations.parameters, variance)
