"""Other smoothers, on one model: the weights take a random walk and the network observes them.

Each returns the seconds of its best run and its smoothed means, so that they can be compared.
"""

import numpy as np
import torch
from timing import timed
from torch import Tensor
from torch.func import functional_call, jacrev
from torch.nn.utils import parameters_to_vector
from workload import NOISE, OUTPUTS, Problem

# The variances of the prior, the drift and the noise. A pass costs the same whatever they are.
PI, Q, R = 0.1, 1e-3, NOISE**2


def start_of(problem: Problem) -> Tensor:
    return parameters_to_vector(problem.network().parameters()).detach()


def textbook(problem: Problem) -> tuple[float, Tensor]:
    """An extended Kalman filter with one `jacrev` per row, then the RTS smoother."""
    network, start = problem.network(), start_of(problem)
    shapes = {name: value.shape for name, value in network.named_parameters()}
    sizes = [shape.numel() for shape in shapes.values()]
    drift, noise = Q * torch.eye(len(start)), R * torch.eye(OUTPUTS)

    def output(weights: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        parts = {name: part.view(shapes[name]) for name, part in zip(shapes, weights.split(sizes))}
        value = functional_call(network, parts, row[None])[0]
        return value, value

    linearise = jacrev(output, has_aux=True)

    def smooth() -> Tensor:
        mean, P = start, PI * torch.eye(len(start))
        means, covariances = [], []
        for row, target in zip(problem.x, problem.y):
            G, predicted = linearise(mean, row)
            GP = G @ P
            gain = torch.linalg.solve(GP @ G.T + noise, GP).T
            mean, P = mean + gain @ (target - predicted), P - gain @ GP
            P = (P + P.T) / 2
            means.append(mean)
            covariances.append(P)
            P = P + drift
        for t in reversed(range(len(means) - 1)):
            ahead = covariances[t] + drift
            J = torch.cholesky_solve(covariances[t], torch.linalg.cholesky(ahead)).T
            means[t] = means[t] + J @ (means[t + 1] - means[t])
            covariances[t] = covariances[t] + J @ (covariances[t + 1] - ahead) @ J.T
        return torch.stack(means)

    linearise(start, problem.x[0])  # The first call imports parts of torch.
    return timed(smooth)


def dynamax(problem: Problem) -> tuple[float, Tensor]:
    """`extended_kalman_smoother` on one sigmoid layer, compiled before the clock starts."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother  # type: ignore
    from jax import numpy as jnp

    sizes = [value.numel() for value in problem.network().parameters()]

    def output(weights: jax.Array, row: jax.Array) -> jax.Array:
        W1, b1, W2, b2 = jnp.split(weights, np.cumsum(sizes[:-1]))
        return W2.reshape(len(b2), -1) @ jax.nn.sigmoid(W1.reshape(len(b1), -1) @ row + b1) + b2

    def smooth(start: jax.Array, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        parameters = ParamsNLGSSM(
            initial_mean=start,
            initial_covariance=PI * jnp.eye(len(start)),
            dynamics_function=lambda weights, row: weights,
            dynamics_covariance=Q * jnp.eye(len(start)),
            emission_function=output,
            emission_covariance=R * jnp.eye(OUTPUTS),
        )
        posterior = extended_kalman_smoother(parameters, y, inputs=x)
        return posterior.smoothed_means, posterior.smoothed_covariances

    arrays = [jnp.asarray(value.numpy()) for value in (start_of(problem), problem.x, problem.y)]
    compiled = jax.jit(smooth).lower(*arrays).compile()
    seconds, means = timed(lambda: jax.block_until_ready(compiled(*arrays))[0])
    assert means.dtype == np.float64
    return seconds, torch.tensor(np.asarray(means))


def pykalman(problem: Problem) -> tuple[float, Tensor]:
    """One EM iteration for R, Q, μ and Π of a linear network, with its Jacobians given free."""
    from pykalman import KalmanFilter  # type: ignore

    start, y, outputs = start_of(problem).numpy(), problem.y.numpy(), np.eye(OUTPUTS)
    jacobians = np.stack([np.hstack([np.kron(outputs, row), outputs]) for row in problem.x.numpy()])

    def fresh() -> KalmanFilter:
        return KalmanFilter(
            transition_matrices=np.eye(len(start)),
            observation_matrices=jacobians,
            transition_covariance=Q * np.eye(len(start)),
            observation_covariance=R * outputs,
            initial_state_mean=start,
            initial_state_covariance=PI * np.eye(len(start)),
        )

    seconds, _ = timed(lambda: fresh().em(y, n_iter=1))
    return seconds, torch.tensor(fresh().smooth(y)[0])


def matrix_product(flops: float, size: int) -> float:
    """The seconds that `torch.mm` needs for so many flops, at its best rate on square matrices."""
    a, b, product = torch.randn(3, size, size)
    seconds, _ = timed(lambda: torch.mm(a, b, out=product))
    return seconds * flops / (2 * size**3)


def check_agreement(name: str, means: Tensor, textbook_means: Tensor) -> None:
    gap = float((means - textbook_means).abs().max() / textbook_means.abs().max())
    print(f"{name}'s smoothed means are within {gap:.0e} of the textbook loop's, relatively")
    # dynamax adds 1e-9 to the diagonal in every solve, and the nonlinear filter amplifies it.
    if not gap < 1e-3:
        raise RuntimeError(f"{name} and the textbook loop did not solve the same problem.")
