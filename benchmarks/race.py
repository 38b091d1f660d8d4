"""The time from a cold model to a given test error on the robot arm.

Everyone trains the same network from the same weights on standardised rows. The test error is
checked as training goes, with the clock stopped.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from statistics import median
from typing import Any

import numpy as np
import scipy.optimize
import torch
from timing import Stopwatch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from workload import Unsettled, seeded_mlp, train

from torchem import StateSpaceModel

UNITS, MOST_ITERATIONS, PATIENCE = 20, 200, 10.0
Check = Callable[[], None]


class Finished(Exception):
    """Ends a peer's run, from however deep in its line search."""


def loss(network: nn.Module, x: Tensor, y: Tensor, decay: float) -> Tensor:
    """The mean squared error plus weight decay. Leaves the gradient in the network."""
    network.zero_grad()
    value = nn.functional.mse_loss(network(x), y)
    if decay:
        value = value + decay / 2 * parameters_to_vector(network.parameters()).square().sum()
    value.backward()
    return value.detach()


def adam(
    network: nn.Module, x: Tensor, y: Tensor, check: Check, rate: float, betas: tuple[float, float]
) -> None:
    optimiser = torch.optim.Adam(network.parameters(), rate, betas, fused=True)
    while True:
        loss(network, x, y, 0)
        optimiser.step()
        check()


def torch_lbfgs(
    network: nn.Module, x: Tensor, y: Tensor, check: Check, history: int, decay: float
) -> None:
    def closure() -> Tensor:
        check()
        return loss(network, x, y, decay)

    torch.optim.LBFGS(
        network.parameters(),
        max_iter=10**6,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history,
        line_search_fn="strong_wolfe",
    ).step(closure)


def scipy_lbfgs(
    network: nn.Module, x: Tensor, y: Tensor, check: Check, history: int, decay: float
) -> None:
    weights = list(network.parameters())
    flat = parameters_to_vector(weights).detach()
    vector_to_parameters(flat, weights)  # The weights are now views of `flat`.

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        flat.copy_(torch.from_numpy(point))
        check()
        value = loss(network, x, y, decay)
        gradients: list[Any] = [part.grad for part in weights]
        return float(value), torch.cat([part.flatten() for part in gradients]).numpy()

    options = {"maxcor": history, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    start = flat.numpy().copy()
    scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)


def grid(**choices: list[Any]) -> list[dict[str, Any]]:
    return [dict(zip(choices, values)) for values in product(*choices.values())]


# The likeliest winner comes first, because the best time so far cuts the other settings short.
PEERS: dict[str, tuple[Callable[..., None], list[dict[str, Any]]]] = {
    "torch L-BFGS": (torch_lbfgs, grid(history=[30, 10, 100], decay=[0, 1e-5])),
    "SciPy L-BFGS": (scipy_lbfgs, grid(history=[100, 50, 30, 10], decay=[0, 1e-5])),
    "Adam": (
        adam,
        grid(rate=[0.1, 0.03, 0.3], betas=[(0.95, 0.95), (0.9, 0.9), (0.97, 0.99), (0.9, 0.999)]),
    ),
}


class Race:
    """Every time is infinite if the goal was not reached."""

    def __init__(self, data: list[Tensor], goal: float, seeds: int) -> None:
        self.x, self.y, self.x_test, self.y_test = data
        self.goal, self.seeds = goal, range(seeds)

    def reached(self, predicted: Tensor) -> bool:
        return float((predicted - self.y_test).square().sum(1).mean()) <= self.goal

    def peer(self, optimise: Callable[..., None], seed: int, limit: float) -> float:
        network, seconds, watch = seeded_mlp(2, UNITS, seed), math.inf, Stopwatch()
        (x_std, x_mean), (y_std, y_mean) = torch.std_mean(self.x, 0), torch.std_mean(self.y, 0)

        def check() -> None:
            nonlocal seconds
            now = watch.seconds
            with watch.paused(), torch.no_grad():
                if self.reached(network((self.x_test - x_mean) / x_std) * y_std + y_mean):
                    seconds = now
                if seconds == now or now > limit:
                    raise Finished

        with suppress(Finished):
            optimise(network, (self.x - x_mean) / x_std, (self.y - y_mean) / y_std, check)
        return seconds

    def best_of(self, name: str) -> tuple[float, dict[str, Any]]:
        """A peer's lowest median time over its grid, and the setting that gave it."""
        optimise, settings = PEERS[name]
        best, chosen = math.inf, settings[0]
        self.peer(partial(optimise, **chosen), 0, limit=0.05)  # Warms up.
        for setting in settings:
            times = []
            for seed in self.seeds:
                times.append(self.peer(partial(optimise, **setting), seed, min(best, PATIENCE)))
                if times.count(math.inf) > len(self.seeds) / 2:
                    break  # The median can no longer win.
            if median(times) < best:
                best, chosen = median(times), setting
        return best, chosen

    def first_reached(self, seed: int) -> tuple[float, int]:
        """torchem on the peers' terms: the seconds and iterations until the goal is first met."""
        network, seconds, watch = seeded_mlp(2, UNITS, seed), math.inf, Stopwatch()
        model = Unsettled(network)

        def check() -> bool:
            nonlocal seconds
            now = watch.seconds
            with watch.paused():
                if self.reached(model.predict(self.x_test).mean):
                    seconds = now
            return seconds == now

        train(model, self.x, self.y, MOST_ITERATIONS, check)
        return seconds, len(model.history)

    def whole_fit(self, seed: int, least_iterations: int) -> float:
        """The first `fit(max_iter=...)` that ends at the goal, with its closing smoothing."""
        for iterations in range(least_iterations, MOST_ITERATIONS + 1, 2):
            network, watch = seeded_mlp(2, UNITS, seed), Stopwatch()
            model = StateSpaceModel(network)
            model.fit(self.x, self.y, max_iter=iterations, progress=False)
            seconds = watch.seconds
            if self.reached(model.predict(self.x_test).mean):
                return seconds
            if model.converged:
                break
        return math.inf
