"""The synthetic problems of the papers that torchem follows."""

from collections.abc import Callable

import numpy as np

from torchem.errors import TorchemError
from torchem.tables.builtin.juggling import FRAME_RATE, simulate
from torchem.tables.schema import Schema
from torchem.tables.source import Source

_SEQUENTIAL_START = 100


def robot_arm(train_rows: int = 200, test_rows: int = 200, seed: int = 0) -> Source:
    """MacKay's two-joint arm: from joint angles to the hand's position, with noise of sd 0.05."""
    is_test = _parts(train_rows, test_rows)
    random, rows = np.random.default_rng(seed), len(is_test)
    x1 = random.uniform(0.453, 1.932, rows) * random.choice([-1, 1], rows)
    x2 = random.uniform(0.534, 3.142, rows)
    y1 = 2.0 * np.cos(x1) + 1.3 * np.cos(x1 + x2)
    y2 = 2.0 * np.sin(x1) + 1.3 * np.sin(x1 + x2)
    y = np.column_stack([y1, y2]) + random.normal(0, 0.05, (rows, 2))
    columns = Schema(["x1", "x2"], ["y1", "y2"])
    return Source("robot_arm", columns, np.column_stack([x1, x2]), y, is_test)


def simple_regression(train_rows: int = 700, test_rows: int = 700, seed: int = 0) -> Source:
    """y = 4 sin(x1 - 2) + 2 x2 + 5 on standard normal inputs, with noise of variance 0.5."""
    is_test = _parts(train_rows, test_rows)
    random, rows = np.random.default_rng(seed), len(is_test)
    x = random.normal(size=(rows, 2))
    y = 4 * np.sin(x[:, 0] - 2) + 2 * x[:, 1] + 5 + random.normal(0, 0.5**0.5, rows)
    return Source("simple_regression", Schema(["x1", "x2"], ["y"]), x, y[:, None], is_test)


def sequential(rows: int = 1000, seed: int = 0) -> Source:
    """A plane that after 200 steps becomes a moving wave. The first 100 rows are for training."""
    if type(rows) is not int or rows < _SEQUENTIAL_START:
        raise TorchemError(
            f"dataset.rows must be a whole number from {_SEQUENTIAL_START}; got {rows!r}."
        )
    t = np.arange(1.0, rows + 1)
    # Uniform with variance 1, and drawn row by row, so that a longer series starts the same.
    x1, x2, noise = np.random.default_rng(seed).uniform(-(3**0.5), 3**0.5, (rows, 3)).T
    y = np.where(t <= 200, x1 + x2, 4 * np.sin(x1) + x2 * np.sin(0.03 * (t - 200)))
    x, y = np.column_stack([x1, x2]), (y + 0.1**0.5 * noise)[:, None]
    return Source("sequential", Schema(["x1", "x2"], ["y"]), x, y, t > _SEQUENTIAL_START, t)


def tanh(train_rows: int = 500, test_rows: int = 500, seed: int = 0) -> Source:
    """After Ghahramani and Roweis: x' = tanh(2x) + u / 2 + N(0, 0.01) and y = x + N(0, 0.04)."""
    is_test = _parts(train_rows, test_rows)
    u, disturbance, noise = np.random.default_rng(seed).normal(size=(len(is_test), 3)).T
    x = np.zeros(len(u))
    for t in range(len(u) - 1):
        x[t + 1] = np.tanh(2 * x[t]) + 0.5 * u[t] + 0.1 * disturbance[t]
    y, times = x + 0.2 * noise, np.arange(1.0, len(u) + 1)
    return Source("tanh", Schema(["u"], ["y"]), u[:, None], y[:, None], is_test, times)


def juggling(
    train_rows: int = 1000, test_rows: int = 200, noise: float = 0.003, seed: int = 0
) -> Source:
    """A ball that flies, is caught and thrown, or is carried. Positions are in metres."""
    is_test = _parts(train_rows, test_rows)
    if type(noise) not in (int, float) or not 0 <= noise < np.inf:
        raise TorchemError(f"dataset.noise must be a standard deviation from 0; got {noise!r}.")
    z, times = simulate(len(is_test), noise, seed)[0], np.arange(len(is_test)) / FRAME_RATE
    return Source("juggling", Schema([], ["sideways", "height"]), z[:, :0], z, is_test, times)


def _parts(train_rows: int, test_rows: int) -> np.ndarray:
    for name, rows, least in (("train_rows", train_rows, 2), ("test_rows", test_rows, 0)):
        if type(rows) is not int or rows < least:
            raise TorchemError(f"dataset.{name} must be a whole number from {least}; got {rows!r}.")
    return np.arange(train_rows + test_rows) >= train_rows


BY_NAME: dict[str, Callable[..., Source]] = {
    make.__name__: make for make in (juggling, robot_arm, sequential, simple_regression, tanh)
}
