"""The method of de Freitas, Niranjan and Gee (2000): an extended Kalman smoother and plain EM."""

import torch
from torch import Tensor

from torchem.numerics.gaussian import Covariance, dense, diagonal, symmetric
from torchem.weights.e_step.dense import DensePass
from torchem.weights.e_step.filter import extended_filter
from torchem.weights.e_step.problem import Expectations, Parameters
from torchem.weights.e_step.smoothing import Path, first_weights, log_likelihood
from torchem.weights.likelihoods import Gaussian
from torchem.weights.m_step.method import Method
from torchem.weights.noise import NoiseShape

START_PRIOR_VARIANCE = 10.0


class Classic(Method):
    def start(
        self, weights: Tensor, given: dict[str, Tensor], shape: NoiseShape | None
    ) -> Parameters:
        # Plain EM barely moves Q, so it must start small; the fewer the weights, the more it can.
        drift = 1 / (len(self.problem.y) * len(weights) ** 2)
        return Parameters(
            R=given.get("R", torch.diag(self.problem.variances)),
            Q=given.get("Q", torch.full_like(weights, drift)),
            A=given.get("A"),
            mu=given.get("mu", weights),
            Pi=given.get("Pi", torch.full_like(weights, START_PRIOR_VARIANCE)),
        )

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        problem, R = self.problem, parameters.R
        observations, predicted = extended_filter(problem, parameters)
        smoothed = problem.smooth_in_order(observations, parameters)
        quadratic = problem.quadratic(predicted, R)
        # The part of the density that scaling the rows to unit noise took out.
        constant = problem.log_prob(predicted, R)
        constant += float(quadratic.residual.square().sum()) / 2
        outputs, total = problem.outputs(smoothed.path), log_likelihood(smoothed) + constant
        return Expectations(
            parameters, observations, quadratic, smoothed, smoothed.path, outputs, total
        )

    def update_R(self, expectations: Expectations) -> Tensor:
        problem, R = self.problem, expectations.parameters.R
        if isinstance(problem.likelihood, Gaussian):
            return self.as_noise(self.expected_noise(expectations))
        squares = problem.quadratic(expectations.outputs, R).residual.square()
        ratios = (squares.sum(0) + expectations.smoothed.leverage) / problem.counts
        return self.as_noise(R.diagonal() * ratios)

    def update_A(self, expectations: Expectations) -> Tensor:
        smoothed, Q = expectations.smoothed, expectations.parameters.Q
        assert isinstance(smoothed, DensePass)
        Delta, Upsilon = smoothed.moments
        if self.structure["A"] == "full":
            return torch.linalg.solve(Delta, Upsilon.T).T
        # With entries of A tied to zero, Q no longer cancels from the normal equations.
        precision = torch.linalg.inv(dense(Q))
        normal, right = precision * Delta, (precision @ Upsilon).diagonal()
        if self.structure["A"] == "scalar":
            return torch.diag((right.sum() / normal.sum()).expand_as(right))
        return torch.diag(torch.linalg.solve(normal, right))

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        smoothed, (_, Q, old_A, *_) = expectations.tracked, expectations.parameters
        count = int(self.problem.steps.count_nonzero())
        excess = (smoothed.drift_score - smoothed.drift_information) / count
        new = Q + (Q * excess * Q if Q.ndim == 1 else symmetric(Q @ excess @ Q))
        if A is not None and A is not old_A:
            # So far the steps were measured against the old A.
            assert isinstance(smoothed, DensePass) and old_A is not None
            Delta, Upsilon = smoothed.moments
            change = A - old_A
            shift = change @ Delta @ change.T - 2 * change @ (Upsilon - old_A @ Delta).T
            new = dense(new) + symmetric(shift) / count
        return _structured(new, self.structure["Q"])

    def update_mu(self, expectations: Expectations) -> Tensor:
        start = first_weights(expectations.path).clone()
        if self.structure["mu"] != "scalar":
            return start
        Pi = expectations.parameters.Pi
        shares = 1 / Pi if Pi.ndim == 1 else torch.linalg.solve(Pi, torch.ones_like(start))
        return (shares @ start / shares.sum()).expand_as(start).clone()

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        gap = first_weights(expectations.path) - mu
        P = expectations.tracked.start_covariance
        new = P + gap.square() if P.ndim == 1 else torch.addr(P, gap, gap)
        if not (diagonal(new) > 0).all():
            # P_{0|N} is a difference, and nearly noise-free data leave only its rounding error.
            return expectations.parameters.Pi
        return _structured(new, self.structure["Pi"])


def _structured(covariance: Covariance, structure: str) -> Covariance:
    """As `gaussian.constrained`, but a diagonal stays a vector, which large networks need."""
    if structure == "full":
        return covariance
    entries = diagonal(covariance).clamp(min=0)
    return entries.mean().expand_as(entries).clone() if structure == "scalar" else entries.clone()
