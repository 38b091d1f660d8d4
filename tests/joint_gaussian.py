"""The independent answer for linear networks: one dense Gaussian over all weights and targets."""

from types import SimpleNamespace

import torch


def random_covariance(size, scale=1.0):
    root = torch.randn(size, size, dtype=torch.float64)
    return scale * (root @ root.T / size + 0.3 * torch.eye(size, dtype=torch.float64))


def as_matrix(value):
    return torch.diag(value) if value.ndim == 1 else value


def solve(G, y, steps, R, Q, A, mu, Pi):
    """Condition (θ_0 … θ_N, v_1 … v_N) on the observed entries of y_t = G_t θ_t + v_t."""
    rows, outputs, size = G.shape
    Q, Pi, eye = as_matrix(Q), as_matrix(Pi), torch.eye(size, dtype=torch.float64)
    moves = [A if A is not None and step > 0 else eye for step in steps]
    # Each θ_t is a linear map of θ_0 and the steps.
    reach = torch.zeros(rows + 1, size, rows + 1, size, dtype=torch.float64)
    reach[0, :, 0] = eye
    for t, move in enumerate(moves, 1):
        reach[t] = torch.einsum("ij,jsk->isk", move, reach[t - 1])
        reach[t, :, t] = eye
    reach = reach.reshape((rows + 1) * size, -1)
    states = reach @ torch.block_diag(Pi, *(step * Q for step in steps)) @ reach.T
    covariance = torch.block_diag(states, *[R] * rows)
    mean = torch.cat([reach[:, :size] @ mu, y.new_zeros(rows * outputs)])
    count = rows * outputs
    H = torch.cat([y.new_zeros(count, size), torch.block_diag(*G), torch.eye(count)], dim=1)
    seen = ~y.flatten().isnan()
    S, error = H @ covariance @ H.T, y.flatten() - H @ mean

    innovations, innovation_variances = torch.empty(2, rows, outputs, dtype=torch.float64)
    for t in range(rows):
        now, past = (
            slice(t * outputs, (t + 1) * outputs),
            seen & (torch.arange(count) < t * outputs),
        )
        gain = torch.linalg.solve(S[past][:, past], S[past][:, now]).T
        innovations[t] = error[now] - gain @ error[past]
        innovation_variances[t] = (S[now, now] - gain @ S[past][:, now]).diagonal()

    H, S, error = H[seen], S[seen][:, seen], error[seen]
    log_likelihood = torch.distributions.MultivariateNormal(0 * error, S).log_prob(error)
    gain = torch.linalg.solve(S, H @ covariance).T
    mean, covariance = mean + gain @ error, covariance - gain @ H @ covariance
    second, split = covariance + torch.outer(mean, mean), (rows + 1) * size

    def blocks(matrix, width):
        return matrix.reshape(len(matrix) // width, width, -1, width).transpose(1, 2)

    P = blocks(covariance[:split, :split], size).diagonal().permute(2, 0, 1)
    return SimpleNamespace(
        log_likelihood=float(log_likelihood),
        path=mean[:split].view(-1, size),
        P=P,
        fit_variance=torch.einsum("tij,tjk,tik->ti", G, P[1:], G),
        second=blocks(second[:split, :split], size),
        noise=blocks(second[split:, split:], outputs).diagonal().mean(-1),
        innovations=innovations,
        innovation_variances=innovation_variances.where(~y.isnan(), torch.nan),
    )


def step_moments(exact, steps):
    """Γ, Δ, Υ with each step weighted by 1/Δt, and the number of steps."""
    moving = [t for t in range(1, len(steps) + 1) if steps[t - 1] > 0]
    sums = [
        sum(exact.second[t - lag, t - other] / steps[t - 1] for t in moving)
        for lag, other in [(0, 0), (1, 1), (0, 1)]
    ]
    return *sums, len(moving)


def step_covariance(exact, steps, A):
    Gamma, Delta, Upsilon, count = step_moments(exact, steps)
    return (Gamma - A @ Upsilon.T - Upsilon @ A.T + A @ Delta @ A.T) / count


def linear_case(seed=0, rows=23, gaps=True):
    """A two-output linear network's data, with gaps and uneven and repeated times."""
    torch.manual_seed(seed)
    x = torch.randn(rows, 2, dtype=torch.float64)
    y = x @ torch.randn(2, 2, dtype=torch.float64) + 0.3 * torch.randn(rows, 2).cumsum(0)
    # The median gap is one, so the model's own unit of time is the same as this one.
    steps = torch.tensor([1, 1, 0, 2.5, 1, 0.3, 0, 1], dtype=torch.float64).repeat(rows)[:rows]
    if gaps:
        y[0] = y[-1] = y[3::4, 0] = y[5::6, 1] = torch.nan
    eye = torch.eye(2, dtype=torch.float64)
    G = torch.stack([torch.cat([torch.kron(eye, row[None]), eye], dim=1) for row in x])
    return SimpleNamespace(x=x, y=y, G=G, steps=steps, times=steps.cumsum(0))


def assert_close(actual, expected):
    actual, expected = (torch.as_tensor(v, dtype=torch.float64) for v in (actual, expected))
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-9, equal_nan=True)
