import math

import joint_gaussian
import pytest
import torch
from joint_gaussian import as_matrix, assert_close, linear_case, random_covariance

from torchem.inference.blocked import BlockedPass
from torchem.inference.blocked_filter import filter_log_likelihood
from torchem.inference.dense import DensePass
from torchem.inference.gaussian import Belief
from torchem.inference.smoothing import Drift, Observations, log_likelihood
from torchem.inference.static import StaticPass

EYE = torch.eye(6, dtype=torch.float64)


def unit_noise_problem(full, A=None, drift=0.05):
    case = linear_case()
    seen = ~case.y.isnan()
    observations = Observations.of(case.G * seen[..., None], case.y.nan_to_num())
    Pi, Q = random_covariance(6), random_covariance(6, drift)
    if not full:
        Pi, Q = Pi.diagonal(), Q.diagonal()
    prior = Belief(torch.randn(6, dtype=torch.float64), Pi)
    exact = joint_gaussian.solve(case.G, case.y, case.steps, EYE[:2, :2], Q, A, *prior)
    exact.log_likelihood += int(seen.sum()) * math.log(2 * math.pi) / 2
    return case, (observations, prior, Drift(Q, case.steps, A)), exact


def check_shared_results(result, case, inputs, exact):
    _, prior, drift = inputs
    seen, Pi = ~case.y.isnan(), as_matrix(prior.covariance)
    assert_close(log_likelihood(result), exact.log_likelihood)
    assert_close(result.path.expand_as(exact.path), exact.path)
    assert_close(result.final_covariance, exact.P[-1])
    N_0 = Pi.inverse() @ (Pi - exact.P[0]) @ Pi.inverse()
    assert_close(result.prior_information, N_0.diagonal())
    G = case.G * seen[..., None]
    assert_close(result.residual_information, torch.eye(2) - G @ exact.P[1:] @ G.mT)
    assert_close(result.leverage, (exact.fit_variance * seen).sum(0))
    assert_close(result.sensitivity, G.square().sum((0, 1)))

    anchor = Belief(torch.randn(6, dtype=torch.float64), torch.rand(6, dtype=torch.float64))
    merged = (Pi.inverse() + torch.diag(1 / anchor.covariance)).inverse()
    mean = merged @ (Pi.inverse() @ prior.mean + anchor.mean / anchor.covariance)
    damped = joint_gaussian.solve(
        case.G, case.y, case.steps, EYE[:2, :2], drift.covariance, drift.transition, mean, merged
    )
    assert_close(result.damped_path(anchor).expand_as(exact.path), damped.path)


def check_drift_results(result, case, inputs, exact):
    drift, seen = inputs[2], ~case.y.isnan()
    assert_close(result.start_covariance, exact.P[0])
    assert_close(result.fit_variances(lambda rows: case.G[rows]), exact.fit_variance)
    assert_close(result.innovations[seen], exact.innovations[seen])
    variances = result.innovation_covariances.diagonal(dim1=1, dim2=2)
    assert_close(variances[seen], exact.innovation_variances[seen])
    A, Q = EYE if drift.transition is None else drift.transition, as_matrix(drift.covariance)
    excess = as_matrix(result.drift_score - result.drift_information) / (case.steps > 0).sum()
    expected = joint_gaussian.step_covariance(exact, case.steps, A)
    if drift.covariance.ndim == 1:
        expected = torch.diag(expected.diagonal())
    assert_close(Q + Q @ excess @ Q, expected)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("memory", [2**30, 3000, 0])
@pytest.mark.parametrize("block_rows", [1, 2, 7, 64])
def test_blocked_pass_equals_the_joint_gaussian(block_rows, memory, full):
    case, inputs, exact = unit_noise_problem(full)
    result = BlockedPass(*inputs, block_rows=block_rows, memory=memory)
    check_shared_results(result, case, inputs, exact)
    check_drift_results(result, case, inputs, exact)
    assert_close(filter_log_likelihood(*inputs), exact.log_likelihood)


@pytest.mark.parametrize("full", [False, True])
def test_dense_pass_equals_the_joint_gaussian(full):
    torch.manual_seed(1)
    case, inputs, exact = unit_noise_problem(full, A=0.9 * EYE + 0.05 * torch.randn(6, 6))
    result = DensePass(*inputs)
    check_shared_results(result, case, inputs, exact)
    check_drift_results(result, case, inputs, exact)
    _, Delta, Upsilon, _ = joint_gaussian.step_moments(exact, case.steps)
    assert_close(result.moments.previous, Delta)
    assert_close(result.moments.cross, Upsilon)


def test_static_pass_equals_the_joint_gaussian():
    case, inputs, exact = unit_noise_problem(full=False, drift=0.0)
    check_shared_results(StaticPass(*inputs[:2]), case, inputs, exact)
