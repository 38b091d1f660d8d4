"""Generated tables with times, on which the defaults for drift are chosen.

Each has a lasting change of one kind, and a passing disturbance of another.
"""

import numpy as np
import pandas as pd
from generated_streams import DRIFTS, SHAPES, coefficients, features, smooth_noise

PASSING = ("level", "gain", "shape", "none", "smooth")


def generated(seed):
    """The table, its fitted rows, and the rows by which its targets are late."""
    random = np.random.default_rng([seed, 30])
    rows, width = int(10 ** random.uniform(2.8, 3.5)), random.integers(2, 7)
    x = smooth_noise(random, (rows, width), 10 ** random.uniform(-0.5, 1.5, 1)[0])
    hour = np.arange(rows) % 24
    basis = features(random, SHAPES[random.integers(4)], x)
    basis[:, 0] = np.sin(hour / 24 * 2 * np.pi) + np.exp(-((hour - 17.0) ** 2) / 4) * 2
    basis = np.column_stack([basis, np.ones(rows)])
    signal = (basis * coefficients(random, DRIFTS[seed % 6], rows)).sum(1)
    signal /= signal.std()
    memory, kind = 10 ** random.uniform(0.3, 1.5), PASSING[seed % 5]
    moves = smooth_noise(random, (rows, 7), memory)
    passing = {
        "level": moves[:, 0],
        "gain": moves[:, 0] * np.logaddexp(0, 2 * signal) / 1.5,
        "shape": (moves * basis).sum(1) / 7**0.5,
        "none": 0,
        "smooth": np.convolve(moves[:, 0], np.hanning(8) / 3, "same"),
    }[kind]
    noise = random.standard_t(8, rows) * 10 ** random.uniform(-1.2, -0.5)
    y = signal + 10 ** random.uniform(-0.8, -0.2) * passing + noise
    if seed % 4 == 3:
        y = np.array([*"abc"])[np.digitize(y, [-0.4, 0.5] if seed % 8 == 3 else [0])]
    table = pd.DataFrame(x).add_prefix("x").assign(hour=hour, y=y)
    table["time"] = pd.date_range("2024-01-01", periods=rows, freq="h")
    return table, int(rows * random.uniform(0.3, 0.6)), int(random.choice([12, 24, 72]))
