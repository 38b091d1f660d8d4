"""The papers' data sets: the synthetic problems, a simulated juggling ball, and tremor.

The ball is after the study of North, Blake, Isard and Rittscher (2000).
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchem.data import table
from torchem.data.columns import find_one
from torchem.data.dataset import Source
from torchem.data.files import read_file
from torchem.data.options import Options
from torchem.data.schema import Schema
from torchem.errors import TorchemError

GRAVITY, FRAME_RATE = 9.81, 50
CLASSES = ("ballistic", "catch/throw", "carry")
#: Each class's mean acceleration in m/s², sideways and up, and the spread about it.
ACCELERATIONS, ROUGHNESS = np.array([[0, -GRAVITY], [-4.0, 21.0], [7.0, 4.0]]), 2.0
TRANSITIONS = np.array([[0.95, 0.05, 0.0], [0.12, 0.8, 0.08], [0.0, 0.15, 0.85]])


def simulate(rows: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Observed positions in metres, and the true classes."""
    random, classes = np.random.default_rng(seed), [0]
    while len(classes) < rows:
        classes.append(random.choice(len(CLASSES), p=TRANSITIONS[classes[-1]]))
    accelerations = ACCELERATIONS[classes] + random.normal(0, ROUGHNESS, (rows, 2))
    positions = accelerations.cumsum(0).cumsum(0) / FRAME_RATE**2
    return positions + random.normal(0, noise, (rows, 2)), np.array(classes)


_SEQUENTIAL_START = 100


def robot_arm(train_rows: int = 200, test_rows: int = 200, seed: int = 0) -> Source:
    """MacKay's two-joint arm: from joint angles to the hand's position, with noise of sd 0.05."""
    is_test = parts(train_rows, test_rows)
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
    is_test = parts(train_rows, test_rows)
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
    is_test = parts(train_rows, test_rows)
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
    is_test = parts(train_rows, test_rows)
    if type(noise) not in (int, float) or not 0 <= noise < np.inf:
        raise TorchemError(f"dataset.noise must be a standard deviation from 0; got {noise!r}.")
    z, times = simulate(len(is_test), noise, seed)[0], np.arange(len(is_test)) / FRAME_RATE
    return Source("juggling", Schema([], ["sideways", "height"]), z[:, :0], z, is_test, times)


def parts(train_rows: int, test_rows: int) -> np.ndarray:
    """Which rows are for testing."""
    for name, rows, least in (("train_rows", train_rows, 2), ("test_rows", test_rows, 0)):
        if type(rows) is not int or rows < least:
            raise TorchemError(f"dataset.{name} must be a whole number from {least}; got {rows!r}.")
    return np.arange(train_rows + test_rows) >= train_rows


BY_NAME: dict[str, Callable[..., Source]] = {
    make.__name__: make for make in (juggling, robot_arm, sequential, simple_regression, tanh)
}


_COLUMNS = Schema(["x1", "x2"], ["label"])


def tremor(path: str, seed: int = 0) -> Source:
    """Read the published MATLAB file, or a CSV with the columns x1, x2, label and split."""
    x, y, is_test = _from_matlab(path) if Path(path).suffix.lower() == ".mat" else _from_csv(path)
    if not np.isfinite(x).all() or not np.isin(y, (0, 1)).all() or is_test.all():
        raise TorchemError(
            f"{path} is not the tremor data, which has training rows, no gaps, and labels of "
            "0 or 1. Use dataset=table for other data."
        )
    # The published rows are sorted by class, which drifting weights would follow.
    order = np.random.default_rng(seed).permutation(len(x))
    return Source("tremor", _COLUMNS, x[order], y[order], is_test[order], is_binary=True)


def _from_csv(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    frame, _ = read_file(path)
    for name in (*_COLUMNS.inputs, *_COLUMNS.targets):
        find_one(frame, name, "dataset=tremor")
    is_test = table.split_by_column(frame[find_one(frame, "split", "dataset=tremor")])
    return _COLUMNS.read_inputs(frame), _COLUMNS.read_targets(frame), is_test


def _from_matlab(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    train, test = (read_file(path, Options(sheet=arrays))[0] for arrays in ("Xtr,ttr", "Xte,tte"))
    values = np.vstack([train, test]).astype(float)
    return values[:, :2], values[:, 2:], np.arange(len(values)) >= len(train)
